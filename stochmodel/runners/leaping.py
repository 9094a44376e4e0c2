"""Tau-leaping of second order, with exact steps wherever a leap would be too short or too coarse.

A leap is Anderson and Mattingly's weak trapezoidal step: a half leap at the present rates a(x) to y, then a
half leap at 2 a(y) - a(x). Means and variances both have an error of order two in its length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stochmodel import limits
from stochmodel.compiler.draws import Block
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.terms import Term
from stochmodel.native import variates
from stochmodel.native.jit import inlined, lean, lean_loop
from stochmodel.runners import course as shared
from stochmodel.runners import leap_size, thinning
from stochmodel.runners.base import Job
from stochmodel.runners.between import FOREVER, next_change, pass_time
from stochmodel.runners.course import Course, Integers
from stochmodel.runners.general import TableRunner, exact_step, next_run
from stochmodel.runners.interventions import Interventions, settle
from stochmodel.runners.leap_size import DEFAULT_EPSILON, Sizing, SizingTerms
from stochmodel.runners.looping import padded
from stochmodel.runners.network import Effects, jump, shift
from stochmodel.runners.thinning import Rates

EXACT_STEPS = 64  # before leaping is considered again
LEAST_EVENTS = 8  # with one more for each branch: fewer are quicker one by one
NO_LEAP = shared.OWN_STATUS


class Leap(NamedTuple):
    exact_left: Integers  # one entry
    last_length: Floats  # one entry: where the search for a length that thresholds and t allow starts
    first_rates: Floats  # by branch
    fired: Floats
    before: Floats  # by variable
    midway: Floats


class LeapRunner(TableRunner):
    """Approximate. `job.epsilon` is the share by which a count or a rate may change in a leap."""

    title = "tau-leaping"
    counted = True

    def __init__(
        self, job: Job, groups: Sequence[Sequence[Term]] = (), also_read: Sequence[Term] = ()
    ) -> None:
        """A subclass's `groups` get the addresses `further`. See SizingTerms for `also_read`."""
        super().__init__(job)
        self.epsilon = job.epsilon or DEFAULT_EPSILON
        self.details = {"tau": job.tau} if job.tau else {"epsilon": self.epsilon}
        self.terms = terms = SizingTerms(self.model, self.first_spare, also_read)
        # A guard of a clock that reads the state too must also end an exact step when t opens it.
        switches = [*terms.timed_switches, *also_read]
        addresses = self.compile_table(
            terms.slopes, terms.thresholds, *groups, more_switches=switches, spare=terms.spare
        )
        self.addresses, self.further = addresses[:2], addresses[2:]
        if job.tau:
            self.notes.append(
                f"Approximate: leaps of {job.tau:g}, whose error is not controlled. Halve --tau to see it."
            )
        else:
            self.notes.append(
                f"Approximate: leaps with epsilon = {self.epsilon:g}. Halve --epsilon to see their error."
            )

    def leap_workspace(self) -> tuple[Sizing, Leap]:
        branches, variables = self.branches, len(self.model.variables)
        leap = Leap(padded(1, np.int64), padded(1), *map(padded, [branches, branches, variables, variables]))
        return self.terms.sizing(self.addresses, self.epsilon, self.job.tau), leap

    def start(self, course: Course, block: Block) -> Callable[[], int]:
        return partial(_advance, course, *self.workspace(), *self.leap_workspace())


@lean_loop
def _advance(
    course: Course, rates: Rates, effects: Effects, events: Interventions, sizing: Sizing, leap: Leap
) -> int:
    while shared.take_fuel(course):
        if not course.control[shared.RUNNING]:
            leap.exact_left[0], leap.last_length[0] = 0, math.inf
            status = next_run(course, rates, events, None)
        elif leap.exact_left[0]:
            leap.exact_left[0] -= 1
            status = exact_step(course, rates, effects, events, None)
        else:
            status = _try_leap(course, rates, effects, sizing, leap)
            if status == NO_LEAP:
                leap.exact_left[0], status = EXACT_STEPS, shared.GOING
            elif status == shared.GOING:
                status = settle(course, events, None, course.clock[shared.NOW])
        if status != shared.GOING:
            return status
    return shared.PAUSED


@inlined
def _try_leap(course: Course, rates: Rates, effects: Effects, sizing: Sizing, leap: Leap) -> int:
    now = course.clock[shared.NOW]
    if not thinning.evaluate(course, rates, now):
        return NO_LEAP
    leaping, critical = leap_size.partition(course, rates, effects, sizing)
    least = LEAST_EVENTS + rates.branches
    if leaping <= least * critical:
        return NO_LEAP
    shortest = least / leaping
    length, trend = leap_size.longest_leap(course, rates, sizing, now)
    if length < shortest:
        return NO_LEAP
    remember(course, rates, leap)
    limit = next_stop(course, now)
    wary = rates.forcings or len(sizing.owners)
    if wary:
        length = min(length, max(2 * leap.last_length[0], shortest))
    while length >= shortest:
        end = leap_end(now, length, limit, fixed=bool(sizing.fixed))
        change = next_change(course, now, end)
        if math.isnan(change):
            return shared.UNRESOLVED
        end = min(end, change)
        if end > now and (not wary or is_safe(course, rates, sizing, now, end)):
            end, fires = critical_firing(course, now, end, critical, trend)
            if _leap(course, rates, effects, sizing, leap, now, end):
                leap.last_length[0] = length
                return _land(course, rates, effects, sizing, leap, now, end, fires)
            for i in range(len(leap.before)):
                course.state[i] = leap.before[i]
        length = min(length, end - now) / 2
    leap.last_length[0] = shortest
    return NO_LEAP


@inlined
def remember(course: Course, rates: Rates, leap: Leap) -> None:
    for j in range(rates.branches):
        leap.first_rates[j] = thinning.propensity(rates, j)
    for i in range(len(leap.before)):
        leap.before[i] = course.state[i]


@inlined
def next_stop(course: Course, now: float) -> float:
    """The next time that no leap may pass: that of an output or an event, or the last."""
    shared.record(course, np.nextafter(now, math.inf))
    output = course.times[course.control[shared.RECORDED]]
    return float(min(output, course.clock[shared.DUE], course.until, FOREVER))


@inlined
def critical_firing(course: Course, now: float, end: float, rate: float, trend: float) -> tuple[float, bool]:
    """The end of a leap, and whether a critical branch fires there: where their hazard uses up a draw."""
    wait, span = variates.exponential(course.stream) if rate or trend else math.inf, end - now
    if span * (rate + trend * span / 2) > wait:  # the hazard is taken as linear
        return now + 2 * wait / (rate + math.sqrt(rate * rate + 2 * trend * wait)), True
    return end, False


@inlined
def critical_branch(course: Course, rates: Rates, sizing: Sizing) -> int:
    """One of the critical branches, by their propensities; -1 if these are all zero."""
    total = 0.0
    for j in range(rates.branches):
        total += sizing.critical[j] * thinning.propensity(rates, j)
    threshold = variates.uniform(course.stream) * total
    for j in range(rates.branches):
        threshold -= sizing.critical[j] * thinning.propensity(rates, j)
        if threshold < 0:
            return j
    return -1


@inlined
def leap_end(now: float, length: float, limit: float, fixed: bool) -> float:
    """Where a leap ends: at `limit`, or so that equal leaps reach it without a sliver left over."""
    leaps = (limit - now) / length
    if leaps <= 1 + 1e-9:
        return limit
    return now + (length if fixed or leaps > 8 else (limit - now) / math.ceil(leaps))


@inlined
def is_safe(course: Course, rates: Rates, sizing: Sizing, now: float, end: float) -> bool:
    steady = not rates.forcings or leap_size.is_steady(course, rates, sizing, now, end)
    return steady and (not len(sizing.owners) or leap_size.is_clear(course, sizing, now, end))


@inlined
def _leap(
    course: Course, rates: Rates, effects: Effects, sizing: Sizing, leap: Leap, now: float, end: float
) -> bool:
    """Both half leaps. False if a count turns negative or a rate invalid, so that a shorter one is due."""
    state, half = course.state, (end - now) / 2
    for stage in range(2):
        for j in range(rates.branches):
            count = 0.0
            if not sizing.critical[j]:
                rate = (
                    2 * thinning.propensity(rates, j) - leap.first_rates[j] if stage else leap.first_rates[j]
                )
                count = variates.poisson(course.stream, min(rate * half, 2.0**62))
                shift(state, effects, j, count)
            leap.fired[j] = leap.fired[j] + count if stage else count
        for k in range(len(effects.variables)):
            if state[effects.variables[k]] < 0:
                return False
        if not thinning.evaluate(course, rates, now + half):
            return False
        if not stage:
            for i in range(len(leap.midway)):
                leap.midway[i] = state[i]
    return True


@inlined
def _land(
    course: Course,
    rates: Rates,
    effects: Effects,
    sizing: Sizing,
    leap: Leap,
    now: float,
    end: float,
    fires: bool,
) -> int:
    """Account for a leap that was made, and fire a critical branch if one is due."""
    if not shared.take_step(course):
        return shared.TOO_MANY_STEPS
    if len(course.kinds):
        track(course, leap, now, end)
    course.clock[shared.NOW] = end
    for j in range(rates.branches):
        course.clock[shared.EVENTS] += leap.fired[j]
        if leap.fired[j]:
            shared.log_jump(course, end, j, leap.fired[j])
    branch = critical_branch(course, rates, sizing) if fires else -1
    if branch >= 0:
        jump(course, effects, branch, end)
    for k in range(len(effects.variables)):
        if course.state[effects.variables[k]] > limits.COUNT:
            return shared.OVERFLOW
    return shared.GOING


@lean
def track(course: Course, leap: Leap, now: float, end: float) -> None:
    """Show the trackers the three known states, each for the time nearest to it: the trapezoidal rule."""
    state, quarter = course.state, (end - now) / 4
    for i in range(len(leap.before)):
        state[i], leap.before[i] = leap.before[i], state[i]
    for stage in range(3):
        start = now + max(2 * stage - 1, 0) * quarter
        if stage:
            for i in range(len(leap.before)):
                state[i] = leap.midway[i] if stage == 1 else leap.before[i]
            shared.look(course, now + 2 * quarter if stage == 1 else np.nextafter(end, 0.0))
        pass_time(course, start, end if stage == 2 else now + (2 * stage + 1) * quarter)
