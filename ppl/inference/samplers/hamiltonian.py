"""NUTS, HMC and MALA, and their warm-up.

The step size follows dual averaging (Hoffman and Gelman, 2014). The metric's diagonal is
sqrt(var(draws) / var(gradients)), from short overlapping windows, as in nutpie; at a few points in
warm-up `metric.correlations` may add directions to it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ppl.inference.samplers import metric
from ppl.inference.samplers.space import (
    GRADIENT,
    LOG_DENSITY,
    NUMBERS,
    POSITION,
    RANK,
    SCALE,
    SIZE,
    STREAM,
    WARMUP,
    WIDTH,
    Space,
    Walker,
    catch_up,
    publish,
    vector,
)
from ppl.inference.samplers.standardising import Standardiser
from ppl.inference.samplers.trajectories import (
    ACCEPTANCE,
    DEPTH,
    DIVERGED,
    STEPS,
    SYMMETRIC_ACCEPTANCE,
    TRAJECTORY_NUMBERS,
    TRAJECTORY_VECTORS,
    fixed_length,
    no_u_turn,
    one_step_error,
)
from ppl.inference.steps import Chain, Step
from ppl.runtime.jit import KERNEL, floats, helper, routine, shifted, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.vectors import Lanes, Pointer, assign, fill, fused

KINDS = ("nuts", "hmc", "mala")
(
    _KIND, _TARGET, _MAX_DEPTH, _LENGTH, _SIZE, _SEARCH, _ADAPTS_SIZE, _ADAPTS_SCALE, _ANCHOR, _ERROR, _AVERAGE,
    _UPDATES, _OLD_COUNT, _NEW_COUNT, _STEPS_TAKEN, _STEPS_THEN, _DONE_THEN, _HIGHEST_TARGET,
    _CAREFUL_SHARE, _NUMBER_COUNT,
) = range(TRAJECTORY_NUMBERS, TRAJECTORY_NUMBERS + 20)  # fmt: skip
# A window is the means of position and gradient, then their sums of squares.
_OLD_WINDOW, _NEW_WINDOW, _VECTOR_COUNT = (TRAJECTORY_VECTORS + offset for offset in (0, 4, 8))
_EARLY, _LAST = 0.3, 0.85  # shares of warm-up: short windows until the first, a fixed metric from the second
_CHECKPOINTS = (0.025, 0.05, 0.1, 0.2, 0.4, 0.7)
_FEWEST_DRAWS = 20
_SHORTEST_TRAJECTORY = 3
_WARY_SHARE = 1 / 4
_USUAL_TARGET, _CAUTIOUS_TARGET = 0.8, 0.97


@fused()
def _welford(mean: Lanes, squares: Lanes, x: Lanes, weight: Lanes) -> None:
    before = x - mean
    squares.set(squares + before * (x - mean.set(mean + weight * before)))


@helper
def _search_size(c: Pointer) -> None:
    """Double or halve the step until one step's acceptance crosses a half; then restart the averaging."""
    numbers = floats(c[NUMBERS])
    size = numbers[_SIZE]
    growing = one_step_error(c, size) < 0.7
    for _ in range(100):
        size *= 2.0 if growing else 0.5
        if (one_step_error(c, size) < 0.7) != growing or size > 1e3:
            break
    numbers[_SIZE] = size = 0.5 * size if growing else size
    numbers[_ANCHOR], numbers[_AVERAGE] = math.log(3 * size), math.log(size)
    numbers[_ERROR] = numbers[_UPDATES] = numbers[_SEARCH] = 0.0


@helper
def _adapt_size(numbers: Pointer, acceptance: float, last: bool) -> None:
    numbers[_UPDATES] = count = numbers[_UPDATES] + 1
    numbers[_ERROR] += (numbers[_TARGET] - acceptance - numbers[_ERROR]) / (count + 10)
    log_size = min(numbers[_ANCHOR] - numbers[_ERROR] * math.sqrt(count) / 0.1, 7.0)
    numbers[_AVERAGE] += (log_size - numbers[_AVERAGE]) * count**-0.75
    numbers[_SIZE] = math.exp(numbers[_AVERAGE] if last else log_size)


@helper
def _adapt_scale(c: Pointer, window: int) -> None:
    numbers, width = floats(c[NUMBERS]), c[WIDTH]
    old, new, scale = vector(c, _OLD_WINDOW), vector(c, _NEW_WINDOW), vector(c, SCALE)
    numbers[_OLD_COUNT] += 1
    numbers[_NEW_COUNT] += 1
    _welford(old, shifted(old, 2 * width), vector(c, POSITION), 1 / numbers[_OLD_COUNT], 2 * width)
    _welford(new, shifted(new, 2 * width), vector(c, POSITION), 1 / numbers[_NEW_COUNT], 2 * width)
    if numbers[_NEW_COUNT] >= window:
        assign(old, new, 4 * width)
        fill(new, 0.0, 4 * width)
        numbers[_OLD_COUNT], numbers[_NEW_COUNT] = numbers[_NEW_COUNT], 0.0
    if numbers[_OLD_COUNT] >= 3:
        for i in range(c[SIZE]):
            draws, gradients = old[2 * width + i], old[3 * width + i]
            # A constant gradient, as in an exponential tail, says nothing: the draws alone decide.
            variance = math.sqrt(draws / gradients) if gradients > 0 else draws / numbers[_OLD_COUNT]
            scale[i] = math.sqrt(variance) if 1e-200 < variance < 1e200 else scale[i]
        numbers[_SEARCH] = numbers[_SEARCH] or numbers[_OLD_COUNT] == 3


@routine(KERNEL, announce="the gradient samplers")
def _transition(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    numbers, done = floats(c[NUMBERS]), n + c[WARMUP]
    catch_up(c)
    if done == 0 and n < 0:
        for i in range(c[SIZE]):
            slope = abs(vector(c, GRADIENT)[i])
            vector(c, SCALE)[i] = 1 / math.sqrt(slope) if 1 < slope < math.inf else 1.0
    if numbers[_SEARCH] and numbers[_ADAPTS_SIZE]:
        _search_size(c)
    size, depth = numbers[_SIZE], int(numbers[_MAX_DEPTH])
    if n < 0:  # long trajectories are wasted while the metric is still rough
        depth = min(depth, 5 + int(50 * done / c[WARMUP]))
    if numbers[_KIND] == 0:
        careful = n >= 0 and numbers[_ADAPTS_SIZE] and draw_uniform(stream(c[STREAM])) < numbers[_CAREFUL_SHARE]
        moved = no_u_turn(c, 0.4 * size if careful else size, depth)
    else:
        # Jitter breaks resonances, and its small steps get the chain out of narrow places.
        random = stream(c[STREAM])
        longest = 1.0 if numbers[_KIND] == 2 else min(2 * numbers[_LENGTH] / size, 2.0**depth)
        jitter = draw_uniform(random)
        moved = fixed_length(c, size * (1.2 - jitter**3), 1 + int(draw_uniform(random) * longest))
    for k in range(5):
        statistics[2 + k] = numbers[ACCEPTANCE + k]
    statistics[0], statistics[1], statistics[7] = numbers[LOG_DENSITY], size, numbers[DEPTH] == depth
    numbers[_STEPS_TAKEN] += numbers[STEPS]
    if n < 0:
        early = done < _EARLY * c[WARMUP]
        if moved and numbers[_ADAPTS_SCALE] and done < _LAST * c[WARMUP]:
            _adapt_scale(c, (10 if early else 80) * (4 if numbers[_KIND] == 2 else 1))
        if numbers[DIVERGED] and not early and numbers[_UPDATES] > 10:
            numbers[_CAREFUL_SHARE] = _WARY_SHARE
            if math.log(size) < numbers[_AVERAGE] + 0.5:  # larger steps are only the averaging's experiments
                numbers[_TARGET] += (numbers[_HIGHEST_TARGET] - numbers[_TARGET]) / 2
        if numbers[_ADAPTS_SIZE]:
            _adapt_size(numbers, numbers[ACCEPTANCE if early else SYMMETRIC_ACCEPTANCE], n == -1)
    publish(c, moved, n)
    return 0.0


@dataclass(frozen=True)
class Tuning:
    target_accept: float | None = None  # None starts at the usual one, which NUTS raises if warm-up diverges
    step_size: float | None = None  # None adapts it
    metric: str = "auto"
    max_depth: int = 10
    length: float = 2.0  # the mean length of an HMC trajectory, in standard deviations


class Hamiltonian(Step):
    statistics = (
        "lp", "step_size", "acceptance_rate", "n_steps", "diverging", "energy", "tree_depth", "reached_max_treedepth",
    )  # fmt: skip

    def __init__(self, space: Space, kind: str, tuning: Tuning) -> None:
        self.space, self.kind, self.latents, self.tuning = space, kind, space.names, tuning

    def start(self, chain: Chain) -> Walker:
        return _Walker(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [(self.latents, self.kind.upper())]


def _careful_share(space: Space) -> float:
    """How often NUTS takes small steps, which free a chain from a narrow place such as a funnel's neck."""
    if not space.funnels:
        return 1 / 64
    return 1 / 16 if space.funnels <= space.free.standardised.keys() else _WARY_SHARE


class _Walker(Walker):
    def __init__(self, step: Hamiltonian, chain: Chain) -> None:
        super().__init__(_transition, step.space, step.space.gradient, chain, _NUMBER_COUNT, _VECTOR_COUNT)
        self.kind, self.tuning, tuning = step.kind, step.tuning, step.tuning
        self.first_target = tuning.target_accept or _USUAL_TARGET
        settings = {_KIND: KINDS.index(step.kind), _TARGET: self.first_target, _MAX_DEPTH: tuning.max_depth}
        # A trajectory of fixed length meets a wall however small its steps are.
        cautious = step.kind == "nuts" and tuning.target_accept is None
        settings |= {_HIGHEST_TARGET: _CAUTIOUS_TARGET if cautious else self.first_target}
        settings |= {_CAREFUL_SHARE: _careful_share(step.space)}
        settings |= {_LENGTH: tuning.length, _SIZE: tuning.step_size or 0.25, _ADAPTS_SIZE: tuning.step_size is None}
        self.numbers[[*settings, _SEARCH, _ADAPTS_SCALE]] = [*settings.values(), 1, 1]
        counts = [int(share * chain.warmup) for share in _CHECKPOINTS]
        self._pauses = {count - chain.warmup for count in counts if count >= _FEWEST_DRAWS}
        self.standardiser = Standardiser(self) if step.space.free.standardised else None
        self.own_memory += [self.standardiser.centredness] if self.standardiser else []

    @property
    def pauses(self) -> set[int]:
        return self._pauses

    @property
    def work(self) -> float:
        return super().work + self.numbers[_STEPS_TAKEN] * (200 + self.size * (3 + self.numbers[RANK] / 2))

    def adapt(self, n: int) -> None:
        done, numbers = n + self.chain.warmup, self.numbers
        steps = (numbers[_STEPS_TAKEN] - numbers[_STEPS_THEN]) / (done - numbers[_DONE_THEN])
        numbers[_STEPS_THEN], numbers[_DONE_THEN] = numbers[_STEPS_TAKEN], done
        early = done < _EARLY * self.chain.warmup
        if self.size > 1 and (self.tuning.metric == "dense" or (self.tuning.metric == "auto" and self._pays(n, steps))):
            self._adapt_directions(2 * done // 3)
        if self.standardiser and early:
            self.standardiser.refit(2 * done // 3)
            self.vectors[_OLD_WINDOW:_VECTOR_COUNT] = numbers[[_OLD_COUNT, _NEW_COUNT]] = 0
            numbers[_SEARCH] = 1

    def _pays(self, n: int, steps: float) -> bool:
        """Whether looking for directions now could save more work than it takes, with trajectories this long."""
        later = [pause for pause in self._pauses if pause > n]
        if self.kind != "nuts" or (self.numbers[RANK] and not later):
            return True
        if not later:
            return steps >= _SHORTEST_TRAJECTORY + 2
        avoidable = (steps - _SHORTEST_TRAJECTORY) * self.work / self.numbers[_STEPS_TAKEN] * (min(later) - n)
        return bool(avoidable > metric.work(2 * (n + self.chain.warmup) // 3, self.size))

    def _adapt_directions(self, count: int) -> None:
        numbers, dense = self.numbers, self.tuning.metric == "dense"
        # Each direction costs two products in each of a step's two halves.
        work = self.kernels[0].work / max(numbers[_STEPS_TAKEN], 1)
        affordable = len(self.basis) if dense else int(max(2 * work, 2000) / self.size)
        found = metric.correlations(*self.recent(count), affordable, dense)
        if found is not None and (len(found[2]) or numbers[RANK]):
            self.set_metric(*found)
            numbers[_SEARCH], numbers[_ADAPTS_SCALE] = 1, not len(found[2])

    def notes(self) -> list[str]:
        rank = self.numbers[RANK]
        form = "dense" if rank == self.size else "low-rank" if rank else "diagonal"
        notes = [f"{self.kind.upper()} used a {form} metric."]
        if self.numbers[_TARGET] > self.first_target and self.numbers[_ADAPTS_SIZE]:
            notes.append(f"{self.kind.upper()} took smaller steps than usual, since warm-up diverged.")
        return notes + (self.standardiser.notes() if self.standardiser else [])
