"""Running a kernel on each of many states, a row each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppl.codegen.native import Bound, Kernel
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.inference.settings import streams
from ppl.runtime.jit import floats, routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer, copy

_SLICE = 2048  # rows between two chances to hear Ctrl-C


@routine("d:qpippipii")
def _each_row(
    context: Pointer,
    state: Pointer,
    size: int,
    rows: Pointer,
    arguments: Pointer,
    width: int,
    results: Pointer,
    count: int,
    writes: int,
) -> float:
    for i in range(count):
        copy(state, shifted(rows, i * size), size)
        results[i] = run_kernel(context, shifted(arguments, i * width), floats(0), 0)
        if writes:
            copy(shifted(rows, i * size), state, size)
    return 0.0


@dataclass
class Batch:
    """Draws from a proposal. One that is not `valid` fell outside the model's bounds, and was moved inside."""

    states: np.ndarray
    valid: np.ndarray


class Rows:
    """The memory and the random streams of one run."""

    def __init__(self, program: Program, seed: np.random.SeedSequence) -> None:
        self.program, self.blank = program, program.blank_state()
        self.stream, self.generator = streams(seed)
        self._state = self.blank.copy()
        self._bound: dict[Kernel, Bound] = {}

    def new(self, count: int) -> np.ndarray:
        states = reserve((count, len(self.blank)))
        states[:] = self.blank
        return states

    def holding(self, states: np.ndarray) -> np.ndarray:
        """States of the model, in a program that may add entries to them. Those are set to one."""
        return np.column_stack([states, np.ones((len(states), len(self.blank) - states.shape[1]))])

    def run(
        self, kernel: Kernel, states: np.ndarray, arguments: np.ndarray | None = None, writes: bool = False
    ) -> np.ndarray:
        """The kernel's result for each state. It gets the same row of `arguments` as its array `a`."""
        if kernel not in self._bound:
            self._bound[kernel] = kernel.bind(self._state, self.stream)
        bound, (count, size) = self._bound[kernel], states.shape
        results, arguments = np.empty(count), np.empty((count, 0)) if arguments is None else arguments
        assert size == len(self._state) and states.flags.c_contiguous and arguments.flags.c_contiguous
        for first in range(0, count, _SLICE):
            arrays = (states[first:], arguments[first:], arguments.shape[1], results[first:])
            _each_row(bound.context, self._state, size, *arrays, min(count - first, _SLICE), writes)
            bound.raise_failure()
        return results
