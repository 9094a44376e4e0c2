"""An ensemble as tables for a terminal."""

from __future__ import annotations

import math

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.experiments.ensemble import Ensemble
from stochmodel.experiments.statistics import Statistics
from stochmodel.report.style import MOST_ROWS, Sparkline, heading, number, plural, table, text

_TIMES_SHOWN, _ALL_TIMES_UP_TO = 11, 16
_SERIES_SHOWN = 12
_SPARK_WIDTH = 17
_GAP = 2


def run_view(ensemble: Ensemble, width: int = 80) -> RenderableType:
    runs = "" if ensemble.deterministic else f", {plural(ensemble.runs, 'run')}, seed {ensemble.seed}"
    parts = heading(ensemble.model, ensemble.title + runs)
    for part in (*_series_tables(ensemble, width), _outcome_table(ensemble, width)):
        parts += [Text(), part]
    return Group(*parts, Text(), *map(text, _remarks(ensemble)))


def shown_times(count: int) -> list[int]:
    """About eleven of the output times, evenly spaced and with the last."""
    if count <= _ALL_TIMES_UP_TO:
        return list(range(count))
    steps = count - 1
    even = [n for n in (10, 12, 8, 9, 11, 13, 14, 7) if steps % n == 0]
    stride = steps // even[0] if even else math.ceil(steps / (_TIMES_SHOWN - 1))
    return [*range(0, steps, stride), steps]


def _shown_series(ensemble: Ensemble) -> dict[str, Statistics]:
    """Of groups, the totals alone."""
    totals = [(name, s) for name, s in ensemble.series.items() if name not in ensemble.model.labels]
    return dict(totals[:_SERIES_SHOWN])


def _shown_outcomes(ensemble: Ensemble) -> dict[str, Statistics]:
    """Totals first, and the elements of groups if they all fit."""
    model, names = ensemble.model, list(ensemble.outcomes)
    totals = [name for name in names if name not in model.labels]
    if len(totals) > MOST_ROWS:  # the model's own outcomes matter most
        kept = set(sorted(totals, key=model.series.__contains__)[:MOST_ROWS])
        totals = [name for name in totals if name in kept]
    elements = [name for name in names if name in model.labels and len(names) <= MOST_ROWS]
    return {name: ensemble.outcomes[name] for name in totals + elements}


def _series_cells(ensemble: Ensemble, statistics: Statistics, rows: list[int]) -> list[str]:
    means = [number(statistics.mean[i], 6 if ensemble.deterministic else 4) for i in rows]
    if ensemble.runs == 1:
        return means
    bands = [f"[{number(statistics.q05[i], 3)}, {number(statistics.q95[i], 3)}]" for i in rows]
    longest = max(map(len, bands))
    return [f"{mean} {band:>{longest}}" for mean, band in zip(means, bands, strict=True)]


def _series_tables(ensemble: Ensemble, width: int) -> list[RenderableType]:
    """As many series side by side as fit, and a further table for the next ones."""
    rows = shown_times(len(ensemble.time))
    times = [f"{ensemble.time[i]:.10g}" for i in rows]
    clock = "step" if ensemble.model.discrete else "t"
    room = width - max(map(len, [clock, *times])) - _GAP
    groups: list[dict[str, list[object]]] = []
    used = room
    for name, statistics in _shown_series(ensemble).items():
        cells = _series_cells(ensemble, statistics, rows)
        size = max(len(name), _TIMES_SHOWN, *map(len, cells))
        if used + size + _GAP > room:
            groups.append({})
            used = 0
        used += size + _GAP
        spark = [Sparkline(ensemble.time, statistics.mean, min(size, _SPARK_WIDTH))] if len(rows) > 2 else []
        groups[-1][name] = [*cells, *spark]
    title = "Series" if ensemble.runs == 1 else "Series: mean [5%, 95% of runs]"
    return [
        table(
            title if i == 0 else "",
            [clock, *group],
            zip([*times, ""], *group.values(), strict=False),
            labels=0,
        )
        for i, group in enumerate(groups)
    ]


def _outcome_table(ensemble: Ensemble, width: int) -> RenderableType:
    outcomes = _shown_outcomes(ensemble)
    title = "Outcomes, at the end of the run" if ensemble.runs == 1 else "Outcomes, at the end of each run"
    if ensemble.runs == 1:
        return table(title, ["", "value"], [(name, number(s.mean, 6)) for name, s in outcomes.items()])
    columns = {
        "": list(outcomes),
        "mean": [number(s.mean, _digits(s)) for s in outcomes.values()],
        "std. error": [number(s.se, 2) for s in outcomes.values()],
        **{
            header: [number(getattr(s, key)) for s in outcomes.values()]
            for header, key in (("sd", "sd"), ("5%", "q05"), ("median", "median"), ("95%", "q95"))
        },
    }
    if any(s.n < ensemble.runs for s in outcomes.values()):
        columns["runs"] = [f"{s.n:,}" for s in outcomes.values()]
    for optional in ("median", "sd"):
        if sum(max(map(len, [header, *cells])) + _GAP for header, cells in columns.items()) > width:
            del columns[optional]
    return table(title, list(columns), zip(*columns.values(), strict=True))


def _digits(statistics: Statistics) -> int:
    """Enough digits of a mean to reach its standard error."""
    if not (0 < statistics.se < math.inf and 0 < abs(statistics.mean) < math.inf):
        return 6
    return int(
        np.clip(
            math.floor(math.log10(abs(statistics.mean))) - math.floor(math.log10(statistics.se)) + 2, 2, 10
        )
    )


def _remarks(ensemble: Ensemble) -> list[str]:
    phrases = {
        "until": f"reached {'step' if ensemble.model.discrete else 't ='} {ensemble.until:.10g}",
        "stop": "met the stop condition",
        "absorbed": "came to rest (absorbed)",
    }
    ways = [
        (f"{count:,} " if ensemble.runs > 1 else "") + phrases[way]
        for way, count in ensemble.ended.items()
        if count
    ]
    subject = "Runs: " if ensemble.runs > 1 else "The run "
    events = f" {plural(ensemble.events, 'event')} in all." if ensemble.events else ""
    remarks = [f"{subject}{', '.join(ways)}.{events}", *ensemble.notes]
    if any(s.n < ensemble.runs for s in ensemble.outcomes.values()):
        remarks.append("A run in which an outcome is undefined is left out of its statistics.")
    if partial := [name for name, s in ensemble.series.items() if s.n.min() < ensemble.runs]:
        remarks.append(f"At each time, '{partial[0]}' leaves out the runs in which it is undefined.")
    if ensemble.rank_error:
        remarks.append(
            f"Quantiles are approximate: within {100 * ensemble.rank_error:.2g}% of the runs in rank."
        )
    if len(_shown_series(ensemble)) < len(ensemble.series) or len(ensemble.outcomes) > MOST_ROWS:
        shown = "Totals over groups" if ensemble.model.labels else "Only the first quantities"
        remarks.append(f"{shown} are shown; --out FILE.csv writes every one.")
    return remarks
