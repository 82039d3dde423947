"""Draws from exp(x^T S x + b^T x), and the Polya-Gamma variables that bring logistic terms into that form.

`system` holds b and then S. Where rounding or an improper posterior leaves S without a factor, each
coordinate is drawn in turn instead. If `checking`, the result is the gain in log density.
"""

import math

from ppl.runtime.jit import helper, routine, shifted
from ppl.runtime.linalg import factorise, solve_lower, solve_upper
from ppl.runtime.random import Stream, draw_exponential, draw_gamma, draw_normal, draw_uniform
from ppl.runtime.vectors import Pointer, copy

_SPLIT = 0.64  # where the two series for the density of J* meet (Devroye, 2009)
_LEVY_MASS = 2 * math.erfc(1 / math.sqrt(2 * _SPLIT))
_TERMS = 12
_LEAST_PIVOT = 1e-12  # as a share of its diagonal entry; a smaller one is mostly rounding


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
    good = factorise(lower, lower, n)
    for j in range(n):
        good &= lower[j * n + j] ** 2 > -2 * _LEAST_PIVOT * matrix[j * n + j]
    if not good:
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
    column, solved, variances, lower = work, shifted(work, n), shifted(work, 2 * n), shifted(work, 3 * n)
    matrix, gain, good = shifted(system, n), 0.0, True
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
        good &= max(-2 * _LEAST_PIVOT * matrix[starts[j]], 0.0) < pivot < math.inf
        lower[starts[j]], solved[j], variances[j] = pivot, shift, 1 / pivot
        for p in range(starts[j] + 1, starts[j + 1]):
            lower[p] = column[rows[p]] * variances[j]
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
    if not good:
        return gain
    for j in range(n):
        column[j] = draw_normal(s)
        gain -= 0.5 * column[j] ** 2
    for j in range(n):
        column[j] = solved[j] * variances[j] + column[j] * math.sqrt(variances[j])
    for j in range(n - 1, -1, -1):
        value = column[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            value -= lower[p] * x[rows[p]]
        x[j] = value
    return gain


@helper
def _passes(s: Stream, cost: float) -> bool:
    """True with probability exp(-cost)."""
    u = draw_uniform(s)
    return u < 1 - cost or u < math.exp(-cost)


@helper
def _short_proposal(s: Stream, z: float) -> float:
    """From the envelope below `_SPLIT`, an inverse Gaussian with mean 1 / z and shape 1. NaN rejects."""
    if z * _SPLIT < 1:  # as a truncated Levy variable, tilted by rejection
        while True:
            e = draw_exponential(s)
            if _passes(s, 0.5 * e * e * _SPLIT):
                x = _SPLIT / (1 + _SPLIT * e) ** 2
                return x if _passes(s, 0.5 * z * z * x) else math.nan
    y = draw_normal(s) ** 2 / z
    x = 1 / (1 + y / 2 + math.sqrt(y + y * y / 4))
    x = (x if draw_uniform(s) * (1 + x) <= 1 else 1 / x) / z
    return x if x < _SPLIT else math.nan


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


@helper
def _many_trials(s: Stream, trials: float, eta: float) -> float:
    """The defining series of gamma variables. One gamma with the right mean and variance stands for its far tail."""
    mean = math.tanh(eta / 2) / (2 * eta) if eta > 1e-8 else 0.25
    variance = 1 / 24 - eta**2 / 120 + 17 * eta**4 / 13440
    if eta > 0.02:
        variance = (2 * math.tanh(eta / 2) - eta / math.cosh(eta / 2) ** 2) / (4 * eta**3)
    total = 0.0
    for k in range(int(min(_TERMS + eta, 10 * _TERMS))):
        weight = 1 / (2 * math.pi**2 * (k + 0.5) ** 2 + eta * eta / 2)
        total, mean, variance = total + weight * draw_gamma(s, trials), mean - weight, variance - weight * weight
    return total + (draw_gamma(s, trials * mean * mean / variance) * variance / mean if variance > 0 else trials * mean)


@routine("d:rdd", announce="the Pólya-Gamma sampler")
def polya_gamma(s: Stream, trials: float, eta: float) -> float:
    """PG(trials, eta) for a whole number of trials; a few are summed exactly (Polson, Scott and Windle, 2013)."""
    z = abs(eta) / 2
    if not z < 1e100:
        return math.nan
    if trials > _TERMS:
        return _many_trials(s, trials, 2 * z)
    rate = math.pi**2 / 8 + z * z / 2
    # The envelope's mass below the split, over its mass above. A rejection starts again from this choice.
    tilted = z * _SPLIT < 1
    odds = (_LEVY_MASS if tilted else 2.0) * math.exp(rate * _SPLIT - (0.0 if tilted else z)) * rate * (2 / math.pi)
    total, done = 0.0, 0
    while done < trials:
        x = _SPLIT + draw_exponential(s) / rate if draw_uniform(s) * (1 + odds) < 1 else _short_proposal(s, z)
        u = draw_uniform(s)
        if x == x and (u < 0.994 or _below_density(u, x)):  # the series is never below 0.994
            total, done = total + x / 4, done + 1
    return total
