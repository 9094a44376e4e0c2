"""Plots of a sweep: curves for one parameter, a heat map for two, and scatter panels for more or a sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stochmodel.experiments.points import Sweep, show_value
from stochmodel.expr.evaluate import Floats
from stochmodel.report.figures import COLOURS, finite, literal, panels
from stochmodel.report.run_plots import check_names
from stochmodel.report.sweep_tables import shown_outcomes, sweep_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND = 2  # standard errors
_MOST_TICKS, _MOST_MARKERS = 12, 40
_MOST_ROWS, _MOST_COLUMNS = 4, 8


@dataclass(frozen=True)
class _Axis:
    """Point i stands at `levels[index[i]]`. Levels that are not numbers are 0, 1, ... with `labels`."""

    name: str
    levels: Floats
    index: NDArray[np.intp]
    labels: list[str]
    numeric: bool
    log: bool = False

    @property
    def positions(self) -> Floats:
        return self.levels[self.index]

    def mark(self, panel: Axes, side: str = "x", *, evenly: bool = False) -> None:
        """With `evenly`, the levels stand at 0, 1, ... whatever their values."""
        panel.set(**{f"{side}label": literal(self.name)})
        if evenly or not self.numeric:
            stride = math.ceil(len(self.labels) / (_MOST_TICKS if self.numeric else 3 * _MOST_TICKS)) or 1
            ticks, labels = range(0, len(self.labels), stride), list(map(literal, self.labels[::stride]))
            crowded = side == "x" and len(labels) * max(map(len, labels), default=0) > 36
            style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
            getattr(panel, f"set_{side}ticks")(ticks, labels, **style)
        elif self.log:
            panel.set_xscale("log")
        elif np.all(self.levels == np.floor(self.levels)):
            panel.locator_params(axis="x", integer=True)


def _by_label(name: str, labels: Sequence[str]) -> _Axis:
    position = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    index = np.array([position[label] for label in labels], dtype=np.intp)
    return _Axis(name, np.arange(len(position), dtype=float), index, list(position), numeric=False)


def _axes(sweep: Sweep) -> list[_Axis]:
    """Those along which the points differ."""
    axes = []
    if "scenarios" in sweep.repeat:
        axes.append(_by_label("scenario", [point.scenario or "" for point in sweep.points]))
    for name, given in sweep.repeat.get("vary", {}).items():
        values = sweep.numbers(name)
        if values is None:
            axes.append(_by_label(name, [show_value(point.value(name), 4) for point in sweep.points]))
            continue
        levels, index = np.unique(values, return_inverse=True)
        wide = len(levels) > 2 and levels[0] > 0 and levels[-1] >= 30 * levels[0]
        log = str(given).endswith(":log") or bool(wide and np.median(levels) < levels[-1] / 4)
        axes.append(_Axis(name, levels, index, [show_value(v, 4) for v in levels.tolist()], True, log))
    return [axis for axis in axes if len(axis.levels) > 1] or axes[:1]


def _telling(sweep: Sweep) -> list[str]:
    """The outcomes that differ between points, if any do."""
    names = shown_outcomes(sweep)
    return [name for name in names if len(np.unique(sweep.values(name))) > 1] or names


def sweep_figure(sweep: Sweep, names: Sequence[str] | None = None) -> Figure:
    check_names(names or (), sweep.outcomes, "plot")
    title, axes = f"{sweep.header['model']}: {sweep_title(sweep)}", _axes(sweep)
    if not sweep.outcomes:
        figure, (panel,) = panels(title, 1)
        panel.text(0.5, 0.5, "no point was solved", ha="center", transform=panel.transAxes)
        return figure
    if "sample" in sweep.repeat or len(axes) > 2:
        return _scatter(sweep, title, names or _telling(sweep)[:_MOST_ROWS], axes[:_MOST_COLUMNS])
    names = names or _telling(sweep)
    figure, drawn = panels(title, len(names))
    few_labels = not axes[0].numeric and len(axes[0].levels) <= len(COLOURS)
    for name, panel in zip(names, drawn, strict=True):
        panel.set_title(literal(name), loc="left", fontweight="bold")
        if len(axes) == 1:
            _draw_curve(panel, sweep, name, axes[0], np.arange(len(sweep.points)), COLOURS[0])
        elif few_labels and axes[1].numeric:
            for level in range(len(axes[0].levels)):
                _draw_curve(
                    panel, sweep, name, axes[1], np.flatnonzero(axes[0].index == level), COLOURS[level]
                )
        else:
            _draw_map(figure, panel, finite(sweep.values(name)), *axes)
    if len(axes) == 2 and drawn[0].lines:
        labels = list(map(literal, axes[0].labels))
        figure.legend(drawn[0].lines, labels, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_curve(
    panel: Axes, sweep: Sweep, name: str, axis: _Axis, points: NDArray[np.intp], colour: str
) -> None:
    points = points[np.argsort(axis.index[points], kind="stable")]
    across, mean = axis.positions[points], finite(sweep.values(name))[points]
    reach = np.nan_to_num(_BAND * finite(sweep.values(name, "se"))[points])
    if axis.numeric and len(points) > 1:
        panel.fill_between(across, mean - reach, mean + reach, color=colour, alpha=0.25, lw=0)
        panel.plot(across, mean, color=colour, marker="o" if len(points) <= _MOST_MARKERS else None, ms=3.5)
    else:
        panel.errorbar(across, mean, reach, fmt="o", color=colour)
        panel.margins(x=0.15)
    panel.set_ylabel(f"mean ± {_BAND} std. errors" if reach.any() else "mean")
    axis.mark(panel)


def _draw_map(figure: Figure, panel: Axes, means: Floats, up: _Axis, across: _Axis) -> None:
    grid = np.full((len(up.levels), len(across.levels)), np.nan)
    grid[up.index, across.index] = means
    image = panel.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", cmap="viridis")
    figure.colorbar(image, ax=panel, label="mean")
    across.mark(panel, "x", evenly=True)
    up.mark(panel, "y", evenly=True)


def _scatter(sweep: Sweep, title: str, names: Sequence[str], axes: Sequence[_Axis]) -> Figure:
    """A row for each outcome, and a column for each parameter."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(6.5, 2.8 * len(axes) + 0.6), 2.3 * len(names) + 0.8), layout="constrained")
    figure.suptitle(literal(title))
    grid = figure.subplots(len(names), len(axes), sharex="col", sharey="row", squeeze=False)
    size = float(np.clip(3000 / len(sweep.points), 2, 18))
    for name, row in zip(names, grid, strict=True):
        row[0].set_ylabel(literal(f"mean of {name}"))
        for axis, panel in zip(axes, row, strict=True):
            panel.scatter(
                axis.positions, finite(sweep.values(name)), s=size, color=COLOURS[0], alpha=0.7, lw=0
            )
            panel.spines[["top", "right"]].set_visible(False)
            strength = sweep.correlations.get(name, {}).get(axis.name, math.nan)
            if not math.isnan(strength):
                panel.set_title(f"partial rank correlation {strength:+.2f}", fontsize="small")
    for axis, panel in zip(axes, grid[-1], strict=True):
        axis.mark(panel)
    return figure
