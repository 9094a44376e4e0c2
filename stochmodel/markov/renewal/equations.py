"""P(t), from the Markov renewal equations for the expected numbers of jumps.

The jumps of paths that are all atoms are listed exactly. The count of all others is continuous in time, and
is found by product integration as a piecewise linear function. P(t) is the entries less the exits.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from stochmodel.markov.renewal.atoms import SAME_TIME, Jumps, atomic_jumps
from stochmodel.markov.renewal.kernel import Kernel
from stochmodel.markov.renewal.lattice import Lattice, refine
from stochmodel.markov.wide import Floats, Mask

_ROUNDING = 1e-12
_SCALES = 32  # output times further apart than this factor get grids of their own


class RenewalFlow:
    """Approximate: `error` estimates the largest absolute error of a probability so far."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.error: float | None = None

    def laws(self, times: Floats, start: Floats | None = None) -> Iterator[Floats]:
        assert start is None, "a law on the states alone does not tell how long each stay has lasted"
        return iter(self.solve(times, np.zeros(self.kernel.size, bool))[0])

    def solve(self, times: Floats, target: Mask) -> tuple[Floats, Floats]:
        """The law at each of the ascending times, and the density of entering the absorbing `target`."""
        kernel = self.kernel
        exact, blurred = atomic_jumps(kernel, float(times[-1]) * 1.1)
        laws, density = self._atomic_part(exact, times), np.zeros(len(times))
        errors = [self.error or 0.0, float(blurred.masses[blurred.times <= times[-1]].max(initial=0))]
        density[times == 0] = self._first_density(exact, target)
        continuous = blurred.masses.sum() > 1e-12 or any(
            law.atoms[1].sum() + law.never < 1 - 1e-14 for law in kernel.laws
        )
        end = len(times)
        while continuous and end and times[end - 1] > 0:
            part = slice(int(np.searchsorted(times, times[end - 1] / _SCALES, side="right")), end)
            solve = partial(self._continuous_part, exact, blurred, times[part], target)
            values, error = refine(kernel, times[part], solve, slice(-1))
            laws[part] += values[:, :-1]
            density[part], end = np.maximum(values[:, -1], 0), part.start
            errors.append(error)
        # Each jump brings some rounding error, and a probability below 0 shows how much there is.
        errors += [_ROUNDING, 1e-15 * float(exact.masses.sum()), -float(laws.min())]
        self.error = max(*errors, *(law.error for law in kernel.laws))
        # A value within the rounding of the transforms is 0, as it must be before a delay has passed.
        laws[laws < _ROUNDING] = 0
        return laws / laws.sum(axis=1, keepdims=True), density

    def _atomic_part(self, jumps: Jumps, times: Floats) -> Floats:
        kernel = self.kernel
        changes = np.zeros((len(times) + 1, kernel.size))
        first = np.searchsorted(times, jumps.times * (1 - SAME_TIME))
        np.add.at(changes, (first, kernel.targets[jumps.rows]), jumps.masses)
        np.add.at(changes, (first, kernel.sources[jumps.rows]), -jumps.masses)
        return np.asarray(kernel.initial + np.cumsum(changes[:-1], axis=0))

    def _continuous_part(
        self, exact: Jumps, blurred: Jumps, times: Floats, target: Mask, lattice: Lattice
    ) -> Floats:
        """What the other jumps add to each state's probability; in the last column, the target's density."""
        kernel, sources, targets = self.kernel, self.kernel.sources, self.kernel.targets
        atoms = lattice.spread(targets[exact.rows], exact.times, exact.masses, kernel.size)
        atoms[:, 0] += kernel.initial
        jumps = lattice.forward(atoms)[sources] * lattice.of_rows(lattice.smooth)
        if len(blurred.rows):
            ends = np.maximum(blurred.times + lattice.step / 2, lattice.step)
            jumps += lattice.forward(lattice.spread(blurred.rows, ends, blurred.masses, len(sources)))
        entries = lattice.renewed(lattice.gathered(targets, jumps))
        jumps += entries[sources] * lattice.transfer
        changes = lattice.back(entries - lattice.gathered(sources, jumps))
        inflow = changes[target].sum(axis=0)
        # A one-sided difference, as a density is continuous from the right.
        density = (1.5 * inflow[1:-1] - 0.5 * inflow[2:]) / lattice.step
        return np.hstack([lattice.at(np.cumsum(changes, axis=1), times), lattice.at(density[None], times)])

    def _first_density(self, exact: Jumps, target: Mask) -> float:
        """At time 0: that of the first continuous stay, which stays of length 0 may precede and follow."""
        kernel, now = self.kernel, exact.times == 0
        if not target.any():
            return 0.0
        present = kernel.initial + np.bincount(
            kernel.targets[exact.rows[now]], exact.masses[now], kernel.size
        )
        instant = kernel.weights * np.array([law.cdf(0) for law in kernel.laws])[kernel.kinds]
        reach = target.astype(float)
        for _ in range(1000 * bool(instant.any())):
            reach = target + kernel.by_source(instant * reach[kernel.targets])
        chances = present[kernel.sources] * kernel.weights * reach[kernel.targets]
        densities = np.array([law.density(0) for law in kernel.laws])[kernel.kinds]
        return float(chances[chances > 0] @ densities[chances > 0])
