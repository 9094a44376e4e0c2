"""Text that remembers where it was written."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, Self

from stochmodel.errors import Place

_FILLED = re.compile(r"\S")


class Text(str):
    """A scalar of a model file, or the value of an option.

    `following` holds the further source lines of a scalar that spans several.
    """

    __slots__ = ("_positions", "following", "place")

    place: Place
    following: tuple[str, ...]
    _positions: tuple[int, list[tuple[int, int]]]

    def __new__(cls, value: str, place: Place, following: tuple[str, ...] = ()) -> Self:
        self = super().__new__(cls, value)
        self.place, self.following = place, following
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.place, self.following)

    @classmethod
    def given(cls, value: str, origin: str) -> Self:
        """Text from outside a file; `origin` is, say, the name of an option."""
        return cls(value, Place(origin, 0, 1, len(value), value))

    def span(self, start: int, end: int) -> Place:
        """The place of `self[start:end]`, or of the whole where escapes hide it."""
        # A long expression asks for many places, so they are kept, and found for twice as far as is needed.
        reach, positions = getattr(self, "_positions", (0, []))
        if start >= reach:
            reach = 2 * start + 64
            self._positions = reach, (positions := list(islice(self._in_source(), reach)))
        if start >= len(positions):
            return self.place
        offset, column = positions[start]
        line = self.following[offset - 1] if offset else self.place.text
        return Place(
            self.place.file, self.place.line and self.place.line + offset, column + 1, end - start, line
        )

    def _in_source(self) -> Iterator[tuple[int, int]]:
        """The line, from the first, and the column of each character. White space takes those of the next."""
        # YAML folds and strips white space, so walk the source and the value together.
        position = 0
        for offset, line in enumerate((self.place.text, *self.following)):
            column = max(self.place.column - 1, 0) if offset == 0 else 0
            while found := _FILLED.search(self, position):
                if (column := line.find(found[0], column)) < 0:
                    break
                yield from [(offset, column)] * (found.end() - position)
                position, column = found.end(), column + 1


class Faulty(Text):
    """Stands in for a value whose fault is already reported, so that checking can go on."""
