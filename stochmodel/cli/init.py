"""`stochmodel init`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import stochmodel
from stochmodel.cli import terminal
from stochmodel.errors import Place, UsageError, did_you_mean

EXAMPLE = "stochmodel init sis"


def _complete(incomplete: str) -> list[str]:
    from stochmodel.spec.files import bundled_models

    return [name for name in bundled_models() if name.startswith(incomplete)]


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            help="The bundled model to copy. Without it, they are listed.", autocompletion=_complete
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write. Default: NAME.yaml.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """List the bundled models, or copy one here to edit."""
    from stochmodel.report.output import check_target, replacing
    from stochmodel.report.style import table, text
    from stochmodel.spec.files import bundled_models

    bundled = bundled_models()
    if name is None:
        if out is not None:
            raise UsageError("--out needs a model to copy", hint="Name one, as in 'stochmodel init sis'.")
        models = {key: stochmodel.load(path) for key, path in bundled.items()}
        rows = [(key, f"{model.name}. {model.description}") for key, model in models.items()]
        terminal.show(table("Bundled models", ["name", "what it is"], rows, labels=2))
        terminal.show(
            text("\nRun one with 'stochmodel run sis', or copy it here with 'stochmodel init sis'.")
        )
        return
    stem = name.removesuffix(".yaml")
    if stem not in bundled:
        hint = did_you_mean(stem, bundled, "'stochmodel init' lists them.")
        raise UsageError(f"there is no bundled model '{stem}'", hint=hint)
    target = out or Path(f"{stem}.yaml")
    check_target(target, "--out", [".yaml", ".yml"])
    if target.is_file() and not force:
        hint = "Choose another name with --out FILE, or replace it with --force."
        raise UsageError("this file exists, and was left as it is", Place(str(target)), hint)
    with replacing(target, binary=True) as file:
        file.write(bundled[stem].read_bytes())
    print(f"Wrote {target}. Next: stochmodel check {target}")
