"""Formats that a library reads for us: workbooks, Arrow's files and NumPy's."""

import datetime
import functools
import importlib
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ppl.data.columns import Column, Place, Values
from ppl.data.frames import frame_table
from ppl.data.layout import SAMPLE, filled, find_header, table_end
from ppl.data.notation import Notation
from ppl.data.tables import Format, Table, no_header, remark_on_rows
from ppl.data.text import printable, quoted, tidy
from ppl.errors import Error, did_you_mean, notice

_FAILED = re.compile(rb'<c r="(\w+)"[^>]* t="e"[^>]*>(?:<f[^>]*>(?:[^<]*</f>)?)?<v>(?!#N/A)([^<]{1,20})</v>')


def _library(module: str, extra: str, source: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        hint = f"Install it with `pip install {package}`; the extra `{extra}` of this package has it too."
        raise Error(f"reading {source} needs {package}", hint=hint) from None


@contextmanager
def _guarded(source: str, kind: str) -> Iterator[None]:
    """A damaged file can raise anything, even a panic of Rust's, which is no `Exception`."""
    try:
        yield
    except (Error, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise Error(f"cannot read {source} as {kind}: {printable(error)[:200]}") from None


def read_excel(source: str, file: IO[bytes], suffix: str, form: Format) -> Table:
    """Every visible sheet, unless one is named."""
    calamine = _library("python_calamine", "excel", source)
    with _guarded(source, "a workbook"):
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = [s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible]
        if form.sheet is not None:
            if form.sheet not in book.sheet_names:
                hint = did_you_mean(form.sheet, names, f"It has: {', '.join(map(quoted, names))}.")
                raise Error(f"{source} has no sheet {quoted(form.sheet)}", hint=hint)
            names = [form.sheet]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
        _remark_on_errors(source, file)
    columns = [c for name, rows in sheets.items() for c in _sheet(f"{source}, sheet {quoted(name)}", rows, form)]
    if not columns:
        raise no_header(source, form) if any(sheets.values()) else Error(f"{source} is empty")
    return Table(source, columns)


def _remark_on_errors(source: str, file: IO[bytes]) -> None:
    """The library gives an empty cell for a formula that failed, which would pass for a missing value."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and (found := _FAILED.search(archive.read(part))):
                cell, error = (printable(text.decode(errors="replace")) for text in found.groups())
                notice(f"{source} has errors, such as {error} in cell {cell}; they count as missing values")
                return


def _shown(rows: list[list[Any]]) -> list[list[str]]:
    return [[str(int(c)) if isinstance(c, float) and c.is_integer() else str(c) for c in row] for row in rows]


def _sheet(source: str, rows: list[list[Any]], form: Format) -> list[Column]:
    first = form.header - 1 if form.header else find_header(_shown(rows[:SAMPLE]))
    if first is None or first >= len(rows):
        return []
    (names,) = _shown([rows[first]])
    tail = max(first + 1, len(rows) - SAMPLE)
    end, left_out = table_end([row if filled(row) else [] for row in _shown(rows[tail:])], len(filled(names)))
    body = range(first + 1, tail + end)
    blank = {k for k in body if all(isinstance(cell, str) and not tidy(cell) for cell in rows[k])}
    kept = [k for k in body if k not in blank]
    inner = sorted(k + 1 for k in blank if kept and k > kept[0])
    if len(filled(names)) == 1:  # a blank among the values of a lone column is an empty cell
        kept, inner = [k for k in body if kept and k >= kept[0]], []
    remark_on_rows(source, [(tail + k + 1, kind) for k, kind in left_out], inner)
    # Text in a workbook was typed in its author's own notation, so no decimal mark is the likelier.
    notation, numbers = Notation(form.decimal, None, missing=form.missing), np.array(kept, np.int64) + 1
    return [
        Values([_cell(rows[k][j]) for k in kept], Place(source, tidy(name), numbers), notation)
        for j, name in enumerate(names)
    ]


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, datetime.timedelta) else value


def read_arrow(source: str, file: IO[bytes], suffix: str, form: Format) -> Table:
    parquet = suffix in (".parquet", ".pq")
    module = _library("pyarrow.parquet" if parquet else "pyarrow.feather", "parquet", source)
    with _guarded(source, "Parquet" if parquet else "Arrow"):
        read = module.ParquetFile(file).read if parquet else functools.partial(module.read_table, file)
        table = read(use_threads=False)
        table.validate(full=True)  # Arrow trusts a file's offsets, and a damaged one would crash the process
        return frame_table(table, form, source)


def read_numpy(source: str, file: IO[bytes], suffix: str, form: Format) -> Mapping[str, Any]:
    """An `.npy` file's array takes the name of the file. Pickled objects are refused."""
    with _guarded(source, "NumPy's arrays"):
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray) and content.dtype.names:
            return frame_table(content, form, source)
        arrays = {Path(source).name.split(".")[0]: content} if isinstance(content, np.ndarray) else dict(content)
    notation = Notation(form.decimal, missing=form.missing)
    return {name: Values(array, Place(source), notation) for name, array in arrays.items()}
