"""`stochmodel sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from stochmodel.cli import options, terminal, verdicts
from stochmodel.cli.options import Format, option
from stochmodel.errors import UsageError

EXAMPLE = "stochmodel sweep sis --vary R0=0.5:3:0.25 --seed 1 --plot extinction.png"

_DESIGN, _JOBS = "Design", "Long sweeps"


def command(
    model: options.ModelArgument,
    vary: Annotated[
        list[str] | None,
        option(
            "Values such as R0=1,2,5 or R0=1:3:0.5; log-spaced N=10:1000:log5 or N=10:1000:x10; "
            "for a sample R0=1:3 or N=10:1000:log. Repeatable, the last varies fastest.",
            "NAME=VALUES",
            _DESIGN,
        ),
    ] = None,
    scenarios: Annotated[
        Path | None, option("A table with a named row of parameters for each scenario.", "FILE", _DESIGN)
    ] = None,
    sample: Annotated[
        str | None, option("Sample the ranges instead of a grid.", "lhs|sobol", _DESIGN)
    ] = None,
    points: Annotated[str | None, option("The size of the sample.", "N", _DESIGN)] = None,
    independent: Annotated[
        bool, typer.Option("--independent", help="Give each point its own seed.", rich_help_panel=_DESIGN)
    ] = False,
    settings: options.Set = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="ssa|tau|ode|exact",
            help="Exact simulation, leaps, the deterministic limit, or exact analysis.",
            autocompletion=lambda: ["ssa", "tau", "ode", "exact"],
        ),
    ] = "ssa",
    runs: options.Runs = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    max_events: options.MaxEvents = None,
    until: options.Until = None,
    every: options.Every = None,
    at: options.At = None,
    tau: options.Tau = None,
    epsilon: options.Epsilon = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_states: Annotated[
        str | None, option("For exact: give up past this many states. Default: 1e7.", "N", "Accuracy")
    ] = None,
    format: options.FormatOption = Format.TABLE,
    out: options.Out = None,
    plot: options.Plot = None,
    series: Annotated[
        bool, typer.Option("--series", help="Also store each point's series.", rich_help_panel="Output")
    ] = False,
    expect: options.Expect = None,
    junit: options.Junit = None,
    shard: Annotated[
        str | None, option("Do part K of N; 'stochmodel merge' joins the parts.", "K/N", _JOBS)
    ] = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="With --out: do only the points that are left.", rich_help_panel=_JOBS),
    ] = False,
) -> None:
    """Find the outcomes of a model over a range of parameters."""
    from stochmodel.api.sweeping import sweep
    from stochmodel.report.sweep_data import sweep_cases

    axes: dict[str, str] = {}
    for name, values in (options.assignment(setting, "--vary", "NAME=1,2,5") for setting in vary or []):
        if name in axes:
            raise UsageError(f"'{name}' is varied twice", name.place, "List all its values in one --vary.")
        axes[name] = values
    if shard is not None and out is None and format is not Format.JSON:
        raise UsageError("--shard needs a file for 'stochmodel merge'", hint="Add --out FILE.json.")
    terminal.check_outputs(out, plot, junit=junit, scenarios=scenarios)
    with terminal.progress_bar("Sweeping") as progress:
        result = sweep(
            model,
            axes,
            scenarios=scenarios,
            sample=sample,
            points=points,
            parameters=options.overrides(settings),
            method=method,
            runs=runs,
            seed=seed,
            independent=independent,
            until=until,
            every=every,
            at=at,
            series=series,
            expect=expect,
            workers=workers,
            scheduler=scheduler,
            max_events=max_events,
            max_states=max_states,
            tau=tau,
            epsilon=epsilon,
            rtol=rtol,
            atol=atol,
            shard=shard,
            out=out,
            resume=resume,
            progress=progress,
        )
    if plot is not None:
        result.plot(plot)
    verdicts.deliver_cases(result, result.header["model"], sweep_cases(result), format, None, junit)
