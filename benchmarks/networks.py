"""Patches and age groups beside rebop: python benchmarks/networks.py"""

import time

import numpy as np
import rebop
import yaml
from harness import MODELS, STOCHMODEL, best_times, process, report

import stochmodel


def per_event(model, reactions, initial, runs: int, until: float, peer_until: float) -> tuple[float, float]:
    """Nanoseconds for each event, ours and rebop's at its best. It is taken to have as many events."""
    system = rebop.Gillespie()
    for reaction in reactions:
        system.add_reaction(*reaction)

    def ours(until=until):
        return stochmodel.run(model, runs=runs, until=until, seed=1, workers=1)

    def theirs(sparse):
        return lambda: system.run(initial, peer_until, 1, rng=1, sparse=sparse, var_names=[])

    events, peer_events = ours().events, ours(peer_until).events / runs
    # Its dense form takes minutes on a large network.
    forms = [True] if len(initial) > 100 else [True, False]
    seconds, *peer = best_times(ours, *map(theirs, forms), rounds=2, clock=time.process_time)
    return 1e9 * seconds / events, 1e9 * min(peer) / peer_events


def ring(patches: int) -> float:
    reactions = []
    for p in range(patches):
        s, i, next_s, next_i = f"S{p}", f"I{p}", f"S{(p + 1) % patches}", f"I{(p + 1) % patches}"
        reactions += [(0.003, [s, i], [i, i]), (0.001, [next_s, i], [next_i, i]), (0.2, [i], [s])]
    initial = {f"{name}{p}": 50 for name in "SI" for p in range(patches)}
    model = stochmodel.load("ring", {"n": patches})
    ours, theirs = per_event(model, reactions, initial, 10, 200_000 / patches, 20_000 / patches)
    report(
        f"Ring of {patches}, rebop", theirs / ours, f"{ours:.0f} and {theirs:.0f} ns per event", at_least=1
    )
    return ours


def age_groups(groups: int = 16, size: int = 20_000) -> None:
    contacts = 0.3 + 6 * np.exp(-np.abs(np.subtract.outer(range(groups), range(groups))))
    file = yaml.safe_load((MODELS / "age_seir.yaml").read_text())
    file["groups"] = {"age": groups}
    file["parameters"] |= {"size[age]": size, "contacts[age, age]": contacts}
    reactions = []
    for a in range(groups):
        reactions += [
            (0.04 * contacts[a, b] / size, [f"S{a}", f"I{b}"], [f"E{a}", f"I{b}"]) for b in range(groups)
        ]
        reactions += [(1 / 3, [f"E{a}"], [f"I{a}"]), (1 / 5, [f"I{a}"], [f"R{a}"])]
    initial = {f"{name}{a}": count for name, count in (("S", size - 5), ("I", 5)) for a in range(groups)}
    ours, theirs = per_event(stochmodel.load(file), reactions, initial, 64, 200, 200)
    report(
        "SEIR in 16 age groups, rebop", theirs / ours, f"{ours:.0f} and {theirs:.0f} ns per event", at_least=4
    )


def loading() -> None:
    def started(patches: int) -> tuple[float, float]:
        return process(*STOCHMODEL, "run", "ring", "--set", f"n={patches}", "--runs", 1, "--until", 0)

    small, large = started(1000), started(10_000)
    report(
        "Time to load 10x the patches",
        large[0] / small[0],
        f"{large[0]:.1f} and {small[0]:.1f} s",
        at_most=12,
    )
    report(
        "Memory at 10x the patches", large[1] / small[1], f"{large[1]:.0f} and {small[1]:.0f} MB", at_most=12
    )


if __name__ == "__main__":
    few, many = ring(100), ring(1000)
    report("An event at 1,000 patches, at 100", many / few, f"{many:.0f} and {few:.0f} ns", at_most=2)
    age_groups()
    loading()
