"""Resampling: `n` ancestors from `count` weights, each picked `n * weight / total` times on average.

Weights need not be normalised, but their total must be positive and finite. A zero weight is never picked.
Ancestors are written in increasing order, as floats, which is how generated code stores integers.
See Douc, Cappé and Moulines (2005) for the four schemes.
"""

import math

import numpy as np

from ppl.runtime.jit import helper, routine, summing
from ppl.runtime.random import Stream, draw_exponential, draw_uniform
from ppl.runtime.vectors import Pointer

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


@summing
def _total(weights: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i]
    return total


@helper
def _carry_forward(ancestors: Pointer, marks: Pointer, n: int) -> None:
    """Each particle marked the slot of its first child. Merging points with weights instead would mispredict."""
    latest = 0.0
    for k in range(n):
        latest = marks[k] if marks[k] > latest else latest
        ancestors[k] = latest


@helper
def _systematic(s: Stream, weights: Pointer, count: int, scale: float, marks: Pointer, n: int) -> None:
    position = draw_uniform(s)
    for i in range(count):
        marks[min(int(position), n)] = i
        position += weights[i] * scale


@helper
def _stratified(
    s: Stream, weights: Pointer, count: int, scale: float, offsets: Pointer, marks: Pointer, n: int
) -> None:
    for k in range(n):
        offsets[k] = draw_uniform(s)
    position = 0.0
    for i in range(count):
        stratum = min(int(position), n - 1)
        marks[stratum + (offsets[stratum] < position - stratum)] = i
        position += weights[i] * scale


@helper
def _sorted_uniforms(s: Stream, points: Pointer, n: int) -> None:
    """Between 0 and n, from exponential spacings, and then a point that nothing reaches."""
    total = 0.0
    for k in range(n):
        total += draw_exponential(s)
        points[k] = total
    scale = n / (total + draw_exponential(s))
    for k in range(n):
        points[k] *= scale
    points[n] = math.inf


@helper
def _multinomial(
    s: Stream, weights: Pointer, count: int, scale: float, residual: bool, ancestors: Pointer, points: Pointer, n: int
) -> None:
    """If `residual`, the whole part of each expected count is certain and only the fractions are drawn."""
    random = n
    if residual:
        for i in range(count):
            random -= int(weights[i] * scale)
    _sorted_uniforms(s, points, max(random, 0))
    position, point, slot = 0.0, 0, 0
    for i in range(count):
        expected = weights[i] * scale
        certain = int(expected) if residual else 0
        for _ in range(min(certain, n - slot)):
            ancestors[slot] = i
            slot += 1
        position += expected - certain
        while points[point] < position and slot < n:
            ancestors[slot] = i
            point, slot = point + 1, slot + 1
    for k in range(slot, n):  # rounding left the last point beyond the total
        ancestors[k] = count - 1


@helper
def draw_ancestors(
    s: Stream, scheme: int, weights: Pointer, count: int, ancestors: Pointer, n: int, scratch: Pointer
) -> float:
    """`scheme` indexes `SCHEMES`; `scratch` holds n + 1 floats. Returns the total weight."""
    total = _total(weights, count)
    scale = n / total
    if not 0 < scale < math.inf:
        for k in range(n):
            ancestors[k] = min(k, count - 1)
        return total
    while weights[count - 1] == 0:
        count -= 1
    if scheme >= 2:
        _multinomial(s, weights, count, scale, scheme == 2, ancestors, scratch, n)
        return total
    for k in range(n):
        scratch[k] = 0.0
    if scheme == 0:
        _systematic(s, weights, count, scale, scratch, n)
    else:
        _stratified(s, weights, count, scale, ancestors, scratch, n)
    _carry_forward(ancestors, scratch, n)
    return total


@helper
def draw_index(s: Stream, weights: Pointer, count: int) -> int:
    """A single ancestor."""
    left, last = draw_uniform(s) * _total(weights, count), 0
    for i in range(count):
        if weights[i] > 0:
            left, last = left - weights[i], i
            if left < 0:
                break
    return last


@routine("d:ripipip")
def resample(
    s: Stream, scheme: int, weights: Pointer, count: int, ancestors: Pointer, n: int, scratch: Pointer
) -> float:
    return draw_ancestors(s, scheme, weights, count, ancestors, n, scratch)


@routine("d:rpi")
def pick(s: Stream, weights: Pointer, count: int) -> float:
    return float(draw_index(s, weights, count))


def ancestors_of(stream: np.ndarray, weights: np.ndarray, n: int, scheme: str = "systematic") -> np.ndarray:
    """From Python: the ancestors as integers."""
    ancestors, weights = np.empty(n), np.ascontiguousarray(weights, float)
    resample(stream, SCHEMES.index(scheme), weights, len(weights), ancestors, n, np.empty(n + 1))
    return ancestors.astype(np.int64)
