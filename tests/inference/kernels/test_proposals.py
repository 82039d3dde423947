import numpy as np
import pytest

import ppl
from ppl import kernels as k
from tests.exact import assert_mean_of, assert_moments

GAMMA = ppl.parse("x ~ Gamma(3, 2)")
VECTOR = ppl.parse("x[:3] ~ Normal([1, 2, 3], 1)")


def run(model, proposal, data=None, **options):
    kernel = k.mh(proposal=ppl.parse(proposal) if isinstance(proposal, str) else proposal)
    return ppl.infer(model, data, kernel, **{"draws": 10_000, "warmup": 200, "seed": 1} | options)


@pytest.mark.parametrize(
    "proposal",
    [
        "x ~ Exponential(0.5)",
        "x ~ Normal(current_x + 0.5, 1)",
        "x ~ LogNormal(log(current_x), 0.8)",
        "x ~ Uniform(current_x / 3, 2 * current_x)",
        "far ~ Bernoulli(expit(current_x - 1))\nx ~ Normal(current_x, 3 if far else 0.3)",
    ],
)
def test_the_hastings_term_is_automatic(proposal):
    post = run(GAMMA, proposal)
    assert_moments(post, "x", 1.5, np.sqrt(3) / 2)
    assert not any("proposal" in message for message in post.warnings)


def test_the_target_as_its_own_proposal_is_always_accepted():
    assert run(GAMMA, GAMMA, draws=100).stats["acceptance_rate"] == pytest.approx(1)


def test_a_proposal_in_python_reads_data_and_other_latents():
    model = ppl.parse("data y: real[N]\nm ~ Normal(0, 1)\nx ~ Normal(m, 1)\ny ~ Normal(x, 1)")

    @ppl.model
    def conditional(y, current_m, spread):
        ppl.sample("x", ppl.Normal((current_m + np.sum(y)) / 3, spread))

    kernel = k.mh(proposal=conditional, data={"spread": 3**-0.5})
    post = ppl.infer(model, {"y": [1.0, 2.0]}, kernel, draws=3000, seed=1)
    assert post.stats["acceptance_rate"] == pytest.approx(1)
    assert_moments(post, "x", 3 / 2.5, 2.5**-0.5)


@pytest.mark.parametrize(
    "proposal",
    [
        "x ~ Normal(0.8 * current_x, 1)",
        "x[0] ~ Normal(current_x[1], 2)",
        "x[0] ~ Normal(current_x[0], 1)\nfor t in range(1, 3):\n    x[t] ~ Normal(current_x[t] + (x[t - 1] - current_x[t - 1]) / 2, 1)",  # noqa: E501
        "i ~ DiscreteUniform(0, 2)\nfor j in range(3):\n    if j == i:\n        x[j] ~ Normal(current_x[j] + 0.3, 2)",
    ],
)
def test_arrays_whole_and_in_part(proposal):
    assert_moments(run(VECTOR, proposal), "x", [1, 2, 3], 1)


def test_a_simplex_and_an_integer():
    model = ppl.parse("p ~ Dirichlet([2, 3, 5])\nn ~ Poisson(3)")
    post = run(model, "p ~ Dirichlet(1 + 20 * current_p)\nn ~ Poisson(current_n + 0.5)")
    assert_moments(post, "p", [0.2, 0.3, 0.5])
    assert_moments(post, "n", 3, np.sqrt(3))


def test_counts_with_another_total_are_rejected():
    proposal = "n ~ DiscreteUniform(3, 4)\nx ~ Multinomial(n, [0.3, 0.3, 0.4])"
    post = run(ppl.parse("x ~ Multinomial(4, [0.2, 0.3, 0.5])"), "x ~ Multinomial(4, [0.3, 0.3, 0.4])")
    assert_moments(post, "x", [0.8, 1.2, 2])
    post = run(ppl.parse("x ~ Multinomial(4, [0.2, 0.3, 0.5])"), proposal)
    assert (post["x"].sum(-1) == 4).all()


def test_requirements_factors_and_bounds_that_move():
    model = ppl.parse("a ~ Uniform(0, 1)\nb ~ Uniform(0, a)\nfactor log(a)\nrequire b > 0.5")
    post = run(model, "a ~ Normal(current_a, 0.2)\nb ~ Normal(current_b, 0.2)")
    assert_moments(post, "a", 5 / 6)
    assert_mean_of(post, "b", lambda b: b, 2 / 3)


def test_a_proposal_that_cannot_cover_the_support_is_reported():
    with pytest.warns(ppl.InferenceWarning, match="stay between 0 and 1"):
        run(GAMMA, "x ~ Beta(1, 1)", init={"x": 0.5}, draws=500)
    with pytest.warns(ppl.InferenceWarning, match="never accept"):
        run(GAMMA, "x ~ Uniform(current_x + 1, current_x + 2)", draws=500)


@pytest.mark.parametrize(
    ("model", "proposal", "message"),
    [
        (GAMMA, "xx ~ Normal(0, 1)", "Did you mean 'x'"),
        (GAMMA, "x ~ Normal(curent_x, 1)", "unknown name 'curent_x'"),
        (GAMMA, "data current_x: real\nx ~ Normal(current_x, 1)", "always defined"),
        (GAMMA, "u ~ Normal(0, 1)\nx = current_x + u", "computes x"),
        (GAMMA, "x ~ Poisson(2)", "x is continuous"),
        (GAMMA, "x ~ Flat()", "improper"),
        (GAMMA, "x ~ Normal(0, 1)\nrequire x > 0", "factor or require"),
        (GAMMA, "x[:2] ~ Normal(0, 1)", "shape"),
        (GAMMA, "if current_x > 1:\n    x ~ Normal(0, 1)", "the state decides"),
        (VECTOR, "x ~ Dirichlet(ones(3))", "different kinds"),
        (ppl.parse("x ~ Dirichlet(ones(3))"), "x ~ Normal(current_x, 1)", "different kinds"),
    ],
)
def test_mistakes(model, proposal, message):
    with pytest.raises(ppl.Error, match=message):
        run(model, proposal)
