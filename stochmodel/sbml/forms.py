"""What the form of a rate says about it, whatever the state. A `named` term is looked into."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import reduce

from stochmodel.expr import terms
from stochmodel.expr.terms import ONE, Term, apply

_NEVER_NEGATIVE = (*terms.COMPARISONS.values(), "and", "or", "not", "holds", "abs", "exp", "sqrt", "choose")
_KEEP_SIGN = ("named", "add", "mul", "div", "min", "floor", "ceil", "round", "tanh")


def factors(term: Term) -> tuple[list[Term], list[Term]]:
    """Those above the line of a product, and those below it."""
    found: tuple[list[Term], list[Term]] = [], []
    pending = [(term, False)]
    while pending:
        part, below = pending.pop()
        if part.op in ("mul", "div"):
            pending += [(part.args[1], below != (part.op == "div")), (part.args[0], below)]
        else:
            found[below].append(part)
    return found


def cancelled(term: Term, sizes: set[Term]) -> Term:
    """The product with `sizes` cancelled, so that V * k * (X / V) reads k * X."""
    above, below = factors(term)
    count = len(below)
    for size in [part for part in below if part in sizes]:
        if size in above:
            above.remove(size)
            below.remove(size)
    if len(below) == count:
        return term
    return reduce(Term.__truediv__, below, reduce(Term.__mul__, above, ONE))


def never_negative(term: Term, value_of: Callable[[Term], float | None]) -> bool:
    """Whether no state makes it negative. `value_of` gives the least value of a part, where that is known."""

    def visit(part: Term, args: list[bool]) -> bool:
        if (least := part.value if part.op == "number" else value_of(part)) is not None:
            return least >= 0
        if part.op == "pow":
            return args[0] or (part.args[1].op == "number" and part.args[1].value % 2 == 0)
        if part.op in ("max", "select", "mod"):
            return {"max": any(args), "select": all(args[1:]), "mod": args[1]}[part.op]
        return part.op in (*_NEVER_NEGATIVE, "time") or (part.op in _KEEP_SIGN and all(args))

    return terms.fold([term], visit)[0]


def on_whole_counts(term: Term, units: Collection[Term] = ()) -> Term:
    """The product without X - 1, X - 2, ... after X: for whole counts they cannot make it negative.

    `units` are sizes of 1, in which a concentration is a count too.
    """
    above, below = factors(term)
    present = {(part, 0.0) for part in above if part.op == "state"}
    steps = [p for p in above if p.op == "sub" and p.args[1].op == "number"]
    for part in sorted(steps, key=lambda p: p.args[1].value):
        count, less = part.args[0], part.args[1].value
        if count.op == "div" and count.args[1] in units:
            count = count.args[0]
        if (count, less - 1) in present and (count, less) not in present:
            present.add((count, less))
            above.remove(part)
    return reduce(lambda a, b: apply("mul", a, b), above + below, ONE)


def vanishes_with(term: Term, count: Term) -> bool:
    """Whether it is 0 whenever `count` is, provided that it is defined there."""

    def visit(part: Term, args: list[bool]) -> bool:
        if not args:
            return part is count or part.is_number(0)
        if part.op == "mul":
            return any(args)
        if part.op in ("add", "sub", "min", "max", "select"):
            return args[-2] and args[-1]
        if part.op == "div":
            return args[0] and not args[1]
        if part.op in ("pow", "choose"):
            power = part.args[1]
            return args[0] and (power.value > 0 if power.op == "number" else part.op == "pow")
        return part.op in ("named", "neg", "abs", "sqrt", "tanh", "floor", "ceil", "round") and args[0]

    return terms.fold([term], visit)[0]
