"""Compiles a compartment model, phase by phase."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping

from stochmodel.compiler import definitions
from stochmodel.compiler.events import compile_event, free_parameters
from stochmodel.compiler.model import CompartmentModel, Feature, Source, Transition, Variable
from stochmodel.compiler.namespace import FAULTY, Namespace, Scope
from stochmodel.compiler.resolution import lower_law
from stochmodel.compiler.transitions import TransitionCompiler, compartment_index, counted
from stochmodel.errors import Problems, did_you_mean, listing
from stochmodel.expr import syntax, terms
from stochmodel.expr.distributions import Distribution, Requirement, require
from stochmodel.expr.lowering import Lowering
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Text
from stochmodel.spec.compartments import AgedSpec, CompartmentSpec, TransitionSpec

# Exits in one step may sum past 1 by this much, which is rounding error.
EXIT_TOLERANCE = 1e-12


def compile_compartments(source: Source, problems: Problems) -> CompartmentModel:
    spec = source.spec
    assert isinstance(spec, CompartmentSpec)
    names = Namespace(problems)
    discrete = spec.time == "discrete"
    if discrete:
        names.use(Feature.DISCRETE, spec.key_place("time"))
    compartments = [name for name in spec.compartments if names.declare(name, "a compartment")]
    if not spec.compartments:
        problems.add("there are no compartments", spec.key_place("compartments"), "Write {S: 99, I: 1}.")
    definitions.declare_shared(names, spec)
    definitions.define_parameters(names, source)
    _define_compartments(names, {name: spec.compartments[name] for name in compartments})
    free_parameters(names, spec.events)

    named = _name_transitions(spec, problems)
    counters = Counters(names, named)
    names.functions["fired"] = counters.fired
    definitions.define_observables(names, spec)
    transitions, events = [], []
    for index, (name, transition) in enumerate(named.items()):
        with problems.catch():
            if compiled := TransitionCompiler(names, index, name, transition, discrete).compile():
                transitions.append(compiled)
    _check_exits(names, transitions)
    for name, event in spec.events.items():
        with problems.catch():
            events.append(compile_event(names, name, event))
    infected = dict.fromkeys(compartment_index(names, name, "'infected'") for name in spec.infected)

    shared = definitions.finish(names, source, list(compartments), discrete)
    return CompartmentModel(
        **shared,
        transitions=tuple(map(counters.attach, transitions)),
        events=tuple(events),
        infected=tuple(index for index in infected if index is not None),
    )


def _define_compartments(names: Namespace, initial: Mapping[Text, Text | AgedSpec]) -> None:
    counts = {name: value.count if isinstance(value, AgedSpec) else value for name, value in initial.items()}
    definitions.define_initial_values(names, counts)
    for name, value in initial.items():
        age: Term | Distribution | None = None
        if isinstance(value, AgedSpec) and value.age is not None:
            where = f"the initial age in '{name}'"
            age = lower_law(names, value.age, where, Scope.SETTING, duration=True)
            if isinstance(age, Term):
                names.require(require(age, "non-negative", where, value.age.place))
        variable = Variable(str(name), "compartment", names.start.get(name, FAULTY), counts[name].place, age)
        names.live[name] = names.add_variable(variable)


def _name_transitions(spec: CompartmentSpec, problems: Problems) -> dict[str, TransitionSpec]:
    if not spec.transitions:
        hint = "Add one, such as 'recovery: {from: I, to: R, per_capita: 0.2}'."
        problems.add("there are no transitions", spec.key_place("transitions"), hint)
    if isinstance(spec.transitions, dict):
        for key, transition in spec.transitions.items():
            if "[" in key:
                message = f"'{key}' has an index, and this version does not support 'groups'"
                problems.add(message, key.place, "Write out one transition for each group.")
            if transition.name not in (None, key):
                message = f"'{key}' has a second name, '{transition.name}'"
                problems.add(message, transition.key_place("name"), "Remove 'name': the key is the name.")
        return {str(key): transition for key, transition in spec.transitions.items()}
    named: dict[str, TransitionSpec] = {}
    for number, transition in enumerate(spec.transitions, 1):
        name = str(transition.name or f"transition_{number}")
        if name in named:
            problems.add(f"two transitions are named '{name}'", transition.place, "Rename one of them.")
        named.setdefault(name, transition)
    return named


class Counters:
    """Gives a transition a counter in the state the first time that `fired` asks for it."""

    def __init__(self, names: Namespace, transitions: Collection[str]) -> None:
        self.names, self.transitions = names, transitions
        self.leaves: dict[str, Term] = {}

    def fired(self, node: syntax.Call, lowering: Lowering) -> Term:
        operand = lowering.arguments(node, "transition")[0]
        name = lowering.source(operand)
        if name not in self.transitions:
            hint = did_you_mean(name, self.transitions, f"The transitions are {listing(self.transitions)}.")
            raise lowering.error(f"unknown transition '{name}'", operand, hint)
        if name not in self.leaves:
            counter = Variable(f"fired({name})", "counter", terms.ZERO, lowering.place(node))
            self.leaves[name] = self.names.add_variable(counter)
        return self.leaves[name]

    def attach(self, transition: Transition) -> Transition:
        leaf = self.leaves.get(transition.name)
        return counted(transition, leaf.index) if leaf else transition


def exits_requirement(compartment: str, exits: list[Transition]) -> Requirement:
    """In discrete time, the chances of leaving a compartment sum to 1 at most."""
    total = terms.total(terms.select(t.guard, t.law, 0) for t in exits if isinstance(t.law, Term))
    message = f"the probabilities of leaving '{compartment}' ({listing(t.name for t in exits)}) sum to {{}}"
    hint = "They are one draw, so they must sum to 1 at most. To apply p then q, write p and (1 - p) * q."
    return Requirement(terms.apply("le", total, 1 + EXIT_TOLERANCE), total, message, exits[-1].place, hint)


def _check_exits(names: Namespace, transitions: list[Transition]) -> None:
    """Check the exits whose chance is the same in every state; runners check the rest."""
    exits: defaultdict[int, list[Transition]] = defaultdict(list)
    for t in transitions:
        fixed = isinstance(t.law, Term) and t.law.is_constant and t.guard.is_constant
        if t.timing == "probability" and t.source is not None and fixed:
            exits[t.source].append(t)
    for source, competing in exits.items():
        if len(competing) > 1:
            names.require(exits_requirement(names.variables[source].name, competing))
