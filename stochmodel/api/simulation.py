"""`run`: simulate a model many times."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import RenderableType

from stochmodel import limits
from stochmodel.api.loading import ModelLike, Parameters, load
from stochmodel.api.result import Result
from stochmodel.compiler.queries import option_count
from stochmodel.compiler.schedule import Times, make_schedule
from stochmodel.errors import UsageError
from stochmodel.experiments.ensemble import Batch, Ensemble, simulate
from stochmodel.experiments.options import accuracy_options, choose_seed, choose_workers
from stochmodel.expr.evaluate import Floats
from stochmodel.report import run_plots
from stochmodel.report.formats import CsvWriter
from stochmodel.report.output import check_distinct, check_target, replacing
from stochmodel.report.run_data import path_columns, run_columns, run_data
from stochmodel.report.run_tables import run_view
from stochmodel.runners.base import Columns, Job
from stochmodel.runners.registry import runner_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    max_events: int | str = limits.DEFAULT_MAX_EVENTS,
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
    `progress` is called with the share of the work that is done.
    """
    compiled = load(model, parameters)
    runner = runner_for(compiled, method)
    schedule = make_schedule(compiled, until, every, at)
    count = compiled.runs if runs is None else option_count(compiled, runs, "--runs", limits.RUNS)
    most_events = option_count(compiled, max_events, "--max-events", 2**62)
    accuracy = accuracy_options(compiled, method, tau=tau, epsilon=epsilon, rtol=rtol, atol=atol)
    seed, workers = choose_seed(seed), choose_workers(workers)
    times = schedule.times
    if paths is not None and not len(times):
        raise UsageError("--paths needs output times", hint="Add --until or --at; --firings needs neither.")
    if firings is not None and runner.deterministic:
        raise UsageError(
            f"--method {method} has no jumps for --firings", hint="Use --paths, or --method ssa."
        )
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
    with ExitStack() as files:
        writers = {
            option: CsvWriter(files.enter_context(replacing(path))) for option, path in targets.items()
        }

        def on_batch(batch: Batch) -> None:
            if keep:
                kept.append(batch)
            if paths is not None:
                writers["--paths"].write(path_columns(batch, times))

        log = None if firings is None else writers["--firings"].write
        job = Job(compiled, schedule, seed, most_events, log, **accuracy)
        ensemble = simulate(runner(job), method, count, workers, progress=progress, on_batch=on_batch)
    if not keep:
        return RunResult(**vars(ensemble))
    return RunResult(
        **vars(ensemble),
        paths={name: np.concatenate([batch.series[name] for batch in kept]) for name in ensemble.series},
        values={name: np.concatenate([batch.outcomes[name] for batch in kept]) for name in ensemble.outcomes},
    )
