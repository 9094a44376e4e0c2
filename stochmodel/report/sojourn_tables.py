"""The tables of `sojourn`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.errors import listing
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.laws import Law
from stochmodel.report.style import MOST_ROWS, UNDEFINED, number, table, text

FUNCTIONS = ("density", "cdf", "survival", "hazard", "remaining")
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_ATOMS = 6


def remarks(law: Law) -> Iterator[str]:
    """What the numbers do not show."""
    if law.never:
        yield f"The law is defective: a share {number(law.never, 6)} never leaves, so the mean is infinite."
    elif law.sd == np.inf:
        yield f"The tail is so heavy that the {'mean' if law.mean == np.inf else 'sd'} is infinite."
    if len(law.atoms[0]):
        seen = law.atoms[1] > law.atoms[1].max() / 1e6
        ages, masses = (column[seen] for column in law.atoms)
        shares = [f"{number(p)} at age {number(age, 6)}" for age, p in zip(ages, masses, strict=True)]
        yield f"Atoms (shares that leave at an exact age): {listing(shares, _ATOMS)}."
    if law.error > 1e-9:
        yield f"The expression oscillates too long to follow; the survival may be off by {law.error:.1g}."


def sojourn_view(laws: Mapping[str, Law], ages: Floats) -> RenderableType:
    summary = [
        [name, *(number(x, 6) for x in (law.mean, law.sd, *law.quantile(list(QUANTILES.values()))))]
        for name, law in laws.items()
    ]
    parts: list[RenderableType] = [table("", ["duration", "mean", "sd", "5%", "median", "95%"], summary)]
    shown = ages[np.unique(np.linspace(0, len(ages) - 1, MOST_ROWS + 1).round().astype(int))]
    undefined = False
    for name, law in laws.items():
        values = np.array([shown, *(getattr(law, function)(shown) for function in FUNCTIONS)])
        undefined |= bool(np.isnan(values).any())
        rows = [[number(x, 6) for x in row] for row in values.T]
        title = [text(name, "bold")] * (len(laws) > 1)
        parts += [Text(), *title, table("", ["age", *FUNCTIONS], rows, labels=0), *map(text, remarks(law))]
    key = "hazard: the rate of leaving at that age. remaining: the mean time still to go."
    key += f" {UNDEFINED}: no one is left." * undefined
    if len(shown) < len(ages):
        key += f" These are {len(shown)} of {len(ages):,} ages; --format csv gives all."
    return Group(*parts, Text(), text(key, "dim"))
