"""The race between the clocks of a pool, over a stretch of age, from their cumulative hazards."""

from __future__ import annotations

import math

from stochmodel.expr.evaluate import Floats
from stochmodel.laws.loop import log_survival
from stochmodel.native.jit import inlined, lean
from stochmodel.runners.clocks.layout import BAD_AGE, READ_AT, Clocks
from stochmodel.runners.course import CULPRIT, Course


@lean
def read_levels(course: Course, clocks: Clocks, first: int, end: int, age: float, levels: Floats) -> float:
    """Put the cumulative hazard of laws `first` up to `end` into `levels`, and return their sum.

    If that is NaN, or infinite at an initial age, the loop must return BAD_LAW.
    """
    total = 0.0
    for law in range(first, end):
        levels[law] = -log_survival(clocks.laws, law, clocks.reading, clocks.entry[READ_AT], age)
        if not levels[law] < math.inf and not math.isnan(total):
            course.control[CULPRIT], clocks.entry[BAD_AGE] = law, max(age, 0.0)
        total += levels[law]
    return total


@inlined
def winning_share(first: int, end: int, clock: int, before: Floats, after: Floats) -> float:
    """A clock's share of the rings within a short stretch. Of two that are sure to ring, the first wins."""
    total = 0.0
    for each in range(first, end):
        if after[each] == math.inf:
            return 1.0 if each == clock else 0.0
        total += max(after[each] - before[each], 0.0)
    return float(max(after[clock] - before[clock], 0.0) / total) if total > 0 else 0.0


@inlined
def copy_levels(first: int, end: int, source: Floats, target: Floats) -> None:
    for clock in range(first, end):
        target[clock] = source[clock]
