"""Worked examples of Monte Carlo integration, rejection and importance sampling, against their closed forms.

Numbers such as 2.8 refer to the examples of Akyildiz, Stochastic Simulation. The others are from Cemgil's tutorial
on Monte Carlo methods (2012) and from Andrieu, de Freitas, Doucet and Jordan's introduction to MCMC.
"""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import ppl
from tests.exact import assert_mean_of, assert_moments
from tests.inference.weighted.known import LIMIT, assert_evidence

pytestmark = pytest.mark.filterwarnings("error::ppl.InferenceWarning")
DRAWS = 100_000
TWO_BUMPS = "x ~ Flat()\nfactor log(0.3 * exp(-0.2 * x**2) + 0.7 * exp(-0.2 * (x - 10)**2))"


def run(method, model, proposal=None, **options):
    proposal = ppl.parse(proposal) if isinstance(proposal, str) else proposal
    draws = DRAWS if method == "is" else 20_000
    return ppl.infer(ppl.parse(model), method=method, proposal=proposal, **{"draws": draws, "seed": 1, **options})


def assert_rate(post, exact):
    assert abs(post.acceptance_rate - exact) <= LIMIT * exact * math.sqrt((1 - exact) / 20_000)


def assert_plain(post, name, exact):
    assert abs(post.plain_mean(name) - exact) < LIMIT * post.plain_mcse(name)


def assert_variance(post, name, exact):
    """Of a single term of the plain estimator."""
    squares = (post.particles(name) * np.exp(post.log_weights) - post.plain_mean(name)) ** 2
    assert abs(DRAWS * post.plain_mcse(name) ** 2 - exact) < LIMIT * squares.std() / math.sqrt(DRAWS) < 0.1 * exact


@pytest.mark.parametrize(("throws", "dice", "exact"), [(4, 1, 0.5177), (24, 2, 0.4914), (25, 2, 0.5055)])
def test_de_mere(throws, dice, exact):
    text = f"d[:{throws}, :{dice}] ~ DiscreteUniform(1, 6)\nwins = max(sum(d, axis=1)) == {6 * dice}"
    assert 1 - (1 - 6.0**-dice) ** throws == pytest.approx(exact, abs=5e-5)
    post = run("is", text)
    assert_plain(post, "wins", exact)


@pytest.mark.parametrize(("proposal", "bound"), [("x ~ Uniform(0, 1)", 1.5), ("x ~ Normal(0.5, 0.25)", 1.3)])
def test_2_8_and_2_9_a_beta_under_a_box_and_under_a_normal(proposal, bound):
    post = run("rejection", "x ~ Beta(2, 2)", proposal, bound=bound)
    assert_rate(post, 1 / bound)
    assert stats.kstest(post["x"][0], stats.beta(2, 2).cdf).pvalue > 1e-5


def test_2_10_a_truncated_normal():
    post = run("rejection", "x ~ Normal(0, 1)\nrequire abs(x) <= 0.8")
    assert post.log_bound == 0
    assert_rate(post, 2 * stats.norm.cdf(0.8) - 1)
    assert_moments(post, "x", 0, stats.truncnorm(-0.8, 0.8).std())


def test_2_11_the_bound_of_a_normal_under_a_cauchy():
    post = run("rejection", "x ~ Flat()\nfactor -x**2 / 2", "x ~ Cauchy(0, 1)")
    assert 1 <= math.exp(post.log_bound) / (2 * math.pi * math.exp(-0.5)) < 1.005
    assert_evidence(post, math.log(2 * math.pi) / 2, 0.01)


@pytest.mark.parametrize("rate", [0.001, 1 / 2, 0.9])
def test_2_12_a_gamma_under_an_exponential(rate):
    post = run("rejection", "x ~ Gamma(2, 1)", f"x ~ Exponential({rate})", draws=2000 if rate < 0.1 else 20_000)
    assert 1 <= math.exp(post.log_bound) / (math.exp(-1) / (1 - rate) / rate) < 1.005
    assert_moments(post, "x", 2, math.sqrt(2))
    if rate == 1 / 2:
        assert_rate(post, special.gamma(2) * math.e / 2**2 / 1.001)


def test_3_1_two_dice_that_sum_to_nine():
    post = run("rejection", "d[:2] ~ DiscreteUniform(1, 6)\nrequire sum(d) == 9\nfirst = d[0]")
    assert_rate(post, 1 / 9)
    for face in (3, 4, 5, 6):
        assert_mean_of(post, "first", lambda first, face=face: first == face, 1 / 4)


def test_3_3_a_posterior_by_rejection():
    post = run("rejection", "data y: real = 0.5\nx ~ Normal(0, 1)\ny ~ Normal(x, 0.5)", "x ~ Normal(0, 1)", bound=1)
    assert_rate(post, stats.norm(0, math.sqrt(1.25)).pdf(0.5))
    assert_moments(post, "x", 0.4, math.sqrt(0.2))


@pytest.mark.parametrize("y", [1, 6])
def test_3_4_and_3_5_a_poisson_rate_under_its_best_exponential(y):
    shape = 2 + y
    model = f"data y: int = {y}\nx ~ Gamma(2, 1)\ny ~ Poisson(x)"
    best, *others = (run("rejection", model, f"x ~ Exponential({k * 2 / shape})") for k in (1, 0.8, 1.25))
    rate, peak = 2 / shape, shape / 2
    exact = peak ** (shape - 1) * math.exp(1 - shape) / rate / math.factorial(y)
    assert 1 <= math.exp(best.log_bound) / exact < 1.005
    assert all(best.log_bound < other.log_bound for other in others)
    assert_moments(best, "x", shape / 2, math.sqrt(shape) / 2)


def test_rejection_works_in_logs_but_accepts_less_as_data_grow():
    y = np.random.default_rng(0).normal(size=1000)
    for n in (10, 1000):
        model = ppl.parse("data y: real[N]\nx ~ Normal(0, 1)\ny ~ Normal(x, 1)")
        post = ppl.infer(model, {"y": y[:n]}, "rejection", draws=20_000, seed=1)
        assert_moments(post, "x", y[:n].sum() / (n + 1), (n + 1) ** -0.5)
        assert_rate(post, math.exp(-(y[:n].mean() ** 2) * n / (2 * n + 2)) / math.sqrt(n + 1) / 1.001)


def test_3_7_two_models_of_one_observation():
    priors = {"wide": (-4, 2), "narrow": (1, 0.5)}
    text = "data y: real = -1\nx ~ Normal{}\ny ~ Normal(x, 1)"
    table = ppl.compare({name: run("is", text.format(p), seed=n) for n, (name, p) in enumerate(priors.items())})
    wide, narrow = (stats.norm(mean, math.hypot(sd, 1)).pdf(-1) for mean, sd in priors.values())
    assert abs(table.probability["wide"] - wide / (wide + narrow)) < LIMIT * table.probability_se["wide"] < 0.01


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("p[:2] ~ Uniform(-1, 1)\nf = 4 * (sum(p**2) <= 1)", math.pi),
        (
            "x ~ Uniform(0, 1)\nf = (cos(50 * x) + sin(20 * x))**2",
            integrate.quad(lambda x: (math.cos(50 * x) + math.sin(20 * x)) ** 2, 0, 1, limit=200)[0],
        ),
        ("x ~ Normal(0, 1)\nf = x > 2", stats.norm.sf(2)),
    ],
)
def test_4_1_to_4_3_plain_monte_carlo(text, exact):
    post = run("is", text)
    assert_plain(post, "f", exact)
    assert post.ess == DRAWS


def test_4_4_and_4_8_evidence_from_the_prior_and_from_the_posterior():
    text, exact = "data y: real = 1\nx ~ Normal(0, 1)\ny ~ Normal(x, 2)", stats.norm(0, math.sqrt(5)).logpdf(1)
    assert_evidence(run("is", text), exact, 0.002)
    assert_evidence(run("is", text, "x ~ Normal(0.2, var=0.8)"), exact, 1e-12)


def test_4_5_symmetry_lowers_the_variance_of_a_cauchy_tail():
    post, exact = run("is", "x ~ Cauchy(0, 1)\none = x > 2\nboth = (abs(x) > 2) / 2"), 0.5 - math.atan(2) / math.pi
    for name, variance in (("one", exact * (1 - exact)), ("both", exact * (0.5 - exact))):
        assert_plain(post, name, exact)
        assert_variance(post, name, variance)


def test_4_6_a_normal_tail_from_a_shifted_proposal():
    with pytest.warns(ppl.InferenceWarning, match="ESS"):  # it serves the tail, but not the bulk
        post = run("is", "x ~ Normal(0, 1)\nf = x > 4", "x ~ Normal(6, 1)")
    assert_plain(post, "f", stats.norm.sf(4))
    assert post.plain_mcse("f") < 0.02 * stats.norm.sf(4)


def test_4_7_infinite_variance_is_reported():
    with pytest.warns(ppl.InferenceWarning, match="variance may be infinite"):
        post = run("is", "x ~ Cauchy(0, 1)\nf = 2 < x < 6", "x ~ Normal(0, 1)")
    assert post.pareto_k > 0.5
    aimed = run("is", "x ~ Cauchy(0, 1)\nf = 2 < x < 6", aim="f")
    assert_plain(aimed, "f", (math.atan(6) - math.atan(2)) / math.pi)


def test_the_optimal_proposal_has_no_variance():
    with pytest.warns(ppl.InferenceWarning, match="plain_mean"):
        post = run("is", "x ~ Normal(0, 1)\nf = x > 4", "x ~ Truncated(Normal(0, 1), lower=4)", aim="f")
    assert post.plain_mean("f") == pytest.approx(stats.norm.sf(4), rel=1e-9)
    assert post.plain_mcse("f") < 1e-15


def test_4_9_the_best_exponential_proposal():
    rate, exact = (13 - math.sqrt(145)) / 6, math.exp(-12)
    post = run("is", "x ~ Exponential(2)\nf = x > 6", f"x ~ Exponential({rate})")
    variance = 4 / (rate * (4 - rate)) * math.exp(-(4 - rate) * 6) - exact**2
    assert variance / 10 == pytest.approx(6.04e-11, rel=0.01)
    assert_plain(post, "f", exact)
    assert_variance(post, "f", variance)


def test_an_unnormalised_target_by_rejection_by_a_mixture_and_by_resampling():
    mixture = [ppl.parse("x ~ Normal(0, 2)"), ppl.parse("x ~ Normal(10, 2)")]
    for post in (run("rejection", TWO_BUMPS, "x ~ Normal(5, 10)"), run("is", TWO_BUMPS, mixture)):
        assert_evidence(post, math.log(5 * math.pi) / 2, 0.01)
        assert_moments(post, "x", 7, math.sqrt(2.5 + 21))
        assert abs(post["x"].mean() - 7) < LIMIT * math.hypot(post.mcse("x"), math.sqrt(23.5 / post["x"].size))
    assert run("rejection", TWO_BUMPS, mixture).acceptance_rate > 0.5
