"""Random paths of a finite chain: forward, and coupled from the past (Propp and Wilson, 1996)."""

from __future__ import annotations

import numpy as np

from ppl.errors import Error
from ppl.inference.finite.equilibrium import Matrix
from ppl.inference.running.memory import check_room
from ppl.runtime.jit import floats, helper, integers, routine
from ppl.runtime.random import Stream, draw_uniform
from ppl.runtime.vectors import Pointer

_STARTS, _COLUMNS, _CHANCES, _SIZE = range(4)
_WORK_AT_ONCE = 2**21  # between chances to hear Ctrl-C


@routine("d:q")
def _accumulate(c: Pointer) -> float:
    starts, chances = integers(c[_STARTS]), floats(c[_CHANCES])
    for state in range(c[_SIZE]):
        for k in range(starts[state] + 1, starts[state + 1]):
            chances[k] += chances[k - 1]
    return 0.0


@helper
def _following(c: Pointer, state: int, u: float) -> int:
    low, high = integers(c[_STARTS])[state], integers(c[_STARTS])[state + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if u < floats(c[_CHANCES])[middle]:
            high = middle
        else:
            low = middle + 1
    return integers(c[_COLUMNS])[low]


@routine("d:qrqi")
def _walk(c: Pointer, random: Stream, path: Pointer, count: int) -> float:
    for t in range(1, count):
        path[t] = _following(c, path[t - 1], draw_uniform(random))
    return 0.0


@routine("d:qrqqqi")
def _couple(c: Pointer, random: Stream, ends: Pointer, progress: Pointer, draws: Pointer, steps: int) -> float:
    """`ends[i]` is the state at time 0 of a chain that starts from i, and each step moves that start further back.

    One uniform for all states makes a monotone chain coalesce fast; one for each makes every ergodic chain
    coalesce. So each step takes either. `progress` holds the draws made, those wanted, and this one's steps.
    """
    size = c[_SIZE]
    for _ in range(steps):
        shared, u, same = draw_uniform(random) < 0.9, draw_uniform(random), True
        for i in range(size):
            j = _following(c, i, u if shared else draw_uniform(random))
            ends[size + i] = ends[j] if progress[2] else j
            same &= ends[size + i] == ends[size]
        for i in range(size):
            ends[i] = ends[size + i]
        progress[2] += 1
        if same:
            draws[progress[0]] = ends[0]
            progress[0], progress[2] = progress[0] + 1, 0
            if progress[0] == progress[1]:
                break
    return 0.0


class Paths:
    def __init__(self, matrix: Matrix) -> None:
        self.size = matrix.shape[0]
        self.arrays = [matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.copy()]
        self.context = np.array([*[array.ctypes.data for array in self.arrays], self.size], np.int64)
        _accumulate(self.context)

    def forward(self, first: int, count: int, stream: np.ndarray) -> np.ndarray:
        check_room(count, "the path", "Ask for fewer steps.")
        path = np.full(count, first, np.int64)
        for done in range(0, count - 1, _WORK_AT_ONCE):
            _walk(self.context, stream, path[done:], min(_WORK_AT_ONCE + 1, count - done))
        return path

    def coupled(self, count: int, most_steps: int, stream: np.ndarray) -> np.ndarray:
        check_room(count, hint="Ask for fewer draws.")
        draws, ends = np.zeros(count, np.int64), np.zeros(2 * self.size, np.int64)
        progress = np.array([0, count, 0], np.int64)
        while progress[0] < count:
            steps = min(_WORK_AT_ONCE // self.size + 1, most_steps - int(progress[2]))
            if not steps:  # to skip this draw would bias the rest towards those that coalesce fast
                hint = "The chain mixes slowly. Raise max_steps, or draw from stationary()."
                raise Error(f"the paths had not coalesced after {most_steps:,} steps", hint=hint)
            _couple(self.context, stream, ends, progress, draws, steps)
        return draws
