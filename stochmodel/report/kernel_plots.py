"""The plot of a kernel's hazards."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

from stochmodel.report.chain_plots import short
from stochmodel.report.figures import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stochmodel.markov.renewal.hazards import Hazards

_MOST_ATOMS = 20


def draw_hazards(panel: Axes, hazards: Hazards) -> None:
    """An atom, where the hazard is infinite, is a dotted line."""
    rows, lines = hazards.transitions[: 2 * len(COLOURS)], []
    for k, (row, colour) in enumerate(zip(rows, cycle(COLOURS))):
        style = "-" if k < len(COLOURS) else "--"
        lines += panel.plot(
            hazards.age, row.hazard, style, color=colour, marker="." * (len(hazards.age) < 12)
        )
        for age in [age for age in row.atoms if age <= hazards.age[-1]][:_MOST_ATOMS]:
            panel.axvline(age, color=colour, ls=":")
    panel.set(xlabel="time already spent in the state", ylabel="hazard")
    panel.set_ylim(bottom=0)
    panel.legend(lines, [short(row.name, 24) for row in rows], frameon=False, fontsize=8)
