"""Large cyclic chains beside Storm: python benchmarks/cyclic.py [CARDS]

Storm builds a sparse model and solves it in its sound environment, to a relative precision of 1e-6. For
passage times that is optimistic value iteration, the quickest of its three sound methods on the cascade. Its
unsound solvers are timed too, with no target: they stop when little changes, whatever the error is.
"""

import json
import math
import sys
import tempfile
from pathlib import Path

import yaml
from harness import MODELS, STOCHMODEL, process, report

STORM = """import sys, stormpy
program = stormpy.parse_prism_program(sys.argv[1])
question = stormpy.parse_properties(sys.argv[2], program)
chain = stormpy.build_model(program, question)
how = stormpy.environments.sound() if sys.argv[3] == "sound" else stormpy.Environment()
answer = stormpy.model_checking(chain, question[0], only_initial_states=True, environment=how)
with open(sys.argv[4], "w") as file:
    print(answer.get_value(chain.initial_states[0]), file=file)
"""


def prism(initial: dict[str, int], most: int, reactions: list[tuple[dict[str, int], object]]) -> str:
    """In PRISM's language. A reaction is an effect and a propensity, and no count passes `most`."""
    lines = [f"{name} : [0..{most}] init {count};" for name, count in initial.items()]
    for effect, propensity in reactions:
        guard = " & ".join(f"{name} > 0" for name, change in effect.items() if change < 0)
        update = " & ".join(f"({name}' = {name} {change:+d})" for name, change in effect.items())
        lines.append(f"<> {guard} -> {propensity} : {update};")
    return "\n".join(["ctmc", "module all", *lines, "endmodule", ""])


def cascade(size: int) -> str:
    model = yaml.safe_load((MODELS / "mapk.yaml").read_text())
    initial = {name: size if count == "N" else count for name, count in model["compartments"].items()}
    text = prism(initial, size, [(row["effect"], row["propensity"]) for row in model["transitions"]])
    return text.replace("unbind", "150").replace("convert", "150").replace("bind", str(1 / size))


def production_line(cards: int) -> str:
    def move(*pairs: str) -> dict[str, int]:
        return {name: change for pair in pairs for name, change in zip(pair.split(), (-1, 1), strict=True)}

    reactions = [
        (move("free1 working1"), 1),
        (move("done1 free1", "free2 working2", "free3 working3"), 0.4),
        (move("done2 free2", "done3 free3", "free4 working4"), 0.5),
        (move("done4 free4"), 0.9),
    ]
    initial = {}
    for c, speed in enumerate([1.2, 1.4, 1.3, 1.1], 1):
        initial |= {f"free{c}": cards, f"working{c}": 0, f"faulty{c}": 0, f"done{c}": 0}
        reactions += [
            (move(f"working{c} done{c}"), round(0.7 * speed, 2)),
            (move(f"working{c} faulty{c}"), round(0.3 * speed, 2)),
            (move(f"faulty{c} working{c}"), 0.3),
        ]
    return prism(initial, cards, reactions)


def contest(
    folder: Path, title: str, options: list[object], keys: list[str], program: str, question: str, rounds: int
) -> None:
    """`keys` lead to the answer in our JSON."""
    (folder / "model.sm").write_text(program)
    commands = [[*STOCHMODEL, "analyze", *options, "--out", folder / "ours.json"]] + [
        [sys.executable, "-c", STORM, folder / "model.sm", question, how, folder / how]
        for how in ("sound", "unsound")
    ]
    samples = [[process(*command) for command in commands] for _ in range(rounds)]
    (seconds, memory), sound, unsound = (min(own) for own in zip(*samples, strict=True))
    ours = result = json.loads((folder / "ours.json").read_text())
    for key in keys:
        ours = ours[key]

    def digits(how: str) -> float:
        return -math.log10(abs(float((folder / how).read_text()) / ours - 1) + 1e-16)

    detail = f"{seconds:.2f} and {sound[0]:.2f} s"
    report(f"{title} on {result['size']:,} states, sound Storm", sound[0] / seconds, detail, at_least=1)
    report("Its memory, 4 GB", memory / 4096, f"{memory:.0f} MB; Storm {sound[1]:.0f} MB", at_most=1)
    detail = f"{ours:.10g} with residual {result.get('residual', 0):.1e}; {digits('sound'):.1f} digits"
    report("Its agreement with Storm, 6 digits", digits("sound") / 6, detail, at_least=1)
    print(
        f"     Unsound Storm: {unsound[0] / seconds:.3g}x; {unsound[0]:.2f} s, {unsound[1]:.0f} MB, "
        f"{digits('unsound'):.1f} digits"
    )


if __name__ == "__main__":
    cards = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    with tempfile.TemporaryDirectory() as name:
        # The first of these rounds also fills the cache of compiled code.
        options = ["mapk", "--set", "N=4", "--show", "passage", "--target", "Kpp == N"]
        contest(Path(name), "MAPK passage", options, ["passage", "mean"], cascade(4), "T=? [F Kpp = 4]", 4)
        options, keys = (
            ["kanban", "--set", f"cards={cards}", "--show", "long_run"],
            ["long_run", "throughput", "mean"],
        )
        contest(Path(name), "Kanban long run", options, keys, production_line(cards), "LRA=? [free1 > 0]", 1)
