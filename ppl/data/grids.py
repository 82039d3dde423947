"""A stretch of a delimited file in which every line has the same cells and no quotes.

It is kept as it came. For a large file, pandas takes out the columns: its parser is several times faster than
Python's, which repays its import. Whatever it does not read as plain numbers is left to our own rules.
"""

import csv
import io
from functools import cached_property
from typing import Any

import numpy as np

SEPARATOR = "\0"  # between the cells of a block: no text file holds it
COMMON_GAPS = ("", "NA", "N/A", "#N/A", "null", "NULL", "nan", "NaN")


class Grid:
    def __init__(self, content: bytes, delimiter: str, width: int) -> None:
        self.content, self.delimiter, self.width = content, delimiter, width
        self._by_mark: dict[str, dict[int, Any]] = {}

    def _cells(self, content: bytes) -> list[str]:
        return content.decode()[:-1].replace("\n", self.delimiter).split(self.delimiter)

    @cached_property
    def blocks(self) -> list[str]:
        """Each column's cells, in one string."""
        cells = self._cells(self.content)
        return [SEPARATOR.join(cells[k :: self.width]) for k in range(self.width)]

    @cached_property
    def head(self) -> list[list[str]]:
        """Each column's first cells."""
        end = 0
        for _ in range(100):
            end = self.content.find(b"\n", end) + 1 or end
        cells = self._cells(self.content[:end])
        return [cells[k :: self.width] for k in range(self.width)]

    def _parsed(self, mark: str) -> dict[int, Any]:
        """In one pass: the columns that start with text as distinct cells, and those that are numbers as arrays."""
        if mark not in self._by_mark:
            texts = [k for k, (cell, *_) in enumerate(self.head) if cell not in COMMON_GAPS and cell.strip()[:1] > "9"]
            gaps = {k: [] if k in texts else list(COMMON_GAPS) for k in range(self.width)}
            swap = str.maketrans(",.", ".,") if mark == "," else {}
            content = self.content.translate(bytes.maketrans(b",.", b".,")) if swap else self.content
            frame = _read(content, self.delimiter.translate(swap), dtype=dict.fromkeys(texts, object), na_values=gaps)
            self._by_mark[mark] = {k: each.to_numpy() for k, each in frame.items() if each.dtype.kind in "if"}
            for k in texts:
                codes, words = frame[k].factorize()
                self._by_mark[mark][k] = [word.translate(swap) for word in words] if swap else words.tolist(), codes
        return self._by_mark[mark]

    def numbers(self, column: int, mark: str) -> np.ndarray | None:
        """None unless each cell is a gap, or a plain number with this decimal mark."""
        found = self._parsed(mark).get(column)
        return found if isinstance(found, np.ndarray) else None

    def distinct(self, column: int, mark: str) -> tuple[list[str], np.ndarray]:
        """The distinct cells in order of appearance, and each cell's index among them. `mark` is the file's."""
        if isinstance(found := self._parsed(mark).get(column), tuple):
            return found
        codes, words = _read(self.content, self.delimiter, usecols=[column], dtype=object)[column].factorize()
        return words.tolist(), codes


def _read(content: bytes, delimiter: str, **options: Any) -> Any:
    import pandas as pd

    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # its default was off in the last digit
        options["float_precision"] = "round_trip"
    literally = {"header": None, "quoting": csv.QUOTE_NONE, "skip_blank_lines": False, "keep_default_na": False}
    return pd.read_csv(io.BytesIO(content), sep=delimiter, low_memory=False, **literally, **options)
