"""What `check` prints of a compartment model: its transition table, equations and conserved sums."""

from __future__ import annotations

import math
from collections.abc import Iterable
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
from stochmodel.limit.equations import equations, weighted_sum
from stochmodel.report.style import UNDEFINED, heading, number, plural, table, text

_MOST_LINES = 200


def section(title: str, lines: Iterable[str]) -> list[RenderableType]:
    """A title and indented lines; nothing if there are no lines."""
    body = list(lines)
    if len(body) > _MOST_LINES:
        body[_MOST_LINES:] = [f"... and {len(body) - _MOST_LINES:,} more"]
    return [Text(), text(title, "bold"), Padding.indent(text("\n".join(body)), 2)] if body else []


def shared_sections(model: Model) -> list[RenderableType]:
    """The parameters, observables and outcomes, which every kind of model has."""
    spec, written = model.source.spec, {**model.source.spec.parameters, **model.source.overrides}

    def parameter(name: str, value: float | None) -> str:
        given = " ".join(written[name].split())  # type: ignore[index]
        if value is None:
            return f"{name} = {given}, drawn for each run"
        return f"{name} = {given}" + ("" if given == show_number(value, 6) else f" = {show_number(value, 6)}")

    return [
        *section("Parameters", (parameter(name, value) for name, value in model.parameters.items())),
        *section("Observables", (f"{name} = {formula}" for name, formula in spec.observables.items())),
        *section("Outcomes", (f"{name} = {formula}" for name, formula in spec.outcomes.items())),
        *section("Stop", [f"when {spec.stop}"] if spec.stop else []),
    ]


def compartment_view(model: CompartmentModel) -> RenderableType:
    size = (
        f"{plural(len(model.compartments), 'compartment')} and {plural(len(model.transitions), 'transition')}"
    )
    start = _initial_state(model)
    data = compartment_data(model)
    rows = [
        (
            row["name"],
            row["effect"],
            row["law"],
            *([] if model.discrete else [_chance(row["jump_probability"])]),
        )
        for row in data["transitions"][:_MOST_LINES]
    ]
    headers = (
        ["transition", "effect", "each step"]
        if model.discrete
        else ["transition", "effect", "propensity", "first jump"]
    )
    jumps = (
        "A jump's probability is its propensity over their sum; 'first jump' gives it in the initial state."
    )
    state = ", ".join(
        f"{n} = {'drawn' if math.isnan(x) else show_number(x)}"
        for n, x in zip(model.compartments, start, strict=False)
    )
    return Group(
        *heading(model, f"{size}, in {'discrete' if model.discrete else 'continuous'} time"),
        *shared_sections(model),
        *section("Initial state", [state]),
        Text(),
        table("Transitions", headers, rows, labels=3),
        *([] if model.discrete else [text(jumps, "dim")]),
        *section("Events", _events(model)),
        *section("Mean-field equations", data["equations"]),
        *section(
            "Conserved sums" + (", between events" if model.events else ""), data["conserved"] or ["none"]
        ),
    )


def compartment_data(model: CompartmentModel) -> dict[str, Any]:
    start = _initial_state(model)
    propensities = [
        float(x) for x in evaluate([b.propensity for b in model.branches], model.values, start, 0.0)
    ]
    has_rates = all(t.timing in ("propensity", "per_capita") for t in model.transitions)
    total = sum(propensities) if has_rates and min(propensities) >= 0 else 0
    return {
        "transitions": [
            {
                "name": model.transitions[branch.transition].name,
                "effect": _effect(model, branch),
                "law": _law(model, branch),
                "jump_probability": propensity / total if 0 < total < math.inf else None,
            }
            for branch, propensity in zip(model.branches, propensities, strict=True)
        ],
        "equations": equations(model),
        "conserved": [_conserved(model, weights) for weights in conserved_sums(model)],
    }


def _chance(probability: float | None) -> str:
    return UNDEFINED if probability is None else number(probability)


def _initial_state(model: Model) -> list[float]:
    return [float(x) for x in evaluate([variable.initial for variable in model.variables], model.values)]


def _effect(model: CompartmentModel, branch: Branch) -> str:
    changed = [(model.variables[i], change) for i, change in branch.effect]
    return ", ".join(f"{v.name} {change:+d}" for v, change in changed if v.role == "compartment") or "none"


def _law(model: CompartmentModel, branch: Branch) -> str:
    transition = model.transitions[branch.transition]
    if transition.timing in ("propensity", "per_capita"):
        law = show(branch.rate)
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
