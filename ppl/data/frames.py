"""Tables in memory, known by what they can do, so that none of their libraries is imported."""

from typing import Any

import numpy as np

from ppl.data.columns import Place, Values
from ppl.data.notation import Notation
from ppl.data.tables import Format, Table
from ppl.data.text import tidy


def is_frame(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return any(hasattr(type(data), name) for name in ("columns", "to_frame"))


def _from_arrow(column: Any) -> Any:
    kind = str(column.type)
    return np.asarray(column) if kind.startswith(("int", "uint", "float", "double")) else column.to_pylist()


def _named_columns(frame: Any) -> list[tuple[Any, Any]]:
    if isinstance(frame, np.ndarray):
        return [(name, frame[name]) for name in frame.dtype.names or ()]
    if hasattr(type(frame), "column_names"):  # Arrow
        return list(zip(frame.column_names, map(_from_arrow, frame.columns), strict=True))
    if hasattr(type(frame), "collect"):  # Polars, lazy
        frame = frame.collect()
    if not hasattr(type(frame), "columns"):  # a series
        frame = frame.to_frame()
    if hasattr(type(frame), "iloc"):  # pandas, where a named index is as good as a column
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return [*frame.items(), *[(name, frame.index.get_level_values(name)) for name in levels]]
    return [(name, frame[name]) for name in frame.columns]


def frame_table(frame: Any, form: Format, source: str | None = None) -> Table:
    """`source` is the file that it was read from, if any."""
    notation, named = Notation(form.decimal, missing=form.missing), _named_columns(frame)
    rows = np.arange(1, len(named[0][1]) + 1) if source and named else None
    source = source or "the data frame"
    return Table(source, [Values(values, Place(source, tidy(str(name)), rows), notation) for name, values in named])
