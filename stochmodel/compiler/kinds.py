"""Tells the kind of a model from its keys, and hands it to that kind's schema and compiler."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches

from stochmodel.compiler.chains import compile_chain
from stochmodel.compiler.compartments import compile_compartments
from stochmodel.compiler.model import Model, Source
from stochmodel.errors import ModelError, Problems, UnsupportedError
from stochmodel.expr.text import Text
from stochmodel.spec.base import ModelSpec, validate
from stochmodel.spec.chain import ChainSpec
from stochmodel.spec.compartments import CompartmentSpec
from stochmodel.spec.document import Document


@dataclass(frozen=True)
class Kind:
    """Any of `keys` marks a model as one of this kind."""

    keys: tuple[str, ...]
    schema: type[ModelSpec]
    compile: Callable[[Source, Problems], Model]


# The first kind that has one of a model's keys is its kind.
KINDS = (
    Kind(("compartments",), CompartmentSpec, compile_compartments),
    Kind(("states", "matrix", "moves", "generator"), ChainSpec, compile_chain),
)
_NOT_BUILT = {
    "kernel": "semi-Markov processes",
    **dict.fromkeys(["attributes", "processes", "population"], "individual-based models"),
}


def compile_document(document: Document, overrides: Mapping[Text, Text], problems: Problems) -> Model:
    """Validate and compile. All the faults found, with those already in `problems`, are raised at once."""
    with problems.catch():
        kind = _kind_of(document)
        model = kind.compile(Source(document, validate(kind.schema, document, problems), overrides), problems)
    problems.check()
    return model


def with_parameters(model: Model, overrides: Mapping[Text, Text]) -> Model:
    """The model with some parameters replaced. Those derived from them follow."""
    source = replace(model.source, overrides={**model.source.overrides, **overrides})
    return next(kind for kind in KINDS if kind.schema is type(source.spec)).compile(source, Problems())


def _kind_of(document: Document) -> Kind:
    root = document.root
    if "groups" in root:
        hint = "Write out one compartment for each group."
        raise UnsupportedError("this version does not support 'groups'", root.key("groups").place, hint)
    for key in root:
        if key in _NOT_BUILT:
            message = f"this version does not support {_NOT_BUILT[key]} ('{key}')"
            raise UnsupportedError(
                message, key.place, "Write the model with 'compartments' and 'transitions'."
            )
    for kind in KINDS:
        if any(key in root for key in kind.keys):
            return kind
    if "transitions" in root:
        return KINDS[0]
    marks = {key: kind for kind in reversed(KINDS) for key in kind.keys}
    for key in root:
        if key not in ModelSpec.model_fields and (near := get_close_matches(key.lower()[:100], marks, 1)):
            return marks[near[0]]
    keys = " or ".join(f"'{kind.keys[0]}'" for kind in KINDS)
    raise ModelError(f"the model has no {keys}", root.place, "'stochmodel init' lists models to start from.")
