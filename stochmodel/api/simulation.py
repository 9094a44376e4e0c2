"""`run`: simulate a model many times."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import RenderableType

from stochmodel import limits
from stochmodel.api.loading import ModelLike, Parameters, load
from stochmodel.api.result import Result
from stochmodel.compiler.schedule import Times
from stochmodel.errors import UsageError
from stochmodel.experiments.ensemble import Batch, Ensemble, simulate
from stochmodel.experiments.options import choose_seed, choose_workers
from stochmodel.experiments.settings import Settings
from stochmodel.expr.evaluate import Floats
from stochmodel.report import run_plots
from stochmodel.report.formats import CsvWriter
from stochmodel.report.output import check_distinct, check_target, replacing
from stochmodel.report.run_data import path_columns, run_columns, run_data
from stochmodel.report.run_tables import run_view
from stochmodel.runners.base import Columns
from stochmodel.runners.registry import runner_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stochmodel.experiments.expectations import Verdict


@dataclass(frozen=True, repr=False, eq=False)
class RunResult(Ensemble, Result):
    """`time` is an array, and `series[name]` and `outcomes[name]` are Statistics.

    With `keep=True`, `paths[name]` has every run by run and time, and `values[name]` every run's outcome.
    """

    paths: Mapping[str, Floats] | None = None
    values: Mapping[str, Floats] | None = None

    @property
    def parameters(self) -> dict[str, float | None]:
        return self.model.parameters

    def to_dict(self) -> dict[str, Any]:
        return run_data(self)

    def expect(self, *conditions: str) -> list[Verdict]:
        """The verdict on each condition of `--expect`, such as 'mean(extinct) < 0.5'."""
        from stochmodel.experiments.expectations import expectations

        return [expectation.judge(self.outcomes) for expectation in expectations(conditions, self.model)]

    def plot(
        self,
        path: str | Path | None = None,
        *,
        names: Sequence[str] | None = None,
        phase: str | Sequence[str] | None = None,
    ) -> Figure:
        """Draw the series (or only `names`), or with `phase` the path in the plane of two of them.

        Returns the matplotlib figure, and saves it if `path` names a .png, .svg or .pdf file.
        """
        if phase is not None:
            figure = run_plots.phase_figure(
                self, *run_plots.phase_axes(phase, list(self.model.series), self.time)
            )
        else:
            figure = run_plots.run_figure(self, [names] if isinstance(names, str) else names)
        return self._deliver(figure, path)

    def _columns(self) -> Columns:
        return run_columns(self)

    def _view(self, width: int) -> RenderableType:
        return run_view(self, width)


def run(
    model: ModelLike,
    *,
    parameters: Parameters | None = None,
    method: str = "ssa",
    runs: int | str | None = None,
    seed: int | None = None,
    until: float | str | None = None,
    every: float | str | None = None,
    at: Times | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    max_events: int | str | None = None,
    tau: float | str | None = None,
    epsilon: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    paths: str | os.PathLike[str] | None = None,
    firings: str | os.PathLike[str] | None = None,
    keep: bool = False,
    progress: Callable[[float], None] | None = None,
) -> RunResult:
    """Simulate a model. The arguments are the options of `stochmodel run`, with `parameters` for `--set`.

    `method` is 'ssa' (exact), 'tau' (leaps) or 'ode' (the large-population limit). `paths` and `firings` name
    CSV files for every run on the grid and for every jump. `keep` holds every run in the result.
    `scheduler` is the address of a Dask scheduler, or a `distributed.Client`.
    `progress` is called with the share of the work that is done.
    """
    compiled = load(model, parameters)
    runner = runner_for(compiled, method)
    settings = Settings(method, runs, until, every, at, max_events, None, tau, epsilon, rtol, atol)
    job, count = settings.job(compiled, choose_seed(seed)), settings.count(compiled)
    times, workers = job.schedule.times, choose_workers(workers)
    if paths is not None and not len(times):
        raise UsageError("--paths needs output times", hint="Add --until or --at; --firings needs neither.")
    if firings is not None and runner.deterministic:
        raise UsageError(
            f"--method {method} has no jumps for --firings", hint="Use --paths, or --method ssa."
        )
    if firings is not None and scheduler is not None:
        raise UsageError("--firings is written by one worker, in order", hint="Leave out --scheduler.")
    if keep and count * (len(times) * len(compiled.series) + len(compiled.outcomes)) > limits.KEPT_VALUES:
        raise UsageError(
            "there are too many values to keep", hint="Write them to a file with paths='FILE.csv'."
        )
    targets = {
        name: Path(path) for name, path in (("--paths", paths), ("--firings", firings)) if path is not None
    }
    check_distinct(dict(targets))
    for option, path in targets.items():
        check_target(path, option, [".csv"])

    kept: list[Batch] = []
    with ExitStack() as stack:
        cluster = None
        if scheduler is not None:
            from stochmodel.experiments.cluster import connected

            cluster = stack.enter_context(connected(scheduler))
        writers = {
            option: CsvWriter(stack.enter_context(replacing(path))) for option, path in targets.items()
        }

        def on_batch(batch: Batch) -> None:
            if keep:
                kept.append(batch)
            if paths is not None:
                writers["--paths"].write(path_columns(batch, times))

        if firings is not None:
            job = replace(job, firings=writers["--firings"].write)
        ensemble = simulate(
            runner(job), method, count, workers, progress=progress, on_batch=on_batch, cluster=cluster
        )
    if not keep:
        return RunResult(**vars(ensemble))
    return RunResult(
        **vars(ensemble),
        paths={name: np.concatenate([batch.series[name] for batch in kept]) for name in ensemble.series},
        values={name: np.concatenate([batch.outcomes[name] for batch in kept]) for name in ensemble.outcomes},
    )
