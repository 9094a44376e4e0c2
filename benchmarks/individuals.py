"""Individuals: the cost of an event, how a herd scales, and the memory of an individual."""

import tempfile
import time
from pathlib import Path

from harness import MODELS, STOCHMODEL, best_times, process, report, scalar_ssa

import stochmodel

SIR = {
    "parameters": {"N": 1000},
    "compartments": {"S": "N - 1", "I": 1, "R": 0},
    "transitions": [
        {"from": "S", "to": "I", "propensity": "2 * S * I / N"},
        {"from": "I", "to": "R", "per_capita": 1},
    ],
}
SIR_INDIVIDUALS = {
    "parameters": {"N": 1000},
    "attributes": {"health": ["S", "I", "R"]},
    "population": [{"count": "N - 1"}, {"count": 1, "health": "I"}],
    "processes": {
        "health": [
            {"from": "S", "to": "I", "per_capita": "2 * count(health == I) / N"},
            {"from": "I", "to": "R", "after": "exponential(rate=1)"},
        ]
    },
}
HERD = MODELS / "bvd_herd.yaml"


def run(model, runs: int):
    return stochmodel.run(model, runs=runs, seed=1, workers=1)


def sir(size: int, runs: int) -> None:
    counts, people = (stochmodel.load(model, {"N": size}) for model in (SIR, SIR_INDIVIDUALS))
    contenders = (lambda: scalar_ssa(counts, runs)), (lambda: run(people, runs))
    events = [contender().events for contender in contenders]
    seconds = best_times(*contenders, clock=time.process_time)
    scalar, individual = (1e9 * spent / count for spent, count in zip(seconds, events, strict=True))
    detail = f"{individual:.0f} ns against {scalar:.1f} ns"
    report(
        f"SIR of {size:,} individuals, per event, over scalar ssa", individual / scalar, detail, at_most=10
    )


def herd(runs: int = 500) -> None:
    small, large = (stochmodel.load(HERD, {"scale": scale}) for scale in (1, 10))
    one, ten = best_times(
        lambda: run(small, runs), lambda: run(large, runs), rounds=3, clock=time.process_time
    )
    detail = f"{1e3 * ten / runs:.2f} ms against {1e3 * one / runs:.2f} ms for a run"
    report("a herd of ten times the size", ten / one, detail, at_most=15)


def memory(scale: int = 10_000) -> None:
    """Of a whole process, over a year in which the herd outgrows its first arrays."""
    with tempfile.TemporaryDirectory() as folder:
        options = "--runs", 1, "--seed", 1, "--until", 365, "--out", Path(folder) / "out.json"
        small, large = (
            process(*STOCHMODEL, "run", HERD, "--set", f"scale={n}", *options)[1] for n in (1, scale)
        )
    each = (large - small) * 2**20 / (100 * (scale - 1) * len(stochmodel.load(HERD).attributes))
    report("memory per individual and attribute, over 200 bytes", each / 200, f"{each:.0f} bytes", at_most=1)


if __name__ == "__main__":
    sir(100, 100_000)
    sir(1000, 10_000)
    sir(100_000, 100)
    herd()
    memory()
