"""Exact simulation of large networks: the loop of `general`, with a dependency graph for its rates."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from stochmodel.compiler.draws import Block
from stochmodel.runners import thinning
from stochmodel.runners.base import Job
from stochmodel.runners.compartments import CompartmentRunner
from stochmodel.runners.course import Course
from stochmodel.runners.dependencies import FAN, Dependencies
from stochmodel.runners.general import advance
from stochmodel.runners.graph import Graph
from stochmodel.runners.looping import compressed, integers


class SparseRunner(CompartmentRunner):
    """The direct method with a cost for each jump that hardly grows with the size of the network. Exact."""

    title = "exact simulation"

    def __init__(self, job: Job, dependencies: Dependencies | None = None) -> None:
        super().__init__(job)
        found = dependencies or Dependencies(self.model)
        tape, self._code, self._timed_rates = found.tape, found.tape.compile(), bool(found.forcings)
        # The true rates are needed only for the few jumps that their bounds leave in doubt.
        exact = thinning.summed([b.propensity for b in self.model.branches]) if found.forcings else []
        load_inputs, *self._rates = self.compile(
            found.inputs,
            exact,
            found.forcings,
            [],
            watched=found.watched,
            spare=tape.size - len(self.model.variables),
        )
        list_starts, pieces = compressed([range(len(tape.pieces)), *found.lists])
        branch_starts, lists = compressed(found.lists_of_branch)
        self.graph = Graph(
            load_inputs=load_inputs,
            first_input=tape.variables,
            execute=self._code.address("pieces"),
            program=tape.program,
            offsets=tape.offsets[integers(pieces)],
            list_starts=list_starts,
            branch_starts=branch_starts,
            lists=integers(lists) + 1,
            children=integers(found.children),
            first_leaf=len(found.children) // FAN,
            branches=integers(found.branches),
            total=found.total,
            least=found.least,
            lowest_total=found.lowest_total,
            lows=integers(found.lows),
        )

    def start(self, course: Course, block: Block) -> Callable[[], int]:
        rates = thinning.make_rates(self.branches, self._rates, self._timed_rates)
        return partial(advance, course, rates, self.effects, self.interventions(), self.graph)
