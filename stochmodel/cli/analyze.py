"""`stochmodel analyze`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

import stochmodel
from stochmodel.cli import options, terminal, verdicts
from stochmodel.cli.options import Format
from stochmodel.errors import Place, UsageError

EXAMPLE = "stochmodel analyze walk_absorbing --target S_10 --plot walk.png"

_METHODS = ("exact", "ode")
_QUESTIONS = "Questions"


def _complete_section(incomplete: str) -> list[str]:
    from stochmodel.markov.analysis import SECTIONS

    return [name for name in SECTIONS if name.startswith(incomplete)]


def command(
    model: options.ModelArgument,
    settings: options.Set = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="exact|ode",
            help="The Markov chain, or R0 and the equilibria of its large-population limit.",
            autocompletion=lambda: list(_METHODS),
        ),
    ] = "exact",
    max_states: Annotated[
        str | None, options.option("Give up past this many states. Default: 1e7.", "N")
    ] = None,
    show: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SECTION",
            help="Compute only this, such as matrix, classes, stationary, long_run, absorption_time, "
            "series or outcomes. Repeatable.",
            rich_help_panel=_QUESTIONS,
            show_default=False,
            autocompletion=_complete_section,
        ),
    ] = None,
    target: Annotated[
        str | None,
        options.option("First passage to these labels, or to a condition: 'I == 0'.", "STATES", _QUESTIONS),
    ] = None,
    joint: Annotated[str | None, options.option("The joint law of two outcomes.", "A,B", _QUESTIONS)] = None,
    dt: Annotated[
        str | None,
        options.option("Analyse the discrete-time chain P = I + Q * STEP instead.", "STEP|auto", _QUESTIONS),
    ] = None,
    until: options.Until = None,
    every: options.Every = None,
    at: options.At = None,
    format: options.FormatOption = Format.TABLE,
    out: options.Out = None,
    plot: options.Plot = None,
    phase: options.Phase = None,
    expect: options.Expect = None,
    junit: options.Junit = None,
) -> None:
    """Solve a model exactly: classes, long run, absorption, passage times and the laws of outcomes."""
    if method not in _METHODS:
        hint = "The methods are exact and ode. To simulate, use 'stochmodel run'."
        raise UsageError(f"unknown method '{method}'", Place("--method"), hint)
    loaded = stochmodel.load(model, options.overrides(settings))
    terminal.check_outputs(out, plot, junit=junit)
    given = {"show": show, "target": target, "joint": joint, "dt": dt, "max_states": max_states}
    given |= {"until": until, "every": every, "at": at}
    asked: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if method == "ode":
        from stochmodel.api.equilibria import equilibria

        others = [name for name, value in (("phase", phase), ("expect", expect), ("junit", junit)) if value]
        for name in (*asked, *others):
            hint = "Leave it out. For the course over time, use 'stochmodel run --method ode'."
            raise UsageError(f"--{name.replace('_', '-')} has no meaning with --method ode", hint=hint)
        steady = equilibria(loaded)
        if plot is not None:
            steady.plot(plot)
        terminal.deliver(steady, format, out)
        return

    from stochmodel.api.analysis import analyze

    result = analyze(loaded, **asked)
    if phase is not None:
        if plot is None:
            raise UsageError("--phase chooses what --plot draws", hint="Add --plot FILE.png.")
        result.phase_axes(phase)
    judged = result.expect(*expect) if expect else []
    result.sections  # noqa: B018  (solves them, so that a failure costs no file and the warnings are known)
    for warning in result.warnings:
        terminal.say(f"warning: {warning}")
    if format is Format.CSV:
        for name, reason in result.skipped.items():
            terminal.say(f"Not solved, {name}: {reason}")
    if plot is not None:
        result.plot(plot, phase=phase)
    verdicts.deliver_judged(result, loaded.name, judged, format, out, junit)
