"""`--names` and `--phase`: which quantities a plot draws."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from stochmodel.errors import Place, UsageError, did_you_mean, listing

Names: TypeAlias = str | Sequence[str]


def chosen(names: Names | None, known: Collection[str], option: str = "--names") -> list[str]:
    """The quantities in a list, or in text such as 'S,I[child,north]'."""
    if isinstance(names, str):
        names = [names] if names in known else [n.strip() for n in re.split(r",(?![^\[]*\])", names)]
    elif not isinstance(names, Iterable | None):
        raise UsageError(f"{names!r} names no quantities", Place(option), f"They are {listing(known)}.")
    found = []
    for name in map(str, () if names is None else names):
        alike = (other for other in known if other.replace(" ", "") == name.replace(" ", ""))
        if (match := name if name in known else next(alike, None)) is None:
            hint = did_you_mean(name, known, f"They are {listing(known)}.")
            raise UsageError(f"'{name}' is not one of the model's quantities", Place(option), hint)
        found.append(match)
    return found


def phase_axes(phase: Names, series: Collection[str], times: int, names: Names | None) -> tuple[str, str]:
    """The two series that `--phase X,Y` names. `times` counts the output times."""
    if names is not None:
        raise UsageError("--names and --phase both choose what --plot draws", hint="Keep one of them.")
    if times < 2:
        raise UsageError("--phase needs output times", hint="Add --until, or list the times with --at.")
    axes = chosen(phase, series, "--phase")
    if len(axes) != 2:
        raise UsageError("--phase takes two series", hint=f"Write X,Y with two of {listing(series)}.")
    return axes[0], axes[1]
