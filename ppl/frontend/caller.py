"""The user's own Python frame: its place for errors, and the assignments that tracing would misread."""

import dis
import inspect
import itertools
import linecache
import sys
import textwrap
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, TracebackType
from typing import Any

from ppl.errors import Span

_LIBRARIES = {"ppl", "numpy", "scipy", "autograd", "contextlib"}


def _is_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES


def user_frame() -> FrameType:
    frame = sys._getframe()
    while frame.f_back and not _is_users(frame):
        frame = frame.f_back
    return frame


def scipy_function() -> str | None:
    """The function of SciPy that the user's line is in the middle of, if any."""
    frame, found = sys._getframe(), None
    while frame.f_back and not _is_users(frame):
        found = frame.f_code.co_name if frame.f_globals.get("__name__", "").startswith("scipy.") else found
        frame = frame.f_back
    return found


def _span(code: CodeType, offset: int, line: int) -> Span:
    first, last, start, end = next(itertools.islice(code.co_positions(), offset // 2, None))
    text = linecache.getline(code.co_filename, first or line)
    start, end = (len(text.encode()[: n or 0].decode(errors="ignore")) for n in (start, end))  # they count bytes
    return Span(code.co_filename, first or line, text, start, end if first == last else 0)


def here() -> Span:
    frame = user_frame()
    return _span(frame.f_code, frame.f_lasti, frame.f_lineno)


def source_of(function: Any) -> str:
    try:
        return textwrap.dedent(inspect.getsource(function))
    except (OSError, TypeError):
        return ""


def definition_of(code: CodeType) -> Span:
    return Span(code.co_filename, code.co_firstlineno, linecache.getline(code.co_filename, code.co_firstlineno))


def raised_at(traceback: TracebackType | None) -> Span | None:
    span = None
    while traceback:
        if _is_users(traceback.tb_frame):
            span = _span(traceback.tb_frame.f_code, traceback.tb_lasti, traceback.tb_lineno)
        traceback = traceback.tb_next
    return span


def _uses(instructions: Iterable[dis.Instruction]) -> Iterator[tuple[str, bool]]:
    """Each use of a local name, in order, and whether it is a read."""
    for instruction in instructions:
        words = instruction.opname.split("_")
        if ("FAST" in words or "DEREF" in words) and "CLEAR" not in words:
            names = instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)
            actions = [word for word in words if word in ("LOAD", "STORE", "DELETE")]
            yield from ((name, action == "LOAD") for name, action in zip(names, actions, strict=False))


def carried_by_loop(frame: FrameType) -> list[str]:
    """The names that the `for` loop now starting reads in one pass as the pass before assigned them."""
    code = list(dis.get_instructions(frame.f_code))
    head = next((i for i in code if i.offset == frame.f_lasti and i.opname == "FOR_ITER"), None)
    uses = list(_uses(i for i in code if head and head.offset < i.offset < head.argval))
    read_first = dict(reversed(uses))
    return sorted({name for name, reads in uses if not reads and read_first[name]})


def read_next(frame: FrameType, names: Iterable[str]) -> list[str]:
    """Those of the names whose next use, from the current line on, is a read."""
    later = [i for i in dis.get_instructions(frame.f_code) if i.offset > frame.f_lasti]
    read_first = dict(reversed(list(_uses(later))))
    return [name for name in names if read_first.get(name)]
