"""Turns reactions and rate rules into transitions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from stochmodel.errors import ModelError
from stochmodel.expr import terms
from stochmodel.expr.terms import ZERO, Term
from stochmodel.sbml.file import Element
from stochmodel.sbml.forms import factors, never_negative, on_whole_counts, vanishes_with
from stochmodel.sbml.formulas import literal, symbol
from stochmodel.sbml.symbols import Symbol, Symbols, as_amount

Fields = dict[str, Any]


class Reaction:
    """`changes` is empty if all that the reaction touches is held fixed."""

    def __init__(self, symbols: Symbols, item: Symbol) -> None:
        self.symbols, self.item, element = symbols, item, item.element
        if element.isSetFast() and element.getFast():
            hint = 'Set fast="false", and give it large rate constants.'
            raise symbols.file.unsupported(f"the fast reaction '{item.id}'", element, hint)
        self.changes = _changes(symbols, element)
        self.sources = [symbols.table[key].live for key, n in self.changes.items() if symbols.value(n) < 0]
        self.rate, self.guards = _without_guard(item.written)
        tested = [guard.args[0] for guard in self.guards if _tests_source(guard, self.sources)]
        self.stops = all(source in tested or vanishes_with(self.rate, source) for source in self.sources)
        self.forward = never_negative(self.rate, partial(_least, symbols))

    @property
    def overdraws(self) -> bool:
        """Whether it goes on taking from a species that is empty."""
        return self.forward and not self.stops

    @property
    def is_net(self) -> bool:
        """Whether its law is a net rate, which has no stochastic meaning.

        The law counts for more than the flag: Level 2 calls a reaction reversible unless told otherwise,
        and many programs write reversible="false" whatever the law is.
        """
        symbols = self.symbols
        sizes = (part for part in terms.in_order([self.rate]) if part in symbols.sizes)
        units = {size for size in sizes if size.is_constant and symbols.value(size) == 1}
        if never_negative(on_whole_counts(self.rate, units), partial(_least, symbols)):
            return False
        if self.item.element.getReversible() or self.item.value < 0:
            return True
        products = [symbols.table[key].live for key, n in self.changes.items() if symbols.value(n) > 0]
        return any(
            any(vanishes_with(part.args[0], source) for source in self.sources)
            and any(vanishes_with(part.args[1], product) for product in products)
            for part in factors(self.rate)[0]
            if part.op == "sub"
        )

    def fields(self, negative_amounts: bool) -> Fields:
        """The transition. With `negative_amounts`, no law can be trusted to keep its sign in the ODE."""
        symbols, element, law, guards = self.symbols, self.item.element, self.item.origin, self.guards
        reversible = ""
        if self.is_net:
            reversible = "true"
        elif not (self.stops and self.forward) or (negative_amounts and "state" in self.rate.reads):
            reversible = "ode"  # SBML's differential equations take a law as it stands
        else:  # an ordinary transition tests its sources by itself
            guards = [guard for guard in guards if not _tests_source(guard, self.sources)]
        fields = _effect(symbols, element, self.changes) | {"propensity": symbols.text(self.rate, law)}
        if guards:
            fields["when"] = symbols.text(terms.all_of(guards), law)
        if reversible:
            fields["reversible"] = symbols.file.text(reversible, element)
        return fields


def read_rate_rule(symbols: Symbols, rule: Element) -> Fields:
    item, file = symbols.table[rule.getVariable()], symbols.file
    if item.size and not symbols.term(symbol(item.size)).is_constant:
        what = f"a rate rule for the concentration of '{item.id}' in a compartment that changes size"
        raise file.unsupported(what, rule, 'Give the rate of its amount, with hasOnlySubstanceUnits="true".')
    rate = symbols.term(as_amount(item, symbols.read(rule, f"the rate rule for '{item.id}'")))
    fields = {"to": item.name, "propensity": symbols.text(rate, rule), "reversible": "true"}
    return {key: file.text(value, rule) for key, value in fields.items()}


def _least(symbols: Symbols, part: Term) -> float | None:
    """A value of the sign that the part keeps. Events are taken to leave a parameter's sign as it is."""
    if part.op == "state":
        owner = symbols.owner(part)
        return None if owner and owner.continuous and owner.kind != "species" else 0
    if part.op in ("constant", "setting"):
        return symbols.values[part.index]
    return symbols.value(part) if part.op in ("sub", "log", "log10", "neg") and part.is_constant else None


def _changes(symbols: Symbols, reaction: Element) -> dict[str, Term]:
    """The net change of each species that reactions can change."""
    changes: dict[str, Term] = {}
    for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for reference in references:
            species = symbols.find(reference.getSpecies(), reference)
            if species.role == "compartment" and not species.element.getBoundaryCondition():
                count, before = _stoichiometry(symbols, reaction, reference), changes.get(species.id, ZERO)
                change = count if sign > 0 else -count
                both = before.op == change.op == "number"
                changes[species.id] = literal(before.value + change.value) if both else before + change
    for key, change in changes.items():
        if (
            factor := symbols.table[key].element.getConversionFactor()
            or symbols.file.model.getConversionFactor()
        ):
            changes[key] = change * symbols.term(symbol(factor))
    return {key: change for key, change in changes.items() if not change.is_number(0)} or changes


def _stoichiometry(symbols: Symbols, reaction: Element, reference: Element) -> Term:
    where = f"the stoichiometry of '{reference.getSpecies()}' in '{reaction.getId()}'"
    if reference.isSetStoichiometryMath():
        formula = symbols.read(reference.getStoichiometryMath(), where)
    elif reference.getLevel() > 2 and reference.isSetId():
        formula = symbol(reference.getId())
    elif reference.getLevel() > 2 and not reference.isSetStoichiometry():
        raise ModelError(f"{where} is missing", symbols.file.place(reference), 'Add stoichiometry="1".')
    else:
        formula = literal(reference.getStoichiometry() / reference.getDenominator())
    if not symbols.term(formula).is_constant:
        hint = "Write a reaction for each value, with a kinetic law that is 0 while it does not apply."
        raise symbols.file.unsupported(f"{where} changes during a run, which", reference, hint)
    return symbols.term(formula, "frozen")


def _effect(symbols: Symbols, reaction: Element, changes: dict[str, Term]) -> Fields:
    names = {key: symbols.file.text(symbols.table[key].name, reaction) for key in changes}
    ends = {
        "from" if change.value < 0 else "to": names[key]
        for key, change in changes.items()
        if change.is_number(1) or change.is_number(-1)
    }
    if len(ends) == len(changes):
        return dict(sorted(ends.items()))
    return {"effect": {names[key]: symbols.text(change, reaction) for key, change in changes.items()}}


def _without_guard(law: Term) -> tuple[Term, list[Term]]:
    """The rate and the conditions of `rate if a and b else 0`."""
    if law.op == "select" and law.args[2].is_number(0):
        return law.args[1], list(_conjuncts(law.args[0]))
    return law, []


def _conjuncts(condition: Term) -> Iterator[Term]:
    pending = [condition]
    while pending:
        part = pending.pop()
        if part.op == "and":
            pending += reversed(part.args)
        else:
            yield part


def _tests_source(guard: Term, sources: list[Term]) -> bool:
    return guard.op == "gt" and guard.args[0] in sources and guard.args[1].is_number(0)
