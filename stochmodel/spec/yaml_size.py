"""Holds a stream of YAML events to the limits on nesting and size, with every alias counted in full."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import yaml

from stochmodel import limits
from stochmodel.errors import ModelError, Place


def within_limits(events: Iterable[Any], locate: Callable[[int, int], Place]) -> Iterator[Any]:
    """The events, up to the first that passes a limit or is an alias of nothing."""
    values = characters = 0
    opened: list[tuple[str | None, int, int]] = []
    sizes: dict[str | None, tuple[int, int]] = {}

    def refuse(message: str, hint: str) -> ModelError:
        return ModelError(message, locate(event.start_mark.line, event.start_mark.column), hint)

    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1, len(event.value)
            values, characters = values + 1, characters + len(event.value)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(opened) >= limits.NESTING:
                raise refuse(f"nesting deeper than {limits.NESTING} levels", "Check the brackets.")
            opened.append((event.anchor, values, characters))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before, characters_before = opened.pop()
            sizes[anchor] = values - values_before, characters - characters_before
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in sizes:
                if any(event.anchor == anchor for anchor, _, _ in opened):
                    message = f"the alias '*{event.anchor}' is inside the value that it repeats"
                    raise refuse(message, "A value cannot contain itself.")
                hint = "A value that starts with '*' refers to an earlier '&name'. Else put it in quotes."
                raise refuse(f"unknown alias '*{event.anchor}'", hint)
            values, characters = values + sizes[event.anchor][0], characters + sizes[event.anchor][1]
        if values > limits.YAML_NODES or characters > limits.WRITTEN_OUT:
            many = values > limits.YAML_NODES
            most = f"{limits.YAML_NODES:,} values" if many else f"{limits.WRITTEN_OUT:,} characters"
            message = f"the file passes the limit of {most}, counting those that aliases repeat"
            raise refuse(message, "Put a large table in a file of its own, and repeat with 'groups'.")
        yield event
