"""The options that several commands share."""

from __future__ import annotations

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stochmodel.errors import UsageError
from stochmodel.expr.text import Text

_RUNS, _TIMES, _OUTPUT, _ACCURACY = "Runs", "Times", "Output", "Accuracy"
_CHECKS = "Checks"


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    MARKDOWN = "markdown"


def complete_model(incomplete: str) -> list[str]:
    from stochmodel.spec.files import bundled_models

    folder, slash, _ = incomplete.rpartition("/")
    here = Path(folder + slash or ".")
    files = [f"{folder}{slash}{path.name}" for path in sorted(here.glob("*.y*ml"))]
    folders = [f"{folder}{slash}{path.name}/" for path in sorted(here.glob("[!.]*/"))]
    return [name for name in (*files, *folders, *bundled_models()) if name.startswith(incomplete)]


def option(help: str, metavar: str, panel: str | None = None, *names: str) -> typer.models.OptionInfo:
    info: typer.models.OptionInfo = typer.Option(
        *names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False
    )
    return info


ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A model file, or the name of a bundled model.", autocompletion=complete_model
    ),
]
Set = Annotated[
    list[str] | None,
    option("Replace a parameter; derived ones follow. Repeatable.", "NAME=EXPR", None, "--set"),
]
Runs = Annotated[str | None, option("How many runs. Default: the file's, or 1000.", "N", _RUNS)]
Seed = Annotated[int | None, option("Makes the result repeatable. Default: drawn and reported.", "N", _RUNS)]
Workers = Annotated[int | None, option("Cores to use; they change no digit. Default: all.", "N", _RUNS)]
MaxEvents = Annotated[str | None, option("Give up when one run has this many. Default: 1e8.", "N", _RUNS)]
Until = Annotated[str | None, option("The last time; 'inf' goes on to the end.", "TIME", _TIMES)]
Every = Annotated[str | None, option("The step between output times.", "STEP", _TIMES)]
At = Annotated[str | None, option("The output times: 1,2,5 or FIRST:LAST:STEP.", "TIMES", _TIMES)]
Tau = Annotated[str | None, option("For tau: a fixed length of leap.", "DT", _ACCURACY, "--tau")]
Epsilon = Annotated[float | None, option("For tau: how much a rate may change in a leap.", "X", _ACCURACY)]
Rtol = Annotated[float | None, option("For ode: the relative tolerance.", "X", _ACCURACY)]
Atol = Annotated[float | None, option("For ode: the absolute tolerance.", "X", _ACCURACY)]
FormatOption = Annotated[
    Format, typer.Option("--format", help="What goes to standard output.", rich_help_panel=_OUTPUT)
]
Out = Annotated[Path | None, option("Also write the result: .csv, .json, .parquet or .md.", "FILE", _OUTPUT)]
Plot = Annotated[Path | None, option("Draw the result: .png, .svg or .pdf.", "FILE", _OUTPUT)]
Phase = Annotated[
    str | None, option("With --plot: draw the path in the plane of two series.", "X,Y", _OUTPUT)
]
Paths = Annotated[Path | None, option("Write every run at the output times: .csv.", "FILE", _OUTPUT)]
Firings = Annotated[Path | None, option("Write every jump: .csv.", "FILE", _OUTPUT)]
Scheduler = Annotated[str | None, option("Work on a Dask cluster, with the same result.", "ADDRESS", _RUNS)]
Expect = Annotated[
    list[str] | None,
    option("Exit with 1 unless it holds: 'mean(extinct) < 0.5'. Repeatable.", "CONDITION", _CHECKS),
]
Junit = Annotated[Path | None, option("Write the verdicts for a CI server: .xml.", "FILE", _CHECKS)]


def assignment(setting: str, option: str, form: str) -> tuple[Text, Text]:
    """The two sides of NAME=..., as text that points into the option."""
    name, equals, value = setting.partition("=")
    place = Text.given(setting, option).place
    if not equals or not name.strip():
        raise UsageError(
            "a setting needs a name and a value", place, f"Write {option} {form}, with no spaces."
        )
    key = Text(name.strip(), replace(place, length=len(name)))
    return key, Text(value.strip(), replace(place, column=len(name) + 2, length=len(value)))


def overrides(settings: list[str] | None) -> dict[str, float | str]:
    """The parameters of `--set NAME=EXPR`."""
    return dict(assignment(setting, "--set", "NAME=VALUE") for setting in settings or [])
