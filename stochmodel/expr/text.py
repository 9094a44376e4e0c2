"""Text that remembers where it was written."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

from stochmodel.errors import Place


class Text(str):
    """A scalar of a model file, or the value of an option.

    `following` holds the further source lines of a scalar that spans several.
    """

    place: Place
    following: tuple[str, ...]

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
        # YAML folds and strips white space, so walk the source and the value together.
        position = 0
        for offset, line in enumerate((self.place.text, *self.following)):
            first = max(self.place.column - 1, 0) if offset == 0 else 0
            for column in range(first, len(line)):
                while position < len(self) and self[position].isspace():
                    position += 1
                if position < len(self) and line[column] == self[position]:
                    if position >= start:
                        number = self.place.line and self.place.line + offset
                        return replace(
                            self.place, line=number, column=column + 1, length=end - start, text=line
                        )
                    position += 1
        return self.place


class Faulty(Text):
    """Stands in for a value whose fault is already reported, so that checking can go on."""
