"""The JSON Schema of model files."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from stochmodel.spec.base import ModelSpec


class _Generator(GenerateJsonSchema):
    """Leaves out what only clutters an editor's hints: titles, and null for every optional key."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema(kinds: Sequence[type[ModelSpec]]) -> dict[str, Any]:
    references, definitions = models_json_schema(
        [(kind, "validation") for kind in kinds], schema_generator=_Generator
    )
    return {
        "$schema": _Generator.schema_dialect,
        "title": "stochmodel model",
        "description": "A stochastic population model. Any number may be written as an expression.",
        "anyOf": list(references.values()),
        **definitions,
    }
