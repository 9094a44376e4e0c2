"""Small chains solved in exact rational arithmetic, by textbook formulas."""

from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

from stochmodel.markov.chain import Chain

_RATE = st.sampled_from([0, 0, 0, 0, 1, 2, 3, 7, Fraction(1, 2**70), Fraction(1, 2**900), 2**40])


@st.composite
def rate_tables(draw, most=6):
    size = draw(st.integers(1, most))
    return [[Fraction(0 if i == j else draw(_RATE)) for j in range(size)] for i in range(size)]


def chain_of(rates):
    table = np.array(rates, dtype=float)
    rows, columns = np.nonzero(table)
    initial = np.eye(len(table))[0]
    return Chain.from_moves(rows, columns, table[rows, columns], discrete=False, initial=initial)


def solve(matrix, right):
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [x / rows[k][k] for x in rows[k]]
        for i, row in enumerate(rows):
            if i != k:
                rows[i] = [x - row[k] * y for x, y in zip(row, rows[k], strict=True)]
    return [row[-1] for row in rows]


def reach(rates):
    """The states that each state can get to, itself included."""
    sets = [{i} | {j for j, rate in enumerate(row) if rate} for i, row in enumerate(rates)]
    for _ in rates:
        sets = [set().union(*(sets[j] for j in own)) for own in sets]
    return sets


def reward(rates, states, earned):
    """The expected total earned before leaving `states`, from each of them."""
    matrix = [[sum(rates[i]) if i == j else -rates[i][j] for j in states] for i in states]
    return dict(zip(states, solve(matrix, [Fraction(earned(i)) for i in states]), strict=True))


def passage(rates, target):
    """From each state: P(hit), E[T; hit] and E[T^2; hit]."""
    sets = reach(rates)
    able = [i for i in range(len(rates)) if i != target and target in sets[i]]
    hit = reward(rates, able, lambda i: rates[i][target])
    first = reward(rates, able, hit.get)
    second = reward(rates, able, lambda i: 2 * first[i])
    return [(int(i == target) + hit.get(i, 0), first.get(i, 0), second.get(i, 0)) for i in range(len(rates))]


def stationary(rates, states):
    matrix = [[-sum(rates[i]) if i == j else rates[i][j] for i in states] for j in states]
    matrix[-1] = [Fraction(1)] * len(states)
    return dict(zip(states, solve(matrix, [Fraction(0)] * (len(states) - 1) + [Fraction(1)]), strict=True))


def close(value, truth, rel=1e-12):
    """Whether a float, or a value past the range of floats, is the rational `truth`."""
    return abs(Fraction(getattr(value, "exact", value)) - truth) <= abs(truth) * Fraction(rel)
