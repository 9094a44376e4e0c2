"""Exact simulation beside rebop and a plain C loop: python benchmarks/ssa.py"""

import subprocess
import sys
import time
from pathlib import Path

import rebop
from harness import MODELS, STOCHMODEL, best_times, compile_c, process, report

import stochmodel

ENDEMIC = stochmodel.load("sis", {"I0": 333})
SIS = [(0.0003, ["S", "I"], ["I", "I"]), (0.2, ["I"], ["S"])], {"S": 667, "I": 333}
VILAR = (
    [
        (1, ["Da", "A"], ["Dpa"]),
        (1, ["Dr", "A"], ["Dpr"]),
        (50, ["Dpa"], ["Da", "A"]),
        (100, ["Dpr"], ["Dr", "A"]),
        (50, ["Da"], ["Da", "Ma"]),
        (0.01, ["Dr"], ["Dr", "Mr"]),
        (500, ["Dpa"], ["Dpa", "Ma"]),
        (50, ["Dpr"], ["Dpr", "Mr"]),
        (50, ["Ma"], ["Ma", "A"]),
        (5, ["Mr"], ["Mr", "R"]),
        (2, ["A", "R"], ["C"]),
        (1, ["C"], ["R"]),
        (10, ["Ma"], []),
        (0.5, ["Mr"], []),
        (1, ["A"], []),
        (0.2, ["R"], []),
    ],
    {"Da": 1, "Dr": 1},
)


def beside_rebop(model, peer, runs: int, until: float, peer_until: float) -> tuple[float, float]:
    """Nanoseconds for each event, ours and rebop's. rebop has mass action, one long run and two output times.

    It does not count its events, so they are taken from runs of ours that are as long.
    """
    system = rebop.Gillespie()
    for reaction in peer[0]:
        system.add_reaction(*reaction)
    events = stochmodel.run(model, runs=runs, until=until, seed=1).events
    peer_events = stochmodel.run(model, runs=8, until=peer_until, seed=1).events / 8
    ours, *theirs = best_times(
        lambda: stochmodel.run(model, runs=runs, until=until, seed=1, workers=1),
        lambda: system.run(peer[1], tmax=peer_until, nb_steps=1, rng=1, sparse=False),
        lambda: system.run(peer[1], tmax=peer_until, nb_steps=1, rng=1, sparse=True),
        clock=time.process_time,
    )
    return 1e9 * ours / events, 1e9 * min(theirs) / peer_events


def events_per_second() -> None:
    ours, theirs = beside_rebop(ENDEMIC, SIS, 1000, 1000, 100_000)
    report("SIS ensemble, rebop", theirs / ours, f"{ours:.2f} and {theirs:.1f} ns per event", at_least=4)
    program = compile_c(Path(__file__).with_name("sis.c"))
    outputs = [subprocess.check_output([program, "200", "1000"]).split() for _ in range(5)]
    in_c = min(1e9 * float(seconds) / int(events) for events, seconds in outputs)
    report("SIS ensemble, C loop", in_c / ours, f"{ours:.2f} and {in_c:.1f} ns per event", at_least=2)
    ours, theirs = beside_rebop(stochmodel.load("vilar"), VILAR, 100, 200, 4000)
    report("Vilar ensemble, rebop", theirs / ours, f"{ours:.2f} and {theirs:.1f} ns per event", at_least=3)
    ours, theirs = beside_rebop(ENDEMIC, SIS, 1, 100_000, 100_000)
    report("One long SIS run, rebop", theirs / ours, f"{ours:.2f} and {theirs:.1f} ns per event", at_least=1)


def workers() -> None:
    one, two = best_times(
        lambda: stochmodel.run(ENDEMIC, runs=4000, until=1000, seed=1, workers=1),
        lambda: stochmodel.run(ENDEMIC, runs=4000, until=1000, seed=1, workers=2),
    )
    report("Two workers, one", one / two, f"{two:.2f} and {one:.2f} s", at_least=1.7)


def whole_process() -> None:
    imports = "import numpy, typer, rich, yaml, pydantic, llvmlite"
    in_use = "import numpy, typer, rich.console, rich.table, yaml, llvmlite.binding, llvmlite.ir"
    commands = [
        [*STOCHMODEL, "run", MODELS / "sis.yaml"],
        [sys.executable, "-c", imports],
        [sys.executable, "-c", f"{in_use}; from pydantic import BaseModel"],
    ]
    ours, bare, used = map(min, zip(*([process(*c)[0] for c in commands] for _ in range(10)), strict=True))
    report("Whole process, bare imports", ours / bare, f"{ours:.3f} and {bare:.3f} s", at_most=2)
    report("Whole process, imports in use", ours / used, f"{ours:.3f} and {used:.3f} s", at_most=2)


def memory() -> None:
    def peak(runs: int, until: int) -> float:
        options = ["--set", "I0=333", "--runs", runs, "--until", until]
        return process(*STOCHMODEL, "run", MODELS / "sis.yaml", *options)[1]

    base, more_runs, more_events = peak(1000, 1000), peak(10_000, 1000), peak(1000, 10_000)
    report("Memory at 10x the runs", more_runs / base, f"{more_runs:.0f} and {base:.0f} MB", at_most=1.2)
    report(
        "Memory at 10x the events", more_events / base, f"{more_events:.0f} and {base:.0f} MB", at_most=1.2
    )


if __name__ == "__main__":
    events_per_second()
    workers()
    whole_process()
    memory()
