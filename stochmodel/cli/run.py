"""`stochmodel run`."""

from __future__ import annotations

from typing import Annotated

import typer

import stochmodel
from stochmodel.cli import options, terminal, verdicts
from stochmodel.cli.options import Format
from stochmodel.errors import UsageError

EXAMPLE = "stochmodel run sis --set R0=2 --runs 10000 --seed 1 --plot sis.png"


def command(
    model: options.ModelArgument,
    settings: options.Set = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="ssa|tau|ode",
            help="Exact simulation, leaps for large populations, or the deterministic limit.",
            autocompletion=lambda: ["ssa", "tau", "ode"],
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
    format: options.FormatOption = Format.TABLE,
    out: options.Out = None,
    plot: options.Plot = None,
    phase: options.Phase = None,
    paths: options.Paths = None,
    firings: options.Firings = None,
    expect: options.Expect = None,
    junit: options.Junit = None,
) -> None:
    """Simulate a model many times, and summarise the runs."""
    from stochmodel.compiler.schedule import make_schedule
    from stochmodel.report.run_plots import phase_axes

    loaded = stochmodel.load(model, options.overrides(settings))
    terminal.check_outputs(out, plot, paths=paths, firings=firings, junit=junit)
    if expect:
        from stochmodel.experiments.expectations import expectations

        expectations(expect, loaded)  # refuses a bad one before the work
    if phase is not None:
        if plot is None:
            raise UsageError("--phase chooses what --plot draws", hint="Add --plot FILE.png.")
        phase_axes(phase, list(loaded.series), make_schedule(loaded, until, every, at).times)
    with terminal.progress_bar("Simulating") as progress:
        result = stochmodel.run(
            loaded,
            method=method,
            runs=runs,
            seed=seed,
            until=until,
            every=every,
            at=at,
            workers=workers,
            scheduler=scheduler,
            max_events=max_events,
            tau=tau,
            epsilon=epsilon,
            rtol=rtol,
            atol=atol,
            paths=paths,
            firings=firings,
            progress=progress,
        )
    if format is Format.CSV and seed is None and result.seed is not None:
        terminal.say(f"seed {result.seed}")
    if plot is not None:
        result.plot(plot, phase=phase)
    judged = result.expect(*expect) if expect else []
    verdicts.deliver_judged(result, loaded.name, judged, format, out, junit)
