"""Unadjusted Langevin: x + step * gradient + sqrt(2 * step) * noise, in free coordinates, never corrected.

ULA (Roberts and Tweedie, 1996) takes the whole gradient. SGLD (Welling and Teh, 2011) estimates it from random
rows. With control variates (Baker, Fearnhead, Fox and Nemeth, 2019) the same rows are evaluated at an anchor
too, where the whole gradient is known, and only the difference is estimated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.compiler.minibatch import subsampled
from ppl.compiler.terms import dependencies
from ppl.errors import Error
from ppl.inference.options import flag, tabulated
from ppl.inference.plan import Problem, fixed_dimension, problem_of
from ppl.inference.program import Program
from ppl.inference.running.driver import sample
from ppl.inference.samplers.space import (
    GRADIENT,
    IN_STEP,
    LOG_DENSITY,
    NUMBERS,
    POSITION,
    SHARED_NUMBERS,
    SHARED_VECTORS,
    SIZE,
    STREAM,
    WARMUP,
    WIDTH,
    Space,
    Walker,
    catch_up,
    draw_standard,
    evaluate,
    publish,
    vector,
)
from ppl.inference.samplers.surface import Surface, climb, largest_curvature
from ppl.inference.settings import Settings, between, one_of, whole
from ppl.inference.steps import Chain, Step, context_of
from ppl.results.posterior import Posterior
from ppl.runtime.jit import KERNEL, floats, helper, integers, routine, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.vectors import Pointer, advance, assign, inner

_STEP, _SCHEDULE, _LAST_STEP, _ANCHORED, _NOISE = range(SHARED_NUMBERS, SHARED_NUMBERS + 5)
_REFUSED, _MOST_REFUSED, _UNSTABLE, _FAILED_AT, _NUMBER_COUNT = range(_NOISE + 1, _NOISE + 6)
_MOVE, _NEXT, _NEXT_GRADIENT, _SCRATCH, _ANCHOR, _ANCHOR_GRADIENT, _VECTOR_COUNT = range(
    SHARED_VECTORS, SHARED_VECTORS + 7
)
_MOST_UNSTABLE, _MOST_AT_A_WALL = 50, 500  # steps in a row
_LARGEST_FALL = 1000.0  # of the log density in one step; a minibatch's estimate of it is allowed far more
_ANCHORINGS = (0.25, 0.5, 0.75, 1.0)  # shares of warm-up
_SMALL = 0.1  # a chosen step times the largest curvature: a normal's variance comes out 5% too large
_SCHEDULES = ("constant", "polynomial", "cyclical")


@helper
def _factor(schedule: float, t: int) -> float:
    if schedule == 1:
        return (1 + t / 1000) ** -0.55
    return (1 + math.cos(math.pi * (t % 500) / 500)) / 2 if schedule == 2 else 1.0


@helper
def _draw_rows(c: Pointer, plates: Pointer) -> None:
    for k in range(plates[0]):
        rows = floats(plates[1 + 3 * k])
        for i in range(plates[2 + 3 * k]):
            rows[i] = int(draw_uniform(stream(c[STREAM])) * plates[3 + 3 * k])


@helper
def _estimate(c: Pointer, plates: Pointer, position: Pointer, gradient: Pointer) -> float:
    _draw_rows(c, plates)
    if floats(c[NUMBERS])[_ANCHORED]:
        evaluate(c, vector(c, _ANCHOR), vector(c, _SCRATCH))
    value = evaluate(c, position, gradient)
    if floats(c[NUMBERS])[_ANCHORED]:
        advance(gradient, -1.0, vector(c, _SCRATCH), c[WIDTH])
        advance(gradient, 1.0, vector(c, _ANCHOR_GRADIENT), c[WIDTH])
    return value if inner(gradient, gradient, c[WIDTH])[0] < math.inf else -math.inf


@routine(KERNEL, announce="the Langevin samplers")
def _transition(outer: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    """`outer` holds the sampler's context, a table of factors, its length, and the plates: (rows, batch, size) each."""
    c, plates = integers(outer[1]), integers(outer[4])
    numbers, width, done = floats(c[NUMBERS]), c[WIDTH], n + c[WARMUP]
    if numbers[_FAILED_AT]:
        return 0.0
    catch_up(c)
    position, gradient, move = vector(c, POSITION), vector(c, GRADIENT), vector(c, _MOVE)
    ahead, slope = vector(c, _NEXT), vector(c, _NEXT_GRADIENT)
    step = numbers[_STEP] * _factor(numbers[_SCHEDULE], done) * floats(outer[2])[min(done, outer[3] - 1)]
    numbers[_LAST_STEP] = step
    draw_standard(c, move)
    for i in range(c[SIZE]):
        move[i] = step * gradient[i] + math.sqrt(2 * step) * move[i]
        ahead[i] = position[i] + move[i]
    value = _estimate(c, plates, ahead, slope)
    moved = value > -math.inf
    if moved:
        # Beyond a curvature of 2 / step, each step overshoots by more than the last.
        bend = inner(gradient, move, width)[0] - inner(slope, move, width)[0]
        numbers[_UNSTABLE] = numbers[_UNSTABLE] + 1 if step * bend > 2 * inner(move, move, width)[0] else 0.0
        # Where the curvature varies, one overshoot can throw the chain so far that it never comes back.
        allowed = _LARGEST_FALL * (abs(numbers[LOG_DENSITY]) + 1e7 if plates[0] else 1 + c[SIZE] / 100)
        numbers[_UNSTABLE] += math.inf if numbers[LOG_DENSITY] - value > allowed else 0.0
        assign(position, ahead, width)
        assign(gradient, slope, width)
        numbers[LOG_DENSITY], numbers[_REFUSED] = value, 0.0
    else:
        numbers[_REFUSED] += 1
        if plates[0] and _estimate(c, plates, position, slope) > -math.inf:
            assign(gradient, slope, width)
    if numbers[_REFUSED] > numbers[_MOST_REFUSED] or numbers[_UNSTABLE] > _MOST_UNSTABLE:
        numbers[_FAILED_AT] = done + 1
    statistics[0], statistics[1], statistics[2] = numbers[LOG_DENSITY], step, not moved
    publish(c, moved, n)
    return 0.0


@dataclass(eq=False)
class Langevin(Step):
    """`schedule` is a name, or a factor on the step size for each iteration, whose last entry then holds."""

    space: Space
    step_size: float | None
    schedule: str | np.ndarray = "constant"
    batch_size: int | None = None
    control_variates: bool = False
    climbs: bool = True  # whether a chain that chooses its own step size starts at the mode where it did so

    statistics = ("lp", "step_size", "refused")

    def __post_init__(self) -> None:
        self.latents, terms = self.space.names, self.space.free.terms
        self.has_walls = any(term.required for term in terms)
        estimate, self.plates = subsampled(terms, self.batch_size) if self.batch_size else (terms, [])
        self.batched = Space(self.space.program, self.latents, estimate) if self.plates else self.space
        self.control_variates &= bool(self.plates)

    def start(self, chain: Chain) -> LangevinWalker:
        return LangevinWalker(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        how = "unadjusted Langevin, on the whole gradient"
        if self.plates:
            plates = " and ".join(f"{p.count:,} rows of {', '.join(p.names)}" for p in self.plates)
            how = f"SGLD, on {self.batch_size:,} of the {plates}"
            stored = dependencies(self.space.program.graph)
            if any(not term.reads.isdisjoint(stored) for term in self.batched.free.terms):
                how += " (a recurrence is still computed whole in each step)"
        return [(self.latents, how)]


class LangevinWalker(Walker):
    def __init__(self, step: Langevin, chain: Chain) -> None:
        super().__init__(_transition, step.batched, step.batched.gradient, chain, _NUMBER_COUNT, _VECTOR_COUNT)
        self.step = step
        self.rows = [self.kernels[0].bound.view(plate.rows) for plate in step.plates]
        entries = [(rows.ctypes.data, len(rows), p.count) for rows, p in zip(self.rows, step.plates, strict=True)]
        self.plates = np.array([len(entries), *np.ravel(entries)], np.int64)
        self.shared = self.context
        self.factors = np.ones(1) if isinstance(step.schedule, str) else step.schedule
        self.numbers[_SCHEDULE] = _SCHEDULES.index(step.schedule) if isinstance(step.schedule, str) else 0
        self.context = context_of(_transition, [self.shared, self.factors, len(self.factors), self.plates])
        self.numbers[[_MOST_REFUSED, _NOISE]] = _MOST_AT_A_WALL * step.has_walls, math.nan
        counts = [int(share * chain.warmup) for share in _ANCHORINGS]
        self._pauses = {count - chain.warmup for count in counts if count >= 5} if step.plates else set()
        self._draw_rows()
        self.numbers[_STEP] = step.step_size or self._choose_step()

    def _draw_rows(self) -> None:
        for rows, plate in zip(self.rows, self.step.plates, strict=True):
            rows[:] = self.chain.generator.integers(plate.count, size=len(rows))

    def _choose_step(self) -> float:
        surface = Surface(self.step.space, self.chain)
        mode = climb(surface, surface.read(), 200, 1e-9)[0]
        curvature = largest_curvature(surface, mode, self.chain.generator)
        if not curvature > 0:
            raise Error(
                "no step size could be chosen, since the density has no curvature here", hint="Give step_size=."
            )
        if self.step.climbs:
            surface.write(mode)
        if self.step.control_variates and self.step.climbs:
            self._anchor(mode)
        return _SMALL / max(curvature, self._noise(mode) if self.rows else 0)

    def _anchor(self, position: np.ndarray) -> None:
        value, gradient = Surface(self.step.space, self.chain)(position)
        if math.isfinite(value) and np.isfinite(gradient).all():
            self.vectors[[_ANCHOR, _ANCHOR_GRADIENT], : self.size] = position, gradient
            self.numbers[_ANCHORED] = 1

    def _noise(self, position: np.ndarray) -> float:
        """The variance of the gradient's estimate, in the coordinate where it is largest."""
        estimates = np.zeros((40, 2, self.size))
        for here, at_anchor in estimates:
            self._draw_rows()
            self.kernels[0].bound(np.ascontiguousarray(position), here)
            if self.numbers[_ANCHORED]:
                self.kernels[0].bound(self.vectors[_ANCHOR], at_anchor)
        with np.errstate(all="ignore"):
            return float((estimates[:, 0] - estimates[:, 1]).var(0, ddof=1).max(initial=0))

    @property
    def pauses(self) -> set[int]:
        return self._pauses

    def adapt(self, n: int) -> None:
        if not self.numbers[IN_STEP]:
            return
        if self.step.control_variates:
            self._anchor(self.recent(max(self.chain.warmup // 8, 1))[0].mean(0))
        if n == 0:
            self.numbers[_NOISE] = self.numbers[_LAST_STEP] * self._noise(self.vectors[POSITION, : self.size]) / 2

    def raise_failure(self) -> None:
        super().raise_failure()
        if self.numbers[_FAILED_AT]:
            cause = (
                "its steps overshoot further and further"
                if self.numbers[_UNSTABLE] > _MOST_UNSTABLE
                else "its steps land where the density is zero or its gradient is not finite"
            )
            raise Error(
                f"the Langevin chain blew up at iteration {self.numbers[_FAILED_AT]:.0f}: {cause}",
                hint=f"Try a step_size well below {self.numbers[_STEP]:.3g}, or a start nearer the mode with init=. "
                'method="mala" rejects bad steps.',
            )

    def notes(self) -> list[str]:
        notes = [f"The step size was set to {self.numbers[_STEP]:.2g}."] * (self.step.step_size is None)
        notes += ["Control variates were anchored in warm-up."] * bool(self.numbers[_ANCHORED])
        if self.numbers[_NOISE] > 0.1:
            share = float(f"{self.numbers[_NOISE]:.1g}")
            notes.append(f"Noise from the minibatches widens variances by up to about {share:.0%}.")
        return notes


def _schedule(schedule: Any, settings: Settings) -> str | np.ndarray:
    if not callable(schedule):
        return one_of("schedule", schedule, _SCHEDULES)
    warmup = 1000 if settings.warmup is None else settings.warmup
    return tabulated(schedule, warmup + (settings.draws or 1000) * settings.thin)


def _run(program: Program, settings: Settings, step_size: Any, schedule: Any, **batches: Any) -> Posterior:
    fixed_dimension(program, settings.method)
    problem: Problem = problem_of(program)
    if not problem.continuous:
        raise Error(f"{settings.method} needs a continuous latent, and this model has none", hint='Use method="gibbs".')
    if problem.discrete:  # they would change the gradient at the anchor
        batches.pop("control_variates", None)
    size = None if step_size is None else between("step_size", step_size)
    space, factors = problem.space(problem.continuous), _schedule(schedule, settings)
    step = Langevin(space, size, factors, climbs=settings.init is None, **batches)
    post = sample(program, problem.cycle([*problem.gibbs(problem.discrete), step]), settings)
    message = (
        f"{settings.method} is biased: no step is accepted or rejected, so its draws are not exactly the posterior's. "
        f"The bias shrinks with step_size{' and with a larger batch_size' * bool(step.plates)}; "
        'method="mala" and "nuts" have none.'
    )
    if noisy := [note for note in post.plan if note.startswith("Noise")]:
        message += f" {noisy[0]}"
    post._warn(message)
    return post


def ula(
    program: Program, settings: Settings, *, step_size: float | None = None, schedule: Any = "constant"
) -> Posterior:
    return _run(program, settings, step_size, schedule)


def sgld(
    program: Program,
    settings: Settings,
    *,
    step_size: float | None = None,
    batch_size: int = 100,
    schedule: Any = "constant",
    control_variates: bool = True,
) -> Posterior:
    size, anchored = whole("batch_size", batch_size), flag("control_variates", control_variates)
    return _run(program, settings, step_size, schedule, batch_size=size, control_variates=anchored)
