"""`stochmodel schema`."""

from __future__ import annotations

import json

EXAMPLE = "stochmodel schema > stochmodel.schema.json"


def command() -> None:
    """Print the JSON Schema of model files, with which editors complete and explain keys."""
    from stochmodel.compiler.kinds import KINDS
    from stochmodel.spec.json_schema import json_schema

    print(json.dumps(json_schema([kind.schema for kind in KINDS]), indent=2))
