"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014).

A filter in which one particle is pinned to the current path draws a new path; the parameters then get their
derived Gibbs updates. The chain is exact for any number of particles from two on.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.particles import engine
from ppl.inference.particles.cloud import Cloud
from ppl.inference.particles.design import MOST_PARTICLES, Design, Tuning, design_of
from ppl.inference.particles.engine import BLOCK
from ppl.inference.plan import fixed_dimension, problem_of
from ppl.inference.program import Program
from ppl.inference.running.driver import sample
from ppl.inference.settings import Settings, whole
from ppl.inference.steps import Chain, Step, Transition
from ppl.results.posterior import Posterior
from ppl.runtime.jit import KERNEL, floats, helper, integers, routine, run_kernel, shifted, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.resampling import SCHEMES, draw_ancestors, draw_index
from ppl.runtime.vectors import Pointer, copy, fill

_MULTINOMIAL = SCHEMES.index("multinomial")
_LOOKS = 8  # steps of the future that ancestor sampling may weigh in each step, on average


@helper
def _pinned_ancestor(c: Pointer, t: int) -> int:
    """Weighs each particle of step t - 1 by the density that it gives to the rest of the pinned path."""
    n, width, random = c[engine.PARTICLES], c[engine.LATENT_COUNT], stream(c[engine.STREAM])
    stop = min(t + c[engine.HORIZON], c[engine.STEPS])
    # With a long memory the whole future counts, so this is done in some steps only.
    if stop == t or (stop - t > _LOOKS and draw_uniform(random) * (stop - t) > _LOOKS):
        return n - 1
    weights, tops = floats(c[engine.WEIGHTS]), shifted(floats(c[engine.TOPS]), engine.blocks(c))
    for number in range(engine.blocks(c)):
        spare, count = engine.to_spare(c, number), engine.count_in(c, number)
        for later in range(t, stop):
            for k in range(width):
                place = integers(c[engine.PLACES])[later * width + k]
                if place >= 0:
                    row = engine.row_of(integers(c[engine.LATENTS]), k, later)
                    fill(shifted(spare, row * BLOCK), floats(c[engine.STATE])[place], count)
            tops[number] = run_kernel(integers(c[engine.DENSITY]), spare, floats(c[engine.CONTROL]), later)
        copy(shifted(weights, number * BLOCK), spare, count)
    return draw_index(random, weights, n) if 0 < engine.rescale(c, weights, tops) < math.inf else n - 1


@helper
def _conditional_filter(c: Pointer) -> bool:
    n, width, weights = c[engine.PARTICLES], c[engine.LATENT_COUNT], floats(c[engine.WEIGHTS])
    ancestors, pins = floats(c[engine.ANCESTORS]), shifted(floats(c[engine.CONTROL]), engine.PINS)
    engine.begin(c)
    for t in range(c[engine.STEPS]):
        if t:
            engine.collect_weights(c, weights)
            draw_ancestors(
                stream(c[engine.STREAM]), _MULTINOMIAL, weights, n, ancestors, n - 1, floats(c[engine.SCRATCH])
            )
            ancestors[n - 1] = _pinned_ancestor(c, t)
            engine.gather(c, False)
        for k in range(width):
            pins[k] = floats(c[engine.STATE])[max(integers(c[engine.PLACES])[t * width + k], 0)]
        floats(c[engine.NUMBERS])[engine.HALF_STEP] = 2 * t + 1
        if not engine.propagate(c, t):
            return False
    return True


@routine(KERNEL, announce="particle Gibbs")
def _transition(context: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    c, failed = integers(context[1]), floats(context[2])
    if not failed[0]:
        failed[0] = not _conditional_filter(c)
    if not failed[0]:
        statistics[0] = engine.trace(c)
    return 0.0


class _Paths(Transition):
    """The filter starts afresh in each iteration, so a checkpoint needs none of its memory."""

    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self.failed = cloud, np.zeros(1)
        super().__init__(Transition.of(_transition, [cloud.context, self.failed]).context)

    def raise_failure(self) -> None:
        self.cloud.raise_failure()
        if self.failed[0]:
            raise self.cloud.failed_check() or Error(
                f"at time step {self.cloud.half_step // 2} even the current path has no finite weight",
                hint="A proposal must be able to reach every value that the model allows.",
            )


class ConditionalFilter(Step):
    statistics = ("update_rate",)  # the share of the path's values that changed

    def __init__(self, design: Design, particles: int) -> None:
        self.design, self.latents, self.tuning = design, design.names, Tuning(particles, "multinomial", 1.0)

    def start(self, chain: Chain) -> Transition:
        return _Paths(Cloud(self.design, self.tuning, chain.state, chain.stream, history=True, conditional=True))

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        how = f"{self.tuning.particles:,} particles, {self.design.proposal.name} and ancestor sampling"
        return [(self.latents, f"a conditional particle filter with {how}")]


def pgibbs(program: Program, settings: Settings, *, particles: int = 32, proposal: Any = None) -> Posterior:
    count = whole("particles", particles, 2, MOST_PARTICLES)
    fixed_dimension(program, settings.method)
    problem = problem_of(program)
    design = design_of(program, proposal, dropped=problem.afterwards, pins=True)
    steps = [ConditionalFilter(design, count), *problem.gibbs(design.structure.parameters)]
    return sample(program, problem.cycle(steps), settings)
