"""Refuses a model whose groups would make it too large, as soon as the axes show that."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

from stochmodel import limits
from stochmodel.compiler.groups import FEWER_TERMS, SMALLER, Family, Groups, Key, check_elements, read_key
from stochmodel.errors import ModelError, Problems
from stochmodel.expr import syntax
from stochmodel.expr.parser import parse
from stochmodel.expr.text import Text
from stochmodel.spec.document import Entries, Items, texts_in

_VALUES, _RULES = ("parameters", "compartments", "observables", "outcomes"), ("transitions", "events")


def families(root: Entries) -> Iterator[Family]:
    """The names that have indices or sums. Those that cannot be read are reported elsewhere."""
    for title, section in root.items():
        if title not in (*_VALUES, *_RULES) or isinstance(section, Text):
            continue
        most = limits.PARAMETER_ELEMENTS if title == "parameters" else limits.ELEMENTS
        for name, item in _listed(section) if isinstance(section, Items) else section.items():
            texts = list(texts_in(item))
            guarded = title in _RULES and isinstance(item, Entries) and "when" in item
            summing = (
                [] if guarded or (title in _VALUES and len(texts) > 1) else [t for t in texts if " for " in t]
            )
            if name.endswith("]") or summing:
                length = (sum if title in _RULES else max)([0, *map(len, texts)])
                with suppress(ModelError):
                    key = read_key(name)
                    yield Family(key, most, length, [axes for text in summing for axes in _sums(key, text)])


def _sums(key: Key, text: Text) -> Iterator[tuple[str, ...]]:
    """The outermost sums, but for those that a condition may rule out."""
    pending = [parse(text)]
    while pending:
        node = pending.pop()
        if isinstance(node, syntax.Summation):
            read = set(node.mentioned) - {variable.name for variable, _ in node.loops}
            outer = (axis for variable, axis in zip(key.variables, key.axes, strict=True) if variable in read)
            yield (*outer, *(axis.name for _, axis in node.loops))
        elif not isinstance(node, syntax.Conditional) and not {"and", "or"} & {*getattr(node, "signs", ())}:
            pending += node.children


def _listed(section: Items) -> Iterator[tuple[Text, Entries]]:
    for item in section:
        if isinstance(item, Entries):
            yield from (
                (name, item) for key, name in item.items() if key == "name" and isinstance(name, Text)
            )


def check_sizes(groups: Groups) -> None:
    """Counts the names whose axes are all known by now."""

    def size(axes: Iterable[str]) -> int:
        return math.prod(len(groups.axes.get(name) or ()) for name in axes)

    problems, counts = Problems(), [size(family.key.axes) for family in groups.families]
    for family, count in zip(groups.families, counts, strict=True):
        with problems.catch():
            check_elements(family.key, count, family.most)
    problems.check()
    written = [count * family.length for family, count in zip(groups.families, counts, strict=True)]
    # A sum that is too large by itself is reported at its own place.
    terms = [sum(n for n in map(size, family.sums) if n <= limits.SUM_TERMS) for family in groups.families]
    for amounts, most, subject, hint in (
        (counts, limits.MODEL_ELEMENTS, "the indexed names would have {:,} elements", SMALLER),
        (written, limits.WRITTEN_OUT, "written out, the expressions would have {:,} characters", SMALLER),
        (terms, limits.MODEL_SUM_TERMS, "the sums would have {:,} terms", FEWER_TERMS),
    ):
        if sum(amounts) > most:
            largest = groups.families[amounts.index(max(amounts))].key.text
            message = f"{subject.format(sum(amounts))} in all, past the limit of {most:,}"
            raise ModelError(message, largest.place, hint)
