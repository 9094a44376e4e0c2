"""Writes terms and numbers back as text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from stochmodel.expr.terms import COMPARISONS, OPERATORS, Term

_SIGNS = {op: sign for sign, op in (OPERATORS | COMPARISONS).items()}
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _NEGATE, _POWER, _ATOM = range(10)
_PRECEDENCE = {
    "select": _CHOICE,
    "or": _OR,
    "and": _AND,
    "not": _NOT,
    **dict.fromkeys(COMPARISONS.values(), _COMPARE),
    **dict.fromkeys(["add", "sub"], _SUM),
    **dict.fromkeys(["mul", "div", "mod"], _PRODUCT),
    "neg": _NEGATE,
    "pow": _POWER,
}


def show_number(value: float, digits: int = 12) -> str:
    """A number for a message or a formula: whole ones in full, others to `digits` digits."""
    if math.isnan(value):
        return "undefined"
    return str(int(value)) if abs(value) < 1e16 and value == int(value) else f"{value:.{digits}g}"


def show_state(names: Iterable[str], values: Iterable[float], most: int = 12) -> str:
    """'S=4, I=1', cut short for a large model."""
    pairs = [f"{name}={show_number(value, 6)}" for name, value in zip(names, values, strict=False)]
    return ", ".join(pairs[:most]) + (", ..." if len(pairs) > most else "")


def show_cycle(names: Sequence[str]) -> str:
    """'a -> b -> a', cut short for a long one."""
    return " -> ".join(names if len(names) < 12 else [*names[:9], "...", names[-1]])


def show(root: Term, *, as_factor: bool = False) -> str:
    """The term in the model's own syntax, with no more brackets than it needs."""
    pieces: list[str] = []
    pending: list[str | tuple[Term, int]] = [(root, _PRODUCT if as_factor else _CHOICE)]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        term, lowest = item
        negative = term.op == "number" and term.value < 0
        level = _NEGATE if negative else _ATOM if term.name else _PRECEDENCE.get(term.op, _ATOM)
        parts = [(term.args[0], lowest)] if term.op == "holds" else _parts(term, level)
        pending.extend(reversed(["(", *parts, ")"] if level < lowest else parts))
    return "".join(pieces)


def _parts(term: Term, level: int) -> list[str | tuple[Term, int]]:
    args = term.args
    if term.name or not args:
        return [term.name or show_number(term.value)]
    if term.op == "select":
        return [(args[1], _OR), " if ", (args[0], _OR), " else ", (args[2], _CHOICE)]
    if term.op in ("neg", "not"):
        return ["-" if term.op == "neg" else "not ", (args[0], level)]
    if term.op == "pow":
        return [(args[0], _ATOM), "^", (args[1], _NEGATE)]
    if term.op in _SIGNS:
        return [(args[0], level + (level == _COMPARE)), f" {_SIGNS[term.op]} ", (args[1], level + 1)]
    inner: list[str | tuple[Term, int]] = [part for arg in args for part in (", ", (arg, _CHOICE))]
    return [f"{term.op}(", *inner[1:], ")"]
