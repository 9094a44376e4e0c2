"""Chooses between the vector kernel and the dependency graph, from the model alone."""

from __future__ import annotations

from stochmodel.compiler.draws import Block
from stochmodel.compiler.model import CompartmentModel
from stochmodel.expr.terms import in_order
from stochmodel.runners.base import Job, Pulse, Runner, Runs
from stochmodel.runners.direct import DirectRunner

# In operations of the propensities. The kernel does them all at each event, some thirty times as fast as
# the graph does the share that it must; and it takes about a second to compile for each 3,000.
_SMALL, _HUGE = 1500, 12_000
_SPARSE_SHARE = 0.05


class AutomaticRunner(Runner):
    """Gillespie's direct method either way. The number of runs has no say, as it must not change a run."""

    title = DirectRunner.title

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.chosen = _choose(job)

    def run(self, block: Block, pulse: Pulse) -> Runs:
        return self.chosen.run(block, pulse)


def _choose(job: Job) -> Runner:
    model = job.model
    assert isinstance(model, CompartmentModel)
    roots = [
        *(b.propensity for b in model.branches),
        *(t.term for t in model.trackers),
        *filter(None, [model.stop]),
    ]
    size = sum(not term.is_constant for term in in_order(roots)) + len(model.variables)
    if size > _SMALL:
        from stochmodel.runners.dependencies import Dependencies

        dependencies = Dependencies(model)
        if size > _HUGE or dependencies.share < _SPARSE_SHARE:
            from stochmodel.runners.sparse import SparseRunner

            return SparseRunner(job, dependencies)
    return DirectRunner(job)
