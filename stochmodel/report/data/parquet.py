"""Tidy columns as a Parquet file, with what is needed to repeat the result in its metadata."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import IO, Any

from numpy.typing import NDArray

from stochmodel.report.data.formats import headers
from stochmodel.report.labels import unicode
from stochmodel.runners.base import Columns


def write_parquet(columns: Columns, metadata: Mapping[str, Any], file: IO[bytes]) -> None:
    """The metadata is JSON under the key 'stochmodel'. Undefined values are null."""
    import pyarrow
    import pyarrow.parquet

    def array(values: NDArray[Any]) -> Any:
        try:
            return pyarrow.array(values, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError, UnicodeError):  # numbers among text, or past 64 bits
            return pyarrow.array([None if v is None or v != v else unicode(str(v)) for v in values.tolist()])

    table = pyarrow.table(
        [array(values) for _, values in columns], names=list(map(unicode, headers(columns)))
    )
    pyarrow.parquet.write_table(table.replace_schema_metadata({"stochmodel": json.dumps(metadata)}), file)
