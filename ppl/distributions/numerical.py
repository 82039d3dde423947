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
from ppl.distributions.multivariate import store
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
    select,
    softplus,
    sum_over,
    to_int,
)
from ppl.graph.tensor import Tensor

Formula = Callable[[Expr], Expr]
_REACH = 5.0  # in s: from 1e-32 to 1e32 in x
_NEGLIGIBLE = 36.0  # this far below its peak, the log of an integrand counts for nothing
_SCANS, _PANELS, _SUBDIVISIONS = 3, 256, 16
_LONGEST_FINITE, _LONGEST_INFINITE = 10**6, 10**4  # terms in a sum over the integers
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_OFFSETS, _LOG_WEIGHTS = Array.of("", (_NODES + 1) / 2), Array.of("", np.log(_WEIGHTS / 2))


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


def _between(ends: tuple[Expr, Expr], panels: Operand) -> Expr:
    """Each end occurs only beside the position, so that compiled code finds it once, before the loop."""
    return ends[0] * (1 - panels / _PANELS) + ends[1] * (panels / _PANELS)


class Integral:
    """Of `exp(log_density(x))` between two ends, either of which may be infinite."""

    def __init__(self, log_density: Formula, low: Expr, high: Expr, hold: Formula = detach) -> None:
        """`hold` is applied to each result of a scan."""
        self.log_density, self.low, self.high, self.hold = log_density, low, high, hold

    def _x(self, s: Expr) -> Expr:
        t, low, high = _sinh(s), self.low, self.high
        return by_ends(low, high, _sinh(t), low + exp(t), high - exp(-t), low + (high - low) * expit(t))

    def _integrand(self, s: Expr) -> Expr:
        t, x, low, high = _sinh(s), self._x(s), self.low, self.high
        slope = by_ends(low, high, _log_cosh(t), t, -t, log(high - low) + t - 2 * softplus(t))
        value = self.log_density(x)
        return select(abs(value) < INF, value + slope + _log_cosh(s), -INF)

    def _narrowed(self, ends: tuple[Expr, Expr]) -> tuple[Expr, Expr]:
        def height(j: Expr) -> Expr:
            return self._integrand(_between(ends, j + 0.5))

        floor = self.hold(largest(_PANELS, height) - _NEGLIGIBLE)
        start = -largest(_PANELS, lambda j: select(height(j) >= floor, -_between(ends, j - 1), -INF))
        stop = largest(_PANELS, lambda j: select(height(j) >= floor, _between(ends, j + 2), -INF))
        return self.hold(start), self.hold(stop)

    @cached_property
    def _ends(self) -> tuple[Expr, Expr]:
        """Where the first panel starts, and the last one stops."""
        ends = const(-_REACH), const(_REACH)
        for _ in range(_SCANS):
            ends = self._narrowed(ends)
        return ends

    @property
    def _width(self) -> Expr:
        return (self._ends[1] - self._ends[0]) / _PANELS

    def _s(self, position: Operand) -> Expr:
        return _between(self._ends, position)

    def _node(self, j: Expr) -> Expr:
        return self._s(j // 4 + _OFFSETS[j % 4])

    def _log_term(self, j: Expr) -> Expr:
        return self._integrand(self._node(j)) + _LOG_WEIGHTS[j % 4]

    @cached_property
    def log_value(self) -> Expr:
        return log(self._width) + log_sum(4 * _PANELS, self._log_term)

    def rough_mass(self, up_to: Expr, log_unit: Expr) -> Expr:
        """Right to within the mass at one node, which is about a hundredth of the whole at most."""
        scale = log_unit - log(self._width)
        return sum_over(4 * _PANELS, lambda j: (self._x(self._node(j)) <= up_to) * exp(self._log_term(j) - scale))

    def point(self, fraction: Operand) -> Expr:
        """The value that lies this far through the range that has the mass."""
        return self._x(self._s(const(fraction) * _PANELS))

    def highest(self, f: Formula) -> Expr:
        """The largest value of a function, over the range that has the mass."""
        count = 4 * _PANELS
        return largest(count, lambda j: _where_possible(self.log_density, f, self.point((j + 0.5) / count)))

    def draw(self, code: Code) -> Expr:
        """Inverts the distribution function: picks a panel by its mass, and then a part of it, twice."""
        return Integral(self.log_density, self.low, self.high, code.let)._draw(code)

    def _draw(self, code: Code) -> Expr:
        scale = code.let(largest(_PANELS, lambda j: self._integrand(self._s(j + 0.5))))
        masses = store(code, Tensor.build([4 * _PANELS], lambda j: exp(self._log_term(j) - scale)))
        panel = draw_index(code, const(4 * _PANELS), masses.at) // 4
        start, width = code.let(self._s(panel)), self._width
        for _ in range(2):
            width = width / _SUBDIVISIONS
            start = code.let(start + width * self._draw_part(code, start, width, scale))
        return self._x(start + width * uniform(code))

    def _draw_part(self, code: Code, start: Expr, width: Expr, scale: Expr) -> Expr:
        heights = Tensor.build([_SUBDIVISIONS], lambda j: exp(self._integrand(start + width * (j + 0.5)) - scale))
        return draw_index(code, const(_SUBDIVISIONS), store(code, heights).at)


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

    def rough_mass(self, up_to: Expr, log_unit: Expr) -> Expr:
        return sum_over(self.count, lambda j: (self.first + j <= up_to) * exp(self._log_term(j) - log_unit))

    def point(self, fraction: Operand) -> Expr:
        floor = largest(self.count, self._log_term) - _NEGLIGIBLE / 4
        first = -largest(self.count, lambda j: select(self._log_term(j) >= floor, -j, -self.count))
        last = largest(self.count, lambda j: select(self._log_term(j) >= floor, j, 0))
        return self.first + first + to_int((last - first) * const(fraction))

    def highest(self, f: Formula) -> Expr:
        floor = self.log_value - _NEGLIGIBLE
        return largest(self.count, lambda j: select(self._log_term(j) > floor, f(self.first + j), -INF))

    def draw(self, code: Code) -> Expr:
        scale = code.let(largest(self.count, self._log_term))
        masses = store(code, Tensor.build([self.count], lambda j: exp(self._log_term(j) - scale)))
        return self.first + draw_index(code, const(self.count), masses.at)
