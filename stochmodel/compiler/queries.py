"""Expressions that options give, read against a compiled model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real

from stochmodel.compiler.definitions import INFINITY
from stochmodel.compiler.model import Model
from stochmodel.errors import ModelError, UsageError, did_you_mean, listing
from stochmodel.expr import terms
from stochmodel.expr.evaluate import value_of
from stochmodel.expr.lowering import Lowering
from stochmodel.expr.spelling import appearance, visible
from stochmodel.expr.syntax import Name
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Text
from stochmodel.expr.tokens import plain_number


class Query(Lowering):
    """Lowers an expression whose names are those of a mapping."""

    def __init__(self, text: Text, meanings: Mapping[str, Term]) -> None:
        super().__init__(text)
        self.meanings = meanings

    def name(self, node: Name) -> Term:
        if (term := self.meanings.get(node.name)) is None and not node.name.isascii():
            look = appearance(node.name)
            term = next((term for name, term in self.meanings.items() if appearance(name) == look), None)
        return term or super().name(node)

    def remedy_for_name(self, name: str) -> str:
        known = f"Known here: {listing(self.meanings)}." if self.meanings else super().remedy_for_name(name)
        return did_you_mean(name, self.meanings, known)

    def whole(self) -> Term:
        try:
            return super().whole()
        except ModelError as error:
            raise UsageError.like(error) from None


def state_term(model: Model, text: str, option: str) -> Term:
    """An expression of the state, such as the condition of `--target`."""
    return Query(Text.given(text, option), {**model.names, "t": terms.TIME}).whole()


def fixed_parameters(model: Model) -> dict[str, Term]:
    """Those that are the same in every run, as numbers."""
    return {name: terms.number(value) for name, value in model.parameters.items() if value is not None}


def option_number(model: Model | None, value: float | str, option: str) -> float:
    """A number, or an expression of the parameters that are the same in every run. It may be infinite."""
    if isinstance(value, Real):
        return float(value)
    text = visible(str(value)).strip()
    if (number := plain_number(text)) is not None:
        return number
    known = fixed_parameters(model) if model else {}
    if text.lower() in INFINITY and text not in known:
        return math.inf
    return value_of(Query(Text.given(text, option), known).whole())


def option_count(model: Model | None, value: float | str, option: str, most: int) -> int:
    """A whole number from 1 to `most`, which may be written as 1e6."""
    number = option_number(model, value, option)
    if not 1 <= number <= most or number != round(number):
        raise UsageError(f"{option} is {value}, and must be a whole number from 1 to {most:,}")
    return round(number)
