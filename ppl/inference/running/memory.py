"""Refusing, before any work is done, an array that cannot fit in memory."""

from __future__ import annotations

import contextlib
import math
import os
import re
from pathlib import Path

import numpy as np

from ppl.errors import Error

_ALWAYS_FITS = 2**26  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
HINT = "Ask for fewer draws, with thin= to keep the run as long, or store only some variables with keep=[...]."


def available() -> float:
    """In bytes; infinite if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        limits += [1024 * int(n) for n in re.findall(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _refusal(size: float, what: str, free: str, hint: str) -> Error:
    return Error(f"{what} would not fit in memory: {size / 1e9:,.1f} GB are needed{free}", hint=hint)


def check_room(floats: float, what: str = "the draws", hint: str = HINT) -> None:
    if 8 * floats > _ALWAYS_FITS and 8 * floats > (free := available()):
        raise _refusal(8 * floats, what, f", and {free / 1e9:,.1f} GB are free", hint)


def reserve(shape: tuple[int, ...], what: str = "the draws", hint: str = HINT) -> np.ndarray:
    """An array of floats whose contents are undefined."""
    check_room(math.prod(shape), what, hint)
    try:
        return np.empty(shape)
    except (MemoryError, ValueError):
        raise _refusal(8 * math.prod(shape), what, "", hint) from None
