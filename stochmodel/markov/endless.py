"""Two questions without a last time, which are answered by solving ever larger versions of them."""

from __future__ import annotations

import math

import numpy as np

from stochmodel.errors import LimitError, UsageError
from stochmodel.markov.chain import Chain
from stochmodel.markov.quasi import Decay, quasi_stationary
from stochmodel.markov.results import NotApplicable, Unsolved
from stochmodel.markov.solver import Solver
from stochmodel.markov.spaces.projection import Cut
from stochmodel.markov.spaces.space import Space
from stochmodel.markov.study import Study
from stochmodel.markov.tables import States
from stochmodel.markov.wide import Floats, Mask

_STILL_RUNNING = 1e-11
_SECONDS = 20.0


def settled_decay(study: Study) -> Cut[tuple[Decay, States]]:
    """The quasi-stationary law and the transient states, in a box that is large enough if one is needed."""
    last_rate = math.nan

    def solve(space: Space) -> Cut[tuple[Decay, States]]:
        nonlocal last_rate
        chain = space.chain
        refused = space.cut[chain.indices]
        solver = Solver(chain.without(refused), study.meter) if space.truncated else space.solver
        if not solver.transient.any():
            raise NotApplicable("the chain has no transient states")
        decay = quasi_stationary(solver)
        sources, targets = chain.sources[refused], chain.indices[refused]
        shares = study.base.edge_share(
            space, decay.law, sources, targets, chain.rates[refused] / chain.exits[sources]
        )
        # The edge can set the rate even where the law is thin, so the rate must have settled as well.
        noise = 1e-9 if decay.residual is None else 1e-8
        if shares.any() and decay.rate and not abs(last_rate / decay.rate - 1) < noise:
            shares = shares / shares.sum() * max(shares.sum(), 1e-8)
        last_rate = decay.rate
        losses = np.bincount(targets, shares, chain.size)[space.cut].astype(float)
        return Cut(
            space, (decay, States(chain.labels, np.flatnonzero(solver.transient))), losses, space.truncated
        )

    cut = study.accept(study.base.refine(solve, study.most))
    study.note_residual(cut.answer[0].residual)
    return cut


def timed_limit(study: Study, space: Space) -> tuple[Floats, Mask]:
    """With rates in t, the law in the end, and the states in which a run is then over.

    The last time is doubled until every run has ended, or until the rates no longer change.
    """
    timing, moves, time = space.timing, space.moves, 1.0
    assert timing is not None
    try:
        with study.meter.within(_SECONDS):
            while not space.truncated and time < 1e30:
                flow = space.flow()
                law = np.maximum(next(flow.laws(np.array([time]))), 0)
                steady = timing.is_steady_from(time)
                if steady or law[~space.ended].sum() < _STILL_RUNNING:
                    study.note_error(flow.error)
                    if not steady:
                        study.note_error(_STILL_RUNNING)
                        return law * space.ended, space.ended
                    rates = timing.rates(time)
                    chain = Chain.from_moves(moves.sources, moves.targets, rates, discrete=False, initial=law)
                    solver = Solver(chain, study.meter)
                    timing.check(time, solver.occupation.sign)
                    return solver.limit, np.bincount(moves.sources, rates, chain.size) == 0
                time *= 2
    except LimitError:
        pass
    message = "with a rate in t, the end of a run of this model cannot be found without a last time"
    raise (Unsolved if len(study.times) else UsageError)(message, hint="Set one with --until.")
