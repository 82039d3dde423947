"""The one loop of the particle filter: select, propagate, weigh.

Particles lie in blocks of `BLOCK`, a row for each value, so that a generated kernel takes one block
through a whole step in vector lanes while it is in the cache, whatever the number of particles.
Half-step 2t selects among the particles of step t - 1, and half-step 2t + 1 propagates them to step t.
"""

from __future__ import annotations

import math

from ppl.runtime.jit import KERNEL, floats, helper, integers, routine, run_kernel, shifted, stream, summing
from ppl.runtime.random import draw_exponential
from ppl.runtime.resampling import draw_ancestors, draw_index
from ppl.runtime.vectors import Pointer, copy, fill

BLOCK = 128
# Rows of a block. SCALED is the weight over the block's largest, and GAIN the log of its last factor.
SCALED, LOG_WEIGHT, GAIN, FIRST_STATE = range(4)
# What a kernel is told and what it answers, besides the step and the largest log weight.
COUNT, PINNED, SHIFT, TOTAL, SQUARES, FAILED, POSITION_OF_FAILURE, DETAILS = range(8)
MOST_DETAILS = 16
PINS = DETAILS + MOST_DETAILS
# Entries of the context.
STEP, AHEAD, DENSITY, STREAM, STATE, PARTICLES, ROWS, STEPS, HORIZON, SCHEME, MOVES = range(1, 12)
CLOUDS, SPARE, CONTROL, NUMBERS, TOPS, WEIGHTS, ANCESTORS, SCRATCH, OFFSETS = range(12, 21)
REPORTED, REPORTED_COUNT, RECORD, RECORD_ROWS, LATENTS, LATENT_COUNT, PLACES, HISTORY = range(21, 29)
# Its numbers.
HALF_STEP, SIDE, LOG_EVIDENCE, LOG_MEAN, ESS, THRESHOLD, DEFENCE, RESAMPLED, ACCEPTED, TRIED, PIN, NUMBER_COUNT = range(
    12
)
# The columns of a step's record; means and then variances follow.
INCREMENT, STEP_ESS, AFTER_RESAMPLING, MOMENTS = range(4)


@helper
def blocks(c: Pointer) -> int:
    return (c[PARTICLES] + BLOCK - 1) // BLOCK


@helper
def count_in(c: Pointer, number: int) -> int:
    return min(c[PARTICLES] - number * BLOCK, BLOCK)


@helper
def block(c: Pointer, number: int) -> Pointer:
    return shifted(floats(c[CLOUDS]), (int(floats(c[NUMBERS])[SIDE]) * blocks(c) + number) * c[ROWS] * BLOCK)


@helper
def row_of(columns: Pointer, k: int, t: int) -> int:
    """`columns` has a first row, a width and a depth for each value of a step."""
    return columns[3 * k] + columns[3 * k + 1] * (t % columns[3 * k + 2])


@helper
def to_spare(c: Pointer, number: int) -> Pointer:
    """A copy of a block, with the control set for a kernel to run on it."""
    spare, source, count, control = floats(c[SPARE]), block(c, number), count_in(c, number), floats(c[CONTROL])
    for row in range(LOG_WEIGHT, c[ROWS]):
        copy(shifted(spare, row * BLOCK), shifted(source, row * BLOCK), count)
    control[COUNT], control[PINNED], control[SHIFT] = count, -1, 0.0
    return spare


@helper
def rescale(c: Pointer, weights: Pointer, tops: Pointer) -> float:
    """Bring weights that are scaled block by block to one scale, and return their total."""
    top, total = -math.inf, 0.0
    for number in range(blocks(c)):
        top = max(top, tops[number])
    for number in range(blocks(c)):
        scale = math.exp(tops[number] - top) if tops[number] > -math.inf else 0.0
        total += _scale(shifted(weights, number * BLOCK), scale, count_in(c, number))
    return total


@summing
def _scale(values: Pointer, scale: float, count: int) -> float:
    total = 0.0
    for i in range(count):
        values[i] *= scale
        total += values[i]
    return total


@helper
def collect_weights(c: Pointer, weights: Pointer) -> float:
    for number in range(blocks(c)):
        copy(shifted(weights, number * BLOCK), block(c, number), count_in(c, number))
    return rescale(c, weights, floats(c[TOPS]))


@helper
def gather(c: Pointer, keeps_weights: bool) -> None:
    """Replace each particle by its ancestor."""
    numbers, offsets, source = floats(c[NUMBERS]), integers(c[OFFSETS]), block(c, 0)
    numbers[SIDE], numbers[LOG_MEAN], numbers[RESAMPLED] = 1 - numbers[SIDE], 0.0, 1
    for number in range(blocks(c)):
        target, count, ancestors = block(c, number), count_in(c, number), shifted(floats(c[ANCESTORS]), number * BLOCK)
        for i in range(count):
            lane = int(ancestors[i]) & (BLOCK - 1)
            offsets[i] = (int(ancestors[i]) - lane) * c[ROWS] + lane
        if not keeps_weights:
            fill(shifted(target, LOG_WEIGHT * BLOCK), 0.0, count)
        for row in range(LOG_WEIGHT if keeps_weights else GAIN if c[MOVES] else FIRST_STATE, c[ROWS]):
            old, new = shifted(source, row * BLOCK), shifted(target, row * BLOCK)
            for i in range(count):
                new[i] = old[offsets[i]]


@helper
def _look_ahead(c: Pointer, t: int) -> float:
    """First-stage weights (Pitt and Shephard, 1999) that sum to one, and their ESS.

    A share of the plain weights is mixed in, which bounds the second-stage weights however poor the guess is.
    """
    weights, plain, tops = floats(c[WEIGHTS]), floats(c[SCRATCH]), shifted(floats(c[TOPS]), blocks(c))
    for number in range(blocks(c)):
        spare = to_spare(c, number)
        tops[number] = run_kernel(integers(c[AHEAD]), spare, floats(c[CONTROL]), t)
        copy(shifted(weights, number * BLOCK), spare, count_in(c, number))
    total, plain_total, squares = rescale(c, weights, tops), collect_weights(c, plain), 0.0
    usable = 0 < total < math.inf
    share = floats(c[NUMBERS])[DEFENCE] if usable else 1.0
    for i in range(c[PARTICLES]):
        weights[i] = (weights[i] * ((1 - share) / total) if usable else 0.0) + plain[i] * (share / plain_total)
        squares += weights[i] ** 2
    return 1 / squares


@helper
def _move(c: Pointer, t: int) -> None:
    """Metropolis steps on each particle's newest states, which the step's own proposal draws again."""
    numbers = floats(c[NUMBERS])
    for number in range(blocks(c)):
        particles, count = block(c, number), count_in(c, number)
        for _ in range(c[MOVES]):
            spare = to_spare(c, number)
            run_kernel(integers(c[STEP]), spare, floats(c[CONTROL]), t)
            numbers[TRIED] += count
            for i in range(count):
                log_ratio = spare[GAIN * BLOCK + i] - particles[GAIN * BLOCK + i]
                if log_ratio >= 0 or log_ratio > -draw_exponential(stream(c[STREAM])):
                    numbers[ACCEPTED] += 1
                    for row in range(GAIN, c[ROWS]):
                        particles[row * BLOCK + i] = spare[row * BLOCK + i]


@helper
def begin(c: Pointer) -> None:
    numbers = floats(c[NUMBERS])
    numbers[LOG_EVIDENCE], numbers[LOG_MEAN], numbers[RESAMPLED] = 0.0, 0.0, 0
    for number in range(blocks(c)):
        fill(shifted(block(c, number), LOG_WEIGHT * BLOCK), 0.0, count_in(c, number))


@helper
def _select(c: Pointer, t: int) -> None:
    numbers, weights, n = floats(c[NUMBERS]), floats(c[WEIGHTS]), c[PARTICLES]
    numbers[RESAMPLED] = 0
    if t == 0:
        begin(c)
    if t == 0 or numbers[THRESHOLD] == 0:
        return
    ess = _look_ahead(c, t) if c[AHEAD] else numbers[ESS]
    if ess >= numbers[THRESHOLD] * n and numbers[THRESHOLD] < 1:
        return
    if c[AHEAD]:
        for number in range(blocks(c)):
            logs = shifted(block(c, number), LOG_WEIGHT * BLOCK)
            for i in range(count_in(c, number)):
                logs[i] -= numbers[LOG_MEAN] + math.log(n * weights[number * BLOCK + i])
    else:
        collect_weights(c, weights)
    draw_ancestors(stream(c[STREAM]), c[SCHEME], weights, n, floats(c[ANCESTORS]), n, floats(c[SCRATCH]))
    gather(c, c[AHEAD] != 0)
    if c[MOVES]:
        _move(c, t - 1)


@summing
def _moments(values: Pointer, weights: Pointer, total: float, count: int) -> tuple[float, float]:
    """A particle of weight zero may hold anything."""
    first, second = 0.0, 0.0
    for i in range(count):
        first += weights[i] * (values[i] if weights[i] > 0 else 0.0)
    mean = first / total
    for i in range(count):
        second += weights[i] * ((values[i] - mean) ** 2 if weights[i] > 0 else 0.0)
    return mean, second / total


@helper
def _summarise(c: Pointer, particles: Pointer, count: int, t: int, share: float, record: Pointer) -> None:
    """Merge a block, which has this share of the weight so far, into the means and variances."""
    means, variances = shifted(record, MOMENTS), shifted(record, MOMENTS + c[REPORTED_COUNT])
    for k in range(c[REPORTED_COUNT]):
        values = shifted(particles, row_of(integers(c[REPORTED]), k, t) * BLOCK)
        mean, variance = _moments(values, particles, floats(c[CONTROL])[TOTAL], count)
        if share < 1:
            gap = mean - means[k]
            mean, variance = means[k] + share * gap, (1 - share) * (variances[k] + share * gap * gap) + share * variance
        means[k], variances[k] = mean, variance


@helper
def _remember(c: Pointer, number: int, t: int) -> None:
    """The history holds each step's latents, and then each particle's ancestor."""
    n, first, count = c[PARTICLES], number * BLOCK, count_in(c, number)
    history = shifted(floats(c[HISTORY]), t * (c[LATENT_COUNT] + 1) * n + first)
    for k in range(c[LATENT_COUNT]):
        copy(shifted(history, k * n), shifted(block(c, number), row_of(integers(c[LATENTS]), k, t) * BLOCK), count)
    parents = shifted(history, c[LATENT_COUNT] * n)
    if floats(c[NUMBERS])[RESAMPLED]:
        copy(parents, shifted(floats(c[ANCESTORS]), first), count)
    else:
        for i in range(count):
            parents[i] = first + i


@helper
def propagate(c: Pointer, t: int) -> bool:
    numbers, control, tops = floats(c[NUMBERS]), floats(c[CONTROL]), floats(c[TOPS])
    record = shifted(floats(c[RECORD]), t % c[RECORD_ROWS] * (MOMENTS + 2 * c[REPORTED_COUNT]))
    top, total, squares = -math.inf, 0.0, 0.0
    for number in range(blocks(c)):
        particles, count = block(c, number), count_in(c, number)
        control[COUNT], control[PINNED], control[SHIFT] = count, numbers[PIN] - number * BLOCK, numbers[LOG_MEAN]
        tops[number] = own_top = run_kernel(integers(c[STEP]), particles, control, t)
        if c[HISTORY]:
            _remember(c, number, t)
        if own_top > -math.inf:
            ratio = math.exp(-abs(own_top - top))
            old, new = (ratio, 1.0) if own_top > top else (1.0, ratio)
            top, total = max(top, own_top), old * total + new * control[TOTAL]
            squares = old * old * squares + new * new * control[SQUARES]
            _summarise(c, particles, count, t, new * control[TOTAL] / total, record)
    if not abs(top) < math.inf or control[FAILED]:
        return False
    numbers[LOG_MEAN], numbers[ESS] = top + math.log(total / c[PARTICLES]), total * total / squares
    numbers[LOG_EVIDENCE] += numbers[LOG_MEAN]
    record[INCREMENT], record[STEP_ESS], record[AFTER_RESAMPLING] = numbers[LOG_MEAN], numbers[ESS], numbers[RESAMPLED]
    return True


@routine(KERNEL, announce="the particle filter")
def advance(c: Pointer, unused: Pointer, also_unused: Pointer, stop: int) -> float:
    """Run up to half-step `stop`. Returns the log evidence so far; minus infinity if a step failed, and stops there."""
    numbers = floats(c[NUMBERS])
    while numbers[HALF_STEP] < stop:
        half = int(numbers[HALF_STEP])
        if half % 2 == 0:
            _select(c, half // 2)
        elif not propagate(c, half // 2):
            return -math.inf
        numbers[HALF_STEP] += 1
    return numbers[LOG_EVIDENCE]


@helper
def trace(c: Pointer) -> float:
    """Write to the state the ancestry of a particle picked by its final weight. Returns the share that changed."""
    changed, count = 0, 0
    n, width, state = c[PARTICLES], c[LATENT_COUNT], floats(c[STATE])
    collect_weights(c, floats(c[WEIGHTS]))
    i = draw_index(stream(c[STREAM]), floats(c[WEIGHTS]), n)
    for t in range(c[STEPS] - 1, -1, -1):
        history, places = shifted(floats(c[HISTORY]), t * (width + 1) * n), shifted(integers(c[PLACES]), t * width)
        for k in range(width):
            if places[k] >= 0:
                changed, count = changed + (state[places[k]] != history[k * n + i]), count + 1
                state[places[k]] = history[k * n + i]
        i = int(history[width * n + i])
    return changed / count
