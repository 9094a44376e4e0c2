"""Turns SBML's formulas into terms. Each identifier becomes an `id` leaf; functions are written out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import combinations, pairwise

import libsbml

from stochmodel import limits
from stochmodel.errors import ModelError
from stochmodel.expr import terms
from stochmodel.expr.terms import ONE, ZERO, Term, apply
from stochmodel.sbml.file import Element, SbmlFile

_AVOGADRO = 6.02214179e23  # as the specification fixes it
_LARGEST_FACTORIAL = 170
_CONDITIONS = (*terms.COMPARISONS.values(), "and", "or", "not")


def literal(value: float) -> Term:
    """A number that is printed with all its digits."""
    if not math.isfinite(value):
        return apply("div", 0 if math.isnan(value) else math.copysign(1, value), 0)
    return Term("number", value=float(value), name=repr(float(value)).removesuffix(".0"))


def symbol(identifier: str) -> Term:
    return terms.leaf("id", name=identifier)


def identifiers(term: Term) -> list[str]:
    return [part.name for part in terms.in_order([term]) if part.op == "id"]


def length(term: Term) -> int:
    """The number of parts in its text."""
    return terms.fold([term], lambda part, args: 1 + sum(args), closed=lambda part: bool(part.name))[0]


def is_condition(term: Term) -> bool:
    return term.op in _CONDITIONS


def _truth(term: Term) -> Term:
    return term if is_condition(term) else apply("ne", term, 0)


def _joined(op: str, empty: Term | None = None) -> Callable[..., Term]:
    def join(*args: Term) -> Term:
        return reduce(lambda a, b: apply(op, a, b), args) if args else empty or literal(math.nan)

    return join


def _chained(op: str) -> Callable[..., Term]:
    return lambda *args: terms.all_of(apply(op, a, b) for a, b in pairwise(args))


def _unary(op: str) -> Callable[[Term], Term]:
    return lambda x: apply(op, x)


def _piecewise(*args: Term) -> Term:
    result = args[-1] if len(args) % 2 else literal(math.nan)
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        plain = value.is_number(1) and result.is_number(0) and is_condition(condition)
        result = condition if plain else terms.select(condition, value, result)
    return result


def _quotient(a: Term, b: Term) -> Term:
    """Rounds towards 0."""
    return terms.select(apply("ge", a / b, 0), apply("floor", a / b), apply("ceil", a / b))


def _root(degree: Term, x: Term) -> Term:
    return apply("sqrt", x) if degree.is_number(2) else apply("pow", x, ONE / degree)


def _log(base: Term, x: Term) -> Term:
    return apply("log10", x) if base.is_number(10) else apply("log", x) / apply("log", base)


def _power(base: Term, exponent: Term) -> Term:
    if base.op == "exp" and base.args[0].is_number(1):
        return apply("exp", exponent)
    return apply("pow", base, exponent)


def _sinh(x: Term) -> Term:
    return apply("tanh", x) * _cosh(x)  # the difference of two exponentials loses digits near 0


def _cosh(x: Term) -> Term:
    return (apply("exp", x) + apply("exp", -x)) / 2


def _arcsinh(x: Term) -> Term:
    size = apply("log", apply("abs", x) + apply("sqrt", apply("pow", x, 2) + 1))
    return terms.select(apply("lt", x, 0), -size, size)


def _arccosh(x: Term) -> Term:
    return apply("log", x + apply("sqrt", apply("pow", x, 2) - 1))


def _arctanh(x: Term) -> Term:
    return apply("log", (ONE + x) / (ONE - x)) / 2


_BY_NAME: Mapping[str, Callable[..., Term]] = {
    "PLUS": _joined("add", ZERO),
    "TIMES": _joined("mul", ONE),
    "MINUS": lambda a, b=None: apply("neg", a) if b is None else apply("sub", a, b),
    "DIVIDE": lambda a, b: apply("div", a, b),
    "POWER": _power,
    "FUNCTION_POWER": _power,
    "CONSTANT_E": lambda: apply("exp", 1),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "NAME_TIME": lambda: terms.TIME,
    "NAME_AVOGADRO": lambda: literal(_AVOGADRO),
    **{f"FUNCTION_{op.upper()}": _unary(op) for op in ("abs", "exp", "floor", "sin", "cos", "tanh")},
    "FUNCTION_CEILING": _unary("ceil"),
    "FUNCTION_LN": _unary("log"),
    "FUNCTION_LOG": _log,
    "FUNCTION_ROOT": _root,
    "FUNCTION_MIN": _joined("min"),
    "FUNCTION_MAX": _joined("max"),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_TAN": lambda x: apply("sin", x) / apply("cos", x),
    "FUNCTION_COT": lambda x: apply("cos", x) / apply("sin", x),
    "FUNCTION_SEC": lambda x: ONE / apply("cos", x),
    "FUNCTION_CSC": lambda x: ONE / apply("sin", x),
    "FUNCTION_SINH": _sinh,
    "FUNCTION_COSH": _cosh,
    "FUNCTION_COTH": lambda x: ONE / apply("tanh", x),
    "FUNCTION_SECH": lambda x: ONE / _cosh(x),
    "FUNCTION_CSCH": lambda x: ONE / _sinh(x),
    "FUNCTION_ARCSINH": _arcsinh,
    "FUNCTION_ARCCOSH": _arccosh,
    "FUNCTION_ARCTANH": _arctanh,
    "FUNCTION_ARCCSCH": lambda x: _arcsinh(ONE / x),
    "FUNCTION_ARCSECH": lambda x: _arccosh(ONE / x),
    "FUNCTION_ARCCOTH": lambda x: _arctanh(ONE / x),
    "LOGICAL_AND": _joined("and", ONE),
    "LOGICAL_OR": _joined("or", ZERO),
    "LOGICAL_NOT": _unary("not"),
    "LOGICAL_XOR": lambda *args: _joined("ne", ZERO)(*map(_truth, args)),
    "LOGICAL_IMPLIES": lambda a, b: apply("or", apply("not", a), b),
    "RELATIONAL_EQ": _chained("eq"),
    "RELATIONAL_GEQ": _chained("ge"),
    "RELATIONAL_GT": _chained("gt"),
    "RELATIONAL_LEQ": _chained("le"),
    "RELATIONAL_LT": _chained("lt"),
    "RELATIONAL_NEQ": lambda *args: terms.all_of(apply("ne", a, b) for a, b in combinations(args, 2)),
}
_OPERATIONS = {getattr(libsbml, f"AST_{name}"): build for name, build in _BY_NAME.items()}
_REFUSED = {
    libsbml.AST_FUNCTION_DELAY: ("delay", "A chain of intermediate species can stand in for a delay."),
    libsbml.AST_FUNCTION_RATE_OF: ("rateOf", "Write the rate out, as a sum of kinetic laws."),
}


class Formulas:
    """`native` gives the operation of each function definition that only spells out one of ours."""

    def __init__(self, file: SbmlFile, native: Mapping[str, str]) -> None:
        self.file, self.native = file, native
        self.definitions = {item.getId(): item for item in file.model.getListOfFunctionDefinitions()}
        self.pi = (
            literal(math.pi) if file.model.getElementBySId("pi") else Term("number", (), math.pi, 0, "pi")
        )
        self.visited = 0

    def term(self, holder: Element, where: str, local: Mapping[str, Term] | None = None) -> Term:
        """The <math> of an element. `where` completes a message: "the kinetic law of 'decay'"."""
        if not holder.isSetMath():
            raise ModelError(f"{where} has no formula", self.file.place(holder), "Give it a <math> element.")
        self.visited = 0
        try:
            return self._walk(holder.getMath(), local or {}, holder, where)
        except RecursionError:
            message = f"functions call each other too deeply in {where}"
            raise ModelError(message, self.file.place(holder)) from None

    def _walk(self, root: Element, local: Mapping[str, Term], holder: Element, where: str) -> Term:
        # libsbml holds a sum as nested pairs, so a long one is too deep for recursion.
        done: list[Term] = []
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            count = node.getNumChildren()
            if count and not ready:
                pending.append((node, True))
                pending.extend((node.getChild(i), False) for i in reversed(range(count)))
                continue
            self.visited += 1
            if self.visited > limits.SBML_TERMS:
                raise too_long(self.file, holder)
            first = len(done) - count
            done[first:] = [self._node(node, done[first:], local, holder, where)]
        return done[0]

    def _node(
        self, node: Element, args: Sequence[Term], local: Mapping[str, Term], holder: Element, where: str
    ) -> Term:
        kind, name = node.getType(), node.getName()
        if kind == libsbml.AST_NAME:
            return local.get(name) or symbol(name)
        if node.isNumber():
            return _number(node)
        if kind == libsbml.AST_CONSTANT_PI:
            return self.pi
        if kind == libsbml.AST_FUNCTION:
            return self._call(name, args, holder, where)
        if kind == libsbml.AST_FUNCTION_FACTORIAL:
            if len(args) == 1 and args[0].op == "number" and args[0].value in range(_LARGEST_FACTORIAL + 1):
                return literal(math.factorial(int(args[0].value)))
            hint = "Write the product out, as X * (X - 1)."
            raise self.file.unsupported(f"'factorial' of anything but a number, in {where},", holder, hint)
        if kind not in _OPERATIONS:
            name, hint = _REFUSED.get(kind, (name, ""))
            raise self.file.unsupported(f"the function '{name}' in {where}", holder, hint)
        try:
            return _OPERATIONS[kind](*args)
        except TypeError:
            raise self._miscounted(name or node.getOperatorName(), holder, where) from None

    def _call(self, name: str, args: Sequence[Term], holder: Element, where: str) -> Term:
        definition = self.definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ModelError(f"the function '{name}' in {where} has no definition", self.file.place(holder))
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            hint = (
                "Its formula only stands in for a draw. Convert the model without it, and draw in the YAML."
            )
            raise self.file.unsupported(f"the random function '{name}' in {where}", holder, hint)
        if definition.getNumArguments() != len(args):
            raise self._miscounted(name, holder, where)
        if name in self.native:
            return apply(self.native[name], *args)
        local = {definition.getArgument(i).getName(): arg for i, arg in enumerate(args)}
        return self._walk(definition.getBody(), local, holder, where)

    def _miscounted(self, name: str, holder: Element, where: str) -> ModelError:
        return ModelError(f"'{name}' has the wrong number of arguments in {where}", self.file.place(holder))


def too_long(file: SbmlFile, element: Element) -> ModelError:
    message = f"written out in full, this formula has more than {limits.SBML_TERMS:,} terms"
    return ModelError(message, file.place(element), "Give parts of it assignment rules of their own.")


def _number(node: Element) -> Term:
    if node.getType() == libsbml.AST_RATIONAL:
        return apply("div", literal(node.getNumerator()), literal(node.getDenominator()))
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # Mantissa times a power of ten would be off in the last digit.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        return literal(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
    return literal(node.getValue())
