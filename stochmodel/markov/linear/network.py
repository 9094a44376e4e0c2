"""The balance equations of an irreducible chain, stored by the moves into each state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochmodel.markov.wide import BITS, Floats, Ints, Packed, Wide, add_product, divide, normal, pack
from stochmodel.native.jit import inlined, lean_loop


class Links(NamedTuple):
    """Moves between different states. With `weights`, each rate is multiplied by that of its target."""

    sources: Ints
    targets: Ints
    rates: Floats | Wide
    weights: Wide | None = None


class Network:
    """The moves into state i are `starts[i] : starts[i + 1]`. All numbers are wide, and positive.

    The unknowns x balance when x[i] * exits[i] is the sum of x[sources] * rates over those moves. The loops
    index with unsigned integers, which spares a test for each move.
    """

    def __init__(self, starts: Ints, sources: Ints) -> None:
        self.starts, self.sources, self.size = starts, sources, len(starts) - 1
        self.rates, self.exits = np.zeros(len(sources), complex), np.zeros(self.size, complex)
        self.work = self.work_of(self.size, len(sources))

    @staticmethod
    def work_of(states: int, moves: int) -> int:
        """The cost of a sweep, in moves."""
        return moves + 4 * states

    @staticmethod
    def of(size: int, parts: Sequence[Links]) -> Network:
        starts, none = np.zeros(size + 1, np.int64), np.empty(0)
        for part in parts:
            _count(part.targets, starts[1:])
        np.cumsum(starts, out=starts)
        network, cursor = Network(starts, np.empty(starts[-1], np.int32)), starts[:-1].copy()
        for sources, targets, rates, weights in parts:
            m, e = (
                (rates.packed.real.copy(), rates.packed.imag.copy())
                if isinstance(rates, Wide)
                else (rates, none)
            )
            factors = Wide.of(none if weights is None else weights).packed
            _place(sources, targets, m, e, factors, cursor, network.sources, network.rates)
        network.sum_exits()
        return network

    def sum_exits(self) -> None:
        _sum_exits(self.sources, self.rates, self.exits)

    def smooth(self, x: Packed) -> None:
        """Symmetric Gauss-Seidel: balance each state in turn, forwards and then backwards."""
        _smooth(self.starts, self.sources, self.rates, self.exits, x)

    def shares(self, x: Packed) -> NDArray[Any]:
        """Each move's share of the flow into its target."""
        shares = np.empty(len(self.sources), np.float32)
        _shares(self.starts, self.sources, self.rates, x, shares)
        return shares

    def residual(self, x: Packed) -> float:
        """The largest imbalance of a state, relative to its own flow."""
        return _residual(self.starts, self.sources, self.rates, self.exits, x)

    def eliminate(self, x: Packed) -> None:
        """Solve a small network outright."""
        _eliminate(self.starts, self.sources, self.rates, np.zeros((self.size, self.size), complex), x)


@inlined
def gather(total: complex, a: complex, b: complex) -> complex:
    """`add_product`, for sums that start from 0 at any exponent."""
    return add_product(complex(total.real, total.imag if total.real else a.imag + b.imag), a, b)


@inlined
def _inflow(starts: Ints, sources: Ints, rates: Packed, x: Packed, state: int) -> complex:
    first = np.uint64(starts[state])
    a, b = x[np.uint32(sources[first])], rates[first]
    total = complex(a.real * b.real, a.imag + b.imag)
    for move in range(first + np.uint64(1), np.uint64(starts[state + 1])):
        total = add_product(total, x[np.uint32(sources[move])], rates[move])
    return total


@inlined
def _ratio(a: complex, b: complex) -> float:
    """a / b as a float, held within about 1e-144 and 1e144."""
    c = divide(a, b)
    if c.imag == 0:
        return c.real
    return min(max(c.real * 2.0 ** (BITS * min(max(c.imag, -2), 2)), 1e-144), 1e144)


@lean_loop
def _count(targets: Ints, counts: Ints) -> None:
    for target in targets:
        counts[target] += 1


@lean_loop
def _place(
    sources: Ints,
    targets: Ints,
    mantissas: Floats,
    exponents: Floats,
    weights: Packed,
    cursor: Ints,
    placed_sources: Ints,
    placed_rates: Packed,
) -> None:
    for move in range(len(sources)):
        target = targets[move]
        rate = pack(mantissas[move], exponents[move] if len(exponents) else 0.0)
        if len(weights):
            rate = pack(rate.real * weights[target].real, rate.imag + weights[target].imag)
        placed_sources[cursor[target]], placed_rates[cursor[target]] = sources[move], rate
        cursor[target] += 1


@lean_loop
def _sum_exits(sources: Ints, rates: Packed, exits: Packed) -> None:
    for state in range(len(exits)):
        exits[state] = 0
    for move in range(len(sources)):
        source = np.uint32(sources[move])
        rates[move] = rate = normal(rates[move])
        exits[source] = gather(exits[source], rate, complex(1.0, 0.0))
    for state in range(len(exits)):
        exits[state] = normal(exits[state])


@lean_loop
def _smooth(starts: Ints, sources: Ints, rates: Packed, exits: Packed, x: Packed) -> None:
    for k in range(2 * len(x) - 1):
        state = k if k < len(x) else 2 * len(x) - 2 - k
        total = _inflow(starts, sources, rates, x, state)
        # The reciprocal does not wait for the sum, as a division would.
        x[state] = normal(gather(0j, normal(total), complex(1 / exits[state].real, -exits[state].imag)))


@lean_loop
def _shares(starts: Ints, sources: Ints, rates: Packed, x: Packed, shares: Floats) -> None:
    for state in range(len(x)):
        total = normal(_inflow(starts, sources, rates, x, state))
        for move in range(starts[state], starts[state + 1]):
            shares[move] = _ratio(gather(0j, x[sources[move]], rates[move]), total)


@lean_loop
def _residual(starts: Ints, sources: Ints, rates: Packed, exits: Packed, x: Packed) -> float:
    worst = 0.0
    for state in range(len(x)):
        balanced = divide(_inflow(starts, sources, rates, x, state), exits[state])
        worst = max(worst, abs(_ratio(balanced, x[state]) - 1))
    return worst


@lean_loop
def _eliminate(starts: Ints, sources: Ints, rates: Packed, table: Packed, x: Packed) -> None:
    """Grassmann, Taksar and Heyman's algorithm. `table[i, j]` is the rate from i to j."""
    one = complex(1.0, 0.0)
    for state in range(len(x)):
        for move in range(starts[state], starts[state + 1]):
            table[sources[move], state] = gather(table[sources[move], state], rates[move], one)
    for k in range(len(x) - 1, 0, -1):
        pivot = 0j
        for j in range(k):
            table[k, j] = normal(table[k, j])
            pivot = gather(pivot, table[k, j], one)
        for i in range(k):
            table[i, k] = through = divide(table[i, k], normal(pivot))
            for j in range(k if through.real else 0):
                if table[k, j].real:
                    table[i, j] = gather(table[i, j], through, table[k, j])
    x[0] = one
    for k in range(1, len(x)):
        total = 0j
        for i in range(k):
            total = gather(total, x[i], table[i, k])
        x[k] = normal(total)
