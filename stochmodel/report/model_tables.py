"""What `check` prints of a compartment model: its transition table, equations and conserved sums."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sized
from typing import Any

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.text import Text

from stochmodel.compiler.conserved import conserved_sums
from stochmodel.compiler.model import Branch, CompartmentModel, Model
from stochmodel.expr import terms
from stochmodel.expr.distributions import Distribution
from stochmodel.expr.evaluate import evaluate, value_of
from stochmodel.expr.printing import show, show_number
from stochmodel.limit.equations import equations, one_way, weighted_sum
from stochmodel.limit.flows import is_reversible
from stochmodel.report.style import UNDEFINED, heading, number, plural, table, text

_MOST_LINES = 200
_LONGEST = 480  # characters
_WHOLE_GROUP = 6


def section(title: str, lines: Iterable[str]) -> list[RenderableType]:
    """A title and indented lines; nothing if there are no lines."""
    body = list(map(_short, lines))
    if len(body) > _MOST_LINES:
        body[_MOST_LINES:] = [f"... and {len(body) - _MOST_LINES:,} more"]
    return [Text(), text(title, "bold"), Padding.indent(text("\n".join(body)), 2)] if body else []


def samples(names: Iterable[str]) -> list[str]:
    """The names, with a large group cut down to its first two elements and its last."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(name.partition("[")[0] + "[" * name.endswith("]"), []).append(name)
    return [x for f in families.values() for x in (f if len(f) <= _WHOLE_GROUP else [*f[:2], f[-1]])]


def _rest(shown: Sized, everything: Sized) -> list[str]:
    left_out = len(everything) - len(shown)
    return [f"... and {left_out:,} more like these"] if left_out else []


def shared_sections(model: Model) -> list[RenderableType]:
    """The parameters, observables and outcomes, which every kind of model has."""
    spec, values = model.source.spec, model.parameters
    written: dict[str, str] = {
        str(k): v for k, v in {**spec.parameters, **model.source.overrides}.items() if isinstance(v, str)
    }

    def parameter(name: str) -> str:
        given, value = " ".join(written.get(name, "").split()), values[name]
        if value is None:
            return f"{name} = {given}, drawn for each run" if given else f"{name} is drawn for each run"
        return " = ".join(dict.fromkeys(filter(None, [name, given, show_number(value, 6)])))

    shown = samples(values)
    return [
        *section("Parameters", [*map(parameter, shown), *_rest(shown, values)]),
        *section("Observables", (f"{name} = {formula}" for name, formula in spec.observables.items())),
        *section("Outcomes", (f"{name} = {formula}" for name, formula in spec.outcomes.items())),
        *section("Stop", [f"when {spec.stop}"] if spec.stop else []),
    ]


def compartment_view(model: CompartmentModel) -> RenderableType:
    compartments = model.compartments
    size = f"{plural(len(compartments), 'compartment')} and {plural(len(model.transitions), 'transition')}"
    start = dict(zip(compartments, _initial_state(model), strict=False))
    shown, transitions = samples(compartments), samples(t.name for t in model.transitions)[:_MOST_LINES]
    headers = ["transition", "effect", *(["each step"] if model.discrete else ["propensity", "first jump"])]
    rows = [
        (row["name"], row["effect"], row["law"], _chance(row["jump_probability"]))[: len(headers)]
        for row in _transitions(model, set(transitions))
    ]
    jumps = (
        "A jump's probability is its propensity over their sum; 'first jump' gives it in the initial state."
    )
    state = ", ".join(f"{n} = {'drawn' if math.isnan(start[n]) else show_number(start[n])}" for n in shown)
    sums = conserved_sums(model)
    leaders = set(samples(compartments[min(weights)] for weights in sums))
    conserved = [_conserved(model, weights) for weights in sums if compartments[min(weights)] in leaders]
    return Group(
        *heading(model, f"{size}, in {'discrete' if model.discrete else 'continuous'} time"),
        *shared_sections(model),
        *section("Initial state", [state, *_rest(shown, compartments)]),
        Text(),
        table("Transitions", headers, [list(map(_short, row)) for row in rows], labels=3),
        *map(text, _rest(transitions, model.transitions)),
        *([] if model.discrete else [text(jumps, "dim")]),
        *section("Events", _events(model)),
        *section("Mean-field equations", [*equations(model, set(shown)), *_rest(shown, compartments)]),
        *section(
            "Conserved sums" + (", between events" if model.events else ""),
            [*conserved, *_rest(conserved, sums)] or ["none"],
        ),
    )


def compartment_data(model: CompartmentModel) -> dict[str, Any]:
    return {
        "transitions": _transitions(model, {transition.name for transition in model.transitions}),
        "equations": equations(model),
        "conserved": [_conserved(model, weights) for weights in conserved_sums(model)],
    }


def _transitions(model: CompartmentModel, names: Container[str]) -> list[dict[str, Any]]:
    branches = [branch for transition in model.transitions for branch in one_way(transition)]
    values = evaluate([branch.propensity for branch in branches], model.values, _initial_state(model), 0.0)
    propensities = list(map(float, values))
    has_jumps = all(
        t.timing in ("propensity", "per_capita") and not is_reversible(t) for t in model.transitions
    )
    total = sum(propensities) if has_jumps and min(propensities, default=0) >= 0 else 0
    return [
        {
            "name": model.transitions[branch.transition].name,
            "effect": _effect(model, branch),
            "law": _law(model, branch),
            "jump_probability": propensity / total if 0 < total < math.inf else None,
        }
        for branch, propensity in zip(branches, propensities, strict=True)
        if model.transitions[branch.transition].name in names
    ]


def _short(line: str) -> str:
    """A sum over a large group, cut in the middle."""
    return line if len(line) <= _LONGEST else f"{line[: _LONGEST * 2 // 3]} ... {line[-_LONGEST // 4 :]}"


def _chance(probability: float | None) -> str:
    return UNDEFINED if probability is None else number(probability)


def _initial_state(model: Model) -> list[float]:
    return [float(x) for x in evaluate([variable.initial for variable in model.variables], model.values)]


def _effect(model: CompartmentModel, branch: Branch) -> str:
    changed = [(model.variables[i], change) for i, change in branch.effect]
    return ", ".join(f"{v.name} {change:+.12g}" for v, change in changed if v.role == "compartment") or "none"


def _law(model: CompartmentModel, branch: Branch) -> str:
    transition = model.transitions[branch.transition]
    if transition.timing in ("propensity", "per_capita"):
        law = show(branch.rate) + ", reversible" * is_reversible(transition)
    else:
        given = transition.law.text if isinstance(transition.law, Distribution) else show(transition.law)
        share = f", share {show(branch.probability)}" if len(transition.branches) > 1 else ""
        law = f"{transition.timing} {given}{share}"
    return law if transition.guard.is_number(1) else f"{law}, when {show(transition.guard)}"


def _events(model: CompartmentModel) -> Iterable[str]:
    for event in model.events:
        times = (("at", event.at), ("every", event.every), ("when", event.when))
        trigger = ", ".join(f"{word} {show(term)}" for word, term in times if term)
        changes = ", ".join(f"{model.variables[i].name} := {show(value)}" for i, value in event.assignments)
        yield f"{event.name}: {trigger}: {changes}"


def _conserved(model: CompartmentModel, weights: dict[int, int]) -> str:
    parts = [(weight, model.variables[i].name) for i, weight in weights.items()]
    total = value_of(
        terms.total(model.variables[i].initial * weight for i, weight in weights.items()), model.values
    )
    return weighted_sum(parts) + ("" if math.isnan(total) else f" = {show_number(total)}")
