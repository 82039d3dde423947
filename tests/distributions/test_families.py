"""Every family against SciPy, from one table: density, tails, draws and gradients."""

import re

import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl.distributions import FAMILIES
from tests import reference
from tests.agreement import assert_agree
from tests.distributions.draws import DRAWS, assert_follows

REAL = [-30.0, -4.0, -0.6, 0.0, 0.31, 1.0, 2.5, 9.0, 25.0]
POSITIVE = [1e-9, 0.01, 0.4, 1.0, 1.7, 3.0, 8.0, 20.0, 45.0]
UNIT = [1e-9, 0.001, 0.05, 0.3, 0.5, 0.62, 0.9, 0.999, 1 - 1e-7]
COUNTS = [0, 1, 2, 3, 5, 8, 13, 30, 60]

# A family, the values of its parameters a, b and c, and some points of its support.
SCALAR = [
    ("Normal(a, b)", (0.3, 1.7), REAL),
    ("Normal(a, var=b)", (0.3, 1.7), REAL),
    ("Normal(a, prec=b)", (0.3, 0.6), REAL),
    ("StudentT(a, b, c)", (3.5, 0.31, 1.2), REAL),
    ("Cauchy(a, b)", (0.3, 0.8), REAL),
    ("Laplace(a, b)", (0.3, 1.4), REAL),
    ("Logistic(a, b)", (0.3, 0.7), REAL),
    ("Gumbel(a, b)", (0.3, 6.0), REAL),
    ("HalfNormal(a)", (2.5,), POSITIVE),
    ("HalfStudentT(a, b)", (4.0, 1.5), POSITIVE[1:]),
    ("HalfCauchy(a)", (2.0,), POSITIVE),
    ("LogNormal(a, b)", (0.2, 0.9), POSITIVE),
    ("LogNormal(a, prec=b)", (0.2, 0.9), POSITIVE),
    ("Exponential(a)", (0.7,), POSITIVE),
    ("Gamma(a, b)", (2.5, 1.5), POSITIVE),
    ("Gamma(a, scale=b)", (0.3, 2.0), POSITIVE),
    ("InverseGamma(a, b)", (3.0, 2.0), POSITIVE[1:]),
    ("ChiSquared(a)", (3.0,), POSITIVE),
    ("Weibull(a, b)", (1.4, 2.0), POSITIVE),
    ("Pareto(a, b)", (2.5, 0.3), POSITIVE[2:]),
    ("Uniform(a, b)", (-0.5, 1.5), UNIT),
    ("Beta(a, b)", (2.5, 0.6), UNIT),
    ("VonMises(a, b)", (2.0, 1.5), [-3.1, -2.0, -0.4, 0.1, 1.0, 2.0, 3.1]),
    ("Bernoulli(a)", (0.3,), [0, 1, 1, 0]),
    ("Bernoulli(logit=a)", (-0.8,), [0, 1, 1, 0]),
    ("Binomial(60, a)", (0.15,), COUNTS),
    ("Binomial(60, logit=a)", (-1.0,), COUNTS),
    ("BetaBinomial(60, a, b)", (0.8, 2.5), COUNTS),
    ("Poisson(a)", (4.5,), COUNTS),
    ("Poisson(a)", (40.0,), COUNTS),
    ("Geometric(a)", (0.25,), COUNTS),
    ("NegativeBinomial(a, b)", (2.5, 0.3), COUNTS),
    ("NegativeBinomial(a, mean=b)", (0.7, 6.0), COUNTS),
    ("DiscreteUniform(-2, 60)", (), [-2, *COUNTS]),
    ("Categorical([a, 0.1, 0.9 - a])", (0.3,), [0, 1, 2, 2]),
    ("Categorical(logits=[a, b, 1, -inf])", (0.3, -1.0), [0, 1, 2, 2]),
    ("OrderedLogistic(a, [b, c, 2])", (0.4, -1.0, 0.5), [0, 1, 2, 3]),
    ("Truncated(Normal(a, b), lower=c, upper=3)", (0.5, 1.2, -1.0), [-0.9, 0.0, 1.0, 2.9, 3.0]),
    ("Truncated(Normal(a, b), lower=c, upper=inf)", (0.5, 1.2, 0.2), [0.3, 1.0, 2.9, 12.0]),
    ("Truncated(Gamma(a, b), lower=c)", (2.0, 1.1, 7.0), [7.01, 8.0, 12.0, 40.0]),
    ("Truncated(StudentT(a, 0, b), upper=c)", (4.0, 1.0, -3.0), [-50.0, -5.0, -3.2]),
    ("Truncated(Poisson(a), lower=1, upper=8)", (3.0,), [1, 2, 5, 8]),
    ("Truncated(Binomial(20, a), lower=11.5)", (0.2,), [12, 13, 20]),
    ("Censored(Normal(a, b), lower=0, upper=1)", (0.4, 1.1), [0.0, 0.2, 0.9, 1.0]),
    ("Censored(Weibull(a, b), upper=3)", (1.5, 2.5), [0.2, 1.0, 3.0]),
    ("Censored(Poisson(a), lower=1, upper=5)", (3.0,), [1, 2, 4, 5]),
    ("Mixture([a, 1 - a], Normal([b, 2], [1, c]))", (0.3, -1.0, 0.5), REAL),
    ("Mixture([a, 1 - a], [Normal(b, 1), Gamma(c, 1)])", (0.3, -1.0, 3.0), REAL),
    ("Mixture([a, 1 - a], [Poisson(0), Poisson(b)])", (0.3, 4.0), COUNTS),
    ("Truncated(Mixture([a, 1 - a], Normal([b, 2], 1)), lower=c)", (0.3, -1.0, 0.1), [0.2, 1.0, 5.0]),
]
SPD = "[[b, c, 0], [c, 2, 0.3], [0, 0.3, 1]]"
VECTORS = [[0.1, -1.0, 2.0], [1.5, 0.4, -0.3]]
MATRICES = [[[2.0, 0.3, -0.2], [0.3, 1.0, 0.1], [-0.2, 0.1, 0.7]]]
CORRELATIONS = [[[1, 0.3, -0.2], [0.3, 1, 0.5], [-0.2, 0.5, 1]]]
COV = np.array([[1.5, 0.4, 0], [0.4, 2, 0.3], [0, 0.3, 1]])
# As above, with a statistic of a draw, and that statistic's distribution.
MULTIVARIATE = [
    (f"MvNormal([a, 0, 1], {SPD})", (0.2, 1.5, 0.4), VECTORS, np.sum, stats.norm(1.2, COV.sum() ** 0.5)),
    (f"MvNormal(a, prec={SPD})", (0.2, 1.5, 0.4), VECTORS, np.sum, stats.norm(0.6, np.linalg.inv(COV).sum() ** 0.5)),
    ("MvNormal(a, chol=[[b, 0, 0], [c, 2, 0], [0, 1, 1]])", (0.2, 1.5, 0.5), VECTORS, np.sum, stats.norm(0.6, 14**0.5)),
    (f"MvStudentT(a, [1, 0, 1], {SPD})", (4.0, 1.5, 0.4), VECTORS, np.sum, stats.t(4, 2, COV.sum() ** 0.5)),
    ("Dirichlet([a, b, 1])", (0.4, 2.5), [[0.2, 0.3, 0.5], [0.9, 0.099, 0.001]], lambda x: x[1], stats.beta(2.5, 1.4)),
    ("Multinomial(40, [a, 0.7 - a, 0.3])", (0.2,), [[10, 5, 25], [0, 0, 40]], lambda x: x[1], stats.binom(40, 0.5)),
    (f"Wishart(a, {SPD})", (4.5, 1.5, 0.4), MATRICES, np.sum, stats.chi2(4.5, scale=COV.sum())),
    (f"InverseWishart(a, {SPD})", (4.5, 1.5, 0.4), MATRICES, np.sum, stats.invgamma(1.25, scale=COV.sum() / 2)),
    ("LKJ(3, a)", (1.7,), CORRELATIONS, lambda x: x[2, 1], stats.beta(2.2, 2.2, -1, 2)),
]  # fmt: skip


def cases(table):
    return pytest.mark.parametrize("row", table, ids=[row[0] for row in table])


def named(values):
    return dict(zip("abc", values, strict=False))


def with_numbers(family, values):
    return re.sub(r"\b[abc]\b(?!=)", lambda match: repr(named(values)[match.group()]), family)


def priors(values):
    return "".join(f"{name} ~ Flat()\n" for name in named(values))


def test_the_table_has_every_family():
    tested = set(re.findall(r"[A-Z]\w+", " ".join(row[0] for row in SCALAR + MULTIVARIATE)))
    assert set(FAMILIES) - tested == {"Flat", "HalfFlat", "Ordered", "Custom", "Transformed"}


@cases(SCALAR)
def test_density_and_tails(row):
    family, values, points = row
    expected = reference.distribution(family, named(values))
    dist = eval(with_numbers(family, values), {**FAMILIES, "inf": np.inf})
    x = np.array([*points, -1000, 1e6] + [0.5] * expected.discrete, float)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(dist.logpdf(points), expected.logpdf(np.array(points)), rtol=1e-10, atol=1e-12)
        assert (np.isfinite(dist.logpdf(x)) >= np.isfinite(expected.logpdf(x))).all()
        assert expected.discrete <= (dist.logpdf(0.5) == -np.inf)
        for side in ("cdf", "sf"):
            found = [ppl.graph.evaluate.Evaluator()(getattr(dist.at(()), f"log_{side}")(p)) for p in points]
            exact = getattr(expected, f"log{side}")(np.array(points))
            trusted = exact > (-700 if family.startswith(("Normal", "Gamma", "Beta(", "Poisson")) else -16)
            np.testing.assert_allclose(np.array(found)[trusted], exact[trusted], rtol=1e-7, atol=1e-9)


@cases(SCALAR)
def test_gradients_of_density_and_tails(row):
    family, values, points = row
    dist = reference.distribution(family, named(values))
    text, state = priors(values) + f"data x: {'int' if dist.discrete else 'real'}[N]\nx ~ {family}\n", named(values)
    with np.errstate(all="ignore"):
        central = [p for p in points if min(dist.logcdf(p), dist.logsf(p)) > -8 and p != 1e-9]
    if not family.startswith("Censored"):
        text += f"factor logpdf(Censored({family}, lower=u), u) + 2 * logpdf(Censored({family}, upper=v), v)\n"
        text = ("data u: int\ndata v: int\n" if dist.discrete else "u ~ Flat()\nv ~ Flat()\n") + text
    ends = {"u": central[0], "v": central[-1] + dist.discrete}
    if not (dist.discrete or family.startswith("Censored")):
        text += f"z ~ {family}\n"
        state |= ends | {"z": central[len(central) // 2] + 0.01}
    assert_agree(text, {"x": points} | ends, state, by_differences=state)


@cases(SCALAR)
def test_draws(row):
    family, values, _ = row
    draws = ppl.simulate(ppl.parse(f"x ~ {with_numbers(family, values)}"), draws=DRAWS, seed=1)["x"][0]
    dist = reference.distribution(family, named(values))
    with np.errstate(all="ignore"):
        assert np.isfinite(dist.logpdf(draws)).all()
        assert_follows(draws, lambda x: np.exp(dist.logcdf(x)), dist.discrete)


@cases(MULTIVARIATE)
def test_multivariate_density_and_gradients(row):
    family, values, points = row[:3]
    sizes = "N, K, K" if np.ndim(points) == 3 else "N, K"
    text = priors(values) + f"data x: {'int' if 'Multinomial' in family else 'real'}[{sizes}]\nx ~ {family}"
    assert_agree(text, {"x": points}, named(values), by_differences=named(values))


@cases(MULTIVARIATE)
def test_multivariate_draws(row):
    family, values, _, statistic, dist = row
    draws = ppl.simulate(ppl.parse(f"x ~ {with_numbers(family, values)}"), draws=DRAWS, seed=1)["x"][0]
    assert_follows(np.array([statistic(draw) for draw in draws]), dist.cdf, "Multinomial" in family)


def test_ordered_is_sorted_draws():
    text = "a ~ Flat()\nx[:3] ~ Ordered(Gamma(a, 1))"
    compiled = assert_agree(text, {}, {"a": 2.0, "x": [0.5, 1.0, 4.0]}, by_differences="ax")
    assert compiled.log_joint({"a": 2.0, "x": [1.0, 0.5, 4.0]}) == -np.inf
    draws = ppl.simulate(ppl.parse("x[:3] ~ Ordered(Uniform(0, 1))"), draws=DRAWS, seed=1)["x"][0]
    for k in range(3):
        assert_follows(draws[:, k], stats.beta(k + 1, 3 - k).cdf, False)


def test_improper_families():
    compiled = assert_agree("a ~ Flat()\nb ~ HalfFlat()", {}, {"a": -3.0, "b": 2.0})
    assert compiled.log_joint({"a": -3.0, "b": -2.0}) == -np.inf


@pytest.mark.parametrize(
    ("family", "x", "expected"),
    [
        ("Poisson(0)", 0, 0.0),
        ("Poisson(a - 1)", 0, 0.0),
        ("Binomial(5, a - 1)", 0, 0.0),
        ("Binomial(5, a)", 5, 0.0),
        ("Binomial(0, a / 2)", 0, 0.0),
        ("Bernoulli(a)", 1, 0.0),
        ("Bernoulli(logit=-800 * a)", 1, -800.0),
        ("Bernoulli(normal_cdf(30 * a))", 0, special.log_ndtr(-30)),
        ("Geometric(a)", 0, 0.0),
        ("NegativeBinomial(2, a)", 0, 0.0),
        ("NegativeBinomial(2, mean=a - 1)", 0, 0.0),
        ("Categorical([a, 1 - a])", 0, 0.0),
        ("DiscreteUniform(3, 3)", 3, 0.0),
        ("Multinomial(3, [a, 0])", [3, 0], 0.0),
        ("Dirichlet([2 * a])", [1.0], 0.0),
        ("Exponential(a)", 0.0, 0.0),
        ("Gamma(1, a)", 0.0, 0.0),
        ("Beta(1, 1)", 1.0, 0.0),
        ("VonMises(0, a - 1)", 1.0, -np.log(2 * np.pi)),
        ("Truncated(Exponential(a), upper=inf)", 2.0, -2.0),
        ("Truncated(Exponential(a), lower=-inf, upper=[inf, inf])", [2.0, 1.0], -3.0),
        ("Truncated(Poisson(a), lower=2, upper=2)", 2, 0.0),
        ("Censored(Exponential(a), upper=[inf, 1])", [2.0, 1.0], -3.0),
        ("Truncated(Censored(Exponential(a), upper=1), lower=0.5)", 1.0, -0.5),
        ("Mixture([1, 0], Exponential([a, 2]))", 2.0, -2.0),
        ("Mixture([0.5, 0.5], [Exponential(a), Uniform(0, 1)])", 2.0, np.log(0.5) - 2),
    ],
)
def test_edge_values_are_legal_and_keep_gradients_finite(family, x, expected):
    text = f"data x: real{'[N]' * np.ndim(x)}\na ~ Flat()\nx ~ {family}"
    compiled = ppl.compile(ppl.parse(text), {"x": x})
    assert compiled.log_joint({"a": 1.0}) == pytest.approx(expected, rel=1e-12, abs=1e-12)
    assert np.isfinite(compiled.grad({"a": 1.0})["a"])


class TestHardNumbers:
    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_data_on_extreme_scales(self, scale):
        text = """
            data y: real[N]
            m ~ Flat()
            s ~ HalfFlat()
            y ~ Normal(m, s)
            factor logpdf(StudentT(4, m, s), y) + logpdf(Gamma(3, scale=s), y) + logpdf(Weibull(2, s), y)
            factor logpdf(Truncated(Normal(m, s), lower=0), y) + logpdf(MvNormal(m, s**2 * eye(N)), y)
        """
        state = {"m": 2 * scale, "s": 1.5 * scale}
        compiled = assert_agree(text, {"y": scale * np.arange(1.0, 10)}, state)
        slope = reference.gradient(text, state | {"y": scale * np.arange(1.0, 10)}, "s")
        assert compiled.grad(state)["s"] == pytest.approx(slope, rel=1e-6)

    def test_counts_of_zero_and_of_millions(self):
        text = """
            data y: int[N]
            r ~ HalfFlat()
            y ~ Poisson(r * (y + 1))
            factor logpdf(Binomial(2 * y, r / 2), y) + logpdf(NegativeBinomial(3, mean=r * y), y)
        """
        data = {"y": [0, 0, 1, 3_000_000, 40_000_000]}
        found = ppl.compile(ppl.parse(text), data).log_joint({"r": 1.0001})
        assert found == pytest.approx(reference.log_joint(text, data | {"r": 1.0001}), abs=1e-5)

    def test_products_of_large_counts_do_not_wrap_around(self):
        compiled = ppl.compile(
            ppl.parse("data n: int[2]\nfactor log(n * n * n) + log(prod(n) * n)"), {"n": [10**7] * 2}
        )
        assert compiled.log_joint({}) == pytest.approx(12 * np.log(1e7))

    @pytest.mark.parametrize(
        ("family", "limit", "x"),
        [
            ("NegativeBinomial(a, mean=3)", stats.poisson(3).logpmf, 5),
            ("BetaBinomial(9, a, 3 * a)", stats.binom(9, 0.25).logpmf, 5),
            ("StudentT(a, 0, 1)", stats.norm.logpdf, 1.5),
        ],
    )
    def test_a_huge_concentration_gives_the_limit(self, family, limit, x):
        compiled = ppl.compile(ppl.parse(f"data x: real[N]\na ~ HalfFlat()\nx ~ {family}"), {"x": [x] * 9})
        for a in (9e4, 2e5, 1e9, 1e15, 1e100):
            assert compiled.log_joint({"a": a}) == pytest.approx(9 * limit(x), abs=1e-8 + 50 / a)
            assert abs(a * compiled.grad({"a": a})["a"]) < 1e-8 + 50 / a

    @pytest.mark.parametrize(
        ("family", "cdf"),
        [
            ("Poisson(5000000)", stats.poisson(5e6).cdf),
            ("Binomial(40000000, 0.3)", stats.binom(4e7, 0.3).cdf),
            ("Binomial(40000000, 1e-7)", stats.binom(4e7, 1e-7).cdf),
            ("Gamma(1e8, 1)", stats.gamma(1e8).cdf),
            ("VonMises(0, 1e6)", stats.norm(0, 1e-3).cdf),
            ("Truncated(Normal(0, 1), lower=40)", stats.truncnorm(40, np.inf).cdf),
            ("Truncated(Normal(0, 1), lower=-40.01, upper=-40)", stats.truncnorm(-40.01, -40).cdf),
            ("Truncated(Logistic(0, 1), lower=800)", stats.expon(800).cdf),
            ("Truncated(Exponential(1e8), lower=1e-5)", stats.expon(1e-5, 1e-8).cdf),
            ("Truncated(Geometric(0.5), lower=2000)", stats.geom(0.5, 1999).cdf),
        ],
    )
    def test_draws_far_from_home(self, family, cdf):
        assert_follows(ppl.simulate(ppl.parse(f"x ~ {family}"), draws=DRAWS, seed=1)["x"][0], cdf, False)

    def test_truncation_forty_sds_out(self):
        text = "m ~ Flat()\nx ~ Truncated(Normal(m, 1), lower=40)\nz ~ Truncated(Normal(m, 1), lower=-41, upper=-40)"
        assert_agree(text, {}, {"m": 0.1, "x": 40.02, "z": -40.01}, by_differences="mxz")

    def test_draws_that_underflow_stay_in_the_support(self):
        text = """
            g ~ Gamma(0.001, 0.001)
            v ~ InverseGamma(0.001, 0.001)
            b ~ Beta(0.001, 0.001)
            w ~ Dirichlet(0.001 * ones(4))
        """
        post, compiled = ppl.simulate(ppl.parse(text), draws=DRAWS, seed=1), ppl.compile(ppl.parse(text))
        for n in range(200):
            assert np.isfinite(compiled.log_joint({name: post[name][0, n] for name in "gvbw"}))
        assert 0 < post["b"].min() < post["b"].max() < 1
        np.testing.assert_allclose(post["w"].sum(axis=-1), 1)
        assert np.abs((post["w"][0] > 0.5).mean(axis=0) - 0.25).max() < 5 * np.sqrt(0.25 * 0.75 / DRAWS)
        assert_follows(post["g"][0], lambda x: special.gammainc(0.001, x / 1000), False)

    @pytest.mark.parametrize("rows", [0, 1])
    def test_one_row_and_none(self, rows):
        text = """
            data X: real[N, 2]
            data y: real[N]
            b[:2] ~ Normal(0, 1)
            e[:N] ~ Normal(0, 1)
            y ~ Normal(X @ b + e, 1)
        """
        data = {"X": np.ones((rows, 2)), "y": np.ones(rows)}
        assert_agree(text, data, {"b": [0.3, 0.2], "e": np.ones(rows)}, by_differences="be")
        assert ppl.simulate(ppl.parse(text), data, draws=5, seed=1)["b"].shape == (1, 5, 2)
