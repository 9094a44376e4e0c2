"""The tables of a semi-Markov chain: its kernel for `check`, and its hazards for `analyze`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.compiler.kernel import KernelModel, KernelRow
from stochmodel.errors import listing
from stochmodel.report.analysis_parts import GAP, block, ends, exact, side_by_side, some
from stochmodel.report.chain_tables import initial_law
from stochmodel.report.model_tables import section, shared_sections
from stochmodel.report.style import heading, number, plural, table, text

if TYPE_CHECKING:
    from stochmodel.markov.renewal.hazards import Hazards

_ROWS, _AGES, _COLUMNS, _ATOMS = 60, 15, 24, 4


def _absorbing(model: KernelModel) -> list[str]:
    moving = {row.source for row in model.rows if row.target != row.source}
    return [label for state, label in enumerate(model.states) if state not in moving]


def kernel_view(model: KernelModel) -> RenderableType:
    def cells(row: KernelRow) -> list[str]:
        moments = [number(row.law.mean), number(row.law.sd)] if row.law else ["drawn", ""]
        return [
            model.states[row.source],
            model.states[row.target],
            row.after.text,
            exact(row.probability),
            *moments,
        ]

    rows = [[GAP] if k is None else cells(model.rows[k]) for k in ends(len(model.rows), _ROWS)]
    start = initial_law(model)
    endless = [
        f"{row.name}: probability {exact(row.law.never)}" for row in model.rows if row.law and row.law.never
    ]
    return Group(
        *heading(model, f"a semi-Markov chain of {plural(model.size, 'state')}"),
        *shared_sections(model),
        *section("Initial state", [some([f"{s}: {exact(p)}" if p < 1 else s for s, p in start.items()])]),
        Text(),
        block(
            "Kernel",
            "The destination is drawn first, then the length of the stay.",
            table("", ["from", "to", "after", "probability", "mean", "sd"], rows, labels=3),
        ),
        *section("Absorbing states", [some(_absorbing(model)) or "none"]),
        *section("Stays that may never end", endless),
    )


def kernel_data(model: KernelModel) -> dict[str, Any]:
    def data(row: KernelRow) -> dict[str, Any]:
        ways = {"name": row.name, "from": model.states[row.source], "to": model.states[row.target]}
        moments = {key: getattr(row.law, key, None) for key in ("mean", "sd", "never")}
        return {**ways, "probability": row.probability, "after": row.after.text, **moments}

    return {
        "size": model.size,
        "discrete": False,
        "initial": initial_law(model),
        "absorbing": _absorbing(model),
        "kernel": list(map(data, model.rows)),
    }


def hazard_view(hazards: Hazards, width: int) -> RenderableType:
    ages, shown = hazards.age, hazards.transitions[:_COLUMNS]
    strides = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
    picked = slice(None, None, next(stride for stride in strides if stride * _AGES >= len(ages) - 1))
    columns = [(row.name, [number(x) for x in row.hazard[picked]]) for row in shown]
    parts = [side_by_side("age", [number(age, 6) for age in ages[picked]], columns, width, left=False)]
    for row in (row for row in shown if row.atoms):
        atoms = [f"{exact(p, 4)} at age {number(age, 6)}" for age, p in row.atoms.items()]
        parts.append(text(f"{row.name} also takes a share of those left: {listing(atoms, _ATOMS)}."))
    if len(shown) < len(hazards.transitions):
        parts.append(text(f"The first {len(shown)} rows of the kernel; --format json has all.", "dim"))
    meaning = "The rate of each move, for a stay that has already lasted this long."
    return block("Hazards by age", meaning, *parts)


def hazard_rows(hazards: Hazards) -> Iterator[dict[str, Any]]:
    """For the tidy table of an analysis; `x` is the age."""
    for row in hazards.transitions:
        ways = {"name": row.source, "to": row.target}
        yield {**ways, "statistic": "hazard", "x": hazards.age, "value": row.hazard}
        yield {**ways, "statistic": "probability", "x": list(row.atoms), "value": list(row.atoms.values())}
