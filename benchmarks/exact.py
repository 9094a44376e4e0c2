"""Exact analysis beside Storm, and how it scales: python benchmarks/exact.py"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import MODELS, STOCHMODEL, process, report

PRISM_SIR = """ctmc
const int N = 2000;
module sir
  s : [0..N] init N - 1;
  i : [0..N] init 1;
  <> s > 0 & i > 0 & i < N -> 2 * s * i / N : (s' = s - 1) & (i' = i + 1);
  <> i > 0 -> i : (i' = i - 1);
endmodule
"""
STORM = """import sys, stormpy
program = stormpy.parse_prism_program(sys.argv[1])
question = stormpy.parse_properties("P=? [F i = 0 & N - s > N / 2]", program)
chain = stormpy.build_model(program, question)
answer = stormpy.model_checking(chain, question[0], only_initial_states=True)
print(answer.get_value(chain.initial_states[0]))
"""


def analyze(name: str, *options: object) -> list[object]:
    return [*STOCHMODEL, "analyze", MODELS / f"{name}.yaml", *options]


def best(*commands: list[object], rounds: int = 3) -> list[tuple[float, float]]:
    """The least seconds and megabytes of each command. They take turns."""
    samples = [[process(*command) for command in commands] for _ in range(rounds)]
    return [tuple(map(min, zip(*own, strict=True))) for own in zip(*samples, strict=True)]


def beside_storm(folder: Path) -> None:
    """We find the whole law of the final size, and Storm one probability from it."""
    (folder / "sir.sm").write_text(PRISM_SIR)
    ours = analyze("sir", "--set", "N=2000", "--show", "outcomes", "--format", "json")
    storm = [sys.executable, "-c", STORM, folder / "sir.sm"]
    major = json.loads(subprocess.check_output(ours))["outcomes"]["major"]["mean"]
    assert abs(major - float(subprocess.check_output(storm).split()[-1])) < 1e-6
    (seconds, memory), (its_seconds, its_memory) = best(ours, storm)
    detail = f"{seconds:.2f} and {its_seconds:.2f} s"
    report("SIR final size on 2.0 million states, Storm", its_seconds / seconds, detail, at_least=1.5)
    report("Its memory, 1 GB", memory / 1024, f"{memory:.0f} MB; Storm {its_memory:.0f} MB", at_most=1)


def scaling() -> None:
    def walk(states: int) -> list[object]:
        return analyze(
            "walk_absorbing", "--set", f"p={states}", "--target", f"S_1,S_{states}", "--show", "passage"
        )

    def sir(population: int) -> list[object]:
        return analyze("sir", "--set", f"N={population}", "--show", "outcomes")

    for name, pair in (
        ("Walk on 10^6 states, 10^5", (walk(10**6), walk(10**5))),
        ("SIR on 5 million states, 0.5", (sir(3162), sir(1000))),
    ):
        large, small = best(*pair, rounds=2)
        report(f"{name}: time", large[0] / small[0], f"{large[0]:.2f} and {small[0]:.2f} s", at_most=10)
        report(f"{name}: memory", large[1] / small[1], f"{large[1]:.0f} and {small[1]:.0f} MB", at_most=10)


def small_chain(folder: Path) -> None:
    """With an empty cache of compiled code, as on a fresh install."""
    fresh = ["env", f"NUMBA_CACHE_DIR={folder / 'cache'}"] if os.name == "posix" else []
    (walk, _), (run, _) = best(
        [*fresh, *analyze("walk")], [*STOCHMODEL, "run", MODELS / "sis.yaml"], rounds=5
    )
    assert not (folder / "cache").exists()
    report("analyze walk, run sis", walk / run, f"{walk:.3f} and {run:.3f} s", at_most=2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        beside_storm(Path(name))
        scaling()
        small_chain(Path(name))
