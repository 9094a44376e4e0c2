"""The order in which states are eliminated, and the entries that this fills in."""

from __future__ import annotations

import numpy as np

from stochmodel.markov.chain import row_starts
from stochmodel.markov.structure import Structure
from stochmodel.markov.wide import Floats, Ints, Mask
from stochmodel.native.jit import lean, lean_loop

# Past these, a class is iterated. A pair of entries takes 36 bytes, and an update a few nanoseconds.
MOST_ENTRIES = 50_000_000
MOST_UPDATES = 1e10

_SMALL = 16  # a part this small is not cut further
_THIN = 6  # nor is one this narrow: it is banded as it stands
_VISITS_PER_CALL = 5_000_000


class Plan:
    """An elimination order by nested dissection (George, 1973) within each class, and its pattern.

    The pattern is that of the class's graph with directions ignored. The state at position k of `order`
    is joined to the later states `later[first[k] : first[k + 1]]`, which are sorted by position.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        chain, inner = structure.chain, structure.inner
        sources, targets = chain.sources[inner], chain.indices[inner]
        degree = np.bincount(sources, minlength=chain.size) + np.bincount(targets, minlength=chain.size)
        self.links = row_starts(degree)
        self.neighbours = np.empty(2 * len(sources), np.int32)
        self.link_rates = np.empty(2 * len(sources))
        """The rate to each neighbour in the class, or minus the rate from it."""
        self.order = structure.order.copy()
        self.iterated = np.zeros(structure.count, bool)
        self.first = np.zeros(chain.size + 1, np.int64)
        self.later = np.empty(0, np.int32)
        self.updates = 0.0
        if len(sources):
            _link.sized(len(sources))(
                sources, targets, chain.rates[inner], self.links[:-1].copy(), self.neighbours, self.link_rates
            )
            self._find_pattern(self._dissect(degree))

    @property
    def seconds_to_factor(self) -> float:
        return 4e-9 * self.updates + 5e-8 * len(self.later)

    @property
    def seconds_to_solve(self) -> float:
        sweeps = 500 * len(self.neighbours) if self.iterated.any() else 0
        return 1e-4 + 1e-8 * (len(self.later) + 4 * len(self.order)) + 2e-9 * sweeps

    def _dissect(self, degree: Ints) -> Ints:
        """Reorder each class, and return the position of each state."""
        structure, size = self.structure, len(self.order)
        # A state joined to a large share of its class would hide every separator, so it goes last.
        hub = degree > np.maximum(
            20 * np.median(degree[degree > 0]), np.sqrt(structure.sizes)[structure.class_of]
        )
        if hub.any():
            self.order = self.order[np.lexsort((hub[self.order], structure.class_of[self.order]))]
        ends = structure.starts[1:] - np.bincount(structure.class_of[hub], minlength=structure.count)
        large = ends - structure.starts[:-1] > _SMALL
        parts = np.empty((size // _SMALL + 2, 2), np.int64)
        pending = int(large.sum())
        parts[:pending, 0], parts[:pending, 1] = structure.starts[:-1][large], ends[large]
        position = np.empty(size, np.int32)
        position[self.order] = np.arange(size)
        level, queue = np.empty(size, np.int32), np.empty(size, np.int32)
        while pending:
            pending = _dissect.sized(2 * len(self.neighbours))(
                self.links, self.neighbours, self.order, position, parts, pending, level, queue
            )
        return position

    def _find_pattern(self, position: Ints) -> None:
        structure, size = self.structure, len(self.order)

        def walk(cursor: Ints, steps: float) -> None:
            _fill.sized(steps)(
                self.links,
                self.neighbours,
                self.order,
                position,
                structure.starts,
                self.iterated,
                cursor,
                self.later,
                np.full(size, -1, np.int32),
                np.full(size, -1, np.int32),
                MOST_ENTRIES,
            )

        counts = np.zeros(size, np.int64)
        walk(counts, len(self.neighbours))
        updates = np.add.reduceat(counts.astype(float) ** 2 / 2, structure.starts[:-1])
        self.iterated |= updates > MOST_UPDATES
        counts[np.repeat(self.iterated, structure.sizes)] = 0
        self.updates = float(updates[~self.iterated].sum())
        self.first = row_starts(counts)
        self.later = np.empty(self.first[-1], np.int32)
        if len(self.later):
            walk(self.first[:-1].copy(), len(self.later))


@lean_loop
def _link(sources: Ints, targets: Ints, rates: Floats, cursor: Ints, others: Ints, signed: Floats) -> None:
    for move in range(len(sources)):
        a, b = sources[move], targets[move]
        others[cursor[a]], signed[cursor[a]] = b, rates[move]
        others[cursor[b]], signed[cursor[b]] = a, -rates[move]
        cursor[a] += 1
        cursor[b] += 1


@lean
def _search(links: Ints, neighbours: Ints, level: Ints, queue: Ints, root: int, head: int) -> int:
    """Queue the states of level -1 that `root` reaches, breadth first from `head`; return the end."""
    queue[head] = root
    level[root] = 0
    tail = head + 1
    while head < tail:
        state = queue[head]
        head += 1
        for link in range(links[state], links[state + 1]):
            other = neighbours[link]
            if level[other] == -1:
                level[other] = level[state] + 1
                queue[tail] = other
                tail += 1
    return tail


@lean
def _best_level(level: Ints, queue: Ints, low: int, high: int) -> tuple[int, int]:
    """The stretch of `queue` that holds the level which cuts most for its size; empty if none should."""
    best, cut, widest = np.inf, (high, high), 0
    begin = low
    for end in range(low + 1, high):
        if level[queue[end]] != level[queue[begin]]:
            widest = max(widest, end - begin)
            if begin > low:
                cost = (end - begin) / ((begin - low) * float(high - end))
                if cost < best:
                    best, cut = cost, (begin, end)
            begin = end
    return cut if widest > _THIN else (high, high)


@lean_loop
def _dissect(
    links: Ints,
    neighbours: Ints,
    order: Ints,
    position: Ints,
    parts: Ints,
    pending: int,
    level: Ints,
    queue: Ints,
) -> int:
    """Cut the stretches of `order` listed in `parts`, for a while. Return how many are left."""
    level[:] = 0
    visits = 0
    while pending and visits < _VISITS_PER_CALL:
        pending -= 1
        low, high = parts[pending, 0], parts[pending, 1]
        visits += high - low
        for k in range(low, high):
            level[order[k]] = -1
        end = _search(links, neighbours, level, queue, order[low], low)
        if end < high:  # not connected: each piece is a part
            begin = low
            for k in range(low, high + 1):
                if k == high or level[order[k]] == -1:
                    if end - begin > _SMALL:
                        parts[pending, 0], parts[pending, 1] = begin, end
                        pending += 1
                    if k < high:
                        begin, end = end, _search(links, neighbours, level, queue, order[k], end)
            for k in range(low, high):
                order[k] = queue[k]
        else:
            for k in range(low, high):
                level[order[k]] = -1
            _search(links, neighbours, level, queue, queue[high - 1], low)
            begin, end = _best_level(level, queue, low, high)
            rest = high - (end - begin)
            for k in range(low, high):
                order[k if k < begin else rest + k - begin if k < end else k - (end - begin)] = queue[k]
            if begin < end:
                for a, b in ((low, begin), (begin, rest)):
                    if b - a > _SMALL:
                        parts[pending, 0], parts[pending, 1] = a, b
                        pending += 1
        for k in range(low, high):
            position[order[k]] = k
    return pending


@lean_loop
def _fill(
    links: Ints,
    neighbours: Ints,
    order: Ints,
    position: Ints,
    starts: Ints,
    iterated: Mask,
    cursor: Ints,
    later: Ints,
    parent: Ints,
    mark: Ints,
    room: int,
) -> None:
    """Walk the elimination tree (Liu, 1990), advancing `cursor` once per entry.

    With an empty `later` this only counts, and gives up on the classes that do not fit in `room`.
    """
    for number in range(len(iterated)):
        entries = 0
        for k in range(starts[number], starts[number + 1]):
            if iterated[number]:
                break
            mark[k] = k
            for link in range(links[order[k]], links[order[k] + 1]):
                j = position[neighbours[link]]
                while j < k and mark[j] != k:
                    mark[j] = k
                    if len(later):
                        later[cursor[j]] = order[k]
                    cursor[j] += 1
                    entries += 1
                    if parent[j] < 0:
                        parent[j] = k
                    j = parent[j]
            iterated[number] = entries > room
        if not iterated[number]:
            room -= entries
