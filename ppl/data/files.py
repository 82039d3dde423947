"""A data file, by its format, as named inputs."""

from __future__ import annotations

import importlib
import io
import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ppl.data.binary import read_arrow, read_excel, read_numpy
from ppl.data.columns import Place, Values
from ppl.data.delimited import read_delimited
from ppl.data.notation import Notation
from ppl.data.tables import Format, Table
from ppl.data.text import checked_encoding, marked_encoding, printable, quoted, tidy
from ppl.errors import Error, Span, did_you_mean

_COMPRESSED = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_BINARY = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], read_excel),
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], read_arrow),
    **dict.fromkeys([".npz", ".npy"], read_numpy),
}
_JSON = (".json", ".jsonl", ".ndjson")
_DELIMITED = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
_SIGNATURES = {b"PK\x03\x04": ".xlsx", b"\xd0\xcf\x11\xe0": ".xls", b"PAR1\x15": ".parquet", b"\x1f\x8b": ".gz"}

TextReader = Callable[[str, io.TextIOWrapper, Format, bool], Mapping[str, Any]]


def read_file(path: Path, form: Format) -> Mapping[str, Any]:
    source, compression = printable(path), _COMPRESSED.get(path.suffix.lower())
    suffix = Path(path.stem if compression else path.name).suffix.lower()
    if suffix not in (*_BINARY, *_JSON, *_DELIMITED):
        hint = "The formats are CSV, TSV, JSON, Excel, Parquet and NumPy's .npz."
        raise Error(f"cannot tell the format of {source} from its ending", hint=hint)
    module: Any = importlib.import_module(compression or "io")
    try:
        with module.open(path, "rb") as opened:
            file = opened if not compression and opened.seekable() else io.BytesIO(opened.read())
            if suffix in _BINARY:
                return _BINARY[suffix](source, file, suffix, form)
            return _read_text(source, file, suffix, form)
    except FileNotFoundError:
        near = [other.name for other in path.parent.glob("*")] if path.parent.is_dir() else []
        raise Error(f"there is no data file {source}", hint=did_you_mean(path.name, map(printable, near))) from None
    except (OSError, EOFError, ValueError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise Error(f"cannot read the data file {source}: {getattr(error, 'strerror', None) or error}") from None


def _read_text(source: str, file: IO[bytes], suffix: str, form: Format) -> Mapping[str, Any]:
    start = file.read(400)
    for signature, ending in _SIGNATURES.items():
        if start.startswith(signature):
            raise Error(f"{source} is not a text file", hint=f"It looks like a {ending} file; give it that ending.")
    is_json = suffix in _JSON or (not suffix and start.lstrip().startswith((b"{", b"[")))
    reader: TextReader = _read_json if is_json else read_delimited
    known = marked_encoding(start) or (form.encoding and checked_encoding(form.encoding))

    def attempt(encoding: str, guessed: bool) -> Mapping[str, Any]:
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, "ppl-latin-1" if guessed else "strict")
        try:
            return reader(source, text, form, guessed)
        finally:
            text.detach()

    try:
        return attempt(known or "utf-8", False)
    except UnicodeError:
        if not known:
            return attempt("cp1252", True)
    file.seek(0)
    row = file.read().decode(known, "replace").partition("\ufffd")[0].count("\n") + 1
    raise Error(f"{source}, row {row} is not valid {known.removesuffix('-sig')} text")


def _read_json(source: str, file: io.TextIOWrapper, form: Format, guessed: bool) -> Mapping[str, Any]:
    content = _parse_json(source, file.read())
    notation = Notation(form.decimal, missing=form.missing)
    if _is_split(content):
        content = [dict(zip(content["columns"], row, strict=True)) for row in content["data"]]
    if isinstance(content, dict):
        return {tidy(k): _json_value(v, Place(source), notation) for k, v in content.items()}
    if not isinstance(content, list) or not all(isinstance(record, dict) for record in content):
        hint = 'Write {"y": [1, 2]}, or [{"y": 1}, {"y": 2}].'
        raise Error(f"{source} must hold an object with a key for each input, or a list of records", hint=hint)
    rows = np.arange(1, len(content) + 1)
    keys = dict.fromkeys(key for record in content for key in record)
    columns = [
        Values([record.get(key) for record in content], Place(source, tidy(key), rows, "record"), notation)
        for key in keys
    ]
    return Table(source, columns, guessed)


def _is_split(content: Any) -> bool:
    """Whether this is the layout that pandas calls "split"."""
    if not isinstance(content, dict) or not {"columns", "data"} <= content.keys() <= {"columns", "data", "index"}:
        return False
    names, rows = content["columns"], content["data"]
    if not isinstance(names, list) or not isinstance(rows, list) or not all(isinstance(n, str) for n in names):
        return False
    return len(set(names)) == len(names) and all(isinstance(row, list) and len(row) == len(names) for row in rows)


def _json_value(value: Any, place: Place, notation: Notation) -> Any:
    if isinstance(value, dict) and value and all(key.isascii() and key.isdigit() for key in value):
        value = list(value.values())  # pandas writes a column as an object, keyed by row
    return Values(value, place, notation) if isinstance(value, list) else value


def _parse_json(source: str, text: str) -> Any:
    """One value; or several, as a list, from JSON Lines."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content = dict(pairs)
        if len(content) < len(pairs):
            keys = [key for key, _ in pairs]
            twice = next(key for k, key in enumerate(keys) if key in keys[:k])
            raise Error(f"{source} has the key {quoted(twice)} twice")
        return content

    if not text.strip():
        raise Error(f"{source} is empty")
    decoder, values, position = json.JSONDecoder(object_pairs_hook=unique), [], 0
    skip = json.decoder.WHITESPACE.match  # type: ignore[attr-defined]
    try:
        while (position := skip(text, position).end()) < len(text):
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except json.JSONDecodeError as error:
        line = "".join(c if c.isprintable() else " " for c in text.split("\n")[error.lineno - 1])
        span = Span(source, error.lineno, line, error.colno - 1, error.colno)
        raise Error(f"this is not valid JSON: {error.msg}", span) from None
    except RecursionError:
        raise Error(f"{source} is nested too deeply") from None
    lines = len(values) > 1 or (source.endswith(_JSON[1:]) and isinstance(values[0], dict))
    return values if lines else values[0]
