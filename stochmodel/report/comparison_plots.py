"""The means of all methods, drawn over each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochmodel.errors import StochmodelError
from stochmodel.experiments.comparison import Comparison
from stochmodel.experiments.ensemble import Ensemble
from stochmodel.report.comparison import outcome_names
from stochmodel.report.figures import COLOURS, MOST_PANELS, finite, literal, panels
from stochmodel.report.style import plural

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Methods that agree lie on one line, so each must show through the next.
_LINES: Mapping[str, dict[str, Any]] = {
    "exact": {"color": "0.7", "lw": 5},
    "ssa": {"color": COLOURS[0], "lw": 1.8},
    "tau": {"color": COLOURS[2], "lw": 1.8, "ls": (0, (1, 1.5))},
    "ode": {"color": COLOURS[1], "lw": 1.8, "ls": "--"},
}


def comparison_figure(comparison: Comparison) -> Figure:
    """A panel for each series; with fewer than two output times, for each outcome."""
    title = f"{comparison.model.name}: methods compared, {plural(comparison.runs, 'run')}"
    courses = {method: found for method in comparison.methods if (found := _courses(comparison, method))}
    every = [*dict.fromkeys(name for found in courses.values() for name in found)]
    names = sorted(every, key=lambda name: "[" in name)[:MOST_PANELS] or outcome_names(
        comparison, MOST_PANELS
    )
    figure, axes = panels(title, len(names))
    for name, panel in zip(names, axes, strict=True):
        panel.set_title(literal(name), loc="left", fontweight="bold")
        if courses:
            _draw_series(panel, comparison, name, courses)
        else:
            _draw_outcome(panel, comparison, name)
    if courses:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
        )
    return figure


def _courses(comparison: Comparison, method: str) -> Mapping[str, Any]:
    result = comparison.methods[method]
    try:
        return result.series if result.time is not None and len(result.time) > 1 else {}
    except StochmodelError:  # exact analysis may solve the end of a run and not its course
        return {}


def _draw_series(panel: Axes, comparison: Comparison, name: str, courses: Mapping[str, Any]) -> None:
    banded = next((method for method in ("ssa", "tau") if method in courses), None)
    for method, series in courses.items():
        time: Any = comparison.methods[method].time
        if name not in series:
            continue
        panel.plot(time, finite(series[name].mean), label=method, **_LINES[method])
        if method == banded:
            band = finite(series[name].q05), finite(series[name].q95)
            label = f"5-95% of {method} runs"
            panel.fill_between(time, *band, color=_LINES[method]["color"], alpha=0.12, lw=0, label=label)
    panel.set_xlabel("step" if comparison.model.discrete else "time")
    panel.set_ylabel("mean")
    panel.margins(x=0)


def _draw_outcome(panel: Axes, comparison: Comparison, name: str) -> None:
    having = {method: result for method, result in comparison.methods.items() if name in result.outcomes}
    for position, (method, result) in enumerate(having.items()):
        mean = finite(np.array(result.outcomes[name].mean, dtype=float))
        if (difference := comparison.differences[method].get(name)) and difference.z == 0:
            mean = mean - difference.value  # rounding error, which the axis would magnify
        error = 2 * result.outcomes[name].se if isinstance(result, Ensemble) else 0.0
        colour = "0.3" if method == "exact" else _LINES[method]["color"]
        panel.errorbar(position, mean, finite(np.array(error)) if error else None, fmt="o", color=colour)
        if position == 0:
            panel.axhline(float(mean), color="0.7", lw=1, zorder=0)
    panel.set_xticks(range(len(having)), list(having))
    panel.set(xlim=(-0.5, len(having) - 0.5), ylabel="mean ± 2 std. errors")
