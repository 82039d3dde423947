"""Random variates from a chain's stream: four words of xoshiro256++ (Blackman and Vigna, 2021).

`draw_*` are for other routines; the names without the prefix are their entry points for generated code.
Invalid parameters give NaN, never a hang.
"""

import math
from typing import Any

import numpy as np

from ppl.runtime.jit import helper, routine
from ppl.runtime.vectors import Pointer

U = np.uint64
Stream = Any
_LAYERS, _EDGE, _LAYER_AREA = 256, 3.6541528853610088, 0.004928673233974658


def _ziggurat_widths() -> np.ndarray:
    """Right edges of equal-area layers under exp(-x^2 / 2), widest first (Marsaglia and Tsang, 2000)."""
    widths = [_LAYER_AREA / math.exp(-(_EDGE**2) / 2), _EDGE]
    while len(widths) < _LAYERS:
        widths.append(math.sqrt(-2 * math.log(_LAYER_AREA / widths[-1] + math.exp(-(widths[-1] ** 2) / 2))))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@helper
def _advance(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The next output, then the next state."""
    total = a + d
    c ^= a
    d ^= b
    return ((total << U(23)) | (total >> U(41))) + a, a ^ d, b ^ c, c ^ (b << U(17)), (d << U(45)) | (d >> U(19))


@helper
def draw_bits(s: Stream) -> Any:
    bits, s[0], s[1], s[2], s[3] = _advance(s[0], s[1], s[2], s[3])
    return bits


@helper
def draw_uniform(s: Stream) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(draw_bits(s) >> U(12)) + 0.5) * 2.0**-52


@helper
def draw_exponential(s: Stream) -> float:
    return -math.log(draw_uniform(s))


@helper
def _normal_tail(s: Stream, edge: float) -> float:
    """Beyond `edge` > 0, by rejection from the best exponential (Robert, 1995)."""
    rate = 0.5 * (edge + math.hypot(edge, 2.0))
    while True:
        excess = draw_exponential(s) / rate
        if not 0.5 * (excess - 1 / rate) ** 2 > draw_exponential(s):
            return edge + excess


@helper
def _normal_edge(s: Stream, layer: int, x: float) -> float:
    """The rare part of the ziggurat; NaN rejects."""
    if layer == 0:
        return math.copysign(_normal_tail(s, _EDGE), x)
    height = _HEIGHTS[layer] + draw_uniform(s) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
    return x if height < math.exp(-0.5 * x * x) else math.nan


@helper
def draw_normal(s: Stream) -> float:
    while True:
        bits = draw_bits(s)
        layer = bits & U(255)
        x = ((np.int64(bits) >> 11) + 0.5) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + U(1)]:
            return x
        x = _normal_edge(s, layer, x)
        if x == x:
            return x


@helper
def _gamma_above_one(s: Stream, shape: float) -> float:
    """Marsaglia and Tsang (2000)."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        z = draw_normal(s)
        v = 1 + c * z
        if v > 0:
            v = v * v * v
            u = draw_uniform(s)
            if u < 1 - 0.0331 * (z * z) * (z * z) or not math.log(u) >= 0.5 * z * z + d * (1 - v + math.log(v)):
                return d * v


@helper
def draw_log_gamma(s: Stream, shape: float) -> float:
    """The log of a gamma variate, which for a tiny shape would itself underflow."""
    if not shape > 0:
        return math.nan
    if shape >= 1:
        return math.log(_gamma_above_one(s, shape))
    return math.log(_gamma_above_one(s, shape + 1)) - draw_exponential(s) / shape


@helper
def draw_gamma(s: Stream, shape: float) -> float:
    return _gamma_above_one(s, shape) if shape >= 1 else math.exp(draw_log_gamma(s, shape))


@helper
def draw_binomial(s: Stream, n: float, p: float) -> float:
    """Halve n with beta order statistics until few trials are left (Devroye, 1986, chapter 10)."""
    if not (0 <= p <= 1 and 0 <= n < math.inf):
        return math.nan
    successes = 0.0
    while n > 24:
        rank = np.floor((n + 1) / 2)
        below = _gamma_above_one(s, rank)
        median = below / (below + _gamma_above_one(s, n + 1 - rank))
        if median <= p:
            successes, n, p = successes + rank, n - rank, (p - median) / (1 - median)
        else:
            n, p = rank - 1, p / median
    for _ in range(int(n)):
        successes += draw_uniform(s) < p
    return successes


@helper
def draw_poisson(s: Stream, rate: float) -> float:
    """Skip ahead by gamma arrival times until the rate is small (Devroye, 1986, chapter 10)."""
    if not 0 <= rate < math.inf:
        return math.nan
    count = 0.0
    while rate > 16:
        arrivals = np.floor(rate * 0.875)
        time = _gamma_above_one(s, arrivals)
        if time > rate:
            return count + draw_binomial(s, arrivals - 1, rate / time)
        count, rate = count + arrivals, rate - time
    u, mass, k = draw_uniform(s), math.exp(-rate), 0.0
    while u > mass > 0:
        u, k = u - mass, k + 1
        mass *= rate / k
    return count + k


@helper
def draw_truncated_normal(s: Stream, low: float, high: float) -> float:
    """A standard normal between two bounds, exact however far out they are."""
    if not low < high:
        return low if low == high else math.nan
    sign = 1.0
    if high <= 0:
        sign, low, high = -1.0, -high, -low
    nearest = max(low, 0.0)
    narrow = (high - low) * max(nearest, 0.5) < 1
    while True:
        if narrow:
            x = low + (high - low) * draw_uniform(s)
            if 0.5 * (x - nearest) * (x + nearest) < draw_exponential(s):
                return sign * x
        else:
            x = _normal_tail(s, low) if low > 0 else draw_normal(s)
            if low <= x <= high:
                return sign * x


@routine("d:r")
def uniform(s: Stream) -> float:
    return draw_uniform(s)


@routine("d:r")
def normal(s: Stream) -> float:
    return draw_normal(s)


@routine("d:rpi")
def uniforms(s: Stream, out: Pointer, n: int) -> float:
    for i in range(n):
        out[i] = draw_uniform(s)
    return 0.0


@routine("d:rpi")
def normals(s: Stream, out: Pointer, n: int) -> float:
    """The same draws as `draw_normal` gives, with the stream in registers until a rare case needs it."""
    i = 0
    while i < n:
        a, b, c, d, layer, x = s[0], s[1], s[2], s[3], U(0), 0.0
        while i < n:
            bits, a, b, c, d = _advance(a, b, c, d)
            layer = bits & U(255)
            out[i] = x = ((np.int64(bits) >> 11) + 0.5) * 2.0**-52 * _WIDTHS[layer]
            if not abs(x) < _WIDTHS[layer + U(1)]:
                break
            i += 1
        s[0], s[1], s[2], s[3] = a, b, c, d
        if i < n:
            out[i] = x = _normal_edge(s, layer, x)
            i += x == x
    return 0.0


@routine("d:rd")
def gamma(s: Stream, shape: float) -> float:
    return draw_gamma(s, shape)


@routine("d:rd")
def log_gamma(s: Stream, shape: float) -> float:
    return draw_log_gamma(s, shape)


@routine("d:rdd")
def binomial(s: Stream, n: float, p: float) -> float:
    return draw_binomial(s, n, p)


@routine("d:rd")
def poisson(s: Stream, rate: float) -> float:
    return draw_poisson(s, rate)


@routine("d:rdd")
def truncated_normal(s: Stream, low: float, high: float) -> float:
    return draw_truncated_normal(s, low, high)


@routine("d:rd")
def von_mises(s: Stream, kappa: float) -> float:
    """About zero, by rejection from a normal: 1 - cos x >= 2 x^2 / pi^2 on the circle."""
    if not 0 <= kappa < math.inf:
        return math.nan
    curvature = 2 * kappa / math.pi**2 if kappa > 0.5 else 0.0
    while True:
        x = draw_normal(s) / math.sqrt(2 * curvature) if curvature else math.pi * (2 * draw_uniform(s) - 1)
        if abs(x) <= math.pi and 2 * kappa * math.sin(x / 2) ** 2 - curvature * x * x < draw_exponential(s):
            return x
