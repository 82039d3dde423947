"""A slice sampler for one coordinate (Neal, 2003: stepping out, then shrinkage), turned inside out.

The caller owns the loop, so that generated code can hold the density just once:

    slice_start(machine, x, width, low, high)
    while slice_next(stream, machine, log density at machine[0]): ...

`machine[0]` is then the new value. For integers, slice the density of floor(x) on [low, high + 1).
"""

import math

from ppl.runtime.jit import helper, routine
from ppl.runtime.random import Stream, draw_exponential, draw_uniform
from ppl.runtime.vectors import Pointer

_POINT, _PHASE, _ORIGIN, _WIDTH, _LOW, _HIGH, _LEVEL, _LEFT, _RIGHT, _LEFT_STEPS, _RIGHT_STEPS, SLICE_MEMORY = range(12)
_AT_ORIGIN, _GOING_LEFT, _GOING_RIGHT, _SHRINKING = range(4)
_MOST_STEPS, _MOST_SHRINKS = 64, 2200  # halving can pass through every float in fewer


@helper
def slice_start(m: Pointer, x: float, width: float, low: float, high: float) -> None:
    m[_POINT], m[_PHASE], m[_ORIGIN], m[_WIDTH], m[_LOW], m[_HIGH] = x, _AT_ORIGIN, x, width, low, high


@helper
def slice_next(s: Stream, m: Pointer, log_density: float) -> bool:
    inside = m[_LEVEL] < log_density < math.inf
    if m[_PHASE] == _AT_ORIGIN:
        m[_LEVEL] = log_density - draw_exponential(s) if log_density == log_density else -math.inf
        m[_LEFT] = m[_ORIGIN] - m[_WIDTH] * draw_uniform(s)
        m[_RIGHT] = m[_LEFT] + m[_WIDTH]
        m[_LEFT_STEPS] = int(_MOST_STEPS * draw_uniform(s))
        m[_RIGHT_STEPS], m[_PHASE] = _MOST_STEPS - 1 - m[_LEFT_STEPS], _GOING_LEFT
    elif m[_PHASE] == _GOING_LEFT:
        m[_LEFT], m[_LEFT_STEPS] = m[_LEFT] - m[_WIDTH] * inside, (m[_LEFT_STEPS] - 1) * inside
    elif m[_PHASE] == _GOING_RIGHT:
        m[_RIGHT], m[_RIGHT_STEPS] = m[_RIGHT] + m[_WIDTH] * inside, (m[_RIGHT_STEPS] - 1) * inside
    elif inside or m[_POINT] == m[_ORIGIN] or m[_PHASE] > _MOST_SHRINKS:
        m[_POINT] = m[_POINT] if inside else m[_ORIGIN]
        return False
    else:
        m[_LEFT if m[_POINT] < m[_ORIGIN] else _RIGHT] = m[_POINT]
    if m[_PHASE] == _GOING_LEFT and m[_LEFT_STEPS] > 0 and m[_LEFT] > m[_LOW]:
        m[_POINT] = m[_LEFT]
    elif m[_PHASE] <= _GOING_RIGHT and m[_RIGHT_STEPS] > 0 and m[_RIGHT] < m[_HIGH]:
        m[_POINT], m[_PHASE] = m[_RIGHT], _GOING_RIGHT
    else:
        left, right = max(m[_LEFT], m[_LOW]), min(m[_RIGHT], m[_HIGH])
        m[_POINT], m[_PHASE] = left + (right - left) * draw_uniform(s), max(m[_PHASE] + 1, _SHRINKING)
    return True


@routine("d:pdddd")
def begin(m: Pointer, x: float, width: float, low: float, high: float) -> float:
    slice_start(m, x, width, low, high)
    return 1.0


@routine("d:rpd")
def go_on(s: Stream, m: Pointer, log_density: float) -> float:
    return 1.0 if slice_next(s, m, log_density) else 0.0
