"""Prepares an individual-based model for `analyze`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from stochmodel.compiler.individuals.build import compile_individuals
from stochmodel.compiler.individuals.model import IndividualModel
from stochmodel.compiler.model import CompartmentModel
from stochmodel.errors import Problems
from stochmodel.expr.text import Text
from stochmodel.markov.individuals.lumping import lump


def as_compartments(
    model: IndividualModel, target: str | Sequence[str] | None
) -> tuple[CompartmentModel, str | Sequence[str] | None]:
    """The chain on counts, and --target in its terms."""
    if not isinstance(target, str) or not re.search(r"\bcount\s*\(", target):
        return lump(model), target
    # The condition may need counts of its own, so it is compiled with the model, as one more outcome.
    spec, name = model.source.spec, "target"
    while name in (*model.names, *model.outcomes, *(attribute.name for attribute in model.attributes)):
        name += "_"
    outcomes = {**spec.outcomes, Text.given(name, "--target"): Text.given(target, "--target")}
    lumped = lump(
        compile_individuals(
            replace(model.source, spec=spec.model_copy(update={"outcomes": outcomes})), Problems()
        )
    )
    reported = {key: lumped.outcomes[key] for key in model.outcomes}
    names = {**lumped.names, name: lumped.outcomes[name]}
    return replace(lumped, source=model.source, names=names, outcomes=reported), f"{name} != 0"
