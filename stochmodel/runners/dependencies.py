"""The dependency graph of a transition table: which pieces of its tape each branch puts out of date."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from stochmodel.compiler.model import CompartmentModel
from stochmodel.expr import terms
from stochmodel.expr.terms import ZERO, Term, apply
from stochmodel.native.tape import Tape

FAN = 4  # parts of each sum in the tree
_HUB = 16  # a piece with more readers keeps one list of them for all branches, so that memory stays linear


class Dependencies:
    """After branch j, run the pieces of `lists[k]` for each k of `lists_of_branch[j]`.

    `children` lays out a complete tree of sums, level by level; its leaves are `branches`, padded with zeros.
    """

    def __init__(self, model: CompartmentModel) -> None:
        table = model.branches
        self.branches = _by_place(model)
        # A negative propensity becomes undefined, and so shows in the total.
        checked = [terms.select(apply("ge", p, 0), p, terms.UNDEFINED) for p in (b.propensity for b in table)]
        levels = [[checked[j] for j in self.branches]]
        while len(levels) == 1 or len(levels[-1]) > 1:
            levels.append([terms.total(levels[-1][k : k + FAN]) for k in range(0, len(levels[-1]), FAN)])
        nodes: list[Term] = []
        for depth, level in enumerate(reversed(levels)):
            nodes += level + [ZERO] * (FAN**depth - len(level))
        watched = [*(tracker.term for tracker in model.trackers), model.stop or ZERO]
        roots, self.inputs = terms.hoist([*nodes, *watched])
        self.tape = tape = Tape(roots, len(model.variables), len(self.inputs))
        self.total, *self.children = tape.roots[: len(nodes)]
        self.watched = tape.roots[len(nodes) :]

        self._readers: defaultdict[int, list[int]] = defaultdict(list)
        for number, piece in enumerate(tape.pieces):
            for cell in set(piece.operands):
                self._readers[cell].append(number)
        self.lists: list[list[int]] = []
        self._known: dict[tuple[int, ...], tuple[int, list[int]]] = {}
        self.lists_of_branch = [self._lists_after(index for index, _ in branch.effect) for branch in table]

    def _lists_after(self, changed: Iterable[int]) -> list[int]:
        first, hubs = self._downstream(tuple(sorted(changed)))
        pending, later = list(hubs), {}
        while pending:
            if (hub := pending.pop()) not in later:
                later[hub], further = self._downstream((self.tape.pieces[hub].result,))
                pending += further
        return [first, *(later[hub] for hub in sorted(later))]

    def _downstream(self, cells: tuple[int, ...]) -> tuple[int, list[int]]:
        """The list of the pieces that read the cells, directly or not, up to the hubs; and those hubs."""
        if cells not in self._known:
            found: set[int] = set()
            hubs, pending = [], [piece for cell in cells for piece in self._readers[cell]]
            while pending:
                if (piece := pending.pop()) not in found:
                    found.add(piece)
                    readers = self._readers[self.tape.pieces[piece].result]
                    if len(readers) > _HUB:
                        hubs.append(piece)
                    else:
                        pending += readers
            self._known[cells] = len(self.lists), hubs
            self.lists.append(sorted(found))
        return self._known[cells]

    @property
    def share(self) -> float:
        """Of the tape that an average branch runs."""
        pieces = sum(len(self.lists[k]) for lists in self.lists_of_branch for k in lists)
        return pieces / len(self.lists_of_branch) / len(self.tape.pieces)


def _by_place(model: CompartmentModel) -> list[int]:
    """The branches, with those of one patch or group side by side, so that they share their sums."""
    places: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for j, branch in enumerate(model.branches):
        name = model.variables[branch.effect[0][0]].name if branch.effect else ""
        places[tuple(model.labels.get(name, {}).values())].append(j)
    return [j for members in places.values() for j in members]
