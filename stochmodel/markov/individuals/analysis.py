"""`analyze` for individuals with memory: series and outcomes from the renewal equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NoReturn, TypeVar

import numpy as np

from stochmodel.compiler.individuals.model import IndividualModel
from stochmodel.compiler.model import Feature
from stochmodel.compiler.schedule import Schedule
from stochmodel.errors import LimitError, Place, UnsupportedError
from stochmodel.expr import terms
from stochmodel.expr.bounds import switches
from stochmodel.expr.distributions import Distribution
from stochmodel.expr.evaluate import Floats, Value, evaluate
from stochmodel.expr.terms import Term
from stochmodel.markov.analysis import SECTIONS, Analysis
from stochmodel.markov.individuals.configurations import Graph
from stochmodel.markov.individuals.lumping import SIMULATE
from stochmodel.markov.individuals.refinement import Refinement, Solution
from stochmodel.markov.meter import Meter
from stochmodel.markov.results import JointLaw, NotApplicable, Quantity, Series, Summary, Unsolved, moments

T = TypeVar("T")

_ROUGH = 1e-3


def _refuse_the_unsolvable(model: IndividualModel) -> None:
    def refuse(what: str, place: Place) -> NoReturn:
        message = f"exact analysis cannot honour {what} together with a law that is not exponential"
        raise UnsupportedError(message, place, SIMULATE)

    for row in model.rows:
        if row.births:
            refuse("'arrivals'" if row.attribute is None else "'births'", row.births.place)
    if Feature.TIMED_RATES in model.features:
        refuse("t in a row", model.features[Feature.TIMED_RATES])
    if model.stop and "time" in model.stop.reads:
        refuse("t in 'stop'", model.features[Feature.TIMED_PATH])
    for constant in model.constants:
        if constant.value is None:
            refuse("a value that is drawn for each run", constant.place)
    for cohort in model.population:
        for age in cohort.ages.values():
            if isinstance(age, Distribution):
                refuse("a drawn age", age.place)


class PopulationAnalysis(Analysis):
    """The renewal equations on the states and the elapsed times, discretised; `error` estimates the cost."""

    model: IndividualModel

    def __init__(
        self,
        model: IndividualModel,
        schedule: Schedule,
        most: int,
        seconds: float,
        *,
        show: Sequence[str],
        laws: bool,
        joint: tuple[str, str] | None,
        options: Mapping[str, object],
    ) -> None:
        """`options` has those that only a Markov chain can honour."""
        for option in (option for option, value in options.items() if value is not None):
            hint = "Leave it out." + (
                " A passage time is the outcome t of a model with 'stop'." if option == "--target" else ""
            )
            raise UnsupportedError(
                f"{option} needs every law to be exponential", model.features[Feature.CLOCKS], hint
            )
        _refuse_the_unsolvable(model)
        self.model, self.show, self.discrete = model, tuple(show), False
        self.time = schedule.times if len(schedule.times) else None
        self.skipped = {}
        self._schedule, self._most, self._meter = schedule, most, Meter(seconds)
        self._laws, self._joint, self._omitted = laws, joint, []

    @cached_property
    def _solution(self) -> Solution:
        """With the counters and peaks if there is room for them."""
        model = self.model
        ways = (way for stay in model.stays.values() for way in (*stay.rates, *stay.clocks))
        changes = (term for row in model.rows for c in row.changes for term in (*c.states, *c.shares))
        rules = [
            *(term for way in ways for term in (way.share, *way.law.args)),
            *changes,
            model.stop or terms.ZERO,
        ]
        needed = set(terms.indices(rules, "state")) & set(model.counters.values())
        optional = not needed and (model.counters or any(t.kind == "peak" for t in model.trackers))
        try:
            return self._solve(remember=True)
        except LimitError:
            if not optional:
                raise
        return self._solve(remember=False)

    def _solve(self, remember: bool) -> Solution:
        self._remembers = remember
        graph = Graph(self.model, self._schedule.until, remember)
        return Refinement(graph, self._schedule.times, self._most, self._meter).solve()

    def _values(self, term: Term, time: Value) -> Floats:
        """Of a term in each state, along the last axis."""
        states, model = self._solution.states, self.model
        for tracker in (model.trackers[i] for i in terms.indices([term], "tracked")):
            if tracker.kind != "peak" or "time" in tracker.term.reads:
                raise Unsolved(f"'{tracker.kind}' depends on the times of past jumps", hint=SIMULATE)
        counted = set(terms.indices([term], "state")) & set(model.counters.values())
        if not self._remembers and (counted or "tracked" in term.reads):
            raise Unsolved("following it takes too many states", hint=SIMULATE)
        values, peaks = np.transpose([s.values for s in states]), np.transpose([s.peaks for s in states])
        value = evaluate([term], model.values, values, time, tracked=peaks)[0]
        return np.asarray(value + np.zeros(len(states)))

    def _each(self, names: Iterable[str], solve: Callable[[str], T]) -> dict[str, T]:
        found = {}
        for name in names:
            try:
                found[name] = solve(name)
            except Unsolved as error:
                self._skip(name, error)
        return found

    @cached_property
    def series(self) -> dict[str, Series]:
        if self.time is None:
            raise NotApplicable("there is no last time", hint="Add --until or --at.")
        laws = list(zip(self.time.tolist(), self._solution.laws, strict=False))

        def solve(name: str) -> Series:
            found = [Quantity(self._values(self.model.series[name], t)).summary(law) for t, law in laws]
            return Series.of(found if self._laws else [Summary(each.mean, each.sd) for each in found])

        return self._each(self.model.series, solve)

    @cached_property
    def outcomes(self) -> dict[str, Summary]:
        solution = self._solution

        def solve(name: str) -> Summary:
            term = self.model.outcomes[name]
            if "time" not in term.reads:
                return Quantity(self._values(term, math.nan)).summary(solution.laws[-1])
            if any("time" in s.reads for s in switches([term])):
                raise Unsolved("it jumps with the duration t, which is known only on a grid", hint=SIMULATE)
            times, weights = solution.ends
            values = self._values(term, times[:, None])
            known = ~np.isnan(values) & (weights != 0)
            try:
                return Summary(*moments(values[known], weights[known]))
            except ValueError:  # extrapolation has made a variance of nearly 0 negative
                return Summary(float(np.average(values[known], weights=weights[known])), 0.0)

        return self._each(self.model.outcomes, solve)

    @cached_property
    def joint(self) -> JointLaw:
        if self._joint is None:
            raise NotApplicable("no two outcomes were named", hint="Add --joint A,B.")
        pair = [self.model.outcomes[name] for name in self._joint]
        if any("time" in term.reads for term in pair):
            raise Unsolved("the duration t has a continuous law")
        first, second = (self._values(term, math.nan) for term in pair)
        return JointLaw.of(self._joint, first, second, self._solution.laws[-1])

    @cached_property
    def sections(self) -> list[str]:
        self._solution  # noqa: B018  (a problem that is too large is no section's fault)
        wanted = [*(self.show or ("series", "outcomes")), *(["joint"] if self._joint else [])]
        solved = []
        for name in (name for name in SECTIONS if name in wanted):
            try:
                getattr(self, name)
                solved.append(name)
            except Unsolved as error:
                if name != "series" or self.show:
                    self._skip(name, error)
        return solved

    def _require_steady_rules(self) -> NoReturn:
        raise NotApplicable("with a law that is not exponential, the counts are no Markov chain")

    @property
    def chain(self) -> NoReturn:
        self._require_steady_rules()

    labels = chain
    step = residual = None
    lost = 0.0

    @property
    def size(self) -> int:
        """Of the finest grid."""
        return self._solution.size

    @property
    def error(self) -> float:
        return self._solution.error

    @property
    def notes(self) -> list[str]:
        return [
            "Solved by renewal equations on the states and the elapsed times, on grids that were refined."
        ]

    @property
    def warnings(self) -> list[str]:
        rough = f"A probability may be off by {self.error:.2g}: a finer grid would be too large."
        return [rough] if self.error > _ROUGH else []
