"""The mean and sd of what accrues at a rate in each state: a duration, or an integral along the path."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from stochmodel.markov.renewal.kernel import Kernel
from stochmodel.markov.renewal.lattice import Lattice, refine
from stochmodel.markov.results import Unsolved
from stochmodel.markov.solver import Solver
from stochmodel.markov.wide import Floats


def at_absorption(kernel: Kernel, rates: Floats) -> tuple[Floats, Floats, Floats]:
    """P(j), E[R; j] and E[R^2; j] for each absorbing state j. Exact, from the embedded chain.

    With probabilities for rates, the time that a Markov chain spends in a state is the number of its stays.
    """
    solver = Solver(kernel.chain(kernel.probabilities))
    sources, rate = kernel.sources, rates[kernel.sources]

    def carried(earned: Floats) -> Floats:
        fed = kernel.by_target(kernel.probabilities * earned * solver.transient[sources])
        return solver.factors.left(fed).floats()

    visits = solver.occupation.floats()
    endless = np.isinf(kernel.moments) & (rate != 0) & (visits[sources] > 0)
    mean, square = np.where(np.isinf(kernel.moments), 0, kernel.moments)
    with np.errstate(over="ignore", invalid="ignore"):
        first = carried(visits[sources] * rate * mean)
        if not np.isfinite(first * first).all():
            raise Unsolved("its moments are past the range of a float")
        second = carried(2 * first[sources] * rate * mean + visits[sources] * rate * rate * square)
        for sign in (1, -1):
            if (rows := endless[0] & (rate * sign > 0)).any():
                first[carried(rows.astype(float)) > 0] += sign * math.inf
    if endless[1].any():
        second[carried(endless[1].astype(float)) > 0] = math.inf
    return visits, first, second


def mean_and_sd(mean: float, square: float, rounding: float = 1e-13) -> tuple[float, float]:
    if not square < math.inf:
        return mean, math.inf
    variance = square - mean * mean
    return mean, math.sqrt(variance) if variance > square * rounding else 0.0


def up_to(kernel: Kernel, rates: Floats, time: float) -> tuple[float, float, float]:
    """The mean and sd at a time, and the error as a share of the most that could accrue. Approximate."""
    most = float(np.abs(rates).max()) * time
    if most == 0:
        return 0.0, 0.0, 0.0
    (mean, square), error = refine(kernel, np.array([time]), partial(_moments, rates / most, time))
    mean, sd = mean_and_sd(float(mean), float(square), 1e-11)
    return mean * most, sd * most, error


def _moments(rates: Floats, time: float, lattice: Lattice) -> Floats:
    """For the chain whose stays are rounded to the grid, up or down at random so that their means are kept.

    The entries into each state, weighted by 1, R and R^2, obey renewal equations that each feed the next.
    """
    kernel, ages = lattice.kernel, lattice.times
    sources, targets, rate = kernel.sources, kernel.targets, rates[:, None]
    once = lattice.of_rows(lattice.shared * ages) * rate[sources]
    twice = lattice.of_rows(lattice.shared * ages * ages) * rate[sources] ** 2
    entries = lattice.entries()
    first = lattice.renewed(lattice.gathered(targets, entries[sources] * once))
    second = lattice.renewed(lattice.gathered(targets, 2 * first[sources] * once + entries[sources] * twice))
    leaving = lattice.gathered(sources, lattice.shared[kernel.kinds] * kernel.weights[:, None])
    staying = [lattice.forward((1 - np.cumsum(leaving, axis=1)) * (rate * ages) ** k) for k in range(3)]
    mean = first * staying[0] + entries * staying[1]
    square = second * staying[0] + 2 * first * staying[1] + entries * staying[2]
    return np.asarray(lattice.at(lattice.back(np.array([mean.sum(0), square.sum(0)])), np.array([time]))[0])
