"""Plots of an exact analysis."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from stochmodel.errors import UsageError
from stochmodel.expr.evaluate import Floats
from stochmodel.markov.analysis import Analysis
from stochmodel.markov.results import JointLaw, Law, Series, Summary, Unsolved, Vector
from stochmodel.report.analysis_tables import own_outcomes, split_states, totals
from stochmodel.report.chain_plots import GRAPH_STATES, draw_graph, draw_matrix, heat_map, name_states, short
from stochmodel.report.figures import COLOURS, MOST_PANELS, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel: TypeAlias = "tuple[str, Callable[[Axes], None]]"

_BARS, _POINTS, _JOINT_CELLS, _LAW_TIMES = 120, 2000, 60, 6
_OF_THE_GRAPH = {"irreducible", "regular", "period", "absorbing", "classes", "canonical_order", "matrix"}


def analysis_figure(analysis: Analysis) -> Figure:
    """A panel for each section that can be drawn. What an option asked for comes first."""
    found = [*_asked(analysis), *_chain(analysis), *_by_state(analysis), *_quantities(analysis)]
    if not found:
        hint = "Add --until for series, or name other sections with --show."
        raise UsageError("--plot has nothing to draw", hint=hint)
    shown = found[:MOST_PANELS]
    part = f" (the first {len(shown)} of {len(found)} plots; --show picks others)" * (len(shown) < len(found))
    solution = "exact" if analysis.error is None else "numerical"
    figure, axes = panels(f"{analysis.model.name}: {solution} analysis{part}", len(shown))
    figure.set_figheight(figure.get_figheight() * 1.12)
    for (title, draw), panel in zip(shown, axes, strict=True):
        panel.set_title(literal(title), loc="left", fontweight="bold", fontsize=11)
        draw(panel)
    return figure


def phase_figure(analysis: Analysis, x: str, y: str) -> Figure:
    """The path of the means in the plane of two series."""
    for name in (x, y):
        if name not in analysis.series:
            raise Unsolved(f"there is no series of '{name}' for --phase", hint=analysis.skipped.get(name, ""))
    figure, (panel,) = panels(f"{analysis.model.name}: exact means", 1)
    figure.set_size_inches(6.5, 5.5)
    across, up = analysis.series[x].mean, analysis.series[y].mean
    panel.plot(across, up, color=COLOURS[0], lw=2, marker="." if analysis.discrete else None, label="mean")
    for k, marker, colour, label in ((0, "o", COLOURS[2], "start"), (-1, "s", COLOURS[1], "end")):
        panel.plot(across[k], up[k], marker, color=colour, ms=8, label=label)
    panel.set(xlabel=literal(x), ylabel=literal(y))
    panel.legend(frameon=False)
    return figure


def _asked(a: Analysis) -> Iterator[Panel]:
    if "joint" in a.sections and len(a.joint.probabilities):
        yield "Joint law", partial(_draw_joint, joint=a.joint)
    if "passage" in a.sections and a.passage.survival is not None and a.passage.density is not None:
        survival = {"": a.passage.survival}
        yield (
            "Survival",
            partial(_draw_curves, a=a, curves=survival, label="probability of not being there yet"),
        )
        yield "First-passage time", partial(_draw_arrival, a=a, density=a.passage.density)


def _chain(a: Analysis) -> Iterator[Panel]:
    if a.show and not _OF_THE_GRAPH & set(a.show):
        return
    try:
        chain = a.chain
        classes = a.classes if chain.size <= GRAPH_STATES else None
    except Unsolved:
        return
    yield (
        "Transition matrix" if chain.discrete else "Rates of the generator",
        partial(draw_matrix, chain=chain),
    )
    if classes is not None:
        yield "States, by class", partial(draw_graph, chain=chain, classes=classes)


def _by_state(a: Analysis) -> Iterator[Panel]:
    def bars(vector: Vector, label: str) -> Callable[[Axes], None]:
        return partial(_draw_states, labels=vector.states, values=vector.array, label=label)

    time = "mean number of steps" if a.discrete else "mean time"
    if "stationary" in a.sections:
        numbers = np.flatnonzero(a.classes.recurrent)
        for k in np.flatnonzero(a.classes.sizes[numbers] > 1)[:3].tolist():
            which = f" of class {numbers[k] + 1}" * (len(numbers) > 1)
            yield f"Stationary law{which}", bars(a.stationary[k], "probability")
    if "quasi_stationary" in a.sections and np.count_nonzero(a.quasi_stationary.law.array) > 1:
        yield "Quasi-stationary law", bars(a.quasi_stationary.law, "probability")
    if "absorption_time" in a.sections and (a.size <= _BARS or a.show) and len(a.absorption_time) > 1:
        yield "Time to absorption", bars(a.absorption_time, time)
    if "hazards" in a.sections:
        from stochmodel.report.kernel_plots import draw_hazards

        yield "Hazards by age", partial(draw_hazards, hazards=a.hazards)
    if "recurrence_time" in a.show and "recurrence_time" in a.sections:
        yield "Time to return", bars(a.recurrence_time, time)
    titles = {
        "first_passage": ("First-passage times", time),
        "hitting": ("Hitting probabilities", "probability"),
        "fundamental": ("Fundamental matrix", time),
        "absorption_probability": ("Absorption probabilities", "probability"),
    }
    for name, (title, label) in titles.items():
        if name in a.show and name in a.sections:
            yield title, partial(_draw_table, a=a, name=name, label=label)


def _quantities(a: Analysis) -> Iterator[Panel]:
    over_time = "series" in a.sections and a.time is not None and len(a.time) > 1
    own = a.model.source.spec.outcomes
    if "outcomes" in a.sections:
        states, others = split_states(a, a.outcomes)
        if states and not over_time:
            yield "State at the end", _state_bars(states)
        for name in own_outcomes(a, others) or totals(a, others):
            if (law := others[name].law) and (len(law) > 1 or a.show):
                yield f"{name} at the end", partial(_draw_laws, laws={"": law})
    if "series" in a.sections and a.time is not None:
        chances, series = split_states(a, a.series)
        if chances and over_time:
            yield "Probability of each state", partial(_draw_state_series, a=a, states=chances)
        elif chances and "outcomes" not in a.sections:
            yield (
                f"State at {_moment(a, 0)}",
                _state_bars({n: Summary(s.mean[0], 0) for n, s in chances.items()}),
            )
        for name, one in totals(a, series).items():
            if over_time:
                yield name, partial(_draw_series, a=a, series=one)
            if (
                one.laws
                and len(one.laws) <= _LAW_TIMES
                and (over_time or own or "outcomes" not in a.sections)
            ):
                laws = {_moment(a, k): law for k, law in enumerate(one.laws)}
                yield f"Law of {name}", partial(_draw_laws, laws=laws)
    if "long_run" in a.sections and (a.show or "outcomes" not in a.sections or a.time is not None):
        states, others = split_states(a, a.long_run)
        if states and ("stationary" not in a.sections or len(a.stationary) > 1):
            yield "Long-run share of time", _state_bars(states)
        for name, summary in totals(a, others).items():
            if summary.law and (len(summary.law) > 1 or a.show):
                yield f"{name} in the long run", partial(_draw_laws, laws={"": summary.law})


def _moment(a: Analysis, k: int) -> str:
    assert a.time is not None
    return f"{'step' if a.discrete else 't ='} {a.time[k]:.6g}"


def _state_bars(states: Mapping[str, Summary]) -> Callable[[Axes], None]:
    values = np.array([summary.mean for summary in states.values()])
    return partial(_draw_states, labels=list(states), values=values, label="probability")


def _draw_states(panel: Axes, labels: Sequence[str], values: Floats, label: str) -> None:
    values = np.where(np.abs(values) < 1e300, values, np.nan)
    if len(values) <= _BARS:
        panel.bar(np.arange(len(values)), values, color=COLOURS[0])
    else:  # the highest of each stretch, so that no peak is lost
        starts = np.unique(np.linspace(0, len(values), _POINTS, endpoint=False).astype(int))
        edges = np.append(starts, len(values)) - 0.5
        panel.stairs(
            np.fmax.reduceat(values, starts), edges, fill=True, color=COLOURS[0], ec=COLOURS[0], lw=1
        )
    if np.isnan(values).any():
        panel.set_xlabel("values past 1e300 are left out")
    name_states(panel.xaxis, labels)
    panel.set_ylabel(label)


def _draw_table(panel: Axes, a: Analysis, name: str, label: str) -> None:
    table = getattr(a, name)
    cells = table.dense()
    heat_map(
        panel, np.where(cells < 1e300, cells, 0), (-0.5, cells.shape[1] - 0.5, len(cells) - 0.5, -0.5), label
    )
    name_states(panel.xaxis, table.columns)
    name_states(panel.yaxis, table.rows)
    panel.set(xlabel="to" + " (white: 0 or inf)" * bool((cells >= 1e300).any()), ylabel="from")


def _draw_laws(panel: Axes, laws: Mapping[str, Law]) -> None:
    """Bars for one law, and points for several. Tails too low to see are left out."""
    panel.set_ylabel("probability")
    for colour, (label, law) in zip(COLOURS, laws.items(), strict=False):
        finite = np.abs(law.support) < 1e300
        support, chances = law.support[finite], law.probabilities[finite]
        if not len(support):
            continue
        low, high = np.searchsorted(np.cumsum(chances), np.array([1e-5, 1 - 1e-5]) * chances.sum())
        support, chances = support[low : high + 1], chances[low : high + 1]
        gap = np.diff(support).min() if len(support) > 1 else 1.0
        if len(support) > _POINTS:
            sums, edges = np.histogram(support, _BARS, weights=chances)
            panel.stairs(sums, edges, fill=len(laws) == 1, color=colour, label=label)
            panel.set_ylabel("probability of each bin")
        elif len(laws) > 1:
            panel.plot(support, chances, marker="." * (len(support) < 60), lw=1, color=colour, label=label)
        elif np.ptp(support) <= _BARS * gap:
            panel.bar(support, chances, 0.8 * gap, color=colour, label=label)
        else:
            panel.vlines(support, 0, chances, color=colour, label=label)
        if (support == np.floor(support)).all():
            panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    panel.set_ylim(bottom=0)
    if any(laws) and panel.has_data():
        panel.legend(frameon=False, fontsize=8)


def _draw_curves(panel: Axes, a: Analysis, curves: Mapping[str, Floats], label: str) -> None:
    assert a.time is not None
    marker = "." if len(a.time) <= (40 if a.discrete else 20) else None
    lines = [
        panel.plot(a.time, curve, color=colour, lw=1.6, marker=marker)[0]
        for colour, curve in zip(COLOURS, curves.values(), strict=False)
    ]
    panel.set(xlabel="step" if a.discrete else "time", ylabel=label)
    panel.locator_params(axis="x", integer=a.discrete)
    if all(np.nanmin(curve, initial=0) >= 0 for curve in curves.values()):
        panel.set_ylim(bottom=0)
    if any(curves):
        panel.legend(lines, list(map(short, curves)), frameon=False, fontsize=8)


def _draw_arrival(panel: Axes, a: Analysis, density: Floats) -> None:
    assert a.time is not None
    if not a.discrete:
        return _draw_curves(panel, a, {"": density}, "density")
    panel.vlines(a.time, 0, density, color=COLOURS[0], lw=min(6, max(0.5, 150 / len(density))))
    panel.set(xlabel="step", ylabel="probability of arriving", ylim=(0, None))
    panel.locator_params(axis="x", integer=True)


def _draw_series(panel: Axes, a: Analysis, series: Series) -> None:
    """The band is that of 90% of the runs where the laws are known, and one sd either way elsewhere."""
    assert a.time is not None
    band, label = np.array([series.mean - series.sd, series.mean + series.sd]), "mean ± sd"
    if series.laws:
        band = np.array([[law.quantile(q) for law in series.laws] for q in (0.05, 0.95)])
        label = "mean, and 5% to 95%"
    panel.fill_between(a.time, *np.where(np.isfinite(band), band, np.nan), color=COLOURS[0], alpha=0.2, lw=0)
    _draw_curves(panel, a, {"": np.where(np.isfinite(series.mean), series.mean, np.nan)}, label)


def _draw_state_series(panel: Axes, a: Analysis, states: Mapping[str, Series]) -> None:
    assert a.time is not None
    if len(states) <= len(COLOURS):
        _draw_curves(panel, a, {name: series.mean for name, series in states.items()}, "probability")
        return
    cells = np.array([series.mean for series in states.values()])
    heat_map(panel, cells, (-0.5, len(a.time) - 0.5, len(cells) - 0.5, -0.5), "probability")
    name_states(panel.yaxis, list(states))
    name_states(panel.xaxis, [f"{time:.6g}" for time in a.time])
    panel.set_xlabel("step" if a.discrete else "time")


def _draw_joint(panel: Axes, joint: JointLaw) -> None:
    keep = np.isfinite(joint.first) & np.isfinite(joint.second)
    keep &= joint.probabilities > 1e-6 * joint.probabilities.max()
    values = joint.first[keep], joint.second[keep]
    across, up = map(_edges, values)
    cells = np.histogram2d(*values, [across, up], weights=joint.probabilities[keep])[0]
    heat_map(panel, cells.T[::-1], (across[0], across[-1], up[0], up[-1]), "probability")
    panel.set(xlabel=literal(joint.names[0]), ylabel=literal(joint.names[1]))
    for axis, side in zip("xy", values, strict=True):
        panel.locator_params(axis=axis, integer=bool((side == np.floor(side)).all()), min_n_ticks=1)  # type: ignore[arg-type]


def _edges(values: Floats) -> Floats:
    """Of cells that each hold the same number of steps of the values' lattice."""
    support = np.unique(values) if len(values) else np.zeros(1)
    gap = np.diff(support).min() if len(support) > 1 else 1.0
    step = gap * np.ceil((np.ptp(support) / gap + 1) / _JOINT_CELLS)
    count = int((np.ptp(support) + gap / 2) / step) + 1
    return np.asarray(support[0] - gap / 2 + step * np.arange(count + 1))
