"""The native transition of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

The filter's unbiased estimate stands for the likelihood of the parameters, and is kept with them. An accepted
move takes its path from the same filter. Continuous parameters walk in free coordinates; discrete ones move
one at a time.

Early in warm-up the current estimate is drawn afresh before each move. That chain is not exact, but a lucky
estimate cannot trap it, so the step sizes that it learns are not misled by the filter's noise.
"""

from __future__ import annotations

import math

from ppl.inference.particles import engine
from ppl.runtime.jit import KERNEL, floats, helper, integers, routine, run_kernel, shifted, stream
from ppl.runtime.random import draw_exponential, draw_normal, draw_uniform
from ppl.runtime.vectors import Pointer, copy

# Entries of the context. The first three kernels work on the continuous parameters.
DENSITY, CONSTRAIN, UNCONSTRAIN, PRIOR, FILTER, STATE_SIZE, SIZE, DISCRETE_COUNT = range(1, 9)
NUMBERS, VECTORS, FACTOR, DISCRETE, BACKUP, HISTORY, WARMUP = range(9, 16)
LOG_LIKELIHOOD, LOG_SIZE, ONE_BY_ONE_UNTIL, REFRESHES_UNTIL, FAILED, NUMBER_COUNT = range(6)
POSITION, PROPOSAL, VECTOR_COUNT = range(3)
PLACE, LOW, HIGH, STEP, DISCRETE_COLUMNS = range(5)
_TRIES = 50  # for a filter that keeps some weight, once warm-up is over


@helper
def _filter(c: Pointer) -> float:
    cloud = integers(c[FILTER])
    floats(cloud[engine.NUMBERS])[engine.HALF_STEP] = 0
    if floats(cloud[engine.CONTROL])[engine.FAILED]:  # a mistake in the model, which Python will report
        return -math.inf
    return run_kernel(cloud, floats(0), floats(0), 2 * cloud[engine.STEPS])


@helper
def _refresh(c: Pointer) -> None:
    floats(c[NUMBERS])[LOG_LIKELIHOOD] = _filter(c)
    if floats(c[NUMBERS])[LOG_LIKELIHOOD] > -math.inf:
        engine.trace(integers(c[FILTER]))


@helper
def _decide(c: Pointer, log_prior_ratio: float) -> float:
    """Keep the state, or go back to the backup. Returns the chance of keeping it."""
    cloud, numbers = integers(c[FILTER]), floats(c[NUMBERS])
    new = _filter(c) if abs(log_prior_ratio) < math.inf else -math.inf
    lost = new == -math.inf and numbers[LOG_LIKELIHOOD] == -math.inf  # until a filter survives, follow the prior
    log_ratio = log_prior_ratio + (0.0 if lost else new - numbers[LOG_LIKELIHOOD])
    log_ratio = log_ratio if abs(log_prior_ratio) < math.inf else -math.inf
    if log_ratio > -draw_exponential(stream(cloud[engine.STREAM])):
        numbers[LOG_LIKELIHOOD] = new
        if not lost:
            engine.trace(cloud)
    else:
        copy(floats(cloud[engine.STATE]), floats(c[BACKUP]), c[STATE_SIZE])
    return math.exp(min(log_ratio, 0.0))


@helper
def _walk(c: Pointer, first: int, stop: int, size: float) -> float:
    """A normal step along some columns of the factor."""
    cloud, count = integers(c[FILTER]), c[SIZE]
    state, position, proposal = floats(cloud[engine.STATE]), floats(c[VECTORS]), shifted(floats(c[VECTORS]), count)
    copy(floats(c[BACKUP]), state, c[STATE_SIZE])
    run_kernel(integers(c[UNCONSTRAIN]), position, state, 0)
    copy(proposal, position, count)
    for j in range(first, stop):
        distance = size * draw_normal(stream(cloud[engine.STREAM]))
        for i in range(count):
            proposal[i] += floats(c[FACTOR])[i * count + j] * distance
    before = run_kernel(integers(c[DENSITY]), position, state, 0)
    after = run_kernel(integers(c[DENSITY]), proposal, state, 0)
    run_kernel(integers(c[CONSTRAIN]), proposal, state, 0)
    return _decide(c, after - before)


@helper
def _jump(c: Pointer, adapting: bool) -> float:
    """One discrete parameter takes a symmetric step or, if it has few values, any other one."""
    cloud = integers(c[FILTER])
    state, random = floats(cloud[engine.STATE]), stream(cloud[engine.STREAM])
    own = shifted(floats(c[DISCRETE]), int(draw_uniform(random) * c[DISCRETE_COUNT]) * DISCRETE_COLUMNS)
    place, others = int(own[PLACE]), own[HIGH] - own[LOW]
    anywhere = others < 8 or (others < 1e6 and draw_uniform(random) < 0.2)
    if anywhere:
        value = own[LOW] + math.floor(draw_uniform(random) * others)
        value += value >= state[place]
    else:
        z = draw_normal(random)
        value = state[place] + math.copysign(1 + math.floor(abs(z) * own[STEP]), z)
    chance = 0.0
    if own[LOW] <= value <= own[HIGH]:
        copy(floats(c[BACKUP]), state, c[STATE_SIZE])
        before = run_kernel(integers(c[PRIOR]), state, state, 0)
        state[place] = value
        chance = _decide(c, run_kernel(integers(c[PRIOR]), state, state, 0) - before)
    if adapting and not anywhere:
        own[STEP] = min(max(own[STEP] * math.exp(0.5 * (chance - 0.3)), 0.5), 1e12)
    return chance


@helper
def _update_continuous(c: Pointer, n: int) -> float:
    numbers, count, random = floats(c[NUMBERS]), c[SIZE], stream(integers(c[FILTER])[engine.STREAM])
    if n < numbers[ONE_BY_ONE_UNTIL]:
        chance = 0.0
        for i in range(count):
            chance = _walk(c, i, i + 1, 2.4)
            floats(c[FACTOR])[i * count + i] *= math.exp(2 * (chance - 0.35) / (1 + (n + c[WARMUP]) / 20))
        return chance
    # One step in ten is much longer or shorter, for other modes and for narrow places.
    stretch = 4 * draw_uniform(random) - 2.5 if draw_uniform(random) < 0.1 else 0.0
    chance = _walk(c, 0, count, math.exp(numbers[LOG_SIZE] + stretch))
    if n < numbers[REFRESHES_UNTIL]:
        numbers[LOG_SIZE] += 0.15 * (chance - 0.25)
    return chance


@routine(KERNEL, announce="particle marginal Metropolis-Hastings")
def transition(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    numbers, state = floats(c[NUMBERS]), floats(integers(c[FILTER])[engine.STATE])
    if numbers[FAILED]:
        return 0.0
    if n < numbers[REFRESHES_UNTIL] or numbers[LOG_LIKELIHOOD] == -math.inf:
        for _ in range(_TRIES if n >= 0 else 1):
            _refresh(c)
            if numbers[LOG_LIKELIHOOD] > -math.inf:
                break
        if n >= 0 and numbers[LOG_LIKELIHOOD] == -math.inf:
            numbers[FAILED] = 1
            return 0.0
    chance = _jump(c, n < numbers[REFRESHES_UNTIL]) if c[DISCRETE_COUNT] else 0.0
    if c[SIZE]:
        chance = _update_continuous(c, n)
    elif not c[DISCRETE_COUNT]:
        copy(floats(c[BACKUP]), state, c[STATE_SIZE])
        chance = _decide(c, 0.0)
    if n < 0 and c[SIZE]:
        run_kernel(integers(c[UNCONSTRAIN]), shifted(floats(c[HISTORY]), (n + c[WARMUP]) * c[SIZE]), state, 0)
    statistics[0], statistics[1] = chance, numbers[LOG_LIKELIHOOD]
    return 0.0
