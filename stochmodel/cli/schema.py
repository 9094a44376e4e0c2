"""`stochmodel schema`."""

import json
from pathlib import Path
from typing import Annotated

from stochmodel.cli.options import option
from stochmodel.report.output import check_target, replacing

EXAMPLE = "stochmodel schema --out stochmodel.schema.json"


def command(
    *, out: Annotated[Path | None, option("Write it to this file instead: .json.", "FILE")] = None
) -> None:
    """Print the JSON Schema of model files, with which editors complete and explain keys."""
    from stochmodel.compiler.kinds import KINDS
    from stochmodel.spec.json_schema import json_schema

    text = json.dumps(json_schema([kind.schema for kind in KINDS]), indent=2)
    if out is None:
        return print(text)
    check_target(out, "--out", [".json"])
    with replacing(out) as file:
        print(text, file=file)
