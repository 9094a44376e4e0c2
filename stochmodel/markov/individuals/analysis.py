"""`analyze` for individuals with memory: series and outcomes from the renewal equations."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NoReturn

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
from stochmodel.markov.analysis import Analysis
from stochmodel.markov.individuals.configurations import Graph
from stochmodel.markov.individuals.lumping import SIMULATE
from stochmodel.markov.individuals.refinement import Refinement, Solution
from stochmodel.markov.meter import Meter
from stochmodel.markov.results import JointLaw, NotApplicable, Quantity, Series, Summary, Unsolved, moments
from stochmodel.markov.sections import Sections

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
        # There is no chain, and so no `Study`. The sections that need one refuse in `_require_steady_rules`.
        Sections.__init__(self, model, schedule.times, schedule.until, show, laws, joint)
        self.discrete, self._target = False, None
        self._schedule, self._most, self._meter = schedule, most, Meter(seconds)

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

    @cached_property
    def series(self) -> dict[str, Series]:
        laws = list(zip(self._require_times().tolist(), self._solution.laws, strict=False))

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
        names = self._require_pair()
        pair = [self.model.outcomes[name] for name in names]
        if any("time" in term.reads for term in pair):
            raise Unsolved("the duration t has a continuous law")
        first, second = (self._values(term, math.nan) for term in pair)
        return JointLaw.of(names, first, second, self._solution.laws[-1])

    def _defaults(self) -> list[str]:
        return ["series", "outcomes", *self._implied()]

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
