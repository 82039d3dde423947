"""Families of vectors and matrices."""

import math
from collections.abc import Iterator

from ppl.distributions import constraints as must
from ppl.distributions.continuous import DF, LOG_2, LOG_2PI, LOG_PI, Beta, gamma
from ppl.errors import Error
from ppl.graph.code import Code
from ppl.graph.distribution import Condition, Distribution, Parameter, Support
from ppl.graph.expr import ONE, ZERO, Array, Expr, Kind, const
from ppl.graph.functions import cholesky, inv, logsumexp, matmul, spd_inv, spd_logdet, square, transpose
from ppl.graph.scalar import clip, exp, lgamma, log, log1p, log_beta, log_rising, mul0, select, sqrt, sum_over, to_int
from ppl.graph.tensor import Shape, Tensor, elementwise, is_one, same_extent, show

MATRIX_SCALE = Parameter("scale", must.positive_definite, 2)


def scratch(shape: Shape, kind: Kind = Kind.REAL) -> tuple[Array, Tensor]:
    array = Array("draw", tuple(int(n.high) for n in shape), kind)
    return array, Tensor.of(array, shape)


def standard_normals(code: Code, length: Expr) -> Tensor:
    array, values = scratch((length,))
    with code.loop(length) as i:
        code.set(array[i], code.call("random.normal"))
    return values


def quadratic_form(matrix: Tensor, residual: Tensor) -> Expr:
    n = residual.shape[0]
    return sum_over(n, lambda j: sum_over(n, lambda k: matrix.at(j, k) * residual.at(k), name="k") * residual.at(j))


def trace_of_product(a: Tensor, b: Tensor) -> Expr:
    return sum_over(a.shape[0], lambda j: sum_over(a.shape[0], lambda k: a.at(j, k) * b.at(j, k), name="k"))


class _Elliptical(Distribution):
    """A centre, which may be one number for every element, and last a matrix."""

    CENTRE = "mean"

    def find_event_shape(self) -> Shape:
        centre, matrix = self.params[self.CENTRE], list(self.params.values())[-1]
        n = square(matrix, self.name)
        message = (
            f"the {self.CENTRE} of {self.name} has shape {show(centre.shape)}, but its matrix {show(matrix.shape)}"
        )
        return (n if is_one(centre.shape[-1]) else same_extent(centre.shape[-1], n, message),)

    def centred(self, x: Tensor, sign: str = "sub") -> Tensor:
        return elementwise(sign, x, self.params[self.CENTRE])


class MvNormal(_Elliptical):
    PARAMETERS = (
        Parameter("mean", must.real, 1, stretches=True),
        (
            Parameter("cov", must.positive_definite, 2),
            Parameter("prec", must.positive_definite, 2),
            Parameter("chol", must.lower_triangular, 2),
        ),
    )

    def log_density(self, x: Tensor) -> Expr:
        residual, n = self.centred(x), x.shape[0]
        if "chol" in self:
            factor = self.params["chol"]
            whitened = matmul(inv(factor), residual)
            return -0.5 * LOG_2PI * n - sum_over(n, lambda j: log(factor.at(j, j)) + 0.5 * whitened.at(j) ** 2)
        if "prec" in self:
            precision, log_det = self.params["prec"], spd_logdet(self.params["prec"])
        else:
            precision, log_det = spd_inv(self.params["cov"]), -spd_logdet(self.params["cov"])
        return 0.5 * log_det - 0.5 * LOG_2PI * n - 0.5 * quadratic_form(precision, residual)

    def draw(self, code: Code) -> Tensor:
        factor = self.params.get("chol") or cholesky(self.params.get("cov") or spd_inv(self.params["prec"]))
        return self.centred(matmul(factor, standard_normals(code, factor.shape[0])), "add")


class MvStudentT(_Elliptical):
    PARAMETERS = (DF, Parameter("loc", must.real, 1, stretches=True), MATRIX_SCALE)
    CENTRE = "loc"

    def log_density(self, x: Tensor) -> Expr:
        df, n, scale = self["df"], x.shape[0], self.params["scale"]
        constant = log_rising(df / 2, n / 2) - 0.5 * n * (log(df) + LOG_PI) - 0.5 * spd_logdet(scale)
        return constant - (df + n) / 2 * log1p(quadratic_form(spd_inv(scale), self.centred(x)) / df)

    def draw(self, code: Code) -> Tensor:
        stretch = sqrt(self["df"] / (2 * gamma(code, self["df"] / 2)))
        normal = matmul(cholesky(self.params["scale"]), standard_normals(code, self.params["scale"].shape[0]))
        return self.centred(normal.map(lambda e: stretch * e), "add")


class Dirichlet(Distribution):
    PARAMETERS = (Parameter("alpha", must.positive, 1),)

    def find_event_shape(self) -> Shape:
        return self.params["alpha"].shape[-1:]

    def support(self) -> Support:
        return Support(ZERO, ONE, form="simplex")

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from super().membership(x)
        alpha = self.params["alpha"].at(*x.axes)
        holds = (x.body > 0) | (alpha.eq(1) if alpha.static else False)
        yield Condition(x.loops, holds, "its density is zero or infinite where an element is exactly 0")
        yield must.sums_to_one("its elements", x)

    def log_density(self, x: Tensor) -> Expr:
        alpha, n = self.params["alpha"], x.shape[0]
        return lgamma(sum_over(n, alpha.at)) + sum_over(
            n, lambda k: mul0(alpha.at(k) - 1, log(x.at(k))) - lgamma(alpha.at(k))
        )

    def draw(self, code: Code) -> Tensor:
        alpha = self.params["alpha"]
        array, logs = scratch(alpha.shape)
        with code.loop(alpha.shape[0]) as k:
            code.set(array[k], code.call("random.log_gamma", alpha.at(k)))
        total = code.let(logsumexp(logs).body)
        return logs.map(lambda e: exp(e - total))


class Multinomial(Distribution):
    PARAMETERS = (Parameter("n", must.count), Parameter("p", must.simplex, 1))

    def find_event_shape(self) -> Shape:
        return self.params["p"].shape[-1:]

    def support(self) -> Support:
        return Support(ZERO, self["n"], integer=True, form="counts")

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from super().membership(x)
        total = sum_over(x.shape[0], x.at)
        yield Condition((), total.eq(self["n"]), "its counts sum to {}, not {}", (total, self["n"]))

    def log_density(self, x: Tensor) -> Expr:
        p = self.params["p"]
        return lgamma(self["n"] + 1) + sum_over(x.shape[0], lambda k: mul0(x.at(k), log(p.at(k))) - lgamma(x.at(k) + 1))

    def draw(self, code: Code) -> Tensor:
        p = self.params["p"]
        array, counts = scratch(p.shape, Kind.INT)
        left, mass = code.let(to_int(self["n"]), Kind.INT), code.let(0.0)
        rest, _ = scratch(p.shape)
        with code.loop(p.shape[0], backward=True) as k:
            code.set(mass, mass + p.at(k))
            code.set(rest[k], mass)
        with code.loop(p.shape[0]) as k:
            share = select(rest[k] > 0, clip(p.at(k) / rest[k], 0.0, 1.0), 0.0)
            code.set(array[k], to_int(code.call("random.binomial", left, share)))
            code.set(left, left - array[k])
        return counts


def log_multivariate_gamma(a: Expr, n: Expr) -> Expr:
    return n * (n - 1) * (LOG_PI / 4) + sum_over(n, lambda j: lgamma(a - j / 2))


def _symmetric_product(factor: Tensor) -> Tensor:
    return matmul(factor, transpose(factor))


class Wishart(Distribution):
    PARAMETERS = (DF, MATRIX_SCALE)

    def find_event_shape(self) -> Shape:
        return (square(self.params["scale"], self.name),) * 2

    def validity(self) -> Iterator[Condition]:
        yield from super().validity()
        least = self.params["scale"].shape[0] - 1
        yield Condition(
            (), self["df"] > least, f"the df of {self.name} must be above {{}}, but it is {{}}", (least, self["df"])
        )

    def support(self) -> Support:
        return Support(form="covariance")

    def membership(self, x: Tensor) -> Iterator[Condition]:
        return must.positive_definite("it", x)

    def _normaliser(self, n: Expr) -> Expr:
        return self["df"] * n * (LOG_2 / 2) + log_multivariate_gamma(self["df"] / 2, n)

    def log_density(self, x: Tensor) -> Expr:
        df, scale, n = self["df"], self.params["scale"], x.shape[0]
        kernel = (df - n - 1) / 2 * spd_logdet(x) - 0.5 * trace_of_product(spd_inv(scale), x)
        return kernel - df / 2 * spd_logdet(scale) - self._normaliser(n)

    def draw(self, code: Code) -> Tensor:
        """Bartlett's decomposition."""
        scale = self.params["scale"]
        array, bartlett = scratch(scale.shape)
        code.fill(array)
        with code.loop(scale.shape[0]) as i:
            code.set(array[i, i], sqrt(2 * gamma(code, (self["df"] - i) / 2)))
            with code.loop(i) as j:
                code.set(array[i, j], code.call("random.normal"))
        return _symmetric_product(store(code, matmul(cholesky(scale), bartlett)))


class InverseWishart(Wishart):
    def log_density(self, x: Tensor) -> Expr:
        df, scale, n = self["df"], self.params["scale"], x.shape[0]
        kernel = -(df + n + 1) / 2 * spd_logdet(x) - 0.5 * trace_of_product(scale, spd_inv(x))
        return kernel + df / 2 * spd_logdet(scale) - self._normaliser(n)

    def draw(self, code: Code) -> Tensor:
        return spd_inv(store(code, Wishart(self["df"], spd_inv(self.params["scale"])).draw(code)))


def store(code: Code, value: Tensor) -> Tensor:
    array, stored = scratch(value.shape)
    with code.elements(value.shape) as index:
        code.set(array[index], value.at(*index))
    return stored


def correlation_factor(code: Code, factor: Tensor, partial: Tensor) -> None:
    """Fill `factor` with the Cholesky factor that has these partial correlations below the diagonal."""
    n = factor.shape[0]
    with code.elements((n, n)) as (i, j):
        shrink = sum_over(n, lambda k: select((k < j) & (k < i), log1p(-(partial.at(i, k) ** 2)), 0.0), name="k")
        code.set(factor.at(i, j), select(j < i, partial.at(i, j), select(j.eq(i), 1.0, 0.0)) * exp(0.5 * shrink))


def correlation_from(factor: Tensor) -> Tensor:
    product = _symmetric_product(factor)
    return Tensor.build(factor.shape, lambda i, j: select(i.eq(j), 1.0, product.at(i, j)))


class LKJ(Distribution):
    PARAMETERS = (Parameter("n", must.count), Parameter("eta", must.positive))

    def find_event_shape(self) -> Shape:
        n = self.params["n"]
        if not n.constant or n.rank or not n.numpy() >= 1 or n.numpy() % 1:
            raise Error("the n of LKJ must be a whole number, 1 or more, that does not depend on a latent")
        return (n.body if n.body.known and n.body.kind is Kind.INT else const(int(n.numpy())),) * 2

    def support(self) -> Support:
        return Support(const(-1), ONE, form="correlation")

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from must.positive_definite("it", x)
        diagonal = Tensor.build(x.shape[:1], lambda k: x.at(k, k))
        holds = abs(diagonal.body - 1) <= must.SUM_TOLERANCE
        yield Condition(diagonal.loops, holds, "its diagonal has {}, not 1", (diagonal.body,), structural=True)

    def _concentration(self, column: Expr) -> Expr:
        """Each partial correlation in this column is a beta variable, stretched to (-1, 1)."""
        return self["eta"] + (self.event_shape[0] - 2 - column) / 2

    def log_density(self, x: Tensor) -> Expr:
        n = self.event_shape[0]

        def log_volume(column: Expr) -> Expr:
            b = self._concentration(column)
            return (n - 1 - column) * ((2 * b - 1) * math.log(2) + log_beta(b, b))

        return (self["eta"] - 1) * spd_logdet(x) - sum_over(n - 1, log_volume)

    def draw(self, code: Code) -> Tensor:
        (partials, partial), (_, factor) = scratch(self.event_shape), scratch(self.event_shape)
        with code.loop(self.event_shape[0]) as i, code.loop(i) as j:
            b = self._concentration(j)
            code.set(partials[i, j], 2 * Beta(b, b).draw(code) - 1)
        correlation_factor(code, factor, partial)
        return correlation_from(factor)
