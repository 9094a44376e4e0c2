"""Exact simulation by the vector kernel, for compartment models whose rates depend on the state alone."""

from __future__ import annotations

import math
import threading

import numpy as np

from stochmodel.compiler.draws import Block, initial_counts
from stochmodel.compiler.faults import Moment, bad_transition
from stochmodel.compiler.model import CompartmentModel
from stochmodel.errors import RunError
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.terms import hoist
from stochmodel.native.kernel import Kernel, kernel_for
from stochmodel.native.lanes import Control, Network, Status
from stochmodel.native.machine import host
from stochmodel.native.streams import stream_key
from stochmodel.runners.base import Job, Pulse, Runner, Runs, firing_columns, side_by_side, too_many_events

_WORK_PER_CALL = 100_000_000  # operations on a lane between returns to Python: some hundredths of a second
_LOG_VALUES = 2**17
_MOST_IN_REGISTERS = 12  # transitions; with more, a second vector only spills
_COMPILING = threading.Lock()


class DirectRunner(Runner):
    """Gillespie's direct method (1976). `lanes` overrides the choice of kernel, and changes no digit."""

    title = "exact simulation"

    def __init__(self, job: Job, lanes: int | None = None) -> None:
        super().__init__(job)
        model = job.model
        assert isinstance(model, CompartmentModel)
        branches = model.branches
        roots = [branch.propensity for branch in branches] + [tracker.term for tracker in model.trackers]
        terms, self.inputs = hoist([*roots, *filter(None, [model.stop])])
        self.network = Network(
            variables=len(model.variables),
            inputs=len(self.inputs),
            effects=tuple(branch.effect for branch in branches),
            trackers=tuple((tracker.kind, tracker.peak) for tracker in model.trackers),
            propensities=tuple(terms[: len(branches)]),
            tracked=tuple(terms[len(branches) : len(roots)]),
            stop=terms[-1] if model.stop else None,
        )
        self.labels = model.branch_names
        self.lanes = 1 if job.firings else lanes
        self.times = np.append(job.schedule.times, math.inf)

    def kernel(self, runs: int) -> Kernel:
        width = host().width
        if self.lanes is None:
            # Two vectors at once hide the latency of each, if there are runs to fill them.
            two = runs > width and len(self.labels) <= _MOST_IN_REGISTERS
            self.lanes = 1 if runs <= 1 else 2 * width if two else width
        with _COMPILING:
            return kernel_for(self.network, self.lanes, self.job.firings is not None)

    def run(self, block: Block, pulse: Pulse) -> Runs:
        job, kernel = self.job, self.kernel(block.count)
        rows = kernel.rows
        inputs = side_by_side(initial_counts(job.model, block), block.table(self.inputs))
        workspace = _aligned(rows.size, kernel.lanes)
        grid = np.empty((block.count, self.network.variables, len(job.schedule.times)))
        summaries = np.empty((block.count, rows.summary_size))
        log = np.empty((_LOG_VALUES // rows.entry_size + 1 if job.firings else 0, rows.entry_size))

        control = np.zeros(len(Control), dtype=np.int64)
        control[Control.KEY] = stream_key(job.seed)
        control[Control.FIRST_RUN], control[Control.RUNS] = block.first, block.count
        control[Control.TIMES], control[Control.MAX_EVENTS] = grid.shape[2], job.max_events
        control[Control.FUEL] = len(log) or _WORK_PER_CALL // (kernel.cost * kernel.lanes) + 1
        control[Control.INPUT_STRIDE] = inputs.shape[1] if len(inputs) > 1 else 0
        control[Control.IDLE_LANES] = 2**kernel.lanes - 1

        arrays = [
            array.ctypes.data for array in (workspace, control, inputs, self.times, grid, summaries, log)
        ]
        while True:
            status = kernel.call(*arrays, job.schedule.until)
            if job.firings:
                job.firings(firing_columns(job.model, self.labels, log[: control[Control.LOGGED]]))
                control[Control.LOGGED] = 0
            if status == Status.DONE:
                return Runs.from_summaries(grid, summaries)
            if status != Status.PAUSED:
                raise self.fault(kernel, block, workspace[:, control[Control.FAULTY_LANE]], status)
            busy = [not control[Control.IDLE_LANES] >> lane & 1 for lane in range(kernel.lanes)]
            under_way = workspace[rows.time, busy].sum() / (job.schedule.until or 1)
            pulse(float(control[Control.FINISHED] + under_way))

    def fault(self, kernel: Kernel, block: Block, lane: Floats, status: int) -> RunError:
        rows = kernel.rows
        offset = int(lane[rows.run].view(np.int64))
        moment = Moment(
            self.job.model, block.of_run(offset), lane[rows.state], lane[rows.time], block.first + offset
        )
        return bad_transition(moment) if status == Status.BAD_RATE else too_many_events(self.job, moment)


def _aligned(rows: int, lanes: int) -> Floats:
    """Zeros that start on a cache line: a vector that straddles two is slower to load."""
    memory = np.zeros(rows * lanes + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * lanes].reshape(rows, lanes)
