"""The SMC sampler where plain tempering goes wrong: rare conditions, vague priors, labels and funnels."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import ppl
from tests.exact import assert_mean_of, assert_moments
from tests.inference.weighted.known import Y, assert_calibrated, assert_evidence

pytestmark = pytest.mark.filterwarnings("error::ppl.InferenceWarning")
QUEENS = """
q[:8] ~ DiscreteUniform(0, 7)
for i in range(8):
    for j in range(i):
        require q[i] != q[j] and abs(q[i] - q[j]) != i - j
"""
LABELLED = """
data y: real[N]
w ~ Dirichlet(ones(2))
m[:2] ~ Normal(0, 3)
z[:N] ~ Categorical(w)
y ~ Normal(m[z], 0.5)
together = z[0] == z[7]
"""


def sample(text, data=None, **options):
    return ppl.infer(ppl.parse(text), data, "smc", algorithm="tempering", **{"seed": 1, **options})


def largest_error(log_probability):
    """Each level divides the probability by 4, and adds a variance of 3 / n, for n no less than 600 of the 8,000."""
    return math.sqrt(-log_probability / math.log(4) * 3 / 600)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("x ~ Normal(0, 1)\nrequire x > 9", stats.norm.logsf(9)),
        ("x[:8] ~ Uniform(0, 1)\nrequire x[1:] > x[:7]", -math.lgamma(9)),
        ("x[:4] ~ Cauchy(0, 1)\nrequire sum(x) > 1e5", stats.cauchy(0, 4).logsf(1e5)),
        ("a ~ Normal(0, 1)\nb ~ Exponential(1000)\nrequire a > 6 or b > 0.021", math.log(9.866e-10 + math.exp(-21))),
        ("x[:3] ~ Normal(0, [1, 10, 100])\nrequire max(x - [5, 50, 500]) > 0", math.log(3 * stats.norm.sf(5))),
        ("d[:12] ~ DiscreteUniform(1, 6)\nrequire sum(d) == 71", math.log(12 / 6**12)),
        pytest.param(QUEENS, math.log(92 / 8**8), marks=pytest.mark.long),
        pytest.param("x[:50] ~ Normal(0, 1)\nrequire x > 0", -50 * math.log(2), marks=pytest.mark.long),
    ],
)
def test_the_probability_of_rare_conditions(text, exact):
    post = sample(text)
    assert_evidence(post, exact, largest_error(exact))
    assert "splitting" in post.plan[-1]


@pytest.mark.long
def test_a_way_that_is_impossible_does_not_crowd_out_the_others():
    with pytest.warns(ppl.InferenceWarning, match="mix slowly"):  # no move leads from one way to the other
        post = sample("a ~ Normal(0, 1)\nb ~ Uniform(0, 1)\nrequire a > 5 or b * (1 - b) > 0.3")
    assert_evidence(post, stats.norm.logsf(5), largest_error(stats.norm.logsf(5)))


def test_data_that_the_prior_seldom_allows():
    def density(b):
        return 2 * stats.norm.pdf(b) / b**2 * 1e10

    total = integrate.quad(density, 6, 12)[0]
    post = sample("data y: real[2]\nb ~ HalfNormal(1)\ny ~ Uniform(0, b)", {"y": [1, 6]})
    assert_evidence(post, math.log(total / 1e10), largest_error(math.log(total / 1e10)))
    assert_moments(post, "b", integrate.quad(lambda b: b * density(b), 6, 12)[0] / total)


@pytest.mark.long
def test_splitting_is_unbiased_and_its_standard_errors_cover():
    compiled, exact = ppl.compile(ppl.parse("x[:3] ~ Normal(0, 1)\nrequire sum(x) > 9")), stats.norm.logsf(27**0.5)
    posts = [ppl.infer(compiled, method="smc", particles=2000, chains=1, seed=seed) for seed in range(200)]
    assert_calibrated(np.exp([p.log_evidence - exact for p in posts]), [p.log_evidence_se for p in posts], 1)


@pytest.mark.parametrize("prior", ["t ~ Gamma(0.001, 0.001)", "v ~ InverseGamma(0.001, 0.001)\nt = 1 / v"])
def test_a_prior_whose_draws_underflow(prior):
    y = np.random.default_rng(0).normal(0, 2, 2000)
    shape, rate = 1000.001, 0.001 + y @ y / 2
    exact = 0.001 * math.log(0.001) - math.lgamma(0.001) + math.lgamma(shape) - shape * math.log(rate)
    post = sample(f"data y: real[N]\n{prior}\ny ~ Normal(0, prec=t)", {"y": y}, particles=32_000)
    assert_evidence(post, exact - 1000 * math.log(2 * math.pi), 0.02)
    assert_moments(post, "t", shape / rate, math.sqrt(shape) / rate)


def test_other_underflow_is_reported():
    with pytest.warns(ppl.InferenceWarning, match="draws of p are too small"):
        sample("data c: int[3]\np ~ Dirichlet(0.001 * ones(3))\nc ~ Multinomial(9, p)", {"c": [5, 4, 0]})


def test_labels_are_summed_out_and_drawn_at_the_end():
    y = np.array([-2.1, -1.7, -2.5, -1.9, 2.2, 1.8, 2.6, 0.1])
    labels = np.array(list(itertools.product([0, 1], repeat=8)))
    logs = special.betaln(1 + labels.sum(1), 9 - labels.sum(1))
    logs += [stats.multivariate_normal(cov=9 * (z[:, None] == z) + np.eye(8) / 4).logpdf(y) for z in labels]
    post = sample(LABELLED, {"y": y})
    assert_evidence(post, special.logsumexp(logs))
    assert_moments(post, "together", special.softmax(logs) @ (labels[:, 0] == labels[:, 7]))
    assert "summed out" in post.plan[-1]


@pytest.mark.long
def test_hundreds_of_labels_give_the_evidence_of_the_mixture():
    y = np.random.default_rng(0).normal(np.repeat([-2, 2], 150), 0.5)
    mixture = "data y: real[N]\nw ~ Dirichlet(ones(2))\nm[:2] ~ Normal(0, 3)\ny ~ Mixture(w, Normal(m, 0.5))"
    reference = ppl.infer(ppl.parse(mixture), {"y": y}, "is", proposal="adaptive", draws=100_000, seed=1)
    assert_evidence(sample(LABELLED, {"y": y}), reference.log_evidence)


def test_a_funnel():
    def density(tau):
        return 2 * stats.norm(0, 3).pdf(tau) * stats.multivariate_normal(cov=(4 + tau**2) * np.eye(6)).pdf(Y) * 1e6

    total = integrate.quad(density, 0, 30)[0]
    post = sample("data y: real[N]\ntau ~ HalfNormal(3)\nx[:N] ~ Normal(0, tau)\ny ~ Normal(x, 2)", {"y": Y})
    assert_evidence(post, math.log(total / 1e6))
    assert_mean_of(post, "tau", lambda tau: tau < 0.1, integrate.quad(density, 0, 0.1)[0] / total)
