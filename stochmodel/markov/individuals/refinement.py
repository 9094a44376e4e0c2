"""Solves the renewal equations on finer and finer grids, and extrapolates (Richardson).

The error is estimated by how far successive extrapolations still differ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from stochmodel.errors import LimitError
from stochmodel.expr.evaluate import Floats
from stochmodel.markov.individuals.configurations import KNOWN, Graph, Node, snapped, too_large
from stochmodel.markov.individuals.renewal import History, March
from stochmodel.markov.meter import Meter
from stochmodel.markov.results import NotApplicable

TOLERANCE = 1e-6
_FIRST_CELLS = 6
_LEVELS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # into how many parts each first cell is cut
_LEAST_LEVELS = 4
_MOST_CELLS = 1500
_FEW_TIMES = 12  # so many output times become edges of the grid; between more, we interpolate
_SECONDS, _MOST_SECONDS = 4.0, 20.0  # that a grid may take; and one of the least levels
_UNENDED = 1e-8

# The times at which runs end, and the probability by time and state.
_Ends: TypeAlias = tuple[Floats, Floats]


@dataclass(frozen=True)
class Solution:
    """Laws on `states`, which are the nodes that differ in what a model can read of them."""

    states: list[Node]
    laws: Floats  # by output time and state
    ends: _Ends
    size: int
    error: float


class Refinement:
    def __init__(self, graph: Graph, times: Floats, most: int, meter: Meter) -> None:
        self.graph, self.nodes, self.times, self.most, self.meter = graph, graph.nodes, times, most, meter
        keys = [np.array([*node.values, *node.peaks]).tobytes() for node in self.nodes]
        self.states = list(dict(zip(keys, self.nodes, strict=True)).values())
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self.merge = np.eye(len(self.states))[[numbers[key] for key in keys]]
        self.ended = np.array([not node.clocks for node in self.nodes])
        spans = [
            float(law.quantile(0.5 * (1 - law.never))) if law else 1 / (weight * clock.count)
            for node in self.nodes
            for clock in node.clocks
            for _, law, weight in clock.options
        ]
        self.spans = [span for span in spans if 0 < span < math.inf] or [1.0]
        # Where nothing can recur, what happens late happens slowly, so the cells may grow.
        self.scale = math.inf if self._recurs() else 2 * min(self.spans)
        self.until = graph.until
        if self.until == math.inf:
            self._find_end()

    def _recurs(self) -> bool:
        targets = {
            number: {move.target for clock in node.clocks for moves in clock.moves for move in moves}
            for number, node in enumerate(self.nodes)
        }
        try:
            TopologicalSorter(targets).prepare()
        except CycleError:
            return True
        return False

    def _find_end(self) -> None:
        """A time by which nearly all runs have ended."""
        self.until = 4 * max(self.spans)
        for _ in range(40 if self.ended.any() else 0):
            edges = self._edges(2)
            if len(edges) > _MOST_CELLS / _LEVELS[_LEAST_LEVELS] or self._seconds(edges) > _SECONDS:
                self._require_room()
                break
            self.meter.spend(self._seconds(edges))
            if March(self.graph, edges).run().after[-1, ~self.ended].sum() < _UNENDED:
                return
            self.until *= 1.5 if self.scale == math.inf else 4
        raise NotApplicable(
            "some runs last too long to be followed to their end", hint="Set a last time with --until."
        )

    def _breaks(self) -> list[float]:
        """The times at which a probability, or its slope, may jump."""
        times = {time for node in self.nodes for time in node.instants}
        for clock in (clock for node in self.nodes for clock in node.clocks if clock.start.kind == KNOWN):
            times |= {
                snapped(clock.start.value + age) for _, law, _ in clock.options if law for age in law.kinks
            }
        return sorted({0.0, self.until} | {time for time in times if 0 < time < self.until})

    def _edges(self, level: int) -> Floats:
        wanted = self.times if len(self.times) <= _FEW_TIMES else np.empty(0)
        marks = np.unique([snapped(time) for time in (*self._breaks(), *wanted)])
        graded = self.scale < math.inf
        warped = np.arcsinh(marks / self.scale) if graded else marks
        width = 1.0 if graded else 2 * float(np.median(self.spans))
        width = min(width, warped[-1] / _FIRST_CELLS)
        edges = [marks[:1]]
        for end, (first, last) in zip(marks[1:], pairwise(warped), strict=True):
            cells = level * max(1, round(min((last - first) / width, 10 * _MOST_CELLS)))
            inner = np.linspace(first, last, cells + 1)[1:-1]
            edges += [self.scale * np.sinh(inner) if graded else inner, np.array([end])]
        return np.concatenate(edges)

    def _size(self, edges: Floats) -> int:
        return sum((len(edges) - 1) ** node.axes for node in self.nodes)

    def _seconds(self, edges: Floats) -> float:
        cells = len(edges) - 1
        moves = [sum(len(m) + 2 for clock in node.clocks for m in clock.moves) for node in self.nodes]
        return sum(
            count * cells * (2e-5 * (1 + node.axes) + 3e-9 * cells**node.axes / (node.axes + 1))
            for count, node in zip(moves, self.nodes, strict=True)
        )

    def _require_room(self) -> None:
        edges = self._edges(_LEVELS[_LEAST_LEVELS - 1])
        size = (
            f"{self._size(edges):,} states at each of {len(edges) - 1:,} times, on the coarsest useful grid"
        )
        if self._seconds(edges) > _MOST_SECONDS or len(edges) > _MOST_CELLS:
            raise too_large(self.graph.model, size)
        if self._size(edges) > self.most:
            raise LimitError(
                f"the renewal equations have {size}, past the limit of {self.most:,}",
                hint="Raise --max-states, or simulate the model with 'stochmodel run'.",
            )

    def _grids(self) -> Iterator[tuple[int, Floats]]:
        self._require_room()
        for number, level in enumerate(_LEVELS):
            edges = self._edges(level)
            costly = (
                self._seconds(edges) > _SECONDS or self._size(edges) > self.most or len(edges) > _MOST_CELLS
            )
            if costly and number >= _LEAST_LEVELS:
                return
            self.meter.spend(self._seconds(edges))
            yield level, edges

    def _laws(self, edges: Floats, history: History) -> Floats:
        """At the output times, and last at the end."""
        from scipy.interpolate import CubicSpline

        times = np.array([snapped(time) for time in (*self.times, self.until)])
        before, after = history.before @ self.merge, history.after @ self.merge
        laws = after[np.searchsorted(edges, times, side="right") - 1]
        for first, last in pairwise(np.unique(np.searchsorted(edges, list(map(snapped, self._breaks()))))):
            inside = (times > edges[first]) & (times < edges[last])
            values = np.vstack([after[first:last], before[last]])
            laws[inside] = CubicSpline(edges[first : last + 1], values)(times[inside])
        return np.asarray(laws)

    def _ends(self, edges: Floats, history: History) -> _Ends:
        """Runs end within a cell, on an edge, or at the last time."""
        before, after = history.before * self.ended, history.after * self.ended
        times = [0.0], (edges[:-1] + edges[1:]) / 2, edges[1:], edges[-1:]
        gains = after[:1], before[1:] - after[:-1], (after - before)[1:], history.after[-1:] - after[-1:]
        return np.concatenate(times), np.vstack(gains) @ self.merge

    def solve(self) -> Solution:
        timed = any("time" in term.reads for term in self.graph.model.outcomes.values())
        solved: list[tuple[int, Floats, _Ends]] = []
        limits: list[tuple[Floats, _Ends]] = []
        for level, edges in self._grids():
            history = March(self.graph, edges).run()
            solved.append((level, self._laws(edges, history), self._ends(edges, history)))
            if len(solved) < 2:
                continue
            (coarse, old, old_ends), (fine, new, new_ends) = solved[-2:]
            excess = coarse**2 / (fine**2 - coarse**2)
            weights = np.vstack([(1 + excess) * new_ends[1], -excess * old_ends[1]])
            limits.append((new + excess * (new - old), (np.append(new_ends[0], old_ends[0]), weights)))
            changes = [_distance(*pair, timed) for pair in pairwise(limits[-3:])]
            # The factors allow for a slow or an uneven convergence.
            error = max(3 * changes[1], changes[0] / 2) if len(changes) == 2 else math.inf
            if error < TOLERANCE:
                break
        laws, ends = np.maximum(limits[-1][0], 0), limits[-1][1]
        error += _UNENDED if self.graph.until == math.inf else 1e-10
        return Solution(
            self.states, laws / laws.sum(axis=1)[:, None], ends, self._size(edges), min(error, 1.0)
        )


def _distance(one: tuple[Floats, _Ends], other: tuple[Floats, _Ends], timed: bool) -> float:
    """The total variation, which bounds every event; if `timed`, also that in the duration's moments."""
    distance = float(np.abs(one[0] - other[0]).sum(axis=1).max() / 2)
    for power in (1, 2) if timed else ():
        first, second = (float(times**power @ weights.sum(axis=1)) for _, (times, weights) in (one, other))
        distance = max(distance, abs(first - second) / (second or 1))
    return distance
