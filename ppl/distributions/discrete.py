"""Families on the integers."""

from collections.abc import Callable, Iterator
from typing import ClassVar

from ppl.distributions import constraints as must
from ppl.distributions.constraints import COUNTS
from ppl.distributions.continuous import gamma, uniform
from ppl.graph.code import Code
from ppl.graph.distribution import Condition, Distribution, Parameter, Parameters, Support
from ppl.graph.expr import ONE, ZERO, Expr, Kind
from ppl.graph.functions import logsumexp
from ppl.graph.scalar import (
    exp,
    expit,
    floor,
    lgamma,
    log,
    log1mexp,
    log1p,
    log_betainc,
    log_gammainc,
    log_gammaincc,
    log_rising,
    logit,
    minimum,
    mul0,
    select,
    softplus,
    sum_over,
    to_int,
)

N = Parameter("n", must.count)
CHANCE = (Parameter("p", must.probability), Parameter("logit", must.real))


def log_choose(n: Expr, k: Expr) -> Expr:
    return lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)


def draw_index(code: Code, count: Expr, weight: Callable[[Expr], Expr]) -> Expr:
    """An index drawn in proportion to `weight`. One of weight zero is never drawn."""
    threshold = code.let(uniform(code) * sum_over(count, weight))
    reached, index = code.let(0.0), code.let(0, Kind.INT)
    with code.loop(count - 1) as k:
        code.set(reached, reached + weight(k))
        code.set(index, index + (reached < threshold))
    return index


class Binomial(Distribution):
    PARAMETERS: ClassVar[Parameters] = (N, CHANCE)

    @property
    def n(self) -> Expr:
        return self["n"]

    @property
    def p(self) -> Expr:
        return self["p"] if "p" in self else expit(self["logit"])

    def support(self) -> Support:
        return Support(ZERO, self.n, integer=True)

    def _log_kernel(self, x: Expr) -> Expr:
        if self.p.op == "expit" or "logit" in self:
            eta = self["logit"] if "logit" in self else logit(self.p)
            return x * eta - self.n * softplus(eta)
        return mul0(x, log(self.p)) + mul0(self.n - x, log1p(-self.p))

    def log_density(self, x: Expr) -> Expr:
        return log_choose(self.n, x) + self._log_kernel(x)

    def cdf_inside(self, x: Expr) -> Expr:
        return log_betainc(self.n - x, x + 1, 1 - self.p)

    def sf_inside(self, x: Expr) -> Expr:
        return log_betainc(x + 1, self.n - x, self.p)

    def draw(self, code: Code) -> Expr:
        return code.call("random.binomial", self.n, self.p)


class Bernoulli(Binomial):
    PARAMETERS = (CHANCE,)

    @property
    def n(self) -> Expr:
        return ONE

    def log_density(self, x: Expr) -> Expr:
        return self._log_kernel(x)

    def cdf_inside(self, x: Expr) -> Expr:
        return log1p(-self.p)

    def sf_inside(self, x: Expr) -> Expr:
        return log(self.p)

    def draw(self, code: Code) -> Expr:
        return uniform(code) < self.p


class BetaBinomial(Distribution):
    PARAMETERS = (N, Parameter("a", must.positive), Parameter("b", must.positive))

    def support(self) -> Support:
        return Support(ZERO, self["n"], integer=True)

    def log_density(self, x: Expr) -> Expr:
        n, a, b = self["n"], self["a"], self["b"]
        return log_choose(n, x) + log_rising(a, x) + log_rising(b, n - x) - log_rising(a + b, n)

    def draw(self, code: Code) -> Expr:
        p = expit(code.call("random.log_gamma", self["a"]) - code.call("random.log_gamma", self["b"]))
        return code.call("random.binomial", self["n"], p)


class Poisson(Distribution):
    PARAMETERS = (Parameter("rate", must.nonnegative),)

    def support(self) -> Support:
        return COUNTS

    def log_density(self, x: Expr) -> Expr:
        rate = self["rate"]
        return (x * log(rate) if rate.low > 0 else mul0(x, log(rate))) - rate - lgamma(x + 1)

    def cdf_inside(self, x: Expr) -> Expr:
        return log_gammaincc(x + 1, self["rate"])

    def sf_inside(self, x: Expr) -> Expr:
        return log_gammainc(x + 1, self["rate"])

    def draw(self, code: Code) -> Expr:
        return code.call("random.poisson", self["rate"])


class Geometric(Distribution):
    PARAMETERS = (Parameter("p", must.chance),)

    def support(self) -> Support:
        return COUNTS

    def log_density(self, x: Expr) -> Expr:
        return log(self["p"]) + mul0(x, log1p(-self["p"]))

    def cdf_inside(self, x: Expr) -> Expr:
        return log1mexp(self.sf_inside(x))

    def sf_inside(self, x: Expr) -> Expr:
        return (x + 1) * log1p(-self["p"])

    def draw(self, code: Code) -> Expr:
        return floor(log(uniform(code)) / log1p(-self["p"]))


class NegativeBinomial(Distribution):
    PARAMETERS = (Parameter("n", must.positive), (Parameter("p", must.chance), Parameter("mean", must.nonnegative)))

    def _chances(self) -> tuple[Expr, Expr]:
        if "p" in self:
            return self["p"], 1 - self["p"]
        return self["n"] / (self["n"] + self["mean"]), self["mean"] / (self["n"] + self["mean"])

    def support(self) -> Support:
        return COUNTS

    def log_density(self, x: Expr) -> Expr:
        n = self["n"]
        ways = log_rising(n, x) - lgamma(x + 1)
        if "p" in self:
            return ways + n * log(self["p"]) + mul0(x, log1p(-self["p"]))
        return ways + mul0(x, log(self["mean"])) - x * log(n) - (n + x) * log1p(self["mean"] / n)

    def cdf_inside(self, x: Expr) -> Expr:
        return log_betainc(self["n"], x + 1, self._chances()[0])

    def sf_inside(self, x: Expr) -> Expr:
        return log_betainc(x + 1, self["n"], self._chances()[1])

    def draw(self, code: Code) -> Expr:
        success, failure = self._chances()
        return code.call("random.poisson", gamma(code, self["n"]) * failure / success)


class DiscreteUniform(Distribution):
    PARAMETERS = (Parameter("lower", must.integer), Parameter("upper", must.integer))

    @property
    def count(self) -> Expr:
        return self["upper"] - self["lower"] + 1

    def validity(self) -> Iterator[Condition]:
        yield from super().validity()
        bounds = (self["lower"], self["upper"])
        message = "the lower bound of DiscreteUniform, {}, must not be above its upper, {}"
        yield Condition((), bounds[0] <= bounds[1], message, bounds)

    def support(self) -> Support:
        return Support(self["lower"], self["upper"], integer=True)

    def log_density(self, x: Expr) -> Expr:
        return -log(self.count)

    def cdf_inside(self, x: Expr) -> Expr:
        return log((x - self["lower"] + 1) / self.count)

    def sf_inside(self, x: Expr) -> Expr:
        return log((self["upper"] - x) / self.count)

    def draw(self, code: Code) -> Expr:
        return self["lower"] + to_int(floor(uniform(code) * self.count))


class Categorical(Distribution):
    PARAMETERS = ((Parameter("p", must.simplex, 1), Parameter("logits", must.log_weight, 1)),)

    @property
    def count(self) -> Expr:
        return next(iter(self.params.values())).shape[-1]

    def support(self) -> Support:
        return Support(ZERO, self.count - 1, integer=True)

    def log_density(self, x: Expr) -> Expr:
        if "p" in self:
            return log(self.params["p"].at(x))
        return self.params["logits"].at(x) - logsumexp(self.params["logits"]).body

    def draw(self, code: Code) -> Expr:
        return draw_index(code, self.count, self.params["p"].at if "p" in self else lambda k: exp(self.log_density(k)))


class OrderedLogistic(Distribution):
    PARAMETERS = (Parameter("eta", must.real), Parameter("cuts", must.increasing, 1))

    @property
    def count(self) -> Expr:
        return self.params["cuts"].shape[-1]

    def support(self) -> Support:
        return Support(ZERO, self.count, integer=True)

    def log_density(self, x: Expr) -> Expr:
        cuts = self.params["cuts"]
        has_below, has_above = x > 0, x < self.count
        gap = select(has_below & has_above, log1mexp(cuts.at(x - 1) - cuts.at(x)), 0.0)
        return select(has_above, self.cdf_inside(x), 0.0) + select(has_below, self.sf_inside(x - 1), 0.0) + gap

    def cdf_inside(self, x: Expr) -> Expr:
        return -softplus(self["eta"] - self.params["cuts"].at(x))

    def sf_inside(self, x: Expr) -> Expr:
        return -softplus(self.params["cuts"].at(x) - self["eta"])

    def draw(self, code: Code) -> Expr:
        latent = self["eta"] + logit(uniform(code))
        return minimum(sum_over(self.count, lambda k: self.params["cuts"].at(k) < latent), self.count)
