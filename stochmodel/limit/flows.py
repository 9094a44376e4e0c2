"""The mean flows of a model, and what their form alone says about them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stochmodel.compiler.model import Branch, CompartmentModel, Transition
from stochmodel.expr import terms
from stochmodel.expr.distributions import Distribution
from stochmodel.expr.terms import Term, apply, select

_PEELINGS = 8


@dataclass(frozen=True)
class Flow:
    """`rate` includes the guard. The flow stops while one of its `sources` is empty."""

    rate: Term
    effect: tuple[tuple[int, float], ...]
    sources: tuple[int, ...] = ()

    def where_occupied(self, sources: Iterable[int]) -> Term:
        return select(terms.all_of(apply("gt", variable(i), 0) for i in sources), self.rate, 0)


def variable(index: int) -> Term:
    return terms.leaf("state", index)


def mean_law(transition: Transition) -> Term:
    """The probability or rate of a transition, or the mean of its count."""
    law = transition.law
    if isinstance(law, Distribution):
        return law.args[0] * law.args[1] if law.family == "binomial" else law.args[0]
    return law


def shared_out(total: Term, branch: Branch) -> Term:
    """A branch's part of a total. A share of 0/0 is harmless while nothing happens."""
    part = branch.probability * total
    return part if branch.probability.is_constant else select(apply("eq", total, 0), 0, part)


def mean_flow(model: CompartmentModel, branch: Branch) -> Flow:
    """The mean number of firings for each unit of time, or in each step, of a branch that has no clock."""
    transition, rate = model.transitions[branch.transition], branch.rate
    if model.discrete:
        trials = terms.ONE if transition.source is None else variable(transition.source)
        rate = shared_out(mean_law(transition) * trials, branch)
    for index, need in branch.needs:
        if need > 1:  # X * (X - 1) is negative below one individual, where the transition is off
            rate = apply("max", rate, select(apply("holds", apply("lt", variable(index), need)), 0, rate))
    return Flow(select(transition.guard, rate, 0), branch.effect, tuple(i for i, _ in branch.needs))


def given_by(branch: Branch) -> dict[int, int]:
    """What a firing puts into each variable, one that it takes from and gives back to included."""
    given = Counter(dict(branch.effect))
    given.update(dict(branch.needs))
    return dict(+given)


def net_changes(flows: Sequence[Flow], rates: Sequence[Term], size: int) -> list[Term]:
    """The rate of change of each variable."""
    changes = [terms.ZERO] * size
    for flow, rate in zip(flows, rates, strict=True):
        for index, change in flow.effect:
            part = rate * abs(change)
            changes[index] = changes[index] + part if change > 0 else changes[index] - part
    return changes


def proportional_to(roots: Sequence[Term]) -> list[int]:
    """For each term, a bit for each variable with which it goes to 0 at least linearly, as S * I does."""

    def visit(term: Term, args: list[tuple[int, int]]) -> tuple[int, int]:
        if term.op == "state":
            return 1 << term.index, 0
        zeros, poles = [zero for zero, _ in args], 0
        for _, pole in args:
            poles |= pole
        if not args:
            return _zeros(term, []), 0
        if term.op in ("div", "log", "log10"):
            poles |= zeros[-1]
        if term.op == "pow" and not (term.args[1].op == "number" and term.args[1].value >= 1):
            return 0, poles | zeros[0]
        return _zeros(term, zeros) & ~poles, poles

    return [zero for zero, _ in terms.fold(roots, visit, closed=lambda term: "state" not in term.reads)]


def _zeros(term: Term, args: list[int]) -> int:
    """Where a term is 0, given where its arguments are."""
    if not args:
        return -1 if term.is_number(0) else 0
    if term.op in ("mul", "min"):
        return args[0] | args[1]
    if term.op in ("add", "sub", "max", "select"):
        return args[-2] & args[-1]
    return args[0] if term.op in ("named", "neg", "abs", "div", "pow", "tanh") else 0


def siphon(
    flows: Sequence[Flow], candidates: Iterable[int], size: int, parts: Mapping[int, int]
) -> NDArray[np.bool_]:
    """The compartments that stay empty once they all are, such as the infected ones.

    A trace in them can grow back, so its relative error matters however small it is.
    `parts` gives the compartment of each other entry of the state that is 0 when that is empty.
    """
    inside = np.zeros(size, dtype=np.bool_)
    inside[list(candidates)] = True

    def visit(term: Term, args: list[int]) -> int:
        index = parts.get(term.index, term.index)
        return int(index < size and inside[index]) if term.op == "state" else _zeros(term, args)

    for _ in range(_PEELINGS):
        silent = terms.fold([flow.rate for flow in flows], visit, closed=lambda t: "state" not in t.reads)
        fed = [i for flow, s in zip(flows, silent, strict=True) if not s for i, n in flow.effect if n > 0]
        if not inside[fed].any():
            break
        inside[fed] = False
    return inside


def variables_read(roots: Sequence[Term]) -> list[int]:
    """For each term, a bit for each entry of the state that it reads."""

    def visit(term: Term, args: list[int]) -> int:
        bits = 1 << term.index if term.op == "state" else 0
        for arg in args:
            bits |= arg
        return bits

    return terms.fold(roots, visit, closed=lambda term: "state" not in term.reads)
