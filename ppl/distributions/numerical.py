"""Integrals of a log density, as formulas: they compile, fold on data and have gradients like any other.

A double-exponential change of variable (Takahasi and Mori, 1974) brings any interval, with its tails and
singular ends, to a short range of s. Scans then narrow that range to where the mass is.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ppl.distributions.continuous import uniform
from ppl.distributions.discrete import draw_index
from ppl.graph.code import Code
from ppl.graph.expr import Array, Expr, Operand, const, reduce, var
from ppl.graph.scalar import (
    INF,
    by_ends,
    detach,
    exp,
    expit,
    log,
    logsumexp,
    maximum,
    minimum,
    select,
    softplus,
    to_int,
)

Formula = Callable[[Expr], Expr]
_REACH = 5.0  # in s: from 1e-32 to 1e32 in x
_NEGLIGIBLE = 36.0  # this far below its peak, the log of an integrand counts for nothing
_SCANS, _PANELS, _SUBDIVISIONS = 3, 256, 16
_LONGEST_FINITE, _LONGEST_INFINITE = 10**6, 10**4  # terms in a sum over the integers


def largest(count: int, f: Formula) -> Expr:
    j = var("j", 0, count)
    return reduce("max", j, 0, count, f(j))


def log_sum(count: Operand, f: Formula) -> Expr:
    j = var("j", 0, count)
    return logsumexp(j, 0, count, f(j))


def _sinh(s: Expr) -> Expr:
    return 0.5 * (exp(s) - exp(-s))


def _log_cosh(s: Expr) -> Expr:
    return softplus(2 * s) - s - math.log(2)


class Integral:
    """Of `exp(log_density(x))` between two ends, either of which may be infinite."""

    def __init__(self, log_density: Formula, low: Expr, high: Expr) -> None:
        self.log_density, self.low, self.high = log_density, low, high

    def _x(self, s: Expr) -> Expr:
        t, low, high = _sinh(s), self.low, self.high
        return by_ends(low, high, _sinh(t), low + exp(t), high - exp(-t), low + (high - low) * expit(t))

    def _integrand(self, s: Expr) -> Expr:
        t, x, low, high = _sinh(s), self._x(s), self.low, self.high
        slope = by_ends(low, high, _log_cosh(t), t, -t, log(high - low) + t - 2 * softplus(t))
        value = self.log_density(x)
        return select(abs(value) < INF, value + slope + _log_cosh(s), -INF)

    def _narrowed(self, start: Expr, width: Expr) -> tuple[Expr, Expr]:
        def height(j: Expr) -> Expr:
            return self._integrand(start + width * (j + 0.5))

        floor = largest(_PANELS, height) - _NEGLIGIBLE
        first = -largest(_PANELS, lambda j: select(height(j) >= floor, -j, -_PANELS))
        last = largest(_PANELS, lambda j: select(height(j) >= floor, j, 0))
        first, last = maximum(first - 1, 0), minimum(last + 2, _PANELS)
        return detach(start + width * first), detach(width * (last - first) / _PANELS)

    @cached_property
    def _panels(self) -> tuple[Expr, Expr]:
        """Where the first panel starts, and the width of each."""
        panels = const(-_REACH), const(2 * _REACH / _PANELS)
        for _ in range(_SCANS):
            panels = self._narrowed(*panels)
        return panels

    def _s(self, position: Operand) -> Expr:
        return self._panels[0] + self._panels[1] * position

    def _log_term(self, panel: Expr, node: Expr) -> Expr:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        offset, log_weight = Array.of("", (nodes + 1) / 2)[node], Array.of("", np.log(weights / 2))[node]
        return self._integrand(self._s(panel + offset)) + log_weight

    @cached_property
    def log_value(self) -> Expr:
        return log(self._panels[1]) + log_sum(4 * _PANELS, lambda j: self._log_term(j // 4, j % 4))

    def point(self, fraction: Operand) -> Expr:
        """The value that lies this far through the range that has the mass."""
        return self._x(self._s(const(fraction) * _PANELS))

    def highest(self, f: Formula) -> Expr:
        """The largest value of a function, over the range that has the mass."""
        count = 4 * _PANELS
        return largest(count, lambda j: _where_possible(self.log_density, f, self.point((j + 0.5) / count)))

    def draw(self, code: Code) -> Expr:
        """Inverts the distribution function: picks a panel by its mass, and then a part of it, twice."""
        scale = self.log_value - log(self._panels[1])
        panel = draw_index(code, const(_PANELS), lambda j: _mass(4, lambda n: self._log_term(j, n) - scale))
        start, width = code.let(self._s(panel)), self._panels[1]
        for _ in range(2):
            width = width / _SUBDIVISIONS
            start = code.let(start + width * self._draw_part(code, start, width, scale))
        return self._x(start + width * uniform(code))

    def _draw_part(self, code: Code, start: Expr, width: Expr, scale: Expr) -> Expr:
        return draw_index(code, const(_SUBDIVISIONS), lambda j: exp(self._integrand(start + width * (j + 0.5)) - scale))


def _mass(count: int, log_term: Formula) -> Expr:
    return sum((exp(log_term(const(n))) for n in range(count)), const(0.0))


def _where_possible(log_density: Formula, f: Formula, x: Expr) -> Expr:
    return select(abs(log_density(x)) < INF, f(x), -INF)


class Series:
    """The same for the integers from `low` to `high`. An endless range is cut short."""

    def __init__(self, log_density: Formula, low: Expr, high: Expr) -> None:
        self.log_density, self.low, self.high = log_density, low, high
        length = high.high - low.low + 1
        self.count = max(int(length), 1) if length <= _LONGEST_FINITE else _LONGEST_INFINITE
        middle = const(-(self.count // 2))
        self.first = to_int(by_ends(low, high, middle, low, high - (self.count - 1), low))

    def _log_term(self, j: Expr) -> Expr:
        return select(self.first + j <= self.high, self.log_density(self.first + j), -INF)

    @cached_property
    def log_value(self) -> Expr:
        return log_sum(self.count, self._log_term)

    def point(self, fraction: Operand) -> Expr:
        floor = largest(self.count, self._log_term) - _NEGLIGIBLE / 4
        first = -largest(self.count, lambda j: select(self._log_term(j) >= floor, -j, -self.count))
        last = largest(self.count, lambda j: select(self._log_term(j) >= floor, j, 0))
        return self.first + first + to_int((last - first) * const(fraction))

    def highest(self, f: Formula) -> Expr:
        floor = self.log_value - _NEGLIGIBLE
        return largest(self.count, lambda j: select(self._log_term(j) > floor, f(self.first + j), -INF))

    def draw(self, code: Code) -> Expr:
        return self.first + draw_index(code, const(self.count), lambda j: exp(self._log_term(j) - self.log_value))
