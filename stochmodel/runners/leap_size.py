"""How long a leap may be: Cao, Gillespie and Petzold's bounds, the relaxation time, and thresholds."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochmodel.compiler.model import CompartmentModel
from stochmodel.expr import terms
from stochmodel.expr.bounds import Interval, bounds, switches
from stochmodel.expr.derivatives import gradients
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.terms import AGE, TIME, Term
from stochmodel.native.calls import call
from stochmodel.native.jit import inlined, lean
from stochmodel.runners import thinning
from stochmodel.runners.course import FIRST, Course, Integers
from stochmodel.runners.looping import compressed, integers, padded
from stochmodel.runners.network import Effects
from stochmodel.runners.thinning import Rates

DEFAULT_EPSILON = 0.03
_FEWEST = 10.0  # firings from empty, below which a branch is never leapt
_REACH = 5.0  # standard deviations by which a leap stays clear of a threshold
_NEGLIGIBLE = 0.001  # events that the change of a rate in t may add or lose in a leap, whatever their share


class Sizing(NamedTuple):
    epsilon: float
    fixed: float  # the user's length of leap, or 0
    few: float  # a branch is critical if it changes a count that is less than this many of its firings
    relaxations: float  # the most relaxation times in a leap
    matters: Integers  # by variable: whether a rate or a tracker reads it
    slopes: int  # the function for the gradients of the propensities, then the Jacobian of the drift
    values: Floats
    gradient_starts: Integers  # by branch
    jacobian_starts: Integers  # by variable, going on from the gradients
    columns: Integers
    critical: Integers  # by branch
    drift: Floats  # by variable, from the branches that leap
    variance: Floats
    thresholds: int  # the function for bounds on each switch, over the box in the state's spare entries
    owners: Integers  # by switch: the tracker that alone needs it, or -1
    box: int
    verdicts: Floats


class SizingTerms:
    """The terms that sizing needs. `spare` entries of the state, from `first_spare`, hold a box of states.

    `also_read` are further terms that the course of a run depends on.
    """

    def __init__(self, model: CompartmentModel, first_spare: int, also_read: Sequence[Term] = ()) -> None:
        self.model, self.box, self.spare = model, first_spare, 2 * len(model.variables)
        branches = model.branches
        slopes = gradients([branch.propensity for branch in branches])
        jacobian: list[dict[int, Term]] = [defaultdict(lambda: terms.ZERO) for _ in model.variables]
        for branch, gradient in zip(branches, slopes, strict=True):
            for i, change in branch.effect:
                for k, slope in gradient.items():
                    jacobian[i][k] += slope * change
        self.starts, entries = compressed([list(row.items()) for row in (*slopes, *jacobian)])
        self.columns, self.slopes = integers(k for k, _ in entries), [slope for _, slope in entries]

        laws = [*(t.guard for t in model.transitions), *(branch.rate for branch in branches), *also_read]
        conditions = [*filter(None, [model.stop, *(event.when for event in model.events)])]
        owned = [(-1, switch) for switch in switches([*laws, *conditions])]
        owned += [
            (i, switch) for i, tracker in enumerate(model.trackers) for switch in switches([tracker.term])
        ]
        # A switch in t alone is found exactly, and ends a leap; one in the state is kept at a distance.
        self.timed_switches = [switch for switch in switches(laws) if "state" not in switch.reads]
        owned = [(owner, switch) for owner, switch in owned if "state" in switch.reads]
        self.owners = integers(owner for owner, _ in owned)
        ranges = {TIME: Interval(TIME, AGE)}
        for leaf in terms.in_order(switch for _, switch in owned):
            if leaf.op == "state":
                ranges[leaf] = Interval(
                    *(terms.leaf("state", first_spare + 2 * leaf.index + k) for k in (0, 1))
                )
        self.thresholds = [end for pair in bounds([switch for _, switch in owned], ranges) for end in pair]

        read = [*(branch.propensity for branch in branches), *(tracker.term for tracker in model.trackers)]
        matters = set(terms.indices([*read, *also_read], "state"))
        self.matters = integers(i in matters for i in range(len(model.variables)))

    def sizing(self, addresses: Sequence[int], epsilon: float, fixed: float | None) -> Sizing:
        """`addresses` are those of `slopes` and `thresholds`."""
        branches, variables = len(self.model.branches), len(self.model.variables)
        return Sizing(
            epsilon=epsilon,
            fixed=fixed or 0.0,
            few=_FEWEST if fixed else max(_FEWEST, 1 / epsilon),
            relaxations=min(0.4 * math.sqrt(epsilon / DEFAULT_EPSILON), 0.9),
            matters=self.matters,
            slopes=addresses[0],
            values=padded(len(self.slopes)),
            gradient_starts=self.starts[: branches + 1],
            jacobian_starts=self.starts[branches:],
            columns=self.columns,
            critical=padded(branches, np.int64),
            drift=padded(variables),
            variance=padded(variables),
            thresholds=addresses[1],
            owners=self.owners,
            box=self.box,
            verdicts=padded(len(self.thresholds)),
        )


@inlined
def set_propensity(rates: Rates, branch: int, value: float) -> None:
    """For a branch whose mean rate is known in another way. It holds until the next `thinning.evaluate`."""
    rates.values[rates.branches + 2 + branch] = value


@inlined
def partition(course: Course, rates: Rates, effects: Effects, sizing: Sizing) -> tuple[float, float]:
    """Mark the critical branches, which must fire one at a time. Returns the others' rate, and theirs."""
    for i in range(len(sizing.drift)):
        sizing.drift[i] = sizing.variance[i] = 0.0
    leaping = critical = 0.0
    for j in range(rates.branches):
        rate, is_critical = thinning.propensity(rates, j), False
        for k in range(effects.starts[j], effects.starts[j + 1]):
            i = effects.variables[k]
            is_critical |= bool(sizing.matters[i]) & (course.state[i] < sizing.few * abs(effects.changes[k]))
        sizing.critical[j] = is_critical
        if is_critical:
            critical += rate
            continue
        leaping += rate
        for k in range(effects.starts[j], effects.starts[j + 1]):
            sizing.drift[effects.variables[k]] += effects.changes[k] * rate
            sizing.variance[effects.variables[k]] += effects.changes[k] * effects.changes[k] * rate
    return leaping, critical


@inlined
def _haste(allowed: float, drift: float, variance: float) -> float:
    """One over the time in which a quantity may move by `allowed`, in mean or in standard deviation."""
    inverse = 1 / allowed
    return max(abs(drift), variance * inverse) * inverse


@inlined
def longest_leap(course: Course, rates: Rates, sizing: Sizing, now: float) -> tuple[float, float]:
    """After `partition`: the longest leap for accuracy, and how fast the critical rates change."""
    state, values = course.state, sizing.values
    call(sizing.slopes, state, course.inputs, now, now, values)
    haste = trend = 0.0
    for j in range(rates.branches):
        change = drift = variance = unit = 0.0
        for k in range(sizing.gradient_starts[j], sizing.gradient_starts[j + 1]):
            i = sizing.columns[k]
            if sizing.variance[i]:
                change += values[k] * sizing.drift[i]
                drift += abs(values[k] * sizing.drift[i])
                variance += values[k] * values[k] * sizing.variance[i]
                unit = max(unit, abs(values[k]))
        if sizing.critical[j]:
            trend += change
        if not variance < math.inf:
            return 0.0, 0.0
        if variance:
            haste = max(
                haste, _haste(max(sizing.epsilon * thinning.propensity(rates, j), unit), drift, variance)
            )
    for i in range(len(sizing.drift)):
        if sizing.matters[i] and sizing.variance[i]:
            # A row sum of the Jacobian, scaled by the counts, bounds the rate at which the system relaxes.
            pull = 0.0
            for k in range(sizing.jacobian_starts[i], sizing.jacobian_starts[i + 1]):
                if sizing.variance[sizing.columns[k]]:
                    pull += abs(values[k]) * state[sizing.columns[k]]
            allowed = max(sizing.epsilon * state[i], 1.0)
            haste = max(
                haste,
                pull / (sizing.relaxations * state[i]),
                _haste(allowed, sizing.drift[i], sizing.variance[i]),
            )
    return sizing.fixed or 1 / haste, trend


@lean
def is_steady(course: Course, rates: Rates, sizing: Sizing, start: float, end: float) -> bool:
    """Whether no rate changes much with t from `start` to just before `end`."""
    thinning.enclose(course, rates, start, np.nextafter(end, 0.0))
    thinning.reset(rates)
    share = 0.5 if sizing.fixed else sizing.epsilon / 3
    for j in range(rates.branches):
        low, high = thinning.enclosure(rates, j)
        if not (
            high < math.inf and (high - low <= share * high or (high - low) * (end - start) <= _NEGLIGIBLE)
        ):
            return False
    return True


@lean
def is_clear(course: Course, sizing: Sizing, start: float, end: float) -> bool:
    """Whether every condition on the state is sure to keep its value from `start` to just before `end`."""
    state, length = course.state, end - start
    for i in range(len(sizing.drift)):
        move, variance = sizing.drift[i] * length, sizing.variance[i] * length
        spread = _REACH * math.sqrt(variance) + 2 * (variance > 0) + 0.1 * abs(move)
        state[sizing.box + 2 * i] = state[i] + min(move, 0.0) - spread
        state[sizing.box + 2 * i + 1] = state[i] + max(move, 0.0) + spread
    call(sizing.thresholds, state, course.inputs, start, np.nextafter(end, 0.0), sizing.verdicts)
    for k in range(len(sizing.owners)):
        owner = sizing.owners[k]
        met = owner >= 0 and course.kinds[owner] == FIRST and not math.isnan(course.tracked[owner])
        if not met and sizing.verdicts[2 * k] < sizing.verdicts[2 * k + 1]:
            return False
    return True
