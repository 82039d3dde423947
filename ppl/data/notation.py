"""How a cell of text spells a number, or the lack of one."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ppl.data.text import tidy

_MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>"})
_MISSING_NUMBERS = frozenset({"null", "none", "-nan", "+nan"})  # as a label, "None" is often a treatment
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_WORDS |= {"infinity": math.inf, "+infinity": math.inf, "-infinity": -math.inf}
ANSWERS = {"yes": 1.0, "no": 0.0}
_SPACES = " '\u2019\u2009\u202f"
_FULL_WIDTH = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F) if code not in (0xFF0C, 0xFF0E)}
_AS_ASCII = _FULL_WIDTH | dict.fromkeys(map(ord, "\u2212\u2013"), "-")
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    point = re.escape(mark)
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{_SPACES}{_OTHER[mark]}])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}


def _plain(cell: str) -> str:
    return tidy(cell).lower().translate(_AS_ASCII)


def number(cell: str, mark: str) -> float | None:
    """The value, if this is a number with that decimal mark. Thousands may be grouped."""
    cell = _plain(cell)
    if not (match := _NUMBER[mark].fullmatch(cell)):
        return _WORDS.get(cell)
    return float((cell.replace(match["group"], "") if match["group"] else cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves: "1,5" and "1.234,5" show a comma, and "1,234" shows nothing."""
    found = set()
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark in _OTHER if number(cell, mark) is not None]
            found |= set(fits) if len(fits) == 1 else set()
    return found


def is_doubtful(cell: str) -> bool:
    """Whether its value depends on the decimal mark, as that of "1,234" does."""
    return ("." in cell or "," in cell) and all(number(cell, mark) is not None for mark in _OTHER)


@dataclass(frozen=True)
class Notation:
    """What is known of a whole file's habits."""

    decimal: str | None = None  # as the user gave it
    likely: str | None = "."  # the mark that a doubtful cell is taken to hold, if it holds that one
    proved: str | None = None  # the only mark that the file's cells prove
    missing: frozenset[str] | None = None  # the user's own words for a missing value

    def is_missing(self, cell: str, label: bool = False) -> bool:
        if self.missing is not None:
            return not (word := tidy(cell)) or word in self.missing
        word = tidy(cell).lower()
        return word in _MISSING or (not label and word in _MISSING_NUMBERS)

    def mark_for(self, cells: list[str]) -> str | None:
        """The decimal mark of a column with these distinct cells, or None if a wrong one could go unnoticed."""
        if self.decimal:
            return self.decimal
        shown = marks_shown(cells)
        held = {"," if "," in cell else "." for cell in cells if is_doubtful(cell)}
        if not held:  # a cell with the other mark is then an error: blame the later kind
            return next((marks.pop() for cell in cells if (marks := marks_shown([cell]))), ".")
        if len(shown) == 1:
            mark = shown.pop()
            groups = any(_OTHER[mark] in cell and not is_doubtful(cell) and is_number(cell) for cell in cells)
            return mark if held == {mark} or groups else None
        if shown or len(held) > 1:
            return None
        if self.proved and not (self.proved == "," and self.likely == "." and held == {"."}):
            return self.proved
        return self.likely if held == {self.likely} and not self.proved else None
