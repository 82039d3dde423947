import numpy as np
import pytest

import ppl
from tests.exact import assert_moments


def first_draws(text, data=None, **options):
    return ppl.infer(ppl.parse(text), data, method="mh", draws=1, warmup=0, seed=1, progress=False, **options)


def test_requirements_that_no_single_try_would_meet():
    post = first_draws("x[:60] ~ Normal(0, 1)\nk[:40] ~ Poisson(2)\nrequire x > 0.3\nrequire k % 2 == 1")
    assert post["x"].min() > 0.3 and (post["k"] % 2 == 1).all()


def test_a_support_far_from_the_origin():
    assert first_draws("data y: real\ntop ~ HalfFlat()\ny ~ Uniform(0, top)", {"y": 5e4})["top"].min() >= 5e4


def test_vague_priors_do_not_start_at_their_extremes():
    post = first_draws("data y: real[2]\nprec ~ Gamma(0.001, 0.001)\ny ~ Normal(0, prec=prec)", {"y": [1.0, -2.0]})
    assert post["prec"].min() > 1e-12


def test_init_is_used_and_may_leave_latents_out():
    post = first_draws("x ~ Normal(0, 100)\nz ~ Normal(0, 1)", init={"x": 500.0})
    assert np.abs(post["x"] - 500).max() < 50


def test_no_chain_stays_in_the_explosive_region_of_a_moving_average():
    noise = np.random.default_rng(0).normal(size=201)
    text = """
data y: real[T]
theta ~ Normal(0, 2)
s ~ HalfCauchy(2.5)
e[0] = y[0]
for t in range(1, T):
    y[t] ~ Normal(theta * e[t - 1], s)
    e[t] = y[t] - theta * e[t - 1]
"""
    y = noise[1:] + 0.5 * noise[:-1]
    post = ppl.infer(ppl.parse(text), {"y": y}, method="nuts", chains=16, draws=200, seed=1, progress=False)
    theta, s = np.meshgrid(np.linspace(0, 0.95, 300), np.linspace(0.6, 1.4, 300))
    log_joint, e = -(theta**2) / 8 - np.log1p((s / 2.5) ** 2), y[0]
    for value in y[1:]:
        e = value - theta * e
        log_joint -= 0.5 * (e / s) ** 2 + np.log(s)
    assert_moments(post, "theta", np.average(theta, weights=np.exp(log_joint - log_joint.max())), least_ess=1000)


TWO_MODES = "x ~ Normal(0, 1)\nfactor logsumexp([-5000 * (x - 1) ** 2, -5000 * (x + 1) ** 2 - {drop}])"


def test_a_chain_in_a_negligible_mode_is_rescued():
    post = ppl.infer(ppl.parse(TWO_MODES.format(drop=60)), method="nuts", chains=16, seed=1, progress=False)
    assert any("went on from" in line for line in post.plan)
    assert_moments(post, "x", 1e4 / 10_001, 10_001**-0.5)


def test_modes_that_matter_are_left_to_the_diagnostics():
    with pytest.warns(ppl.InferenceWarning, match="R-hat"):
        post = ppl.infer(ppl.parse(TWO_MODES.format(drop=3)), method="nuts", chains=16, seed=1, progress=False)
    assert post["x"].min() < 0 < post["x"].max()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x ~ Uniform(0, 1)\nrequire x * (1 - x) > 0.3", "requirement was never met"),
        ("data y: int = 3\nn ~ DiscreteUniform(0, 4)\ny ~ Binomial(n * (4 - n) // 2, 0.5)", "the term y ~ Binomial"),
        ("x ~ Normal(0, 1)\nfactor log(-abs(x) - 1)", "this factor is"),
    ],
)
def test_an_impossible_model_names_its_term(text, message):
    with pytest.raises(ppl.Error, match=message) as caught:
        first_draws(text)
    assert text.splitlines()[-1] in str(caught.value)


@pytest.mark.parametrize("family", ["Bernoulli(", "Binomial(3, "])
def test_log_odds_given_as_a_probability(family):
    with pytest.raises(ppl.Error, match="pass it as logit="):
        first_draws(f"data y: int[N]\na ~ Normal(0, 1)\ny ~ {family}a + [0, 5])", {"y": [0, 1]})
