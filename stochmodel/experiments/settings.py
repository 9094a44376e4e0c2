"""The options of a simulation or an exact solution, as given, and what they come to for one model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from stochmodel import limits
from stochmodel.compiler.model import Model
from stochmodel.compiler.queries import option_count
from stochmodel.compiler.schedule import Times, make_schedule
from stochmodel.experiments.options import ACCURACY, accuracy_options
from stochmodel.runners import registry
from stochmodel.runners.base import Job

if TYPE_CHECKING:
    from stochmodel.markov.analysis import Analysis

EXACT = "exact"
METHODS = (EXACT, *registry.METHODS)


@dataclass(frozen=True)
class Settings:
    """Text may be an expression of the parameters, so it has a value only once there is a model."""

    method: str = "ssa"
    runs: int | str | None = None
    until: float | str | None = None
    every: float | str | None = None
    at: Times | None = None
    max_events: int | str | None = None
    max_states: int | str | None = None
    tau: float | str | None = None
    epsilon: float | None = None
    rtol: float | None = None
    atol: float | None = None

    def count(self, model: Model) -> int:
        """The number of runs."""
        return model.runs if self.runs is None else option_count(model, self.runs, "--runs", limits.RUNS)

    def accuracy(self, model: Model) -> dict[str, float]:
        return accuracy_options(model, self.method, **{name: getattr(self, name) for name in ACCURACY})

    def job(self, model: Model, seed: int) -> Job:
        most = limits.DEFAULT_MAX_EVENTS if self.max_events is None else self.max_events
        schedule = make_schedule(model, self.until, self.every, self.at)
        most = option_count(model, most, "--max-events", 2**62)
        return Job(model, schedule, seed, most, None, **self.accuracy(model))

    def analysis(self, model: Model, *sections: str, seconds: float = math.inf) -> Analysis:
        """The exact analysis, with nothing solved yet."""
        from stochmodel.markov.build import analyze

        most = limits.DEFAULT_MAX_STATES if self.max_states is None else self.max_states
        return analyze(
            model,
            at=self.at,
            until=self.until,
            every=self.every,
            show=sections,
            max_states=most,
            seconds=seconds,
        )
