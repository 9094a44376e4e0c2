"""Tau-leaping beside GillesPy2 and exact simulation, and rates in t: python benchmarks/leaping.py"""

import math
import time

import gillespy2
import numpy as np
import yaml
from harness import MODELS, best_times, report, scalar_ssa

import stochmodel


def sis(size: float) -> stochmodel.Model:
    return stochmodel.load("sis", {"N": size, "I0": "N / 100"})


def leaps(model: stochmodel.Model, runs: int):
    return lambda: stochmodel.run(model, method="tau", runs=runs, seed=1, workers=1)


def gillespy_solver(size: int):
    """Its C++ tau-leaping with mass action, compiled before it is timed."""
    model = gillespy2.Model()
    beta, gamma = gillespy2.Parameter("beta", 0.3 / size), gillespy2.Parameter("gamma", 0.2)
    model.add_parameter([beta, gamma])
    model.add_species([gillespy2.Species("S", size - size // 100), gillespy2.Species("I", size // 100)])
    model.add_reaction(
        gillespy2.Reaction(name="infect", reactants={"S": 1, "I": 1}, products={"I": 2}, rate=beta)
    )
    model.add_reaction(gillespy2.Reaction(name="recover", reactants={"I": 1}, products={"S": 1}, rate=gamma))
    model.timespan(np.linspace(0, 100, 101))
    return gillespy2.TauLeapingCSolver(model=model)


def beside_gillespy() -> None:
    model, solver = sis(10**6), gillespy_solver(10**6)
    ours, theirs = best_times(
        leaps(model, 2000), lambda: solver.run(number_of_trajectories=200, seed=1), rounds=3
    )
    ours, theirs = ours / 2000, theirs / 200
    report(
        "Runs per second, GillesPy2",
        theirs / ours,
        f"{1e3 * ours:.3f} and {1e3 * theirs:.2f} ms a run",
        at_least=50,
    )
    logistic = 10**6 / 3 / (1 + (100 / 3 - 1) * math.exp(-0.1 * 35))
    our_error = leaps(model, 20_000)().series["I"].mean[35] / logistic - 1
    their_error = (
        np.mean([run["I"][35] for run in solver.run(number_of_trajectories=1000, seed=1)]) / logistic - 1
    )
    report(
        "Error at t = 35, GillesPy2",
        abs(our_error / their_error),
        f"{our_error:.3%} and {their_error:.3%}",
        at_most=1,
    )


def beside_ssa() -> None:
    large, small = sis(10**6), stochmodel.load("sis", {"N": 100})
    tau, huge, ssa, few, scalar = best_times(
        leaps(large, 2000),
        leaps(sis(10**9), 2000),
        lambda: stochmodel.run(large, runs=32, seed=1, workers=1),
        leaps(small, 20_000),
        lambda: scalar_ssa(small, 20_000),
        clock=time.process_time,
    )
    tau, huge, ssa = tau / 2, huge / 2, ssa / 0.032
    report("Runs per second, ssa", ssa / tau, f"{tau:.3f} and {ssa:.1f} ms a run", at_least=100)
    report("Cost at N = 1e9, at 1e6", huge / tau, f"{huge:.3f} and {tau:.3f} ms a run", at_most=1.2)
    report("Cost at N = 100, scalar ssa", few / scalar, f"{few:.3f} and {scalar:.3f} s", at_most=3)


def seasonal() -> None:
    file = yaml.safe_load((MODELS / "sis.yaml").read_text())
    file["until"], file["parameters"]["I0"] = 1000, 333
    constant = stochmodel.load(file)
    file["transitions"]["infection"]["propensity"] = "beta * (1 + 0.2 * sin(2 * pi * t / 365)) * S * I"
    timed = stochmodel.load(file)
    contenders = lambda: stochmodel.run(timed, runs=100, seed=1, workers=1), lambda: scalar_ssa(constant, 100)
    times = best_times(*contenders, clock=time.process_time)
    ours, base = (1e9 * seconds / run().events for seconds, run in zip(times, contenders, strict=True))
    report("Seasonal event, scalar ssa", ours / base, f"{ours:.1f} and {base:.1f} ns", at_most=4)


if __name__ == "__main__":
    beside_gillespy()
    beside_ssa()
    seasonal()
