"""The phases that every kind of model shares: constants, observables, outcomes and settings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from stochmodel import limits
from stochmodel.compiler.model import Feature, Source
from stochmodel.compiler.namespace import FAULTY, Namespace, Scope
from stochmodel.compiler.resolution import lower, lower_setting
from stochmodel.errors import ModelError, did_you_mean, listing
from stochmodel.expr import syntax, terms
from stochmodel.expr.distributions import Requirement, nearly_whole, require
from stochmodel.expr.parser import parse
from stochmodel.expr.printing import show_number
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Text
from stochmodel.spec.base import ModelSpec

INFINITY = ("inf", ".inf", "infinity", "∞")


def declare_shared(names: Namespace, spec: ModelSpec) -> None:
    """Declare the parameters, observables and outcomes."""
    for role, section in (
        ("a parameter", spec.parameters),
        ("an observable", spec.observables),
        ("an outcome", spec.outcomes),
    ):
        for name in section:
            names.declare(name, role)


def define_parameters(names: Namespace, source: Source) -> None:
    definitions = dict(source.spec.parameters)
    for name, text in source.overrides.items():
        if name in definitions:
            definitions[name] = text
        elif role := names.role(name):
            hint = f"Give it a parameter of its own, as in '{name}: {name}0', and set that."
            names.problems.add(f"'{name}' is {role}, not a parameter", name.place, hint)
        else:
            known = f"The parameters are {listing(definitions)}." if definitions else "The model has none."
            names.problems.add(
                f"unknown parameter '{name}'", name.place, did_you_mean(name, definitions, known)
            )
    for name, text in in_dependency_order(names, definitions, "a parameter"):
        term = lower(names, text, f"the parameter '{name}'", Scope.PARAMETER)
        if "faulty" not in term.reads:
            term = names.add_constant(name, "parameter", term, text.place)
        valid = names.require(require(term, "finite", f"the parameter '{name}'", text.place))
        names.start[name] = names.live[name] = term if valid else FAULTY


def define_initial_values(names: Namespace, definitions: Mapping[Text, Text]) -> None:
    for name, text in in_dependency_order(names, definitions, "a compartment"):
        where = f"the initial value of '{name}'"
        term = lower(names, text, where, Scope.INITIAL)
        if "faulty" not in term.reads:
            # 0.07 * 100 counts as 7, also for the values that refer to it.
            rounded = terms.select(nearly_whole(term), terms.apply("abs", terms.apply("round", term)), term)
            snapped = terms.select(terms.apply("gt", term, -0.5), rounded, term)
            term = names.add_constant(
                name, "initial", term if names.value(term) == 0 else snapped, text.place
            )
        names.start[name] = (
            term if names.require(require(term, "non-negative", where, text.place)) else FAULTY
        )


def define_observables(names: Namespace, spec: ModelSpec) -> None:
    for name, text in in_dependency_order(names, spec.observables, "an observable"):
        term = lower(names, text, f"the observable '{name}'", Scope.STATE)
        names.live[name] = terms.apply("named", term, name=str(name))


def finish(names: Namespace, source: Source, reported: list[str], discrete: bool) -> dict[str, Any]:
    """Compile `stop`, the outcomes and the settings. Returns the fields of `Model`.

    `reported` names the quantities of the state that come before the observables in results.
    """
    spec = source.spec
    stop = None
    if spec.stop is not None:
        stop = terms.apply("holds", lower(names, spec.stop, "'stop'", Scope.STATE))
        if "time" in stop.reads:
            names.use(Feature.TIMED_PATH, spec.stop.place)
    for name, text in in_dependency_order(names, spec.outcomes, "an outcome"):
        term = lower(names, text, f"the outcome '{name}'", Scope.OUTCOME)
        names.final[name] = terms.apply("named", term, name=str(name))
    settings = _settings(names, spec)
    names.problems.check()
    series = {str(name): names.live[name] for name in (*reported, *spec.observables)}
    return {
        "source": source,
        "name": str(spec.name or Path(source.document.label).stem),
        "description": str(spec.description or ""),
        "discrete": discrete,
        "features": names.features,
        "constants": tuple(names.constants),
        "parameter_indices": {str(name): names.start[name].index for name in spec.parameters},
        "requirements": tuple(names.requirements),
        "variables": tuple(names.variables),
        "names": names.live,
        "series": series,
        "trackers": tuple(names.trackers),
        "outcomes": series | {str(name): names.final[name] for name in spec.outcomes},
        "stop": stop,
        **settings,
    }


def _settings(names: Namespace, spec: ModelSpec) -> dict[str, Any]:
    def setting(key: str, text: Text | None, allowed: str, hint: str = "") -> float | None:
        value = None if text is None else lower_setting(names, text, f"'{key}'")
        if text is None or value is None:
            return None
        return (
            value
            if names.require(require(terms.number(value), allowed, f"'{key}'", text.place, hint))
            else None
        )

    endless = spec.until is not None and spec.until.lower() in INFINITY and spec.until not in names.declared
    until = math.inf if endless else setting("until", spec.until, "non-negative")
    runs = setting("runs", spec.runs, "stages")
    if spec.runs is not None and runs and runs > limits.RUNS:
        names.problems.add(
            f"'runs' is {show_number(runs)}, past the limit of {limits.RUNS:.0e}", spec.runs.place
        )
    every = setting("every", spec.every, "positive")
    return {"until": until, "every": every, "runs": round(runs or limits.DEFAULT_RUNS)}


def in_dependency_order(
    names: Namespace, definitions: Mapping[Text, Text], role: str
) -> Iterator[tuple[Text, Text]]:
    """Each definition after those that it uses. A cycle is reported, and its members are left out."""
    keys = {str(name): name for name in definitions if names.role(name) == role}
    uses = {
        name: [used for used in _names_in(names, definitions[key]) if used in keys]
        for name, key in keys.items()
    }
    while True:
        try:
            order = list(TopologicalSorter(uses).static_order())
            break
        except CycleError as error:
            cycle: list[str] = error.args[1][::-1]
            shown = cycle if len(cycle) < 12 else [*cycle[:9], "...", cycle[-1]]
            message = f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(shown)}"
            names.problems.add(
                message, definitions[keys[cycle[0]]].place, "Give one of them a value of its own."
            )
            uses = {
                name: [u for u in used if u not in cycle] for name, used in uses.items() if name not in cycle
            }
    for name in order:
        yield keys[name], definitions[keys[name]]


def _names_in(names: Namespace, text: Text) -> list[str]:
    try:
        root = parse(text)
    except ModelError:  # reported when it is lowered
        return []
    nodes = list(syntax.walk(root, opaque=frozenset({"fired"})))
    has_age = any(isinstance(n, syntax.Call) and n.function.name in ("survival", "hazard") for n in nodes)
    labels = {label for node in nodes for label in names.literals(node)}
    used = (node.name for node in nodes if isinstance(node, syntax.Name) and node not in labels)
    return [name for name in used if not (has_age and name == "age")]


def only_if(guard: Term, requirement: Requirement) -> Requirement:
    """The requirement, waived wherever `guard` is 0."""
    condition = terms.select(guard, requirement.condition, 1)
    return Requirement(
        condition, requirement.subject, requirement.message, requirement.place, requirement.hint
    )
