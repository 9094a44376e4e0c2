"""Groups: axes, indexed names such as `S[a in age]`, and the elements that they stand for."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from stochmodel import limits
from stochmodel.errors import ModelError, Place, did_you_mean, listing
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Text
from stochmodel.expr.tokens import RESERVED, is_name

FEWER_TERMS = "Name a part that all elements share as an observable, or index the neighbours directly."
SMALLER = "Use smaller groups, or fewer indices."

_INDEXED = re.compile(r"([^\[\]]*)\[(.*)\]", re.DOTALL)
_BINDING = re.compile(r"\s*(?:(\S+)\s+in\s+)?(\S+)\s*")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


class Axis:
    """An index is a number: its label if all labels are numbers, else its position from 1."""

    def __init__(self, name: str, labels: Sequence[str], number: int) -> None:
        self.name, self.labels, self.number = name, labels, number
        self.positions = {label: k for k, label in enumerate(labels)}
        self.numeric = all(map(_NUMBER.fullmatch, labels))
        values = map(float, labels if self.numeric else range(1, len(labels) + 1))
        # `index` marks these numbers as indices, and tells their axis.
        self.indices = [
            Term("number", value=v, index=number, name=n) for v, n in zip(values, labels, strict=True)
        ]
        self.by_value = {index.value: index.name for index in self.indices}

    def __len__(self) -> int:
        return len(self.labels)

    def describe(self) -> str:
        return (
            f"The labels of '{self.name}' are {_span(self.labels) if self.numeric else listing(self.labels)}."
        )


def _span(labels: Sequence[str]) -> str:
    return listing(labels) if len(labels) < 8 else f"{labels[0]}, {labels[1]}, ... {labels[-1]}"


class Key(NamedTuple):
    """A declaration: its name, and for each index the variable that holds it ('' if none) and its axis."""

    text: Text
    name: str
    variables: tuple[str, ...]
    axes: tuple[str, ...]


class Family(NamedTuple):
    """A declaration, the limit on its elements, and the characters that each of them is compiled from."""

    key: Key
    most: int
    length: int
    sums: list[tuple[str, ...]]  # of each sum that is sure to be made, the axes over which it has a term


class Element(NamedTuple):
    name: str
    labels: tuple[str, ...]
    local: Mapping[str, Term]  # the index variables


def element_name(name: str, labels: Sequence[str]) -> str:
    return f"{name}[{','.join(labels)}]" if labels else name


def base_name(text: str) -> str:
    """'S' for 'S[child]', 'S[a in age]' and 'S'."""
    return text.partition("[")[0].rstrip() if text[-1:] == "]" else str(text)


def written_labels(text: str) -> list[str] | None:
    """What stands between the brackets of 'S[child, 2]'; None if there are none."""
    found = _INDEXED.fullmatch(text)
    return [label.strip() for label in found[2].split(",")] if found else None


def read_key(text: Text) -> Key:
    parts = written_labels(text)
    if parts is None:
        return Key(text, str(text), (), ())
    bindings = [_BINDING.fullmatch(part) for part in parts]
    pairs = [(binding[1] or "", binding[2]) for binding in bindings if binding]
    named = [variable for variable, _ in pairs if variable]
    if (
        len(pairs) < len(parts)
        or len(set(named)) < len(named)
        or any(not is_name(v) or v in RESERVED for v in named)
    ):
        hint = "Write S[age], or S[a in age] to name the index. Several are separated by commas; 't' is time."
        raise ModelError(f"the indices of '{text}' cannot be read", text.place, hint)
    axes = tuple(axis for _, axis in pairs)
    # An axis that comes once can stand for its own index.
    return Key(text, base_name(text), tuple(v or (a if axes.count(a) == 1 else "") for v, a in pairs), axes)


class Groups:
    """The axes of a model, and those of each indexed name. `written` has each axis as the file gives it."""

    def __init__(
        self, written: Mapping[Text, Text | list[Text]] | None = None, families: Iterable[Family] = ()
    ) -> None:
        self.families = list(families)
        self.places = {str(name): name.place for name in written or {}}
        self.written: Mapping[str, Text | list[Text]] = {
            str(name): value for name, value in (written or {}).items()
        }
        self.axes: dict[str, Axis | None] = {}  # None after a fault
        self.keys: dict[str, Key] = {}  # of the indexed names
        self.by_label: dict[str, list[Term]] = {}  # the indices whose labels are words
        self._by_number: dict[int, Axis] = {}
        self.work = 0  # terms of sums so far

    def add_axis(self, name: str, labels: Sequence[str]) -> Axis:
        axis = self.axes[name] = Axis(name, labels, len(self.axes) + 1)
        self._by_number[axis.number] = axis
        if not axis.numeric:
            for index in axis.indices:
                self.by_label.setdefault(index.name, []).append(index)
        return axis

    def axis_of(self, index: Term) -> Axis | None:
        """The axis of a term that is an index."""
        if index.op != "number" or not index.index:
            return None
        return self._by_number[index.index]

    def unknown_axis(self, name: str, place: Place) -> ModelError:
        hint = f"The axes are {listing(self.written)}." if self.written else ""
        hint = hint or "Declare it in a compartment model, as in 'groups: {age: [child, adult]}'."
        if name in self.by_label:
            hint = "A key declares all elements at once. Give a mapping: 'S[age]: {child: 5, ...}'."
        return ModelError(
            f"'{name}' is not an axis under 'groups'", place, did_you_mean(name, self.written, hint)
        )


def check_elements(key: Key, size: int, most: int) -> None:
    if size > most:
        count = f"{size:,}" if size < 10**18 else "over 10^18"
        message = f"'{key.text}' would have {count} elements, past the limit of {most:,}"
        raise ModelError(message, key.text.place, SMALLER)


def elements(key: Key, axes: Sequence[Axis], most: int) -> Iterator[Element]:
    """Every element, the last index varying fastest. Too many are refused before any is made."""
    check_elements(key, math.prod(map(len, axes)), most)
    for indices in product(*(axis.indices for axis in axes)):
        labels = tuple(index.name for index in indices)
        local = {variable: index for variable, index in zip(key.variables, indices, strict=True) if variable}
        yield Element(element_name(key.name, labels), labels, local)


def checked_labels(name: str, labels: Sequence[Text], place: Place) -> list[str]:
    if not 0 < len(labels) <= limits.AXIS:
        raise ModelError(f"the axis '{name}' must have from 1 to {limits.AXIS:,} labels", place)
    seen: set[str | float] = set()
    for label in labels:
        if not label or re.search(r"[\[\],]", label):
            raise ModelError(
                f"'{label}' cannot be a label of '{name}'", label.place, "Leave out commas and [ ]."
            )
        identity = float(label) if _NUMBER.fullmatch(label) else label
        if identity in seen:
            raise ModelError(
                f"the label '{label}' comes twice in '{name}'", label.place, "Give each one once."
            )
        seen.add(identity)
    return list(map(str, labels))
