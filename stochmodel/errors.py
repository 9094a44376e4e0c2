"""The public errors, and the places in a file that they point to."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_EXCERPT_WIDTH = 100
_MOST_PROBLEMS = 20


@dataclass(frozen=True)
class Place:
    """A stretch of one line. `line` and `column` count from 1; `line` is 0 where there is no file."""

    file: str
    line: int = 0
    column: int = 0
    length: int = 1
    text: str = ""

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}" if self.line else self.file

    def excerpt(self) -> list[str]:
        """The source line with the culprit underlined, cut to fit a screen."""
        if not self.text.strip() or not self.column:
            return []
        text, start = self.text, self.column - 1
        if start > _EXCERPT_WIDTH - 20:
            text, start = "..." + text[start - 40 :], 43
        if len(text) > _EXCERPT_WIDTH:
            text = text[:_EXCERPT_WIDTH] + "..."
        text = "".join(c if c.isprintable() else " " for c in text)
        carets = "^" * max(1, min(self.length, len(text) - start))
        gutter = f"{self.line or '':>5}"
        return [f"{gutter} | {text}", f"{' ' * len(gutter)} | {' ' * start}{carets}"]


@dataclass(frozen=True)
class Problem:
    """One fault: its cause, its place, and the remedy."""

    message: str
    place: Place | None = None
    hint: str = ""

    def __str__(self) -> str:
        lines = [f"{self.place}: {self.message}", *self.place.excerpt()] if self.place else [self.message]
        return "\n".join([*lines, self.hint] if self.hint else lines)


class StochmodelError(Exception):
    """The base of every error that stochmodel raises on purpose. `problems` lists the faults."""

    exit_code = 2

    def __init__(self, message: str, place: Place | None = None, hint: str = "") -> None:
        super().__init__(message)
        self.problems = [Problem(message, place, hint)]

    def __str__(self) -> str:
        shown = [str(problem) for problem in self.problems[:_MOST_PROBLEMS]]
        if len(self.problems) > _MOST_PROBLEMS:
            shown.append(f"... and {len(self.problems) - _MOST_PROBLEMS} more errors.")
        return "\n\n".join(shown)


class ModelError(StochmodelError):
    """The model is wrong, in a way that shows before any run."""


class UnsupportedError(ModelError):
    """The model uses a feature that the chosen method cannot honour."""


class UsageError(StochmodelError):
    """An option or argument is wrong, or a file cannot be written."""


class RunError(StochmodelError):
    """The work started and could not finish."""

    exit_code = 3


class LimitError(RunError):
    """The work reached a limit that an option can raise, such as `--max-events`."""


class Problems:
    """Collects independent faults, so that the user sees them all at once."""

    def __init__(self) -> None:
        self._found: list[Problem] = []
        self._kinds: set[type[ModelError]] = set()

    def __len__(self) -> int:
        return len(self._found)

    def add(self, message: str, place: Place | None = None, hint: str = "") -> None:
        self.keep(ModelError(message, place, hint))

    def keep(self, error: ModelError) -> None:
        self._found += error.problems
        self._kinds.add(type(error))

    @contextmanager
    def catch(self) -> Iterator[None]:
        """Keep a ModelError from the body and go on."""
        try:
            yield
        except ModelError as error:
            self.keep(error)

    def check(self) -> None:
        """Raise everything found so far, in the order of the file."""
        if not self._found:
            return
        found = sorted(
            dict.fromkeys(self._found), key=lambda p: (p.place.line, p.place.column) if p.place else (0, 0)
        )
        kind = next(iter(self._kinds)) if len(self._kinds) == 1 else ModelError
        error = kind(found[0].message)
        error.problems = found
        raise error


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint with the known name nearest to `word`, or `otherwise` if none is near."""
    by_lower = {name.lower(): name for name in known if name != word}
    near = difflib.get_close_matches(word.lower()[:100], by_lower, n=1, cutoff=0.61)
    return f"Did you mean '{by_lower[near[0]]}'?" if near else otherwise


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message: 'a, b, c', cut short if there are many."""
    everything = list(names)
    more = f" and {len(everything) - most:,} more" if len(everything) > most else ""
    return ", ".join(everything[:most]) + more
