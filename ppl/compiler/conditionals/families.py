"""The closed forms. A row lists a family's statistics, and how each one's coefficient gives a parameter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ppl.compiler.algebra import INVERSE, LINEAR, SQUARE, Statistic, log_complement_of, log_of
from ppl.distributions.continuous import Beta, Gamma, InverseGamma, LogNormal, Normal, Pareto, Uniform
from ppl.distributions.derived import Truncated
from ppl.graph.distribution import Distribution
from ppl.graph.expr import TRUE, Expr, Kind
from ppl.graph.scalar import INF, all_of, maximum


@dataclass(frozen=True)
class Natural:
    """The parameter is `offset + scale * coefficient`."""

    statistic: Statistic
    offset: float
    scale: float
    positive: bool = True


@dataclass(frozen=True)
class Family:
    """The distribution of `x ** power`."""

    name: str
    naturals: list[Natural]
    make: Callable[..., Distribution]  # from the parameters, then the lower and upper bounds
    bounds_suit: Callable[[Expr, Expr], Expr] = lambda low, high: TRUE
    power: float = 1

    def valid(self, values: list[Expr], low: Expr, high: Expr) -> Expr:
        positive = [v > 0 for v, natural in zip(values, self.naturals, strict=True) if natural.positive]
        return all_of([*positive, self.bounds_suit(low, high)])

    def build(self, values: list[Expr], low: Expr, high: Expr) -> Distribution:
        if self.power != 1:
            low, high = maximum(low, 0) ** self.power, high**self.power
        dist = self.make(*values, low, high)
        support = dist.support()
        cuts_below = low is not support.lower and low.high > support.lower.low
        cuts_above = high is not support.upper and high.low < support.upper.high
        bounds = {"lower": low if cuts_below else None, "upper": high if cuts_above else None}
        return Truncated(dist, **bounds) if cuts_below or cuts_above else dist


def _of_power(x: Expr, statistic: Statistic) -> Family:
    """x^c exp(-r x^p): x^p is gamma, and for a negative p, x^-p is inverse gamma."""
    p = statistic.power
    naturals = [Natural(log_of(x), 1 / p, 1 / p), Natural(statistic, 0, -1)]
    if p > 0:
        return Family("Gamma", naturals, lambda shape, rate, *_: Gamma(shape, rate=rate), power=p)
    return Family("InverseGamma", naturals, lambda shape, scale, *_: InverseGamma(shape, scale), power=-p)


def families(x: Expr, statistics: set[Statistic], bounded: tuple[bool, bool]) -> Iterator[Family]:
    """Those that suit the range of x, simplest first. `bounded` says if terms cut it below (above zero) and above."""
    log_x, positive = log_of(x), x.low > 0
    if (bounded[0] or x.low > -INF.low) and (bounded[1] or x.high < INF.low):
        yield Family("Uniform", [], Uniform, lambda low, high: (low > -INF) & (high < INF))
    if positive and x.high < 1:
        yield Family("Beta", [Natural(log_x, 1, 1), Natural(log_complement_of(x), 1, 1)], lambda a, b, *_: Beta(a, b))
    if positive and bounded[0]:
        yield Family("Pareto", [Natural(log_x, -1, -1)], lambda a, low, _: Pareto(a, low), lambda low, _: low > 0)
    if positive:
        yield _of_power(x, LINEAR)
        yield _of_power(x, INVERSE)
    normal = [Natural(LINEAR, 0, 1, positive=False), Natural(SQUARE, 0, -2)]
    yield Family("Normal", normal, lambda shift, precision, *_: Normal(shift / precision, prec=precision))
    if positive:
        normal = [Natural(log_x, 1, 1, positive=False), Natural(log_x.times(log_x), 0, -2)]
        yield Family("LogNormal", normal, lambda shift, precision, *_: LogNormal(shift / precision, prec=precision))
        yield from (_of_power(x, s) for s in sorted(s for s in statistics if s.power and not s.atoms))


def family_of(x: Expr, statistics: set[Statistic], bounded: tuple[bool, bool], proper: bool = True) -> Family | None:
    """The first family that has all these statistics and, if `proper`, needs no others."""
    for family in families(x, statistics, bounded) if x.kind is Kind.REAL else ():
        needed = {n.statistic for n in family.naturals if proper and n.positive and n.offset <= 0}
        if needed <= statistics <= {n.statistic for n in family.naturals}:
            return family
    return None
