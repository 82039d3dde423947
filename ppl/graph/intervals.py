"""Interval arithmetic: it proves indices in range and parameters valid without running anything.

An interval is a closed pair. `TINY` as a lower end stands for "strictly positive".
"""

import math
from collections.abc import Callable

Interval = tuple[float, float]
INF = math.inf
TINY = 5e-324
BELOW_ONE = 1 - 2.0**-53
LARGEST_INT = 2.0**53
ANYTHING: Interval = (-INF, INF)


def hull(*parts: Interval) -> Interval:
    return min(low for low, _ in parts), max(high for _, high in parts)


def _add(a: Interval, b: Interval) -> Interval:
    low, high = a[0] + b[0], a[1] + b[1]
    return (low if low == low else -INF), (high if high == high else INF)


def _neg(a: Interval) -> Interval:
    return -a[1], -a[0]


def _mul(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return (max(min(corners), TINY) if a[0] > 0 and b[0] > 0 else min(corners)), max(corners)


def _div(a: Interval, b: Interval) -> Interval:
    if b[0] == b[1] != 0 and math.isfinite(b[0]) and a[0] != TINY:
        return hull(*[(x / b[0], x / b[0]) for x in a])
    if a[0] >= 0 and b[0] > 0:
        low = a[0] / b[1] if b[1] < INF else 0.0
        return (max(low, TINY) if a[0] > 0 else 0.0), (a[1] / b[0] if b[0] < INF else INF)
    return ANYTHING


def _abs(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _pow(a: Interval, b: Interval) -> Interval:
    if b == (2, 2):
        return _mul(_abs(a), _abs(a))
    if a[0] < 0:
        return ANYTHING
    return (TINY if a[0] > 0 else 0.0), (1.0 if a[1] <= 1 and b[0] >= 0 else INF)


def _floor(a: Interval) -> Interval:
    low, high = (float(math.floor(x)) if math.isfinite(x) else x for x in a)
    return low, high


def _floordiv(a: Interval, b: Interval) -> Interval:
    if b[0] <= 0 or not all(map(math.isfinite, a + b)):
        return ANYTHING
    corners = [x // y for x in a for y in b]
    return min(corners), max(corners)


def _exp(a: Interval) -> Interval:
    low, high = (math.exp(x) if x < 709 else INF for x in a)
    return min(max(low, TINY), 1e300), high


def _rising(f: Callable[[float], float], above: float) -> Callable[[Interval], Interval]:
    return lambda a: (f(a[0]), f(a[1])) if a[0] > above else ANYTHING


RULES: dict[str, Callable[..., Interval]] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _neg(b)),
    "neg": _neg,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "abs": _abs,
    "floor": _floor,
    "floordiv": _floordiv,
    "mod": lambda a, b: (0.0, b[1]) if b[0] > 0 else ANYTHING,
    "minimum": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "maximum": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "select": lambda _, a, b: hull(a, b),
    "detach": lambda a: a,
    "exp": _exp,
    "log": _rising(math.log, 0),
    "log1p": _rising(math.log1p, -1),
    "sqrt": _rising(math.sqrt, -TINY),
    "expit": lambda _: (TINY, BELOW_ONE),
    "softplus": lambda _: (TINY, INF),
    "log_ndtr": lambda _: (-INF, 0.0),
    "sin": lambda _: (-1.0, 1.0),
    "cos": lambda _: (-1.0, 1.0),
    "tanh": lambda _: (-1.0, 1.0),
    "atan2": lambda a, b: (-math.pi, math.pi),
}


def of_reduction(op: str, body: Interval, count: Interval) -> Interval:
    if op == "sum":
        return _mul(body, count)
    if op == "prod":
        return _pow(body, (0, INF))
    identity = -INF if op == "max" else INF
    return body if count[0] >= 1 else hull(body, (identity, identity))
