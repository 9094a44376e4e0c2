"""`stochmodel check`."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO, Annotated

import typer

import stochmodel
from stochmodel.cli import options, terminal
from stochmodel.cli.options import OUTPUT, argument, complete_model, option
from stochmodel.errors import Place, StochmodelError, UsageError
from stochmodel.report.output import check_target, replacing

EXAMPLE = "stochmodel check sis.yaml sir.yaml"


def command(
    *,
    models: Annotated[
        list[str], argument("MODEL...", "Model files, or names of bundled models.", complete_model)
    ],
    settings: options.Set = None,
    format: Annotated[str | None, options.format_option("json or markdown")] = None,
    out: Annotated[Path | None, option("Also write the result: .json or .md.", "FILE", OUTPUT)] = None,
) -> None:
    """Validate models, and print their transitions, equations and conserved sums."""
    if format == "csv":
        raise UsageError(
            "'stochmodel check' has no single table", Place("--format csv"), "Use json or markdown."
        )
    overrides, valid, failed = options.overrides(settings), [], False
    for name in models:
        try:
            valid.append(stochmodel.check(name, parameters=overrides))
        except StochmodelError as error:
            if failed:
                terminal.say("")
            terminal.report(error)
            failed = True
    for warning in (warning for result in valid for warning in result.warnings):
        terminal.report_warning(warning)
    if out is not None and not failed:
        inputs = [path for result in valid for path in result.model.source.document.paths]
        suffix = check_target(out, "--out", [".json", ".md"], inputs)
        with replacing(out) as file:
            _write(valid, file, suffix[1:])
    with terminal.printing():
        if format in (None, "table"):
            for position, result in enumerate(valid):
                print(end="\n" if position else "")
                terminal.show(result._page())
        elif not failed:
            _write(valid, terminal.data_stream(), format)
    if failed:
        raise typer.Exit(UsageError.exit_code)


def _write(results: Sequence["stochmodel.CheckResult"], file: IO[str], format: str) -> None:
    from stochmodel.report.data.formats import write_json

    if format == "json" and len(results) > 1:
        return write_json([result.to_dict() for result in results], file)
    for position, result in enumerate(results):
        file.write("\n" if position else "")
        result.write(file, format)
