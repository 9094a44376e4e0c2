"""A sweep as tables for a terminal."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.errors import listing
from stochmodel.experiments.points import Estimate, Point, Sweep, show_value
from stochmodel.report.expectations import tally
from stochmodel.report.figures import MOST_PANELS
from stochmodel.report.style import number, plural, table, text
from stochmodel.report.sweep_data import sweep_cases

_MOST_POINTS, _SAMPLE_POINTS = 200, 10
_MOST_NOTES = 5
_GAP = 2
_TITLES = {"ssa": "exact simulation", "tau": "tau-leaping", "ode": "the limit", "exact": "exact analysis"}


def sweep_title(sweep: Sweep) -> str:
    parts = [_TITLES.get(sweep.method, sweep.method), plural(len(sweep.points), "point")]
    runs = {point.record.get("runs", 1) for point in sweep.points if not point.failure}
    if len(runs) == 1 and runs != {1}:
        parts[1] += f" of {plural(runs.pop(), 'run')}"
    if shard := sweep.header.get("shard"):
        parts.append(f"shard {shard[0]}/{shard[1]}")
    return ", ".join(parts)


def shown_outcomes(sweep: Sweep, most: int = MOST_PANELS) -> list[str]:
    """The model's own outcomes first, then the final values of its series. Groups, only if they all fit."""
    own = {name.partition("[")[0] for name in sweep.repeat["model"].get("outcomes") or ()}
    totals = [name for name in sweep.outcomes if not sweep.labels(name)]
    names = sweep.outcomes if len(sweep.outcomes) <= most else totals or sweep.outcomes
    return sorted(names, key=lambda name: (bool(sweep.labels(name)), name not in own))[:most]


def sweep_view(sweep: Sweep, width: int) -> RenderableType:
    seed = "" if sweep.seed is None else f", seed {sweep.seed}"
    parts: list[RenderableType] = [
        Text.assemble(text(sweep.header["model"], "bold"), text(f": {sweep_title(sweep)}{seed}"))
    ]
    names = shown_outcomes(sweep)
    points = sweep.points[: _SAMPLE_POINTS if "sample" in sweep.repeat else _MOST_POINTS]
    estimates = [point.outcomes for point in points]
    noisy = any(found.se > 0 for outcomes in estimates for found in outcomes.values())
    cells = {name: _aligned([_cell(outcomes.get(name)) for outcomes in estimates]) for name in names}
    title = "Outcomes: mean ± standard error" if noisy else "Outcomes: mean"
    labels = int("scenarios" in sweep.repeat)
    tables = _side_by_side(title, _keys(sweep, points), cells, width, labels) if points else []
    if sweep.correlations:
        inputs = list(sweep.correlations[names[0]])
        strengths = {name: list(map(_signed, sweep.correlations[name].values())) for name in names}
        tables += _side_by_side("Partial rank correlations of the means", [("", inputs)], strengths, width, 1)
    for part in tables:
        parts += [Text(), part]
    remarks = _remarks(sweep, len(points) < len(sweep.points) or len(names) < len(sweep.outcomes))
    return Group(*parts, *([Text()] if remarks else []), *map(text, remarks))


def _keys(sweep: Sweep, points: Sequence[Point]) -> list[tuple[str, list[str]]]:
    keys = []
    for name in sweep.varied:
        values = [point.value(name) for point in points]
        for digits in (4 if "sample" in sweep.repeat else 6, 10, 17):  # enough to tell them apart
            cells = [show_value(value, digits) for value in values]
            if len(set(cells)) == len(set(values)):
                break
        keys.append((name, cells))
    if "scenarios" in sweep.repeat:
        keys.insert(0, ("scenario", [point.scenario or "" for point in points]))
    if not sweep.passed:
        keys.append(("", list(map(_status, points))))
    return keys


def _status(point: Point) -> str:
    return "ERROR" if point.failure else "" if all(verdict.holds for verdict in point.verdicts) else "FAIL"


def _cell(found: Estimate | None) -> tuple[str, str]:
    """The mean, to the digit that its standard error reaches, and that error."""
    if found is None:
        return "", ""
    if not (0 < found.se < math.inf and math.isfinite(found.mean)):
        return number(found.mean, 6), ""
    places = 1 - math.floor(math.log10(found.se))
    if places > 7 or abs(found.mean) >= 1e9:
        return number(found.mean, 6), number(found.se, 2)
    return f"{found.mean:.{max(places, 0)}f}", f"{found.se:.{max(places, 0)}f}"


def _aligned(cells: Sequence[tuple[str, str]]) -> list[str]:
    longest = max((len(error) for _, error in cells), default=0)
    if not longest:
        return [mean for mean, _ in cells]
    return [f"{mean} ± {error or '0':>{longest}}" if mean else "" for mean, error in cells]


def _signed(value: float) -> str:
    return number(value) if math.isnan(value) else f"{value:+.2f}"


def _side_by_side(
    title: str,
    keys: Sequence[tuple[str, list[str]]],
    columns: Mapping[str, list[str]],
    width: int,
    labels: int,
) -> list[RenderableType]:
    """As many columns beside the keys as fit, and a further table for the next ones."""

    def size(header: str, cells: Sequence[str]) -> int:
        return max(map(len, [header, *cells])) + _GAP

    room = width + _GAP - sum(size(*key) for key in keys)
    groups: list[list[tuple[str, list[str]]]] = [[]]
    for column in columns.items():
        if groups[-1] and sum(size(*other) for other in (*groups[-1], column)) > room:
            groups.append([])
        groups[-1].append(column)
    return [
        table(
            "" if position else title,
            [header for header, _ in (*keys, *group)],
            zip(*(cells for _, cells in (*keys, *group)), strict=True),
            labels,
        )
        for position, group in enumerate(groups)
    ]


def _remarks(sweep: Sweep, cut_short: bool) -> list[str]:
    records, remarks = [point.record for point in sweep.points], []
    if cut_short:
        remarks.append("Only the first points and outcomes are shown; --out FILE.csv writes them all.")
    if "series" in sweep.repeat:
        remarks.append("The series are in the CSV, JSON and Parquet forms of this result.")
    if sweep.correlations:
        chance = 2 / math.sqrt(max(4, len(records) - len(sweep.varied)))
        remarks.append(
            f"A correlation within ±{chance:.2f} may be chance. They measure monotone effects only."
        )
    partial = (
        n for r in records for n, s in r["outcomes"].items() if s.get("n", math.inf) < r.get("runs", 0)
    )
    if names := list(dict.fromkeys(partial)):
        remarks.append(f"Runs in which {listing(names)} is undefined are left out of its mean.")
    notes = [note for record in records for note in record.get("notes", ())]
    notes += [f"'{name}' is not solved: {why}" for r in records for name, why in r.get("skipped", {}).items()]
    remarks += list(dict.fromkeys(notes))[:_MOST_NOTES]
    if error := max((record.get("error", 0) for record in records), default=0):
        remarks.append(f"Time was discretised: a probability may be off by about {error:.1g}.")
    if failures := sweep.failures:
        remarks.append(f"{plural(len(failures), 'point')} could not be solved.")
    return remarks + tally(sweep_cases(sweep))
