"""A comparison of methods as JSON, tidy columns and tables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.errors import listing
from stochmodel.experiments.comparison import AGREEMENT, Comparison, Difference
from stochmodel.experiments.ensemble import Ensemble
from stochmodel.report.formats import plain
from stochmodel.report.run_data import outcome_data, with_axes
from stochmodel.report.style import MOST_ROWS, heading, number, plural, table, text
from stochmodel.runners.base import Columns
from stochmodel.version import __version__

_NO_DIFFERENCE = Difference("", math.nan, math.nan)


def _method_data(comparison: Comparison, method: str) -> dict[str, Any]:
    result = comparison.methods[method]
    data: dict[str, Any]
    if isinstance(result, Ensemble):
        data = {"runs": result.runs, **result.details, "outcomes": outcome_data(result)}
    else:
        outcomes = {name: {"mean": s.mean, "sd": s.sd} for name, s in result.outcomes.items()}
        data = {"size": result.size, "lost": result.lost, "error": result.error, "outcomes": outcomes}
        data["skipped"] = {name: why for name, why in result.skipped.items() if name not in outcomes}
    for name, difference in comparison.differences[method].items():
        data["outcomes"][name].update(against=difference.against, difference=difference.value, z=difference.z)
    return data


def comparison_data(comparison: Comparison) -> dict[str, Any]:
    data: dict[str, Any] = plain(
        {
            "model": comparison.model.name,
            "method": "compare",
            "version": __version__,
            "parameters": comparison.model.parameters,
            "seed": comparison.seed,
            "runs": comparison.runs,
            "until": comparison.until,
            "agree": comparison.agree,
            "methods": {method: _method_data(comparison, method) for method in comparison.methods},
            "skipped": comparison.skipped,
            "notes": comparison.notes,
        }
    )
    return data


def outcome_names(comparison: Comparison, most: float = math.inf) -> list[str]:
    """In the model's order. Where there are too many, its own outcomes and the totals go first."""
    found = dict.fromkeys(name for result in comparison.methods.values() for name in result.outcomes)
    names = list(dict.fromkeys([*(name for name in comparison.model.outcomes if name in found), *found]))
    if len(names) <= most:
        return names
    kept = set(sorted(names, key=lambda name: ("[" in name, name in comparison.model.series))[: int(most)])
    return [name for name in names if name in kept]


def _rows(comparison: Comparison, name: str) -> list[tuple[str, float, float, float, Difference]]:
    """For each method with the outcome: its mean, sd and standard error, and its difference."""
    rows = []
    for method, result in comparison.methods.items():
        if name in result.outcomes:
            found: Any = result.outcomes[name]
            noisy = isinstance(result, Ensemble) and not result.deterministic
            difference = comparison.differences[method].get(name, _NO_DIFFERENCE)
            rows.append((method, found.mean, found.sd, found.se if noisy else 0.0, difference))
    return rows


def comparison_columns(comparison: Comparison) -> Columns:
    rows = [
        (name, method, mean, sd, se, difference.against, difference.value, difference.z)
        for name in outcome_names(comparison)
        for method, mean, sd, se, difference in _rows(comparison, name)
    ]
    headers = ("name", "method", "mean", "sd", "se", "against", "difference", "z")
    columns: Columns = [
        (header, np.array(cells, dtype=object if isinstance(cells[0], str) else float))
        for header, cells in zip(headers, zip(*rows, strict=True), strict=True)
    ]
    return with_axes(columns, comparison.model)


def comparison_view(comparison: Comparison) -> RenderableType:
    names = outcome_names(comparison, MOST_ROWS // 2)
    headers = ["", "method", "mean", "s.e.", "sd", "difference", "in s.e."]
    grid = table("Outcomes, at the end of each run", headers, [], labels=2)
    for name in names:
        rows = _rows(comparison, name)
        for position, (method, mean, sd, se, difference) in enumerate(rows):
            spread = "" if method == "ode" and not sd else number(sd)
            cells = [method, number(mean, 6), number(se, 2) if se else "", spread]
            grid.add_row(
                *map(text, ["" if position else name, *cells]),
                *_difference_cells(difference),
                end_section=position == len(rows) - 1 and len(rows) > 1,
            )
    remarks = _remarks(comparison)
    if len(names) < len(outcome_names(comparison)):
        remarks.append("Only the first outcomes are shown; --out FILE.csv writes them all.")
    subtitle = f"methods compared, {plural(comparison.runs, 'run')}, seed {comparison.seed}"
    return Group(*heading(comparison.model, subtitle), Text(), grid, Text(), *map(text, remarks))


def _signed(value: float) -> str:
    return ("+" if value > 0 else "") + number(value, 3)


def _difference_cells(difference: Difference) -> list[Text]:
    if not difference.against:
        return [Text(), Text()]
    value, z = (0.0 if difference.z == 0 else difference.value), difference.z
    score = "" if math.isnan(z) else _signed(round(z, 1) if abs(z) < 100 else z)
    style = "bold yellow" if abs(z) > AGREEMENT else ""
    return [text(_signed(value)), text(score, style)]


def disagreement(comparison: Comparison) -> str:
    far = [f"{name} ({d.z:+.3g})" for name, d in comparison.disagreements.items()]
    return f"ssa and exact disagree, by more than {AGREEMENT} standard errors, on {listing(far)}."


def _remarks(comparison: Comparison) -> list[str]:
    remarks = []
    references = dict.fromkeys(d.against for found in comparison.differences.values() for d in found.values())
    if references:
        remarks.append(
            f"Differences are from {', or else from '.join(references)}; s.e. is the standard error."
        )
    if comparison.agree:
        remarks.append(f"ssa agrees with exact: every mean is within {AGREEMENT} standard errors.")
    elif comparison.agree is not None:
        remarks.append(disagreement(comparison))
    if far := [name for name, d in comparison.differences.get("tau", {}).items() if abs(d.z) > AGREEMENT]:
        remarks.append(f"The error of tau shows in {listing(far)}. A smaller --epsilon reduces it.")
    remarks += comparison.notes
    for method, result in comparison.methods.items():
        if not isinstance(result, Ensemble):
            missing = (name for name in comparison.model.outcomes if name not in result.outcomes)
            remarks += [f"exact has no '{n}': {result.skipped[n]}" for n in missing if n in result.skipped][
                :5
            ]
        elif method == "ode" and not result.deterministic:
            remarks.append(f"ode was solved for {plural(result.runs, 'draw')} of the model's random values.")
    return remarks + [
        f"Skipped {method}: {reason.removeprefix(f'{method} ')}"
        for method, reason in comparison.skipped.items()
    ]
