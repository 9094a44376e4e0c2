"""A small model for each kind and feature. Each has the parameters k and j, and a quantity B."""

COMMON = {"parameters": {"k": 0.3, "j": 0.1}, "until": 3}


def compartments(law, **more):
    def build(rate="k", after=None):
        go = {"after": after} if after else {law: rate}
        transitions = {"go": {"from": "A", "to": "B", **go}, "back": {"from": "B", "to": "A", law: "j"}}
        return {**COMMON, **more, "compartments": {"A": 3, "B": 0}, "transitions": transitions}

    return build


def matrix(rate="k"):
    return {**COMMON, "states": ["A", "B"], "matrix": [["rest", rate], ["j", "rest"]]}


def generator(rate="k"):
    return {**COMMON, "generator": {"A": {"B": rate}, "B": {"A": "j"}}}


def kernel(rate="k"):
    rows = [
        {"from": "A", "to": "B", "probability": 1, "after": f"gamma(shape=2.5, rate={rate})"},
        {"from": "B", "to": "A", "probability": 1, "after": "exponential(rate=j)"},
    ]
    return {**COMMON, "states": ["A", "B"], "kernel": rows}


def individuals(rate="k", after=None):
    go = {"after": after} if after else {"per_capita": rate}
    rows = [{"name": "go", "from": "a", "to": "b", **go}, {"from": "b", "to": "a", "per_capita": "j"}]
    people = {"attributes": {"s": ["a", "b"]}, "population": [{"count": 2}], "processes": {"s": rows}}
    return {**COMMON, **people, "observables": {"B": "count(s == b)"}}


CONTINUOUS, DISCRETE = compartments("per_capita"), compartments("probability", time="discrete")
KINDS = {
    "Compartments in continuous time": CONTINUOUS,
    "Compartments in discrete time": DISCRETE,
    "Chains in discrete time": matrix,
    "Chains in continuous time": generator,
    "Semi-Markov chains": kernel,
    "Individuals": individuals,
}


def adding(**keys):
    return lambda kind: kind() | keys


def drawing(law):
    return adding(parameters={"k": f"0.1 + 0.1 * {law}", "j": 0.1})


def staying(law):
    return lambda kind: kind(after=law) if kind in (CONTINUOUS, DISCRETE, individuals) else None


def reacting(**transition):
    return lambda kind: kind() | {"transitions": {"go": transition}} if kind is CONTINUOUS else None


def grouped(kind):
    return kind("r[x]") | {"groups": {"g": ["x", "y"]}, "parameters": {"k": 0.3, "j": 0.1, "r[g]": "k"}}


def aged(kind):
    model = staying("weibull(shape=2, scale=1/k)")(kind)
    if kind is individuals:
        return model | {"population": [{"count": 2, "age": {"s": "uniform(0, 1)"}}]}
    return model and model | {"compartments": {"A": {"count": 3, "age": "uniform(0, 1)"}, "B": 0}}


# Each gives a kind's model with the feature, or None if there is no way to write it.
FEATURES = {
    "None of those below": adding(),
    "`stop`, and no last time": lambda kind: kind() | {"stop": "B > 0", "until": None},
    "`peak`, `integral`, `first`": adding(outcomes={"p": "peak(B)", "n": "integral(B)", "f": "first(B > 0)"}),
    "`groups`": grouped,
    "A rate in `t`": lambda kind: kind("k * (1 + sin(t))"),
    "`t` in `stop`": adding(stop="t > 2 and B > 0"),
    "`events`": adding(events={"e": {"at": 1, "set": {"k": 0.1}}, "f": {"when": "B > 1", "set": {"j": 0}}}),
    "A parameter drawn from a count": drawing("binomial(2, 0.5)"),
    "A parameter drawn from a continuum": drawing("uniform(0, 2)"),
    "`after`, exponential or Erlang": staying("erlang(stages=2, mean=1/k)"),
    "`after`, any other law": staying("weibull(shape=2, scale=1/k)"),
    "`after`, with drawn initial ages": aged,
    "`after`, whose law follows the state": staying("weibull(shape=2, scale=1/k + B)"),
    "`after`, whose law is smooth in `t`": staying("weibull(shape=2, scale=1/k + sin(t))"),
    "`reversible: true`": reacting(effect={"A": -1, "B": 1}, propensity="k * A - j * B", reversible="true"),
    "A fractional effect": reacting(effect={"A": -1, "B": 0.5}, propensity="k * A"),
}


def samples(kind):
    """The models of one kind, by feature."""
    written = {feature: make(KINDS[kind]) for feature, make in FEATURES.items()}
    return {
        feature: {key: value for key, value in model.items() if value is not None}
        for feature, model in written.items()
        if model
    }
