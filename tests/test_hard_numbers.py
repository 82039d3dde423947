"""Posteriors at the edges of floating point, against closed forms. Each family's own edges are in test_families."""

import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.exact import assert_mean_of, assert_moments

METHODS = pytest.mark.parametrize(
    "method", ["auto", *[pytest.param(m, marks=pytest.mark.long) for m in ("gibbs", "nuts", "slice", "mh", "smc")]]
)


def fit(text, data, method):
    options = {"draws": 4000} if method == "mh" else {}
    return ppl.infer(ppl.parse(text.replace("; ", "\n")), data, method, seed=1, progress=False, **options)


@METHODS
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_data_on_an_extreme_scale(scale, method):
    text = "data y: real[N]; data u: real; v ~ InverseGamma(3, u**2); m ~ Normal(0, var=v); y ~ Normal(m, var=v)"
    y = 2 + np.cos(np.arange(20.0))
    post, shape, rate = fit(text, {"y": scale * y, "u": scale}, method), 13, 1 + (y @ y - y.sum() ** 2 / 21) / 2
    assert_moments(post, "m", scale * y.sum() / 21, scale * np.sqrt(rate / (shape - 1) / 21))
    assert_moments(post, "v", scale**2 * rate / (shape - 1))


@METHODS
def test_counts_of_zero_and_of_millions(method):
    text = "data y: int[2]; data k: int[2]; r[:2] ~ Gamma(1, 1e-6); y ~ Poisson(r)"
    text += "; p[:2] ~ Beta(1, 1); k ~ Binomial(10**7, p)"
    y, k = np.array([0, 5_000_000]), np.array([0, 3_000_000])
    post = fit(text, {"y": y, "k": k}, method)
    for name, exact in (("r", stats.gamma(1 + y, 0, 1 / (1 + 1e-6))), ("p", stats.beta(1 + k, 1 + 1e7 - k))):
        assert_moments(post, name, exact.mean(), exact.std())


@METHODS
def test_priors_whose_draws_underflow(method):
    text = "data y: real[N]; data n: int[3]; t ~ Gamma(0.001, 0.001); y ~ Normal(0, prec=t)"
    text += "; w ~ Dirichlet(ones(3) / 1000); n ~ Multinomial(sum(n), w)"
    post, alpha = fit(text, {"y": [1, -2, 0.5, 1], "n": [6, 3, 0]}, method), np.array([6.001, 3.001, 0.001])
    if method == "nuts":  # the log of w[2] has a scale of 1000 and a wall, which no one step size suits
        assert post.warnings
        return
    assert_moments(post, "t", 2.001 / 3.126, 2.001**0.5 / 3.126)
    cuts = np.array([0.6, 0.3, 1e-100])
    assert_mean_of(post, "w", lambda w: w < cuts, special.betainc(alpha, alpha.sum() - alpha, cuts))


@METHODS
def test_truncation_forty_sds_out(method):
    text = "data y: real; x ~ Truncated(Normal(0, 1), lower=40); y ~ Normal(x, 1)"
    exact = stats.truncnorm((40 - 1) * 2**0.5, np.inf, 1, 0.5**0.5)
    assert_moments(fit(text, {"y": 2.0}, method), "x", exact.mean(), exact.std())


@METHODS
@pytest.mark.parametrize("rows", [0, 1])
def test_one_row_and_none(rows, method):
    text = "data y: real[N]; m ~ Normal(0, 1); e[:N] ~ Normal(m, 1); for i in range(N):;  y[i] ~ Normal(e[i], 1)"
    post = fit(text, {"y": [3.0] * rows}, method)
    assert_moments(post, "m", rows, (2 / 3) ** (rows / 2))
    assert post["e"].shape[2:] == (rows,) and "nan" not in str(post)
