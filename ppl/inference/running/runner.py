"""One Markov chain, advanced in short slices. Where the slices fall changes no draw."""

from __future__ import annotations

import bisect
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.inference.posterior import Layout
from ppl.inference.program import Program
from ppl.inference.running.initial import Starter
from ppl.inference.settings import streams
from ppl.inference.steps import Chain, Step
from ppl.runtime.jit import floats, routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer, copy

SLICE_SECONDS = 0.05
_BUFFER_FLOATS = 2**18  # of states that wait for their kept values to be computed


@routine("d:qppipiiiii")
def _iterate(
    context: Pointer,
    state: Pointer,
    draws: Pointer,
    size: int,
    statistics: Pointer,
    count: int,
    first: int,
    stop: int,
    thin: int,
    top_row: int,
) -> float:
    for n in range(first, stop):
        row = max(n, 0) // thin
        run_kernel(context, shifted(statistics, row * count), floats(0), n)
        if n >= 0 and (n + 1) % thin == 0:
            copy(shifted(draws, (row - top_row) * size), state, size)
    return 0.0


def start_chain(program: Program, seed: np.random.SeedSequence, warmup: int, given: np.ndarray | None = None) -> Chain:
    chain = Chain(aligned_zeros(program.graph.state_size), *streams(seed), warmup)
    Starter(program, chain, given).find()
    return chain


@dataclass
class Snapshot:
    """All that a chain needs to go on from iteration `n`. It shares memory with its runner."""

    n: int
    generator: dict[str, Any]
    memory: list[np.ndarray]
    rows: np.ndarray  # the last rows that were completed
    statistics: np.ndarray  # of the same rows, and of the one under way if there is room for it


class Runner:
    """Its iterations are numbered from minus the warm-up."""

    def __init__(self, program: Program, step: Step, chain: Chain, layout: Layout, thin: int) -> None:
        self.program, self.chain, self.layout, self.thin = program, chain, layout, thin
        self.transition = step.start(chain)
        self.pauses = sorted(self.transition.pauses)
        self.n, self.end, self.pace = -chain.warmup, 0, 2
        self.rows, self.statistics = np.zeros((0, layout.width)), np.zeros((0, len(step.statistics)))
        self.top_row = 0  # the number of the first of `rows`: a worker has only the latest
        size = len(chain.state)
        self.buffer = None if layout.keep is None else np.empty((_BUFFER_FLOATS // max(size, 1) + 1, size))

    @property
    def finished(self) -> bool:
        return self.n >= self.end

    @property
    def done(self) -> int:
        """How many draws it has."""
        return max(self.n, 0) // self.thin

    def record_in(self, rows: np.ndarray, statistics: np.ndarray) -> None:
        """Move to larger arrays."""
        rows[: len(self.rows)], statistics[: len(self.statistics)] = self.rows, self.statistics
        self.rows, self.statistics = rows, statistics

    def run_to(self, end: int) -> None:
        self.end = end
        while not self.finished:
            self.advance()

    def advance(self) -> None:
        """Run for about one slice."""
        first, now = self.done, time.perf_counter()
        deadline, size, count = now + SLICE_SECONDS, len(self.chain.state), self.statistics.shape[1]
        states = self.rows[first - self.top_row :] if self.buffer is None else self.buffer
        end = min(self.end, (first + len(states)) * self.thin)
        addresses = [array.ctypes.data for array in (self.transition.context, self.chain.state, states)]
        statistics = self.statistics.ctypes.data - 8 * count * self.top_row
        while self.n < end and now < deadline:
            following = bisect.bisect_right(self.pauses, self.n)
            if following and self.pauses[following - 1] == self.n:
                self.transition.adapt(self.n)
            stop, before = min(self.n + self.pace, end, *self.pauses[following : following + 1]), time.perf_counter()
            _iterate(*addresses, size, statistics, count, self.n, stop, self.thin, first)
            now = time.perf_counter()
            fitting = (stop - self.n) / max(now - before, 1e-7) * SLICE_SECONDS / 2
            self.n, self.pace = stop, int(min(max(fitting, 1), 16 * self.pace, 2**24))
            self.transition.raise_failure()
        if len(states := states[: self.done - first]):
            self.program.check(states)
            self.layout.fill(self.program, self.rows[first - self.top_row : self.done - self.top_row], states)

    @property
    def _memory(self) -> list[np.ndarray]:
        return [self.chain.state, self.chain.stream, *self.transition.memory]

    def snapshot(self, since: int = 0) -> Snapshot:
        """With the rows from number `since` on."""
        first, last = since - self.top_row, self.done - self.top_row
        generator = dict(self.chain.generator.bit_generator.state)
        return Snapshot(self.n, generator, self._memory, self.rows[first:last], self.statistics[first : last + 1])

    def fits(self, snapshot: Snapshot) -> bool:
        own, other = ([(a.shape, a.dtype) for a in arrays] for arrays in (self._memory, snapshot.memory))
        widths = (self.rows.shape[1:], self.statistics.shape[1:])
        return own == other and widths == (snapshot.rows.shape[1:], snapshot.statistics.shape[1:])

    def restore(self, snapshot: Snapshot) -> None:
        self.n, self.chain.generator.bit_generator.state = snapshot.n, snapshot.generator
        for own, saved in zip(self._memory, snapshot.memory, strict=True):
            own[...] = saved
        first = self.done - len(snapshot.rows) - self.top_row
        for own, saved in ((self.rows, snapshot.rows), (self.statistics, snapshot.statistics)):
            own[first : first + len(saved)] = saved[: len(own) - first]
