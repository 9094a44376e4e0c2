"""Plots of an ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stochmodel.errors import Place, UsageError, did_you_mean, listing
from stochmodel.experiments.ensemble import Ensemble
from stochmodel.experiments.statistics import Statistics
from stochmodel.expr.evaluate import Floats
from stochmodel.report.figures import COLOURS, MOST_PANELS, finite, literal, panels
from stochmodel.report.style import plural

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def check_names(names: Sequence[str], known: Sequence[str], option: str) -> None:
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known, f"They are {listing(known)}.")
            raise UsageError(f"'{name}' is not one of the model's quantities", Place(option), hint)


def _title(ensemble: Ensemble) -> str:
    runs = "" if ensemble.deterministic else f", {plural(ensemble.runs, 'run')}"
    return f"{ensemble.model.name}: {ensemble.title}{runs}"


def run_figure(ensemble: Ensemble, names: Sequence[str] | None = None) -> Figure:
    """A panel for each series; with fewer than two output times, the distribution of each outcome."""
    over_time = len(ensemble.time) > 1
    known = list(ensemble.series if over_time else ensemble.outcomes)
    check_names(names or (), known, "plot")
    known = [name for name in known if name not in ensemble.model.labels]
    shown = list(names or known[:MOST_PANELS])
    part = f" (the first {len(shown)} of {len(known)})" if not names and len(shown) < len(known) else ""
    grouped = [name for name in shown if over_time and name in ensemble.model.members]
    figure, axes = panels(_title(ensemble) + part, len(shown) + len(grouped))
    for position, (name, panel) in enumerate(zip(shown, axes, strict=False)):
        colour = COLOURS[position % len(COLOURS)]
        panel.set_title(literal(name), loc="left", fontweight="bold")
        if over_time:
            _draw_series(panel, ensemble, name, colour)
            if name in grouped:
                _draw_members(axes[len(shown) + grouped.index(name)], ensemble, name)
        else:
            _draw_outcome(panel, ensemble.outcomes[name], colour)
    if over_time and ensemble.runs > 1:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    return figure


def _draw_series(panel: Axes, ensemble: Ensemble, name: str, colour: str) -> None:
    time, statistics = ensemble.time, ensemble.series[name]
    smooth = ensemble.method == "ode" and not ensemble.model.discrete
    steps = "default" if smooth else "steps-post"
    if ensemble.runs > 1:
        band = finite(statistics.q05), finite(statistics.q95)
        panel.fill_between(
            time, *band, step=None if smooth else "post", color=colour, alpha=0.2, lw=0, label="5-95%"
        )
        for i, path in enumerate(ensemble.samples[name]):
            label = None if i else "single runs"
            panel.plot(time, finite(path), drawstyle=steps, color="0.35", alpha=0.55, lw=0.6, label=label)
        panel.plot(time, finite(statistics.mean), color=colour, lw=1.2, ls="--", label="mean")
    panel.plot(time, finite(statistics.median), drawstyle=steps, color=colour, lw=2, label="median")
    panel.set_xlabel("step" if ensemble.model.discrete else "time")
    panel.margins(x=0)


def _draw_members(panel: Axes, ensemble: Ensemble, name: str) -> None:
    """The mean of each element of an indexed name: curves for a few, and a heat map for many."""
    members = ensemble.model.members[name]
    labels = [literal(", ".join(ensemble.model.labels[member].values())) for member in members]
    means = finite(np.array([ensemble.series[member].mean for member in members]))
    panel.set_title(literal(f"{name} by {', '.join(ensemble.model.labels[members[0]])}: mean"), loc="left")
    panel.set_xlabel("step" if ensemble.model.discrete else "time")
    if len(members) <= len(COLOURS):
        curves = [
            panel.plot(ensemble.time, mean, color=c)[0] for mean, c in zip(means, COLOURS, strict=False)
        ]
        panel.legend(curves, labels, frameon=False)
        panel.margins(x=0)
        return
    mesh = panel.pcolormesh(ensemble.time, np.arange(len(members)), means, shading="nearest", rasterized=True)
    ticks = np.unique(np.linspace(0, len(members) - 1, 6).round().astype(int))
    panel.set_yticks(ticks, [labels[tick] for tick in ticks])
    panel.figure.colorbar(mesh, ax=panel)


def _draw_outcome(panel: Axes, statistics: Statistics, colour: str) -> None:
    values, weights = statistics.sample()
    values, weights = values[np.isfinite(values)], weights[np.isfinite(values)] / max(1, weights.sum())
    panel.set_ylabel("share of runs")
    if not values.size:
        panel.text(0.5, 0.5, "no finite value", ha="center", transform=panel.transAxes)
    elif np.all(values == np.floor(values)) and np.ptp(values) <= 200:
        support, position = np.unique(values, return_inverse=True)
        panel.bar(support, np.bincount(position, weights), color=colour)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    elif np.ptp(values) <= 1e-12 * np.abs(values).max():
        panel.vlines(values[0], 0, weights.sum(), color=colour, lw=4)
    else:
        panel.hist(values, bins=50, weights=weights, color=colour)


def phase_figure(ensemble: Ensemble, x: str, y: str) -> Figure:
    """The mean and a few runs in the plane of two series."""
    figure, (panel,) = panels(_title(ensemble), 1)
    figure.set_size_inches(6.5, 5.5)
    marker = "." if ensemble.model.discrete else None
    if ensemble.runs > 1:
        for i, pair in enumerate(zip(ensemble.samples[x], ensemble.samples[y], strict=True)):
            label = None if i else "single runs"
            panel.plot(*map(finite, pair), color="0.35", alpha=0.55, lw=0.6, marker=marker, ms=3, label=label)
    across, up = finite(ensemble.series[x].mean), finite(ensemble.series[y].mean)
    panel.plot(
        across, up, color=COLOURS[0], lw=2, marker=marker, label="mean" if ensemble.runs > 1 else "path"
    )
    panel.plot(across[0], up[0], "o", color=COLOURS[2], ms=8, label="start")
    panel.plot(across[-1], up[-1], "s", color=COLOURS[1], ms=8, label="end")
    panel.set(xlabel=literal(x), ylabel=literal(y))
    panel.legend(frameon=False)
    return figure


def phase_axes(phase: str | Sequence[str], series: Sequence[str], times: Floats) -> tuple[str, str]:
    """The two series that `--phase X,Y` names."""
    names = [name.strip() for name in phase.split(",")] if isinstance(phase, str) else list(phase)
    if len(names) != 2:
        raise UsageError("--phase takes two series", hint=f"Write X,Y with two of {listing(series)}.")
    check_names(names, series, "--phase")
    if len(times) < 2:
        raise UsageError("--phase needs output times", hint="Add --until, or list the times with --at.")
    return names[0], names[1]
