"""The cost of the limit with sojourn times: python benchmarks/limit.py"""

import time
from functools import partial

from harness import STOCHMODEL, best_times, process, report

import stochmodel

# Seasonal forcing keeps the solution moving, so that a longer horizon means more steps.
SEASONAL = {
    "compartments": {"S": 990, "I": 10},
    "transitions": [
        {"from": "S", "to": "I", "per_capita": "0.4 * (1 + 0.3 * sin(t / 10)) * I / 1000"},
        {"from": "I", "to": "S", "after": "gamma(shape=2.5, mean=5)"},
    ],
}


def solves(*jobs: tuple[object, float | None]) -> list[float]:
    calls = [partial(stochmodel.run, stochmodel.load(m), method="ode", until=until) for m, until in jobs]
    return best_times(*calls, rounds=3, clock=time.process_time)


def main() -> None:
    short, long = solves((SEASONAL, 300), (SEASONAL, 3000))
    detail = f"{short:.2f} s to t = 300 and {long:.2f} s to t = 3000"
    report("integral equation, ten times the horizon", long / short, detail, at_most=20)

    names = "vaccination_fixed", "vaccination"
    fixed, plain = solves(*((name, None) for name in names))
    report(
        "vaccination_fixed over vaccination, solving",
        fixed / plain,
        f"{fixed:.3f} s and {plain:.3f} s",
        at_most=10,
    )
    fixed, plain = (
        min(process(*STOCHMODEL, "run", n, "--method", "ode")[0] for _ in range(3)) for n in names
    )
    report(
        "vaccination_fixed over vaccination, command",
        fixed / plain,
        f"{fixed:.2f} s and {plain:.2f} s",
        at_most=10,
    )


if __name__ == "__main__":
    main()
