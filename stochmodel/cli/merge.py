"""`stochmodel merge`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from stochmodel.cli import options, terminal, verdicts
from stochmodel.cli.options import Format

EXAMPLE = "stochmodel merge shard-*.json --out sweep.csv --plot sweep.png"


def command(
    shards: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="The JSON of every shard, or of one whole sweep.")
    ],
    format: options.FormatOption = Format.TABLE,
    out: options.Out = None,
    plot: options.Plot = None,
    junit: options.Junit = None,
) -> None:
    """Join the shards of a sweep into what one job would have written."""
    from stochmodel.api.sweeping import merge
    from stochmodel.report.sweep_data import sweep_cases

    terminal.check_outputs(out, plot, junit=junit)
    result = merge(*shards)
    if plot is not None:
        result.plot(plot)
    verdicts.deliver_cases(result, result.header["model"], sweep_cases(result), format, out, junit)
