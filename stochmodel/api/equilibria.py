"""`analyze --method ode`: R0 and the equilibria of the large-population limit."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType

from stochmodel.api.loading import ModelLike, Parameters, load
from stochmodel.api.result import Result
from stochmodel.limit.steady.analysis import SteadyStates, steady_states
from stochmodel.report import equilibria as report
from stochmodel.runners.base import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class EquilibriaResult(SteadyStates, Result):
    """`r0` is a float, and `equilibria` a list whose items have `state`, `stable` and `eigenvalues`."""

    @property
    def parameters(self) -> dict[str, float | None]:
        return self.model.parameters

    def to_dict(self) -> dict[str, Any]:
        return report.equilibria_data(self)

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draw the equilibria and their eigenvalues, and save the figure if `path` names a file."""
        return self._deliver(report.equilibria_figure(self), path)

    def _columns(self) -> Columns:
        return report.equilibria_columns(self)

    def _view(self, width: int) -> RenderableType:
        return report.equilibria_view(self, width)


def equilibria(model: ModelLike, *, parameters: Parameters | None = None) -> EquilibriaResult:
    """R0 by the next-generation matrix, and the non-negative equilibria with their linear stability.

    The equilibria are those that share the conserved sums of the initial state; `parameters` is `--set`.
    """
    return EquilibriaResult(**vars(steady_states(load(model, parameters))))
