"""Each row of the table of closed forms, and each model that only looks like one. The latent under test is `x`."""

import numpy as np
import pytest
from scipy import stats

from tests.inference.gibbs.harness import KOLMOGOROV, Held

DATA = {
    "y": [0.3, -1.2, 2.1, 0.8],
    "u": [0.5, 1.5, -1.0, 2.0],
    "t": [0.7, 2.2, 1.4, 0.4],
    "k": [3, 0, 5, 2],
    "b": [1, 0, 1, 1],
    "g": [0, 2, 2, 0],
    "v": [[0.5, 1.0], [-0.3, 0.4], [1.5, 2.5], [0.2, -0.9]],
    "S": [[2.0, 0.6], [0.6, 1.0]],
}
DECLARED = (
    "data y: real[N]; data u: real[N]; data t: real[N]; data k: int[N]; data b: int[N]; data g: int[N]; "
    "data v: real[N, 2]; data S: real[2, 2]; "
)
LABELS = "z[:N] ~ Categorical([0.2, 0.3, 0.5]); "
SWITCHES = "z[:N] ~ Bernoulli(0.5); "


def held(text, **state):
    return Held(DECLARED + text, DATA, state)


def row(family, text, **state):
    return pytest.param(family, text, state, id=text.replace("\n", " "))


def miss(text, **state):
    return pytest.param(text, state, id=text)


SCALARS = [
    row("Normal", "x ~ Normal(1, 2); y ~ Normal(x, 0.7)"),
    row("Normal", "x ~ Flat(); y ~ Normal(2 - x * u / 3, var=t)"),
    row("Normal", "x ~ Normal(0, prec=2); t ~ LogNormal(x + u, prec=3)"),
    row("Normal", "x ~ Normal(0, 3); v ~ MvNormal([x, 1 - 2 * x], S)"),
    row("Normal", "x ~ Normal(0, 3); m = 2 * x + u; y[1:] ~ Normal(m[:3], 1); factor -(x - 1)**2; t ~ LogNormal(x, 2)"),
    row("Normal", "x ~ Flat(); c ~ Bernoulli(0.5); y ~ Normal(x if c else -x / 2, 1)", c=0),
    row("Normal", "x[:3] ~ Normal(0, 2); y ~ Normal(x[g], t)"),
    row("Normal", LABELS + "x[:3] ~ Normal(0, 2); y ~ Normal(x[z] * u, 1)", z=[2, 0, 2, 2]),
    row("Normal", LABELS + "x[:9] ~ Normal(0, 2); y ~ Normal(x[3 * z + g], 1)", z=[2, 0, 2, 2]),
    row("Gamma", "x ~ Gamma(2, rate=3); k ~ Poisson(x * t)"),
    row("Gamma", "x ~ Gamma(2, scale=3); t ~ Exponential(2 * x)"),
    row("Gamma", "x ~ Exponential(2); t ~ Gamma(1.5, rate=x)"),
    row("Gamma", "x ~ ChiSquared(3); y ~ Normal(u, prec=x * t)"),
    row("Gamma", "x ~ HalfFlat(); y ~ Normal(0, 1 / sqrt(x))"),
    row("Gamma", "x ~ Gamma(2, rate=1); y ~ Normal(0, var=2 / x); k ~ Poisson(x); t ~ LogNormal(0, prec=x)"),
    row("Gamma", "x ~ Gamma(2, rate=1); v ~ MvNormal(0, prec=x * S)"),
    row("Gamma", "x ~ Gamma(2, rate=1); v ~ MvNormal(0, S / x)"),
    row("Gamma", "x ~ Gamma(2, rate=1); t ~ InverseGamma(3, x)"),
    row("Gamma", "x ~ Gamma(2, rate=1); y ~ Laplace(0, 1 / x)"),
    row("Gamma", "x ~ Gamma(2, rate=1); t ~ Pareto(x, 0.25)"),
    row("Gamma", "x ~ Gamma(2, rate=1); r ~ Exponential(1); t ~ Weibull(r, x**(-1 / r))", r=1.7),
    row("Gamma", "x ~ Gamma(2, rate=1); t ~ Censored(Exponential(x), upper=2.2)"),
    row("Gamma", "x ~ Gamma(2, rate=1); s[:3] ~ Beta(1, x)", s=[0.2, 0.6, 0.3]),
    row("Gamma", "x ~ Gamma(2, rate=1); factor 3 * log(x) - x * sum(t)"),
    row("Gamma", SWITCHES + "x ~ Gamma(2, rate=1); k ~ Poisson(z * x)", z=[1, 0, 1, 1]),
    row("Gamma", "x[:3] ~ Gamma(2, rate=1); k ~ Poisson(x[g] * t)"),
    row("InverseGamma", "x ~ InverseGamma(5, 2); y ~ Normal(u, var=3 * x)"),
    row("InverseGamma", "x ~ InverseGamma(5, 2); y ~ Normal(0, sqrt(x) * t)"),
    row("InverseGamma", "x ~ InverseGamma(5, 2); t ~ Gamma(2, scale=x)"),
    row("InverseGamma", "x ~ InverseGamma(5, 2); y ~ Laplace(u, 2 * x); t ~ Exponential(1 / x)"),
    row("InverseGamma", "x ~ InverseGamma(5, 2); v ~ MvNormal(0, x * S); t ~ Weibull(1, x)"),
    row("Beta", "x ~ Beta(2, 3); b ~ Bernoulli(x)"),
    row("Beta", "x ~ Uniform(0, 1); k ~ Binomial(6, x)"),
    row("Beta", "x ~ Beta(2, 3); k ~ Geometric(x)"),
    row("Beta", "x ~ Beta(2, 3); k ~ NegativeBinomial(2.5, x)"),
    row("Beta", "x ~ Beta(2, 3); k ~ Binomial(6, 1 - x); b ~ Categorical([x, 1 - x])"),
    row("Beta", SWITCHES + "x ~ Beta(2, 3); k ~ Binomial(6, z * x)", z=[1, 0, 1, 1]),
    row("Beta", SWITCHES + "x[:2] ~ Beta(2, 3); b ~ Bernoulli(where(z, x[0], 1 - x[1]))", z=[1, 0, 0, 1]),
    row("Beta", "x[:2] ~ Beta(1, 2); g ~ Categorical([x[0], (1 - x[0]) * x[1], (1 - x[0]) * (1 - x[1])])"),
    row(
        "Beta",
        "x[:2] ~ Beta(1, 2); g ~ Categorical([(x[j] if j < 2 else 1) * prod(1 - x[:j]) for j in range(3)])",
    ),
    row("Pareto", "x ~ Pareto(4, 1); t ~ Uniform(0, x)", x=3),
    row("Pareto", "x ~ Pareto(4, 3); y ~ Uniform(-x, x)", x=4),
    row("LogNormal", "x ~ LogNormal(0, 0.5); t ~ LogNormal(log(x) + u, 1)"),
    row("Uniform", "x ~ Flat(); y ~ Uniform(x - 2, x + 2)"),
]


@pytest.mark.parametrize(("family", "text", "state"), SCALARS)
def test_a_closed_form_is_found_and_drawn_from(family, text, state):
    model = held(text, **state)
    assert model.how == f"exact draws from its {family} conditional"
    states = model.assert_draws_follow_the_log_joint()
    conditional = model.assert_formula_matches_the_log_joint(states[:4], family)
    model.assert_printed_formulas_match_the_log_joint(states)
    model.assert_moments_match(states, conditional.mean(), conditional.sd())


IDENTITY, THIRDS = np.eye(2), np.full(3, 1 / 3)
EVENTS = [
    row("Dirichlet", "x ~ Dirichlet([1, 2, 0.5]); g ~ Categorical(x)", x=THIRDS),
    row("Dirichlet", "x ~ Dirichlet(t); k ~ Multinomial(10, x); g ~ Categorical(x)", x=np.full(4, 0.25)),
    row(
        "Dirichlet",
        LABELS + "x[:3] ~ Dirichlet(ones(3)); for i in range(1, N):\n    g[i] ~ Categorical(x[z[i - 1]])",
        x=[THIRDS] * 3,
        z=[2, 2, 0, 1],
    ),
    row(
        "Dirichlet",
        "x[:3] ~ Dirichlet(ones(3)); for i in range(1, N):\n    g[i] ~ Categorical(x[g[i - 1]])",
        x=[THIRDS] * 3,
    ),
    row("Wishart", "x ~ Wishart(3, S); v ~ MvNormal([0, 1], prec=x)", x=IDENTITY),
    row("Wishart", "x ~ Wishart(3, S); v ~ MvNormal(0, inv(x))", x=IDENTITY),
    row("Wishart", "x ~ Wishart(3, S); for i in range(N):\n    v[i] ~ MvNormal(0, prec=t[i] * x)", x=IDENTITY),
    row("Wishart", "x ~ Wishart(3, S); W ~ InverseWishart(4, x)", x=IDENTITY, W=DATA["S"]),
    row(
        "Wishart",
        LABELS + "x[:3] ~ Wishart(3, S); for i in range(N):\n    v[i] ~ MvNormal(0, prec=x[z[i]])",
        x=[IDENTITY] * 3,
        z=[2, 2, 0, 2],
    ),
    row("InverseWishart", "x ~ InverseWishart(12, S); m ~ MvNormal(0, x / 4); v ~ MvNormal(m, x)", x=IDENTITY),
    row("InverseWishart", "x ~ InverseWishart(12, S); v ~ MvNormal(0, prec=inv(x))", x=IDENTITY),
    row("MvNormal", "x ~ MvNormal([1, 0], S); v ~ MvNormal(x, prec=S)"),
    row("MvNormal", "x ~ MvNormal(0, prec=S); y ~ Normal(v @ x, t); t ~ LogNormal(x[1], 1)"),
    row("MvNormal", "x ~ MvNormal(0, chol=cholesky(S)); v ~ MvNormal(S @ x + 1, S)"),
    row("MvNormal", "x[:2] ~ Flat(); y ~ Normal(x[0] + x[1] * u, 1)"),
    row("MvNormal", "x[:N] ~ Normal(0, 1); y ~ Normal(cumsum(x), 0.5)"),
]


@pytest.mark.parametrize(("family", "text", "state"), EVENTS)
def test_a_multivariate_closed_form_is_found_and_drawn_from(family, text, state):
    model = held(text, **state)
    assert model.how.startswith("exact")
    states = model.draws(4000)
    conditional = model.assert_formula_matches_the_log_joint(states[:4], family)
    model.assert_printed_formulas_match_the_log_joint(states)
    model.assert_moments_match(states, conditional.mean(), conditional.sd())


OTHERS = [
    row("shifted Poisson", "x ~ Poisson(9); k[0] ~ Binomial(x, 0.3)", x=5),
    row("shifted Poisson", "p ~ Beta(1, 1); x[:N] ~ Poisson(4 * t); k ~ Binomial(x, p)", x=[6] * 4, p=0.3),
    row("InverseGamma conditional of its square", "x ~ HalfFlat(); y ~ Normal(0, x)"),
    row("truncated InverseGamma conditional of its square", "x ~ Uniform(0, 2); y ~ Normal(0, x)"),
    row("Gamma conditional of its square", "x ~ HalfNormal(1); y ~ Normal(0, 1 / x)"),
    row("InverseGamma conditional of its power 3", "x ~ HalfFlat(); t ~ Weibull(3, x)"),
    row("truncated Normal", "x ~ Truncated(Normal(0, 1), lower=1); y ~ Normal(x, 1)", x=2),
    row("truncated Normal", "x ~ Exponential(2); y ~ Normal(x, 1)"),
    row("truncated Normal", "x ~ HalfNormal(2); y ~ Normal(x * u, 1)"),
    row("truncated Normal", "x ~ Normal(0, 1); y ~ Normal(x, 1); require x * u < 1", x=0),
    row("truncated Normal", "x ~ Normal(0, 1); y ~ Normal(x, 1); require not x > 0.6"),
    row("truncated Normal", "x[:N] ~ Normal(u, 1); require (x > 0) == b", x=[1, -1, 1, 1]),
    row("truncated Normal", "x[:N] ~ Normal(u, 1); require b == 0 or x > 0.2"),
    row("truncated Gamma", "x ~ Uniform(1, 2); k ~ Poisson(x)"),
    row("truncated Gamma", "x ~ Gamma(2, rate=1); k ~ Poisson(x); c ~ Uniform(0, 9); require 2 * x < c", c=3),
    row("truncated Beta", "x ~ Beta(2, 2); b ~ Bernoulli(x); require 0.3 < x <= 0.6"),
    row("truncated InverseGamma", "x ~ Truncated(InverseGamma(2, 1), upper=1); y ~ Normal(0, var=x)"),
    row("truncated Pareto", "x ~ Pareto(1, 1); t ~ Uniform(0, x); require x < 3", x=2.5),
    row("prior", "m ~ Normal(0, 1); x ~ StudentT(4, m, 2)"),
    row("prior", "x ~ NegativeBinomial(3, mean=4)"),
    row("prior", "x[0] ~ Normal(0, 1); for i in range(1, 3):\n    x[i] ~ Logistic(x[i - 1], 1)"),
]


@pytest.mark.parametrize(("how", "text", "state"), OTHERS)
def test_truncated_and_transformed_conditionals_are_exact(how, text, state):
    model = held(text, **state)
    assert model.how.startswith("exact draws") and how in model.how
    states = model.assert_draws_follow_the_log_joint()
    if "x[i - 1]" not in text:  # which prints as a joint prior
        model.assert_printed_formulas_match_the_log_joint(states)


def test_ordered_elements_truncate_each_other():
    model = held("x[:3] ~ Ordered(Normal(0, 2)); y ~ Normal(x[g], 1)", x=[-1, 0, 1])
    assert "truncated Normal" in model.how
    model.assert_draws_follow_the_log_joint(thin=5)


NEAR_MISSES = [
    miss("x ~ Gamma(2, rate=1); k ~ Poisson(x + 0.5)"),
    miss("x ~ Gamma(2, rate=1); c ~ Poisson(1); k ~ Poisson(x + c)", c=0),
    miss("x ~ Normal(0, 1); t ~ Truncated(Normal(x, 1), lower=0)"),
    miss("x ~ Gamma(2, rate=1); k ~ Truncated(Poisson(x), upper=5)"),
    miss("x ~ Normal(0, 1); t ~ Censored(Normal(x, 1), upper=2.2)"),
    miss("x ~ Truncated(Normal(1, 1), lower=0); t ~ Normal(x, x)"),
    miss("x ~ Normal(0, 1); y ~ Normal(x, exp(x))"),
    miss("x ~ Normal(0, 1); y ~ Normal(x * x, 2)"),
    miss("x ~ Normal(0, 1); c ~ Poisson(1); y ~ Normal(x + c * x**2, 1)", c=0),
    miss("x ~ Normal(0, 1); c ~ Poisson(1); y ~ Normal(x + c * x**2, 1)", c=1),
    miss("x ~ Beta(2, 2); c ~ DiscreteUniform(1, 2); b ~ Bernoulli(c * x / 2)", c=2),
    miss("x ~ Beta(2, 2); c ~ Uniform(0, 2); b ~ Bernoulli(c * x)", c=1),
    miss("x ~ Beta(2, 2); c ~ Uniform(0, 1); b ~ Bernoulli(c * x)", c=0.6),
    miss("x ~ Gamma(2, rate=1); c ~ Exponential(1); k ~ Poisson(x**c)", c=1),
    miss("x ~ Gamma(2, rate=1); y ~ Normal(0, x)"),
    miss("x ~ Gamma(2, rate=1); y ~ Normal(0, var=x)"),
    miss("x ~ Gamma(2, rate=1); y ~ Normal(0, prec=x + 1)"),
    miss("x ~ Gamma(2, rate=1); t ~ Gamma(x, rate=1)"),
    miss("x ~ Gamma(2, rate=1); t ~ Gamma(x / 2, rate=x / 2)"),
    miss("x ~ Normal(0, 1); y ~ Normal(x if x > 0 else 0, 1)"),
    miss("x ~ Normal(0, 1); y ~ Normal(x, 1); require abs(x) > 0.2"),
    miss("x ~ Normal(0, 1); y ~ StudentT(3, x, 1)"),
    miss("x ~ Normal(0, 1); y ~ Mixture([0.5, 0.5], Normal([x, 0], 1))"),
    miss("x ~ Gamma(2, rate=1); v ~ MvNormal(0, prec=S + x * eye(2))"),
    miss("x ~ Poisson(9); k ~ Binomial(x, 0.3)", x=6),
    miss("x ~ NegativeBinomial(3, mean=9); k[0] ~ Binomial(x, 0.3)", x=6),
    miss("x ~ Poisson(9); k[0] ~ Binomial(x, 0.3); require x >= 8", x=9),
]


@pytest.mark.parametrize(("text", "state"), NEAR_MISSES)
def test_a_near_miss_is_not_taken_for_conjugate(text, state):
    model = held(text, **state)
    assert model.how.startswith("slice sampling")
    model.assert_printed_formulas_match_the_log_joint(model.assert_draws_follow_the_log_joint(thin=6, count=3000))


def test_a_precise_nonlinear_mean_is_not_expanded_into_statistics_that_cancel():
    model = held("x ~ Normal(0, 30); y ~ Normal(exp(x) - 1e9, 1)", x=np.log(1e9))
    means = np.exp(model.draws(2000, thin=6)[:, 0]) - 1e9
    assert stats.kstest(means, stats.norm(0.5, 0.5).cdf).statistic < KOLMOGOROV / np.sqrt(len(means))


def test_a_bound_on_a_coefficient_of_zero_does_not_bind():
    held(
        "x ~ Normal(0, 1); c ~ Poisson(1); y ~ Normal(x, 1); require c * x < 0.1", c=0
    ).assert_draws_follow_the_log_joint()


def test_a_closed_form_that_is_improper_at_this_state_is_sliced_between_its_bounds():
    model = held("x ~ Uniform(0, 3); c ~ Normal(0, 1); factor c * x", c=0.8)
    model.assert_draws_follow_the_log_joint(thin=6, count=3000)


def batch_error(values):
    means = values.reshape(40, -1).mean(axis=1)
    return means.std(ddof=1) / np.sqrt(40)


def test_a_child_that_uses_part_of_a_simplex_is_not_taken_for_conjugate():
    model = held("x ~ Dirichlet([1, 2, 3]); k ~ Binomial(6, x[0])", x=THIRDS)
    assert model.how.startswith("slice sampling")
    first = model.program.values("x", model.draws(8000))[:, 0]
    assert abs(first.mean() - 11 / 30) < 5 * batch_error(first)  # x[0] alone is Beta(1 + 10, 5 + 14)


def test_a_child_that_uses_part_of_a_matrix_is_not_taken_for_conjugate():
    model = held("x ~ Wishart(4, eye(2)); y ~ Normal(0, prec=x[0, 0])", x=IDENTITY)
    assert model.how.startswith("slice sampling")
    first = model.program.values("x", model.draws(8000))[:, 0, 0]
    exact = (2 + 2) / (0.5 + 0.5 * np.square(DATA["y"]).sum())  # x[0, 0] alone is gamma
    assert abs(first.mean() - exact) < 5 * batch_error(first)


def test_a_nonlinear_child_of_one_element_leaves_a_vector_without_a_block():
    model = held("x ~ MvNormal(0, S); k ~ Poisson(exp(x[0]))")
    assert model.how.startswith("slice sampling")
    model.assert_draws_follow_the_log_joint(thin=6)


TAILS = [
    row("Normal", "x ~ Normal(0, 1); y ~ Normal(x, 2); require x > 29", x=30),
    row("Normal", "x ~ Normal(0, 1); y ~ Normal(x, 2); require -29.01 < x < -29", x=-29.005),
    row("Gamma", "x ~ Gamma(2, rate=1); k ~ Poisson(x); require x > 31", x=32),
    row("Gamma", "x ~ Gamma(3000, rate=1000); k ~ Poisson(x); require x < 0.8", x=0.7),
    row("Beta", "x ~ Beta(2000, 6000); b ~ Bernoulli(x); require x > 0.45", x=0.5),
    row("InverseGamma", "x ~ InverseGamma(100, 100); y ~ Normal(0, var=x); require 5.1 < x < 6", x=5.5),
]


@pytest.mark.parametrize(("family", "text", "state"), TAILS)
def test_a_truncated_conditional_is_accurate_forty_sds_out(family, text, state):
    model = held(text, **state)
    assert f"truncated {family}" in model.how
    states = model.assert_draws_follow_the_log_joint(count=3000)
    conditional = model.compiled.conditional("x", model.state())
    model.assert_moments_match(states, conditional.mean(), conditional.sd())


def test_gamma_draws_that_underflow_stay_inside_the_support():
    model = held("x[:3] ~ Gamma(0.001, rate=0.001); y ~ Normal(0, prec=x[g])")
    states = model.draws(4000)
    assert np.isfinite(model.log_joints(states)).all()
    unused, exact = states[:, 1], stats.gamma(0.001, scale=1000)  # no child reads x[1]
    for edge in (1e-299, 1e-100, 1e-10, 1):
        assert abs((unused < edge).mean() - exact.cdf(edge)) < KOLMOGOROV / np.sqrt(len(unused))


def test_tiny_dirichlet_parameters_give_a_simplex_with_the_right_mean():
    model = held(
        "x[:3] ~ Dirichlet([1e-4, 2e-4, 1e-4]); for i in range(N):\n    b[i] ~ Categorical(x[g[i]])", x=[THIRDS] * 3
    )
    states = model.draws(4000)
    values = model.program.values("x", states)
    assert np.isfinite(model.log_joints(states)).all()
    np.testing.assert_allclose(values.sum(axis=-1), 1)
    assert (np.abs(values[:, 1].mean(axis=0) - [0.25, 0.5, 0.25]) < 5 * 0.5 / np.sqrt(len(values))).all()


def test_beta_draws_never_reach_zero_or_one():
    model = held("x[:3] ~ Beta(0.001, 0.001); b ~ Bernoulli(x[g])")
    states = model.draws(4000)
    assert np.isfinite(model.log_joints(states)).all()
    assert abs(states[:, 1].mean() - 0.5) < 5 * 0.5 / np.sqrt(len(states))
