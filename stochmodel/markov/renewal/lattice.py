"""A kernel on a grid of time, where a convolution is a product of discrete Fourier transforms."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochmodel.errors import LimitError
from stochmodel.expr.laws import Law
from stochmodel.markov.renewal.kernel import Kernel
from stochmodel.markov.wide import Floats, Ints

Spectra: TypeAlias = NDArray[np.complex128]

TOLERANCE = 1e-8
_LEAST_CELLS, _MOST_CELLS = 128, 2**18
_MOST_VALUES = 2**21  # cells x (rows + states)
_MOST_DENSE = 12
# What wraps around the period is damped by this, while rounding errors grow by its fourth root.
_PERIODS, _DAMPING = 4, 1e-13


class Lattice:
    """Cells 1 to `cells`, of length `step`. A sequence has an entry for each of the times 0 to `cells`."""

    def __init__(self, kernel: Kernel, step: float, cells: int, atoms_only: bool = False) -> None:
        self.kernel, self.step, self.cells = kernel, step, cells
        self.times = np.arange(cells + 1) * step
        self._period = _PERIODS * 2 ** math.ceil(math.log2(cells + 1) - 0.2)
        self._damping = _DAMPING ** (np.arange(cells + 1) / self._period)
        self.smooth = np.zeros((len(kernel.laws), cells + 1))
        """For each law, the continuous mass in the cell that ends at each time."""
        self.shared = np.zeros_like(self.smooth)
        """All its mass, with each age shared between its two neighbours so that the mean is kept."""
        for kind, law in enumerate(kernel.laws):
            if not atoms_only:
                mass, later = law.cell_moments(np.append(self.times, (cells + 1) * step), 1, atoms=False)
                self.smooth[kind, 1:] = mass[:-1]
                self.shared[kind] = mass - later + np.append(0, later[:-1])
            self.shared[kind] += self.spread(np.zeros(len(law.atoms[0]), int), *law.atoms, 1)[0]
        self.transfer = self.of_rows(self.shared)

    def spread(self, owners: Ints, times: Floats, masses: Floats, count: int) -> Floats:
        """Masses at any times as `count` sequences."""
        position = np.minimum(times, (self.cells + 1) * self.step) / self.step
        before, width = position.astype(np.intp), self.cells + 3
        later = masses * (position - before)
        slots = owners * width + before
        sums = np.bincount(np.append(slots, slots + 1), np.append(masses - later, later), count * width)
        return sums.reshape(count, width)[:, : self.cells + 1].astype(float)

    def forward(self, sequences: Floats) -> Spectra:
        return np.fft.rfft(sequences * self._damping, self._period)

    def back(self, spectra: Spectra) -> Floats:
        return np.asarray(np.fft.irfft(spectra, self._period)[..., : self.cells + 1] / self._damping)

    def of_rows(self, sequences: Floats) -> Spectra:
        """From a sequence for each law, the weighted spectrum of each row."""
        return np.asarray(self.forward(sequences)[self.kernel.kinds] * self.kernel.weights[:, None])

    def gathered(self, states: Ints, values: NDArray[Any]) -> NDArray[Any]:
        """The sums, by state, of one line for each row."""
        sums = np.zeros((self.kernel.size, values.shape[1]), values.dtype)
        for state, line in zip(states, values, strict=True):
            sums[state] += line
        return sums

    def renewed(self, arrivals: Spectra) -> Spectra:
        """All entries into each state, given those that start a path: x = arrivals + x Q."""
        kernel, size = self.kernel, self.kernel.size
        entries = np.empty_like(arrivals)
        chunk = max(1, 2**18 // (size * size if size <= _MOST_DENSE else size + len(kernel.sources)))
        for first in range(0, arrivals.shape[1], chunk):
            part = slice(first, first + chunk)
            solve = _dense if size <= _MOST_DENSE else _sparse
            entries[:, part] = solve(kernel, self.transfer[:, part].T, arrivals[:, part].T).T
        return entries

    def entries(self) -> Spectra:
        """All entries into each state, from the initial law at time 0."""
        return self.renewed(np.repeat(self.kernel.initial[:, None] + 0j, self._period // 2 + 1, axis=1))

    def at(self, sequences: Floats, times: Floats) -> Floats:
        """Cubic interpolation; a row for each time."""
        position = times / self.step
        first = np.clip(position.astype(np.intp) - 1, 0, sequences.shape[1] - 4)
        x, values = position - first, np.zeros((len(sequences), len(times)))
        for k in range(4):
            values += sequences[:, first + k] * math.prod((x - j) / (k - j) for j in range(4) if j != k)
        return values.T


def _dense(kernel: Kernel, transfer: Spectra, arrivals: Spectra) -> Spectra:
    matrices = np.tile(np.eye(kernel.size, dtype=complex), (len(arrivals), 1, 1))
    for source, target, values in zip(kernel.sources, kernel.targets, transfer.T, strict=True):
        matrices[:, target, source] -= values
    return np.asarray(np.linalg.solve(matrices, arrivals[..., None])[..., 0])


def _sparse(kernel: Kernel, transfer: Spectra, arrivals: Spectra) -> Spectra:
    """All the frequencies as the blocks of one matrix."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    offsets, size = np.arange(len(arrivals))[:, None] * kernel.size, arrivals.size
    places = (offsets + kernel.targets).ravel(), (offsets + kernel.sources).ravel()
    matrix: Any = eye_array(size, format="csc") - csc_array((transfer.ravel(), places), shape=(size, size))
    return np.asarray(splu(matrix).solve(arrivals.ravel())).reshape(arrivals.shape)


def refine(
    kernel: Kernel, times: Floats, solve: Callable[[Lattice], Floats], judged: slice = slice(None)
) -> tuple[Floats, float]:
    """Halve the step until Richardson's extrapolations of a second-order method agree, or it costs too much.

    Returns the values, and an estimate of the largest error in the `judged` columns.
    """
    horizon, most = float(times[-1]), most_cells(kernel)
    if most < _LEAST_CELLS:
        message = (
            f"the renewal equations of {kernel.size:,} states and {len(kernel.sources):,} rows are too large"
        )
        raise LimitError(message, hint="Simulate the model with 'stochmodel run'.")
    step = _first_step(kernel, times, most / 4)
    plain: list[Floats] = []
    better: list[Floats] = []
    changes = [0.0]
    while len(plain) < 3 or (changes[-1] > TOLERANCE and horizon / step <= most):
        plain = [*plain[-2:], solve(Lattice(kernel, step, math.ceil(horizon / step - 1e-9) + 4))]
        if len(plain) > 1:
            better = [*better[-1:], plain[-1] + (plain[-1] - plain[-2]) / 3]
        if len(better) > 1:
            # Past a kink between grid points, two grids can agree by luck; but not sixteen times better.
            change = float(np.abs(better[1] - better[0])[..., judged].max(initial=0))
            changes.append(max(change, changes[-1] / 16))
        step /= 2
    return better[-1], changes[-1]


def _first_step(kernel: Kernel, times: Floats, most: float) -> float:
    """Short enough to resolve each law, and if possible a divisor of their kinks and of the output times."""
    horizon = float(times[-1])
    step = max(min(horizon / _LEAST_CELLS, *map(_width, kernel.laws), math.inf), horizon / most)
    kinks = np.unique(np.concatenate([[0], *(law.kinks[law.kinks < horizon][:200] for law in kernel.laws)]))
    common = Fraction(0)
    for age in (*kinks.tolist(), horizon, *times[:200].tolist()):
        divisor = common_divisor(common, age)
        if divisor is not None and divisor >= max(horizon / most, step / 64):
            common = divisor
    unit = float(common) or horizon
    return unit / max(math.floor(unit / step), 1)


def common_divisor(unit: Fraction, age: float) -> Fraction | None:
    """The greatest; None if the age is no simple fraction."""
    exact = Fraction(age).limit_denominator(10**6)
    if abs(exact - age) > 1e-14 * age:
        return None
    top = math.gcd(unit.numerator * exact.denominator, exact.numerator * unit.denominator)
    return Fraction(top, unit.denominator * exact.denominator)


def most_cells(kernel: Kernel) -> int:
    return min(_MOST_CELLS, _MOST_VALUES // (kernel.size + len(kernel.sources)))


def _width(law: Law) -> float:
    """A length over which the law changes."""
    low, high = law.quantile(np.array([0.25, 0.75]) * (1 - law.never))
    return float(high - low or high or math.inf) / 2
