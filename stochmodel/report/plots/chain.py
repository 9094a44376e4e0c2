"""Pictures of a chain: its matrix as a heat map, and its states as a graph."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from stochmodel.markov.chain import Chain
from stochmodel.markov.tables import Classes
from stochmodel.report.labels import for_plot
from stochmodel.report.numbers import number
from stochmodel.report.plots.figures import COLOURS
from stochmodel.report.plots.marks import heat_map, name_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRAPH_STATES = 24
_PIXELS, _WRITTEN_CELLS, _WRITTEN_MOVES = 120, 7, 20
_NODE, _BEND = 0.13, 0.18
_TRANSIENT = ("0.55", "0.75", "0.35")


def draw_matrix(panel: Axes, chain: Chain) -> None:
    """P, or the rates of Q. A cell of a large matrix stands for a block, and has its mean row sum."""
    size = chain.size
    rows, columns, values = chain.entries() if chain.discrete else (chain.sources, chain.indices, chain.rates)
    stride = math.ceil(size / _PIXELS)
    side = math.ceil(size / stride)
    blocks = (rows // stride) * side + columns // stride
    cells = np.bincount(blocks, values, side * side).astype(float).reshape(side, side)
    cells /= np.minimum(stride, size - stride * np.arange(side))[:, None]
    edge = side * stride - 0.5
    heat_map(panel, cells, (-0.5, edge, edge, -0.5), "probability" if chain.discrete else "rate")
    if size <= _WRITTEN_CELLS:
        shades = np.asarray(panel.images[0].norm(cells))
        for row, column in zip(*np.nonzero(cells), strict=True):
            colour = "white" if shades[row, column] > 0.5 else "black"
            panel.text(column, row, number(cells[row, column], 2), ha="center", va="center", size=8, c=colour)
    for axis in (panel.xaxis, panel.yaxis):
        name_states(axis, chain.labels)
    panel.set(xlabel="to" + (f" (in blocks of {stride:,} states)" if stride > 1 else ""), ylabel="from")


def draw_graph(panel: Axes, chain: Chain, classes: Classes) -> None:
    """The states on a circle, class by class. Recurrent classes have colours, and transient ones greys."""
    from matplotlib.patches import Circle, FancyArrowPatch

    size = chain.size
    turn = np.argsort(np.argsort(classes.of_state, kind="stable"))
    points = np.exp(1j * (np.pi * (0.5 + 1 / size) - 2 * np.pi * (turn + 1) / size))
    radius = min(_NODE, 1.7 / size)
    rank = np.where(classes.recurrent, np.cumsum(classes.recurrent), np.cumsum(~classes.recurrent)) - 1
    moves = np.zeros((size, size))
    np.add.at(moves, (chain.sources, chain.indices), chain.rates)
    written = np.count_nonzero(moves) <= _WRITTEN_MOVES
    nodes = []
    for state, point in enumerate(points):
        group = classes.of_state[state]
        palette = COLOURS[:-1] if classes.recurrent[group] else _TRANSIENT
        node = Circle((point.real, point.imag), radius, color=palette[rank[group] % len(palette)], zorder=3)
        nodes.append(panel.add_patch(node))
        stays = chain.stay is not None and chain.stay[state] > 0
        if stays:
            loop = point * (1 + radius * 1.1)
            panel.add_patch(Circle((loop.real, loop.imag), radius * 0.7, fill=False, color="0.3", lw=0.8))
        out = point * (1 + radius * (2.2 if stays else 1.4))
        across = "center" if abs(point.real) < 0.2 else "left" if point.real > 0 else "right"
        up = "center" if abs(point.imag) < 0.6 else "bottom" if point.imag > 0 else "top"
        panel.text(
            out.real,
            out.imag,
            for_plot(chain.labels[state], 14),
            ha=across,
            va=up,
            size=8 if size < 13 else 6,
        )
    for source, target in zip(*np.nonzero(moves), strict=True):
        a, b = points[source], points[target]
        bend = (_BEND if size < 7 else 2.5 * _BEND) * bool(moves[target, source])
        arrow = FancyArrowPatch(
            (a.real, a.imag),
            (b.real, b.imag),
            patchA=nodes[source],
            patchB=nodes[target],
            shrinkA=0,
            shrinkB=0,
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=8,
            color="0.3",
            lw=0.4 + 0.9 * moves[source, target] / moves.max(),
        )
        panel.add_patch(arrow)
        if written:
            along = (b - a) / abs(b - a)
            spot = a + (b - a) * (0.5 if bend else 0.4) - 1j * along * (bend * abs(b - a) / 2 + 0.11)
            panel.text(
                spot.real, spot.imag, number(moves[source, target], 2), ha="center", va="center", size=6
            )
    panel.set(xlim=(-1.9, 1.9), ylim=(-1.6, 1.5), aspect="equal")
    panel.set_axis_off()
    key = "colours: recurrent classes" + ("" if classes.recurrent.all() else "; greys: transient")
    panel.text(0.5, 0, key, ha="center", va="top", size=8, color="0.35", transform=panel.transAxes)
