"""The Gaussian exp(x^T S x + b^T x) over a subset of its coordinates, the others being zero.

`system` holds b and then S. `memory` holds the Cholesky factor L of the subset's precision -(S + S^T), and
z = L^-1 b. One coordinate joins or leaves a subset of k in about k^2 operations. The log of the integral over the
subset is |z|^2 / 2 - log det L + k log(2 pi) / 2.
"""

import math

from ppl.runtime.jit import helper, routine, shifted
from ppl.runtime.random import Stream, draw_normal
from ppl.runtime.vectors import Pointer, add_scaled, dot, fill

_COUNT, SINGULAR, _HEADER = range(3)  # SINGULAR counts the pivots that were lost to rounding
_HALF_LOG_TAU = math.log(2 * math.pi) / 2
_SMALLEST_PIVOT = 1e-14  # as a share of the diagonal


def memory_size(n: int) -> int:
    return _HEADER + 4 * n + n * n


@helper
def _parts(memory: Pointer, n: int) -> tuple[Pointer, Pointer, Pointer, Pointer, Pointer]:
    """1 + the row of each coordinate, or 0; the coordinate of each row; z; scratch; and L."""
    first = shifted(memory, _HEADER)
    return first, shifted(first, n), shifted(first, 2 * n), shifted(first, 3 * n), shifted(first, 4 * n)


@helper
def _join(memory: Pointer, system: Pointer, n: int, j: int) -> float:
    rows, order, z, _, lower = _parts(memory, n)
    k, matrix = int(memory[_COUNT]), shifted(system, n)
    row = shifted(lower, k * n)
    for r in range(k):
        i = int(order[r])
        row[r] = -(matrix[j * n + i] + matrix[i * n + j] + dot(row, shifted(lower, r * n), r)) / lower[r * n + r]
    diagonal = -2 * matrix[j * n + j]
    pivot = diagonal - dot(row, row, k)
    if not pivot > _SMALLEST_PIVOT * diagonal > 0:
        pivot = max(_SMALLEST_PIVOT * diagonal, 1e-100)
        memory[SINGULAR] += 1
    row[k] = math.sqrt(pivot)
    z[k] = (system[j] - dot(row, z, k)) / row[k]
    rows[j], order[k], memory[_COUNT] = k + 1, j, k + 1
    return 0.5 * z[k] * z[k] - math.log(row[k]) + _HALF_LOG_TAU


@helper
def _leave(memory: Pointer, n: int, j: int) -> float:
    """Givens rotations move the coordinate's row to the end, where it can be dropped."""
    rows, order, z, _, lower = _parts(memory, n)
    k, first = int(memory[_COUNT]) - 1, int(rows[j]) - 1
    diagonal = lower[first * n + first]
    for r in range(first, k):
        a, b = lower[(r + 1) * n + r], lower[(r + 1) * n + r + 1]
        inverse = 1 / math.sqrt(a * a + b * b)
        cos, sin = a * inverse, b * inverse
        for i in range(r + 1, k + 1):
            left, right = lower[i * n + r], lower[i * n + r + 1]
            lower[i * n + r], lower[i * n + r + 1] = cos * left + sin * right, cos * right - sin * left
        z[r], z[r + 1] = cos * z[r] + sin * z[r + 1], cos * z[r + 1] - sin * z[r]
        diagonal *= sin
        for c in range(r + 1):
            lower[r * n + c] = lower[(r + 1) * n + c]
        order[r] = order[r + 1]
        rows[int(order[r])] = r + 1
    rows[j], memory[_COUNT] = 0, k
    return math.log(diagonal) - 0.5 * z[k] * z[k] - _HALF_LOG_TAU


@routine("d:pi")
def clear(memory: Pointer, n: int) -> float:
    memory[_COUNT] = 0
    fill(shifted(memory, _HEADER), 0.0, n)
    return 0.0


@routine("d:ppiid", announce="the sampler of Gaussian subsets")
def include(memory: Pointer, system: Pointer, n: int, j: int, wanted: float) -> float:
    """Put coordinate j in the subset or out of it. Returns the gain in the log of the integral."""
    if (memory[_HEADER + j] > 0) == (wanted > 0):
        return 0.0
    return _join(memory, system, n, j) if wanted > 0 else _leave(memory, n, j)


@routine("d:rppii")
def draw(s: Stream, memory: Pointer, x: Pointer, n: int, forced: int) -> float:
    """Draws the subset's coordinates of x, unless `forced` to take them as they are. Returns their log density."""
    _, order, z, work, lower = _parts(memory, n)
    k, total = int(memory[_COUNT]), 0.0
    for r in range(k):
        noise = -z[r] if forced else draw_normal(s)
        for i in range(r, k if forced else r):
            noise += lower[i * n + r] * x[int(order[i])]
        work[r] = z[r] + noise
        total += math.log(lower[r * n + r]) - 0.5 * noise * noise - _HALF_LOG_TAU
    for r in range(-1 if forced else k - 1, -1, -1):
        x[int(order[r])] = value = work[r] / lower[r * n + r]
        add_scaled(work, -value, shifted(lower, r * n), r)
    return total
