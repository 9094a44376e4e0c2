"""The pieces from which the tables of an exact analysis are made."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from rich.cells import cell_len
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.markov.results import Law
from stochmodel.markov.wide import Beyond
from stochmodel.report.style import number, table, text

Part: TypeAlias = RenderableType
Cells: TypeAlias = Sequence[str]

GAP = "..."
_COLUMN_GAP = 2
_LAW_ROWS, _BINS, _TAIL = 24, 12, 5e-5


def exact(value: float, digits: int = 6) -> str:
    """Like `number`, but what falls short of 1 is not rounded to it, and a float's range is no limit."""
    if isinstance(value, Beyond):
        return format(value, f".{digits}g").replace("e+", "e")
    if 1e-12 < 1 - value < 10.0**-digits:
        digits = 1 - math.floor(math.log10(1 - value))
    return number(value, digits)


def block(title: str, meaning: str, *parts: Part) -> Part:
    """A title, what it means in plain words, and the content."""
    return Group(text(title, "bold"), *([text(meaning, "dim")] if meaning else []), *parts)


def some(labels: Sequence[str], most: int = 10) -> str:
    """A list of states; of a long one, its ends."""
    joint = "; " if any("," in label for label in labels[:1]) else ", "
    if len(labels) <= most:
        return joint.join(labels)
    return f"{joint.join([*labels[: max(1, most - 2)], GAP, labels[-1]])} ({len(labels):,} states)"


def ends(count: int, most: int, kept: int = 9) -> list[int | None]:
    """The positions of all rows; or if there are over `most`, the first and last few around a None."""
    if count <= most:
        return list(range(count))
    return [*range(kept - kept // 3), None, *range(count - kept // 3, count)]


def filled(rows: Sequence[int | None], cell: Callable[[int], str], gap: str = "") -> list[str]:
    return [gap if row is None else cell(row) for row in rows]


def column_width(column: tuple[str, Cells]) -> int:
    return max(map(cell_len, [column[0], *column[1]])) + _COLUMN_GAP


def side_by_side(
    corner: str, labels: Cells, columns: Sequence[tuple[str, Cells]], width: int, *, left: bool = True
) -> Part:
    """A table whose columns go on in a further block when the screen is full."""
    room = width - min(max(map(cell_len, [corner, *labels])), width // 2)
    blocks: list[list[tuple[str, Cells]]] = [[]]
    used = 0
    for header, cells in columns:
        size = column_width((header, cells))
        if used + size > room and blocks[-1]:
            blocks.append([])
            used = 0
        used += size
        blocks[-1].append((header, cells))
    parts: list[Part] = []
    for group in blocks:
        rows = zip(labels, *(cells for _, cells in group), strict=True)
        parts += [Text(), table("", [corner, *(header for header, _ in group)], rows, labels=int(left))]
    return Group(*parts[1:])


def law_table(name: str, laws: Mapping[str, Law], width: int, *, binned: bool) -> Part | None:
    """Laws of one quantity, side by side. Far tails share a row; with `binned`, so may other values."""
    support = np.unique(np.concatenate([law.support for law in laws.values()]))
    if len(support) < 2:
        return None
    mass = np.array(
        [
            np.bincount(np.searchsorted(support, law.support), law.probabilities, len(support))
            for law in laws.values()
        ]
    )
    cuts = np.arange(len(support) + 1)
    if len(support) > _LAW_ROWS:
        below, above = np.cumsum(mass, axis=1).max(axis=0), np.cumsum(mass[:, ::-1], axis=1).max(axis=0)
        low, high = np.count_nonzero(below < _TAIL), len(support) - np.count_nonzero(above < _TAIL)
        inner = np.arange(low, high + 1)
        if len(inner) > _LAW_ROWS and mass[:, low + _BINS :].sum(axis=1).max() < 0.01:
            inner = inner[: _BINS + 1]  # a steep law is read by its first values
        elif len(inner) > _LAW_ROWS:
            if not binned or not np.isfinite(support[[low, high - 1]]).all():
                return None
            inner = np.searchsorted(support, _round_steps(support[low], support[high - 1]))
        cuts = np.unique([0, *inner, len(support)])

    def values(first: int, end: int) -> str:
        low, high = (exact(support[k]) for k in (first, end - 1))
        return low if end - first == 1 else f"{low} or more" if end == len(support) else f"{low} to {high}"

    sums = np.add.reduceat(mass, cuts[:-1], axis=1)
    columns = [(header, [exact(p) for p in row]) for header, row in zip(laws, sums, strict=True)]
    if len(laws) == 1:
        columns.append(("this or less", [number(min(p, 1), 6) for p in np.cumsum(sums[0])]))
    return side_by_side(name, [values(*pair) for pair in pairwise(cuts.tolist())], columns, width, left=False)


def _round_steps(low: float, high: float) -> list[float]:
    """About a dozen multiples of 1, 2 or 5 times a power of ten, between two values."""
    least = (high - low) / _BINS
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [k * step for k in range(math.floor(low / step) + 1, math.floor(high / step) + 1)]
