"""The schema of semi-Markov chains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from stochmodel.spec.base import Expression, Label, Section, Sources
from stochmodel.spec.chain import StatesSpec


class KernelRowSpec(Section):
    """One way to leave a state: its chance, and how long the stay then is."""

    noun: ClassVar[str] = "a row of the kernel"
    refused: ClassVar[Mapping[str, tuple[str, str]]] = {
        **dict.fromkeys(
            ["rate", "propensity", "per_capita"],
            (
                "a row of a kernel has a 'probability' and a duration, and no rate",
                "A rate r is 'after: exponential(rate=r)'. If all rows have rates, write a 'generator'.",
            ),
        ),
        "when": (
            "a row of a kernel has no 'when'",
            "For guards, write a model with 'compartments' or 'attributes'.",
        ),
    }

    name: Label | None = Field(None, description="A name for the row, in messages and tables.")
    source: Sources = Field(alias="from", description="The state that is left, or a list of them.")
    to: Label = Field(description="The state that is entered.")
    probability: Expression | None = Field(
        None, description="The chance of this row among those of its state, or 'rest'. A lone row needs none."
    )
    after: Expression = Field(description="The length of such a stay, such as gamma(shape=3, mean=5).")


class KernelSpec(StatesSpec):
    """A semi-Markov chain: the destination is drawn first, then the duration."""

    refused: ClassVar[Mapping[str, tuple[str, str]]] = {
        **StatesSpec.refused,
        "time": ("a kernel has no 'time' key", "Remove it. For whole steps, use durations such as fixed(1)."),
        **{
            key: (f"the chain has both 'kernel' and '{key}'", "Keep one of them.")
            for key in ("matrix", "moves", "generator")
        },
    }

    kernel: list[KernelRowSpec] = Field(
        description="Rows of {from, to, probability, after}. A state with no row absorbs."
    )
