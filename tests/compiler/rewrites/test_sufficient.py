import numpy as np
import pytest

import ppl
from ppl.compiler.rewrites.sufficient import sufficient
from ppl.inference.plan import Problem
from tests.compiler.rewrites.free import constrained, evaluate

N = 300
_rng = np.random.default_rng(0)
DATA = {
    "X": _rng.normal(size=(N, 3)),
    "x": _rng.normal(size=N),
    "y": _rng.normal(size=N),
    "w": _rng.uniform(0.5, 2, N),
    "g": _rng.integers(5, size=N),
    "h": _rng.integers(3, size=N),
    "count": _rng.poisson(3, N),
    "flag": _rng.integers(2, size=N),
}
HEADER = """
data X: real[N, K]
data x: real[N]
data y: real[N]
data w: real[N]
data g: int[N]
data h: int[N]
data count: int[N]
data flag: int[N]
a[:5] ~ Normal(0, 1)
b[:3] ~ Normal(0, 1)
s[:5] ~ HalfNormal(1)
"""
REDUCED = {
    "regression": "y ~ Normal(a[0] + X @ b, s[0])",
    "regression in a loop": "for i in range(N):\n    y[i] ~ Normal(dot(X[i], b), prec=s[0])",
    "known weights": "y ~ Normal(X @ b, s[0] * w)",
    "group intercepts": "y ~ Normal(a[g] + b[0] * x, s[0])",
    "group slopes and scales": "y ~ Normal(a[g] * x + b[0], s[g])",
    "crossed groups": "y ~ Normal(a[g] + b[h], s[0])",
    "collinear columns": "y ~ Normal(b[0] * x + b[1] * (2 * x) + b[2] * (0 * x), s[0])",
    "log-normal": "w ~ LogNormal(X @ b, s[0])",
    "poisson groups": "count ~ Poisson(exp(a[g]) * w)",
    "bernoulli cells": "flag ~ Bernoulli(logit=a[g] + b[h])",
    "gamma": "w ~ Gamma(s[0], s[1])",
    "factor": "factor -(y - X @ b) ** 2",
    "branch on data": "for i in range(N):\n    if flag[i] == 1:\n        y[i] ~ Normal(a[g[i]], s[0])",
}
LEFT_ALONE = {
    "student": "y ~ StudentT(4, X @ b, s[0])",
    "logistic": "flag ~ Bernoulli(logit=X @ b)",
    "scale from a covariate": "y ~ Normal(b[0] * x, exp(b[1] * x))",
}


def reduce(text, data=DATA):
    program = ppl.compile(ppl.parse(text), data)._program
    terms, reductions = sufficient(program.terms)
    return Problem(program), Problem(program, terms=terms), reductions


def log_joint(problem, position):
    return problem.density.bind(constrained(problem.space(problem.names), position))()


def gradient(problem, position):
    return evaluate(problem.space(problem.names), position)[1]


@pytest.mark.parametrize("name", [*REDUCED, *LEFT_ALONE])
def test_density_and_gradient_are_kept(name):
    whole, reduced, reductions = reduce(HEADER + (REDUCED | LEFT_ALONE)[name])
    if name in REDUCED:
        assert reductions and all(r.whole and r.rows_after <= N / 4 for r in reductions)
    else:
        assert not any(r.whole for r in reductions)
    for position in np.random.default_rng(1).normal(size=(3, whole.program.graph.state_size)):
        assert log_joint(reduced, position) == pytest.approx(log_joint(whole, position), rel=1e-10)
        np.testing.assert_allclose(gradient(reduced, position), gradient(whole, position), rtol=1e-9, atol=1e-8)


def test_no_digits_are_lost_far_from_zero():
    """A Gram matrix of these data would keep no digit of the residuals."""
    x = 1e6 + DATA["x"]
    text = "data x: real[N]\ndata y: real[N]\na ~ Flat()\nb ~ Flat()\ny ~ Normal(a + b * x, 0.1)"
    whole, reduced, reductions = reduce(text, {"x": x, "y": 1e8 + 2 * x + 0.1 * DATA["y"]})
    assert reductions[0].rows_after <= 3
    assert log_joint(reduced, [1e8, 2]) == pytest.approx(log_joint(whole, [1e8, 2]), abs=1e-2)


def test_impossible_data_stay_impossible():
    text = "data w: real[N]\ntop ~ HalfNormal(5)\nw ~ Uniform(0, top)"
    whole, reduced, _ = reduce(text)
    assert log_joint(reduced, [0.0]) == -np.inf
    assert log_joint(reduced, [1.5]) == pytest.approx(log_joint(whole, [1.5]))
