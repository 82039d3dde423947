"""What the samplers in free coordinates share: their kernels, their memory, and the metric.

The metric is a matrix A = diag(scale) (I + U^T diag(stretch) U), with orthonormal rows in U. Samplers
take their steps as A times a standard vector, so A A^T plays the part of the target's covariance.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from ppl.codegen.native import Kernel, aligned_zeros
from ppl.compiler.rewrites.noncentred import hierarchical
from ppl.compiler.terms import Term, dependencies, or_impossible, through
from ppl.compiler.unconstrained import Marginal, Unconstrained
from ppl.graph.model import Site
from ppl.inference.program import Program
from ppl.inference.steps import Chain, Generated, Transition, context_of
from ppl.runtime.jit import Routine, floats, helper, integers, run_kernel, shifted, stream
from ppl.runtime.random import draw_normal
from ppl.runtime.vectors import Lanes, Pointer, assign, copy, fused, multiply, padded

# Entries of a sampler's context.
DENSITY, CONSTRAIN, UNCONSTRAIN, STREAM, STATE, SEEN, WATCHED = range(1, 8)
SIZE, WIDTH, WARMUP, NUMBERS, VECTORS, BASIS, HISTORY, HISTORY_ROWS = range(8, 16)
# The first of its numbers, and of its vectors; each sampler adds its own.
LOG_DENSITY, RANK, RECORDED, IN_STEP, SHARED_NUMBERS = range(5)
POSITION, GRADIENT, SCALE, STRETCH, SHARED_VECTORS = range(5)
_HISTORY_FLOATS, _BASIS_FLOATS = 2**22, 2**20


class Space:
    """Some continuous latents in free coordinates, as compiled kernels."""

    def __init__(
        self,
        program: Program,
        names: Sequence[str],
        terms: list[Term] | None = None,
        sums: Sequence[Marginal] = (),
        standardised: Collection[Site] = (),
    ) -> None:
        self.program, self.names = program, tuple(names)
        self.free = Unconstrained(program.graph, names, terms, sums, standardised)
        self.size = self.free.size
        arrays = through(self.free.reads, dependencies(program.graph)) | self.free.arrays
        places = [slice(first, first + a.size) for a, first in program.graph.offsets.items() if a in arrays]
        self.watched = np.array(
            [len(places), *[end for place in places for end in (place.start, place.stop)]], np.int64
        )

    @cached_property
    def funnels(self) -> set[Site]:
        """The sites whose scale moves with the position."""
        return set(hierarchical(self.program.graph, self.names))

    @cached_property
    def density(self) -> Kernel:
        return self.program.kernel(self.free.density(), or_impossible(self.free.result[()]))

    @cached_property
    def gradient(self) -> Kernel:
        return self.program.kernel(self.free.density_and_gradient(), or_impossible(self.free.result[()]))

    @cached_property
    def survey(self) -> Kernel:
        return self.program.kernel(self.free.survey())

    @cached_property
    def constrain(self) -> Kernel:
        return self.program.kernel(self.free.constrain())

    @cached_property
    def unconstrain(self) -> Kernel:
        return self.program.kernel(self.free.unconstrain())


class Walker(Transition):
    """One chain's sampler in a `Space`. `history` holds recent warm-up draws, each beside its gradient."""

    def __init__(
        self, function: Routine, space: Space, density: Kernel, chain: Chain, numbers: int, vectors: int
    ) -> None:
        self.space, self.chain, self.size = space, chain, space.size
        width = max(padded(space.size), 8)
        self.numbers = aligned_zeros(numbers)
        self.vectors = aligned_zeros(vectors * width).reshape(vectors, width)
        self.basis = aligned_zeros(min(width, _BASIS_FLOATS // width // 4 * 4) * width).reshape(-1, width)
        self.history = np.zeros((min(max(chain.warmup, 1), max(_HISTORY_FLOATS // width, 20)), 2, width))
        self.seen = np.zeros_like(chain.state)
        self.vectors[SCALE, : self.size] = 1
        self.kernels = [Generated(kernel, chain) for kernel in (density, space.constrain, space.unconstrain)]
        entries = [*self.kernels, chain.stream, chain.state, self.seen, space.watched, self.size, width, chain.warmup]
        entries += [self.numbers, self.vectors, self.basis, self.history, len(self.history)]
        memory = [self.numbers, self.vectors, self.basis, self.history, self.seen]
        super().__init__(context_of(function, entries), memory, self.kernels)

    def recent(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The last draws and gradients that were recorded, oldest first."""
        recorded = int(self.numbers[RECORDED])
        rows = self.history[np.arange(max(recorded - min(count, len(self.history)), 0), recorded) % len(self.history)]
        return rows[:, 0, : self.size], rows[:, 1, : self.size]

    def set_metric(self, scale: np.ndarray, directions: np.ndarray, variances: np.ndarray) -> None:
        rank = min(len(variances), len(self.basis))
        self.vectors[SCALE, : self.size], self.vectors[STRETCH], self.numbers[RANK] = scale, 0, rank
        self.basis[:rank, : self.size], self.vectors[STRETCH, :rank] = directions[:rank], np.sqrt(variances[:rank]) - 1


@helper
def vector(c: Pointer, number: int) -> Pointer:
    return shifted(floats(c[VECTORS]), number * c[WIDTH])


@helper
def evaluate(c: Pointer, position: Pointer, gradient: Pointer) -> float:
    """The log density; minus infinity for anything that is not finite."""
    value = run_kernel(integers(c[DENSITY]), position, gradient, 0)
    return value if value < np.inf else -np.inf


@helper
def catch_up(c: Pointer) -> None:
    """Read the position from the state again, if another step has changed what the density depends on."""
    numbers, state, seen, watched = floats(c[NUMBERS]), floats(c[STATE]), floats(c[SEEN]), integers(c[WATCHED])
    same = numbers[IN_STEP] == 1
    for k in range(watched[0]):
        for i in range(watched[1 + 2 * k], watched[2 + 2 * k]):
            same &= state[i] == seen[i]
    if not same:
        run_kernel(integers(c[UNCONSTRAIN]), vector(c, POSITION), state, 0)
        numbers[LOG_DENSITY], numbers[IN_STEP] = evaluate(c, vector(c, POSITION), vector(c, GRADIENT)), 1


@helper
def publish(c: Pointer, moved: bool, n: int) -> None:
    """Write the position to the state, and in warm-up to the history."""
    numbers, state, watched = floats(c[NUMBERS]), floats(c[STATE]), integers(c[WATCHED])
    if moved:
        run_kernel(integers(c[CONSTRAIN]), vector(c, POSITION), state, 0)
    for k in range(watched[0]):
        first = watched[1 + 2 * k]
        copy(shifted(floats(c[SEEN]), first), shifted(state, first), watched[2 + 2 * k] - first)
    if n < 0:
        row = shifted(floats(c[HISTORY]), int(numbers[RECORDED]) % c[HISTORY_ROWS] * 2 * c[WIDTH])
        assign(row, vector(c, POSITION), 2 * c[WIDTH])
        numbers[RECORDED] += 1


@fused(sums=4)
def _project(x: Lanes, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, ...]:
    return x * a, x * b, x * c, x * d


@fused()
def _combine(out: Lanes, a: Lanes, b: Lanes, c: Lanes, d: Lanes, p: Lanes, q: Lanes, r: Lanes, s: Lanes) -> None:
    out.set(out + p * a + q * b + (r * c + s * d))


@helper
def _stretch(c: Pointer, out: Pointer, x: Pointer) -> None:
    """out += U^T diag(stretch) U x, four directions at a time."""
    width, stretch = c[WIDTH], vector(c, STRETCH)
    for k in range(0, int(floats(c[NUMBERS])[RANK]), 4):
        u0 = shifted(floats(c[BASIS]), k * width)
        u1, u2, u3 = shifted(u0, width), shifted(u0, 2 * width), shifted(u0, 3 * width)
        p, q, r, s = _project(x, u0, u1, u2, u3, width)
        _combine(out, u0, u1, u2, u3, p * stretch[k], q * stretch[k + 1], r * stretch[k + 2], s * stretch[k + 3], width)


@helper
def colour(c: Pointer, out: Pointer, x: Pointer) -> None:
    """out = A x."""
    assign(out, x, c[WIDTH])
    _stretch(c, out, x)
    multiply(out, out, vector(c, SCALE), c[WIDTH])


@helper
def whiten_gradient(c: Pointer, out: Pointer, gradient: Pointer, scratch: Pointer) -> None:
    """out = A^T gradient."""
    multiply(scratch, gradient, vector(c, SCALE), c[WIDTH])
    assign(out, scratch, c[WIDTH])
    _stretch(c, out, scratch)


@helper
def draw_standard(c: Pointer, out: Pointer) -> None:
    for i in range(c[SIZE]):
        out[i] = draw_normal(stream(c[STREAM]))
    for i in range(c[SIZE], c[WIDTH]):  # an infinite gradient, times the metric, leaves NaN in the padding
        out[i] = 0.0
