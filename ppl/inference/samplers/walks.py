"""Samplers that need no gradient: random-walk Metropolis, and slice sampling along the metric's axes.

Both learn the covariance in warm-up. The random walk spends the first part of warm-up slicing, since a
slice finds each coordinate's scale within a few sweeps however wrong the first guess is.
"""

from __future__ import annotations

import math

from ppl.inference.samplers import metric
from ppl.inference.samplers.space import (
    GRADIENT,
    LOG_DENSITY,
    NUMBERS,
    POSITION,
    SCALE,
    SHARED_NUMBERS,
    SHARED_VECTORS,
    SIZE,
    STREAM,
    WIDTH,
    Space,
    Walker,
    catch_up,
    colour,
    draw_standard,
    evaluate,
    publish,
    vector,
)
from ppl.inference.steps import Chain, Step
from ppl.runtime.jit import KERNEL, floats, helper, routine, stream
from ppl.runtime.random import draw_exponential, draw_uniform
from ppl.runtime.slices import SLICE_MEMORY, slice_next, slice_start
from ppl.runtime.vectors import Pointer, advance, assign, fill

_SLICES_UNTIL, _ADAPTS_SCALE, _LOG_SIZE, _UPDATES, _TARGET, _SLICE = range(SHARED_NUMBERS, SHARED_NUMBERS + 6)
_STANDARD, _DIRECTION, _PROPOSAL, _VECTOR_COUNT = range(SHARED_VECTORS, SHARED_VECTORS + 4)
_SLICE_WIDTH = 3.0  # in standard deviations
_SLICING_SHARE = 0.3
_CHECKPOINTS = (0.08, 0.16, _SLICING_SHARE, 0.55, 0.85)


@helper
def _along(c: Pointer, distance: float) -> float:
    assign(vector(c, _PROPOSAL), vector(c, POSITION), c[WIDTH])
    advance(vector(c, _PROPOSAL), distance, vector(c, _DIRECTION), c[WIDTH])
    return evaluate(c, vector(c, _PROPOSAL), vector(c, GRADIENT))


@helper
def _slice_sweep(c: Pointer, adapting: bool) -> None:
    numbers, random, machine = floats(c[NUMBERS]), stream(c[STREAM]), floats(c[NUMBERS] + 8 * _SLICE)
    for i in range(c[SIZE]):
        fill(vector(c, _STANDARD), 0.0, c[SIZE])
        vector(c, _STANDARD)[i] = 1.0
        colour(c, vector(c, _DIRECTION), vector(c, _STANDARD))
        slice_start(machine, 0.0, _SLICE_WIDTH, -math.inf, math.inf)
        log_density = numbers[LOG_DENSITY]
        while slice_next(random, machine, log_density):
            log_density = _along(c, machine[0])
        if machine[0] != 0:
            assign(vector(c, POSITION), vector(c, _PROPOSAL), c[WIDTH])
            numbers[LOG_DENSITY] = log_density
        if adapting:
            vector(c, SCALE)[i] *= math.sqrt(max(1.5 * abs(machine[0]), 0.01))


@routine(KERNEL, announce="the random-walk and slice samplers")
def _transition(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    numbers, random = floats(c[NUMBERS]), stream(c[STREAM])
    catch_up(c)
    moved, acceptance = True, 1.0
    if n < numbers[_SLICES_UNTIL]:
        _slice_sweep(c, n < 0 and numbers[_ADAPTS_SCALE] == 1)
    else:
        draw_standard(c, vector(c, _STANDARD))
        colour(c, vector(c, _DIRECTION), vector(c, _STANDARD))
        # One step in ten is much longer or shorter, for other modes and for narrow places.
        size = math.exp(numbers[_LOG_SIZE] + (5 * draw_uniform(random) - 2.5 if draw_uniform(random) < 0.1 else 0.0))
        log_density = _along(c, size)
        log_ratio = log_density - numbers[LOG_DENSITY]
        moved, acceptance = log_ratio > -draw_exponential(random), math.exp(min(log_ratio, 0.0))
        if moved:
            assign(vector(c, POSITION), vector(c, _PROPOSAL), c[WIDTH])
            numbers[LOG_DENSITY] = log_density
        if n < 0 and acceptance >= 0:
            numbers[_UPDATES] += 1
            numbers[_LOG_SIZE] += (acceptance - numbers[_TARGET]) * (numbers[_UPDATES] + 5) ** -0.6
    statistics[0], statistics[1] = numbers[LOG_DENSITY], acceptance
    publish(c, moved, n)
    return 0.0


class Walk(Step):
    statistics = ("lp", "acceptance_rate")

    def __init__(self, space: Space, slices: bool, target_accept: float | None = None) -> None:
        self.space, self.slices, self.latents = space, slices, space.names
        # The optimum for a normal target falls from 0.44 in one dimension to 0.234 (Roberts and Rosenthal, 2001).
        self.target = target_accept or 0.234 + 0.206 / max(space.size, 1)

    def start(self, chain: Chain) -> Walker:
        return _Walker(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [(self.latents, "slice sampling in free coordinates" if self.slices else "random-walk Metropolis")]


class _Walker(Walker):
    def __init__(self, step: Walk, chain: Chain) -> None:
        super().__init__(_transition, step.space, step.space.density, chain, _SLICE + SLICE_MEMORY, _VECTOR_COUNT)
        self.slices = math.inf if step.slices else int(_SLICING_SHARE * chain.warmup)
        self.numbers[[_SLICES_UNTIL, _ADAPTS_SCALE, _TARGET]] = self.slices - chain.warmup, 1, step.target
        self.numbers[_LOG_SIZE] = math.log(2.38 / math.sqrt(max(self.size, 1)))
        counts = [int(share * chain.warmup) for share in _CHECKPOINTS]
        self._pauses = {count - chain.warmup for count in counts if count >= 20}

    @property
    def pauses(self) -> set[int]:
        return self._pauses

    def adapt(self, n: int) -> None:
        done = n + self.chain.warmup
        sliced = min(done, self.slices)
        first = int(sliced) // 3
        found = metric.covariance(
            self.recent(done - first)[0], (sliced - first) / 2 + 0.3 * (done - sliced) / self.size
        )
        if found is not None:
            self.set_metric(*found)
            self.numbers[_ADAPTS_SCALE] = 0
