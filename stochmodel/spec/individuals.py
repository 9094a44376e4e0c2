"""The schema of individual-based models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, ClassVar

from pydantic import BeforeValidator, Field, WithJsonSchema

from stochmodel.expr.text import Text
from stochmodel.spec.base import ByName, Expression, Label, ModelSpec, Section, Sources, one_of
from stochmodel.spec.compartments import Destination

# Its keys are the model's own attributes, so the compiler checks them.
CohortSpec = ByName[Destination]
Redraw = Annotated[Text, one_of("posterior", "prior"), WithJsonSchema({"enum": ["posterior", "prior"]})]
_EMPTY_AS_LIST = BeforeValidator(lambda value: [] if value == "" else value)


class RowSpec(Section):
    """One way for an individual to leave a state of one attribute."""

    noun: ClassVar[str] = "a row"
    refused: ClassVar[Mapping[str, tuple[str, str]]] = {
        key: (
            f"a row has no '{key}': it describes one individual",
            "Write 'per_capita' for the rate of each individual in 'from', or 'after' for a duration. "
            "Newcomers from outside belong under 'arrivals'.",
        )
        for key in ("rate", "propensity")
    }

    name: Label | None = Field(None, description="A name for fired(...) and --firings.")
    source: Sources = Field(alias="from", description="A state of this attribute, or a list of them.")
    to: Destination | None = Field(
        None, description="The next state, written as a value of 'set'. Without it, the individual leaves."
    )
    after: Expression | None = Field(
        None, description="A duration, such as gamma(shape=3, mean=5), that starts on entering 'from'."
    )
    per_capita: Expression | None = Field(None, description="Instead of 'after': a rate.")
    probability: Expression | None = Field(
        None, description="The rows from one state that have it form a kernel; the others race against it."
    )
    when: Expression | None = Field(None, description="A guard: the row is off while it is false.")
    set: ByName[Destination] = Field(
        default_factory=dict,
        description="New values of other attributes, whose clocks restart: "
        "each a state, an expression, or a mapping of states to probabilities.",
    )
    births: CohortSpec | None = Field(
        None, description="Newborns: {count: EXPR or distribution, ATTRIBUTE: value, ...}."
    )


class IndividualSpec(ModelSpec):
    """Individuals, each of which runs one semi-Markov process for each attribute."""

    noun: ClassVar[str] = "a model of individuals"
    refused: ClassVar[Mapping[str, tuple[str, str]]] = {
        "groups": (
            "a model of individuals has no 'groups'",
            "Make the group an attribute, as in 'attributes: {age: [child, adult]}'.",
        ),
        "events": (
            "a model of individuals has no 'events'",
            "Give a row a condition in t, such as 'when: t >= 100'.",
        ),
        "time": ("a model of individuals has no 'time': it runs in continuous time", "Remove it."),
    }

    attributes: ByName[list[Label]] = Field(description="Each attribute with the list of its states.")
    population: Annotated[list[CohortSpec], _EMPTY_AS_LIST] = Field(
        default_factory=list,
        description="Those present at time 0: {count, ATTRIBUTE: state, ..., age: {ATTRIBUTE: time}}. "
        "An attribute left out takes its first state.",
    )
    processes: ByName[Annotated[list[RowSpec], _EMPTY_AS_LIST]] = Field(
        default_factory=dict, description="Each attribute with its rows."
    )
    arrivals: Annotated[list[CohortSpec], _EMPTY_AS_LIST] = Field(
        default_factory=list,
        description="Newcomers: {propensity, ATTRIBUTE: value, ...}. Optional: name, when, count, age.",
    )
    redraw: Redraw | None = Field(
        None,
        description="'prior' for Jacob and Viet's rule: at every jump in the population, "
        "each individual draws the destination of its kernel afresh.",
    )
