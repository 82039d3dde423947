"""Whatever `data=` was, as one mapping from names to raw values."""

import csv
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppl.errors import Error, Span


def gather(data: Any) -> Mapping[str, Any]:
    """A mapping, a data frame, the path of a file, or a list of those, where later ones win."""
    if data is None:
        return {}
    if isinstance(data, Mapping):
        return data
    if isinstance(data, str | os.PathLike):
        return read_file(Path(data))
    if isinstance(data, list | tuple):
        return {name: value for part in data for name, value in gather(part).items()}
    if hasattr(data, "columns"):
        return {str(name): data[name] for name in data.columns}
    raise Error(
        f"data must be a mapping, a data frame, a path or a list of those, but got {type(data).__name__}",
        hint="Name each array, as in {'y': y}.",
    )


def read_file(path: Path) -> Mapping[str, Any]:
    readers = {".json": _read_json, ".csv": _read_csv}
    if path.suffix.lower() not in readers:
        raise Error(f"cannot tell the format of {path}", hint=f"Data files end in {' or '.join(readers)}.")
    try:
        return readers[path.suffix.lower()](path, path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, csv.Error) as error:
        raise Error(f"cannot read the data file {path}: {getattr(error, 'strerror', error)}") from None


def _read_json(path: Path, text: str) -> Mapping[str, Any]:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        span = Span(str(path), error.lineno, text.split("\n")[error.lineno - 1], error.colno - 1, error.colno)
        raise Error(f"this is not valid JSON: {error.msg}", span) from None
    if not isinstance(content, dict):
        raise Error(f"{path} must hold one JSON object, with a key for each input")
    return content


def _read_csv(path: Path, text: str) -> Mapping[str, Any]:
    header, *rows = list(csv.reader(text.rstrip("\n").splitlines())) or [[]]
    rows = [row or [""] for row in rows] if len(header) == 1 else [row for row in rows if row]
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise Error(f"row {number} of {path} has {len(row)} cells, but the header has {len(header)}")
    return {name.strip(): [row[column] for row in rows] for column, name in enumerate(header)}
