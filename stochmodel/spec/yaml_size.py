"""Holds a stream of YAML events to the limits on nesting and size, with every alias counted in full."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import yaml

from stochmodel import limits
from stochmodel.errors import ModelError, Place
from stochmodel.spec.yaml_faults import TOO_DEEP


@dataclass
class _Size:
    anchor: str | None
    values: int
    characters: int
    levels: int


def within_limits(events: Iterable[Any], locate: Callable[[int, int], Place]) -> Iterator[Any]:
    """The events, up to the first that passes a limit or is an alias of nothing."""
    values = characters = 0
    opened: list[_Size] = []  # each with the totals before it
    sizes: dict[str | None, _Size] = {}

    def refuse(message: str, hint: str) -> ModelError:
        return ModelError(message, locate(event.start_mark.line, event.start_mark.column), hint)

    def reach(levels: int) -> None:
        if len(opened) + levels > limits.NESTING:
            raise refuse(*TOO_DEEP)
        if opened:
            opened[-1].levels = max(opened[-1].levels, levels + 1)

    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            if event.anchor:
                sizes[event.anchor] = _Size(event.anchor, 1, len(event.value), 0)
            values, characters = values + 1, characters + len(event.value)
        elif isinstance(event, yaml.CollectionStartEvent):
            reach(1)
            opened.append(_Size(event.anchor, values, characters, 1))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            done = opened.pop()
            sizes[done.anchor] = replace(
                done, values=values - done.values, characters=characters - done.characters
            )
            reach(done.levels)
        elif isinstance(event, yaml.AliasEvent):
            if (size := sizes.get(event.anchor)) is None:
                if any(event.anchor == outer.anchor for outer in opened):
                    message = f"the alias '*{event.anchor}' is inside the value that it repeats"
                    raise refuse(message, "A value cannot contain itself.")
                hint = "A value that starts with '*' refers to an earlier '&name'. Else put it in quotes."
                raise refuse(f"unknown alias '*{event.anchor}'", hint)
            values, characters = values + size.values, characters + size.characters
            reach(size.levels)
        if values > limits.YAML_NODES or characters > limits.WRITTEN_OUT:
            many = values > limits.YAML_NODES
            most = f"{limits.YAML_NODES:,} values" if many else f"{limits.WRITTEN_OUT:,} characters"
            message = f"the file passes the limit of {most}, counting those that aliases repeat"
            raise refuse(message, "Put a large table in a file of its own, and repeat with 'groups'.")
        yield event
