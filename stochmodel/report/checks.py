"""What `check` says of a valid model, by its kind."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import Any

from rich.console import RenderableType

from stochmodel.compiler.draws import Block, initial_counts
from stochmodel.compiler.model import Model
from stochmodel.errors import ModelError
from stochmodel.report.formats import plain
from stochmodel.version import __version__

# For each kind, the start of the names of two functions: ..._view and ..._data.
_REPORTS = {
    "compartment model": "model_tables:compartment",
    "chain": "chain_tables:chain",
    "semi-Markov chain": "kernel_tables:kernel",
    "individual-based model": "individual_tables:individual",
}


def _report(model: Model, form: str) -> Any:
    return resolve_name(f"stochmodel.report.{_REPORTS[model.kind]}_{form}")(model)


def check_view(model: Model) -> RenderableType:
    view: RenderableType = _report(model, "view")
    return view


def check_data(model: Model) -> dict[str, Any]:
    head = {"model": model.name, "method": "check", "version": __version__, "parameters": model.parameters}
    data: dict[str, Any] = plain(head | _report(model, "data"))
    return data


def check_warnings(model: Model) -> list[str]:
    """What is valid, but would stop a stochastic method."""
    if not model.is_random:
        try:
            initial_counts(model, Block(0, 1, list(model.values)))
        except ModelError as error:
            return [f"warning: {error}"]
    return []
