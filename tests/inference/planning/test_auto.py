"""What `auto` chooses, and that every plan that it could choose has the right posterior."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import ppl
from ppl.inference.plan import problem_of
from ppl.inference.planning.auto import REWRITES
from ppl.inference.planning.candidates import Candidates
from ppl.inference.running.driver import sample
from ppl.inference.samplers.hamiltonian import Tuning
from ppl.inference.settings import Settings
from tests.exact import assert_moments

SCHOOLS = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}  # Rubin (1981)
HIERARCHY = """
data y: real[J]
data sigma: real[J]
mu ~ Normal(0, 5)
tau ~ HalfCauchy(5)
theta[:J] ~ Normal(mu, tau)
y ~ Normal(theta, sigma)
"""
OUTLIERS = """
data y: real[N]
m ~ StudentT(4, 0, 2)
wild[:N] ~ Bernoulli(0.3)
y ~ Logistic(m + wild, 1 + wild)
again ~ Normal(m, 1)
"""


def run(model, data=None, **options):
    model = ppl.parse(model) if isinstance(model, str) else model
    return ppl.infer(model, data, **({"seed": 1, "progress": False} | options))


def says(post, words):
    return any(words in line for line in post.plan)


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def exact_hierarchy(y, sigma):
    """mu and theta integrate out, which leaves a quadrature over log tau."""
    y, sigma, tau = np.array(y), np.array(sigma), np.exp(np.linspace(-12, 7, 4000))[:, None]
    precision = 1 / (sigma**2 + tau**2)
    mu_precision = precision.sum(1) + 1 / 25
    mu = precision @ y / mu_precision
    evidence = np.log(precision).sum(1) - np.log(mu_precision) - precision @ y**2 + mu**2 * mu_precision
    weights = softmax(0.5 * evidence + stats.halfcauchy.logpdf(tau[:, 0], scale=5) + np.log(tau[:, 0]))
    return weights @ mu, weights @ tau[:, 0], weights @ ((tau**2 * y + sigma**2 * mu[:, None]) * precision)


@pytest.mark.parametrize("options", [{}, {"target_accept": 0.9}])
def test_centred_eight_schools_runs_without_divergences(options):
    post = run(HIERARCHY, SCHOOLS, **options)
    assert says(post, "non-centred") and post.stats["diverging"].sum() == 0
    for name, mean in zip(("mu", "tau", "theta"), exact_hierarchy(**SCHOOLS), strict=True):
        assert_moments(post, name, mean, least_ess=1000)


@pytest.mark.parametrize(
    ("sigma", "outcome"), [([0.1] * 8, "mostly centred"), ([0.1] * 4 + [100] * 4, "element by element")]
)
def test_strongly_informed_groups_stay_centred(sigma, outcome):
    post = run(HIERARCHY, {**SCHOOLS, "sigma": sigma}, target_accept=0.8)
    assert says(post, outcome)
    for name, mean in zip(("mu", "tau", "theta"), exact_hierarchy(SCHOOLS["y"], sigma), strict=True):
        assert_moments(post, name, mean, least_ess=1000)


@pytest.mark.parametrize("off", [None, *REWRITES])
def test_summed_out_and_forward_latents_are_in_the_result(off):
    y = np.array([0.2, -0.5, 4.0, 1.1, 0.3, 7.0])
    post = run(OUTLIERS, {"y": y}, draws=2000, target_accept=0.8, rewrites={off: False} if off else True)
    m = np.linspace(-8, 10, 2000)
    tame, wild = 0.7 * stats.logistic.pdf(y, m[:, None]), 0.3 * stats.logistic.pdf(y, m[:, None] + 1, 2)
    weights = softmax(np.log(tame + wild).sum(1) + stats.t.logpdf(m, 4, 0, 2))
    mean, sd = moments(m, weights)
    assert_moments(post, "m", mean, sd)
    assert_moments(post, "again", mean, np.hypot(sd, 1))
    assert_moments(post, "wild", weights @ (wild / (tame + wild)))
    assert not (off == "sum_out" and says(post, "summed out"))
    assert says(post, "drawn forward") == (off != "forward")


@pytest.mark.parametrize(
    ("prior", "of"),
    [
        ("Truncated(Normal(0, 1), lower=z - 1)", lambda z: stats.truncnorm(z - 1, np.inf)),
        ("Normal(z, s * (0.3 + 2 * z))", lambda z: stats.norm(z, 0.3 + 2 * z)),
    ],
)
def test_free_coordinates_never_depend_on_a_latent_that_is_summed_out(prior, of):
    text = f"s ~ LogNormal(0, 0.001)\nz[:3] ~ Bernoulli(0.5)\nx[:3] ~ {prior}\nfactor -abs(x)"
    program = ppl.compile(ppl.parse(text))._program
    problem = problem_of(program)
    options = Candidates(problem, problem.names, Tuning())
    step = problem.cycle((options.marginal() or options.nuts()).steps)
    post = sample(program, step, Settings("auto", np.random.SeedSequence(1), draws=3000, progress=False))
    off, on = (of(z).expect(lambda x: np.exp(-abs(x))) for z in (0, 1))
    assert_moments(post, "z", on / (on + off))


def test_each_rewrite_is_explained_and_can_be_switched_off():
    rng = np.random.default_rng(0)
    text = """
data g: int[N]
data y: real[N]
data w: real[M]
s ~ HalfNormal(1)
a[:4] ~ Normal(0, s)
y ~ Normal(a[g], 10)
shift[:5] ~ Logistic(0, 1)
z[:M] ~ Bernoulli(0.5)
w ~ Logistic(sum(shift) * (2 * z - 1), 1)
later ~ Normal(s, 1)
"""
    data = {"g": rng.integers(4, size=100), "y": 10 * rng.normal(size=100), "w": rng.logistic(size=100)}
    compiled = ppl.compile(ppl.parse(text), data)
    words = dict(zip(REWRITES, ["drawn forward", "sufficient statistics", "summed out", "non-centred"], strict=True))
    post, explanation = run(compiled, draws=20), compiled.explain()
    assert all(says(post, each) and each in explanation for each in words.values())
    for name in ("sufficient", "noncentre"):
        assert not says(run(compiled, draws=20, rewrites={name: False}), words[name])
    plain = run(compiled, draws=20, rewrites=False)
    assert not any(says(plain, each) for each in words.values())


def test_a_conjugate_model_gets_exact_draws():
    post = run("data y: int[N]\nrate ~ Gamma(2, 1)\ny ~ Poisson(rate)", {"y": [3, 5, 4]})
    assert not says(post, "rate: NUTS")
    assert_moments(post, "rate", 14 / 4, 14**0.5 / 4, least_ess=3000)


def test_walls_that_gradients_cannot_see():
    y = np.array([1, 1, 0, 1, 1, 1, 0, 1] * 3)
    post = run("data y: int[N]\nm ~ Normal(0, 1)\nu[:N] ~ Normal(m, 1)\nrequire (u > 0) == y", {"y": y})
    m = np.linspace(-3, 4, 2000)
    assert_moments(post, "m", *moments(m, softmax(stats.norm.logcdf(np.outer(m, 2 * y - 1)).sum(1) - m**2 / 2)))


def test_the_plan_depends_on_neither_the_seed_nor_earlier_runs():
    first, other = (ppl.compile(ppl.parse(HIERARCHY), SCHOOLS) for _ in range(2))
    run(other, draws=10, seed=7)
    np.testing.assert_array_equal(run(first, draws=50)["tau"], run(other, draws=50)["tau"])
