"""Draws from exp(x^T S x + b^T x), and the Polya-Gamma variables that bring logistic terms into that form.

`system` holds b and then S. Where rounding or an improper posterior leaves S without a factor, each
coordinate is drawn in turn instead. If `checking`, the result is the gain in log density.
"""

import math

from ppl.runtime.jit import helper, routine, shifted
from ppl.runtime.linalg import factorise, solve_lower, solve_upper
from ppl.runtime.random import Stream, draw_exponential, draw_normal, draw_uniform
from ppl.runtime.special import normal_log_cdf
from ppl.runtime.vectors import Pointer, copy

_SPLIT = 0.64  # where the two series for the density of J* meet (Devroye, 2009)


@helper
def _one_coordinate(s: Stream, x: Pointer, j: int, slope: float, curvature: float) -> float:
    """A draw from exp(slope x + curvature x^2); a random-walk step if that is flat."""
    old = x[j]
    if -math.inf < curvature < 0 and abs(slope) < math.inf:
        x[j] = -slope / (2 * curvature) + draw_normal(s) / math.sqrt(-2 * curvature)
    elif curvature == 0:
        step = draw_normal(s)
        x[j] += step if slope * step > -draw_exponential(s) else 0.0
    return (x[j] - old) * (slope + curvature * (x[j] + old))


@routine("d:rpppii", announce="the Gaussian block sampler")
def draw_dense(s: Stream, system: Pointer, x: Pointer, work: Pointer, n: int, checking: int) -> float:
    matrix, lower, gain = shifted(system, n), shifted(work, n), 0.0
    for i in range(n):
        for j in range(i + 1):
            lower[i * n + j] = -(matrix[i * n + j] + matrix[j * n + i])
    if not factorise(lower, lower, n):
        for j in range(n):
            slope = system[j]
            for k in range(n):
                slope += (matrix[j * n + k] + matrix[k * n + j]) * x[k] if k != j else 0.0
            gain += _one_coordinate(s, x, j, slope, matrix[j * n + j])
        return gain
    copy(work, system, n)
    solve_lower(lower, work, n, 1)
    for j in range(n):
        old, z = -work[j], draw_normal(s)
        for i in range(j, n if checking else j):
            old += lower[i * n + j] * x[i]
        gain += 0.5 * (old * old - z * z)
        work[j] += z
    solve_upper(lower, work, n, 1)
    copy(x, work, n)
    return gain


@routine("d:rpppqii", announce="the sparse Gaussian block sampler")
def draw_sparse(s: Stream, system: Pointer, x: Pointer, work: Pointer, layout: Pointer, n: int, checking: int) -> float:
    """A left-looking L D L^T on the pattern in `layout`. An entry of S off the diagonal is stored once."""
    starts, row_starts, rows, entries = layout, shifted(layout, n + 1), shifted(layout, 2 * n + 2), layout[n]
    columns, by_row = shifted(rows, entries), shifted(rows, 2 * entries)
    matrix, column, solved, lower = shifted(system, n), work, shifted(work, n), shifted(work, 2 * n)
    gain, good = 0.0, True
    for j in range(n):
        for p in range(starts[j], starts[j + 1]):
            column[rows[p]] = -matrix[p]
        pivot, shift = 2 * column[j], system[j]
        for q in range(row_starts[j], row_starts[j + 1]):
            p = by_row[q]
            k = columns[p]
            scaled = lower[p] * lower[starts[k]]
            pivot, shift = pivot - scaled * lower[p], shift - lower[p] * solved[k]
            for below in range(p + 1, starts[k + 1]):
                column[rows[below]] -= scaled * lower[below]
        good &= 0 < pivot < math.inf
        lower[starts[j]], solved[j] = pivot, shift
        for p in range(starts[j] + 1, starts[j + 1]):
            lower[p] = column[rows[p]] / pivot
    for j in range(0 if good else n):
        slope = system[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            slope += matrix[p] * x[rows[p]]
        for q in range(row_starts[j], row_starts[j + 1]):
            slope += matrix[by_row[q]] * x[columns[by_row[q]]]
        gain += _one_coordinate(s, x, j, slope, matrix[starts[j]])
    for j in range(n if good and checking else 0):
        old = x[j] - solved[j] / lower[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            old += lower[p] * x[rows[p]]
        gain += 0.5 * lower[starts[j]] * old * old
    for j in range(n - 1 if good else -1, -1, -1):
        z, pivot = draw_normal(s), lower[starts[j]]
        value = (solved[j] + z * math.sqrt(pivot)) / pivot
        for p in range(starts[j] + 1, starts[j + 1]):
            value -= lower[p] * x[rows[p]]
        x[j], gain = value, gain - 0.5 * z * z
    return gain


@helper
def _short_inverse_gaussian(s: Stream, z: float) -> float:
    """With mean 1 / z and shape 1, below `_SPLIT`."""
    while True:
        if z * _SPLIT < 1:
            e = draw_exponential(s)
            x = _SPLIT / (1 + _SPLIT * e) ** 2
            if 0.5 * (e * e * _SPLIT + z * z * x) < draw_exponential(s):
                return x
        else:
            y = draw_normal(s) ** 2 / z
            x = 1 / (1 + y / 2 + math.sqrt(y + y * y / 4))
            x = (x if draw_uniform(s) * (1 + x) <= 1 else 1 / x) / z
            if x < _SPLIT:
                return x


@helper
def _below_density(u: float, x: float) -> bool:
    """Whether u is below the alternating series for the density, as a share of its first term."""
    bound, n = 1.0, 0
    while True:
        n += 1
        term = (2 * n + 1) * math.exp(-n * (n + 1) * (math.pi**2 * x / 2 if x > _SPLIT else 2 / x))
        bound += -term if n % 2 else term
        if (u <= bound) == (n % 2 == 1):
            return n % 2 == 1


@routine("d:rdd", announce="the Pólya-Gamma sampler")
def polya_gamma(s: Stream, trials: float, eta: float) -> float:
    """PG(trials, eta) for a whole number of trials, exactly (Polson, Scott and Windle, 2013)."""
    z = abs(eta) / 2
    if not z < 1e150:
        return math.nan
    rate, root = math.pi**2 / 8 + z * z / 2, math.sqrt(_SPLIT)
    common = math.log(4 * rate / math.pi) + rate * _SPLIT
    odds = math.exp(common - z + normal_log_cdf((_SPLIT * z - 1) / root))
    odds += math.exp(common + z + normal_log_cdf(-(_SPLIT * z + 1) / root))
    total, done = 0.0, 0
    while done < trials:
        x = _SPLIT + draw_exponential(s) / rate if draw_uniform(s) * (1 + odds) < 1 else _short_inverse_gaussian(s, z)
        u = draw_uniform(s)
        if u < 0.994 or _below_density(u, x):  # the series is never below 0.994
            total, done = total + x / 4, done + 1
    return total
