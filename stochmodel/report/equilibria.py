"""R0 and the equilibria of the limit, as tables, JSON, tidy columns and a plot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.compiler.groups import base_name
from stochmodel.errors import listing
from stochmodel.report import figures
from stochmodel.report.formats import plain
from stochmodel.report.model_tables import samples
from stochmodel.report.run_data import with_axes
from stochmodel.report.style import MOST_ROWS, heading, number, table, text
from stochmodel.runners.base import Columns
from stochmodel.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stochmodel.limit.steady.analysis import Equilibrium, SteadyStates

_EIGENVALUES_SHOWN = 4
_COLUMN_WIDTH = 22
_MOST_BARS = 20


def equilibria_data(result: SteadyStates) -> dict[str, Any]:
    def entry(point: Equilibrium) -> dict[str, Any]:
        return {
            "state": point.state,
            "stable": point.stable,
            "eigenvalues": [{"real": value.real, "imag": value.imag} for value in point.eigenvalues.tolist()],
            "reached": point.reached,
            "continuum": {"dimension": point.dimension, "varying": point.varying}
            if point.dimension
            else None,
            "remark": point.remark or None,
        }

    data: dict[str, Any] = plain(
        {
            "model": result.model.name,
            "method": "ode",
            "version": __version__,
            "parameters": result.model.parameters,
            "r0": result.r0,
            "disease_free": result.disease_free,
            "equilibria": list(map(entry, result.equilibria)),
            "search": result.search,
            "notes": result.notes,
        }
    )
    return data


def equilibria_columns(result: SteadyStates) -> Columns:
    """A row for R0, then for each quantity and each eigenvalue of each equilibrium. They count from 1."""
    rows: list[tuple[object, ...]] = [("r0", None, None, None, result.r0, None)]
    for k, point in enumerate(result.equilibria, 1):
        rows += [("state", k, _verdict(point), name, value, None) for name, value in point.state.items()]
        rows += [("eigenvalue", k, _verdict(point), None, z.real, z.imag) for z in point.eigenvalues.tolist()]
    names = ("kind", "equilibrium", "stability", "name", "value", "imag")
    columns = [
        (name, np.array(column, dtype=np.float64 if name in ("equilibrium", "value", "imag") else object))
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    ]
    return with_axes(columns, result.model)


def _verdict(point: Equilibrium) -> str:
    if point.dimension:
        return "continuum"
    return "undecided" if point.stable is None else "stable" if point.stable else "unstable"


def _eigenvalues(point: Equilibrium) -> str:
    """One to a line, with a conjugate pair as one."""
    upper = [value for value in point.eigenvalues.tolist() if value.imag >= 0]
    lines = [number(z.real) + (f" ± {number(z.imag)}i" if z.imag else "") for z in upper[:_EIGENVALUES_SHOWN]]
    return "\n".join([*lines, *["..."] * (len(upper) > len(lines))]) or "none"


def _totals(result: SteadyStates) -> list[str]:
    """The compartments, with those of a group as their total."""
    return list(dict.fromkeys(map(base_name, result.model.compartments)))


def _pairs(state: Mapping[str, float], names: list[str]) -> str:
    return listing(f"{name} = {number(state[name], 6)}" for name in names)


def equilibria_view(result: SteadyStates, width: int = 80) -> RenderableType:
    model, points = result.model, list(enumerate(result.equilibria, 1))
    parts = heading(
        model, f"{'fixed points' if model.discrete else 'equilibria'} of the large-population limit"
    )
    if result.disease_free is not None and not math.isnan(result.r0):
        where = f", at the disease-free equilibrium {_pairs(result.disease_free, _totals(result))}"
        parts += [Text(), Text.assemble(text(f"R0 = {number(result.r0, 6)}", "bold"), text(where))]
    across = max(1, (width - 14) // _COLUMN_WIDTH)
    for first in range(0, len(points), across):
        shown = dict(points[first : first + across])
        names = list(result.equilibria[0].state)
        shown_names = names if len(names) <= MOST_ROWS else samples(names)[:MOST_ROWS]
        rows = [[name, *(number(p.state[name], 6) for p in shown.values())] for name in shown_names]
        rows += [["..."]] * (len(names) > len(shown_names))
        rows += [
            ["stability", *map(_verdict, shown.values())],
            ["eigenvalues", *map(_eigenvalues, shown.values())],
        ]
        parts += [Text(), table("" if first else "Equilibria", ["", *(f"no. {k}" for k in shown)], rows)]
    remarks = [] if points else ["No equilibrium was found."]
    for k, point in points:
        sentences = [point.remark] if point.remark else []
        if point.dimension:
            continuum = f"a continuum of dimension {point.dimension}, along which {listing(point.varying)}"
            sentences.insert(
                0, f"It is one member of {continuum} {'varies' if len(point.varying) == 1 else 'vary'}."
            )
        if point.reached:
            sentences.append("The path from the initial state ends here.")
        remarks += [f"No. {k}: {' '.join(sentences)}"] if sentences else []
    return Group(*parts, Text(), *map(text, [*remarks, result.search, *result.notes]))


def equilibria_figure(result: SteadyStates) -> Figure:
    """The compartments at each equilibrium, and its eigenvalues in the complex plane."""
    title = result.model.name + ("" if math.isnan(result.r0) else f": R0 = {number(result.r0)}")
    figure, (states, plane) = figures.panels(title, 2)
    names, points = _totals(result)[:_MOST_BARS], result.equilibria[: len(figures.COLOURS)]
    for k, (point, colour) in enumerate(zip(points, figures.COLOURS, strict=False)):
        width = 0.8 / len(points)
        positions = np.arange(len(names)) - 0.4 + width * (k + 0.5)
        label = f"no. {k + 1}, {_verdict(point)}"
        states.bar(positions, [point.state[name] for name in names], width, color=colour, label=label)
        face = colour if point.stable else "none"
        plane.scatter(point.eigenvalues.real, point.eigenvalues.imag, facecolors=face, edgecolors=colour)
    states.set_xticks(range(len(names)), map(figures.literal, names), rotation=90 * (len(names) > 6))
    states.set_title("Equilibria" if points else "No equilibrium was found")
    if points:
        states.legend(frameon=False)
    if result.model.discrete:
        circle = np.exp(1j * np.linspace(0, math.tau, 200))
        plane.plot(circle.real, circle.imag, color="grey", linewidth=0.8)
        plane.set_aspect("equal", "datalim")
    else:
        plane.axvline(0, color="grey", linewidth=0.8)
    plane.set(title="Eigenvalues", xlabel="real part", ylabel="imaginary part")
    return figure
