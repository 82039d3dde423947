"""Hamiltonian trajectories in the metric's own coordinates, where the momentum is a standard normal.

`no_u_turn` is multinomial NUTS (Hoffman and Gelman, 2014; Betancourt, 2017), built leaf by leaf.
`fixed_length` is HMC (Neal, 2011); with one step it is MALA.
"""

import math

from ppl.inference.samplers.space import (
    GRADIENT,
    LOG_DENSITY,
    NUMBERS,
    POSITION,
    RANK,
    SCALE,
    SHARED_NUMBERS,
    SHARED_VECTORS,
    STREAM,
    WIDTH,
    colour,
    draw_standard,
    evaluate,
    vector,
    whiten_gradient,
)
from ppl.runtime.jit import floats, helper, shifted, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.vectors import Lanes, Pointer, advance, assign, fused, inner

DEEPEST = 20
_DIVERGENCE = 1000.0  # an energy error this large means that the integrator has failed

# What the last trajectory did. The first five are the statistics of a draw.
ACCEPTANCE, STEPS, DIVERGED, ENERGY, DEPTH, SYMMETRIC_ACCEPTANCE, TRAJECTORY_NUMBERS = range(
    SHARED_NUMBERS, SHARED_NUMBERS + 7
)
# A point is a position, its gradient, a momentum and the whitened gradient. A subtree is its first and
# last momenta and the sum of them all.
_ENDS = SHARED_VECTORS
_CANDIDATE, _SCRATCH, _SUM, _TREE_SUM, _JOIN, _SUBTREES = (_ENDS + 8 + offset for offset in (0, 2, 3, 4, 5, 6))
TRAJECTORY_VECTORS = _SUBTREES + 3 * DEEPEST


@fused(sums=1)
def _kick(momentum: Lanes, size: Lanes, force: Lanes) -> tuple[Lanes]:
    new = momentum.set(momentum + size * force)
    return (new * new,)


@fused()
def _kick_and_drift(position: Lanes, momentum: Lanes, force: Lanes, scale: Lanes, half: Lanes, size: Lanes) -> None:
    position.set(position + size * scale * momentum.set(momentum + half * force))


@fused(sums=1)
def _whiten_and_kick(momentum: Lanes, force: Lanes, gradient: Lanes, scale: Lanes, half: Lanes) -> tuple[Lanes]:
    new = momentum.set(momentum + half * force.set(gradient * scale))
    return (new * new,)


@fused(sums=6)
def _join(
    total: Lanes, a_first: Lanes, a_last: Lanes, a_sum: Lanes, b_first: Lanes, b_last: Lanes, b_sum: Lanes
) -> tuple[Lanes, ...]:
    """The U-turn criteria of two trees joined, and of each with the nearest point of the other."""
    both, left, right = total.set(a_sum + b_sum), a_sum + b_first, b_sum + a_last
    return both * a_first, both * b_last, left * a_first, left * b_first, right * a_last, right * b_last


@helper
def _goes_on(c: tuple[float, ...]) -> bool:
    return (c[0] > 0) & (c[1] > 0) & (c[2] > 0) & (c[3] > 0) & (c[4] > 0) & (c[5] > 0)


@helper
def _launch(c: Pointer, point: Pointer) -> float:
    """Start from the current position with a new momentum. Returns the energy."""
    width = c[WIDTH]
    momentum = shifted(point, 2 * width)
    assign(point, vector(c, POSITION), 2 * width)
    draw_standard(c, momentum)
    whiten_gradient(c, shifted(point, 3 * width), vector(c, GRADIENT), vector(c, _SCRATCH))
    return 0.5 * inner(momentum, momentum, width)[0] - floats(c[NUMBERS])[LOG_DENSITY]


@helper
def _leapfrog(c: Pointer, point: Pointer, size: float) -> tuple[float, float]:
    """One step, in place. Returns the log density and the energy."""
    width, scratch = c[WIDTH], vector(c, _SCRATCH)
    gradient, momentum, force = shifted(point, width), shifted(point, 2 * width), shifted(point, 3 * width)
    if floats(c[NUMBERS])[RANK] == 0:  # a diagonal metric takes two passes over the vectors, not eight
        _kick_and_drift(point, momentum, force, vector(c, SCALE), 0.5 * size, size, width)
        log_density = evaluate(c, point, gradient)
        twice_kinetic = _whiten_and_kick(momentum, force, gradient, vector(c, SCALE), 0.5 * size, width)[0]
        return log_density, 0.5 * twice_kinetic - log_density
    advance(momentum, 0.5 * size, force, width)
    colour(c, scratch, momentum)
    advance(point, size, scratch, width)
    log_density = evaluate(c, point, gradient)
    whiten_gradient(c, force, gradient, scratch)
    return log_density, 0.5 * _kick(momentum, 0.5 * size, force, width)[0] - log_density


@helper
def one_step_error(c: Pointer, size: float) -> float:
    point = vector(c, _ENDS)
    start = _launch(c, point)
    return _leapfrog(c, point, size)[1] - start


@helper
def fixed_length(c: Pointer, size: float, steps: int) -> bool:
    numbers, point = floats(c[NUMBERS]), vector(c, _ENDS)
    energy = start = _launch(c, point)
    log_density, taken = 0.0, 0
    while taken < steps and energy - start < _DIVERGENCE:
        log_density, energy = _leapfrog(c, point, size)
        taken += 1
    diverged = not energy - start < _DIVERGENCE
    acceptance = 0.0 if diverged else math.exp(min(start - energy, 0.0))
    accepted = draw_uniform(stream(c[STREAM])) < acceptance
    if accepted:
        assign(vector(c, POSITION), point, 2 * c[WIDTH])
        numbers[LOG_DENSITY] = log_density
    numbers[ACCEPTANCE] = numbers[SYMMETRIC_ACCEPTANCE] = acceptance
    numbers[STEPS], numbers[DIVERGED], numbers[ENERGY] = taken, diverged, energy if accepted else start
    return accepted


@helper
def no_u_turn(c: Pointer, size: float, max_depth: int) -> bool:
    numbers, random, width = floats(c[NUMBERS]), stream(c[STREAM]), c[WIDTH]
    candidate, subtree_sum, tree_sum, join = (
        vector(c, _CANDIDATE),
        vector(c, _SUM),
        vector(c, _TREE_SUM),
        vector(c, _JOIN),
    )
    start = _launch(c, vector(c, _ENDS))
    assign(vector(c, _ENDS + 4), vector(c, _ENDS), 4 * width)
    assign(tree_sum, vector(c, _ENDS + 2), width)
    tree_weight, acceptance, symmetric, steps, depth = 1.0, 0.0, 0.0, 0, 0
    growing, diverged, moved = True, False, False
    numbers[ENERGY] = start
    while growing and depth < max_depth:
        forward = draw_uniform(random) < 0.5
        point, far = vector(c, _ENDS + 4 * forward), vector(c, _ENDS + 6 - 4 * forward)
        momentum = first = total = shifted(point, 2 * width)
        assign(join, momentum, width)
        subtree_weight, chosen_density, chosen_energy = 0.0, 0.0, 0.0
        for leaf in range(1 << depth):
            log_density, energy = _leapfrog(c, point, size if forward else -size)
            steps += 1
            if not energy - start < _DIVERGENCE:
                growing, diverged = False, True
                break
            weight = math.exp(min(start - energy, 600.0))
            acceptance += min(weight, 1.0)
            symmetric += 2 * min(weight, 1.0) / (1 + weight)
            subtree_weight += weight
            if draw_uniform(random) * subtree_weight < weight:
                assign(candidate, point, 2 * width)
                chosen_density, chosen_energy = log_density, energy
            # Each set bit at the low end of `leaf` is a finished subtree of that size, waiting for this one.
            first, total, level = momentum, momentum, 0
            while growing and (leaf >> level) & 1:
                left = vector(c, _SUBTREES + 3 * level)
                growing = _goes_on(
                    _join(
                        subtree_sum, left, shifted(left, width), shifted(left, 2 * width), first, momentum, total, width
                    )
                )
                first, total, level = left, subtree_sum, level + 1
            if not growing:
                break
            if level < depth:
                waiting = vector(c, _SUBTREES + 3 * level)
                assign(waiting, first, width)
                assign(shifted(waiting, width), momentum, width)
                assign(shifted(waiting, 2 * width), total, width)
        if growing:
            depth += 1
            if draw_uniform(random) * tree_weight < subtree_weight:
                assign(vector(c, POSITION), candidate, 2 * width)
                numbers[LOG_DENSITY], numbers[ENERGY], moved = chosen_density, chosen_energy, True
            tree_weight += subtree_weight
            growing = _goes_on(_join(tree_sum, far, join, tree_sum, first, momentum, total, width))
    numbers[ACCEPTANCE], numbers[SYMMETRIC_ACCEPTANCE] = acceptance / steps, symmetric / steps
    numbers[STEPS], numbers[DIVERGED], numbers[DEPTH] = steps, diverged, depth
    return moved
