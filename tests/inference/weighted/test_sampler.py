import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.inference.weighted.genealogy import Genealogy
from ppl.results.weights import LogWeights
from tests.exact import assert_mean_of, assert_moments
from tests.inference.weighted.known import (
    KNOWN,
    NORMAL,
    Y,
    assert_calibrated,
    assert_evidence,
    normal_mean,
    varying_dimension,
)

TWO_MODES = "x ~ Normal(0, 10)\nfactor log(0.25 * exp(-8 * (x + 6)**2) + 0.75 * exp(-8 * (x - 6)**2))\n"


@pytest.mark.parametrize("name", KNOWN)
def test_evidence_and_moments(name):
    KNOWN[name].check(KNOWN[name].infer("smc"))


@pytest.mark.parametrize("moves", ["gibbs", "nuts", "mala", "mh", "slice"])
def test_each_kind_of_move(moves):
    KNOWN["change_point"].check(KNOWN["change_point"].infer("smc", moves=moves))


def test_modes_that_no_chain_crosses_get_their_shares():
    post = ppl.infer(ppl.parse(TWO_MODES), method="smc", seed=1)
    assert_evidence(post, math.log(math.sqrt(math.pi / 8) * stats.norm(0, math.sqrt(100 + 1 / 16)).pdf(6)))
    assert_mean_of(post, "x", lambda x: x > 0, 0.75)


def regression(columns):
    random = np.random.default_rng(0)
    x = random.normal(size=(40, columns)) + 1
    y = x @ random.normal(size=columns) + 0.3 * random.normal(size=40)
    text = "data x: real[N, K]\ndata y: real[N]\nb[:K] ~ Normal(0, 10)\ny ~ Normal(x @ b, 0.3)\n"
    covariance = np.linalg.inv(x.T @ x / 0.09 + np.eye(columns) / 100)
    evidence = stats.multivariate_normal(cov=100 * x @ x.T + 0.09 * np.eye(40)).logpdf(y)
    return ppl.compile(ppl.parse(text), {"x": x, "y": y}), evidence, covariance @ x.T @ y / 0.09, covariance


def test_many_steps_from_a_vague_prior():
    compiled, evidence, mean, covariance = regression(8)
    post = ppl.infer(compiled, method="smc", particles=4000, seed=1)
    assert_evidence(post, evidence, 0.2)
    assert_moments(post, "b", mean, np.sqrt(np.diag(covariance)))
    assert all(len(t) > 10 and t[-1] == 1 and (np.diff(t) > 0).all() for t in post.temperatures)
    assert not post.warnings


def repeated(compiled, evidence, count, **options):
    posts = [ppl.infer(compiled, method="smc", seed=seed, **options) for seed in range(count)]
    ratios = np.exp([post.log_evidence - evidence for post in posts])
    assert_calibrated(ratios, [post.log_evidence_se for post in posts], 1)
    return posts


def test_evidence_is_unbiased_and_standard_errors_cover():
    evidence, mean, _ = normal_mean(Y, prior_sd=50)
    compiled = ppl.compile(ppl.parse(NORMAL.replace("0, 2", "0, 50")), {"y": Y})
    posts = repeated(compiled, evidence, 100, particles=1000, chains=1)
    assert_calibrated([post.mean("mu") for post in posts], [post.mcse("mu") for post in posts], mean)


@pytest.mark.long
@pytest.mark.parametrize("moves", ["auto", "mh"])
def test_standard_errors_cover_over_many_steps(moves):
    compiled, evidence, *_ = regression(4)
    repeated(compiled, evidence, 100, particles=4000, moves=moves)


def test_the_variance_is_that_of_sums_by_first_ancestor():
    random, genealogy = np.random.default_rng(0), Genealogy()
    first, sums = np.arange(500), np.zeros(500)
    for _ in range(4):
        excess, parents = random.random(500), np.sort(random.integers(500, size=500))
        genealogy.record(excess, parents)
        sums += np.bincount(first, excess, 500)
        first = first[parents]
    assert genealogy.variance() == pytest.approx(sums @ sums)
    assert np.array_equal(genealogy.families()[0], first)


def test_one_seed_gives_one_answer_wherever_it_runs():
    known = KNOWN["change_point"]
    alone, threads = (known.infer("smc", particles=2000, workers=n) for n in (1, 3))
    with ThreadPoolExecutor(2) as pool:
        spread = known.infer("smc", particles=2000, executor=pool)
    assert alone.log_evidence == threads.log_evidence == spread.log_evidence
    assert np.array_equal(alone["late"], threads["late"])
    assert np.array_equal(alone["late"], spread["late"])


def test_a_state_space_model_can_be_tempered():
    text = (
        "data y: real[T]\nx[0] ~ Normal(0, 1)\nfor t in range(1, T):\n    x[t] ~ Normal(x[t - 1], 1)\n"
        "y ~ Normal(x, 1)\n"
    )
    post = ppl.infer(ppl.parse(text), {"y": Y}, "smc", algorithm="tempering", seed=1)
    steps = np.arange(1, 7)
    assert_evidence(post, stats.multivariate_normal(cov=np.minimum.outer(steps, steps) + np.eye(6)).logpdf(Y))
    assert post.temperatures


def test_a_model_with_no_likelihood_or_no_latent():
    post = ppl.infer(ppl.parse("x ~ Gamma(3, 1)"), method="smc", seed=1)
    assert_evidence(post, 0)
    assert_moments(post, "x", 3, math.sqrt(3))
    for method in ("smc", "is", "rejection"):
        post = ppl.infer(ppl.parse(NORMAL), {"y": Y}, method, given={"mu": 1}, seed=1)
        assert_evidence(post, stats.norm(0, 2).logpdf(1) + stats.norm(1).logpdf(Y).sum())


def test_a_requirement_that_few_draws_meet():
    post = ppl.infer(ppl.parse("x ~ Normal(0, 1)\nrequire x > 3.5"), method="smc", moves="slice", seed=1)
    assert_evidence(post, stats.norm.logsf(3.5))
    assert_moments(post, "x", stats.truncnorm(3.5, np.inf).mean(), stats.truncnorm(3.5, np.inf).std())


def test_too_few_particles_get_a_warning():
    with pytest.warns(ppl.InferenceWarning, match="more particles"):
        ppl.infer(regression(8)[0], method="smc", particles=100, chains=3, moves="mh", seed=1)


def test_varying_dimension_is_refused():
    with pytest.raises(ppl.Error, match="rjmcmc"):
        varying_dimension().infer("smc")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x ~ HalfFlat()\nfactor -x", {}, r"(?s)x has an improper prior.*constant.*evidence.*HalfFlat"),
        ("x ~ Uniform(0, 1)\nrequire x * (1 - x) > 0.3", {"particles": 400}, r"(?s)weight of zero.*x\) > 0.3"),
        ("x ~ Normal(0, 1)\nrequire x == 0.5", {"particles": 400}, r"(?s)weight of zero.*x == 0.5"),
        ("x ~ Normal(0, 1)", {"particles": 10}, "too few"),
        ("x ~ Normal(0, 1)", {"particle": 10}, "Did you mean 'particles'"),
        ("x ~ Normal(0, 1)", {"moves": "gibs"}, "Did you mean 'gibbs'"),
        ("x ~ Normal(0, 1)", {"ess_share": 1}, "between 0 and 1"),
        ("x ~ Normal(0, 1)", {"proposal": "prior"}, "particle filter"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.infer(ppl.parse(text), method="smc", seed=1, **options)


def test_scatter_between_runs_overrules_the_families():
    random = np.random.default_rng(0)
    terms = (random.normal(size=400) + np.repeat([-1, 1, -1, 1], 100))[None] / 400
    pooled, split = (LogWeights(np.zeros(400), np.arange(400), runs).error_of_sum(terms)[0] for runs in (1, 4))
    assert pooled == pytest.approx(math.sqrt(2 / 400), rel=0.1)
    assert split == pytest.approx(math.sqrt(1 / 3), rel=0.1)
