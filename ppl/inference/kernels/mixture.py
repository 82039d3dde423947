"""One of several steps, chosen at random with fixed weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ppl.inference.kernels.base import Kernel
from ppl.inference.plan import Problem
from ppl.inference.steps import Chain, Cycle, Step, Transition
from ppl.runtime.jit import KERNEL, floats, integers, routine, run_kernel, shifted, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.vectors import Pointer, copy

_COUNTS = ("diverging", "reached_max_treedepth", "n_steps")  # a step that does not run adds none of these


@routine(KERNEL)
def _choose(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    """`c` holds the stream, the running sums of the weights, blank statistics and their count, then the parts."""
    chosen, u = 0, draw_uniform(stream(c[1]))
    while chosen < c[5] - 1 and u > floats(c[2])[chosen]:
        chosen += 1
    copy(statistics, floats(c[3]), c[4])
    statistics[c[4]] = chosen
    for k in range(c[5]):
        if k == chosen or n < 0:  # each part adapts over the whole of warm-up, however rare it is afterwards
            run_kernel(integers(c[6 + 2 * k]), shifted(statistics, c[7 + 2 * k]), unused, n)
    return 0.0


class Mixture(Step):
    def __init__(self, steps: Sequence[Step], weights: Sequence[float]) -> None:
        self.steps, self.weights = list(steps), np.array(weights) / sum(weights)
        layout = Cycle(steps)
        self.latents, self.offsets = layout.latents, layout.offsets
        self.statistics = (*[name.replace("chosen", "inner_chosen") for name in layout.statistics], "chosen")
        self.reached = np.cumsum(self.weights)
        self.blank = np.array([0 if name.startswith(_COUNTS) else np.nan for name in layout.statistics], float)

    def start(self, chain: Chain) -> Transition:
        parts = [step.start(chain) for step in self.steps]
        pairs = [entry for pair in zip(parts, self.offsets, strict=False) for entry in pair]
        entries = [chain.stream, self.reached, self.blank, len(self.blank), len(parts), *pairs]
        return Transition.of(_choose, entries, parts=parts)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        pairs = zip(self.steps, self.weights, strict=True)
        return [(names, f"with probability {w:.3g}, {how}") for step, w in pairs for names, how in step.describe()]


def mixture_step(problem: Problem, names: Sequence[str], parts: Sequence[Kernel], weights: Sequence[float]) -> Step:
    used = [(part._step(problem), weight) for part, weight in zip(parts, weights, strict=True) if weight]
    return Mixture([step for step, _ in used], [weight for _, weight in used])
