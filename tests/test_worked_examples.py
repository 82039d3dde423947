"""Textbook examples with numerical or closed-form answers.

Those on finite chains, Langevin steps and optimisation are with the tests of those methods.
"""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl import kernels as k
from tests.exact import assert_mean_of, assert_moments

MODELS = Path(__file__).parent.parent / "models"
TABLE = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) / 6
NORMAL_MEAN = ppl.parse("data y: real[N]\ndata m: real\ndata s: real\ndata e: real\nx ~ Normal(m, s)\ny ~ Normal(x, e)")


def simulated(model, data=None):
    return ppl.simulate(ppl.parse(model) if isinstance(model, str) else model, data, draws=100_000, seed=1)


def grid_moments(log_density, first, second):
    """The means and the sds of two variables."""
    points = np.stack(np.meshgrid(np.linspace(*first, 600), np.linspace(*second, 600)))
    weights = special.softmax(log_density(*points))
    mean = (points * weights).sum((1, 2))
    return mean, np.sqrt((points**2 * weights).sum((1, 2)) - mean**2)


@pytest.mark.parametrize(("rolls", "chance"), [(24, 0.4914), (25, 0.5055)])
def test_the_bets_of_de_mere(rolls, chance):
    games = simulated(MODELS / "mere.ppl", {"rolls": rolls})
    assert_moments(games, "six", 0.5177)
    assert_moments(games, "double_six", chance)


def test_a_table_of_probabilities():
    draws = simulated("x ~ Categorical([0.1, 0.2, 0.3, 0.4])\nis_value = x == arange(4)")
    assert_moments(draws, "is_value", [0.1, 0.2, 0.3, 0.4])


def test_the_marginals_and_conditionals_of_a_joint_table():
    model = ppl.parse("data P: real[4, 4]\nx ~ DiscreteUniform(0, 3)\ny ~ DiscreteUniform(0, 3)\nfactor log(P[y, x])")
    compiled = ppl.compile(model, {"P": TABLE})
    post = ppl.infer(compiled, draws=5000, seed=1)
    for value, (of_x, of_y) in enumerate(zip([2, 1, 2, 1], [2, 2, 1, 1], strict=True)):
        assert_mean_of(post, "x", lambda x, value=value: x == value, of_x / 6)
        assert_mean_of(post, "y", lambda y, value=value: y == value, of_y / 6)
    for y, x in np.argwhere(TABLE):
        for name, row in (("y", TABLE[:, x]), ("x", TABLE[y])):
            conditional = compiled.conditional(name, {"x": x, "y": y})
            assert np.exp([conditional.logpdf(value) for value in range(4)]) == pytest.approx(row / row.sum())


def test_marginals_by_composition():
    draws = simulated("x ~ Normal(1, 2)\ny ~ Normal(x, 1)\nu ~ Uniform(-10, 10)\nv ~ Normal(0.5 * u + 0.5, 2)")
    assert_moments(draws, "y", 1, np.sqrt(5))
    assert_moments(draws, "v", 0.5, np.sqrt(100 / 12 + 4))


def test_two_dice_that_sum_to_nine():
    post = ppl.infer(MODELS / "dice_sum.ppl", method="gibbs", seed=1)
    for face in range(3, 7):
        assert_mean_of(post, "die", lambda die, face=face: die == face, 0.25)
    weighted = ppl.infer(MODELS / "dice_sum.ppl", method="is", draws=100_000, seed=1)
    assert weighted.log_evidence == pytest.approx(np.log(1 / 9), abs=4.5 * np.sqrt(8 / 100_000))


@pytest.mark.parametrize("y", [[0.5], [0.5, 1.2, -0.3, 2.0, 0.9]])
def test_a_normal_mean(y):
    exact = ppl.compile(NORMAL_MEAN, {"y": y, "m": 1, "s": 2, "e": 0.5}).conditional("x", {"x": 0})
    total = 4 * len(y) + 0.25
    assert (exact.mean(), exact.sd()) == pytest.approx(((4 * sum(y) + 0.25) / total, total**-0.5))


def test_a_poisson_rate():
    exact = ppl.compile(ppl.parse("data y: int\nx ~ Gamma(2, 3)\ny ~ Poisson(x)"), {"y": 4}).conditional("x", {"x": 1})
    assert exact.logpdf(0.7) == pytest.approx(stats.gamma.logpdf(0.7, 6, scale=1 / 4))


@pytest.mark.parametrize(("m", "s", "e"), [(-4, 2, 1), (1, 0.5, 1), (0, 1, 2)])
def test_the_marginal_likelihood_of_a_normal_mean(m, s, e):
    post = ppl.infer(NORMAL_MEAN, {"y": [1.0], "m": m, "s": s, "e": e}, "is", draws=100_000, seed=1)
    assert abs(post.log_evidence - stats.norm.logpdf(1, m, np.hypot(s, e))) <= 4.5 * post.log_evidence_se + 1e-9 < 0.1


def test_pi():
    assert_moments(simulated(MODELS / "quarter_circle.ppl"), "area", np.pi)


def test_an_integral_and_two_tails():
    draws = simulated("""
    u ~ Uniform(0, 1)
    integral = (cos(50 * u) + sin(20 * u)) ** 2
    z ~ Normal(0, 1)
    normal_tail = z > 2
    c ~ Cauchy(0, 1)
    cauchy_tail = c > 2
    by_symmetry = (abs(c) > 2) / 2
    by_complement = 1 / 2 - 2 / (pi * (1 + (2 * u) ** 2))
    """)
    assert_moments(draws, "integral", 0.9652)
    assert_moments(draws, "normal_tail", stats.norm.sf(2))
    tail = 1 / 2 - np.arctan(2) / np.pi
    assert_moments(draws, "cauchy_tail", tail, np.sqrt(tail * (1 - tail)))
    assert_moments(draws, "by_symmetry", tail, np.sqrt(tail * (1 - 2 * tail) / 2))
    assert_moments(draws, "by_complement", tail, np.sqrt((0.4 + np.arctan(2)) / np.pi**2 - (0.5 - tail) ** 2))


def test_an_autoregression_after_each_number_of_steps():
    draws = simulated("x[0] ~ Normal(0.8 * 5, 1)\nfor t in range(1, 30):\n    x[t] ~ Normal(0.8 * x[t - 1], 1)")
    decay = 0.8 ** np.arange(1, 31)
    assert_moments(draws, "x", 5 * decay, np.sqrt((1 - decay**2) / (1 - 0.8**2)))


def test_page_rank():
    links = np.array([[0, 1, 1, 0], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 1, 0]]) / [[2], [1], [1], [1]]
    ranks = np.linalg.solve(np.eye(4) - 0.85 * links.T, np.full(4, 0.15 / 4))
    assert ppl.MarkovChain(0.85 * links + 0.15 / 4).stationary() == pytest.approx(ranks)


def test_the_acceptance_ratio_of_an_independent_normal_proposal():
    kernel = k.mh(proposal=ppl.parse("x ~ Normal(0, 2)"))
    post = ppl.infer(ppl.parse("x ~ Normal(1, 0.7)"), method=kernel, draws=5000, chains=1, seed=1)
    assert_moments(post, "x", 1, 0.7)
    x = post["x"][0]
    log_weights, moved = stats.norm.logpdf(x, 1, 0.7) - stats.norm.logpdf(x, 0, 2), np.diff(x) != 0
    assert post.stats["acceptance_rate"][0, 1:][moved] == pytest.approx(np.exp(np.diff(log_weights)[moved].clip(max=0)))


def test_a_random_walk_on_two_bumps():
    post = ppl.infer(MODELS / "bimodal.ppl", method=k.mh(scale=10), draws=5000, seed=1)
    assert_moments(post, "x", 7, np.sqrt(2.5 + 21))


def test_locating_an_object():
    def log_density(x, y):
        pairs = zip([(-2, 0), (2, 0), (0, 3)], [2.9, 1.6, 2.4], strict=True)
        return sum(stats.norm.logpdf(reading, np.hypot(x - a, y - b), 0.4) for (a, b), reading in pairs)

    post = ppl.infer(MODELS / "sensors.ppl", method=k.mh(scale=0.5), draws=10_000, seed=1)
    assert_moments(post, "place", *grid_moments(log_density, (-4, 5), (-4, 5)))


@pytest.mark.parametrize("jointly", [True, False])
def test_an_unknown_mean_and_variance_with_the_prior_as_a_proposal(jointly):
    y, walk, prior = np.array([1.2, 3.1, 0.4, 2.2, 1.9]), "z ~ Normal(current_z, 1)\n", "s ~ InverseGamma(5, 6)\n"
    model = ppl.parse(f"data y: real[N]\nz ~ Normal(0, 3)\n{prior}y ~ Normal(z, var=s)")
    kernels = [k.mh(proposal=ppl.parse(text)) for text in ([walk + prior] if jointly else [walk, prior])]
    post = ppl.infer(model, {"y": y}, kernels, draws=10_000, seed=1)

    def log_density(z, s):
        likelihood = sum(stats.norm.logpdf(value, z, np.sqrt(s)) for value in y)
        return likelihood + stats.norm.logpdf(z, 0, 3) + stats.invgamma.logpdf(s, 5, scale=6)

    for name, mean, sd in zip("zs", *grid_moments(log_density, (-4, 7), (0.05, 25)), strict=True):
        assert_moments(post, name, mean, sd)


@pytest.mark.parametrize("options", [{"method": k.mh(scale=0.8)}, {"method": "ula", "step_size": 0.002, "thin": 50}])
def test_the_banana(options):
    compiled = ppl.compile(MODELS / "banana.ppl")
    assert compiled.grad({"x": 1, "y": 2}) == pytest.approx({"x": -1 / 5 + 8, "y": -16 / 5 - 4})
    post = ppl.infer(compiled, draws=10_000, seed=1, **options)
    moments = grid_moments(lambda x, y: -(x**2) / 10 - y**4 / 10 - 2 * (y - x**2) ** 2, (-4, 4), (-4, 5))
    for name, mean, sd in zip("xy", *moments, strict=True):
        assert_moments(post, name, mean, sd)


def test_denoising_an_image():
    model = ppl.parse("""
    data y: real[H, W]
    bit[:H, :W] ~ Bernoulli(0.5)
    x = 2 * bit - 1
    factor 0.4 * x[1:, :] * x[:H - 1, :]
    factor 0.4 * x[:, 1:] * x[:, :W - 1]
    y ~ Normal(x, 1.5)
    """)
    y = np.random.default_rng(0).normal(0.3, 1.5, (3, 4))
    x = np.array(list(itertools.product((-1, 1), repeat=12))).reshape(-1, 3, 4)
    links = (x[:, 1:] * x[:, :-1]).sum((1, 2)) + (x[:, :, 1:] * x[:, :, :-1]).sum((1, 2))
    weights = special.softmax(0.4 * links + stats.norm.logpdf(y, x, 1.5).sum((1, 2)))
    post = ppl.infer(model, {"y": y}, k.gibbs(blocks=False), draws=5000, seed=1)
    assert_moments(post, "x", np.tensordot(weights, x, 1))


def test_the_beta_binomial_gibbs_sampler():
    compiled = ppl.compile(ppl.parse("theta ~ Beta(2, 4)\nx ~ Binomial(16, theta)"))
    exact = compiled.conditional("theta", {"theta": 0.5, "x": 5})
    assert exact.logpdf(0.3) == pytest.approx(stats.beta.logpdf(0.3, 7, 15))
    marginal = stats.betabinom(16, 2, 4)
    assert_moments(ppl.infer(compiled, method=k.gibbs(blocks=False), seed=1), "x", marginal.mean(), marginal.std())


def test_a_change_point():
    y = np.asarray(ppl.read_data(MODELS / "coal.csv")["y"], float)
    shapes, rates = (
        2 + np.array([y.cumsum(), y.sum() - y.cumsum()]),
        1 + np.array([np.arange(1, 113), np.arange(112)[::-1]]),
    )
    weights = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(0))
    post = ppl.infer(MODELS / "coal.ppl", {"y": y}, "gibbs", seed=1)
    for name, values in zip(("tau", "early", "late"), (np.arange(112), *(shapes / rates)), strict=True):
        assert_moments(post, name, weights @ values)
