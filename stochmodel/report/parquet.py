"""Tidy columns as a Parquet file, with what is needed to repeat the result in its metadata."""

from __future__ import annotations

import json
from collections.abc import Mapping
from importlib.util import find_spec
from typing import IO, Any

from numpy.typing import NDArray

from stochmodel.errors import UsageError
from stochmodel.report.formats import headers
from stochmodel.runners.base import Columns


def require_pyarrow() -> None:
    if find_spec("pyarrow") is None:
        raise UsageError(
            "Parquet files need the 'parquet' extra", hint="Install it with: pip install pyarrow"
        )


def write_parquet(columns: Columns, metadata: Mapping[str, Any], file: IO[bytes]) -> None:
    """The metadata is JSON under the key 'stochmodel'. Undefined values are null."""
    import pyarrow
    import pyarrow.parquet

    def array(values: NDArray[Any]) -> Any:
        try:
            return pyarrow.array(values, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):  # numbers among text, or past 64 bits
            return pyarrow.array([None if v is None or v != v else str(v) for v in values.tolist()])

    table = pyarrow.table([array(values) for _, values in columns], names=headers(columns))
    pyarrow.parquet.write_table(table.replace_schema_metadata({"stochmodel": json.dumps(metadata)}), file)
