"""`events` in numba loops: timed, periodic and triggered by the state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochmodel import limits
from stochmodel.compiler.model import CompartmentModel
from stochmodel.expr import terms
from stochmodel.expr.distributions import WHOLE_ABSOLUTE, WHOLE_AT_MOST, WHOLE_RELATIVE
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.terms import Term
from stochmodel.native.calls import call
from stochmodel.native.instants import occurrence
from stochmodel.native.jit import inlined, lean
from stochmodel.runners.course import (
    BAD_EVENT,
    CASCADE,
    CULPRIT,
    DUE,
    GOING,
    REACHED_UNTIL,
    STOPPED,
    Course,
    Integers,
    condition,
    end_run,
    log_jump,
    look,
)
from stochmodel.runners.graph import Graph, refresh
from stochmodel.runners.looping import compressed, integers, padded

FIRED = -1  # a status that no loop returns


class Interventions(NamedTuple):
    timetable: int  # the function for the first time and the period of each event; infinite if it has none
    timing: Floats
    occurred: Floats  # how often each timed event has
    due: Floats
    triggered: Integers  # the events that have a condition
    was_true: Integers  # by trigger
    pending: Integers
    fired: Integers  # one entry: how many have fired in the cascade under way
    assignments: Integers  # a function for each event
    starts: Integers
    targets: Integers
    values: Floats
    compartments: int
    first_label: int
    timed_triggers: bool


def event_terms(model: CompartmentModel) -> list[list[Term]]:
    """The groups to compile: the timetable, then each event's new values."""
    never = terms.number(math.inf)
    timetable = [term or never for event in model.events for term in (event.at, event.every)]
    return [timetable, *([value for _, value in event.assignments] for event in model.events)]


def triggers(model: CompartmentModel) -> list[Term]:
    return [event.when for event in model.events if event.when]


def make_interventions(model: CompartmentModel, addresses: Sequence[int], first_label: int) -> Interventions:
    """`addresses` are those of `event_terms`; the events' labels start at `first_label`."""
    count, conditions = len(model.events), triggers(model)
    starts, targets = compressed([[target for target, _ in event.assignments] for event in model.events])
    return Interventions(
        timetable=addresses[0],
        timing=padded(2 * count),
        occurred=padded(count),
        due=padded(count),
        triggered=integers(i for i, event in enumerate(model.events) if event.when),
        was_true=padded(len(conditions), np.int64),
        pending=padded(len(conditions), np.int64),
        fired=padded(1, np.int64),
        assignments=integers(addresses[1:]),
        starts=starts,
        targets=integers(targets),
        values=padded(len(targets)),
        compartments=len(model.compartments),
        first_label=first_label,
        timed_triggers=any("time" in when.reads for when in conditions),
    )


@inlined
def arm(course: Course, events: Interventions) -> None:
    """Set the events up for a run that has just begun. A trigger that is true already has not turned true."""
    if len(events.due):
        call(events.timetable, course.state, course.inputs, 0.0, 0.0, events.timing)
        for i in range(len(events.due)):
            events.occurred[i], events.due[i] = 0.0, events.timing[2 * i]
            course.clock[DUE] = min(course.clock[DUE], events.due[i])
        look(course, 0.0)
        for k in range(len(events.triggered)):
            events.was_true[k] = condition(course, k)


@inlined
def settle(course: Course, events: Interventions, graph: Graph | None, now: float) -> int:
    """After any change of the state or the time: look, fire the events, and end the run if it is over."""
    while True:
        status = settle_singly(course, events, now)
        if status != FIRED:
            return status
        if graph is not None:  # noqa: SIM102  (numba drops the branch only if it tests nothing else)
            if course.clock[DUE] > now:  # nothing reads the graph between timed events
                refresh(course, graph)


@inlined
def settle_singly(course: Course, events: Interventions, now: float) -> int:
    """Like `settle`, but returns FIRED after each event. Follow the change, and call it again."""
    stop = not events.fired[0] and look(course, now)
    if events.fired[0] or _is_pending(course, events, now):
        status = _fire_next(course, events, now)
        if status != GOING:
            return status
        stop = look(course, now)
    if stop or now >= course.until:
        end_run(course, now, STOPPED if stop else REACHED_UNTIL)
    return GOING


@inlined
def _is_pending(course: Course, events: Interventions, now: float) -> bool:
    turned = False
    for k in range(len(events.triggered)):
        turned |= condition(course, k) != bool(events.was_true[k])
    return bool(turned or course.clock[DUE] <= now)


@lean
def _fire_next(course: Course, events: Interventions, now: float) -> int:
    """Timed events first, in order of time and then of the file; then triggers, round by round."""
    if course.clock[DUE] <= now:
        return _fire(course, events, _take_timed(course, events), now)
    for new_round in (False, True):
        if new_round:
            look(course, now)
            for k in range(len(events.triggered)):
                events.pending[k] = condition(course, k) and not events.was_true[k]
                events.was_true[k] = condition(course, k)
        for k in range(len(events.triggered)):
            if events.pending[k]:
                events.pending[k] = 0
                return _fire(course, events, events.triggered[k], now)
    events.fired[0] = 0
    return GOING


@inlined
def _take_timed(course: Course, events: Interventions) -> int:
    """The timed event that is due first, which moves on to its next occurrence."""
    first = 0
    for i in range(len(events.due)):
        if events.due[i] < events.due[first]:
            first = i
    events.occurred[first] += 1
    events.due[first] = occurrence(
        events.timing[2 * first], events.timing[2 * first + 1], events.occurred[first]
    )
    course.clock[DUE] = math.inf
    for due in events.due:
        course.clock[DUE] = min(course.clock[DUE], due)
    return first


@lean
def _fire(course: Course, events: Interventions, event: int, now: float) -> int:
    course.control[CULPRIT] = event
    events.fired[0] += 1
    if events.fired[0] > limits.EVENTS_AT_ONCE + len(events.due):
        return CASCADE
    start, values = events.starts[event], events.values
    call(events.assignments[event], course.state, course.inputs, now, now, values)
    for k in range(events.starts[event + 1] - start):
        if events.targets[start + k] < events.compartments:
            whole = np.rint(values[k])
            slack = min(whole * WHOLE_RELATIVE + WHOLE_ABSOLUTE, WHOLE_AT_MOST)
            if not (0 <= whole <= limits.COUNT and abs(values[k] - whole) <= slack):
                return BAD_EVENT
            values[k] = abs(whole)
        elif not math.isfinite(values[k]):
            return BAD_EVENT
    for k in range(events.starts[event + 1] - start):
        course.state[events.targets[start + k]] = values[k]
    log_jump(course, now, events.first_label + event, 1.0)
    return FIRED
