"""Marches the renewal equations of a closed population over a grid of cells in time. Second order.

Within a cell each clock ends with the chance that its survival function gives. Those who jump do so at the
middle on average, so they go through the second half of the cell again in their new configuration.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stochmodel.expr.evaluate import Floats
from stochmodel.expr.laws import Law
from stochmodel.markov.individuals.configurations import AXIS, KNOWN, Clock, Graph, Move, Node, Start
from stochmodel.markov.wide import Ints

_MOST_ROUNDS = 12
_NEGLIGIBLE = 1e-12
_NOBODY = -1e9  # a log of survival that stands for 0, but can be subtracted
_GAUSS = np.array([0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)])


class History(NamedTuple):
    """The probability of each node at each edge: just `before` it, and `after` the stays that end on it."""

    before: Floats
    after: Floats


class _Survival:
    """Logs of survival at the edges and middles of the cells, which are numbered together as points."""

    def __init__(self, edges: Floats) -> None:
        self.edges = edges
        self.points = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
        self._known: dict[tuple[Law, float, int], Floats] = {}
        self._spread: dict[Law, Floats] = {}

    def known(self, law: Law, start: float, side: int) -> Floats:
        """By point, just after it (side 1) or before it (-1)."""
        if (law, start, side) not in self._known:
            ages = self.points - start
            slack = 1e-12 * (self.points + abs(start)) if len(law.atoms[0]) else 0
            self._known[law, start, side] = np.maximum(law.log_survival(ages + side * slack), _NOBODY)
        return self._known[law, start, side]

    def spread(self, law: Law) -> Floats:
        """By point and cell, for a clock that started anywhere in that cell."""
        if law not in self._spread:
            widths = np.diff(self.edges)
            point, cell = np.nonzero(self.points[:, None] >= self.edges[1:])
            least, width = self.points[point] - self.edges[1:][cell], widths[cell]
            with np.errstate(divide="ignore"):
                ends = np.maximum(law.log_survival(least + width * _GAUSS[:, None]), _NOBODY)
                logs = np.logaddexp(*ends) - np.log(2)
                # A rule for smooth functions would miss a step or a singular start.
                rough = least < (law.end if is_abrupt(law) else 2 * width)
                near, span = least[rough], width[rough]
                mean = (law.limited_mean(near + span) - law.limited_mean(near)) / span
                logs[rough] = np.where(mean > 1e-10, np.log(np.maximum(mean, 1e-10)), logs[rough])
            self._spread[law] = table = np.zeros((len(self.points), len(widths)))
            table[point, cell] = logs
        return self._spread[law]


def is_abrupt(law: Law) -> bool:
    return bool(len(law.atoms[0])) or law.end < np.inf


class _Part(NamedTuple):
    """The probability of a node whose last `fresh` axes are in the present cell, and the others before it."""

    node: int
    fresh: int


class March:
    def __init__(self, graph: Graph, edges: Floats) -> None:
        self.nodes, self.edges, self.survival = graph.nodes, edges, _Survival(edges)
        self.mass = [np.zeros((len(edges) - 1,) * node.axes) for node in self.nodes]
        self.totals = np.zeros(len(self.nodes))
        for move in graph.initial:
            self.mass[move.target] += move.probability
            self.totals[move.target] += move.probability

    def run(self) -> History:
        before, after = [self.totals.copy()], [self.totals.copy()]
        for cell, end in enumerate(self.edges[1:].tolist()):
            self._cross(cell)
            before.append(self.totals.copy())
            self._instant(end)
            after.append(self.totals.copy())
        return History(np.array(before), np.array(after))

    def _cross(self, cell: int) -> None:
        parts: dict[_Part, Floats] = {}
        for number, node in enumerate(self.nodes):
            if node.clocks and self.totals[number] > _NEGLIGIBLE:
                view = self._view(_Part(number, 0), cell)
                parts[_Part(number, 0)] = view.copy()
                view[...] = self.totals[number] = 0
        for turn in range(_MOST_ROUNDS + 1):
            following: dict[_Part, Floats] = {}
            for part, mass in parts.items():
                node = self.nodes[part.node]
                if node.clocks and turn < _MOST_ROUNDS and mass.sum() > _NEGLIGIBLE:
                    mass = self._jumps(node, part.fresh, mass, cell, 2 * cell + (turn > 0), following)
                self._view(part, cell)[...] += mass
                self.totals[part.node] += mass.sum()
            parts = following

    def _view(self, part: _Part, cell: int) -> Floats:
        older = [slice(cell)] * (self.nodes[part.node].axes - part.fresh)
        where: Any = (*older, *[slice(cell, cell + 1)] * part.fresh, ...)
        return np.asarray(self.mass[part.node][where])

    def _jumps(
        self, node: Node, fresh: int, mass: Floats, cell: int, point: int, following: dict[_Part, Floats]
    ) -> Floats:
        """Add what jumps between a point and the end of the cell to `following`, and return what stays."""
        risks = [self._risk(node, clock, fresh, cell, point) for clock in node.clocks]
        log_stay = sum(clock.count * stay for clock, (stay, _) in zip(node.clocks, risks, strict=True))
        weight = sum(clock.count * sum(own) for clock, (_, own) in zip(node.clocks, risks, strict=True))
        leaving = mass * -np.expm1(log_stay)
        share = leaving / np.maximum(weight, 1e-300)
        for clock, (_, weights) in zip(node.clocks, risks, strict=True):
            for moves, own in zip(clock.moves, weights, strict=True):
                flow = share * (clock.count * own)
                for move in moves:
                    new = self.nodes[move.target].axes - len(move.kept)
                    part = _Part(move.target, new + sum(axis >= node.axes - fresh for axis in move.kept))
                    arriving = _carried(flow, move)[(..., *[None] * new)]
                    following[part] = following[part] + arriving if part in following else arriving
        return np.asarray(mass - leaving)

    def _risk(
        self, node: Node, clock: Clock, fresh: int, cell: int, point: int
    ) -> tuple[Floats, Sequence[Floats]]:
        """The log of the chance that a clock runs on, and each option's weight in the race of all clocks."""
        end, points = 2 * cell + 2, self.survival.points
        if clock.options[0].law is None:
            hazard = np.asarray(clock.options[0].weight * (points[end] - points[point]))
            return -hazard, [hazard]

        def cells(start: Start) -> Ints:
            axis = int(start.value)
            numbers = np.arange(cell) if axis < node.axes - fresh else np.array([cell])
            return numbers.reshape([-1 if other == axis else 1 for other in range(node.axes)])

        def log_survival(law: Law, at: int | Ints, side: int = 1) -> Floats:
            if clock.start.kind == KNOWN:
                return np.asarray(self.survival.known(law, clock.start.value, side)[at])
            return np.asarray(self.survival.spread(law)[at, cells(clock.start)])

        last, priors, falls, abrupt = node.configuration.last, [], [], False
        for _, law, probability in clock.options:
            assert law is not None
            now = log_survival(law, point)
            overdue = now < _NOBODY / 2
            falls.append(np.where(overdue, _NOBODY, np.minimum(log_survival(law, end, -1) - now, 0)))
            if clock.redrawn and last != clock.start:
                drawn = (
                    2 * cells(last) + 1 if last.kind == AXIS else int(np.abs(points - last.value).argmin())
                )
                now = np.where(overdue, now, now - log_survival(law, drawn))
            priors.append(now + np.log(probability))
            abrupt |= is_abrupt(law)
        if len(falls) == 1:
            log_stay, parts = falls[0], [np.ones(())]
        else:
            logs = np.array(np.broadcast_arrays(*priors, *falls)).reshape(
                2, len(falls), *np.broadcast(*priors).shape
            )
            posterior = logs[0] - np.logaddexp.reduce(logs[0])
            log_stay = np.minimum(np.logaddexp.reduce(posterior + logs[1]), 0)
            flows = np.exp(posterior) * -np.expm1(logs[1])
            parts = list(flows / np.maximum(flows.sum(axis=0), 1e-300))
        # A stay that ends abruptly does so evenly over the cell, not at a constant hazard.
        chance = -np.expm1(log_stay)
        weight = chance / (1 - chance / 2) if abrupt else -log_stay
        return log_stay, [weight * part for part in parts]

    def _instant(self, time: float) -> None:
        due = [(n, self.mass[n].copy()) for n, node in enumerate(self.nodes) if time in node.instants]
        for number, _ in due:
            self.mass[number][...] = self.totals[number] = 0
        for number, mass in due:
            for move in self.nodes[number].instants[time]:
                self.mass[move.target] += _carried(mass, move)
                self.totals[move.target] += mass.sum() * move.probability


def _carried(mass: Floats, move: Move) -> Floats:
    dropped = tuple(axis for axis in range(np.ndim(mass)) if axis not in move.kept)
    return np.asarray((np.sum(mass, axis=dropped) if dropped else mass) * move.probability)
