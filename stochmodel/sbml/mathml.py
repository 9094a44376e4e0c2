"""Writes terms as MathML, which keeps numbers and truth values apart. Every leaf is an `id` or time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from stochmodel.expr import terms
from stochmodel.expr.terms import Term, apply
from stochmodel.sbml.formulas import symbol

NAMESPACE = "http://www.w3.org/1998/Math/MathML"
_TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
_LARGEST_INTEGER = 2**31 - 1
_WIDEST_SUM = 200  # readers recurse over a sum's operands, so a longer one goes in parts
_ARITHMETIC = {
    "add": "plus",
    "sub": "minus",
    "neg": "minus",
    "mul": "times",
    "div": "divide",
    "pow": "power",
    "log": "ln",
    "log10": "log",
    "sqrt": "root",
    "ceil": "ceiling",
    **{op: op for op in ("exp", "abs", "floor", "sin", "cos", "tanh", "min", "max")},
}
_RELATIONS = {"lt": "lt", "le": "leq", "gt": "gt", "ge": "geq", "eq": "eq", "ne": "neq"}


def _round_half_even(x: Term) -> Term:
    below = apply("floor", x)
    even = apply("floor", x / 2 + 0.5) * 2
    return terms.select(apply("eq", x - below, 0.5), even, apply("floor", x + 0.5))


_X, _Y = symbol("x"), symbol("y")
# What MathML lacks: the arguments and the body of a function definition.
DEFINITIONS = {"round": ("x", _round_half_even(_X)), "mod": ("xy", _X - _Y * apply("floor", _X / _Y))}


class _Part(NamedTuple):
    """An operator with its operands, or with no `tag` one finished element."""

    tag: str
    operands: Sequence[str]
    truth: bool = False

    @property
    def xml(self) -> str:
        operands = self.operands
        if not self.tag:
            return operands[0]
        if len(operands) > _WIDEST_SUM:
            chunks = (operands[i : i + _WIDEST_SUM] for i in range(0, len(operands), _WIDEST_SUM))
            operands = tuple(_Part(self.tag, chunk).xml if chunk[1:] else chunk[0] for chunk in chunks)
        return f"<apply><{self.tag}/>{''.join(operands)}</apply>"

    @property
    def number(self) -> str:
        return _piecewise(self.xml, _number(1), _number(0)) if self.truth else self.xml

    @property
    def condition(self) -> str:
        return self.xml if self.truth else _Part("neq", (self.xml, _number(0))).xml


def _continues(term: Term) -> bool:
    """Whether it only adds an operand to its first argument."""
    return term.op in ("add", "mul", "and", "or") and term.args[0].op == term.op


def depth(term: Term) -> int:
    """The levels of <apply> that it needs, at least."""

    def visit(part: Term, args: list[int]) -> int:
        return max(args[0], args[1] + 1) if _continues(part) else max(args, default=0) + (part.op != "holds")

    return terms.fold([term], visit)[0]


def mathml(term: Term, functions: dict[str, str], *, condition: bool = False) -> str:
    """A <math> element. `functions` has the id of the definition of each of DEFINITIONS that is used."""
    uses = Counter(arg for part in terms.in_order([term]) for arg in part.args)

    def visit(part: Term, args: list[_Part]) -> _Part:
        op = part.op
        if not args:
            return _Part("", (_leaf(part),))
        if op == "holds":
            return _Part("", (args[0].condition,), truth=True)
        if op == "select":
            return _Part("", (_piecewise(args[0].condition, args[1].number, args[2].number),))
        if _continues(part):  # one list serves a whole run, so that a long one is linear
            operands = args[0].operands
            if uses[part.args[0]] > 1 or not isinstance(operands, list):
                operands = list(operands)
            operands.append(args[1].condition if args[0].truth else args[1].number)
            return args[0]._replace(operands=operands)
        if op in ("and", "or", "not"):
            return _Part(op, tuple(arg.condition for arg in args), truth=True)
        numbers = tuple(arg.number for arg in args)
        if op in DEFINITIONS:
            return _Part("", (f"<apply><ci>{functions[op]}</ci>{''.join(numbers)}</apply>",))
        return _Part(_RELATIONS.get(op) or _ARITHMETIC[op], numbers, truth=op in _RELATIONS)

    whole = terms.fold([term], visit)[0]
    return f'<math xmlns="{NAMESPACE}">{whole.condition if condition else whole.number}</math>'


def definition(op: str) -> str:
    """The <math> of the function definition for one of DEFINITIONS."""
    arguments, body = DEFINITIONS[op]
    opening, _, inner = mathml(body, {}).removesuffix("</math>").partition(">")
    bound = "".join(f"<bvar><ci>{name}</ci></bvar>" for name in arguments)
    return f"{opening}><lambda>{bound}{inner}</lambda></math>"


def _piecewise(condition: str, then: str, otherwise: str) -> str:
    return f"<piecewise><piece>{then}{condition}</piece><otherwise>{otherwise}</otherwise></piecewise>"


def _leaf(term: Term) -> str:
    if term.op == "number":
        return "<pi/>" if term.value == math.pi else _number(term.value)
    return _TIME if term.op == "time" else f"<ci>{term.name}</ci>"


def _number(value: float) -> str:
    if not math.isfinite(value):
        infinity = "<infinity/>" if value > 0 else _Part("minus", ("<infinity/>",)).xml
        return "<notanumber/>" if math.isnan(value) else infinity
    if value % 1 == 0 and abs(value) <= _LARGEST_INTEGER:
        return f'<cn type="integer">{int(value)}</cn>'
    mantissa, _, exponent = repr(value).partition("e")
    return (
        f'<cn type="e-notation">{mantissa}<sep/>{int(exponent)}</cn>' if exponent else f"<cn>{mantissa}</cn>"
    )
