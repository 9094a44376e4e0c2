"""Compiles the transitions of a compartment model into the rows of its table."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, get_args

from stochmodel import limits
from stochmodel.compiler.definitions import only_if
from stochmodel.compiler.model import Branch, Feature, Transition
from stochmodel.compiler.namespace import Namespace, Scope
from stochmodel.compiler.resolution import lower, lower_law, lower_setting
from stochmodel.errors import ModelError, Place, did_you_mean, listing
from stochmodel.expr import terms
from stochmodel.expr.distributions import Distribution, Requirement, require
from stochmodel.expr.printing import show_number
from stochmodel.expr.terms import ONE, ZERO, Term, apply
from stochmodel.expr.text import Faulty, Text
from stochmodel.spec.compartments import TransitionSpec

Timing = Literal["propensity", "per_capita", "after", "probability", "count"]
SPLIT_TOLERANCE = 1e-6

_IN_DISCRETE_TIME = {
    "per_capita": "A rate r per individual is 'probability: 1 - exp(-r)' per step.",
    "propensity": "Give each individual in 'from' a 'probability' per step (1 - exp(-r) for a rate r), "
    "or give a birth a 'count' (poisson(r) for a propensity r).",
}
_IN_CONTINUOUS_TIME = {
    "probability": "Add 'time: discrete' to the model, or write 'per_capita: -log(1 - p)' for a chance p "
    "per unit of time. To split a destination, write 'to: {A: p, B: 1 - p}'.",
    "count": "Add 'time: discrete' to the model, or give a 'propensity': the mean count per unit of time.",
}


def compartment_index(names: Namespace, name: Text, where: str) -> int | None:
    """The variable of a compartment; None after a fault."""
    if names.role(name) == "a compartment":
        return names.live[name].index
    if not isinstance(name, Faulty):
        known = [other for other in names.declared if names.role(other) == "a compartment"]
        hint = did_you_mean(name, known, f"The compartments are {listing(known)}.")
        if name.lower() in ("", "~", "null", "none"):
            hint = "Name a compartment. For a birth leave out 'from', and for a death 'to'."
        role = names.role(name)
        cause = f"'{name}' is {role}, not a compartment," if role else f"unknown compartment '{name}'"
        names.problems.add(f"{cause} in {where}", name.place, hint)
    return None


class TransitionCompiler:
    def __init__(self, names: Namespace, index: int, name: str, spec: TransitionSpec, discrete: bool) -> None:
        self.names, self.index, self.name, self.spec, self.discrete = names, index, name, spec, discrete
        self.requirements: list[Requirement] = []
        self.guard = ONE

    def where(self, key: str) -> str:
        return (
            f"the {key} of '{self.name}'" if key in ("propensity", "effect") else f"'{key}' of '{self.name}'"
        )

    def state_term(self, key: str, text: Text) -> Term:
        return self.noting_time(lower(self.names, text, self.where(key), Scope.STATE), text)

    def noting_time(self, term: Term, text: Text) -> Term:
        if "time" in term.reads:
            self.names.use(Feature.TIMED_RATES, text.place)
        return term

    def require(self, requirement: Requirement) -> None:
        if requirement.condition.is_constant:
            self.names.require(only_if(self.guard, requirement) if self.guard.is_constant else requirement)
        else:
            self.requirements.append(requirement)

    def compile(self) -> Transition | None:
        """The transition; None after a fault that leaves it without a law."""
        spec = self.spec
        if spec.when is not None:
            self.guard = apply("holds", self.state_term("when", spec.when))
        source = (
            None if spec.source is None else compartment_index(self.names, spec.source, self.where("from"))
        )
        moves = self.effect() if spec.effect is not None else self.moves(source)
        timing = self.timing()
        if timing is None:
            return None
        text: Text = getattr(spec, timing)
        law = self.law(timing, text)
        total = ZERO
        if isinstance(law, Term) and timing == "propensity":
            total = law
        elif isinstance(law, Term) and timing == "per_capita" and source is not None:
            total = law * self.state(source)
        branches = tuple(self.branch(source, total, *move) for move in moves)
        return Transition(
            self.name, source, timing, law, self.guard, branches, tuple(self.requirements), text.place
        )

    def state(self, index: int) -> Term:
        return self.names.live[self.names.variables[index].name]

    def timing(self) -> Timing | None:
        """The one key that says how often the transition happens."""
        spec, name = self.spec, self.name
        given: list[Timing] = [key for key in get_args(Timing) if getattr(spec, key) is not None]
        counterparts = _IN_DISCRETE_TIME if self.discrete else _IN_CONTINUOUS_TIME
        if wrong := [key for key in given if key in counterparts]:
            message = (
                f"'{wrong[0]}' of '{name}' belongs to {'continuous' if self.discrete else 'discrete'} time"
            )
            raise ModelError(message, spec.key_place(wrong[0]), counterparts[wrong[0]])
        if not given:
            if spec.damaged:
                return None
            hint = (
                "Add 'propensity' (events per unit of time, in total) or 'per_capita' (for each in 'from')."
            )
            if self.discrete:
                hint = "Add 'probability' (for each individual in 'from'), or 'count' for a birth."
            raise ModelError(f"'{name}' does not say how often it happens", spec.place, hint)
        if len(given) > 1:
            message = f"'{name}' has both '{given[0]}' and '{given[1]}'"
            raise ModelError(message, spec.key_place(given[1]), "Keep one, or make two transitions.")
        key = given[0]
        if key == "count" and spec.source is not None:
            hint = "Give each individual in 'from' a 'probability' per step."
            raise ModelError(f"'count' is for births, but '{name}' has 'from'", spec.key_place(key), hint)
        if key not in ("propensity", "count") and spec.source is None and not spec.damaged:
            hint = f"Add 'from', or give the total as '{'count' if self.discrete else 'propensity'}'."
            message = f"'{key}' applies to each individual in 'from', which '{name}' lacks"
            raise ModelError(message, spec.key_place(key), hint)
        return key

    def law(self, timing: Timing, text: Text) -> Term | Distribution:
        where = self.where(timing)
        if timing in ("after", "count"):
            law = lower_law(self.names, text, where, Scope.STATE, duration=timing == "after")
        else:
            law = lower(self.names, text, where, Scope.STATE)
        if timing == "after":
            self.names.use(Feature.CLOCKS, self.spec.key_place("after"))
        if isinstance(law, Distribution):
            if timing == "count" and not law.is_count:
                hint = "Use poisson, binomial, bernoulli, geometric or negative_binomial."
                raise ModelError(f"{where} is not a distribution of counts", law.place, hint)
            for arg in law.args:
                self.noting_time(arg, text)
            self.requirements += [r for r in law.requirements if not r.condition.is_constant]
        elif timing == "after" and "faulty" not in law.reads:
            hint = (
                f"Write fixed({text}) for exactly that long, or exponential(mean={text}) for a constant rate."
            )
            raise ModelError(f"{where} must be a distribution", text.place, hint)
        else:
            allowed = "probability" if timing == "probability" else "non-negative"
            self.require(require(self.noting_time(law, text), allowed, where, text.place))
        return law

    def effect(self) -> list[tuple[int | None, dict[int, int], Term]]:
        spec, where = self.spec, self.where("effect")
        if spec.source is not None or spec.to is not None:
            hint = "Use 'from' and 'to' to move one individual, or 'effect' alone for any change."
            raise ModelError(
                f"'{self.name}' has both 'effect' and 'from' or 'to'", spec.key_place("effect"), hint
            )
        if not spec.effect:
            raise ModelError(
                f"{where} is empty", spec.key_place("effect"), "Write changes, as in {S: -1, I: +1}."
            )
        changes = {}
        for name, text in spec.effect.items():
            index, value = compartment_index(self.names, name, where), lower_setting(self.names, text, where)
            if index is None or value is None:
                continue
            if not abs(value) <= limits.COUNT or abs(value - round(value)) > 1e-9:
                message = f"{where} changes '{name}' by {show_number(value)}, which is not a whole count"
                self.names.problems.add(message, text.place, "Use round(...), or a smaller unit.")
            elif self.discrete and value < 0:
                hint = "In discrete time, take individuals out with 'from' and 'probability'."
                self.names.problems.add(f"{where} takes from '{name}'", text.place, hint)
            else:
                changes[index] = round(value)
        return [(None, changes, ONE)]

    def moves(self, source: int | None) -> list[tuple[int | None, dict[int, int], Term]]:
        """The destination, changes and probability of each way to go."""
        spec = self.spec
        if spec.source is None and spec.to is None and not spec.damaged:
            hint = "Add 'from', 'to' or both, or an 'effect'."
            self.names.problems.add(f"'{self.name}' changes nothing", spec.place, hint)
        destinations: list[Text | None] = list(spec.to) if isinstance(spec.to, dict) else [spec.to]
        shares = self.split(spec.to, spec.key_place("to")) if isinstance(spec.to, dict) else [ONE]
        moves = []
        for name, share in zip(destinations, shares, strict=True):
            destination = None if name is None else compartment_index(self.names, name, self.where("to"))
            changes = {} if source is None else {source: -1}
            if destination is not None:
                changes[destination] = changes.get(destination, 0) + 1
            moves.append((destination, changes, share))
        return moves

    def split(self, shares: dict[Text, Text], place: Place) -> list[Term]:
        given = [self.state_term("to", text) for text in shares.values()]
        total = terms.total(given)
        checks = [
            require(share, "probability", f"the probability of '{name}' in {self.where('to')}", text.place)
            for share, (name, text) in zip(given, shares.items(), strict=True)
        ]
        message = f"the probabilities in {self.where('to')} sum to {{}}, not to 1"
        hint = "Write the last as 1 minus the others. Those who die need a transition of their own."
        checks.append(
            Requirement(apply("le", apply("abs", total - 1), SPLIT_TOLERANCE), total, message, place, hint)
        )
        for check in checks:
            self.require(check)
        if not total.is_constant:
            valid = terms.all_of(check.condition for check in checks)
            return [terms.select(valid, share / total, terms.UNDEFINED) for share in given]
        return given if self.names.value(total) == 1 else [share / total for share in given]

    def branch(
        self, source: int | None, total: Term, destination: int | None, changes: dict[int, int], share: Term
    ) -> Branch:
        needs = {index: -change for index, change in changes.items() if change < 0}
        if source is not None:
            needs[source] = 1
        rate = ZERO if total is ZERO else share * total
        if rate is not ZERO and not share.is_constant:  # a share of 0/0 is harmless while nothing happens
            rate = terms.select(apply("eq", total, 0), 0, rate)
        possible = terms.all_of([self.guard, *(apply("ge", self.state(i), n) for i, n in needs.items())])
        effect = tuple((index, change) for index, change in changes.items() if change)
        propensity = ZERO if rate is ZERO else terms.select(possible, rate, 0)
        return Branch(self.index, destination, effect, tuple(needs.items()), share, rate, propensity)


def counted(transition: Transition, counter: int) -> Transition:
    """The transition, with each firing also adding one to a counter."""
    branches = (replace(branch, effect=(*branch.effect, (counter, 1))) for branch in transition.branches)
    return replace(transition, branches=tuple(branches))
