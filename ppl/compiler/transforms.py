"""Maps between a support and free real coordinates, with the log of each one's Jacobian.

Each map is a class with `size`, `constrain` and `unconstrain`, chosen by the support's form. They work on one
event `x`, whose elements are loads that can be stored to, and on its coordinates `u(k)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ppl.distributions.multivariate import correlation_factor, correlation_from
from ppl.graph.code import Code
from ppl.graph.distribution import Support
from ppl.graph.expr import Expr, const
from ppl.graph.functions import cholesky, matmul, transpose
from ppl.graph.scalar import (
    by_ends,
    clip,
    exp,
    expit,
    log,
    log1p,
    maximum,
    select,
    softplus,
    sqrt,
    sum_over,
    tanh,
)
from ppl.graph.tensor import Tensor

_FURTHEST = 700.0  # a value that has underflowed onto its bound goes back to this far out


@dataclass(frozen=True)
class Mapped:
    value: Expr
    log_jacobian: Expr
    log_value: Expr | None = None  # log(x) and log(1 - x), where they can be had without rounding x first
    log_complement: Expr | None = None


def to_interval(u: Expr, low: Expr, high: Expr) -> Mapped:
    inside = (
        clip(low + (high - low) * expit(u), low, high)
        if not (low.bounds == (0, 0) and high.bounds == (1, 1))
        else expit(u)
    )
    value = by_ends(low, high, u, low + exp(u), high - exp(u), inside)
    mapped = Mapped(value, by_ends(low, high, const(0.0), u, u, log(high - low) + u - 2 * softplus(u)))
    if low.bounds == (0, 0) and high.low == math.inf:
        return replace(mapped, log_value=u)
    if low.bounds == (0, 0) and high.bounds == (1, 1):
        return replace(mapped, log_value=u - softplus(u), log_complement=-softplus(u))
    return mapped


def _safe_log(x: Expr) -> Expr:
    return maximum(log(x), -_FURTHEST)


def from_interval(x: Expr, low: Expr, high: Expr) -> Expr:
    return by_ends(low, high, x, _safe_log(x - low), _safe_log(high - x), _safe_log(x - low) - _safe_log(high - x))


@dataclass(frozen=True)
class Event:
    """What a map needs to know about one instance of a site."""

    support: Support
    x: Tensor
    u: Callable[[Expr], Expr]
    scratch: Callable[..., Tensor]  # a new array of the given shape, with a copy for each instance
    keep: Callable[[Code, Expr, Mapped], None]  # stores an element, and counts its Jacobian

    @property
    def n(self) -> Expr:
        return self.x.shape[0]


class Box:
    def size(self, *shape: Expr) -> Expr:
        return math.prod(shape, start=const(1))

    def constrain(self, code: Code, e: Event) -> None:
        with code.elements(e.x.shape) as index:
            e.keep(code, e.x.at(*index), to_interval(e.u(sum(index, const(0))), e.support.lower, e.support.upper))

    def unconstrain(self, code: Code, e: Event) -> None:
        with code.elements(e.x.shape) as index:
            code.set(e.u(sum(index, const(0))), from_interval(e.x.at(*index), e.support.lower, e.support.upper))


class Ordered(Box):
    """The first element is free in the base's support, and the rest add positive gaps on that same free scale."""

    def constrain(self, code: Code, e: Event) -> None:
        free = e.scratch(e.n)
        with code.loop(e.n) as k:
            code.set(free.at(k), select(k.eq(0), e.u(k), free.at(maximum(k - 1, 0)) + exp(e.u(k))))
        with code.loop(e.n) as k:
            mapped = to_interval(free.at(k), e.support.lower, e.support.upper)
            e.keep(code, e.x.at(k), replace(mapped, log_jacobian=mapped.log_jacobian + select(k.eq(0), 0.0, e.u(k))))

    def unconstrain(self, code: Code, e: Event) -> None:
        with code.loop(e.n) as k:
            here, before = (from_interval(e.x.at(j), e.support.lower, e.support.upper) for j in (k, maximum(k - 1, 0)))
            code.set(e.u(k), select(k.eq(0), here, _safe_log(here - before)))


class Simplex(Box):
    """Stick breaking, shifted so that the origin is the uniform vector. It is all done in logs."""

    def size(self, *shape: Expr) -> Expr:
        return maximum(shape[0] - 1, 0)

    def constrain(self, code: Code, e: Event) -> None:
        log_rest = e.scratch(e.n + 1)
        code.set(log_rest.at(0), 0.0)
        with code.loop(e.n - 1) as k:
            code.set(log_rest.at(k + 1), log_rest.at(k) - softplus(e.u(k) - log(e.n - 1 - k)))
        with code.loop(e.n - 1) as k:
            log_x = log_rest.at(k + 1) + (e.u(k) - log(e.n - 1 - k))
            e.keep(code, e.x.at(k), Mapped(exp(log_x), log_x, log_x))
        with code.when(e.n > 0):
            last = log_rest.at(e.n - 1)
            e.keep(code, e.x.at(e.n - 1), Mapped(exp(last), last, last))

    def unconstrain(self, code: Code, e: Event) -> None:
        rest = code.let(0.0)
        with code.loop(e.n - 1, backward=True) as k:
            code.set(rest, rest + e.x.at(k + 1))
            code.set(e.u(k), _safe_log(e.x.at(k)) - _safe_log(rest) + log(e.n - 1 - k))


def _below_diagonal(i: Expr, j: Expr) -> Expr:
    return i * (i - 1) // 2 + j


class Covariance(Box):
    """The Cholesky factor as D L: log D, and then the unit lower triangle L, which is free of the rows' scales."""

    def size(self, *shape: Expr) -> Expr:
        return shape[0] * (shape[0] + 1) // 2

    def constrain(self, code: Code, e: Event) -> None:
        factor = e.scratch(e.n, e.n)
        with code.elements(e.x.shape) as (i, j):
            unit = select(j < i, e.u(e.n + _below_diagonal(i, j)), select(j.eq(i), 1.0, 0.0))
            code.set(factor.at(i, j), exp(e.u(i)) * unit)
        product = matmul(factor, transpose(factor))
        with code.elements(e.x.shape) as (i, j):
            e.keep(code, e.x.at(i, j), Mapped(product.at(i, j), select(i.eq(j), math.log(2) + (e.n + 1) * e.u(i), 0.0)))

    def unconstrain(self, code: Code, e: Event) -> None:
        factor = cholesky(e.x)
        with code.loop(e.n) as i:
            code.set(e.u(i), log(factor.at(i, i)))
            with code.loop(i) as j:
                code.set(e.u(e.n + _below_diagonal(i, j)), factor.at(i, j) / factor.at(i, i))


class Correlation(Box):
    """Partial correlations, each through tanh (Lewandowski, Kurowicka and Joe, 2009)."""

    def size(self, *shape: Expr) -> Expr:
        return shape[0] * (shape[0] - 1) // 2

    def constrain(self, code: Code, e: Event) -> None:
        partial, factor = e.scratch(e.n, e.n), e.scratch(e.n, e.n)
        with code.elements(e.x.shape) as (i, j):
            code.set(partial.at(i, j), select(j < i, tanh(e.u(_below_diagonal(i, j))), 0.0))
        correlation_factor(code, factor, partial)
        product = correlation_from(factor)
        with code.elements(e.x.shape) as (i, j):
            log_jacobian = select(j < i, (e.n - j) / 2 * log1p(-(partial.at(i, j) ** 2)), 0.0)
            e.keep(code, e.x.at(i, j), Mapped(product.at(i, j), log_jacobian))

    def unconstrain(self, code: Code, e: Event) -> None:
        factor = cholesky(e.x)
        with code.loop(e.n) as i, code.loop(i) as j:
            partial = factor.at(i, j) / sqrt(sum_over(e.n, lambda k: select(k >= j, factor.at(i, k) ** 2, 0.0)))
            code.set(e.u(_below_diagonal(i, j)), 0.5 * (log1p(partial) - log1p(-partial)))


TRANSFORMS: dict[str, Box] = {
    "box": Box(),
    "ordered": Ordered(),
    "simplex": Simplex(),
    "covariance": Covariance(),
    "correlation": Correlation(),
}
