"""The events of one run: when they are due, and what they assign."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stochmodel import limits
from stochmodel.compiler.faults import Moment, bad_event, endless_cascade
from stochmodel.compiler.model import CompartmentModel
from stochmodel.expr.evaluate import Floats, value_of
from stochmodel.expr.terms import Term
from stochmodel.limit.compiled import Bound
from stochmodel.limit.flows import floored
from stochmodel.native.instants import occurrence

_ROUNDING = 1e-12


def trigger_terms(model: CompartmentModel) -> list[Term]:
    return [event.when for event in model.events if event.when]


def assignment_terms(model: CompartmentModel) -> list[list[Term]]:
    return [[value for _, value in event.assignments] for event in model.events]


class Agenda:
    """`assignments` are the compiled `assignment_terms`, and `state` is the vector that they read."""

    def __init__(
        self, model: CompartmentModel, constants: Sequence[float], assignments: Sequence[Bound], state: Floats
    ) -> None:
        self.model, self.constants, self.assignments, self.state = model, constants, assignments, state
        self.floors = floored(model)
        events = list(enumerate(model.events))
        self.due = {i: value_of(event.at, constants) for i, event in events if event.at}
        # Of each event that repeats: its first time, its period, and how often it has occurred.
        self.series = {i: (self.due[i], value_of(e.every, constants), 0) for i, e in events if e.every}
        self.next = min(self.due.values(), default=math.inf)
        self.triggered = [i for i, event in events if event.when]
        self.was_true: list[float] | None = None
        self.last_time, self.at_once = -1.0, 0

    def timed(self, now: float) -> Iterator[int]:
        """The timed events that are due, in order of time and then of the file."""
        while self.next <= now:
            event = min(self.due, key=self.due.__getitem__)
            self.due[event] = math.inf
            if event in self.series:
                first, period, count = self.series[event]
                self.series[event] = first, period, count + 1
                self.due[event] = occurrence(*self.series[event])
            self.next = min(self.due.values())
            yield event

    def turned(self, conditions: Floats) -> list[int]:
        """The triggers that have turned true. One that is true at the first call has not."""
        now = conditions.tolist()
        before, self.was_true = self.was_true or now, now
        return [i for i, old, new in zip(self.triggered, before, now, strict=True) if new and not old]

    def outcome_of(self, index: int, now: float) -> Floats:
        """The model's variables after an event."""
        event, state = self.model.events[index], self.state[: len(self.model.variables)]
        moment = Moment(self.model, self.constants, state, now)
        self.at_once = self.at_once + 1 if now - self.last_time <= _ROUNDING * now else 1
        self.last_time = now
        if self.at_once > limits.EVENTS_AT_ONCE + len(self.model.events):
            raise endless_cascade(event, moment)
        after = state.copy()
        for (target, term), value in zip(event.assignments, self.assignments[index](now), strict=True):
            is_count = self.floors[target]
            if not math.isfinite(value) or (is_count and value < -_ROUNDING * np.abs(state).max()):
                raise bad_event(replace(event, assignments=((target, term),)), moment)
            after[target] = max(value, 0.0) if is_count else value
        return after
