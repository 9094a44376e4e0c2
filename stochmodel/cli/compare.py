"""`stochmodel compare`."""

from __future__ import annotations

from typing import Annotated

import typer

from stochmodel.cli import options, terminal
from stochmodel.cli.options import Format

EXAMPLE = "stochmodel compare sis --runs 20000 --seed 1 --plot methods.png"


def command(
    model: options.ModelArgument,
    settings: options.Set = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Only these of exact, ssa, tau and ode, whatever they cost. Default: all that are quick.",
            show_default=False,
        ),
    ] = None,
    runs: options.Runs = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    max_events: options.MaxEvents = None,
    max_states: Annotated[
        str | None,
        typer.Option(metavar="N", help="Let exact use this many states, at any cost.", show_default=False),
    ] = None,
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
) -> None:
    """Solve a model by every method that applies, and show the differences."""
    from stochmodel.api.comparison import compare
    from stochmodel.report.comparison import disagreement

    terminal.check_outputs(out, plot)
    with terminal.progress_bar("Comparing") as progress:
        result = compare(
            model,
            parameters=options.overrides(settings),
            methods=methods,
            runs=runs,
            seed=seed,
            until=until,
            every=every,
            at=at,
            workers=workers,
            max_events=max_events,
            max_states=max_states,
            tau=tau,
            epsilon=epsilon,
            rtol=rtol,
            atol=atol,
            progress=progress,
        )
    if format is Format.CSV:
        if seed is None:
            terminal.say(f"seed {result.seed}")
        for method, reason in result.skipped.items():
            terminal.say(f"skipped {method}: {reason}")
    if plot is not None:
        result.plot(plot)
    terminal.deliver(result, format, out)
    if result.agree is False:
        terminal.say(disagreement(result))
        raise typer.Exit(1)
