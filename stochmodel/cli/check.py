"""`stochmodel check`."""

from __future__ import annotations

import sys
from typing import Annotated

import typer

import stochmodel
from stochmodel.cli import options, terminal
from stochmodel.cli.options import Format
from stochmodel.errors import StochmodelError, UsageError

EXAMPLE = "stochmodel check sis.yaml sir.yaml"


def command(
    models: Annotated[
        list[str],
        typer.Argument(
            metavar="MODEL...",
            help="Model files, or names of bundled models.",
            autocompletion=options.complete_model,
        ),
    ],
    settings: options.Set = None,
    format: Annotated[
        Format, typer.Option("--format", metavar="table|json", help="What to print.")
    ] = Format.TABLE,
) -> None:
    """Validate models, and print their transitions, equations and conserved sums."""
    from stochmodel.report.checks import check_data, check_view, check_warnings
    from stochmodel.report.formats import write_json

    if format is Format.CSV:
        raise UsageError("'check' has no single table to write as CSV", hint="Use --format json.")
    overrides = options.overrides(settings)
    valid: list[stochmodel.Model] = []
    failed = False
    for name in models:
        try:
            model = stochmodel.load(name, overrides)
        except StochmodelError as error:
            terminal.say(f"\n{error}" if failed else error)
            failed = True
            continue
        for warning in check_warnings(model):
            terminal.say(warning)
        if format is Format.TABLE:
            print(end="\n" if valid else "")
            terminal.show(check_view(model))
        valid.append(model)
    if format is Format.JSON and not failed:
        data = list(map(check_data, valid))
        write_json(data[0] if len(data) == 1 else data, sys.stdout)
    if failed:
        raise typer.Exit(2)
