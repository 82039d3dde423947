"""The general Markov chain methods against exact answers."""

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.exact import assert_mean_of, assert_moments

DRAWS = {"mh": 20_000, "mala": 10_000, "slice": 3000, "hmc": 2000, "nuts": 2000, "auto": 2000}
every_method = pytest.mark.parametrize("method", DRAWS)


def run(text, method, data=None, **options):
    options = {"draws": DRAWS.get(method), "seed": 1, "progress": False} | options
    return ppl.infer(ppl.parse(text), data, method=method, **options)


@every_method
def test_constrained_latents(method):
    """The factor keeps auto from drawing them forward."""
    text = """
a ~ Beta(2, 3)
b ~ Uniform(0, 1 - a)
g ~ Gamma(3, 2)
w ~ Dirichlet([2, 3, 4])
o[:2] ~ Ordered(Normal(0, 1))
factor 1e-12 * (a + b + g + w[0] + o[0])
"""
    post = run(text, method)
    assert_moments(post, "a", 0.4, 0.2)
    assert_moments(post, "b", 0.3)
    assert_moments(post, "g", 1.5, 3**0.5 / 2)
    assert_moments(post, "w", stats.dirichlet([2, 3, 4]).mean(), stats.dirichlet([2, 3, 4]).var() ** 0.5)
    assert_moments(post, "o", np.array([-1, 1]) / np.pi**0.5, (1 - 1 / np.pi) ** 0.5)


@every_method
def test_a_regression_with_correlated_columns_on_different_scales(method):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(40, 1)) + 0.1 * rng.normal(size=(40, 3))) * [1, 100, 0.01]
    y = X @ [1, 0.02, 50] + rng.normal(size=40)
    post = run("data X: real[N, K]\ndata y: real[N]\nb[:K] ~ Flat()\ny ~ Normal(X @ b, 1)", method, {"X": X, "y": y})
    covariance = np.linalg.inv(X.T @ X)
    assert_moments(post, "b", covariance @ X.T @ y, np.diag(covariance) ** 0.5)


@every_method
def test_discrete_and_continuous_latents_together(method):
    post = run("data y: real\nk ~ Binomial(3, 0.4)\nx ~ Normal(k, 1)\ny ~ Normal(x, 1)", method, {"y": 2.5})
    k = np.arange(4)
    p = stats.binom.pmf(k, 3, 0.4) * stats.norm.pdf(2.5, k, 2**0.5)
    p /= p.sum()
    assert_moments(post, "k", p @ k, (p @ k**2 - (p @ k) ** 2) ** 0.5)
    assert_moments(post, "x", (p @ k + 2.5) / 2)


@every_method
def test_a_requirement_truncates(method):
    post = run("x ~ Normal(0, 1)\nrequire x > 0.5", method)
    exact = stats.truncnorm(0.5, np.inf)
    assert post["x"].min() > 0.5
    assert_moments(post, "x", exact.mean(), exact.std())


def test_matrix_latents_under_nuts():
    post = run("S ~ Wishart(6, [[1, 0.3], [0.3, 2]])\nR ~ LKJ(3, 2)", "nuts")
    exact = stats.wishart(6, [[1, 0.3], [0.3, 2]])
    assert_moments(post, "S", exact.mean(), exact.var() ** 0.5)
    assert_mean_of(post, "R", np.square, np.where(np.eye(3), 1, 1 / 6))


def test_correlation_gets_a_dense_metric_and_short_trajectories():
    text = "x ~ MvNormal(zeros(5), 0.001 * eye(5) + 1)"
    chosen, diagonal = run(text, "nuts", draws=300), run(text, "nuts", draws=300, metric="diagonal")
    assert "NUTS used a dense metric." in chosen.plan and "NUTS used a diagonal metric." in diagonal.plan
    assert chosen.stats["n_steps"].mean() < 8 < diagonal.stats["n_steps"].mean()


def test_one_wide_direction_among_many_gets_a_low_rank_metric():
    post = run("m ~ Normal(0, 10)\nx[:60] ~ Normal(m, 1)", "nuts", draws=500)
    assert "NUTS used a low-rank metric." in post.plan
    assert_moments(post, "m", 0, 10, least_ess=1000)


def test_a_trajectory_that_overflows_leaves_no_trace():
    """Past 2 the gradient is infinite."""
    text = "x[:2] ~ Normal(0, 1)\nfactor -exp(1e6 * (x[0] - 2))"
    exact = stats.truncnorm(-np.inf, 2)
    assert_moments(run(text, "nuts", metric="dense"), "x", [exact.mean(), 0], [exact.std(), 1], least_ess=1000)


def test_a_funnel_records_divergences_and_warns():
    with pytest.warns(ppl.InferenceWarning, match="diverg"):
        post = run("v ~ Normal(0, 3)\nx[:9] ~ Normal(0, exp(v))", "nuts", draws=1000)
    assert post.stats["diverging"].sum() > 0


@pytest.mark.parametrize("method", ["nuts", "hmc", "mala"])
def test_adaptation_ends_with_warm_up(method):
    post = run("x[:3] ~ Normal(0, [1, 10, 100])", method, draws=100)
    assert not np.ptp(post.stats["step_size"], axis=1).any()


@pytest.mark.parametrize(
    ("method", "option", "message"),
    [
        ("nuts", {"target_accept": 1.5}, "target_accept"),
        ("nuts", {"max_dept": 5}, "max_depth"),
        ("hmc", {"metric": "dens"}, "dense"),
        ("mala", {"step_size": -1}, "step_size"),
        ("auto", {"rewrite": False}, "rewrites"),
        ("auto", {"rewrites": {"noncenter": False}}, "noncentre"),
        ("auto", {"rewrites": "no"}, "True, False"),
    ],
)
def test_bad_options_are_named(method, option, message):
    with pytest.raises(ppl.Error, match=message):
        run("x ~ Normal(0, 1)", method, **option)
