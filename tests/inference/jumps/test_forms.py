"""Models of varying dimension in the many ways that people write them, against exact answers."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.exact import assert_mean_of, assert_moments

pytestmark = pytest.mark.long
RNG = np.random.default_rng(5)
T = np.linspace(-1, 1, 30)
Y = 0.5 + T + 0.9 * T**2 + RNG.normal(0, 0.5, 30)
POWERS = T[:, None] ** np.arange(5)


def run(model, data=None, **options):
    model = ppl.parse(model) if isinstance(model, str) else model
    return ppl.infer(model, data, "rjmcmc", **{"draws": 2500, "seed": 1, "progress": False} | options)


def assert_distribution(post, name, logs, lowest=0, error=0.015):
    """`error` limits the Monte Carlo error, so a chain that mixes badly fails too."""
    for value, probability in enumerate(special.softmax(np.array(logs)), lowest):
        if 0.005 < probability < 0.995:
            assert assert_mean_of(post, name, lambda x, value=value: x == value, probability) < error


def gaussian(y, columns, prior_sd, sd=0.5):
    return stats.multivariate_normal(cov=prior_sd**2 * columns @ columns.T + sd**2 * np.eye(len(y))).logpdf(y)


HEAD = "data t: real[N]\ndata X: real[N, 5]\ndata y: real[N]\nk ~ DiscreteUniform(1, 5)\n"
LOOP = "for j in range(k):\n    b[j] ~ Normal(0, S)\n"
POLYNOMIALS = {
    "slices": "b[:k] ~ Normal(0, S)\ny ~ Normal(X[:, :k] @ b[:k], 0.5)",
    "whole": "b[:k] ~ Normal(0, S)\ny ~ Normal(X[:, :k] @ b, 0.5)",
    "loops": LOOP + "for i in range(N):\n    y[i] ~ Normal(sum(b[j] * t[i]**j for j in range(k)), 0.5)",
    "guards": "for j in range(5):\n    if j < k:\n        b[j] ~ Normal(0, S)\n        c[j] = b[j]\n"
    "    else:\n        c[j] = 0\ny ~ Normal(X @ c, 0.5)",
    "padded": "b[:k] ~ Normal(0, S)\ny ~ Normal(X @ concatenate([b[:k], zeros(5 - k)]), 0.5)",
    "multivariate": "b ~ MvNormal(zeros(k), S**2 * eye(k))\ny ~ Normal(X[:, :k] @ b, 0.5)",
    "recurrence": LOOP + "m[0] = b[0] * ones(N)\nfor j in range(1, k):\n    m[j] = m[j - 1] + b[j] * t**j\n"
    "y ~ Normal(m[k - 1], 0.5)",
    "first apart": "b[0] ~ Normal(0, S)\nb[1:k] ~ Normal(0, S)\ny ~ Normal(X[:, :k] @ b[:k], 0.5)",
    "non-centred": "z[:k] ~ Normal(0, 1)\nb = S * z\nfactor logpdf(Normal(X[:, :k] @ b, 0.5), y)",
    "truncated": "b[:k] ~ Truncated(Normal(0, S), lower=-9 * S)\ny ~ Normal(X[:, :k] @ b, 0.5)",
}


@pytest.mark.parametrize("scale", [2, 1000])
@pytest.mark.parametrize("form", POLYNOMIALS)
def test_a_polynomial(form, scale):
    """The factor keeps several degrees likely, however vague the prior."""
    text = HEAD + POLYNOMIALS[form].replace("S", str(scale)) + f"\nfactor k * log({scale})"
    logs = [gaussian(Y, POWERS[:, :k], scale) + k * math.log(scale) for k in range(1, 6)]
    assert_distribution(run(text, {"t": T, "X": POWERS, "y": Y}), "k", logs, 1)


def test_python_with_a_shape_a_range_and_a_branch():
    @ppl.model
    def shaped(X, y):
        k = ppl.sample("k", ppl.DiscreteUniform(1, 5))
        b = ppl.sample("b", ppl.Normal(0, 2), shape=k)
        ppl.observe(y, ppl.Normal(X[:, :k] @ b, 0.5))

    @ppl.model
    def looped(X, y):
        k, b = ppl.sample("k", ppl.DiscreteUniform(1, 5)), ppl.array("b", 5)
        for j in ppl.range(k):
            ppl.sample(b[j], ppl.Normal(0, 2))
        ppl.observe(y, ppl.Normal(X[:, :k] @ b[:k], 0.5))

    @ppl.model
    def unrolled(X, y):
        k, mean, b = ppl.sample("k", ppl.DiscreteUniform(1, 5)), 0, {}
        for j in range(5):
            with ppl.when(j < k):
                b[j] = ppl.sample(f"b{j}", ppl.Normal(0, 2))
            mean = mean + np.where(j < k, b[j], 0) * X[:, j]
        ppl.observe(y, ppl.Normal(mean, 0.5))

    for model in (shaped, looped, unrolled):
        logs = [gaussian(Y, POWERS[:, :k], 2) for k in range(1, 6)]
        assert_distribution(run(model, {"X": POWERS, "y": Y}), "k", logs, 1)


@pytest.mark.parametrize("prior", ["Normal(0, 1)", "Truncated(Normal(0, 1), upper=9)"])
def test_two_lengths(prior):
    waves = np.sin(T[:, None] * np.arange(1, 4) * 2)
    text = f"""
    data X: real[N, 5]
    data W: real[N, 3]
    data y: real[N]
    p ~ DiscreteUniform(0, 5)
    q ~ DiscreteUniform(0, 3)
    a[:p] ~ {prior}
    b[:q] ~ {prior}
    y ~ Normal(X[:, :p] @ a + W[:, :q] @ b, 0.5)
    both = 4 * p + q
    """
    logs = [gaussian(Y, np.hstack([POWERS[:, :p], waves[:, :q]]), 1) for p in range(6) for q in range(4)]
    assert_distribution(run(text, {"X": POWERS, "W": waves, "y": Y}), "both", logs)


@pytest.mark.parametrize("prior", ["Normal(0, 3)", "Truncated(Normal(0, 3), upper=30)"])
def test_nested_branches(prior):
    text = f"""
    data t: real[N]
    data y: real[N]
    a ~ {prior}
    sloped ~ Bernoulli(0.01)
    if sloped:
        b ~ {prior}
        bent ~ Categorical([0.8, 0.1, 0.1])
        if bent == 1:
            c ~ {prior}
            y ~ Normal(a + b * t + c * t**2, 0.5)
        elif bent == 2:
            d[:2] ~ {prior}
            y ~ Normal(a + b * t + d[0] * t**3 + d[1] * t**4, 0.5)
        else:
            y ~ Normal(a + b * t, 0.5)
    else:
        y ~ Normal(a, 0.5)
    which = 1 + bent if sloped else 0
    """
    models = [([0], 0.99), ([0, 1], 0.008), ([0, 1, 2], 0.001), ([0, 1, 3, 4], 0.001)]
    logs = [gaussian(Y, POWERS[:, columns], 3) + math.log(weight) for columns, weight in models]
    assert_distribution(run(text, {"t": T, "y": Y}), "which", logs)


def test_indicators_inside_a_list_and_lengths_inside_a_loop():
    text = """
    data y: real[3]
    k ~ DiscreteUniform(0, 3)
    for j in range(k):
        n[j] ~ DiscreteUniform(0, 2)
        for i in range(n[j]):
            x[j, i] ~ Normal(0, 1)
    for j in range(3):
        y[j] ~ Normal(sum(x[j, i] for i in range(n[j])) if j < k else 0, 1)
    """
    y = np.array([2.5, -1.8, 0.3])
    each = stats.norm.pdf(y[:, None], 0, np.sqrt(1 + np.arange(3)))
    logs = [np.log(each[:k].mean(1)).sum() + np.log(each[k:, 0]).sum() for k in range(4)]
    assert_distribution(run(text, {"y": y}), "k", logs)


def test_one_name_with_another_support_on_each_branch():
    text = """
    m ~ Bernoulli(0.3)
    if m:
        x ~ Gamma(3, 1)
    else:
        x ~ Uniform(-2, -1)
    factor -x
    """
    assert_distribution(run(text), "m", np.log([0.7 * (math.e**2 - math.e), 0.3 / 8]))


def test_a_transition_matrix_and_a_matrix_of_rows_grow():
    text = """
    k ~ Truncated(Poisson(2), lower=1, upper=4)
    P[:k] ~ Dirichlet(ones(k))
    mu[:k] ~ MvNormal(zeros(2), eye(2))
    S[:k] ~ Wishart(3, eye(2))
    factor log(P[0, 0]) + mu[k - 1, 1]
    """
    post = run(text)
    assert_distribution(post, "k", [stats.poisson.logpmf(k, 2) - math.log(k) for k in range(1, 5)], 1)


def glm_evidence(y, columns, sd):
    """Of a logistic regression, by importance sampling about the mode. Its error is about 0.005."""

    def log_joint(b):
        return special.log_expit((b @ columns.T) * (2 * y - 1)).sum(-1) + stats.norm.logpdf(b, 0, sd).sum(-1)

    mode = np.zeros(columns.shape[1])
    for _ in range(30):
        p = special.expit(columns @ mode)
        precision = (columns.T * p * (1 - p)) @ columns + np.eye(len(mode)) / sd**2
        mode += np.linalg.solve(precision, columns.T @ (y - p) - mode / sd**2)
    proposal = stats.multivariate_t(mode, np.linalg.inv(precision), df=15, seed=0)
    draws = proposal.rvs(4000).reshape(4000, -1)
    return special.logsumexp(log_joint(draws) - proposal.logpdf(draws)) - math.log(4000)


@pytest.mark.parametrize("raw", [False, True], ids=["standardised", "raw units"])
def test_logistic_selection_with_vague_priors_and_correlated_columns(raw):
    rng = np.random.default_rng(2)
    Z = rng.normal(size=(200, 5)) * 0.5 + rng.normal(size=(200, 1))
    y = (rng.random(200) < special.expit(Z @ [0.8, 0.5, 0, 0, 0])).astype(int)
    X = Z * [10, 10, 3, 1, 100] + [170, 70, 40, 5, 1000] if raw else Z
    text = """
    data X: real[N, K]
    data y: int[N]
    a ~ Normal(0, 30)
    for j in range(K):
        on[j] ~ Bernoulli(0.9)
        if on[j]:
            b[j] ~ Normal(0, 30)
    y ~ Bernoulli(logit=a + X @ [b[j] if on[j] else 0 for j in range(K)])
    """
    subsets = np.array(list(itertools.product((False, True), repeat=5)))
    logs = [glm_evidence(y, np.hstack([np.ones((200, 1)), X[:, on]]), 30) + on.sum() * math.log(9) for on in subsets]
    post = run(text, {"X": X, "y": y})
    assert assert_mean_of(post, "on", lambda x: x, special.softmax(logs) @ subsets).max() < 0.02


def test_branches_with_vague_priors_far_from_the_origin():
    y = np.random.default_rng(4).gamma(30, 20, 100)
    text = """
    data y: real[N]
    m ~ Bernoulli(0.5)
    if m:
        shape ~ LogNormal(0, 10)
        rate ~ LogNormal(0, 10)
        y ~ Gamma(shape, rate)
    else:
        centre ~ Normal(0, 10)
        spread ~ LogNormal(0, 10)
        y ~ LogNormal(centre, spread)
    """
    u, v = np.linspace(-1, 1, 200)[:, None], np.linspace(-0.1, 0.1, 200)
    shape, mean, spread = 30 * np.exp(u), y.mean() * np.exp(v), 0.18 * np.exp(u)
    gamma = sum(stats.gamma.logpdf(x, shape, scale=mean / shape) for x in y)
    gamma -= (np.log(shape) ** 2 + np.log(shape / mean) ** 2) / 200
    normal = (
        sum(stats.lognorm.logpdf(x, spread, scale=mean) for x in y) - (np.log(mean) ** 2 + np.log(spread) ** 2) / 200
    )
    assert_distribution(run(text, {"y": y}), "m", [special.logsumexp(normal), special.logsumexp(gamma)])


def test_change_points_with_a_vague_prior_by_dynamic_programming():
    rng = np.random.default_rng(1)
    y = np.repeat([100.0, 103, 101, 104], 15) + rng.normal(size=60)
    text = """
    data y: real[N]
    k ~ DiscreteUniform(0, 6)
    cut[:k] ~ Ordered(Uniform(0, N - 1))
    level[:k + 1] ~ Normal(0, 100)
    for i in range(N):
        y[i] ~ Normal(level[sum(cut[j] < i for j in range(k))], 1)
    factor 3 * k
    """
    # ways[k, end]: y[:end] in segments that k cuts have closed; m cuts in one gap count 1 / m!.
    segment = {(a, b): math.exp(gaussian(y[a:b], np.ones((b - a, 1)), 100, 1)) for b in range(61) for a in range(b)}
    ways = np.zeros((7, 61))
    ways[0, 0] = 1
    for end in range(1, 60):
        reach = sum(ways[:, start] * segment[start, end] for start in range(end))
        ways[:, end] = [sum(reach[k - m] / math.factorial(m) for m in range(1, k + 1)) for k in range(7)]
    total = sum(ways[:, start] * segment[start, 60] for start in range(60))
    logs = np.log(total) + special.gammaln(np.arange(7) + 1) + np.arange(7) * (3 - math.log(59))
    assert_distribution(run(text, {"y": y}, draws=5000), "k", logs, error=0.02)


def test_an_unknown_number_of_sinusoids():
    """Andrieu and Doucet (1999), with a known noise."""
    t = np.arange(40.0)
    y = np.cos(0.7 * t) + 0.4 * np.sin(1.9 * t) + np.random.default_rng(0).normal(0, 0.5, 40)
    text = """
    data y: real[N]
    k ~ DiscreteUniform(0, 2)
    omega[:k] ~ Uniform(0, pi)
    a[:k] ~ Normal(0, 1)
    b[:k] ~ Normal(0, 1)
    for t in range(N):
        y[t] ~ Normal(sum(a[j] * cos(omega[j] * t) + b[j] * sin(omega[j] * t) for j in range(k)), 0.5)
    """
    grid = (np.arange(300) + 0.5) * np.pi / 300
    one = np.stack([np.cos(grid[:, None] * t), np.sin(grid[:, None] * t)], axis=1)

    def evidence(rows):
        precision, b = rows @ rows.swapaxes(-1, -2) * 4 + np.eye(rows.shape[-2]), rows @ y * 4
        fit = (b * np.linalg.solve(precision, b[..., None])[..., 0]).sum(-1)
        return special.logsumexp(fit / 2 - np.linalg.slogdet(precision)[1] / 2) - math.log(fit.size)

    pairs = [evidence(np.concatenate([np.broadcast_to(row, one.shape), one], axis=1)) for row in one]
    logs = [0, evidence(one), special.logsumexp(pairs) - math.log(300)]
    assert_distribution(run(text, {"y": y}, draws=5000), "k", logs, error=0.02)


def test_an_unknown_population_with_missing_data_and_a_long_list():
    text = """
    data y: int[3]
    n ~ Truncated(Poisson(40), upper=120)
    size[:n] ~ Gamma(2, 4)
    y ~ Poisson(sum(size))
    """
    n = np.arange(1, 121)
    logs = stats.poisson.logpmf(n, 40) + special.gammaln(2 * n + 59) - special.gammaln(2 * n) + 2 * n * math.log(4 / 6)
    assert_moments(run(text, {"y": [28, None, 31]}, draws=5000), "n", special.softmax(logs) @ n, least_ess=200)
