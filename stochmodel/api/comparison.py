"""`compare`: every method that applies, side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType

from stochmodel.api.loading import ModelLike, Parameters, load
from stochmodel.api.result import Result
from stochmodel.compiler.schedule import Times
from stochmodel.experiments.comparison import Comparison, compare_methods
from stochmodel.experiments.options import choose_seed, choose_workers
from stochmodel.experiments.settings import Settings
from stochmodel.report.comparison import comparison_columns, comparison_data, comparison_view
from stochmodel.report.comparison_plots import comparison_figure
from stochmodel.runners.base import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class CompareResult(Comparison, Result):
    """`methods[method].outcomes[name]` has `mean` and `sd`, and `differences[method][name]` has `z`.

    `skipped` gives the reason for each method that is missing.
    """

    @property
    def parameters(self) -> dict[str, float | None]:
        return self.model.parameters

    def to_dict(self) -> dict[str, Any]:
        return comparison_data(self)

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draw the means of all methods over each other, and save the figure if `path` names a file."""
        return self._deliver(comparison_figure(self), path)

    def _columns(self) -> Columns:
        return comparison_columns(self)

    def _view(self, width: int) -> RenderableType:
        return comparison_view(self)


def compare(
    model: ModelLike,
    *,
    parameters: Parameters | None = None,
    methods: str | Sequence[str] | None = None,
    runs: int | str | None = None,
    seed: int | None = None,
    until: float | str | None = None,
    every: float | str | None = None,
    at: Times | None = None,
    workers: int | None = None,
    max_events: int | str | None = None,
    max_states: int | str | None = None,
    tau: float | str | None = None,
    epsilon: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    progress: Callable[[float], None] | None = None,
) -> CompareResult:
    """Solve a model by 'exact', 'ssa', 'tau' and 'ode', with the options of `stochmodel compare`.

    A method that does not apply, or would be too costly, is skipped. Those in `methods` run at any cost.
    """
    settings = Settings("ssa", runs, until, every, at, max_events, max_states, tau, epsilon, rtol, atol)
    comparison = compare_methods(
        load(model, parameters), settings, choose_seed(seed), choose_workers(workers), methods, progress
    )
    return CompareResult(**vars(comparison))
