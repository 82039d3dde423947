"""pmmh and pgibbs, against Kalman likelihoods on a grid of the parameters."""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.exact import assert_moments
from tests.inference.particles.linear import kalman
from tests.inference.particles.series import AR, AR_GUIDE, GAPPY, Y, case
from tests.runs import assert_same_draws

METHODS = pytest.mark.parametrize("method", ["pmmh", "pgibbs"])
PRIORS = "rho ~ Uniform(-1, 1)\nnoise ~ InverseGamma(4, 2)\nk ~ Categorical([0.2, 0.5, 0.3])\nx[0] ~ Normal(k, 1)"
UNKNOWN = AR.replace("x[0] ~ Normal(0, 1)", PRIORS).replace("0.8", "rho").replace("0.7)", "var=noise)")


@functools.cache
def unknown():
    return ppl.compile(ppl.parse(UNKNOWN), {"y": GAPPY})


@functools.cache
def exact_moments():
    (rhos, rho_weights), noises = np.polynomial.legendre.leggauss(10), np.geomspace(0.06, 12, 18)
    firsts, seconds, weights = [], [], []
    for (rho, weight), noise, k in itertools.product(zip(rhos, rho_weights, strict=True), noises, range(3)):
        found = kalman(GAPPY, k, 1, rho, 0.36, 1, noise)
        prior = weight * noise * stats.invgamma.pdf(noise, 4, scale=2) * [0.2, 0.5, 0.3][k]
        weights.append(prior * np.exp(found.log_evidence))
        firsts.append(np.r_[rho, noise, k, found.smoothed_mean[:, 0]])
        seconds.append(firsts[-1] ** 2 + np.r_[0, 0, 0, found.smoothed_sd[:, 0] ** 2])
    mean = np.average(firsts, 0, weights)
    return mean, np.sqrt(np.average(seconds, 0, weights) - mean**2)


def assert_exact(post):
    mean, sd = exact_moments()
    for name, place in {"rho": 0, "noise": 1, "k": 2, "x": slice(3, None)}.items():
        assert_moments(post, name, mean[place], sd[place], least_ess=400)
    assert post.mean("y")[4] == pytest.approx(mean[7], abs=5 * post.mcse("y")[4])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("pmmh", {}),
        ("pmmh", {"particles": 5, "proposal": "optimal", "lookahead": True}),
        ("pgibbs", {"particles": 3}),
        pytest.param("pmmh", {"particles": 12, "proposal": ppl.parse(AR_GUIDE)}, marks=pytest.mark.long),
        pytest.param("pgibbs", {"particles": 2, "proposal": "optimal"}, marks=pytest.mark.long),
        pytest.param("pgibbs", {"particles": 5, "proposal": ppl.parse(AR_GUIDE)}, marks=pytest.mark.long),
        pytest.param("pgibbs", {"particles": 130}, marks=pytest.mark.long),
    ],
)
def test_parameters_and_states(method, options):
    assert_exact(ppl.infer(unknown(), method=method, draws=8000, seed=1, **options))


@METHODS
@pytest.mark.parametrize("series", ["ar", "hmm"])
def test_without_parameters(method, series):
    compiled, exact, _ = case(series)
    post = ppl.infer(compiled, method=method, particles=10, draws=3000, warmup=20, seed=1)
    assert_moments(post, "x", exact.smoothed_mean[:, 0], exact.smoothed_sd[:, 0])


def test_ancestor_sampling_renews_the_start_of_a_long_path():
    post = ppl.infer(ppl.parse(AR), {"y": np.tile(Y, 20)}, "pgibbs", particles=5, draws=200, warmup=0, chains=1, seed=1)
    assert (np.diff(post["x"][0, :, 0]) != 0).mean() > 0.4
    assert post.stats["update_rate"].mean() == pytest.approx((np.diff(post["x"], axis=1) != 0).mean(), abs=0.01)


def test_pgibbs_uses_the_derived_conditionals():
    plan = "\n".join(ppl.infer(unknown(), method="pgibbs", draws=10, warmup=10, seed=1).plan)
    assert "noise: exact draws from its InverseGamma conditional" in plan
    assert "x: a conditional particle filter" in plan


@pytest.mark.long
def test_pmmh_chooses_enough_particles_for_an_sd_near_one():
    model, data = ppl.parse(AR), {"y": np.tile(Y, 12)}
    post = ppl.infer(model, data, "pmmh", draws=10, warmup=0, chains=1, seed=1)
    count = int(post.plan[0].split(" particles")[0].split()[-1].replace(",", ""))
    compiled = ppl.compile(model, data)
    logs = [ppl.infer(compiled, method="smc", particles=count, seed=seed).log_evidence for seed in range(100)]
    assert 0.55 < np.std(logs) < 1.6


def test_pmmh_says_when_its_filter_is_too_noisy():
    post = ppl.infer(ppl.parse(AR), {"y": np.tile(Y, 20)}, "pmmh", particles=4, draws=300, warmup=100, seed=1)
    assert any("sd of about" in warning for warning in post.warnings)


@METHODS
def test_a_run_can_be_extended_exactly(method):
    run = functools.partial(ppl.infer, unknown(), method=method, warmup=60, chains=2, seed=3)
    assert_same_draws(ppl.extend(run(draws=15), 25), run(draws=40, workers=1))


def test_pmmh_names_the_observation_that_no_filter_survives():
    text = AR.replace("Normal(x, 0.7)", "Uniform(x - 1, x + 1)")
    y = np.array([0.0, 0.5, 9.0, 8.0])
    with pytest.raises(ppl.Error, match=r"time step 2.*y\[2\] = 9"):
        ppl.infer(ppl.parse(text), {"y": y}, "pmmh", init={"x": y}, warmup=5, chains=1, seed=1)


@METHODS
def test_a_model_without_states_is_refused(method):
    with pytest.raises(ppl.Error, match="not a state-space model"):
        ppl.infer(ppl.parse("m ~ Normal(0, 1)"), method=method)


@METHODS
def test_independent_latents_can_stand_for_states(method):
    text = "data y: real[T]\nm ~ Normal(0, 1)\nx[:T] ~ Normal(m, 0.6)\ny ~ Normal(x, 0.8)"
    post = ppl.infer(ppl.parse(text), {"y": Y}, method, particles=20, seed=1)
    assert_moments(post, "m", Y.sum() / 13, 13**-0.5)
