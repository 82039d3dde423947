"""Draws from tables of weights."""

import math

from ppl.runtime.jit import helper, routine, shifted
from ppl.runtime.random import Stream, draw_uniform
from ppl.runtime.vectors import Pointer

_NEGLIGIBLE = 1e-100  # what underflows beside a weight this large changes no digit of any sum


@helper
def draw_index(s: Stream, weights: Pointer, count: int) -> int:
    """In proportion to the weights; -1 if they have no positive, finite sum."""
    total = 0.0
    for k in range(count):
        total += weights[k]
    threshold, reached, index = draw_uniform(s) * total, 0.0, 0
    for k in range(count - 1):
        reached += weights[k]
        index += reached < threshold  # counted, since a branch here could not be predicted
    return index if 0 < threshold < math.inf else -1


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


@helper
def _filter(own: Pointer, moves: Pointer, filtered: Pointer, length: int, count: int, stride: int) -> None:
    """Filtering weights, when no move has a negligible one."""
    for t in range(length):
        here, before, move = shifted(filtered, t * count), shifted(filtered, (t - 1) * count), (t - 1) * stride
        _weigh(here, shifted(own, t * count), own, 0, count)
        total = 0.0
        for j in range(count):
            predicted = 0.0 if t else 1.0
            for i in range(count if t else 0):
                predicted += before[i] * moves[move + i * count + j]
            here[j] *= predicted
            total += here[j]
        for j in range(count if not 1e-8 < total < 1e8 else 0):
            here[j] /= total


@helper
def _filter_logs(
    own: Pointer, links: Pointer, moves: Pointer, logs: Pointer, length: int, count: int, stride: int
) -> None:
    """The logs of the filtering weights, for when a state that is all but ruled out may be needed later."""
    weights, careful = shifted(logs, length * count), shifted(logs, (length + 1) * count)
    for j in range(count):
        logs[j] = own[j]
    for t in range(1, length):
        before, move, scale = shifted(logs, (t - 1) * count), (t - 1) * stride, -math.inf
        top = _weigh(weights, before, before, 0, count)
        for k in range(move, move + count * count):
            scale = links[k] if links[k] > scale else scale
        for j in range(count):
            total, shift = 0.0, 0.0
            for i in range(count):
                total += weights[i] * moves[move + i * count + j]
            if total < _NEGLIGIBLE:
                total, shift = 0.0, _weigh(careful, before, shifted(links, move + j), count, count) - top - scale
                for i in range(count):
                    total += careful[i]
            logs[t * count + j] = own[t * count + j] + shift + math.log(total)


@routine("d:rppppiiii", announce="the forward filter")
def draw_chains(
    s: Stream,
    single: Pointer,
    pair: Pointer,
    path: Pointer,
    work: Pointer,
    chains: int,
    length: int,
    count: int,
    stride: int,
) -> float:
    """Forward filtering and backward sampling, from log weights.

    `pair[t * stride + i * count + j]` weighs i at t with j at t + 1. A chain that has no possible path is left alone.
    """
    weights, moves, in_logs = shifted(work, length * count), shifted(work, (length + 2) * count), False
    for chain in range(chains):
        own, links = shifted(single, chain * length * count), shifted(pair, chain * length * stride)
        if stride or not chain:
            in_logs = False
            for t in range(length - 1 if stride else 1):
                _weigh(shifted(moves, t * stride), shifted(links, t * stride), links, 0, count * count)
                for k in range(t * stride, t * stride + count * count):
                    in_logs |= moves[k] < _NEGLIGIBLE
        if in_logs:
            _filter_logs(own, links, moves, work, length, count, stride)
        else:
            _filter(own, moves, work, length, count, stride)
        following = 0
        for t in range(length - 1, -1, -1):
            here, move, last = shifted(work, t * count), t * stride + following, t == length - 1
            if in_logs:
                _weigh(weights, here, shifted(links, move), 0 if last else count, count)
            else:
                for i in range(count):
                    weights[i] = here[i] if last else here[i] * moves[move + i * count]
            following = draw_index(s, weights, count)
            if following < 0:
                break
            path[chain * length + t] = following
    return 0.0
