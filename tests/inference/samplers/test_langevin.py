import math

import numpy as np
import pytest

import ppl
from ppl.compiler.minibatch import subsampled
from ppl.compiler.terms import density
from ppl.inference.compiled import program_of

NORMAL = ppl.parse("x ~ Normal(3, 2)\nsquare = (x - 3) ** 2")
MEAN = ppl.parse("""
data y: real[N]
data centre: real
mu ~ Flat()
y ~ Normal(mu, 1)
square = (mu - centre) ** 2
""")
Y = np.random.default_rng(0).normal(1, 1, 2000)
ROWS = {"y": Y, "centre": Y.mean()}


def close(post, name, exact, bias=0.0):
    assert np.all(np.abs(post.mean(name) - exact) < 5 * post.mcse(name) + bias)


@pytest.mark.parametrize("step", [0.5, 3.0, 6.0])
def test_ula_has_its_known_stationary_variance(step):
    post = ppl.infer(NORMAL, method="ula", step_size=step, draws=20_000, seed=1)
    close(post, "x", 3)
    close(post, "square", 2 * 2**4 / (2 * 2**2 - step))


def test_a_step_is_the_textbook_formula():
    x = ppl.infer(NORMAL, method="ula", step_size=0.7, draws=20_000, chains=1, seed=1)["x"][0]
    noise = (x[1:] - x[:-1] - 0.7 * (3 - x[:-1]) / 4) / math.sqrt(1.4)
    assert abs(noise.mean()) < 5 / math.sqrt(len(x))
    assert abs(noise.var() - 1) < 5 * math.sqrt(2 / len(x))
    assert abs(np.corrcoef(noise, x[:-1])[0, 1]) < 5 / math.sqrt(len(x))


@pytest.mark.parametrize("method", ["ula", "sgld"])
def test_the_bias_is_announced(method):
    with pytest.warns(ppl.InferenceWarning, match="biased"):
        post = ppl.infer(MEAN, ROWS, method, step_size=1e-4, seed=1)
    assert "biased" in str(post)


@pytest.mark.parametrize("step", [8.05, 50.0, 1e200])
def test_a_step_that_is_too_large_is_an_error_even_if_nothing_overflows(step):
    with pytest.raises(ppl.Error, match=r"(?s)blew up at iteration.*step_size"):
        ppl.infer(NORMAL, method="ula", step_size=step, seed=1)


@pytest.mark.parametrize("step", [2.0, 100.0])
def test_one_overshoot_into_a_flat_tail_is_an_error(step):
    with pytest.raises(ppl.Error, match="blew up"):
        ppl.infer(ppl.parse("x ~ Gamma(3, 2)"), method="ula", step_size=step, seed=1)


def test_sgld_blows_up_with_an_error():
    with pytest.raises(ppl.Error, match="blew up"):
        ppl.infer(MEAN, ROWS, "sgld", step_size=0.01, seed=1)


@pytest.mark.parametrize("control_variates", [False, True])
def test_sgld_has_its_known_stationary_variance(control_variates):
    n, batch, step = len(Y), 50, 1e-4
    noise = 0 if control_variates else n**2 * Y.var() / batch  # a quadratic's control variate is exact
    options = {"step_size": step, "batch_size": batch, "control_variates": control_variates}
    post = ppl.infer(MEAN, ROWS, "sgld", draws=20_000, seed=2, **options)
    close(post, "mu", Y.mean())
    close(post, "square", (2 * step + step**2 * noise) / (1 - (1 - step * n) ** 2))
    assert "SGLD, on 50 of the 2,000 rows of y" in post.plan[0]
    assert ("widens variances" in post.warnings[-1]) != control_variates


def test_sgld_chooses_a_step_whose_bias_is_small():
    generator = np.random.default_rng(1)
    x = generator.normal(size=(3000, 3))
    y = x @ [1, -2, 0.5] + generator.normal(size=3000)
    model = ppl.parse("""
data X: real[N, K]
data y: real[N]
beta[:K] ~ Flat()
sigma ~ HalfFlat()
for i in range(N):
    y[i] ~ Normal(dot(X[i], beta), sigma)
""")
    post = ppl.infer(model, {"X": x, "y": y}, "sgld", draws=10_000, seed=1)
    fit, (squares,), *_ = np.linalg.lstsq(x, y)
    close(post, "beta", fit)
    assert post.sd("beta") == pytest.approx(np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 2994), rel=0.15)


@pytest.mark.parametrize(
    "likelihood",
    [
        "y ~ Normal(mu, s)",
        "for t in range(1, N):\n    y[t] ~ Normal(mu * y[t - 1], s)",
        "for t in range(N):\n    if y[t] > 0:\n        factor -s * abs(y[t] - mu)",
        "for t in range(N):\n    for j in range(2):\n        factor -(y[t] - mu * j) ** 2",
        "factor -sum((y - mu) ** 2)",
    ],
)
def test_a_minibatch_is_unbiased(likelihood):
    model = ppl.parse(f"data y: real[N]\nmu ~ Normal(0, 1)\ns ~ Gamma(2, 1)\n{likelihood}")
    program = program_of(model, {"y": Y[:9]})
    terms, (plate,) = subsampled(program.terms, 1)
    block, result = density(program.graph, terms)
    state = program.pack({"mu": 0.3, "s": 1.7})
    estimate, values = program.kernel(block, result[()]).bind(state), []
    for row in range(plate.count):
        estimate.view(plate.rows)[:] = row
        values.append(estimate())
    assert np.ptp(values) > 0
    assert np.mean(values) == pytest.approx(program.log_joint.bind(state)())


def test_schedules_scale_the_step():
    run = {"method": "ula", "step_size": 2.0, "warmup": 10, "draws": 90, "chains": 1, "seed": 1}
    t = np.arange(10, 100)
    for schedule, factors in [(lambda t: 1 / (1 + t), 1 / (1 + t)), ("polynomial", (1 + t / 1000) ** -0.55)]:
        assert ppl.infer(NORMAL, schedule=schedule, **run).stats["step_size"][0] == pytest.approx(2 * factors)
    assert ppl.infer(NORMAL, schedule="cyclical", **run).stats["step_size"][0] == pytest.approx(
        1 + np.cos(np.pi * t / 500)
    )


def test_requirements_bounds_and_discrete_latents_are_respected():
    model = ppl.parse("x ~ Normal(0, 1)\nrequire x > 0\nk ~ Bernoulli(0.3)\ns ~ Gamma(3 + k, 2)")
    post = ppl.infer(model, method="ula", step_size=0.002, draws=4000, thin=50, seed=1)
    assert post["x"].min() > 0
    close(post, "x", math.sqrt(2 / math.pi), bias=0.01)
    close(post, "s", 1.65, bias=0.01)
    close(post, "k", 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": -1}, "step_size must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"schedule": "fast"}, "unknown schedule"),
        ({"schedule": lambda t: 1 / t}, r"schedule\(0\) raised"),
        ({"control_variates": "no"}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.infer(MEAN, ROWS, "sgld", **options)


def test_a_model_with_nothing_continuous_is_refused():
    with pytest.raises(ppl.Error, match="gibbs"):
        ppl.infer(ppl.parse("k ~ Poisson(2)"), method="ula")
