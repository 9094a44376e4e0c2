"""Tau-leaping of second order, with exact steps wherever a leap would be too short or too coarse.

A leap is Anderson and Mattingly's weak trapezoidal step: a half leap at the present rates a(x) to y, then a
half leap at 2 a(y) - a(x). Means and variances both have an error of order two in its length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from stochmodel import limits
from stochmodel.compiler.draws import Block
from stochmodel.expr.evaluate import Floats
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

_EXACT_STEPS = 64  # before leaping is considered again
_LEAST_EVENTS = 8  # with one more for each branch: fewer are quicker one by one
_NO_LEAP = shared.OWN_STATUS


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

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.epsilon = job.epsilon or DEFAULT_EPSILON
        self.details = {"tau": job.tau} if job.tau else {"epsilon": self.epsilon}
        self.terms = terms = SizingTerms(self.model, self.first_spare)
        self.addresses = self.compile_table(
            terms.slopes, terms.thresholds, more_switches=terms.timed_switches, spare=terms.spare
        )
        if job.tau:
            self.notes.append(
                f"Approximate: leaps of {job.tau:g}, whose error is not controlled. Halve --tau to see it."
            )
        else:
            self.notes.append(
                f"Approximate: leaps with epsilon = {self.epsilon:g}. Halve --epsilon to see their error."
            )

    def start(self, course: Course, block: Block) -> Callable[[], int]:
        branches, variables = len(self.effects.starts) - 1, len(self.model.variables)
        leap = Leap(padded(1, np.int64), padded(1), *map(padded, [branches, branches, variables, variables]))
        sizing = self.terms.sizing(self.addresses, self.epsilon, self.job.tau)
        return partial(_advance, course, *self.workspace(), sizing, leap)


@lean_loop
def _advance(
    course: Course, rates: Rates, effects: Effects, events: Interventions, sizing: Sizing, leap: Leap
) -> int:
    while shared.take_fuel(course):
        if not course.control[shared.RUNNING]:
            leap.exact_left[0], leap.last_length[0] = 0, math.inf
            status = next_run(course, rates, events)
        elif leap.exact_left[0]:
            leap.exact_left[0] -= 1
            status = exact_step(course, rates, effects, events)
        else:
            status = _try_leap(course, rates, effects, sizing, leap)
            if status == _NO_LEAP:
                leap.exact_left[0], status = _EXACT_STEPS, shared.GOING
            elif status == shared.GOING:
                status = settle(course, events, course.clock[shared.NOW])
        if status != shared.GOING:
            return status
    return shared.PAUSED


@inlined
def _try_leap(course: Course, rates: Rates, effects: Effects, sizing: Sizing, leap: Leap) -> int:
    now = course.clock[shared.NOW]
    if not thinning.evaluate(course, rates, now):
        return _NO_LEAP
    leaping, critical = leap_size.partition(course, rates, effects, sizing)
    least = _LEAST_EVENTS + rates.branches
    if leaping <= least * critical:
        return _NO_LEAP
    shortest = least / leaping
    length, trend = leap_size.longest_leap(course, rates, sizing, now)
    if length < shortest:
        return _NO_LEAP
    for j in range(rates.branches):
        leap.first_rates[j] = thinning.propensity(rates, j)
    for i in range(len(leap.before)):
        leap.before[i] = course.state[i]

    shared.record(course, np.nextafter(now, math.inf))
    limit = min(
        course.times[course.control[shared.RECORDED]], course.clock[shared.DUE], course.until, FOREVER
    )
    wary = rates.forcings or len(sizing.owners)
    if wary:
        length = min(length, max(2 * leap.last_length[0], shortest))
    while length >= shortest:
        end = _end(now, length, limit, fixed=bool(sizing.fixed))
        change = next_change(course, now, end)
        if math.isnan(change):
            return shared.UNRESOLVED
        end = min(end, change)
        if end > now and (not wary or _is_safe(course, rates, sizing, now, end)):
            # The critical branches fire once at most, where their hazard, taken as linear, uses up a draw.
            wait, span = variates.exponential(course.stream) if critical or trend else math.inf, end - now
            fires = span * (critical + trend * span / 2) > wait
            if fires:
                end = now + 2 * wait / (critical + math.sqrt(critical * critical + 2 * trend * wait))
            if _leap(course, rates, effects, sizing, leap, now, end):
                leap.last_length[0] = length
                return _land(course, rates, effects, sizing, leap, now, end, fires)
            for i in range(len(leap.before)):
                course.state[i] = leap.before[i]
        length = min(length, end - now) / 2
    leap.last_length[0] = shortest
    return _NO_LEAP


@inlined
def _end(now: float, length: float, limit: float, fixed: bool) -> float:
    """Where a leap ends: at `limit`, or so that equal leaps reach it without a sliver left over."""
    leaps = (limit - now) / length
    if leaps <= 1 + 1e-9:
        return limit
    return now + (length if fixed or leaps > 8 else (limit - now) / math.ceil(leaps))


@inlined
def _is_safe(course: Course, rates: Rates, sizing: Sizing, now: float, end: float) -> bool:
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
        _track(course, leap, now, end)
    course.clock[shared.NOW] = end
    critical = 0.0
    for j in range(rates.branches):
        course.clock[shared.EVENTS] += leap.fired[j]
        critical += sizing.critical[j] * thinning.propensity(rates, j)
        if leap.fired[j]:
            shared.log_jump(course, end, j, leap.fired[j])
    if fires:
        threshold = variates.uniform(course.stream) * critical
        for j in range(rates.branches):
            threshold -= sizing.critical[j] * thinning.propensity(rates, j)
            if threshold < 0:
                jump(course, effects, j, end)
                break
    for k in range(len(effects.variables)):
        if course.state[effects.variables[k]] > limits.COUNT:
            return shared.OVERFLOW
    return shared.GOING


@lean
def _track(course: Course, leap: Leap, now: float, end: float) -> None:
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
