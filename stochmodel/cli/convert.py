"""`stochmodel convert`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from stochmodel.cli import options, terminal

EXAMPLE = "stochmodel convert sis sis.xml"


def command(
    model: Annotated[
        str,
        typer.Argument(
            metavar="IN",
            help="An SBML file, a model file, or the name of a bundled model.",
            autocompletion=options.complete_model,
        ),
    ],
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The file to write: .yaml, or .xml for SBML.")],
    settings: options.Set = None,
    force: Annotated[bool, typer.Option("--force", help="Replace OUT if it exists.")] = False,
) -> None:
    """Convert a model from SBML to YAML, or from YAML to SBML."""
    from stochmodel.api.conversion import convert

    for note in convert(model, out, options.overrides(settings), force=force):
        terminal.say(note)
    print(f"Wrote {out}. Next: stochmodel check {out}")
