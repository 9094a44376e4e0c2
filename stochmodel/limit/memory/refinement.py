"""Estimates the error of a solve with `after` by solving twice, and solves again while it is too large."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from stochmodel.errors import RunError
from stochmodel.limit.course import Course, Task
from stochmodel.limit.memory.solution import SojournSolution
from stochmodel.limit.memory.system import SojournSystem
from stochmodel.limit.solution import Tolerances

_FACTOR = 30
_AMPLIFICATION = 1e4  # how far the error of the whole run may exceed the tolerance of a step
_FINEST = 1e-12
_MOST_GROWTH = 4  # of the work, from one solve to the next


def solve_refined(system: SojournSystem, task: Task, tolerances: Tolerances) -> Course:
    """`Course.error` is the largest change of a compartment between the last two solves.

    It is the error of the coarser one, so it overstates that of the result.
    """

    def solve(factor: float, done: float, share: float, most_steps: int = task.max_steps) -> Course:
        def progress(time: float) -> None:
            task.progress(done * min(task.schedule.until, 1e300) + share * time)

        scaled = replace(tolerances, rtol=min(tolerances.rtol * factor, 0.5), atol=tolerances.atol * factor)
        return SojournSolution(system, replace(task, progress=progress, max_steps=most_steps), scaled).run()

    counts, factor = len(system.model.compartments), 1.0
    coarse, fine = solve(_FACTOR, 0, 0.3), solve(1, 0.3, 0.7)
    while True:
        before, after = (np.column_stack([c.grid, c.state])[:counts] for c in (coarse, fine))
        errors = np.abs(after - before).max(1)
        sizes = np.maximum(after.max(1), task.start[:counts])
        fine.error = float(errors.max())
        if (errors <= _AMPLIFICATION * (tolerances.rtol * sizes + tolerances.atol)).all():
            return fine
        factor /= _FACTOR
        with suppress(RunError):  # at some point rounding makes the steps ever shorter
            if tolerances.rtol * factor >= _FINEST:
                coarse, fine = fine, solve(factor, 1, 0, min(_MOST_GROWTH * fine.work, task.max_steps))
                continue
        fine.notes.append("Further refinement did not succeed, so the error is larger than usual.")
        return fine
