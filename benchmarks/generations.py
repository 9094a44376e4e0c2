"""Ten million Reed-Frost runs beside a vectorised NumPy loop: python benchmarks/generations.py"""

import time

import numpy as np
from harness import MODELS, STOCHMODEL, best_times, process, report

import stochmodel

RUNS = 10_000_000


def with_numpy(susceptibles: int = 6, alpha: float = 0.8) -> dict[str, tuple]:
    """What `run` reports, from whole arrays. Ended runs are dropped, and the powers are in a table."""
    rng, chance = np.random.default_rng(1), 1 - alpha ** np.arange(susceptibles + 1)
    left, duration = np.empty(RUNS, dtype=np.int64), np.empty(RUNS, dtype=np.int64)
    runs, x, y, step = np.arange(RUNS), np.full(RUNS, susceptibles), np.ones(RUNS, dtype=np.int64), 0
    while len(runs):
        y = rng.binomial(x, chance[y])
        x, step, going = x - y, step + 1, y > 0
        left[runs], duration[runs] = x, step
        runs, x, y = runs[going], x[going], y[going]
    outcomes = {"X": left, "W": susceptibles - left, "T": duration, "large": 1 * (susceptibles - left > 4)}
    return {
        name: (v.mean(), v.std(), np.quantile(v, [0, 0.05, 0.5, 0.95, 1])) for name, v in outcomes.items()
    }


def bare_numpy(susceptibles: int = 6, alpha: float = 0.8, block: int = 100_000) -> float:
    """The floor for NumPy: P(W > 4) alone, with no other statistic, in blocks that fit the cache."""
    rng, large = np.random.default_rng(1), 0
    chance = 1 - alpha ** np.arange(susceptibles + 1)
    for _ in range(RUNS // block):
        x, y = np.full(block, susceptibles), np.ones(block, dtype=np.int64)
        while len(x):
            y = rng.binomial(x, chance[y])
            x, going = x - y, y > 0
            large += np.count_nonzero(susceptibles - x[~going] > 4)
            x, y = x[going], y[going]
    return large / RUNS


def main() -> None:
    stochmodel.run("reed_frost", runs=10)
    ours, theirs, bare, exact = best_times(
        lambda: stochmodel.run("reed_frost", runs=RUNS, seed=1, workers=1),
        with_numpy,
        bare_numpy,
        lambda: stochmodel.analyze("reed_frost", parameters={"x0": 200, "alpha": 0.99}).outcomes["W"].law,
        rounds=3,
        clock=time.process_time,
    )
    report("Reed-Frost, NumPy", theirs / ours, f"{ours:.2f} and {theirs:.2f} s", at_least=2)
    print(f"     NumPy without statistics, which has no target: {bare / ours:.3g}x; {bare:.2f} s")
    report("Exact final size for 200, those runs", exact / ours, f"{exact:.2f} and {ours:.2f} s", at_most=1)
    few, many = (
        process(*STOCHMODEL, "run", MODELS / "reed_frost.yaml", "--runs", n)[1] for n in (RUNS // 10, RUNS)
    )
    report("Memory at 10x the runs", many / few, f"{many:.0f} and {few:.0f} MB", at_most=1.2)


if __name__ == "__main__":
    main()
