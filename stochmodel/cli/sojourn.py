"""`stochmodel sojourn`."""

from __future__ import annotations

from typing import Annotated

import typer

from stochmodel.cli import options, terminal
from stochmodel.cli.options import Format

EXAMPLE = "stochmodel sojourn 'gamma(shape=3, mean=5)' 'exponential(mean=5)' --plot stays.png"


def command(
    laws: Annotated[
        list[str],
        typer.Argument(
            metavar="LAW...",
            help="In quotes: exponential, fixed, uniform, gamma, erlang, weibull, pareto, lognormal or "
            "empirical with its arguments, or survival(...) or hazard(...) of an expression in age.",
        ),
    ],
    at: Annotated[
        str | None,
        typer.Option(metavar="AGES", help="1,2,5 or FIRST:LAST:STEP. Default: ages that span the laws."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=EXPR", help="Give a value to a name in the laws. Repeatable."),
    ] = None,
    format: options.FormatOption = Format.TABLE,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Tabulate duration laws: density, survival, hazard and remaining time."""
    from stochmodel.api.sojourn import sojourn

    terminal.check_outputs(out, plot)
    result = sojourn(*laws, at=at, parameters=options.overrides(settings))
    if plot is not None:
        result.plot(plot)
    terminal.deliver(result, format, out)
