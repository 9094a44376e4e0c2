"""How a command with `--expect` and `--junit` ends."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from stochmodel.cli import terminal
from stochmodel.cli.options import Format

if TYPE_CHECKING:
    from stochmodel.api.result import Result
    from stochmodel.experiments.expectations import Verdict
    from stochmodel.report.expectations import Case


def deliver_judged(
    result: Result,
    name: str,
    verdicts: Sequence[Verdict],
    format: Format,
    out: Path | None,
    junit: Path | None,
) -> None:
    """`terminal.deliver` for one result of the model `name`, and then its verdicts."""
    if not verdicts and junit is None:
        return terminal.deliver(result, format, out)
    from stochmodel.report.expectations import Case, tally

    cases = [Case("", verdicts)]
    deliver_cases(result, name, cases, format, out, junit, footer=tally(cases))


def deliver_cases(
    result: Result,
    name: str,
    cases: Sequence[Case],
    format: Format,
    out: Path | None,
    junit: Path | None,
    footer: Sequence[str] = (),
) -> None:
    """Exits with 1 if an expectation failed, or with 3 if a point did, even when the output is cut short."""
    from stochmodel.report.expectations import exit_code, findings, save_junit

    if junit is not None:
        save_junit(name, cases, junit)
    try:
        terminal.deliver(result, format, out, footer)
        sys.stdout.flush()
    except BrokenPipeError:
        terminal.discard_output()
    for line in findings(cases):
        terminal.say(line)
    if code := exit_code(cases):
        raise typer.Exit(code)
