"""Exact simulation in discrete time: each step is one multinomial draw for each compartment."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from stochmodel import limits
from stochmodel.compiler.compartments import EXIT_TOLERANCE
from stochmodel.compiler.draws import Block
from stochmodel.compiler.faults import Moment
from stochmodel.compiler.model import CompartmentModel, Transition
from stochmodel.errors import RunError
from stochmodel.expr import terms
from stochmodel.expr.bounds import bounds
from stochmodel.expr.distributions import Distribution, nearly_whole
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.terms import ONE, ZERO, Term, apply, select
from stochmodel.native import variates
from stochmodel.native.calls import call
from stochmodel.native.jit import inlined, lean_loop
from stochmodel.runners import course as shared
from stochmodel.runners.base import Job
from stochmodel.runners.between import FOREVER
from stochmodel.runners.course import Course, Integers
from stochmodel.runners.interventions import (
    Interventions,
    arm,
    event_fault,
    event_terms,
    make_interventions,
    settle,
    triggers,
)
from stochmodel.runners.looping import LoopRunner, compressed, integers, padded
from stochmodel.runners.network import Effects, make_effects

_GIVEN, _BINOMIAL, _POISSON, _NEGATIVE_BINOMIAL = range(4)
_FAMILIES = {"binomial": _BINOMIAL, "poisson": _POISSON, "negative_binomial": _NEGATIVE_BINOMIAL}
_VALID, _ACTIVE, _HEAD = range(3)


class Draws(NamedTuple):
    """A draw shares a number among branches: a compartment among its exits, or births among destinations."""

    function: int  # whether the step is valid and active; two arguments for each draw; each slot's chance
    values: Floats
    families: Integers
    starts: Integers  # of each draw's slots
    branches: Integers  # by slot
    fired: Floats  # by slot


class _Draw(NamedTuple):
    family: int
    args: tuple[Term, Term]
    chances: dict[int, Term]  # by branch
    valid: Term
    active: Term


def _exits(model: CompartmentModel, source: int, exits: list[tuple[int, Transition]]) -> _Draw:
    count = model.names[model.variables[source].name]
    chances, checks = {}, []
    for first, transition in exits:
        assert isinstance(transition.law, Term)
        checks.append(select(transition.guard, terms.between(0, transition.law, 1), 1))
        for k, branch in enumerate(transition.branches):
            chance = transition.law * branch.probability
            if not branch.probability.is_constant:
                chance = select(apply("eq", transition.law, 0), 0, chance)
            chances[first + k] = select(transition.guard, chance, 0)
    total, occupied = terms.total(chances.values()), apply("gt", count, 0)
    valid = select(occupied, terms.all_of([*checks, apply("le", total, 1 + EXIT_TOLERANCE)]), 1)
    return _Draw(_GIVEN, (count, ZERO), chances, valid, apply("and", occupied, apply("ne", total, 0)))


def _births(first: int, transition: Transition) -> _Draw:
    law, guard = transition.law, transition.guard
    if isinstance(law, Distribution):
        family, args = _FAMILIES[law.family], (*law.args, ONE)[:2]
        checks = [requirement.condition for requirement in law.requirements]
        mean = args[0] * args[1] if family == _BINOMIAL else args[0]
    else:
        family, args, mean = _GIVEN, (apply("round", law), ONE), law
        checks = [terms.between(0, law, limits.COUNT), nearly_whole(law)]
    chances = {first + k: branch.probability for k, branch in enumerate(transition.branches)}
    active = apply("and", guard, apply("ne", mean, 0))
    split = select(active, apply("ge", terms.total(chances.values()), 0), 1)
    valid = apply("and", select(guard, terms.all_of(checks), 1), split)
    return _Draw(family, (select(guard, args[0], 0), select(guard, args[1], 1)), chances, valid, active)


def _draws(model: CompartmentModel) -> list[_Draw]:
    by_source: dict[int, list[tuple[int, Transition]]] = {}
    births, first = [], 0
    for transition in model.transitions:
        if transition.source is None:
            births.append(_births(first, transition))
        else:
            by_source.setdefault(transition.source, []).append((first, transition))
        first += len(transition.branches)
    return [*(_exits(model, source, exits) for source, exits in by_source.items()), *births]


class StepRunner(LoopRunner):
    """The chain binomial. All transitions of a step read the same state."""

    title = "exact simulation"
    counted = True

    def __init__(self, job: Job) -> None:
        model = self.model = job.model
        assert isinstance(model, CompartmentModel)
        super().__init__(job, [*model.branch_names, *(event.name for event in model.events)])
        draws = self.draws = _draws(model)
        active = reduce(partial(apply, "or"), [draw.active for draw in draws])
        # Called with FOREVER as the end of the interval: a chance that is zero now may rise later.
        ever_active = bounds([active])[0].high
        values = [apply("holds", terms.all_of(draw.valid for draw in draws)), ever_active]
        values += [arg for draw in draws for arg in draw.args]
        values += [chance for draw in draws for chance in draw.chances.values()]
        self.addresses = self.compile(values, *event_terms(model), conditions=triggers(model))
        self.size = len(values)

    def start(self, course: Course, block: Block) -> Callable[[], int]:
        model = self.model
        assert isinstance(model, CompartmentModel)
        starts, branches = compressed([list(draw.chances) for draw in self.draws])
        families = integers(draw.family for draw in self.draws)
        draws = Draws(
            self.addresses[0], padded(self.size), families, starts, integers(branches), padded(len(branches))
        )
        events = make_interventions(model, self.addresses[1:], len(branches))
        return partial(_advance, course, draws, make_effects(model), events)

    def fault(self, status: int, moment: Moment, course: Course) -> RunError:
        return event_fault(status, moment, course) or super().fault(status, moment, course)


@lean_loop
def _advance(course: Course, draws: Draws, effects: Effects, events: Interventions) -> int:
    while shared.take_fuel(course):
        now = course.clock[shared.NOW]
        if not course.control[shared.RUNNING]:
            if not shared.begin_run(course):
                return shared.DONE
            arm(course, events)
            now = 0.0
        else:
            if not shared.take_step(course):
                return shared.TOO_MANY_STEPS
            if not draws.values[_VALID]:
                return shared.BAD_RATE
            shared.hold(course, now, now + 1)
            now += 1
            if not _step(course, draws, effects, now):
                return shared.OVERFLOW
        status = settle(course, events, now)
        if status != shared.GOING:
            return status
        if course.control[shared.RUNNING]:
            call(draws.function, course.state, course.inputs, now, FOREVER, draws.values)
            waiting = course.clock[shared.DUE] < math.inf or events.timed_triggers
            if draws.values[_ACTIVE] == 0 and draws.values[_VALID] and not waiting:
                shared.end_run(course, now, shared.ABSORBED)
    return shared.PAUSED


@inlined
def _step(course: Course, draws: Draws, effects: Effects, now: float) -> bool:
    """False if a count overflows."""
    values, chances = draws.values, _HEAD + 2 * len(draws.families)
    largest = 0.0
    for d in range(len(draws.families)):
        left = _number(course.stream, draws.families[d], values[_HEAD + 2 * d], values[_HEAD + 2 * d + 1])
        unassigned, slack = 1.0, 0.0
        for slot in range(draws.starts[d], draws.starts[d + 1]):
            chance, count = values[chances + slot], 0.0
            if left > 0 and chance > 0:
                # Chances that sum to 1 but for rounding leave no one behind.
                share = 1.0 if chance >= unassigned - slack else chance / unassigned
                count = variates.binomial(course.stream, left, share)
                left, unassigned, slack = left - count, unassigned - chance, slack + 2.3e-16
                branch = draws.branches[slot]
                for k in range(effects.starts[branch], effects.starts[branch + 1]):
                    course.state[effects.variables[k]] += count * effects.changes[k]
                    largest = max(largest, course.state[effects.variables[k]])
                course.clock[shared.EVENTS] += count
            draws.fired[slot] = count
    if len(course.log):
        for slot in range(len(draws.fired)):
            if draws.fired[slot]:
                shared.log_jump(course, now, draws.branches[slot], draws.fired[slot])
    return largest <= limits.COUNT


@inlined
def _number(stream: variates.Stream, family: int, first: float, second: float) -> float:
    if family == _GIVEN:
        return first
    if family == _BINOMIAL:
        return variates.binomial(stream, first, second)
    if family == _POISSON:
        return variates.poisson(stream, first)
    return variates.negative_binomial(stream, first, second)
