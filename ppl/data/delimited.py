"""CSV and its kin. The file passes once, in blocks; nothing is parsed as a number until it is asked for."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from ppl.data.columns import Cells, Place
from ppl.data.grids import SEPARATOR, Grid
from ppl.data.layout import SAMPLE, filled, find_header, is_comment, table_end
from ppl.data.notation import Notation, is_number, marks_shown
from ppl.data.tables import Format, Table, no_header, remark_on_rows
from ppl.data.text import quoted, tidy
from ppl.errors import Error, notice

_BLOCK = 2**18  # characters
_GRID = 2**21  # bytes
_TAIL = 30  # rows at the end, among which notes and totals are looked for
_DELIMITERS = ("\t", ";", "|", ",", " ")
_ALONE = "\x1f"  # the delimiter of a file with one column

Numbered = tuple[int, list[str]]


def _reader(lines: Iterator[str] | Sequence[str], delimiter: str, strict: bool = True) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _sample(lines: list[str], delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # reading the body meets it again, and knows the row
        rows.extend(_reader(lines, delimiter, strict=False))
    return rows


def _choose_delimiter(lines: list[str], header: int | None) -> str:
    """The one under which most rows are as wide as the header."""

    def score(delimiter: str) -> float:
        rows = _sample(lines[(header or 1) - 1 :], delimiter)
        first = 0 if header and rows else find_header(rows)
        if first is None or len(rows[first]) < 2:
            return 0
        body, width = [row for row in rows[first + 1 :] if filled(row)], len(rows[first])
        fitting = [row for row in body if _fit(row, width, _named_width(rows[first])) is not None]
        if delimiter == " ":  # a lone column may hold spaces, in its name and in its labels
            numeric = all(any(map(is_number, row)) for row in fitting)
            return len(fitting) if body and numeric and len(fitting) >= 0.9 * len(body) else 0
        # What stands above the header counts against it: under the wrong delimiter, data pass for a title.
        lost = sum(is_number(cell) for row in rows[:first] for cell in row)
        return 1 + len(fitting) + any(is_number(cell) for row in fitting for cell in row) / 2 - lost

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS[:-1]}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best] > 0 else " " if score(" ") else _ALONE


def _named_width(names: list[str]) -> int:
    return max((k + 1 for k, name in enumerate(names) if tidy(name)), default=0)


def _fit(row: list[str], width: int, named: int) -> list[str] | None:
    """The row with `width` cells, if only empty cells past the last name are lacking or extra."""
    if len(row) == width:
        return row
    if len(row) < named or filled(row[width:]):
        return None
    return row[:width] + [""] * (width - len(row))


@dataclass
class _Body:
    """The rows below the header, collected as parts of each column."""

    source: str
    delimiter: str
    names: list[str]
    spaced: bool  # a blank line follows each, as when line ends are doubled

    def __post_init__(self) -> None:
        self.width, self.named = len(self.names), _named_width(self.names)
        self.parts: list[list[Grid | str]] = [[] for _ in self.names]
        self.regular: list[bytes] = []  # for the next grid
        self.rows: list[np.ndarray] = []
        self.empty: list[int] = []

    def _end_grid(self) -> None:
        if self.regular:
            grid, self.regular = Grid(b"".join(self.regular), self.delimiter, self.width), []
            for parts in self.parts:
                parts.append(grid)

    def add_regular(self, text: str, first: int) -> int:
        """The quick way, for lines that all have the header's cells and only simple quotes. Returns their count."""
        codes = np.frombuffer(content := text.encode(errors="replace"), np.uint8)
        if self.delimiter == " " or not self.delimiter.isascii():
            return 0
        ends = np.flatnonzero((codes == ord(self.delimiter)) | (codes == 10))
        last, count = ends[self.width - 1 :: self.width], np.count_nonzero(codes == 10)
        if len(ends) != count * self.width or (codes[last] != 10).any():
            return 0
        if '"' in text:
            bounds = np.flatnonzero(np.diff(ends, prepend=-1) > 2)  # the cells with room for two quotes
            starts = np.concatenate([[0], ends[:-1] + 1])[bounds]
            enclosed = (codes[starts] == ord('"')) & (codes[ends[bounds] - 1] == ord('"'))
            if 2 * np.count_nonzero(enclosed) != np.count_nonzero(codes == ord('"')):
                return 0
            content = content.translate(None, b'"')
        # A row with nothing above the space, but for delimiters and quotes, may be empty.
        starts = np.concatenate([[0], last[:-1] + 1])
        if not (self._is_plain(codes[starts]).all() or np.logical_or.reduceat(self._is_plain(codes), starts).all()):
            return 0
        self.regular.append(content)
        self.rows.append(np.arange(first, first + count, dtype=np.uint32))
        if sum(map(len, self.regular)) >= _GRID:
            self._end_grid()
        return int(count)

    def _is_plain(self, codes: np.ndarray) -> np.ndarray:
        return (codes > ord('"')) & (codes != ord(self.delimiter)) & (codes < 128)

    def add(self, rows: Sequence[Numbered]) -> None:
        self._end_grid()
        cells, kept = [], []
        for number, row in rows:
            if self.spaced and not row:
                continue
            if not (row and row[0].isascii() and row[0].strip()) and not filled(row):
                if len(row) > 1 or (self.width == 1 and not row):
                    self.empty.append(number)
                if self.width > 1:
                    continue
                row = [""]
            fitted = _fit(row, self.width, self.named)
            if fitted is None and is_comment(row):
                continue
            cells += fitted if fitted is not None else self._refuse(number, row)
            kept.append(number)
        if kept:
            self.rows.append(np.array(kept, np.uint32))
            for k, parts in enumerate(self.parts):
                parts.append(SEPARATOR.join(cells[k :: self.width]))

    def _refuse(self, number: int, row: list[str]) -> list[str]:
        hint = "Write NA, or leave a cell empty, for a missing value."
        if len(row) > self.width:
            hint = f"A cell that holds {quoted(self.delimiter)} needs double quotes around it."
        count = f"{len(row)} cell{'s' * (len(row) != 1)}"
        raise Error(
            f"{self.source}, row {number} has {count}, but the header has {self.width}: "
            f"{quoted(self.delimiter.join(row))}",
            hint=hint,
        )


class _Lines:
    """A file's text, with a count of the lines taken."""

    def __init__(self, source: str, file: TextIO) -> None:
        self.source, self.file, self.taken, self.ahead = source, file, 0, ""

    def block(self, least: int = _BLOCK) -> str:
        text, self.ahead = self.ahead, ""
        if len(text) < least:
            text += self.file.read(least - len(text))
            text += self.file.readline()
        if SEPARATOR in text:
            row = self.taken + text.count("\n", 0, text.index(SEPARATOR)) + 1
            hint = "It is damaged, or it is not a text file."
            raise Error(f"{self.source}, row {row} holds a zero byte", hint=hint)
        return text if text.endswith("\n") or not text else text + "\n"

    def nearly_done(self) -> bool:
        """Whether less than a block is left."""
        self.ahead = self.block()
        return len(self.ahead) < _BLOCK

    def rows(self, text: str, delimiter: str) -> list[Numbered]:
        """The rows that start in this text. The last may have a quoted cell that runs on."""
        count, before, rows = text.count("\n"), self.taken, []

        def more() -> Iterator[str]:
            while rest := self.block(1):
                line, _, self.ahead = rest.partition("\n")
                yield line + "\n"

        if '" ' in text and delimiter != " ":  # spaces after a closing quote are stray, not a fault
            between = re.escape(delimiter)
            text = re.sub(rf'(?m)((?:^|{between}) *+"(?:[^"]++|"")*+")(?: ++(?={between}|$))?', r"\1", text)
        reader = _reader(itertools.chain(io.StringIO(text), more()), delimiter)
        try:
            while self.taken < before + count:
                rows.append((self.taken + 1, next(reader)))
                self.taken = before + reader.line_num  # type: ignore[attr-defined]
        except csv.Error as error:
            cause = "text after a closing quote" if "expected after" in str(error) else "a quote that is never closed"
            if "field limit" in str(error):
                cause += f", or a cell of more than {csv.field_size_limit():,} characters"
            hint = 'Within a quoted cell, write a quote as "".'
            raise Error(f"{self.source}, row {self.taken + 1} has {cause}", hint=hint) from None
        return rows


def _header(lines: _Lines, form: Format) -> tuple[str, list[str], list[list[str]]]:
    """The delimiter, the names and some rows of the body. `lines` is left at the first of those."""
    text = lines.block()
    if not text.strip():
        raise Error(f"{lines.source} is empty")
    if text.lstrip().startswith(("<!DOCTYPE", "<html", "<?xml", "version https://git-lfs")):
        raise Error(f"{lines.source} is not a table: it starts with {quoted(text.lstrip()[:40])}")
    every = list(io.StringIO(text.rstrip("\x1a\n") + "\n" if text.endswith("\x1a\n") else text))
    delimiter = form.delimiter
    if stated := re.fullmatch(r'"?sep=([^"\n])"?\n', every[0]):  # Excel's own hint
        delimiter, every[0] = delimiter or stated[1], "\n"
    skipped = min((form.header or 1) - 1, len(every))
    sample = every[: skipped + SAMPLE]
    delimiter = delimiter or _choose_delimiter(sample, form.header)
    rows = _sample(sample[skipped:], delimiter)
    first = 0 if form.header and rows and filled(rows[0]) else None if form.header else find_header(rows)
    if first is None:
        raise no_header(lines.source, form)
    reader = _reader(sample[skipped:], delimiter, strict=False)
    names = next(itertools.islice(reader, first, None))
    lines.taken = skipped + reader.line_num  # type: ignore[attr-defined]
    lines.ahead = "".join(every[lines.taken :])
    body = [row for row in rows[first + 1 :] if row]
    if (
        body
        and all(len(row) == len(names) + 1 and tidy(row[-1]) for row in body)
        and sample[lines.taken].startswith('"')
    ):
        names = ["", *names]  # R's write.table leaves out the name of its row names
    return delimiter, names, rows[first + 1 :]


def read_delimited(source: str, file: TextIO, form: Format, guessed: bool) -> Table:
    """`guessed` says that the encoding was."""
    lines = _Lines(source, file)
    delimiter, names, sample = _header(lines, form)
    body = _Body(source, delimiter, names, spaced=len(sample) > 1 and not any(sample[::2]))
    held: list[Numbered] = []  # the last rows, which may be notes or totals
    while text := lines.block():
        if lines.nearly_done():
            text += lines.block()
            cut = len(text)
            for _ in range(_TAIL + 1):
                cut = max(text.rfind("\n", 0, cut), 0)
            if cut and (count := body.add_regular(text[: cut + 1], lines.taken + 1)):
                text, lines.taken = text[cut + 1 :], lines.taken + count
            held = lines.rows(text.removesuffix("\x1a\n"), delimiter)
        elif count := body.add_regular(text, lines.taken + 1):
            lines.taken += count
        else:
            body.add(lines.rows(text, delimiter))
    end, left_out = table_end([row for _, row in held], body.width)
    body.add(held[:end])
    remark_on_rows(source, [(held[k][0], kind) for k, kind in left_out], body.empty if body.width > 1 else [])
    if body.width == 1 and body.empty:
        notice(f"{source} has one column, so its blank lines count as missing values; the first is row {body.empty[0]}")
    shown = marks_shown({cell for row in sample for cell in row[:200]})
    likely = "," if delimiter == ";" else "."
    notation = Notation(form.decimal, likely, shown.pop() if len(shown) == 1 else None, form.missing)
    rows = np.concatenate(body.rows or [np.zeros(0, np.uint32)])
    columns = [
        Cells(body.parts[k], k, Place(source, tidy(name), rows), notation, guessed) for k, name in enumerate(names)
    ]
    return Table(source, columns, guessed)
