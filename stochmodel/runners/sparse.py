"""Exact simulation of large networks: a dependency graph, and a tree of sums to choose the next jump.

The propensities, the tree and what the outcomes watch are one tape (`native.tape`). A jump runs only the
pieces downstream of the counts that it changed. A sum is made afresh from its few parts, never adjusted
by a difference, so nothing drifts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from numpy import uint64

from stochmodel.compiler.draws import Block
from stochmodel.compiler.model import CompartmentModel
from stochmodel.expr import terms
from stochmodel.native.calls import call, run_pieces
from stochmodel.native.jit import inlined, lean_loop
from stochmodel.native.variates import exponential, uniform
from stochmodel.runners import course as shared
from stochmodel.runners.base import Job
from stochmodel.runners.course import Course, Integers
from stochmodel.runners.dependencies import FAN, Dependencies
from stochmodel.runners.looping import LoopRunner, compressed, integers
from stochmodel.runners.network import Effects, jump, make_effects


class Graph(NamedTuple):
    load_inputs: int  # the function that puts a run's inputs in their cells
    execute: int
    program: Integers
    offsets: Integers  # of pieces, list after list; the first list has them all
    list_starts: Integers
    branch_starts: Integers  # into `lists`
    lists: Integers  # to run after each branch
    children: Integers  # the cells of each node's parts, FAN by FAN, the root first
    first_leaf: int  # the parts of node k are nodes FAN k + 1 on, and from this one on they are branches
    branches: Integers  # by leaf
    total: int


class SparseRunner(LoopRunner):
    """The direct method with a cost for each event that hardly grows with the size of the network. Exact."""

    title = "exact simulation"

    def __init__(self, job: Job, dependencies: Dependencies | None = None) -> None:
        model = job.model
        assert isinstance(model, CompartmentModel)
        super().__init__(job, model.branch_names)
        found = dependencies or Dependencies(model)
        tape, self.effects, self._code = found.tape, make_effects(model), found.tape.compile()
        watched = [terms.leaf("state", cell) for cell in found.watched]
        (load_inputs,) = self.compile(found.inputs, watched=watched, spare=tape.size - tape.variables)
        list_starts, pieces = compressed([range(len(tape.pieces)), *found.lists])
        branch_starts, lists = compressed(found.lists_of_branch)
        self.graph = Graph(
            load_inputs=load_inputs,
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
        )

    def start(self, course: Course, block: Block) -> Callable[[], int]:
        return partial(_advance, course, self.graph, self.effects)


@lean_loop
def _advance(course: Course, graph: Graph, effects: Effects) -> int:
    cells = course.state
    while shared.take_fuel(course):
        if not course.control[shared.RUNNING]:
            if not shared.begin_run(course):
                return shared.DONE
            call(graph.load_inputs, cells, course.inputs, 0.0, 0.0, cells[course.grid.shape[1] :])
            _refresh(course, graph, 0)
            time = 0.0
        else:
            now, total = course.clock[shared.NOW], cells[graph.total]
            if not total < math.inf:
                return shared.BAD_RATE
            if total == 0:
                shared.end_run(course, now, shared.ABSORBED)
                continue
            time = now + exponential(course.stream) / total
            if time > course.until or time == math.inf:
                shared.hold(course, now, course.until)
                shared.end_run(course, course.until, shared.REACHED_UNTIL)
                continue
            if not shared.take_step(course):
                return shared.TOO_MANY_STEPS
            shared.hold(course, now, time)
            branch = _choose(course, graph, uniform(course.stream) * total)
            jump(course, effects, branch, time)
            for k in range(graph.branch_starts[branch], graph.branch_starts[branch + 1]):
                _refresh(course, graph, graph.lists[k])
        if shared.look(course, time):
            shared.end_run(course, time, shared.STOPPED)
    return shared.PAUSED


@inlined
def _refresh(course: Course, graph: Graph, number: int) -> None:
    start, end = graph.list_starts[number], graph.list_starts[number + 1]
    run_pieces(graph.execute, course.state, graph.program, graph.offsets[start:], end - start)


@inlined
def _choose(course: Course, graph: Graph, threshold: float) -> int:
    cells, node = course.state, 0
    while node < graph.first_leaf:
        passed, running, before = 0, 0.0, 0.0
        for k in range(FAN - 1):
            running += cells[uint64(graph.children[uint64(FAN * node + k)])]
            passed += running <= threshold
            before = max(before, running * (running <= threshold))
        node = FAN * node + passed
        # Rounding must not carry the threshold past the part, into one of its own that is zero.
        threshold = min(threshold - before, cells[uint64(graph.children[uint64(node)])] * (1 - 2.0**-53))
        node += 1
    return int(graph.branches[node - graph.first_leaf])
