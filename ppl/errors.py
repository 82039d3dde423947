"""The one error that users can cause, and the place in their source that it points at."""

from __future__ import annotations

import difflib
import sys
import traceback
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Span:
    """A stretch of one source line. Lines count from 1, columns from 0."""

    file: str
    line: int
    text: str
    start: int = 0
    end: int = 0

    def __str__(self) -> str:
        shown = self.text.rstrip()
        indent = len(shown) - len(shown.lstrip())
        start = max(self.start, indent)
        end = min(self.end, len(shown)) if self.end > start else len(shown)
        if not shown:
            return f"{self.file}:{self.line}"
        left = max(indent, start - 100)
        visible = "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in shown[left : left + 200])
        caret = " " * _width(visible[: start - left]) + "^" * min(
            max(_width(visible[start - left : end - left]), 1), 100
        )
        return f"{self.file}:{self.line}\n    {visible}\n    {caret}"


def _width(text: str) -> int:
    """In a terminal's columns."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


class Error(Exception):
    """Something is wrong with a model, its data or a call."""

    def __init__(self, message: str, span: Span | None = None, hint: str | None = None) -> None:
        super().__init__(message, span, hint)
        self.message, self.span, self.hint = message, span, hint

    def __str__(self) -> str:
        lines = [self.message]
        if self.span:
            lines.append(f"  at {self.span}")
        if self.hint:
            lines.append(f"  {self.hint}")
        return "\n".join(lines)

    def _render_traceback_(self) -> list[str]:
        """What IPython and Jupyter show, in place of this package's own frames."""
        cause = traceback.format_exception(self.__cause__) if self.__cause__ else []
        return [*cause, f"ppl.Error: {self}"]


class InferenceWarning(UserWarning):
    """A run finished, but its result needs a second look."""


def warn(message: str) -> None:
    """Issue an `InferenceWarning`, blamed on the caller's line outside this package."""
    package, level, frame = str(Path(__file__).parent), 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)


def notice(message: str) -> None:
    print(f"ppl: {message}", file=sys.stderr, flush=True)


def did_you_mean(name: object, known: Iterable[str], otherwise: str | None = None) -> str | None:
    def plain(word: object) -> str:
        return unicodedata.normalize("NFKC", str(word)).lower()[:100]

    by_lower = {plain(word): word for word in sorted(known)}
    close = difflib.get_close_matches(plain(name), by_lower, n=1, cutoff=0.6)
    return f"Did you mean '{by_lower[close[0]]}'?" if close else otherwise


@contextmanager
def located(span: Span | None) -> Iterator[None]:
    """Give this place to any error from the block that has none yet."""
    try:
        yield
    except Error as error:
        error.span = error.span or span
        raise
