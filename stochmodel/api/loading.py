"""Loading a model."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from stochmodel.compiler.kinds import compile_document, with_parameters
from stochmodel.compiler.model import Model
from stochmodel.errors import Problems, UsageError
from stochmodel.expr.text import Text
from stochmodel.spec.document import from_python, scalar_text
from stochmodel.spec.files import locate
from stochmodel.spec.yaml_reader import read_document

ModelLike: TypeAlias = Model | str | os.PathLike[str] | Mapping[str, Any]
Parameters: TypeAlias = Mapping[str, float | str]


def load(model: ModelLike, parameters: Parameters | None = None) -> Model:
    """Read, validate and compile a model.

    `model` is a file, the bare name of a bundled model, a mapping with the keys of a file, or a loaded model.
    `parameters` replaces parameters by numbers or expressions, and those derived from them follow.
    Raises ModelError with all the faults that it finds.
    """
    overrides = {
        _as_text(name, "parameters"): _as_text(value, f"parameters.{name}")
        for name, value in (parameters or {}).items()
    }
    if isinstance(model, Model):
        return with_parameters(model, overrides) if overrides else model
    problems = Problems()
    if isinstance(model, Mapping):
        return compile_document(from_python(model), overrides, problems)
    if not isinstance(model, str | os.PathLike):
        hint = "Give a file, the name of a bundled model, or a mapping."
        raise UsageError(f"a {type(model).__name__} is not a model", hint=hint)
    path = locate(model if isinstance(model, str) else Path(model))
    label = os.fspath(model) if path == Path(model) else path.name
    return compile_document(read_document(path, label, problems), overrides, problems)


def _as_text(value: object, origin: str) -> Text:
    return value if isinstance(value, Text) else Text.given(scalar_text(value), origin)
