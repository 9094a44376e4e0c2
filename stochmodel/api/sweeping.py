"""`sweep` and `merge`: outcomes over parameters."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType

from stochmodel.api import sweep_files
from stochmodel.api.loading import ModelLike, Parameters, load
from stochmodel.api.result import Result, check_data_file
from stochmodel.api.sweep_keeper import Keeper
from stochmodel.api.sweep_points import Plan, check_plan, solve_points
from stochmodel.compiler.schedule import Times
from stochmodel.errors import Place, UsageError
from stochmodel.experiments.cluster import connected
from stochmodel.experiments.designs import Scenarios, Vary, make_design
from stochmodel.experiments.options import choose_seed, choose_workers
from stochmodel.experiments.points import Point, Sweep
from stochmodel.experiments.scenarios import read_scenarios
from stochmodel.experiments.settings import Settings
from stochmodel.report.sweep_data import sweep_columns, sweep_data
from stochmodel.report.sweep_plots import sweep_figure
from stochmodel.report.sweep_tables import sweep_view
from stochmodel.runners.base import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult(Sweep, Result):
    """`points[i].outcomes[name].mean` is one number, and `values(name)` has it for every point."""

    def to_dict(self) -> dict[str, Any]:
        return sweep_data(self)

    def plot(self, path: str | Path | None = None, *, names: Sequence[str] | None = None) -> Figure:
        """Draw the outcomes (or only `names`): curves for one parameter, a heat map for two, else scatter.

        Returns the matplotlib figure, and saves it if `path` names a .png, .svg or .pdf file.
        """
        return self._deliver(sweep_figure(self, [names] if isinstance(names, str) else names), path)

    def _columns(self) -> Columns:
        return sweep_columns(self)

    def _metadata(self) -> dict[str, Any]:
        return dict(self.header)

    def _view(self, width: int) -> RenderableType:
        return sweep_view(self, width)


def sweep(
    model: ModelLike,
    vary: Vary | None = None,
    *,
    scenarios: Scenarios | str | os.PathLike[str] | None = None,
    sample: str | None = None,
    points: int | str | None = None,
    parameters: Parameters | None = None,
    method: str = "ssa",
    runs: int | str | None = None,
    seed: int | None = None,
    independent: bool = False,
    until: float | str | None = None,
    every: float | str | None = None,
    at: Times | None = None,
    series: bool = False,
    expect: str | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    max_events: int | str | None = None,
    max_states: int | str | None = None,
    tau: float | str | None = None,
    epsilon: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    shard: str | tuple[int, int] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Callable[[float], None] | None = None,
) -> SweepResult:
    """Solve a model at many points. The arguments are the options of `stochmodel sweep`.

    `vary` maps parameters to lists, or to text such as '1:3:0.5'; with `sample`, a tuple (low, high) is a
    range. `scenarios` is a file, or maps names to parameters. `scheduler` is an address or a Dask Client.
    Neither a point that fails nor a failed expectation raises: see `failures` and `passed` of the result.
    """
    compiled, workers, part = load(model, parameters), choose_workers(workers), sweep_files.read_shard(shard)
    at = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else at
    settings = Settings(method, runs, until, every, at, max_events, max_states, tau, epsilon, rtol, atol)
    conditions = [expect] if isinstance(expect, str) else list(expect or ())
    if scenarios is not None and not isinstance(scenarios, Mapping):
        scenarios = read_scenarios(scenarios, compiled.parameters)
    target = None if out is None else Path(out)
    _check_output(target, resume, sharded=part is not None)

    with ExitStack() as stack:
        keeper = stack.enter_context(Keeper(target, resume))
        seed = keeper.earlier.seed if seed is None and keeper.earlier else seed
        chosen = choose_seed(seed)
        design = make_design(compiled, vary or {}, scenarios or {}, sample, points, chosen)
        plan = Plan(compiled, settings, chosen, independent, series, conditions)
        seeded = check_plan(plan, design) or design.sampled
        if part and seeded and seed is None:
            raise UsageError("--shard needs --seed", hint="Give every shard the same one.")
        header = sweep_files.describe(plan, design, chosen if seeded else None, part)
        cluster = stack.enter_context(connected(scheduler))
        keeper.begin(header)
        numbers, records = sweep_files.point_numbers(header), keeper.records

        def pulse(share: float) -> None:
            if progress:
                progress(min(1, (len(records) + share) / len(numbers)))

        choices = [design.choice(number) for number in numbers if number not in records]
        solve_points(plan, choices, keeper.add, pulse, workers, cluster)
        result = SweepResult(header, [Point(records[number]) for number in numbers])
        if not part and all(point.record.get("exit_code") == UsageError.exit_code for point in result.points):
            first = result.points[0]
            raise UsageError(f"no point can be solved. At {first.label}: {first.failure}")
        if target is not None:
            result.save(target)
        keeper.finish()
    return result


def _check_output(out: Path | None, resume: bool, sharded: bool) -> None:
    if out is None:
        if resume:
            raise UsageError("--resume needs --out", hint="Repeat the first command, with --resume added.")
    elif check_data_file(out) != ".json" and sharded:
        hint = "End the name with .json; 'stochmodel merge' then writes any format."
        raise UsageError("a shard is stored as JSON", Place(f"--out {out}"), hint)


def merge(*shards: SweepResult | str | os.PathLike[str]) -> SweepResult:
    """Join the shards of a sweep, as results or as JSON files, into the result that one job would have given.

    One file of a whole sweep is simply read.
    """
    parts = [
        (f"result {number}", shard)
        if isinstance(shard, Sweep)
        else (os.fspath(shard), sweep_files.read_sweep(shard))
        for number, shard in enumerate(shards, 1)
    ]
    whole = sweep_files.joined(parts)
    return SweepResult(whole.header, whole.points)
