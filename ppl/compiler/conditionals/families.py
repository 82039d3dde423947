"""The closed forms. A row lists a family's statistics, and how each one's coefficient gives a parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ppl.compiler.algebra import INVERSE, LINEAR, SQUARE, Statistic, log_complement_of, log_of
from ppl.distributions.continuous import Beta, Gamma, InverseGamma, Normal, Pareto, Uniform
from ppl.distributions.derived import Truncated
from ppl.graph.distribution import Distribution
from ppl.graph.expr import Expr, Kind
from ppl.graph.scalar import INF, all_of


@dataclass(frozen=True)
class Natural:
    """The parameter is `offset + scale * coefficient`."""

    statistic: Statistic
    offset: float
    scale: float
    positive: bool = True


@dataclass(frozen=True)
class Family:
    name: str
    parameters: Callable[[Expr], list[Natural]]
    build: Callable[..., Distribution]  # from the parameters, then the lower and upper bounds
    fits: Callable[[Expr, bool], bool] = lambda x, bounded_below: True

    def valid(self, x: Expr, values: list[Expr], low: Expr, high: Expr) -> Expr:
        positive = [v > 0 for v, p in zip(values, self.parameters(x), strict=True) if p.positive]
        ends = {"Pareto": [low > 0], "Uniform": [low > -INF, high < INF]}.get(self.name, [])
        return all_of(positive + ends)


def _between(dist: Distribution, low: Expr, high: Expr) -> Distribution:
    support = dist.support()
    cuts_below = low is not support.lower and low.high > support.lower.low
    cuts_above = high is not support.upper and high.low < support.upper.high
    bounds = {"lower": low if cuts_below else None, "upper": high if cuts_above else None}
    return Truncated(dist, **bounds) if cuts_below or cuts_above else dist


FAMILIES = (
    Family("Uniform", lambda x: [], Uniform, lambda x, _: math.isfinite(x.high - x.low)),
    Family(
        "Beta",
        lambda x: [Natural(log_of(x), 1, 1), Natural(log_complement_of(x), 1, 1)],
        lambda a, b, low, high: _between(Beta(a, b), low, high),
        lambda x, _: x.low > 0 and x.high < 1,
    ),
    Family(
        "Pareto",
        lambda x: [Natural(log_of(x), -1, -1)],
        lambda shape, low, high: _between(Pareto(shape, low), low, high),
        lambda x, bounded_below: x.low > 0 and bounded_below,
    ),
    Family(
        "Gamma",
        lambda x: [Natural(log_of(x), 1, 1), Natural(LINEAR, 0, -1)],
        lambda shape, rate, low, high: _between(Gamma(shape, rate=rate), low, high),
        lambda x, _: x.low > 0,
    ),
    Family(
        "InverseGamma",
        lambda x: [Natural(log_of(x), -1, -1), Natural(INVERSE, 0, -1)],
        lambda shape, scale, low, high: _between(InverseGamma(shape, scale), low, high),
        lambda x, _: x.low > 0,
    ),
    Family(
        "Normal",
        lambda x: [Natural(LINEAR, 0, 1, positive=False), Natural(SQUARE, 0, -2)],
        lambda shift, precision, low, high: _between(Normal(shift / precision, prec=precision), low, high),
    ),
)


def family_of(x: Expr, statistics: set[Statistic], bounded_below: bool) -> Family | None:
    """The first family that has all these statistics, and can be proper with them."""
    for family in FAMILIES if x.kind is Kind.REAL else ():
        if family.fits(x, bounded_below):
            parameters = family.parameters(x)
            needed = {p.statistic for p in parameters if p.positive and p.offset <= 0}
            if needed <= statistics <= {p.statistic for p in parameters}:
                return family
    return None
