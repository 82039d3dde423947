"""Special functions on the log scale, accurate far into the tails. Series and fractions are from the DLMF."""

import math

import numpy as np

from ppl.runtime.jit import helper, routine

_EPSILON, _FLOOR, _MOST_TERMS = 1e-16, 1e-300, 1_000_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


@helper
def _log1mexp(x: float) -> float:
    return math.log(-math.expm1(x)) if x > -0.7 else math.log1p(-math.exp(x))


@helper
def normal_log_cdf(x: float) -> float:
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2)))
    if x > -30:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2)))
    term = total = 1.0
    for k in range(1, 12):
        term *= (1 - 2 * k) / (x * x)
        total += term
    return -0.5 * x * x - math.log(-x) - 0.5 * math.log(2 * math.pi) + math.log(total)


@helper
def _lentz(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """One level of a continued fraction a / (b + ...); the value so far is to be multiplied by c * d."""
    c, d = b + a / c, b + a * d
    return c if abs(c) > _FLOOR else _FLOOR, 1 / (d if abs(d) > _FLOOR else _FLOOR)


@helper
def _log_gamma_tail(a: float, x: float, upper: bool) -> float:
    if not (a > 0 and x >= 0):
        return math.nan
    if x == 0 or x == math.inf:
        return 0.0 if upper == (x == 0) else -math.inf
    front = a * math.log(x) - x - math.lgamma(a)
    if x < a + 1:  # DLMF 8.7.1
        term = total = 1 / a
        for k in range(1, _MOST_TERMS):
            term *= x / (a + k)
            total += term
            if term < _EPSILON * total:
                break
        lower = min(front + math.log(total), 0.0)
        return _log1mexp(lower) if upper else lower
    c, d = 1 / _FLOOR, 1 / (x + 1 - a)  # the even part of DLMF 8.9.2
    total = d
    for k in range(1, _MOST_TERMS):
        c, d = _lentz(k * (a - k), x + 2 * k + 1 - a, c, d)
        total *= c * d
        if abs(c * d - 1) < 4 * _EPSILON:
            break
    tail = front + math.log(total)
    return tail if upper else _log1mexp(tail)


@helper
def _log_beta_fraction(a: float, b: float, x: float) -> float:
    """DLMF 8.17.22."""
    c, d, total = 1 / _FLOOR, 1.0, 1.0
    for k in range(1, _MOST_TERMS):
        m = k // 2
        top = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        c, d = _lentz(top * x / ((a + k - 1) * (a + k)), 1.0, c, d)
        total *= c * d
        if abs(c * d - 1) < 4 * _EPSILON:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return min(a * math.log(x) + b * math.log1p(-x) - log_beta + math.log(total / a), 0.0)


@helper
def _log_bessel(order: int, x: float) -> float:
    """log I_order(x) for x >= 0: DLMF 10.25.2, or 10.40.1 when x is large."""
    term = total = 1.0
    for k in range(1, 30 if x > 25 else 80):
        term *= ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k * x) if x > 25 else x * x / (4 * k * (k + order))
        total += term
    if x > 25:
        return x - 0.5 * math.log(2 * math.pi * x) + math.log(total)
    return math.log(total) + (math.log(x / 2) if order else 0.0)


@routine("d:d")
def log_ndtr(x: float) -> float:
    return normal_log_cdf(x)


@routine("d:dd")
def log_gammainc(a: float, x: float) -> float:
    return _log_gamma_tail(a, x, False)


@routine("d:dd")
def log_gammaincc(a: float, x: float) -> float:
    return _log_gamma_tail(a, x, True)


@routine("d:ddd")
def log_betainc(a: float, b: float, x: float) -> float:
    if not (0 < a < math.inf and 0 < b < math.inf and 0 <= x <= 1):
        return math.nan
    if x == 0 or x == 1:
        return 0.0 if x == 1 else -math.inf
    return _log_beta_fraction(a, b, x) if x < (a + 1) / (a + b + 2) else _log1mexp(_log_beta_fraction(b, a, 1 - x))


@routine("d:d")
def log_i0(x: float) -> float:
    return _log_bessel(0, abs(x))


@routine("d:d")
def bessel_ratio(x: float) -> float:
    """I_1(x) / I_0(x)."""
    return math.copysign(math.exp(_log_bessel(1, abs(x)) - _log_bessel(0, abs(x))), x)


@routine("d:ddd")
def log_vonmises_cdf(loc: float, kappa: float, x: float) -> float:
    """From -pi to x, by Gauss-Legendre panels that narrow as kappa grows."""
    if not (0 <= kappa < 1e9 and abs(x) <= math.pi):
        return math.nan
    inside = (loc + math.pi) % (2 * math.pi) - math.pi <= x
    peak = 1.0 if inside else max(math.cos(x - loc), math.cos(math.pi + loc))
    panels = 4 + int(4 * math.sqrt(kappa))
    half, total = (x + math.pi) / (2 * panels), 0.0
    for panel in range(panels):
        for k in range(len(_NODES)):
            angle = half * (2 * panel + 1 + _NODES[k]) - math.pi
            total += _WEIGHTS[k] * math.exp(kappa * (math.cos(angle - loc) - peak))
    return kappa * peak + math.log(half * total / (2 * math.pi)) - _log_bessel(0, kappa)
