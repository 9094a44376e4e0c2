"""What `check` says of a valid model, by its kind."""

from __future__ import annotations

from typing import Any

from rich.console import RenderableType

from stochmodel.compiler.draws import Block, initial_counts
from stochmodel.compiler.model import CompartmentModel, Model
from stochmodel.errors import ModelError
from stochmodel.report.formats import plain
from stochmodel.report.model_tables import compartment_data, compartment_view
from stochmodel.version import __version__


def check_view(model: Model) -> RenderableType:
    assert isinstance(model, CompartmentModel)
    return compartment_view(model)


def check_data(model: Model) -> dict[str, Any]:
    assert isinstance(model, CompartmentModel)
    head = {"model": model.name, "method": "check", "version": __version__, "parameters": model.parameters}
    data: dict[str, Any] = plain(head | compartment_data(model))
    return data


def check_warnings(model: Model) -> list[str]:
    """What is valid, but would stop a stochastic method."""
    if not model.is_random:
        try:
            initial_counts(model, Block(0, 1, list(model.values)))
        except ModelError as error:
            return [f"warning: {error}"]
    return []
