"""An input that knows where it came from. Its text is parsed only if a model asks for it."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.data.grids import COMMON_GAPS, SEPARATOR, Grid
from ppl.data.notation import ANSWERS, Notation, is_doubtful, is_number, number
from ppl.data.text import quoted, tidy

_LARGE = 2**22  # bytes
_AS_NAN = dict.fromkeys(COMMON_GAPS, "nan")


class BadCell(Exception):
    """The entry at this flat position cannot be read. Whoever knows its place makes the `Error`."""

    def __init__(self, position: int, cause: str, hint: str | None = None, text: bool = False) -> None:
        self.position, self.cause, self.hint, self.text = position, cause, hint, text


@dataclass(frozen=True)
class Place:
    source: str
    column: str | None = None
    rows: np.ndarray | None = None  # as an editor or a spreadsheet numbers them
    unit: str = "row"

    def at(self, row: int | None = None) -> str:
        parts = [self.source]
        if row is not None and self.rows is not None:
            parts.append(f"{self.unit} {self.rows[row]}")
        return ", ".join(parts + ([] if self.column is None else [f"column {quoted(self.column)}"]))


class Column:
    """`place` is where it came from."""

    place: Place

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def where(self, position: int) -> str:
        return self.place.at(position // max(math.prod(self.shape[1:]), 1))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        from ppl.data.arrays import to_array

        return np.asarray(to_array(self.place.column or "", self), dtype)


class Values(Column):
    """Typed values: a list, an array or a series."""

    def __init__(self, values: Any, place: Place, notation: Notation | None = None) -> None:
        self.values, self.place, self.notation = values, place, notation or Notation()

    @property
    def shape(self) -> tuple[int, ...]:
        from ppl.data.arrays import as_array

        return as_array(self.place.column or self.place.source, self).shape


class Matrix(Column):
    """Columns side by side."""

    def __init__(self, parts: Sequence[Column]) -> None:
        self.parts, self.place = parts, Place(parts[0].place.source)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.parts[0]), len(self.parts)

    def where(self, position: int) -> str:
        row, part = divmod(position, len(self.parts))
        return self.parts[part].where(row)


class Cells(Column):
    """Text, in parts. A part is a grid of which this is one column, or many cells in one string."""

    def __init__(self, parts: list[Grid | str], index: int, place: Place, notation: Notation, guessed: bool) -> None:
        assert place.rows is not None
        self.parts, self.index, self.count, self.place, self.notation = parts, index, len(place.rows), place, notation
        self.guessed = guessed  # the file's encoding

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def _pieces(self) -> list[Grid | str]:
        """The parts, with grids only where pandas is to read them."""
        if sum(len(part.content) for part in self.parts if isinstance(part, Grid)) > _LARGE:
            return self.parts
        return [part.blocks[self.index] if isinstance(part, Grid) else part for part in self.parts]

    def distinct(self) -> tuple[list[str], np.ndarray]:
        index: dict[str, int] = defaultdict(itertools.count().__next__)
        codes, first = np.empty(self.count, np.intp), 0
        mark = self.notation.decimal or self.notation.proved or self.notation.likely or "."
        for piece in self._pieces():
            words, own = (
                piece.distinct(self.index, mark) if isinstance(piece, Grid) else (piece.split(SEPARATOR), slice(None))
            )
            found = np.fromiter(map(index.__getitem__, words), np.intp, len(words))[own]
            codes[first : first + len(found)] = found
            first += len(found)
        return list(index), codes

    def numbers(self, answers: bool = True) -> np.ndarray:
        values = self._plain_numbers()
        return parse_numbers(*self.distinct(), self.notation, answers) if values is None else values

    def _plain_numbers(self) -> np.ndarray | None:
        """The quick way, for a column whose first cells settle the decimal mark, and which has nothing unusual."""
        pieces = self._pieces()
        if self.notation.missing is not None or not pieces:
            return None
        head = pieces[0].head[self.index] if isinstance(pieces[0], Grid) else pieces[0].split(SEPARATOR, 100)[:100]
        mark = next((mark for mark in ".," if self.notation.mark_for([*head, f"1{mark}234"]) == mark), None)
        if mark is None:
            return None
        values, first = np.empty(self.count), 0
        for piece in pieces:
            found = piece.numbers(self.index, mark) if isinstance(piece, Grid) else _floats(piece, mark)
            if found is None:
                return None
            values[first : first + len(found)] = found
            first += len(found)
        return None if np.isinf(values).any() else values


def _floats(block: str, mark: str) -> np.ndarray | None:
    if "_" in block or not block.isascii() or (mark == "," and "." in block):  # Python's `float` takes more than we do
        return None
    cells = (block.replace(",", ".") if mark == "," else block).split(SEPARATOR)
    for attempt in (cells, map(_AS_NAN.get, cells, cells)):
        with suppress(ValueError):
            return np.fromiter(map(float, attempt), float, len(cells))
    return None


def distinct(cells: Iterable[Any], count: int) -> tuple[list[Any], np.ndarray]:
    """The distinct cells in order of appearance, and each cell's index among them."""
    index: dict[Any, int] = defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(index.__getitem__, cells), np.intp, count)
    return list(index), codes


def parse_numbers(words: list[str], codes: np.ndarray, notation: Notation, answers: bool = True) -> np.ndarray:
    """`answers` lets "yes" and "no" count as 1 and 0."""

    def bad(word: str, cause: str, hint: str | None, text: bool = False) -> BadCell:
        return BadCell(int(np.argmax(codes == words.index(word))), f"is {quoted(word)}, {cause}", hint, text)

    values, pending = np.full(len(words), np.nan), {}
    for k, word in enumerate(words):
        if answers and tidy(word).lower() in ANSWERS and not notation.is_missing(word):
            values[k] = ANSWERS[tidy(word).lower()]
        elif not notation.is_missing(word):
            if not is_number(word):
                raise bad(word, "which is not a number", _advice(word), text=True)
            pending[k] = word
    mark = notation.mark_for(list(pending.values()))
    if mark is None:
        hint = 'Give the decimal mark: ppl.read_data(path, decimal=","), or --decimal on the command line.'
        doubtful = [word for word in pending.values() if is_doubtful(word)]
        shown = _first(pending.values(), lambda word: is_number(word) and not is_doubtful(word) and not word.isdigit())
        word = _first(doubtful, lambda word: ("," in word) != ("," in (shown or ""))) or doubtful[0]
        raise bad(word, "whose mark could be decimal or could group thousands", hint)
    for k, word in pending.items():
        value = number(word, mark)
        if value is None:
            kind = {".": "point", ",": "comma"}[mark]
            raise bad(word, f"but the decimal mark here is a {kind}", "Use one decimal mark in the whole column.")
        if math.isinf(value) and "n" not in word.lower():
            raise bad(word, "which is too large for a float", None)
        values[k] = value
    return without_sentinels(values, notation)[codes]


def without_sentinels(values: np.ndarray, notation: Notation) -> np.ndarray:
    """A number such as -999 that the user named as missing is so in any spelling."""
    codes = [number(word, notation.decimal or ".") for word in notation.missing or ()]
    gaps = np.isin(values, [code for code in codes if code is not None]) if codes else np.False_
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _first(words: Iterable[str], test: Callable[[str], bool]) -> str | None:
    return next(filter(test, words), None)


def _advice(word: str) -> str | None:
    word = tidy(word)
    if re.fullmatch(r"[-.?*\u2013\u2014]+|(?i:missing|unknown|n\.a\.|#.*[!?])", word):
        return f"If it marks a missing value, say so: ppl.read_data(path, missing=[{quoted(word)}]), or --missing."
    if re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d", word):
        return "Turn dates and times into numbers, such as days since the first."
    if is_number(re.sub(r"^\((.*)\)$|^(.*)-$", r"\1\2", word)):
        return "Write a negative number with a minus sign in front."
    if word.startswith(("<", ">", "\u2264", "\u2265")):
        return "For a value beyond a limit, write the limit itself and use Censored."
    if is_number(re.sub(r"^[$\u20ac\xa3\xa5]|[$\u20ac\xa3\xa5%]$|\s[a-zA-Z]+$", "", word)):
        return "Write the number without its unit."
    return None
