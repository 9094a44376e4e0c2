"""Simulation with `after` beside the scalar Markov kernel: python benchmarks/clocks.py"""

import tempfile
import time
from pathlib import Path

from harness import STOCHMODEL, best_times, process, report, scalar_ssa

import stochmodel

SIR = """
parameters: {N: 10000}
compartments: {S: 0.99 * N, I: 0.01 * N, R: 0}
transitions:
  infection: {from: S, to: I, propensity: 2 * S * I / N}
  recovery: {from: I, to: R, STAY}
"""
GAMMA = 'after: "gamma(shape=2.5, mean=1)"'


def sir(stay: str, size: float):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sir.yaml")
        path.write_text(SIR.replace("STAY", stay))
        return stochmodel.load(path, {"N": size})


def simulation(model, runs: int, method: str = "ssa"):
    return lambda: stochmodel.run(model, method=method, runs=runs, seed=1, workers=1)


def cost_of_an_event() -> None:
    markov = sir("per_capita: 1", 1e4)
    contenders = [
        lambda: scalar_ssa(markov, 1000),
        simulation(sir(GAMMA, 1e4), 300),
        simulation(sir(GAMMA, 1e5), 30),
    ]
    events = [contender().events for contender in contenders]
    seconds = best_times(*contenders, clock=time.process_time)
    scalar, small, large = (1e9 * s / n for s, n in zip(seconds, events, strict=True))
    report("Gamma SIR, Markov SIR", small / scalar, f"{small:.1f} and {scalar:.1f} ns per event", at_most=6)
    report(
        "Gamma SIR, N = 10^5 and 10^4", large / small, f"{large:.1f} and {small:.1f} ns per event", at_most=2
    )


def cost_of_leaps() -> None:
    contenders = [simulation(sir(GAMMA, 1e6), 3), *(simulation(sir(GAMMA, n), 30, "tau") for n in (1e6, 1e9))]
    exact, million, billion = (
        1e3 * s / n
        for s, n in zip(best_times(*contenders, rounds=3, clock=time.process_time), (3, 30, 30), strict=True)
    )
    report(
        "Exact at N = 10^6, leaps", exact / million, f"{exact:.0f} and {million:.1f} ms per run", at_least=5
    )
    report(
        "Leaps at N = 10^9 and 10^6",
        billion / million,
        f"{billion:.1f} and {million:.1f} ms per run",
        at_most=5,
    )


def memory() -> None:
    def peak(size: float, until: float) -> float:
        options = ["--set", f"N={size}", "--until", until, "--runs", 1]
        return process(*STOCHMODEL, "run", "sis_fixed_period", *options)[1]

    peak(1e4, 1)  # anything that has to be compiled
    base, longer, larger, largest = peak(1e5, 100), peak(1e5, 1000), peak(2e6, 30), peak(8e6, 30)
    report("Memory at 10x the events", longer / base, f"{longer:.0f} and {base:.0f} MB", at_most=1.2)
    growth = (largest - base) / (larger - base)
    each = (largest - base) * 2**20 / 4e6
    report("Added memory at 4x the running clocks", growth, f"{each:.0f} bytes for each", at_most=6)


if __name__ == "__main__":
    cost_of_an_event()
    cost_of_leaps()
    memory()
