"""Bad models of individuals, and what `check` says of a good one."""

import json

import pytest

import stochmodel
from stochmodel import limits
from stochmodel.errors import ModelError, RunError

MODEL = """
attributes:
  health: [S, I, R]
  pen: [near, far]
population:
  - {count: 3, health: S}
  - {count: 1, health: I}
processes:
  health:
    - {from: S, to: I, per_capita: count(health == I)}
    - {from: I, to: R, probability: 0.5, after: fixed(1)}
    - {from: I, to: S, probability: 1/2, after: fixed(2)}
until: 50
"""


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("health: S}", "helth: S}", 5, "(?s)unknown attribute 'helth'.*Did you mean 'health'"),
        ("health: S}", "health: X}", 5, "(?s)no state 'X'.*S, I, R"),
        ("health: S}", "health: {S: 0.5, I: 0.5}}", 5, "one state"),
        ("health: S}", "age: 3}", 5, "does not name an attribute"),
        ("count: 3,", "count: 2.5,", 5, "whole number"),
        ("count: 3,", "", 5, "no 'count'"),
        ("count: 3,", "count: 1e8,", 4, "past the limit of 10,000,000"),
        ("[near, far]", "[near, near]", 3, "twice"),
        ("from: S", "from: far", 9, "It is a state of 'pen'"),
        ("health == I)", "health == X)", 9, "'health' has no state 'X'"),
        ("health == I)", "helth == I)", 9, "Did you mean 'health'"),
        ("health == I)", "I)", 9, r"count\(health == I\)"),
        ("health == I)", "health)", 9, "a state, not a number"),
        ("health == I)", "pen == own(pan))", 9, "unknown attribute 'pan'"),
        ("count(health == I)", "since(health)", 9, "only at a jump"),
        ("per_capita", "rate", 9, "Write 'per_capita'"),
        ("to: I,", "to: I, set: {health: R},", 9, "its own attribute"),
        ("to: I,", "to: I, set: {pen: {near: 0.5, far: 0.4}},", 9, "sum to 0.9"),
        ("to: I,", "to: I, births: {count: 'uniform(0, 1)'},", 9, "distribution of counts"),
        ("fixed(1)", "1", 10, r"Write fixed\(1\)"),
        ("1/2", "0.4", 11, "leaving 'I' .* sum to 0.9, not to 1"),
        ("until: 50", "stop: health == R", 12, "belongs to one individual"),
    ],
)
def test_a_bad_model_names_its_fault(model_file, old, new, line, words):
    with pytest.raises(ModelError, match=words) as caught:
        stochmodel.load(model_file(MODEL.replace(old, new)))
    assert [problem.place.line for problem in caught.value.problems] == [line]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1/2", "1/2 - count(health == R) / 10", "sum to 0.9, not to 1, at t = .* with health=I, pen=near"),
        ("count(health == I)", "1 - 2 * (t > 0.01)", "'per_capita' of 'health_1' is -1"),
        ("fixed(2)", "fixed(1.5 - count(health == I))", "fixed in 'after' of 'health_3' is -0.5"),
        ("to: I,", "to: I, births: {count: 'count() / 3'},", "'count' of 'births' of 'health_1' is 1.33"),
        ("to: I,", "to: I, births: {count: 'poisson(-count())'},", "'mean' of poisson"),
        ("health: I}", "health: I, age: {health: 2}}", "no one lasts past the age 2"),
    ],
)
def test_a_fault_in_a_run_names_the_moment(model_file, old, new, words):
    with pytest.raises(RunError, match=words):
        stochmodel.run(model_file(MODEL.replace(old, new)), seed=1, runs=100)


def test_a_population_may_not_outgrow_its_limit(monkeypatch):
    monkeypatch.setattr(limits, "INDIVIDUALS", 5000)
    with pytest.raises(RunError, match="outgrew the limit of 5,000 individuals"):
        stochmodel.run("pregnancy", until=100, seed=1, runs=1)


def test_a_law_that_drifts_with_t_is_refused(model_file):
    with pytest.raises(ModelError, match="changes smoothly with t"):
        stochmodel.run(model_file(MODEL.replace("fixed(2)", "fixed(2 + sin(t))")))


def test_check_shows_kernels_and_dependencies(model_file, command):
    name = model_file(MODEL.replace("health == I)", "health == I and pen == own(pen))"))
    rows = json.loads(command("check", name, "--format", "json").stdout)["processes"]["health"]
    assert [row["probability"] for row in rows] == [None, "0.5", "1/2"]
    assert rows[0]["depends_on"] == ["own pen", "count(health == I and pen == own(pen))"]
    assert "depends on elapsed time" in command("check", name).stdout
