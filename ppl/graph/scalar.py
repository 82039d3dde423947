"""Named scalar functions, for writing formulas."""

import functools
import math
from collections.abc import Callable, Iterable

from ppl.graph.expr import TRUE, ZERO, Expr, Kind, Operand, apply, const, reduce, var, walk

INF = const(math.inf)


def _op(name: str) -> Callable[..., Expr]:
    return functools.partial(apply, name)


exp, expm1, log, log1p, sqrt = _op("exp"), _op("expm1"), _op("log"), _op("log1p"), _op("sqrt")
sin, cos, tan, tanh, atan2 = _op("sin"), _op("cos"), _op("tan"), _op("tanh"), _op("atan2")
softplus, expit, lgamma, digamma = _op("softplus"), _op("expit"), _op("lgamma"), _op("digamma")
floor, minimum, maximum, select = _op("floor"), _op("minimum"), _op("maximum"), _op("select")
mul0, to_int, detach, log_ndtr = _op("mul0"), _op("to_int"), _op("detach"), _op("log_ndtr")
log_gammainc, log_gammaincc, log_betainc = _op("log_gammainc"), _op("log_gammaincc"), _op("log_betainc")


def all_of(conditions: Iterable[Expr]) -> Expr:
    return functools.reduce(Expr.__and__, conditions, TRUE)


def total(parts: Iterable[Operand]) -> Expr:
    """A sum as a balanced tree, so that a long one stays shallow."""
    level = [const(part) for part in parts] or [ZERO]
    while len(level) > 1:
        level = [a + b for a, b in zip(level[::2], level[1::2], strict=False)] + level[len(level) // 2 * 2 :]
    return level[0]


def sum_over(stop: Operand, body: Callable[[Expr], Operand], start: Operand = 0, name: str = "j") -> Expr:
    j = var(name, start, stop)
    return reduce("sum", j, start, stop, body(j))


def clip(x: Operand, low: Operand, high: Operand) -> Expr:
    return minimum(maximum(x, low), high)


def finite(x: Expr) -> Expr:
    return TRUE if math.isfinite(x.low) and math.isfinite(x.high) else abs(x) < INF


def _may_be_infinite(e: Expr) -> bool:
    """A value that depends on latents is taken to be finite, unless it is built from an infinity."""
    parts = walk(e, enter=lambda part: part.kind is Kind.REAL and part.op != "detach")
    return e.static or any(part.static and part.op in ("const", "load") and finite(part) is not TRUE for part in parts)


def by_ends(low: Expr, high: Expr, free: Expr, above: Expr, below: Expr, between: Expr) -> Expr:
    """One of four values, by which ends of an interval are infinite."""
    no_low, no_high = (end.eq(side) & _may_be_infinite(end) for end, side in ((low, -math.inf), (high, math.inf)))
    return select(no_low, select(no_high, free, below), select(no_high, above, between))


def logit(p: Expr) -> Expr:
    return p.args[0] if p.op == "expit" else log(p) - log1p(-p)


def log1mexp(x: Expr) -> Expr:
    """log(1 - exp(x)) for x <= 0."""
    return select(x > -math.log(2), log(-expm1(x)), log1p(-exp(x)))


def log_beta(a: Operand, b: Operand) -> Expr:
    return lgamma(a) + lgamma(b) - lgamma(const(a) + b)


def log_rising(a: Expr, n: Operand) -> Expr:
    """lgamma(a + n) - lgamma(a), for n >= 0. For a huge `a` those two would cancel to noise."""
    stirling = (a - 0.5) * log1p(n / a) + n * log(a + n) - n + (1 / (a + n) - 1 / a) / 12
    return select(a > 1e5, stirling, lgamma(a + n) - lgamma(a))


def _shifted_exp(x: Expr, shift: Expr) -> Expr:
    return select(x.eq(-INF), 0.0, exp(x - shift))  # the branch keeps the gradient finite at log 0


def logaddexp(a: Expr, b: Expr) -> Expr:
    shift = detach(clip(maximum(a, b), -1e308, 1e308))
    return shift + log(_shifted_exp(a, shift) + _shifted_exp(b, shift))


def logsumexp(variable: Expr, start: Operand, stop: Operand, body: Expr) -> Expr:
    shift = detach(clip(reduce("max", variable, start, stop, body), -1e308, 1e308))
    return shift + log(reduce("sum", variable, start, stop, _shifted_exp(body, shift)))


def choose(position: Expr, options: list[Expr], first: int = 0) -> Expr:
    """`options[position]`, as a balanced tree of branches."""
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    left, right = choose(position, options[:half], first), choose(position, options[half:], first + half)
    return select(position < first + half, left, right)
