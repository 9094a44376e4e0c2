"""Compiles events. A parameter that an event sets becomes part of the state, and derived ones follow it."""

from __future__ import annotations

from collections.abc import Mapping

from stochmodel.compiler.model import Event, Feature, Variable
from stochmodel.compiler.namespace import Namespace, Scope
from stochmodel.compiler.resolution import lower
from stochmodel.errors import ModelError, did_you_mean
from stochmodel.expr import terms
from stochmodel.expr.distributions import require
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Text
from stochmodel.spec.compartments import EventSpec


def free_parameters(names: Namespace, events: Mapping[Text, EventSpec]) -> None:
    """Give each parameter that an event sets a variable, and let those derived from it read that."""
    assigned = {name for event in events.values() for name in event.set}
    changing: dict[int, Term] = {}
    for index, constant in enumerate(names.constants):
        if constant.role != "parameter" or not isinstance(constant.definition, Term):
            continue
        if constant.name in assigned:
            variable = Variable(constant.name, "parameter", names.start[constant.name], constant.place)
            names.live[constant.name] = changing[index] = names.add_variable(variable)
        elif (follows := _with(constant.definition, changing)) is not constant.definition:
            names.live[constant.name] = changing[index] = terms.apply("named", follows, name=constant.name)


def _with(term: Term, constants: Mapping[int, Term]) -> Term:
    if not constants:
        return term
    return terms.substitute(
        [term], lambda leaf: constants.get(leaf.index) if leaf.op == "constant" else None
    )[0]


def compile_event(names: Namespace, name: Text, spec: EventSpec) -> Event:
    names.use(Feature.EVENTS, name.place)
    assignments = _assignments(names, name, spec)
    if spec.when is not None:
        if spec.at is not None or spec.every is not None:
            hint = (
                "Keep one. To act at set times only if a condition holds, write 'X: new if condition else X'."
            )
            raise ModelError(f"the event '{name}' has both a time and 'when'", spec.key_place("when"), hint)
        when = terms.apply("holds", lower(names, spec.when, f"'when' of the event '{name}'", Scope.STATE))
        return Event(str(name), None, None, when, assignments, name.place)
    if spec.at is None and spec.every is None and not spec.damaged:
        hint = "Add 'at: TIME', with 'every: PERIOD' to repeat it, or 'when: CONDITION'."
        raise ModelError(f"the event '{name}' does not say when it happens", name.place, hint)

    def time(key: str, text: Text | None, allowed: str) -> Term | None:
        if text is None:
            return None
        where = f"'{key}' of the event '{name}'"
        term = lower(names, text, where, Scope.SETTING)
        names.require(require(term, allowed, where, text.place))
        return term

    every = time("every", spec.every, "positive")
    return Event(
        str(name), time("at", spec.at, "non-negative") or every, every, None, assignments, name.place
    )


def _assignments(names: Namespace, event: Text, spec: EventSpec) -> tuple[tuple[int, Term], ...]:
    settable = [variable.name for variable in names.variables if variable.role != "counter"]
    new: dict[int, Term] = {}
    for name, text in spec.set.items():
        where = f"the value that the event '{event}' gives to '{name}'"
        term = lower(names, text, where, Scope.STATE)
        if name in settable:
            new[names.live[name].index] = term
            allowed = "non-negative" if names.role(name) == "a compartment" else "finite"
            names.require(require(term, allowed, where, text.place))
        elif names.role(name) != "a parameter":  # one that has no variable is faulty, and reported
            known = [*settable, *(n for n in names.declared if names.role(n) == "a parameter")]
            hint = did_you_mean(name, known, "An event can set compartments and parameters.")
            cause = f"'{name}', which is {names.role(name) or 'not defined'}"
            names.problems.add(f"the event '{event}' sets {cause}", name.place, hint)
    if not spec.set:
        names.problems.add(f"the event '{event}' sets nothing", spec.key_place("set"), "Write {name: value}.")
    _follow(names, new)
    return tuple(new.items())


def _follow(names: Namespace, new: dict[int, Term]) -> None:
    """Also assign each derived parameter that has a variable of its own, if what it derives from is set."""
    after: dict[int, Term] = {}
    changed: set[int] = set()
    for index, constant in enumerate(names.constants):
        if constant.role != "parameter" or not isinstance(constant.definition, Term):
            continue
        after[index] = live = names.live[constant.name]
        if live.op == "state" and live.index in new:
            after[index] = new[live.index]
            changed.add(index)
        elif changed.intersection(terms.indices([constant.definition], "constant")):
            after[index] = _with(constant.definition, after)
            changed.add(index)
            if live.op == "state":
                new[live.index] = after[index]
