"""Every claim, of generated models of every kind.

By default each case gets the same few models, whatever the version of hypothesis. With STOCHMODEL_MODELS=500,
hypothesis makes that many for each case, and shrinks one that fails. See also `campaign`.
"""

import os
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from properties.cases import CASES
from properties.claims import attempt
from properties.dice import Dice

import stochmodel

LONG = int(os.environ.get("STOCHMODEL_MODELS", 0))
QUICK = 2


@st.composite
def models(draw, case):
    if LONG:
        return case.model(draw(st.randoms(use_true_random=False)))
    return case.numbered(draw(st.integers(0, QUICK - 1)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_claim_holds(case):
    settings(max_examples=LONG or QUICK)(given(models(case))(case.claim))()


@pytest.mark.parametrize("kind", dict.fromkeys(case.kind for case in CASES), ids=lambda kind: kind.__name__)
def test_most_tame_models_load(kind):
    """A refusal satisfies every claim, so a generator that had gone stale would pass unnoticed."""
    assert sum(bool(attempt(stochmodel.load, kind(Dice(Random(seed))))) for seed in range(10)) >= 7
