"""Families on the real line, the half line and intervals."""

import math
from collections.abc import Iterator
from typing import ClassVar

from ppl.distributions.constraints import POSITIVE, STRICTLY_POSITIVE, UNIT, nonnegative, positive, real
from ppl.graph.code import Code
from ppl.graph.distribution import Condition, Distribution, Parameter, Parameters, Support
from ppl.graph.expr import Expr, Operand, apply, const
from ppl.graph.scalar import (
    atan2,
    cos,
    exp,
    expit,
    floor,
    lgamma,
    log,
    log1mexp,
    log1p,
    log_beta,
    log_betainc,
    log_gammainc,
    log_gammaincc,
    log_ndtr,
    log_rising,
    logit,
    mul0,
    select,
    softplus,
    sqrt,
    tan,
)
from ppl.graph.tensor import Tensor

LOG_2, LOG_PI, LOG_2PI = math.log(2), math.log(math.pi), math.log(2 * math.pi)
SPREAD = (Parameter("sd", positive), Parameter("var", positive), Parameter("prec", positive))
LOC, SCALE, DF = Parameter("loc", real), Parameter("scale", positive), Parameter("df", positive)
SHAPE = Parameter("shape", positive)


def uniform(code: Code) -> Expr:
    return code.call("random.uniform")


def gamma(code: Code, shape: Operand) -> Expr:
    return code.call("random.gamma", shape)


def _off_edge(x: Expr, edge: int, shape: Expr) -> Condition:
    """At an end of its support, a power of x is zero or infinite unless the shape is exactly 1."""
    holds = (x > 0 if edge == 0 else x < 1) | (shape.eq(1) if shape.static else False)
    return Condition((), holds, f"its density at exactly {edge} is zero or infinite")


class Normal(Distribution):
    PARAMETERS = (Parameter("mean", real), SPREAD)

    @property
    def sd(self) -> Expr:
        return self["sd"] if "sd" in self else sqrt(self["var"]) if "var" in self else 1 / sqrt(self["prec"])

    def log_density(self, x: Expr) -> Expr:
        square = (x - self["mean"]) ** 2
        if "prec" in self:
            return 0.5 * log(self["prec"]) - 0.5 * LOG_2PI - (0.5 * self["prec"]) * square
        variance = self["var"] if "var" in self else self["sd"] ** 2
        return -0.5 * LOG_2PI - log(self.sd) - 0.5 * (square / variance)

    def cdf_inside(self, x: Expr) -> Expr:
        return log_ndtr((x - self["mean"]) / self.sd)

    def sf_inside(self, x: Expr) -> Expr:
        return log_ndtr((self["mean"] - x) / self.sd)

    def draw(self, code: Code) -> Expr:
        return self["mean"] + self.sd * code.call("random.normal")


class LogNormal(Normal):
    def support(self) -> Support:
        return STRICTLY_POSITIVE

    def log_density(self, x: Expr) -> Expr:
        return super().log_density(log(x)) - log(x)

    def cdf_inside(self, x: Expr) -> Expr:
        return super().cdf_inside(log(x))

    def sf_inside(self, x: Expr) -> Expr:
        return super().sf_inside(log(x))

    def draw(self, code: Code) -> Expr:
        return exp(super().draw(code))


class _LocationScale(Distribution):
    """A family given by its standard member, which is symmetric unless it overrides `standard_sf`."""

    PARAMETERS: ClassVar[Parameters] = (LOC, SCALE)

    def standard_density(self, z: Expr) -> Expr:
        raise NotImplementedError

    def standard_cdf(self, z: Expr) -> Expr:
        raise NotImplementedError

    def standard_sf(self, z: Expr) -> Expr:
        return self.standard_cdf(-z)

    def standard_draw(self, code: Code) -> Expr:
        raise NotImplementedError

    def log_density(self, x: Expr) -> Expr:
        return self.standard_density((x - self["loc"]) / self["scale"]) - log(self["scale"])

    def cdf_inside(self, x: Expr) -> Expr:
        return self.standard_cdf((x - self["loc"]) / self["scale"])

    def sf_inside(self, x: Expr) -> Expr:
        return self.standard_sf((x - self["loc"]) / self["scale"])

    def draw(self, code: Code) -> Expr:
        return self["loc"] + self["scale"] * self.standard_draw(code)


class StudentT(_LocationScale):
    PARAMETERS = (DF, LOC, SCALE)

    def standard_density(self, z: Expr) -> Expr:
        df = self["df"]
        return log_rising(df / 2, 0.5) - 0.5 * (log(df) + LOG_PI) - (df + 1) / 2 * log1p(z**2 / df)

    def standard_cdf(self, z: Expr) -> Expr:
        df = self["df"]
        near = abs(z) < 1  # there the mass between -z and z keeps more digits than the mass outside
        mass = log_betainc(select(near, 0.5, df / 2), select(near, df / 2, 0.5), select(near, z**2, df) / (df + z**2))
        tail = select(near, log1mexp(mass), mass) - LOG_2
        centre = log(0.5 + z * exp(self.standard_density(const(0.0))))  # the tail's formula has no gradient at 0
        return select(abs(z) < 1e-5, centre, select(z < 0, tail, log1mexp(tail)))

    def standard_draw(self, code: Code) -> Expr:
        return code.call("random.normal") * sqrt(self["df"] / (2 * gamma(code, self["df"] / 2)))


class Cauchy(_LocationScale):
    def standard_density(self, z: Expr) -> Expr:
        return -LOG_PI - log1p(z**2)

    def standard_cdf(self, z: Expr) -> Expr:
        tail = atan2(1.0, abs(z)) / math.pi
        return select(z > 1, log1p(-tail), log(atan2(1.0, -z)) - LOG_PI)

    def standard_draw(self, code: Code) -> Expr:
        return tan(math.pi * (uniform(code) - 0.5))


class Laplace(_LocationScale):
    def standard_density(self, z: Expr) -> Expr:
        return -LOG_2 - abs(z)

    def standard_cdf(self, z: Expr) -> Expr:
        return select(z < 0, z - LOG_2, log1p(-0.5 * exp(-z)))

    def standard_draw(self, code: Code) -> Expr:
        return log(uniform(code) / uniform(code))


class Logistic(_LocationScale):
    def standard_density(self, z: Expr) -> Expr:
        return z - 2 * softplus(z)

    def standard_cdf(self, z: Expr) -> Expr:
        return -softplus(-z)

    def standard_draw(self, code: Code) -> Expr:
        return logit(uniform(code))


class Gumbel(_LocationScale):
    def standard_density(self, z: Expr) -> Expr:
        return -z - exp(-z)

    def standard_cdf(self, z: Expr) -> Expr:
        return -exp(-z)

    def standard_sf(self, z: Expr) -> Expr:
        return select(z > 40, -z, log1mexp(-exp(-z)))

    def standard_draw(self, code: Code) -> Expr:
        return -log(-log(uniform(code)))


class Flat(Distribution):
    """Its draws are only starting points."""

    proper = False

    def log_density(self, x: Expr) -> Expr:
        return const(0.0)

    def draw(self, code: Code) -> Expr:
        return 4 * uniform(code) - 2


class HalfFlat(Flat):
    def support(self) -> Support:
        return POSITIVE

    def draw(self, code: Code) -> Expr:
        return exp(super().draw(code))


class _Half(Distribution):
    """The absolute value of a family that is symmetric about zero."""

    def whole(self) -> Distribution:
        raise NotImplementedError

    def support(self) -> Support:
        return POSITIVE

    def log_density(self, x: Expr) -> Expr:
        return LOG_2 + self.whole().log_density(x)

    def cdf_inside(self, x: Expr) -> Expr:
        flat = log(x) + self.log_density(const(0.0))  # so near zero, the other tail has no digits left for this one
        return select(flat < -12, flat, log1mexp(self.sf_inside(x)))

    def sf_inside(self, x: Expr) -> Expr:
        return LOG_2 + self.whole().sf_inside(x)

    def draw(self, code: Code) -> Expr:
        return abs(self.whole().draw(code))


class HalfNormal(_Half):
    PARAMETERS = (SPREAD[0],)

    def whole(self) -> Distribution:
        return Normal(0, self["sd"])


class HalfStudentT(_Half):
    PARAMETERS = (DF, SCALE)

    def whole(self) -> Distribution:
        return StudentT(self["df"], 0, self["scale"])


class HalfCauchy(_Half):
    PARAMETERS = (SCALE,)

    def whole(self) -> Distribution:
        return Cauchy(0, self["scale"])


class Exponential(Distribution):
    PARAMETERS = (Parameter("rate", positive),)

    def support(self) -> Support:
        return POSITIVE

    def log_density(self, x: Expr) -> Expr:
        return log(self["rate"]) - self["rate"] * x

    def cdf_inside(self, x: Expr) -> Expr:
        return log1mexp(self.sf_inside(x))

    def sf_inside(self, x: Expr) -> Expr:
        return -self["rate"] * x

    def draw(self, code: Code) -> Expr:
        return -log(uniform(code)) / self["rate"]


class Gamma(Distribution):
    PARAMETERS: ClassVar[Parameters] = (SHAPE, (Parameter("rate", positive), SCALE))

    def shape_and_rate(self) -> tuple[Expr, Expr]:
        return self["shape"], self["rate"] if "rate" in self else 1 / self["scale"]

    def support(self) -> Support:
        return POSITIVE

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from super().membership(x)
        yield _off_edge(x.body, 0, self.shape_and_rate()[0])

    def log_density(self, x: Expr) -> Expr:
        shape, rate = self.shape_and_rate()
        return shape * log(rate) - lgamma(shape) + mul0(shape - 1, log(x)) - rate * x

    def cdf_inside(self, x: Expr) -> Expr:
        shape, rate = self.shape_and_rate()
        return log_gammainc(shape, rate * x)

    def sf_inside(self, x: Expr) -> Expr:
        shape, rate = self.shape_and_rate()
        return log_gammaincc(shape, rate * x)

    def draw(self, code: Code) -> Expr:
        shape, rate = self.shape_and_rate()
        return gamma(code, shape) / rate


class ChiSquared(Gamma):
    PARAMETERS = (DF,)

    def shape_and_rate(self) -> tuple[Expr, Expr]:
        return self["df"] / 2, const(0.5)


class InverseGamma(Distribution):
    PARAMETERS = (SHAPE, SCALE)

    def support(self) -> Support:
        return STRICTLY_POSITIVE

    def log_density(self, x: Expr) -> Expr:
        shape, scale = self["shape"], self["scale"]
        return shape * log(scale) - lgamma(shape) - (shape + 1) * log(x) - scale / x

    def cdf_inside(self, x: Expr) -> Expr:
        return log_gammaincc(self["shape"], self["scale"] / x)

    def sf_inside(self, x: Expr) -> Expr:
        return log_gammainc(self["shape"], self["scale"] / x)

    def draw(self, code: Code) -> Expr:
        return self["scale"] / gamma(code, self["shape"])


class Weibull(Distribution):
    PARAMETERS = (SHAPE, SCALE)

    def support(self) -> Support:
        return POSITIVE

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from super().membership(x)
        yield _off_edge(x.body, 0, self["shape"])

    def log_density(self, x: Expr) -> Expr:
        shape = self["shape"]
        return log(shape) - shape * log(self["scale"]) + mul0(shape - 1, log(x)) + self.sf_inside(x)

    def cdf_inside(self, x: Expr) -> Expr:
        return log1mexp(self.sf_inside(x))

    def sf_inside(self, x: Expr) -> Expr:
        return select(x > 0, -exp(self["shape"] * (log(x) - log(self["scale"]))), 0.0)

    def draw(self, code: Code) -> Expr:
        return self["scale"] * (-log(uniform(code))) ** (1 / self["shape"])


class Pareto(Distribution):
    PARAMETERS = (SHAPE, SCALE)

    def support(self) -> Support:
        return Support(self["scale"])

    def log_density(self, x: Expr) -> Expr:
        return log(self["shape"]) - log(x) + self.sf_inside(x)

    def cdf_inside(self, x: Expr) -> Expr:
        return log1mexp(self.sf_inside(x))

    def sf_inside(self, x: Expr) -> Expr:
        return self["shape"] * (log(self["scale"]) - log(x))

    def draw(self, code: Code) -> Expr:
        return self["scale"] * exp(-log(uniform(code)) / self["shape"])


class Uniform(Distribution):
    PARAMETERS = (Parameter("lower", real), Parameter("upper", real))

    def validity(self) -> Iterator[Condition]:
        yield from super().validity()
        bounds = (self["lower"], self["upper"])
        yield Condition(
            (), bounds[0] < bounds[1], "the lower bound of Uniform, {}, must be below its upper, {}", bounds
        )

    def support(self) -> Support:
        return Support(self["lower"], self["upper"])

    def log_density(self, x: Expr) -> Expr:
        return -log(self["upper"] - self["lower"])

    def cdf_inside(self, x: Expr) -> Expr:
        return log(x - self["lower"]) + self.log_density(x)

    def sf_inside(self, x: Expr) -> Expr:
        return log(self["upper"] - x) + self.log_density(x)

    def draw(self, code: Code) -> Expr:
        return self["lower"] + (self["upper"] - self["lower"]) * uniform(code)


class Beta(Distribution):
    PARAMETERS = (Parameter("a", positive), Parameter("b", positive))

    def support(self) -> Support:
        return UNIT

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from super().membership(x)
        yield from (_off_edge(x.body, 0, self["a"]), _off_edge(x.body, 1, self["b"]))

    def log_density(self, x: Expr) -> Expr:
        return mul0(self["a"] - 1, log(x)) + mul0(self["b"] - 1, log1p(-x)) - log_beta(self["a"], self["b"])

    def cdf_inside(self, x: Expr) -> Expr:
        return log_betainc(self["a"], self["b"], x)

    def sf_inside(self, x: Expr) -> Expr:
        return log_betainc(self["b"], self["a"], 1 - x)

    def draw(self, code: Code) -> Expr:
        return expit(code.call("random.log_gamma", self["a"]) - code.call("random.log_gamma", self["b"]))


class VonMises(Distribution):
    """On the angles from -pi to pi."""

    PARAMETERS = (LOC, Parameter("kappa", nonnegative))

    def support(self) -> Support:
        return Support(const(-math.pi), const(math.pi))

    def log_density(self, x: Expr) -> Expr:
        return self["kappa"] * cos(x - self["loc"]) - LOG_2PI - apply("log_i0", self["kappa"])

    def cdf_inside(self, x: Expr) -> Expr:
        return apply("log_vonmises_cdf", self["loc"], self["kappa"], x)

    def sf_inside(self, x: Expr) -> Expr:
        return apply("log_vonmises_cdf", -self["loc"], self["kappa"], -x)

    def draw(self, code: Code) -> Expr:
        angle = self["loc"] + code.call("random.von_mises", self["kappa"])
        return angle - 2 * math.pi * floor(angle / (2 * math.pi) + 0.5)
