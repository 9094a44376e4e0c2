"""Takes the jumps out of terms, so that the solver only ever sees smooth ones.

Each comparison of something that moves becomes a surface, left = right, and reads a *mode* instead: the side
that the solution is on (-1, 0 or 1). Modes are held fixed while the solver runs, and change at the roots.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass

from stochmodel.expr import terms
from stochmodel.expr.printing import show
from stochmodel.expr.terms import COMPARISONS, Term, apply, select

_COMPARISONS = frozenset(COMPARISONS.values())
_TRUTH_VALUES = {"and": 2, "or": 2, "not": 1, "holds": 1, "select": 1}  # leading arguments


@dataclass(frozen=True)
class Surface:
    """`variable` is the one that `left` is, if `right` stands still: it can be put exactly on the surface."""

    left: Term
    right: Term
    mode: Term
    variable: int | None
    reads_state: bool

    @property
    def gap(self) -> Term:
        return self.left - self.right

    def describe(self, names: Sequence[str]) -> str:
        left = show(self.left) if self.variable is None else names[self.variable]
        return f"{left} = {show(self.right)}"


@dataclass(frozen=True)
class Stair:
    """floor(x) is the whole number in `slot` while x stays between the surfaces `lower` and `upper`."""

    slot: int
    lower: int
    upper: int


class Switches:
    """`moving` has the variables that change between events; `new_slot` gives a spare entry of the state."""

    def __init__(self, moving: Collection[int], new_slot: Callable[[], Term]) -> None:
        self.surfaces: list[Surface] = []
        self.stairs: list[Stair] = []
        self._variables, self._new_slot = moving, new_slot
        self._frozen: dict[Term, Term] = {}
        self._motion: dict[Term, frozenset[str]] = {}
        self._known: dict[Hashable, Term] = {}

    def freeze(self, roots: Sequence[Term]) -> list[Term]:
        def visit(term: Term, args: list[Term]) -> Term:
            if term not in self._frozen:
                self._frozen[term] = self._rewrite(term, args) if args else term
            return self._frozen[term]

        return terms.fold(roots, visit, closed=lambda term: term.is_constant or term in self._frozen)

    def motion(self, root: Term) -> frozenset[str]:
        """Which of 'time' and 'state' change a frozen term while the modes hold."""

        def visit(term: Term, args: list[frozenset[str]]) -> frozenset[str]:
            if term not in self._motion:
                moves = term.op == "time" or (term.op == "state" and term.index in self._variables)
                self._motion[term] = term.reads if moves else frozenset().union(*args)
            return self._motion[term]

        return terms.fold([root], visit, closed=lambda term: term.is_constant or term in self._motion)[0]

    def _rewrite(self, term: Term, args: list[Term]) -> Term:
        op = term.op
        if "age" in term.reads:  # part of a duration law, whose own jumps are not in time
            return apply(op, *args, name=term.name)
        if op in _COMPARISONS:
            return self._compare(op, *args)
        for i in range(_TRUTH_VALUES.get(op, 0)):
            if self.motion(args[i]):
                args[i] = self._compare("ne", args[i], terms.ZERO)
        # A kink in t may hide a narrow pulse, as in max(0, 1 - abs(t - 5) / width).
        if "time" in term.reads and any("time" in self.motion(arg) for arg in args):
            if op in ("min", "max"):
                return select(self._compare("lt" if op == "min" else "gt", *args), *args)
            if op == "abs":
                return select(self._compare("lt", args[0], terms.ZERO), -args[0], args[0])
            if op in ("floor", "round"):
                return self._floor(args[0] + 0.5 if op == "round" else args[0])
            if op == "ceil":
                return -self._floor(-args[0])
            if op == "mod":
                return args[0] - args[1] * self._floor(args[0] / args[1])
        return term if tuple(args) == term.args else apply(op, *args, name=term.name)

    def _compare(self, op: str, left: Term, right: Term) -> Term:
        if not self.motion(left) and not self.motion(right):
            return apply(op, left, right)
        left, right = _bare(left), _bare(right)
        key = terms.shape([left]), terms.shape([right])
        if not self.motion(left) or (key not in self._known and key[::-1] in self._known):
            return apply(op, 0, self._mode(right, left, key[::-1]))
        return apply(op, self._mode(left, right, key), 0)

    def _mode(self, left: Term, right: Term, key: Hashable) -> Term:
        if key not in self._known:
            self._known[key] = mode = self._new_slot()
            variable = left.index if left.op == "state" and not self.motion(right) else None
            reads_state = "state" in self.motion(left) | self.motion(right)
            self.surfaces.append(Surface(left, right, mode, variable, reads_state))
        return self._known[key]

    def _floor(self, x: Term) -> Term:
        key = "floor", terms.shape([x])
        if key not in self._known:
            level = self._new_slot()
            self.stairs.append(Stair(level.index, len(self.surfaces), len(self.surfaces) + 1))
            self._known[key] = level - self._compare("lt", x, level) + self._compare("ge", x, level + 1)
        return self._known[key]


def _bare(term: Term) -> Term:
    while term.op == "named" and term.args[0].op in ("named", "state"):
        term = term.args[0]
    return term
