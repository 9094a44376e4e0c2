"""Refuses a model whose groups would make it too large, as soon as the axes show that."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

from stochmodel import limits
from stochmodel.compiler.groups import SMALLER, Family, Groups, check_elements, read_key
from stochmodel.errors import ModelError, Problems
from stochmodel.expr.text import Text
from stochmodel.spec.document import Entries, Items, texts_in

_VALUES, _RULES = ("parameters", "compartments", "observables", "outcomes"), ("transitions", "events")


def families(root: Entries) -> Iterator[Family]:
    """The indexed names of a compartment model. Those that cannot be read are reported elsewhere."""
    for title, section in root.items():
        if title not in (*_VALUES, *_RULES) or isinstance(section, Text):
            continue
        most = limits.PARAMETER_ELEMENTS if title == "parameters" else limits.ELEMENTS
        for name, item in _listed(section) if isinstance(section, Items) else section.items():
            if name.endswith("]"):
                lengths = list(map(len, texts_in(item)))
                with suppress(ModelError):
                    yield Family(read_key(name), most, (sum if title in _RULES else max)([0, *lengths]))


def _listed(section: Items) -> Iterator[tuple[Text, Entries]]:
    for item in section:
        if isinstance(item, Entries):
            yield from (
                (name, item) for key, name in item.items() if key == "name" and isinstance(name, Text)
            )


def check_sizes(groups: Groups) -> None:
    """Counts the names whose axes are all known by now."""
    problems, sized = Problems(), []
    for family in groups.families:
        axes = [groups.axes.get(name) or () for name in family.key.axes]
        sized.append((size := math.prod(map(len, axes)), family))
        with problems.catch():
            check_elements(family.key, size, family.most)
    problems.check()
    for most, unit, amounts in (
        (limits.MODEL_ELEMENTS, "elements", [size for size, _ in sized]),
        (limits.WRITTEN_OUT, "characters of expressions", [size * family.length for size, family in sized]),
    ):
        if sum(amounts) > most:
            largest = sized[amounts.index(max(amounts))][1].key.text
            message = (
                f"the indexed names would have {sum(amounts):,} {unit} in all, past the limit of {most:,}"
            )
            raise ModelError(message, largest.place, SMALLER)
