import math

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.inference.weighted.fitting import Bins, Warp, fit
from tests.exact import assert_moments
from tests.inference.weighted.known import KNOWN, LIMIT, NORMAL, Y, assert_calibrated, assert_evidence, normal_mean

pytestmark = pytest.mark.filterwarnings("error::ppl.InferenceWarning")
TAIL = stats.norm.sf(6)


@pytest.mark.parametrize("name", KNOWN)
def test_adapted_to_the_posterior(name):
    post = KNOWN[name].infer("is", proposal="adaptive")
    KNOWN[name].check(post, 0.02)


def test_a_narrow_posterior_far_from_a_vague_prior():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 5)) + 3
    y = x @ [40, -3, 0, 8, 1] + 0.1 * random.normal(size=60)
    text = "data x: real[N, K]\ndata y: real[N]\nb[:K] ~ Normal(0, 100)\ny ~ Normal(x @ b, 0.1)\n"
    post = ppl.infer(ppl.parse(text), {"x": x, "y": y}, "is", proposal="adaptive", seed=1)
    covariance = np.linalg.inv(x.T @ x / 0.01 + np.eye(5) / 1e4)
    mean = covariance @ x.T @ y / 0.01
    joint = stats.norm(0, 100).logpdf(mean).sum() + stats.norm(x @ mean, 0.1).logpdf(y).sum()
    assert_evidence(post, joint - stats.multivariate_normal(mean, covariance).logpdf(mean), 0.02)
    assert_moments(post, "b", mean, np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("x ~ Normal(0, 1)\nf = x > 6", TAIL),
        ("x ~ Normal(0, 1)\nf = x < -6 or x > 6.2", TAIL + stats.norm.sf(6.2)),
        ("x ~ Normal(0, 1)\nf = maximum(x - 6, 0)", stats.norm.pdf(6) - 6 * TAIL),
        ("x[:2] ~ Normal(0, 1)\nf = x[0] > 4 and x[1] < -4", stats.norm.sf(4) ** 2),
        ("x[:3] ~ Normal(0, 1)\nf = max(x) > 6", 3 * TAIL),
        ("x[:10] ~ Exponential(1)\nf = sum(x) > 45", stats.gamma(10).sf(45)),
        ("x ~ Cauchy(0, 1)\nf = x > 1e7", stats.cauchy.sf(1e7)),
        ("a ~ Normal(0, 1)\nb ~ Exponential(1000)\nf = a > 6 or b > 0.021", TAIL + math.exp(-21)),
        ("x ~ Normal(0, 1)\nif x > 6:\n    f = 1\nelse:\n    f = 0", TAIL),
        ("x ~ Normal(0, 1)\nf = exp(6 * x)", math.exp(18)),
        ("k ~ Poisson(3)\nf = k >= 20", stats.poisson(3).sf(19)),
        ("d[:30] ~ Bernoulli(0.3)\nf = sum(d) >= 26", stats.binom(30, 0.3).sf(25)),
    ],
)
def test_aimed_at_a_rare_event(text, exact):
    post = ppl.infer(ppl.parse(text), method="is", aim="f", draws=20_000, seed=1)
    assert abs(post.mean("f") - exact) < LIMIT * post.mcse("f") < 0.3 * exact
    assert abs(post.plain_mean("f") - exact) < LIMIT * post.plain_mcse("f") < 0.3 * exact


def test_aimed_at_an_event_that_is_rare_in_the_posterior():
    evidence, mean, sd = normal_mean(Y)
    post = ppl.infer(ppl.parse(NORMAL + "f = mu > 4.5\n"), {"y": Y}, "is", aim="f", seed=1)
    exact = stats.norm(mean, sd).sf(4.5)
    assert abs(post.mean("f") - exact) < LIMIT * post.mcse("f") < 0.2 * exact
    assert_evidence(post, evidence)
    assert_moments(post, "mu", mean, sd)


def test_a_rare_requirement():
    post = ppl.infer(ppl.parse("x ~ Normal(0, 1)\nrequire x > 6"), method="is", proposal="adaptive", seed=1)
    assert_evidence(post, math.log(TAIL), 0.02)
    assert_moments(post, "x", stats.truncnorm(6, np.inf).mean(), stats.truncnorm(6, np.inf).std())


def test_an_event_that_is_never_reached_is_reported():
    with pytest.warns(ppl.InferenceWarning, match="zero in every draw"):
        ppl.infer(ppl.parse("x ~ Uniform(0, 1)\nf = x * (1 - x) > 0.3"), method="is", aim="f", seed=1)


@pytest.mark.long
def test_adaptation_leaves_the_estimate_unbiased():
    compiled = ppl.compile(ppl.parse("x ~ Normal(0, 1)\nf = abs(x) > 6"))
    posts = [ppl.infer(compiled, method="is", aim="f", seed=seed) for seed in range(200)]
    assert_calibrated([p.plain_mean("f") for p in posts], [p.plain_mcse("f") for p in posts], 2 * TAIL)


def test_a_fit_draws_from_its_own_density():
    random = np.random.default_rng(0)
    side = random.integers(2, size=(2000, 1))
    free, whole = 8.0 * side + random.normal(size=(2000, 2)), random.poisson(20 + 500 * side).astype(float)
    found = fit(free, whole, np.ones(2000), Bins.around(whole, np.zeros(1), np.full(1, 1e9)), random)
    assert len(found.components) >= 2
    assert found.bins.width[0] > 1
    x, k = found.draw(random, 50_000)
    weights = np.exp(stats.norm.logpdf(x).sum(1) + stats.poisson(20).logpmf(k[:, 0]) - found.log_density(x, k))
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / math.sqrt(len(weights)) < 0.05


def test_a_fit_to_heavy_tails_draws_from_its_own_density():
    random = np.random.default_rng(0)
    free, whole = 1e6 * random.standard_cauchy((4000, 1)), np.zeros((4000, 0))
    assert list(Warp.of(np.column_stack([random.normal(size=4000), free])).columns) == [1]
    found = fit(free, whole, np.ones(4000), Bins.around(whole, np.zeros(0), np.zeros(0)), random)
    x, k = found.draw(random, 50_000)
    weights = np.exp(stats.cauchy(0, 1e6).logpdf(x[:, 0]) - found.log_density(x, k))
    assert abs(weights.mean() - 1) < LIMIT * weights.std() / math.sqrt(len(weights)) < 0.01


def test_a_mode_that_the_fit_misses_is_reported(monkeypatch):
    def right_half(free, whole, weights, *rest):
        right = free[:, 0] > 0
        return fit(free[right], whole[right], weights[right], *rest)

    monkeypatch.setattr("ppl.inference.weighted.adaptive.fit", right_half)
    with pytest.warns(ppl.InferenceWarning, match=r"about [3-6].% of the mass of the weighted values of f"):
        ppl.infer(ppl.parse("x ~ Normal(0, 1)\nf = abs(x) > 6"), method="is", aim="f", seed=1)


def test_improper_priors_with_bounds_and_order():
    text = "x[:2] ~ Ordered(Flat())\nz ~ Truncated(Flat(), lower=x[0])\nfactor logpdf(Normal(0, 1), x)\nfactor x[0] - z"
    post = ppl.infer(ppl.parse(text), method="is", proposal="adaptive", seed=1)
    assert_moments(post, "x", np.array([-1, 1]) / math.sqrt(math.pi), math.sqrt(1 - 1 / math.pi))
    assert_moments(post, "z", 1 - 1 / math.sqrt(math.pi))
