"""What a loop calls for law number k. NaN stands for a law that is not valid, or an age that no one reaches."""

from __future__ import annotations

import math

import numpy as np

from stochmodel.expr.evaluate import Floats
from stochmodel.expr.laws.profile import HORIZON
from stochmodel.laws.expressions import (
    integrate,
    last_piece,
    survival_at,
    table_age,
    table_level,
    thin,
    value_at,
)
from stochmodel.laws.layout import (
    ARGS,
    BINOMIAL,
    CHANGES,
    COUNT,
    EACH_CALL,
    EACH_RUN,
    EMPIRICAL,
    END,
    FAMILY,
    FUNCTION,
    GAMMA,
    HAZARD,
    LOGNORMAL,
    NEVER,
    RIGHT,
    SURVIVAL,
    Laws,
)
from stochmodel.laws.named import draw_named, invert_named, named_at
from stochmodel.native import variates
from stochmodel.native.calls import call
from stochmodel.native.jit import inlined, lean
from stochmodel.native.variates import Stream

__all__ = ["FRESH", "Laws", "begin_laws", "draw", "hazard", "log_survival"]

FRESH = -1.0  # the age of a clock that starts now: even a duration of 0 is still possible
_TRIES = 4


@lean
def begin_laws(laws: Laws, run: int) -> None:
    """Load the constants of a run, counted within its block."""
    if len(laws.starts) > 1 or run == 0:
        for i in range(laws.starts.shape[1]):
            laws.inputs[i] = laws.starts[min(run, len(laws.starts) - 1), i]
        for k in range(len(laws.heads)):
            if laws.heads[k, CHANGES] == EACH_RUN:
                call(
                    laws.heads[k, FUNCTION],
                    laws.out,
                    laws.inputs,
                    0.0,
                    0.0,
                    laws.values[laws.heads[k, ARGS] :],
                )


@inlined
def _load(laws: Laws, k: int, state: Floats, time: float) -> bool:
    """Bring the arguments up to date. Returns whether they are valid."""
    first = laws.heads[k, ARGS]
    if laws.heads[k, FAMILY] >= SURVIVAL:
        laws.inputs[-1] = time
    elif laws.heads[k, CHANGES] == EACH_CALL:
        call(laws.heads[k, FUNCTION], state, laws.inputs, time, time, laws.values[first:])
    return bool(laws.values[first] == 1)


@inlined
def draw(laws: Laws, k: int, state: Floats, time: float, age: float, stream: Stream) -> float:
    """A whole duration, given that it is longer than `age`. Infinite for one who never leaves."""
    if not _load(laws, k, state, time):
        return math.nan
    family, first = laws.heads[k, FAMILY], laws.heads[k, ARGS]
    if age < 0 and family == GAMMA:
        return variates.gamma(stream, laws.values[first + 1]) * float(laws.values[first + 2])
    if age < 0 and family < EMPIRICAL:
        return draw_named(family, laws.values[first + 1], laws.values[first + 2], stream)
    return _draw(laws, k, state, float(age), stream)


@inlined
def log_survival(laws: Laws, k: int, state: Floats, time: float, age: float) -> float:
    """log P(T > age)."""
    if not _load(laws, k, state, time):
        return math.nan
    return 0.0 if age < 0 else _at(laws, k, state, min(float(age), 1e300))[0]


@inlined
def hazard(laws: Laws, k: int, state: Floats, time: float, age: float) -> float:
    """Of the continuous part of the law."""
    if not _load(laws, k, state, time):
        return math.nan
    if age < 0:
        return 0.0
    if laws.heads[k, FAMILY] == HAZARD:
        rate = value_at(laws, k, state, age)
        return max(rate, 0.0) if rate * max(age, 1e-300) >= -1e-12 else math.nan
    if laws.heads[k, FAMILY] == SURVIVAL:
        return survival_at(laws, k, state, float(age))[1]
    return _at(laws, k, state, float(age))[1]


@lean
def _at(laws: Laws, k: int, state: Floats, age: float) -> tuple[float, float]:
    """The log survival, and the hazard if it comes at no cost, else 0."""
    family, first, count = laws.heads[k, FAMILY], laws.heads[k, ARGS], laws.heads[k, COUNT]
    if family < EMPIRICAL:
        return named_at(family, laws.values[first + 1], laws.values[first + 2], age)
    if family == EMPIRICAL:
        return float(np.log(_longer(laws, k, age) / count)), 0.0
    age, since, level = min(age, HORIZON), 0.0, 0.0
    if count:
        last = last_piece(laws, k)
        since, level = laws.pieces[last, RIGHT], laws.pieces[last, END]
        if age <= since:
            return -table_level(laws, k, age), 0.0
    if family == SURVIVAL:
        return survival_at(laws, k, state, age)
    return -level - integrate(laws, k, state, since, age), 0.0


@lean
def _longer(laws: Laws, k: int, age: float) -> int:
    """How many observed durations exceed an age. Constant ones are in descending order."""
    first, low, high = laws.heads[k, ARGS] + 1, 0, int(laws.heads[k, COUNT])
    if laws.heads[k, CHANGES] != NEVER:
        for i in range(high):
            low += laws.values[first + i] > age
        return low
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if laws.values[first + middle] > age else (low, middle)
    return low


@lean
def _draw(laws: Laws, k: int, state: Floats, age: float, stream: Stream) -> float:
    family, first, count = laws.heads[k, FAMILY], laws.heads[k, ARGS], laws.heads[k, COUNT]
    if family == EMPIRICAL:
        rank = int(variates.uniform(stream) * (count if age < 0 else _longer(laws, k, age)))
        for i in range(rank if laws.heads[k, CHANGES] == NEVER else 0, count):
            if laws.values[first + 1 + i] > age:
                rank -= 1
                if rank < 0 or laws.heads[k, CHANGES] == NEVER:
                    return float(laws.values[first + 1 + i])
        return math.nan
    a, b = laws.values[first + 1], laws.values[first + 2]
    if family == GAMMA or LOGNORMAL <= family < EMPIRICAL:
        for _ in range(_TRIES):  # rejection is as exact as inversion, and quicker while many are left
            duration = draw_named(family, a, b, stream)
            if duration > age:
                return duration
    if family == HAZARD and not count:
        return thin(laws, k, state, max(age, 0.0), stream)
    if family == SURVIVAL and not count:
        value_at(laws, k, state, 0.0)
        if not abs(laws.out[1] - 1) <= 1e-9:
            return math.nan
    spent = 0.0 if age < 0 else -_at(laws, k, state, age)[0]
    if not spent < math.inf:
        return math.nan
    level, since = spent + variates.exponential(stream), max(age, 0.0)
    if family >= SURVIVAL and count:
        last = last_piece(laws, k)
        if level <= laws.pieces[last, END]:
            return max(table_age(laws, k, level), since)
        since = max(since, laws.pieces[last, RIGHT])
        if since >= HORIZON:
            return math.inf
        if family == HAZARD:
            return thin(laws, k, state, since, stream)
    duration = invert_named(family, a, b, level)
    return _solve(laws, k, state, since, level) if math.isnan(duration) else max(duration, since)


@lean
def _solve(laws: Laws, k: int, state: Floats, low: float, level: float) -> float:
    """The least age from `low` at which the cumulative hazard reaches a level: Newton's method in a bracket."""
    whole = BINOMIAL <= laws.heads[k, FAMILY] < EMPIRICAL
    low = float(np.floor(low)) if whole else low
    floor, rate = _at(laws, k, state, low)
    if not -floor < level:
        return low if floor <= 0 else math.nan
    high, miss, age, stride = math.inf, -floor - level, low, max(low, 1.0)
    for step in range(2000):
        guess = age - miss / rate if rate > 0 and step < 30 else math.nan
        if abs(guess - age) <= 1e-13 * age and abs(miss) < 1e-6 * max(level, 1.0):
            return min(max(guess, low), high)
        if not low < guess < min(high, low + stride if high == math.inf else high):
            guess = low + stride if high == math.inf else (low + high) / 2 if low > 0 else high / 16
            stride *= 4
        age = float(np.ceil(guess)) if whole else guess
        if not low < age < high or high < 1e-300:
            return high
        if age > HORIZON:
            return math.inf
        log, rate = _at(laws, k, state, age)
        if laws.heads[k, FAMILY] == SURVIVAL and not math.exp(log) <= math.exp(floor) + 1e-9:
            return math.nan
        miss = -log - level
        if miss < 0:
            low, floor = age, log
        else:
            high = age
    return high
