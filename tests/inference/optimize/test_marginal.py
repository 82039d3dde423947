import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import ppl

METHODS = ["mcem", "sem", "saem", "fisher", "same"]
Y = np.random.default_rng(0).normal(3, np.sqrt(5), 100)
EFFECTS = ppl.compile(
    ppl.parse("""
    data y: real[N]
    mu ~ Flat()
    tau ~ HalfFlat()
    x[:N] ~ Normal(mu, tau)
    y ~ Normal(x, 1)
    share = tau**2 / (1 + tau**2)
    first = x[0]
    """),
    {"y": Y},
)


def assert_near(best, name, value, se, within=0.15):
    """A run that reports no shortfall promises to be within about a tenth of a standard error."""
    assert best.warnings == []
    assert np.all(np.abs(best[name] - value) < within * np.asarray(se))
    assert best.se(name) == pytest.approx(se, rel=0.12)  # the information is measured to 5%


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=[pytest.mark.long] * (m in ("sem", "same"))) for m in METHODS]
)
def test_variance_components(method):
    best, tau = ppl.optimize(EFFECTS, method=method, over=["mu", "tau"], seed=1), np.sqrt(Y.var() - 1)
    assert_near(best, "mu", Y.mean(), Y.std() / 10)
    assert_near(best, "tau", tau, Y.var() / tau / np.sqrt(200))
    assert list(best) == ["mu", "tau", "share"]
    assert best.trace["tau"][-1] == pytest.approx(tau, rel=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_a_hidden_normal_with_an_unknown_mean(method):
    model = ppl.parse("data y: real\ntheta ~ Flat()\nx ~ Normal(theta, 1.5)\ny ~ Normal(2 * x, 1)")
    assert_near(ppl.optimize(model, {"y": 3.0}, method, over="theta", seed=1), "theta", 1.5, np.sqrt(10) / 2)


@pytest.mark.parametrize("method", ["mcem", "fisher", "same"])
def test_a_prior_counts_and_no_jacobian_does(method):
    model = ppl.parse("data y: int\nrate ~ Gamma(2, 1)\nn ~ Poisson(rate)\ny ~ Binomial(n, 0.5)")
    best = ppl.optimize(model, {"y": 2}, method, over="rate", seed=1)
    assert_near(best, "rate", 3 / 1.5, np.sqrt(3) / 1.5)  # the marginal is Gamma(4, 1.5)


def test_the_log_joint_is_the_marginal_one():
    model = ppl.parse("data y: real\ntheta ~ Normal(0, 2)\nx ~ Normal(theta, 1)\ny ~ Normal(x, 1)")
    best = ppl.optimize(model, {"y": 3.0}, over="theta", seed=1)
    exact = stats.norm.logpdf(best["theta"], 0, 2) + stats.norm.logpdf(3, best["theta"], np.sqrt(2))
    assert pickle.loads(pickle.dumps(best)).log_joint == best.log_joint == pytest.approx(exact, abs=0.1)
    with pytest.raises(ppl.Error, match="x was integrated out"):
        best["x"]


@pytest.mark.long
def test_a_mixture_with_its_labels_summed_out():
    y = np.random.default_rng(1).normal([-1.5] * 60 + [1.5] * 140)
    model = "data y: real[N]\nw ~ Uniform(0, 1)\nm[:2] ~ Ordered(Normal(0, 10))\n"
    exact = ppl.optimize(ppl.parse(model + "y ~ Mixture([1 - w, w], Normal(m, 1))"), {"y": y}, seed=1)
    labelled = ppl.parse(model + "z[:N] ~ Bernoulli(w)\ny ~ Normal(m[z], 1)")
    best = ppl.optimize(labelled, {"y": y}, over=["w", "m"], seed=1)
    for name in ("w", "m"):
        assert_near(best, name, exact[name], exact.se(name))


def test_hidden_latents_with_no_closed_form_conditional():
    y = np.random.default_rng(2).poisson(np.exp(np.random.default_rng(3).normal(1.5, 0.8, 40)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    exact = optimize.minimize(
        lambda p: -np.log(stats.poisson.pmf(y[:, None], np.exp(p[0] + p[1] * nodes)) @ weights).sum(), [1, 1]
    )
    model = ppl.parse("data y: int[N]\nm ~ Flat()\ns ~ HalfFlat()\nx[:N] ~ Normal(m, s)\ny ~ Poisson(exp(x))")
    best = ppl.optimize(model, {"y": y}, over=["m", "s"], seed=1)
    for n, name in enumerate("ms"):
        assert abs(best[name] - exact.x[n]) < 0.15 * best.se(name)


@pytest.mark.parametrize("family", ["Normal", "Logistic"])
def test_hidden_latents_of_varying_dimension(family):
    model = f"data y: real\nm ~ Flat()\nn ~ DiscreteUniform(1, 3)\nb[:n] ~ {family}(m, 1)\ny ~ Normal(sum(b) / n, 1)"
    best = ppl.optimize(ppl.parse(model), {"y": 1.5}, over="m", seed=1)
    assert best.warnings == []
    assert abs(best["m"] - 1.5) < 0.15 * best.se("m")  # by symmetry


def test_a_discrete_marginal_mode_that_is_not_the_joint_one():
    model = ppl.parse("k ~ Bernoulli(0.8)\nx ~ Categorical([0.2, 0.2, 0.2, 0.2, 0.2] if k else [0.96, 0.01, 0.01, 0.01, 0.01])\nfactor 0.01 * x")  # fmt: skip  # noqa: E501
    assert ppl.optimize(model, seed=1)["k"] == 0
    best = ppl.optimize(model, over="k", seed=1)
    assert (best.method, best["k"]) == ("same", 1)


@pytest.mark.long
def test_a_latent_that_bounds_the_hidden_ones_needs_same():
    model = ppl.parse("b ~ Gamma(4, 1)\nx ~ Uniform(0, b)\nfactor log(x)")  # the marginal is Gamma(5, 1)
    with pytest.raises(ppl.Error, match='method="same"'):
        ppl.optimize(model, method="mcem", over="b")
    best = ppl.optimize(model, over="b", replicas=20, iterations=10_000, seed=1)
    assert best["b"] == pytest.approx(4, abs=2 / np.sqrt(20))  # one sd of the marginal to the power 20


def test_a_run_that_is_too_short_says_so():
    with pytest.warns(ppl.InferenceWarning, match="standard errors from the peak"):
        ppl.optimize(
            EFFECTS, None, "fisher", over=["mu", "tau"], init={"mu": 2.5, "tau": 2}, step_size=1e-5, iterations=10
        )


def test_plain_gradient_steps():
    options = {"method": "fisher", "over": ["mu", "tau"], "seed": 1}
    assert_near(ppl.optimize(EFFECTS, step_size=0.003, **options), "mu", Y.mean(), Y.std() / 10)
    with pytest.raises(ppl.Error, match="blew up"):
        ppl.optimize(EFFECTS, step_size=5, **options)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        ("a ~ Poisson(2)\nx ~ Normal(a, 1)", "saem", "a is discrete"),
        ("x ~ Gamma(2, 1)\na ~ Uniform(0, x)", "same", "bounds of a"),
        ("a ~ DiscreteUniform(1, 3)\nx[:a] ~ Normal(0, 1)", "same", "decides which latents exist"),
    ],
)
def test_mistakes(model, method, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.optimize(ppl.parse(model), method=method, over="a")
