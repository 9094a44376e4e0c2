"""Gauss-Seidel iteration, for a class whose elimination would not fit."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stochmodel.errors import RunError
from stochmodel.markov.linear.plan import Plan
from stochmodel.markov.wide import Floats, Ints, Wide
from stochmodel.native.jit import lean_loop

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GOAL = 1e-13
_ACCEPTABLE = 1e-8
_SWEEPS = 30
_ROUNDS = 60
_DAMPING = 0.95  # undamped sweeps can cycle for ever


class IteratedClass:
    """The equations of one class.

    Each is recast as the stationary law of a chain that restarts whenever it leaves. The iteration then
    converges as fast as the class mixes, however rarely it is left.
    """

    def __init__(self, plan: Plan, number: int, leak: Wide) -> None:
        structure = plan.structure
        self.states = structure.members(number)
        self.residual = 0.0
        self._inflow = structure.chain.matrix()[self.states][:, self.states].T.tocsr()
        self._inflow.setdiag(0)
        self._inflow.eliminate_zeros()
        self._leak = leak[self.states].floats()
        self._exits = self._inflow.sum(axis=0) + self._leak
        self._closed = bool(structure.closed[number]) and np.count_nonzero(self._leak) == 1
        self._guess = np.ones(len(self.states))

    def left(self, b: Wide) -> Wide:
        if self._closed:  # the one leak marks the root, which collects all that enters
            return Wide.of(self._stationary) * b.sum() / float(self._stationary @ self._leak)
        return self._solve(self._inflow, self._leak, b)

    def right(self, b: Wide) -> Wide:
        if self._closed:
            return Wide.of(np.ones(len(b))) * b.sum()
        inflow, leak, time = self._reversed
        return self._solve(inflow, leak, b * time) / time

    @cached_property
    def _stationary(self) -> Floats:
        nothing = np.zeros(len(self.states))
        return self._balance(self._inflow, self._inflow.sum(axis=0), nothing, nothing)

    @cached_property
    def _reversed(self) -> tuple[csr_array[np.float64], Floats, Floats]:
        """The chain run backwards in time, whose left equations are our right ones."""
        from scipy.sparse import diags_array

        time = self.left(Wide.of(np.ones(len(self.states)))).floats()
        return (diags_array(time) @ self._inflow.T @ diags_array(1 / time)).tocsr(), 1 / time, time

    def _solve(self, inflow: csr_array[np.float64], leak: Floats, b: Wide) -> Wide:
        if (b.sign < 0).any():
            return self._solve(inflow, leak, b * (b.sign > 0)) - self._solve(
                inflow, leak, b * -1.0 * (b.sign < 0)
            )
        total = b.sum()
        if not total.sign:
            return b
        law = self._balance(inflow, self._exits, leak, (b / total).floats())
        return Wide.of(law) * total / float(law @ leak)

    def _balance(self, inflow: csr_array[np.float64], exits: Floats, leak: Floats, restart: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, bicgstab

        arrays = inflow.indptr.astype(np.int64), inflow.indices.astype(np.int32), inflow.data
        sweep = _sweep.sized(_SWEEPS * inflow.nnz)

        def swept(x: Floats) -> Floats:
            x = x.copy()
            sweep(*arrays, exits, restart * float(x @ leak), x)
            return x

        size = len(exits)
        defect = LinearOperator((size, size), lambda x: x - swept(x), dtype=float)
        law, residual = self._guess, np.inf
        for _ in range(_ROUNDS):
            for _ in range(_SWEEPS):
                law = swept(law)
                law /= law.sum()
            flow, outflow = law * exits, float(law @ leak)
            gap = np.abs(inflow @ law + outflow * restart - flow)
            overall = gap.sum() / flow.sum()
            # The rare states that leak decide the scale of the answer, so they must have settled too.
            rare = float(gap @ (leak / exits)) / outflow if outflow > 1e-290 else float(leak.any())
            before, residual = residual, max(overall, rare)
            if residual <= _GOAL or before <= residual <= 100 * _GOAL:
                break
            if overall > _GOAL and residual > before / 100:
                with np.errstate(all="ignore"):
                    change = bicgstab(defect, swept(law) - law, rtol=1e-6, maxiter=10 * _SWEEPS)[0]
                if np.isfinite(change).all():
                    law = np.maximum(law + change, law * 1e-6)
        if not residual <= _ACCEPTABLE:
            raise RunError(
                f"a class of {size:,} states is too large to eliminate, and iteration left a residual of "
                f"{residual:.1e}",
                hint="Make the model smaller, or simulate it with `stochmodel run`.",
            )
        self._guess, self.residual = law, max(self.residual, float(residual))
        return law


@lean_loop
def _sweep(indptr: Ints, sources: Ints, rates: Floats, exits: Floats, entering: Floats, x: Floats) -> None:
    """One sweep forwards and one backwards."""
    size = len(x)
    for k in range(2 * size):
        state = k if k < size else 2 * size - 1 - k
        total = entering[state]
        for move in range(indptr[state], indptr[state + 1]):
            total += x[sources[move]] * rates[move]
        x[state] = _DAMPING * total / exits[state] + (1 - _DAMPING) * x[state]
