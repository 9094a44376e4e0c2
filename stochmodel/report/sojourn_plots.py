"""The plot of `sojourn`: a panel for each function of age, with the laws overlaid."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from stochmodel.expr.evaluate import Floats
from stochmodel.expr.laws import Law
from stochmodel.report.figures import COLOURS, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "density": "Density",
    "cdf": "Share that has left (cdf)",
    "survival": "Share still there (survival)",
    "hazard": "Hazard",
    "remaining": "Expected remaining time",
}
_POINTS, _MOST_BREAKS, _LABEL = 600, 2000, 46


def sojourn_figure(laws: Mapping[str, Law], last: float) -> Figure:
    figure, axes = panels("Sojourn times", len(_TITLES) + 1)
    even = np.linspace(0, last, _POINTS)
    styles = [(colour, style) for style in ("-", "--", "-.") for colour in COLOURS]
    for (function, title), panel in zip(_TITLES.items(), axes, strict=False):
        lines = []
        for law, (colour, style) in zip(laws.values(), cycle(styles)):
            ages = _ages(law, even)
            lines += panel.plot(ages, getattr(law, function)(ages), style, color=colour, lw=1.8)
            if function in ("density", "hazard"):
                for age in law.atoms[0][(law.atoms[0] <= last) & (law.atoms[1] > 1e-3)]:
                    panel.axvline(age, color=colour, ls=":")
        panel.set_title(title, loc="left", fontweight="bold", fontsize=11)
        panel.set(xlabel="age", xlim=(0, last))
        _scale(
            panel, [getattr(law, function)(even) for law in laws.values()], function in ("cdf", "survival")
        )
    names = [literal(name if len(name) <= _LABEL else f"{name[: _LABEL - 1]}…") for name in laws]
    atoms = any(len(law.atoms[0]) for law in laws.values())
    key = "dotted: a share leaves at that exact age" if atoms else None
    axes[-1].legend(lines, names, loc="center left", frameon=False, fontsize=9, title=key, alignment="left")
    axes[-1].set_axis_off()
    return figure


def _ages(law: Law, even: Floats) -> Floats:
    """With both sides of each kink, and the edges that resolve a narrow feature."""
    kinks, edges = (ages[ages <= even[-1]][:_MOST_BREAKS] for ages in (law.kinks, law.edges))
    return np.unique(np.concatenate([even, edges, kinks, kinks * (1 - 1e-9)]))


def _scale(panel: Axes, curves: list[Floats], share: bool) -> None:
    """A curve that shoots up to infinity must not flatten the others."""
    finite = [curve[np.abs(curve) < 1e300] for curve in curves]
    tops = [min(curve.max(), 3 * np.quantile(curve[curve > 0], 0.9)) for curve in finite if (curve > 0).any()]
    top = 1.0 if share else max(tops, default=1.0)
    panel.set_ylim(-0.02 * top, 1.05 * top)
    if any(np.isinf(curve).all() for curve in curves):
        panel.set_xlabel("age (an infinite mean is not drawn)")
