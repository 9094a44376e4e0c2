"""The reachable states of a compartment model in continuous time, by a compiled breadth-first search."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stochmodel.compiler.faults import bad_transition
from stochmodel.compiler.model import CompartmentModel, Feature
from stochmodel.errors import UnsupportedError
from stochmodel.expr.terms import Term
from stochmodel.markov.chain import Chain
from stochmodel.markov.meter import Meter
from stochmodel.markov.spaces.compartments import CompartmentSystem, possible
from stochmodel.markov.spaces.search import unique_rows
from stochmodel.markov.spaces.space import (
    MOST_MOVES,
    Box,
    Moves,
    Space,
    room,
    too_many_moves,
    too_many_states,
)
from stochmodel.markov.spaces.system import Memory
from stochmodel.markov.wide import Floats, Ints, Mask
from stochmodel.native.functions import SIGNATURE, Functions
from stochmodel.native.jit import PYTHON_STEPS, inlined, lean_loop

Array = TypeVar("Array", bound=NDArray[Any])
_STEPS_PER_CALL = 20_000_000
_CUT = -1  # in place of the number of moves of a state


class JumpSystem(CompartmentSystem):
    def __init__(self, model: CompartmentModel, memory: Memory, until: float, meter: Meter) -> None:
        super().__init__(model, memory, until, meter)
        if "time" in self.stop.reads:
            hint = "Set the last time with --until, or simulate the model with `stochmodel run`."
            raise UnsupportedError(
                "exact analysis cannot honour t in 'stop'", model.features[Feature.TIMED_PATH], hint
            )

    @cached_property
    def flows(self) -> list[Term]:
        """The rates; for one that changes with time, 1 where it may ever be on."""
        rates = [rule.rate for rule in self.rules]
        return [possible(rate, 0, self.until) if "time" in rate.reads else rate for rate in rates]

    def likely_size(self) -> float:
        """A low guess from the ways to spread a closed population. It tells whether to compile the search."""
        if not self.is_bounded or self.start()[0][0, 0] < 0 or self.model.stop is not None:
            return 0
        rank = int(np.linalg.matrix_rank(self.effects))
        return min(math.comb(int(self.start()[0][0, : self.population].sum()) + rank, rank) >> rank, 10**18)

    def explore(self, box: Box, most: int) -> Space:
        search = _Search(self, box, most)
        states, cut, (sources, targets, rates, rules) = search.run()
        gains = {
            i: np.array([i in rule.gains for rule in self.rules])[rules].astype(float) for i in self.unkept
        }
        initial = np.bincount(search.roots, self.start()[1], len(states)).astype(float)
        space = Space.of(self, states, Moves(sources, targets, rates, gains), initial, cut)
        if not self.timed:
            return space
        from stochmodel.markov.spaces.timing import timing_of

        timing, moves = timing_of(self, space, rules), space.moves
        # The chain then serves for its structure and to judge the work, so it gets typical rates.
        typical = np.mean(
            [timing.rates(time) for time in np.linspace(0, 1 if math.isinf(self.until) else self.until, 8)],
            axis=0,
        )
        chain = Chain.from_moves(
            moves.sources,
            moves.targets,
            np.maximum(typical, 1e-300),
            discrete=False,
            initial=space.chain.initial,
            labels=space.chain.labels,
        )
        return replace(space, chain=chain, timing=timing)


class _Search:
    """The arrays of the search, which grow between calls of the loop."""

    def __init__(self, system: JumpSystem, box: Box, most: int) -> None:
        self.system, self.box, self.most = system, box, most
        start = system.start()[0] + 0.0
        first, self.roots = unique_rows(list(start.T))
        self.states, self.count = np.ascontiguousarray(start[first]), len(first)

    def run(self) -> tuple[Floats, Mask, tuple[Ints, Ints, Floats, Ints]]:
        system, rules = self.system, len(self.system.rules)
        columns = len(system.columns)
        limit = room(self.most, columns)
        functions = Functions([*system.flows, system.stop], list(system.arriving.values()))
        inputs, row = functions.input_values(system.constants), np.empty(columns)
        out, news = np.empty(rules + 1), np.empty(len(system.arriving))
        addresses = np.array([array.ctypes.data for array in (row, inputs, out, news)], np.uintp)
        native = [SIGNATURE(address) for address in functions.addresses]
        updated = np.array(list(system.arriving), np.int64)
        table, degree = np.empty(0, np.int32), np.empty(0, np.int32)
        found: list[list[NDArray[Any]]] = [[], [], []]  # the target, rate and rule of each move
        done = moves = 0
        cost = rules * (columns + 2)
        large = system.likely_size() * cost > 4 * PYTHON_STEPS
        while done < self.count <= limit:
            if moves > MOST_MOVES:
                raise too_many_moves(done)
            if self.count + rules > len(degree):
                capacity = min(max(4096, 4 * (self.count + rules)), limit + rules + 1)
                self.states, degree = (
                    _grown(self.states, self.count, capacity),
                    _grown(degree, done, capacity),
                )
                table = np.full(1 << (3 * capacity // 2).bit_length(), -1, np.int32)
                _index.sized(self.count * columns)(table, self.states.view(np.int64), self.count)
            batch = min(64 + done // 4, 1 + _STEPS_PER_CALL // cost)
            arrays = [np.empty(batch * rules, kind) for kind in (np.int32, float, np.int32)]
            done, self.count, used, bad = _expand.sized(math.inf if large else batch * cost // 2)(
                native[0], native[1], addresses, row, out, news, updated, system.effects,
                self.box.low, self.box.high, table, self.states, self.states.view(np.int64), degree,
                arrays[0], arrays[1], arrays[2], done, done + batch, self.count,
            )  # fmt: skip
            if bad:
                raise bad_transition(system.moment(self.states[done]))
            moves += used
            system.meter.spend(2e-7 * used)
            for parts, array in zip(found, arrays[: 3 if system.timed or system.unkept else 2], strict=False):
                parts.append(array[:used])
        if self.count > limit:
            raise too_many_states(self.most, columns)
        targets, rates, rule = (np.concatenate(parts or [np.empty(0, np.int32)]) for parts in found)
        sources = np.repeat(np.arange(done, dtype=np.int32), np.maximum(degree[:done], 0))
        return self.states[:done], degree[:done] == _CUT, (sources, targets, rates, rule)


def _grown(array: Array, used: int, length: int) -> Array:
    larger: Array = np.empty_like(array, shape=(length, *array.shape[1:]))
    larger[:used] = array[:used]
    return larger


@inlined
def _find(table: Ints, bits: Ints, state: int) -> int:
    """The first state with the same row as this one, which is entered in the hash table if it is new."""
    code = 0
    for column in range(bits.shape[1]):
        word = int(bits[state, column])
        code = ((code ^ word ^ (word >> 32)) * 0x2545F4914F6CDD1D) & 0x7FFFFFFFFFFFFFFF
        code ^= code >> 31
    while True:
        slot = code & (len(table) - 1)
        other = table[slot]
        if other < 0:
            table[slot] = state
            return state
        column = 0
        while column < bits.shape[1] and bits[other, column] == bits[state, column]:
            column += 1
        if column == bits.shape[1]:
            return int(other)
        code = slot + 1


@lean_loop
def _index(table: Ints, bits: Ints, count: int) -> None:
    for state in range(count):
        _find(table, bits, state)


@lean_loop
def _expand(
    rates_of: Callable[..., None],
    updates_of: Callable[..., None],
    addresses: Ints,
    row: Floats,
    out: Floats,
    news: Floats,
    updated: Ints,
    effects: Floats,
    low: Floats,
    high: Floats,
    table: Ints,
    states: Floats,
    bits: Ints,
    degree: Ints,
    targets: Ints,
    rates: Floats,
    rule_of: Ints,
    state: int,
    last: int,
    count: int,
) -> tuple[int, int, int, bool]:
    """Expand states from `state` on, until `last` or until `states` is full.

    Returns the next state, the numbers of states and moves, and whether that state has a bad rate.
    `addresses` are those of `row`, the inputs, `out` and `news`; `bits` is a view of `states`.
    """
    rules, columns = effects.shape
    row_at, inputs_at, out_at, news_at = (
        int(addresses[0]),
        int(addresses[1]),
        int(addresses[2]),
        int(addresses[3]),
    )
    moves = 0
    while state < min(last, count) and count + rules <= len(degree):
        inside = True
        for column in range(columns):
            row[column] = states[state, column]
            inside &= low[column] <= row[column] <= high[column]
        rates_of(row_at, inputs_at, 0.0, 0.0, out_at)
        degree[state] = _CUT if row[0] < 0 else 0
        total = 0.0
        for rule in range(0 if degree[state] or out[rules] else rules):
            total += out[rule]
            if not (out[rule] >= 0 and total < np.inf):
                return state, count, moves, True
            if out[rule] == 0:
                continue
            if not inside:
                degree[state] = _CUT
                break
            for column in range(columns):
                states[count, column] = row[column] = states[state, column] + effects[rule, column]
            if len(updated):
                updates_of(row_at, inputs_at, 0.0, 0.0, news_at)
                for k in range(len(updated)):
                    states[count, updated[k]] = news[k] + 0.0
            target = _find(table, bits, count)
            count += target == count
            targets[moves], rates[moves], rule_of[moves] = target, out[rule], rule
            degree[state] += 1
            moves += 1
        state += 1
    return state, count, moves, False
