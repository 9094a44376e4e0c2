"""`stochmodel convert`."""

from pathlib import Path
from typing import Annotated

import stochmodel
from stochmodel.cli import options, terminal
from stochmodel.cli.options import argument, complete_model

EXAMPLE = "stochmodel convert sis sis.xml"


def command(
    *,
    model: Annotated[str, argument("IN", "An SBML file, a model file, or a bundled model.", complete_model)],
    out: Annotated[Path, argument("OUT", "The file to write: .yaml, or .xml for SBML.")],
    settings: options.Set = None,
    force: options.Force = False,
) -> None:
    """Convert a model from SBML to YAML, or from YAML to SBML."""
    for note in stochmodel.convert(model, out, options.overrides(settings), force=force):
        terminal.say(note)
    terminal.wrote_model(out)
