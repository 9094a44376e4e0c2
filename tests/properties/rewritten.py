"""The same model in other words, which other code then runs. Each gives None where it does not apply."""

import re
from copy import deepcopy


def _is_constant(text):
    return not re.search(r"\b[ABCkt]\b", str(text))


def with_idle_event(model):
    """Takes a model from the vector kernel, or from steps abreast, to the general loops."""
    return model | {
        "parameters": model["parameters"] | {"unused": 0},
        "events": model.get("events", {}) | {"idle": {"at": 0, "set": {"unused": 1}}},
    }


def with_clocks_for_rates(model, law="weibull(shape=1, scale=1 / ({}))"):
    """A constant rate per head is a clock without memory."""
    model, changed = deepcopy(model), False
    for row in model["transitions"].values():
        if "per_capita" in row and "when" not in row and _is_constant(row["per_capita"]):
            row["after"], changed = law.format(row.pop("per_capita")), True
    return model if changed else None


def with_hazards_for_rates(model):
    return with_clocks_for_rates(model, "hazard({} + 0 * age)")


def as_individuals(model):
    """Where the two agree by definition: no guard holds up a clock, and its law never changes."""
    if "events" in model or model.get("time") == "discrete":
        return None
    rows, arrivals, population = [], [], []
    for name, row in model["transitions"].items():
        row = {"name": name} | row
        if "effect" in row or ("after" in row and ("when" in row or not _is_constant(row["after"]))):
            return None
        if "from" not in row:
            arrivals.append({"place": row.pop("to")} | row)
            continue
        if "propensity" in row:
            row["per_capita"] = f"({row.pop('propensity')}) / {row['from']}"
        rows.append(row)
    for name, start in model["compartments"].items():
        aged = isinstance(start, dict)
        entry = {"count": start["count"], "age": {"place": start["age"]}} if aged else {"count": start}
        population.append(entry | {"place": name})
    names = list(model["compartments"])
    kept = {key: model[key] for key in ("parameters", "stop", "outcomes", "until", "every") if key in model}
    return kept | {
        "attributes": {"place": names},
        "population": population,
        "processes": {"place": rows},
        "arrivals": arrivals,
        "observables": {name: f"count(place == {name})" for name in names} | model.get("observables", {}),
    }


def kernel_as_individual(model):
    """Path outcomes and `stop` see a chain's stays of length zero, but not an individual's."""
    moving = {row["from"] for row in model["kernel"] if row["to"] != row["from"]}
    if "poisson" in str(model["kernel"]) or isinstance(model["initial"], dict):
        return None
    kept = {key: model[key] for key in ("stop", "outcomes", "until", "every") if key in model}
    return kept | {
        "attributes": {"place": model["states"]},
        "population": [{"count": 1, "place": model["initial"]}],
        "processes": {"place": [row for row in model["kernel"] if row["from"] in moving]},
        "observables": {s: f"count(place == {s})" for s in model["states"]} | model.get("observables", {}),
    }


def rows_with_hazards(model):
    """An individual's hazard follows the population and t, just as its rate does."""
    model, changed = deepcopy(model), False
    for row in (row for rows in model["processes"].values() for row in rows if "per_capita" in row):
        row["after"], changed = f"hazard({row.pop('per_capita')} + 0 * age)", True
    # A clock that will never ring is known not to, so with a rate in t a run may come to rest sooner.
    if re.search(r"\bt\b", str(model["processes"])):
        model["outcomes"] = {}
    return model if changed and "t" not in re.findall(r"\w+", model.get("stop", "")) else None


def generator_as_compartments(model):
    if isinstance(model["initial"], dict):
        return None
    kept = {key: value for key, value in model.items() if key not in ("states", "initial", "generator")}
    return kept | {
        "compartments": {state: int(state == model["initial"]) for state in model["states"]},
        "transitions": [
            {"from": source, "to": target, "per_capita": rate}
            for source, row in model["generator"].items()
            for target, rate in row.items()
        ],
    }


def rewritings(model):
    """Pairs of the name of a rewriting and its result."""
    ways = []
    if "kernel" in model:
        ways = [kernel_as_individual]
    elif "processes" in model:
        ways = [rows_with_hazards]
    elif "generator" in model:
        ways = [generator_as_compartments]
    elif "compartments" in model and "groups" not in model:
        ways = [with_idle_event, with_clocks_for_rates, with_hazards_for_rates, as_individuals]
    return [(way.__name__, other) for way in ways if (other := way(model))]
