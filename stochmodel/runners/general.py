"""Exact simulation with rates in t, events, and conditions in t: what the vector kernel does not take."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from stochmodel.compiler.draws import Block
from stochmodel.compiler.faults import Moment
from stochmodel.compiler.model import CompartmentModel
from stochmodel.errors import RunError
from stochmodel.expr.terms import Term
from stochmodel.native.jit import inlined, lean_loop
from stochmodel.runners import course as shared
from stochmodel.runners import thinning
from stochmodel.runners.base import Job
from stochmodel.runners.between import next_change, pass_time
from stochmodel.runners.course import Course
from stochmodel.runners.interventions import (
    Interventions,
    arm,
    event_fault,
    event_terms,
    make_interventions,
    settle,
    triggers,
)
from stochmodel.runners.looping import LoopRunner
from stochmodel.runners.network import Effects, jump, make_effects
from stochmodel.runners.thinning import INVALID, NEVER, NOTHING, Rates


class TableRunner(LoopRunner):
    """What the loops over a transition table in continuous time share."""

    def __init__(self, job: Job) -> None:
        assert isinstance(job.model, CompartmentModel)
        model = self.model = job.model
        super().__init__(job, [*model.branch_names, *(event.name for event in model.events)])
        self.effects = make_effects(model)
        self._rates, spare = thinning.rate_terms([b.propensity for b in model.branches], len(model.variables))
        self.first_spare = len(model.variables) + spare

    def compile_table(
        self, *groups: Sequence[Term], more_switches: Sequence[Term] = (), spare: int = 0
    ) -> list[int]:
        """Compile rates, events, and further groups whose spare entries start at `first_spare`."""
        model = self.model
        addresses = self.compile(
            *groups,
            *self._rates,
            *event_terms(model),
            conditions=triggers(model),
            more_switches=more_switches,
            spare=self.first_spare - len(model.variables) + spare,
        )
        self._addresses = addresses[len(groups) :]
        return addresses[: len(groups)]

    def workspace(self) -> tuple[Rates, Effects, Interventions]:
        branches = len(self.effects.starts) - 1
        rates = thinning.make_rates(branches, self._addresses[:3], timed=bool(self._rates[1]))
        return rates, self.effects, make_interventions(self.model, self._addresses[3:], branches)

    def fault(self, status: int, moment: Moment, course: Course) -> RunError:
        return event_fault(status, moment, course) or super().fault(status, moment, course)


class GeneralRunner(TableRunner):
    """The direct method, with thinning for rates in t. Exact."""

    title = "exact simulation"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.compile_table()

    def start(self, course: Course, block: Block) -> Callable[[], int]:
        return partial(_advance, course, *self.workspace())


@lean_loop
def _advance(course: Course, rates: Rates, effects: Effects, events: Interventions) -> int:
    while shared.take_fuel(course):
        if course.control[shared.RUNNING]:
            status = exact_step(course, rates, effects, events)
        else:
            status = next_run(course, rates, events)
        if status != shared.GOING:
            return status
    return shared.PAUSED


@inlined
def next_run(course: Course, rates: Rates, events: Interventions) -> int:
    if not shared.begin_run(course):
        return shared.DONE
    thinning.reset(rates)
    arm(course, events)
    return settle(course, events, 0.0)


@inlined
def exact_step(course: Course, rates: Rates, effects: Effects, events: Interventions) -> int:
    """Go on to the next jump, or to an event or a change of a condition that comes before it.

    A jump that is forestalled is forgotten, which is exact because the process has no memory.
    """
    now, due = course.clock[shared.NOW], course.clock[shared.DUE]
    limit = min(due, course.until)
    time, branch = thinning.next_jump(course, rates, now, limit)
    at_rest = (branch == NEVER or time == limit == math.inf) and due == math.inf
    if time > limit:
        time, branch = limit, NOTHING
    if events.timed_triggers or not at_rest:
        change = next_change(course, now, time)
        if math.isnan(change):
            return shared.UNRESOLVED
        if change < math.inf:
            time, branch, at_rest = change, NOTHING, False
    if at_rest:
        shared.end_run(course, now, shared.ABSORBED)
        return shared.GOING
    if time < course.until and not shared.take_step(course):
        return shared.TOO_MANY_STEPS
    pass_time(course, now, time)
    if branch == INVALID:
        return shared.BAD_RATE
    if branch >= 0:
        jump(course, effects, branch, time)
    return settle(course, events, time)
