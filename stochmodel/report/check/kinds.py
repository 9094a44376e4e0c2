"""What `check` says of a valid model, by its kind."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import Any

from stochmodel.compiler.draws import Block, initial_counts
from stochmodel.compiler.model import Model
from stochmodel.errors import ModelError, Problem
from stochmodel.report.data.formats import header, plain
from stochmodel.report.tables.page import Page

# For each kind, the start of the names of two functions: ..._page and ..._data.
_REPORTS = {
    "compartment model": "compartments:compartment",
    "chain": "chains:chain",
    "semi-Markov chain": "kernels:kernel",
    "individual-based model": "individuals:individual",
}


def _report(model: Model, form: str) -> Any:
    return resolve_name(f"stochmodel.report.check.{_REPORTS[model.kind]}_{form}")(model)


def check_page(model: Model) -> Page:
    page: Page = _report(model, "page")
    return page


def check_data(model: Model) -> dict[str, Any]:
    data: dict[str, Any] = plain(header(model, "check") | _report(model, "data"))
    return data


def check_warnings(model: Model) -> list[Problem]:
    """What is valid, but would stop a stochastic method."""
    if not model.is_random:
        try:
            initial_counts(model, Block(0, 1, list(model.values)))
        except ModelError as error:
            return list(error.problems)
    return []
