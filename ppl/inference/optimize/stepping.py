"""A Markov step that an optimiser drives itself, changing the state between its iterations."""

from __future__ import annotations

import numpy as np

from ppl.inference.steps import Chain, Step
from ppl.runtime.jit import floats, routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer, copy

_AT_ONCE = 64  # iterations between chances to hear Ctrl-C


@routine("d:qpippiii")
def _advance(
    context: Pointer, state: Pointer, size: int, statistics: Pointer, rows: Pointer, stride: int, first: int, stop: int
) -> float:
    for n in range(first, stop):
        run_kernel(context, statistics, floats(0), n)
        if stride:
            copy(shifted(rows, (n - first) * stride), state, size)
    return 0.0


class Stepper:
    """The step adapts in its first `chain.warmup` iterations."""

    def __init__(self, step: Step, chain: Chain) -> None:
        self.chain, self.transition, self.n = chain, step.start(chain), -chain.warmup
        self.pauses, self.statistics = self.transition.pauses, np.zeros(len(step.statistics) + 1)

    def advance(self, count: int, rows: np.ndarray | None = None) -> None:
        """`rows`, if given, gets the state after each iteration."""
        state, first = self.chain.state, self.n
        while self.n < first + count:
            if self.n in self.pauses:
                self.transition.adapt(self.n)
            stop = min(first + count, self.n + _AT_ONCE, *[n for n in self.pauses if n > self.n])
            target = (state, 0) if rows is None else (rows[self.n - first :], len(state))
            _advance(self.transition.context, state, len(state), self.statistics, *target, self.n, stop)
            self.n = stop
            self.transition.raise_failure()

    def draw(self, count: int) -> np.ndarray:
        self.advance(count, rows := np.empty((count, len(self.chain.state))))
        return rows
