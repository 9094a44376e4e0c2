"""What `check` prints of a chain: its states, its initial law and the first rows of its matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.compiler.chain_model import ChainModel, StateModel
from stochmodel.report.analysis_parts import GAP, ends, exact, some
from stochmodel.report.model_tables import section, shared_sections
from stochmodel.report.style import heading, plural, table

_ROWS, _ENTRIES = 30, 12


def initial_law(model: StateModel) -> dict[str, float]:
    return {model.states[state]: p for state, p in zip(*(part.tolist() for part in model.start), strict=True)}


def _row(model: ChainModel, state: int) -> dict[str, float]:
    rows = model.rows
    own = slice(rows.indptr[state], rows.indptr[state + 1])
    targets, position = np.unique(rows.indices[own], return_inverse=True)
    values = np.bincount(position, rows.values[own]).tolist()
    return {model.states[target]: value for target, value in zip(targets.tolist(), values, strict=True)}


def _absorbing(model: ChainModel) -> list[int]:
    rows = model.rows
    leaving = np.bincount(rows.sources[rows.sources != rows.indices], minlength=model.size)
    return np.flatnonzero(leaving == 0).tolist()


def _pairs(values: dict[str, float]) -> str:
    shown = [f"{label}: {exact(value)}" for label, value in list(values.items())[:_ENTRIES]]
    return ", ".join(shown + [f"and {len(values) - _ENTRIES:,} more"] * (len(values) > _ENTRIES))


def chain_view(model: ChainModel) -> RenderableType:
    clock = "discrete" if model.discrete else "continuous"
    rows = [
        (GAP, "") if k is None else (model.states[k], _pairs(_row(model, k)) or "none")
        for k in ends(model.size, _ROWS)
    ]
    start = initial_law(model)
    title = "Probabilities of one step" if model.discrete else "Rates"
    return Group(
        *heading(model, f"a Markov chain of {plural(model.size, 'state')}, in {clock} time"),
        *shared_sections(model),
        *section("Initial state", [_pairs(start) if len(start) > 1 else next(iter(start))]),
        Text(),
        table(title, ["from", "to"], rows, labels=2),
        *section("Absorbing states", [some([model.states[k] for k in _absorbing(model)]) or "none"]),
    )


def chain_data(model: ChainModel) -> dict[str, Any]:
    """The matrix itself is `analyze --show matrix`."""
    return {
        "size": model.size,
        "discrete": model.discrete,
        "initial": initial_law(model),
        "absorbing": [model.states[k] for k in _absorbing(model)],
    }
