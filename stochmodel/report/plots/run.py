"""The plots of `run`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from stochmodel.experiments.ensemble import Ensemble
from stochmodel.experiments.statistics import Statistics
from stochmodel.report.plots import marks
from stochmodel.report.plots.choices import Names, chosen, phase_axes
from stochmodel.report.plots.figures import MOST_PANELS, Panel, first_of, legend_below, of_panels
from stochmodel.report.plots.marks import finite
from stochmodel.report.subjects import run_title, shown, split_states, totals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SINGLE_RUN: dict[str, Any] = {"color": "0.35", "alpha": 0.55, "lw": 0.6}


def run_figure(ensemble: Ensemble, names: Names | None = None, phase: Names | None = None) -> Figure:
    """A panel for each series; with fewer than two output times, the distribution of each outcome."""
    model, title, over_time = ensemble.model, run_title(ensemble), len(ensemble.time) > 1
    if phase is not None:
        axes = phase_axes(phase, model.series, len(ensemble.time), names)
        return of_panels(model.name, title, [("", partial(_draw_phase, ensemble=ensemble, axes=axes))], 4.8)
    states, others = split_states(model, ensemble.series if over_time else ensemble.outcomes)
    panels = []
    if not (picked := chosen(names, ensemble.outcomes)):
        wholes = totals(model, others)
        picked = shown(model, wholes if over_time else _varying(wholes), MOST_PANELS)
        title += first_of(picked, wholes) * (len(picked) == MOST_PANELS)
        panels += [_states(ensemble, states)] if states else []
    figure = of_panels(model.name, title, [*panels, *_quantities(ensemble, picked, over_time)])
    if ensemble.runs > 1:
        legend_below(figure)
    return figure


def _varying(outcomes: dict[str, Statistics]) -> dict[str, Statistics]:
    """Those that differ between runs, if any do."""
    return {name: s for name, s in outcomes.items() if s.min < s.max} or outcomes


def _states(ensemble: Ensemble, states: dict[str, Statistics]) -> Panel:
    means, label = {name: s.mean for name, s in states.items()}, "share of runs"
    if len(ensemble.time) > 1:
        return "Share of runs in each state", _curves(ensemble, means, label)
    values = list(means.values())
    return "State at the end", partial(marks.draw_states, labels=list(means), values=values, label=label)


def _curves(ensemble: Ensemble, curves: dict[str, Any], label: str) -> partial[None]:
    discrete = ensemble.model.discrete
    return partial(marks.draw_curves, time=ensemble.time, discrete=discrete, curves=curves, label=label)


def _quantities(ensemble: Ensemble, names: Sequence[str], over_time: bool) -> Iterator[Panel]:
    model, series = ensemble.model, [name for name in names if over_time and name in ensemble.series]
    for position, name in enumerate(names):
        colour = marks.colour_of(position)
        if name in series:
            yield name, partial(_draw_series, ensemble=ensemble, name=name, colour=colour)
        else:
            yield f"{name} at the end", partial(_draw_outcome, outcome=ensemble.outcomes[name], colour=colour)
    for name in series:
        if members := model.members.get(name):
            means = {", ".join(model.labels[m].values()): ensemble.series[m].mean for m in members}
            yield f"{name} by {', '.join(model.labels[members[0]])}", _curves(ensemble, means, "mean")


def _draw_series(panel: Axes, ensemble: Ensemble, name: str, colour: str) -> None:
    time, series, discrete = ensemble.time, ensemble.series[name], ensemble.model.discrete
    steps = "default" if ensemble.method == "ode" or discrete else "steps-post"
    marker = marks.marker_for(time, discrete)
    if ensemble.runs == 1:
        panel.plot(time, finite(series.mean), drawstyle=steps, color=colour, lw=2, marker=marker)
    else:
        band = finite(series.q05), finite(series.q95)
        panel.fill_between(time, *band, color=colour, alpha=0.2, lw=0, label="5% to 95% of runs")
        for i, path in enumerate(ensemble.samples[name]):
            panel.plot(time, finite(path), drawstyle=steps, label=None if i else "single runs", **_SINGLE_RUN)
        panel.plot(time, finite(series.median), color=colour, lw=1.2, ls="--", label="median")
        panel.plot(time, finite(series.mean), color=colour, lw=2, marker=marker, label="mean")
    marks.time_axis(panel, discrete)


def _draw_outcome(panel: Axes, outcome: Statistics, colour: str) -> None:
    values, weights = outcome.sample()
    drawable = np.isfinite(finite(values))
    values, weights = values[drawable], weights[drawable] / max(1, weights.sum())
    panel.set_ylabel("share of runs")
    if not values.size:
        return
    if np.all(values == np.floor(values)) and np.ptp(values) <= 200 and np.abs(values).max() < 1e12:
        support, position = np.unique(values, return_inverse=True)
        panel.bar(support, np.bincount(position, weights), color=colour)
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    elif np.ptp(values) <= 1e-12 * np.abs(values).max():
        panel.vlines(values[0], 0, weights.sum(), color=colour, lw=4)
    else:
        panel.hist(values, bins=50, weights=weights, color=colour)


def _draw_phase(panel: Axes, ensemble: Ensemble, axes: tuple[str, str]) -> None:
    many = ensemble.runs > 1
    for i, pair in enumerate(zip(*(ensemble.samples[name] for name in axes), strict=True) if many else ()):
        panel.plot(*map(finite, pair), label=None if i else "single runs", **_SINGLE_RUN)
    means = [ensemble.series[name].mean for name in axes]
    marks.draw_phase(panel, axes, means, "mean" if many else "path", ensemble.model.discrete)
