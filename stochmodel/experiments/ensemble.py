"""Runs an ensemble block by block, and gathers its statistics."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from stochmodel import limits
from stochmodel.compiler.draws import Block, draw_block
from stochmodel.compiler.model import Model
from stochmodel.errors import Place, RunError, UsageError
from stochmodel.experiments import pool
from stochmodel.experiments.statistics import Accumulator, Statistics
from stochmodel.expr.evaluate import Floats, evaluate
from stochmodel.native.lanes import Ending
from stochmodel.runners.base import Job, Pulse, Runner, Runs

SAMPLE_PATHS = 5
# Budgets in values, shared by the quantities. Those of outcomes must not depend on the output times.
_BLOCK, _LARGE_BLOCK = 2**18, 2**22
_SERIES_CHUNK, _SERIES_TALLY = 2**19, 2**20
_OUTCOME_CHUNK, _OUTCOME_TALLY = 2**19, 2**20
_LEAST_CHUNK, _MOST_CHUNK = 128, 2**17


@dataclass(frozen=True)
class Batch:
    """The reported quantities of consecutive runs: series by run and time, outcomes by run."""

    first: int
    count: int
    series: Mapping[str, Floats]
    outcomes: Mapping[str, Floats]
    events: int
    ended: list[int]


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble:
    """What the runs of a job gave. `samples` has the first few paths of each series, by run and time."""

    model: Model
    method: str
    title: str
    seed: int | None
    runs: int
    until: float
    events: int
    ended: Mapping[str, int]
    time: Floats
    series: Mapping[str, Statistics]
    outcomes: Mapping[str, Statistics]
    samples: Mapping[str, Floats]
    deterministic: bool = False
    notes: list[str] = field(default_factory=list)
    details: Mapping[str, float] = field(default_factory=dict)

    @property
    def rank_error(self) -> float:
        """0 if all quantiles are exact; else a bound on the error of their levels."""
        return max((s.rank_error for s in (*self.series.values(), *self.outcomes.values())), default=0.0)


def simulate(
    runner: Runner,
    method: str,
    runs: int,
    workers: int,
    *,
    progress: Callable[[float], None] | None = None,
    on_batch: Callable[[Batch], None] | None = None,
) -> Ensemble:
    """`progress` gets the share of the work that is done, and `on_batch` every run, in order."""
    job = runner.job
    model, times = job.model, job.schedule.times
    once = runner.deterministic and not model.is_random
    runs = 1 if once else runs
    cells = len(times) * len(model.series)
    if max(cells, len(times) * len(model.variables)) > limits.GRID_VALUES:
        message = f"the series at {len(times):,} times pass the limit of {limits.GRID_VALUES:,} values"
        raise UsageError(message, hint="Take a longer step with --every, or list the times with --at.")
    series = _accumulators(model.series if cells else {}, len(times), runs, _SERIES_CHUNK, _SERIES_TALLY)
    outcomes = _accumulators(model.outcomes, 1, runs, _OUTCOME_CHUNK, _OUTCOME_TALLY)
    samples = {name: np.empty((0, len(times))) for name in series}
    done, events, ended = 0, 0, np.zeros(len(Ending), dtype=np.int64)

    def work(span: tuple[int, int], pulse: Pulse) -> Batch:
        block = draw_block(model, job.seed, *span)
        return _report(job, block, runner.run(block, pulse), counted=not runner.deterministic)

    def pulse(under_way: float) -> None:
        if progress:
            progress((done + under_way) / runs)

    workers = 1 if job.firings or not runner.threaded else min(workers, runs)
    with closing(pool.in_order(work, _spans(job, runs, workers), workers, pulse)) as batches:
        for batch in batches:
            for name, values in batch.series.items():
                series[name].add(values)
                if done < SAMPLE_PATHS:
                    samples[name] = np.concatenate([samples[name], values[: SAMPLE_PATHS - done]])
            for name, values in batch.outcomes.items():
                outcomes[name].add(values[:, None])
            if on_batch:
                on_batch(batch)
            done, events, ended = done + batch.count, events + batch.events, ended + batch.ended
            pulse(0)
    return Ensemble(
        model=model,
        method=method,
        title=runner.title,
        seed=None if once else job.seed,
        runs=runs,
        until=job.schedule.until,
        events=events,
        ended={ending.name.lower(): int(ended[ending]) for ending in Ending},
        time=times,
        series={name: values.finish(single=False, exact=once) for name, values in series.items()},
        outcomes={name: values.finish(single=True, exact=once) for name, values in outcomes.items()},
        samples=samples,
        deterministic=once,
        notes=list(dict.fromkeys(runner.notes)),
        details=runner.details,
    )


def _accumulators(
    names: Mapping[str, object], cells: int, runs: int, held: int, tallied: int
) -> dict[str, Accumulator]:
    in_all = max(1, cells * len(names))
    # A chunk sets the accuracy of sketched quantiles, so only a very large grid may make it small.
    least = max(2, min(_LEAST_CHUNK, 4 * limits.GRID_VALUES // in_all))
    chunk = min(max(held // in_all, least), _MOST_CHUNK)
    return {name: Accumulator(cells, runs, chunk, max(2, tallied // in_all)) for name in names}


def _spans(job: Job, runs: int, workers: int) -> Iterator[tuple[int, int]]:
    """The first run and the size of each block: small in memory, yet enough to fill the lanes of a vector."""
    model = job.model
    width = max(len(model.variables), len(model.series))
    per_run = width * (len(job.schedule.times) + 1) + len(model.outcomes) + 3
    most = max(_BLOCK // per_run, min(256, _LARGE_BLOCK // per_run), 1)
    blocks = workers * math.ceil(runs / (most * workers))
    size = math.ceil(runs / blocks)
    if size > 16:
        size += -size % 16
    for first in range(0, runs, size):
        yield first, min(size, runs - first)


def _report(job: Job, block: Block, runs: Runs, counted: bool) -> Batch:
    model, times = job.model, job.schedule.times
    if counted:
        _check_counts(model, runs)
    series = {}
    if len(times):
        by_run = [value[:, None] if isinstance(value, np.ndarray) else value for value in block.constants]
        values = evaluate(list(model.series.values()), by_run, runs.grid.transpose(1, 0, 2), times)
        series = {
            n: np.broadcast_to(v, (block.count, len(times)))
            for n, v in zip(model.series, values, strict=True)
        }
    values = evaluate(
        list(model.outcomes.values()), block.constants, runs.state.T, runs.end, tracked=runs.tracked.T
    )
    outcomes = {name: np.broadcast_to(v, block.count) for name, v in zip(model.outcomes, values, strict=True)}
    ended = [int(np.count_nonzero(runs.ending == ending)) for ending in Ending]
    return Batch(block.first, block.count, series, outcomes, int(runs.events.sum()), ended)


def _check_counts(model: Model, runs: Runs) -> None:
    for variable, counts in zip(model.variables, runs.state.T, strict=True):
        if variable.role == "compartment" and counts.max() > limits.COUNT:
            message = f"'{variable.name}' grew past the largest exact count, 2^53"
            raise RunError(
                message, Place(model.source.document.label), "Shorten the run, or use --method ode."
            )
