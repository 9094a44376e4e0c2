"""Turns SBML's events into ours, keeping its rules for time 0 and for events that coincide."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

from stochmodel.errors import ModelError
from stochmodel.expr import terms
from stochmodel.expr.terms import ZERO, Term, apply
from stochmodel.sbml.file import Element
from stochmodel.sbml.formulas import identifiers, symbol
from stochmodel.sbml.reactions import Fields
from stochmodel.sbml.symbols import Symbol, Symbols, as_amount

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq"}


@dataclass
class Event:
    """`values` has the new value of each leaf. `early` is SBML's useValuesFromTriggerTime."""

    name: str
    element: Element
    values: dict[Term, Term]
    when: Term | None = None
    at: Term | None = None
    every: Term | None = None
    first: float = 0  # the value of `at`
    priority: float | None = None
    early: bool = True
    remark: str = ""


class Events:
    """`kept` has the parameters that hold values between a trigger and its execution."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.file = symbols, symbols.file
        self.kept: dict[str, Element] = {}
        self.counters: list[tuple[Event, Symbol, Term, Term]] = []
        self.events: list[Event] = []
        for number, element in enumerate(self.file.model.getListOfEvents(), 1):
            with symbols.problems.catch():
                self._read(element, element.getId() or symbols.names.fresh(f"event_{number}"))
        self._find_periods()
        self._check_ties()
        self.events.sort(key=lambda event: (event.priority is None, -(event.priority or 0)))
        self._separate()

    def fields(self, event: Event) -> Fields:
        text, trigger = self.symbols.text, event.element.getTrigger()
        times = {"at": event.at, "every": event.every, "when": event.when}
        values = {text(leaf, event.element): text(new, event.element) for leaf, new in event.values.items()}
        return {key: text(term, trigger) for key, term in times.items() if term} | {"set": values}

    def _read(self, element: Element, name: str) -> None:
        symbols, trigger = self.symbols, element.getTrigger()
        if element.isSetDelay() and element.getDelay().isSetMath():
            delay = symbols.read(element.getDelay(), f"the delay of '{name}'")
            if not delay.is_number(0):
                hint = "Remove it. After a trigger in time alone, add it to that time."
                raise self.file.unsupported(f"the delay of the event '{name}'", element.getDelay(), hint)
        values = self._values(element, name)
        if trigger is None or not trigger.isSetMath() or not values:
            return  # SBML defines that such an event does nothing
        when = symbols.term(symbols.read(trigger, f"the trigger of '{name}'"))
        event = Event(name, element, values, when, priority=self._priority(element, name))
        event.early = element.getUseValuesFromTriggerTime()
        armed = element.getLevel() > 2 and not trigger.getInitialValue()
        op, time = _threshold(when, terms.TIME)
        if op in ("gt", "ge", "eq") and time.is_constant:
            first = symbols.value(time)
            if first > 0 or (first == 0 and (armed or op == "gt")):
                self.events.append(replace(event, when=None, at=time, first=first))
                return
        self.events.append(event)
        if armed and op == "ge":
            self._note_period(event, time)
        if armed:
            self._add_start(event, when)

    def _values(self, element: Element, name: str) -> dict[Term, Term]:
        symbols = self.symbols
        given = {
            symbols.table[item.getVariable()].id: item
            for item in element.getListOfEventAssignments()
            if item.isSetMath()
        }
        targets = {symbols.table[key].live for key in given}
        values = {}
        for key, assignment in given.items():
            item = symbols.table[key]
            if item.role not in ("parameter", "compartment") or item.ruled:
                raise ModelError(f"the event '{name}' cannot set '{key}'", self.file.place(assignment))
            if item.size and targets & _leaves(symbols.term(symbol(item.size))):
                what = f"setting both the concentration of '{key}' and the size of '{item.size}' in one event"
                hint = 'Set its amount, with hasOnlySubstanceUnits="true".'
                raise self.file.unsupported(what, assignment, hint)
            formula = symbols.read(assignment, f"the assignment to '{key}' in '{name}'")
            values[item.live] = symbols.term(as_amount(item, formula))
        return values

    def _priority(self, element: Element, name: str) -> float | None:
        if not element.isSetPriority() or not element.getPriority().isSetMath():
            return None
        formula = self.symbols.read(element.getPriority(), f"the priority of '{name}'")
        if identifiers(formula) or "time" in formula.reads:
            what = f"a priority that is not a number, in the event '{name}',"
            raise self.file.unsupported(what, element.getPriority(), "Give it a number.")
        return self.symbols.value(formula)

    def _add_start(self, event: Event, when: Term) -> None:
        """With initialValue="false", a trigger that holds at time 0 fires then. Ours alone would not."""
        items = [self.symbols.owner(leaf) for leaf in _leaves(when)]
        tunable = any(item and (item.role == "parameter" or item.written.reads) for item in items)
        values = event.values
        if tunable:
            held = apply("named", when, name=f"initial({self.symbols.text(when, event.element)})")
            values = {leaf: terms.select(held, new, leaf) for leaf, new in values.items()}
        elif not self.symbols.value(when):
            return
        name = self.symbols.names.fresh(f"{event.name}_at_start")
        remark = f"'{event.name}' also fires if its condition holds from the start"
        self.events.append(replace(event, name=name, values=values, when=None, at=ZERO, remark=remark))

    def _note_period(self, event: Event, time: Term) -> None:
        """Look for `t >= first + n * period` with `n: n + 1`, which is how SBML repeats an event."""
        if time.op == "add" and time.args[1].op == "mul":
            first, (count, period) = time.args[0], time.args[1].args
            step, item = event.values.get(count), self.symbols.owner(count)
            counts = step and step.op == "add" and step.args[0] is count and step.args[1].is_number(1)
            if counts and item and item.written.is_number(0) and first.is_constant and period.is_constant:
                self.counters.append((event, item, first, period))

    def _find_periods(self) -> None:
        for event, item, first, period in self.counters:
            setters = {id(other.element) for other in self.events if item.live in other.values}
            valid = self.symbols.value(first) >= 0 and self.symbols.value(period) > 0
            if valid and self.symbols.uses[item.id] == 2 and len(setters) == 1 and len(event.values) > 1:
                self.events = [e for e in self.events if e is event or e.element is not event.element]
                event.when, event.at, event.every, item.role = None, first, period, "inline"
                del event.values[item.live]

    def _check_ties(self) -> None:
        for a, b in combinations([event for event in self.events if event.priority is not None], 2):
            if a.priority == b.priority and self._may_coincide(a, b) and (_affects(a, b) or _affects(b, a)):
                what = f"the random order that equal priorities give to '{a.name}' and '{b.name}'"
                self.symbols.problems.keep(self.file.unsupported(what, b.element, "Make one of them higher."))

    def _may_coincide(self, a: Event, b: Event) -> bool:
        if a.at and b.at:
            return bool(a.every or b.every) or a.first == b.first
        if not (a.when and b.when):
            return False
        # One quantity cannot rise past a threshold and fall past another at once.
        for quantity in a.when.args:
            (one, x), (other, y) = _threshold(a.when, quantity), _threshold(b.when, quantity)
            if {one[:1], other[:1]} == {"g", "l"} and x.is_constant and y.is_constant:
                return False
        return True

    def _separate(self) -> None:
        """Our events read the state that earlier ones left. Where SBML says otherwise, add what it takes."""
        before = []
        for index, event in enumerate(self.events):
            earlier = [other for other in self.events[:index] if self._may_coincide(other, event)]
            changed = {leaf for other in earlier for leaf in other.values}
            stale = [leaf for leaf, new in event.values.items() if event.early and changed & _leaves(new)]
            if stale:
                held = {leaf: self._keeper(event, leaf) for leaf in stale}
                name = self.symbols.names.fresh(f"{event.name}_values")
                remark = f"computes for '{event.name}' before other events of the same moment act"
                values = {held[leaf]: event.values[leaf] for leaf in stale}
                before.append(replace(event, name=name, values=values, remark=remark))
                event.values = event.values | held
            trigger = event.element.getTrigger()
            if event.element.getLevel() > 2 and not trigger.getPersistent() and not event.every:
                still = self.symbols.term(self.symbols.read(trigger, "a trigger"))
                if changed & _leaves(still):
                    event.values = {
                        leaf: terms.select(still, new, leaf) for leaf, new in event.values.items()
                    }
        self.events[:0] = before

    def _keeper(self, event: Event, leaf: Term) -> Term:
        name = self.symbols.names.fresh(f"{event.name}_{leaf.name}")
        self.kept[name] = event.element
        return terms.leaf("setting", name=name)


def _threshold(condition: Term, quantity: Term) -> tuple[str, Term]:
    """The comparison and the bound of `quantity >= bound`, written either way round; else no comparison."""
    if condition.op in _MIRRORED:
        left, right = condition.args
        if terms.shape([left]) == terms.shape([quantity]):
            return condition.op, right
        if terms.shape([right]) == terms.shape([quantity]):
            return _MIRRORED[condition.op], left
    return "", terms.UNDEFINED


def _leaves(term: Term) -> set[Term]:
    return {part for part in terms.in_order([term]) if not part.args and part.op != "number"}


def _affects(a: Event, b: Event) -> bool:
    """Whether it matters to `b` that `a` goes first."""
    reads = [new for new in b.values.values() if not b.early]
    if b.when and not b.element.getTrigger().getPersistent():
        reads.append(b.when)
    return any(leaf in b.values or any(leaf in _leaves(term) for term in reads) for leaf in a.values)
