"""Draws from tables of weights."""

import math

from ppl.runtime.jit import helper, routine, shifted
from ppl.runtime.random import Stream, draw_uniform
from ppl.runtime.vectors import Pointer


@helper
def draw_index(s: Stream, weights: Pointer, count: int) -> int:
    """In proportion to the weights; -1 if they have no positive, finite sum."""
    total = 0.0
    for k in range(count):
        total += weights[k]
    threshold, reached = draw_uniform(s) * total, 0.0
    for k in range(count if 0 < total < math.inf else 0):
        reached += weights[k]
        if reached >= threshold:
            return k
    return -1


@routine("d:rpi")
def pick(s: Stream, weights: Pointer, count: int) -> float:
    return draw_index(s, weights, count)


@helper
def _weigh(out: Pointer, logs: Pointer, more: Pointer, stride: int, count: int) -> float:
    """out = exp(logs + more - top), with NaN as no weight. Returns top."""
    top = -math.inf
    for k in range(count):
        out[k] = logs[k] + (more[k * stride] if stride else 0.0)
        top = out[k] if out[k] > top else top
    for k in range(count):
        out[k] = 1.0 if out[k] == top > -math.inf else math.exp(out[k] - top) if out[k] < top else 0.0
    return top


@routine("d:rppppiii")
def draw_chains(
    s: Stream, single: Pointer, pair: Pointer, path: Pointer, work: Pointer, chains: int, length: int, count: int
) -> float:
    """Forward filtering and backward sampling, in logs. `pair[t, i, j]` weighs i at t with j at t + 1."""
    weights = shifted(work, length * count)
    for chain in range(chains):
        own, links = shifted(single, chain * length * count), shifted(pair, chain * length * count * count)
        for t in range(length):
            for j in range(count):
                work[t * count + j] = own[t * count + j]
                if t:
                    top, total = (
                        _weigh(
                            weights,
                            shifted(work, (t - 1) * count),
                            shifted(links, (t - 1) * count * count + j),
                            count,
                            count,
                        ),
                        0.0,
                    )
                    for i in range(count):
                        total += weights[i]
                    work[t * count + j] += top + math.log(total)
        following = 0
        for t in range(length - 1, -1, -1):
            _weigh(
                weights,
                shifted(work, t * count),
                shifted(links, t * count * count + following),
                count * (t < length - 1),
                count,
            )
            following = draw_index(s, weights, count)
            if following < 0:
                break
            path[chain * length + t] = following
    return 0.0
