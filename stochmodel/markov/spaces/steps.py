"""One step of a compartment model in discrete time, with every result of its draws listed."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from stochmodel.compiler.compartments import exits_requirement
from stochmodel.compiler.model import Transition
from stochmodel.expr import terms
from stochmodel.expr.distributions import Distribution, Requirement, require
from stochmodel.expr.terms import ONE, Term, apply, select
from stochmodel.markov.spaces import counts
from stochmodel.markov.spaces.compartments import CompartmentSystem, possible
from stochmodel.markov.spaces.search import BatchSystem, unique_rows
from stochmodel.markov.spaces.stages import Rule
from stochmodel.markov.spaces.system import Successors
from stochmodel.markov.wide import Floats, Ints, Mask

# Once a draw has an endless tail, the model is truncated anyway, and rarer moves than this are lost too.
_RARE = 1e-25


class StepSystem(CompartmentSystem, BatchSystem):
    @cached_property
    def _draws(self) -> list[list[Rule]]:
        """The rules of each draw: all exits of one compartment, or the branches of one birth."""
        groups: defaultdict[int | str, list[Rule]] = defaultdict(list)
        for rule in self.rules:
            source = rule.transition.source
            groups[rule.transition.name if source is None else source].append(rule)
        return list(groups.values())

    def _now(self, term: Term) -> Term:
        return self.read(term, self.clock)

    def _size(self, transition: Transition) -> Term:
        """The expected number of individuals whom a transition may move, as a term of the model."""
        law = transition.law
        if transition.source is not None:
            return terms.leaf("state", transition.source)
        if isinstance(law, Distribution):
            law = law.args[0] * law.args[1] if law.family == "binomial" else law.args[0]
        return select(transition.guard, law, 0)

    @cached_property
    def flows(self) -> list[Term]:
        sizes = [self._now(self._size(rule.transition)) for rule in self.rules]
        return [
            select(apply("eq", n, 0), 0, n * rule.rate) for n, rule in zip(sizes, self.rules, strict=True)
        ]

    @cached_property
    def _busy(self) -> Term:
        """Whether anything can happen, now or at a later step."""
        if not self.timed:
            return terms.total(possible(flow, 0, 0) for flow in self.flows)
        flows = []
        for transition in self.model.transitions:
            size, law = self._size(transition), transition.law
            if transition.source is not None and isinstance(law, Term):
                size = select(apply("eq", size, 0), 0, select(transition.guard, law, 0))
            flows.append(possible(self.read(size), self.need_clock(), np.inf))
        return terms.total(flows)

    def breadth(self, states: Floats) -> Floats:
        breadth = np.minimum(self.values(self._busy, states), 1.0)
        for rules in self._draws:
            size, *rates = self.evaluate(
                [self._now(self._size(rules[0].transition)), *(r.rate for r in rules)], states
            )
            if isinstance(rules[0].transition.law, Distribution):
                size = 2 * size + 30
                breadth *= np.fmax(size, 1)
            ways = sum(rate > 0 for rate in rates) - (sum(rates) >= 1)
            breadth *= np.minimum(np.fmax(size + 1, 1) ** np.maximum(ways, 0).clip(max=8), 1e9)
            breadth = np.minimum(breadth, 1e9)
        return breadth

    def successors(self, states: Floats) -> Successors:
        self._check(states)
        step = _Step(self.updated(states, self.leaving), self.unkept)
        for rules in self._draws:
            transition = rules[0].transition
            size = self.values(self._now(self._size(transition)), states)
            shares = [
                np.where(size > 0, x, 0.0) for x in self.evaluate([rule.rate for rule in rules], states)
            ]
            if transition.source is not None:
                step.deal(size[step.source], [*shares, self._staying(rules, shares, states)], rules)
            elif isinstance(transition.law, Term):
                step.deal(np.rint(size)[step.source], shares, rules)
            else:
                args = self.evaluate([self._now(arg) for arg in transition.law.args], states)
                # Where the birth is off, a first argument of 0 gives a count of 0 in every family.
                args = [np.where(size > 0, arg, k)[step.source] for k, arg in enumerate(args)]
                step.deal(step.draw(counts.count_law(transition.law.family, args)), shares, rules)
        return step.finish(len(self.columns))

    def _staying(self, rules: list[Rule], shares: list[Floats], states: Floats) -> Floats:
        transition = rules[0].transition
        law = transition.law
        assert isinstance(law, Term)
        while law.op == "named":
            law = law.args[0]
        if (
            all(rule.transition is transition for rule in rules)
            and law.op == "sub"
            and law.args[0].is_number(1)
        ):
            # The chance of escape, as in 1 - alpha^Y, keeps its digits however small it is.
            escape = self.values(self._now(select(transition.guard, law.args[1], ONE)), states)
            return np.where(sum(shares) > 0, np.maximum(escape, 0), 1.0)
        staying = 1 - np.sum(shares, axis=0)
        return np.where(staying > (len(shares) - 1) * 2.3e-16, staying, 0.0)

    @cached_property
    def _requirements(self) -> list[tuple[Term, Requirement]]:
        """Each requirement on the state, after the condition under which it applies."""
        found = []
        for rules in self._draws:
            transitions = list({rule.transition.name: rule.transition for rule in rules}.values())
            first = transitions[0]
            occupied = ONE if first.source is None else apply("gt", self._size(first), 0)
            for transition in transitions:
                own = list(transition.requirements)
                if first.source is None and isinstance(first.law, Term):
                    hint = "Write round(...) around it, or draw it with poisson(...)."
                    own.append(require(first.law, "count", f"'count' of '{first.name}'", first.place, hint))
                found += [(apply("and", occupied, transition.guard), requirement) for requirement in own]
            if first.source is not None and len(transitions) > 1:
                found.append(
                    (occupied, exits_requirement(self.model.variables[first.source].name, transitions))
                )
        return [(self._now(select(on, requirement.condition, 1)), requirement) for on, requirement in found]

    def _check(self, states: Floats) -> None:
        verdicts = self.evaluate([condition for condition, _ in self._requirements], states)
        for verdict, (_, requirement) in zip(verdicts, self._requirements, strict=True):
            if (verdict != 1).any() and (
                error := self.moment(states[np.argmax(verdict != 1)]).broken([requirement])
            ):
                raise error


class _Step:
    """The results of the draws so far: for each, its source, its columns and its probability."""

    def __init__(self, states: Floats, counters: list[int]) -> None:
        self.source: Ints = np.arange(len(states))
        self.weight = np.ones(len(states))
        self.columns = [*states.T, *(np.zeros(len(states)) for _ in counters)]
        self._place = {counter: states.shape[1] + k for k, counter in enumerate(counters)}
        self._lost = np.zeros(len(states))
        self._directions: list[Floats] = []
        self._settled = len(states)  # the number of results before the draw that is being made

    def draw(self, draws: counts.Draws) -> Floats:
        if draws.tail is not None:
            self._lost += np.bincount(self.source, self.weight * draws.tail, len(self._lost))
        self._branch(draws.case, draws.probability)
        value = draws.value.astype(float)
        if self._lost.any():
            rare = self.weight < _RARE
            self._lost += np.bincount(self.source[rare], self.weight[rare], len(self._lost))
            self._keep(~rare)
            value = value[~rare]
        return value

    def deal(self, size: Floats, shares: list[Floats], rules: list[Rule]) -> None:
        """Share `size` out among the rules; a last share without a rule stays put."""
        case, numbers, chance = counts.multinomial(size, [share[self.source] for share in shares])
        self._branch(case, chance)
        random = len(self.source) != self._settled
        for rule, number in zip(rules, numbers, strict=False):
            changes = rule.effect | {self._place[i]: 1 for i in rule.gains if i in self._place}
            for column, change in changes.items():
                self.columns[column] = self.columns[column] + change * number
            if random:
                self._directions.append(np.array([changes.get(i, 0.0) for i in range(len(self.columns))]))
        # Different draws can give the same result only if their effects are linearly dependent.
        if random and np.linalg.matrix_rank(np.array(self._directions)) < len(self._directions):
            example, group = unique_rows([self.source.astype(float), *self.columns])
            weight = np.bincount(group, self.weight).astype(float)
            self._keep(example)
            self.weight = weight
        self._settled = len(self.source)

    def finish(self, width: int) -> Successors:
        if self._lost.any():
            losers = np.flatnonzero(self._lost)
            self.source, self.weight = (
                np.append(self.source, losers),
                np.append(self.weight, self._lost[losers]),
            )
            self.columns = [np.append(column, np.full(len(losers), -1.0)) for column in self.columns]
            self._keep(np.argsort(self.source, kind="stable"))
        gains = {counter: self.columns[place] for counter, place in self._place.items()}
        return Successors(self.source, self.columns[:width], np.maximum(self.weight, counts.SMALLEST), gains)

    def _branch(self, case: Ints, chance: Floats) -> None:
        if len(case) > len(self.source):
            self._keep(case)
            self.weight *= chance

    def _keep(self, rows: Ints | Mask) -> None:
        self.source, self.weight = self.source[rows], self.weight[rows]
        self.columns = [column[rows] for column in self.columns]
