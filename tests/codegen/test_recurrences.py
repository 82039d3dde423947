"""Streamlining a recurrence changes nothing that it computes."""

import numpy as np
import pytest

import ppl
from ppl.codegen import native
from ppl.inference.samplers.space import Space
from tests.compiler.rewrites.free import evaluate

HEADER = "data y: real[T]\ndata skip: int[T]\na[:3] ~ Normal(0, 1)\nu[:T] ~ Normal(0, 1)\n"
RECURRENCES = {
    "one lag": "m[0] = 0\nfor t in range(1, T):\n    m[t] = a[0] * m[t - 1] + exp(a[1] * u[t])\ny ~ Normal(m, 1)",
    "lags one and three": (
        "m[:3] = a\nfor t in range(3, T):\n    m[t] = a[0] * sin(m[t - 1]) + a[1] * m[t - 3]\n"
        "    y[t] ~ Normal(m[t], exp(u[t]))"
    ),
    "writing ahead": "m[0] = a[2]\nfor t in range(T - 1):\n    m[t + 1] = tanh(m[t] + u[t])\ny ~ Normal(m, 1)",
    "two series": (
        "m[0] = 0\nv[0] = 1\nfor t in range(1, T):\n    m[t] = a[0] * m[t - 1] + log(v[t - 1])\n"
        "    v[t] = 1 + a[1] ** 2 * v[t - 1] + expit(m[t])\ny ~ Normal(m, v)"
    ),
    "a vector state": (
        "x[0] = a[:2]\nfor t in range(1, T):\n    x[t] = [x[t - 1, 0] + x[t - 1, 1], a[2] * x[t - 1, 1] + u[t]]\n"
        "y ~ Normal(x[:, 0], 3)"
    ),
    "branches": (
        "for t in range(T):\n    if t == 0 or skip[t] == 1:\n        m[t] = a[0]\n    else:\n"
        "        m[t] = a[1] * m[t - 1] + u[t]\n    y[t] ~ Normal(m[t], 1)"
    ),
    "several series": (
        "for c in range(5):\n    m[c, 0] = u[c]\n    for t in range(1, T):\n"
        "        m[c, t] = a[0] * m[c, t - 1] + cos(c * u[t])\ny ~ Normal(sum(m, axis=0), 1)"
    ),
    "a fixed element too": "m[0] = a[0]\nfor t in range(1, T):\n    m[t] = a[1] * m[t - 1] + m[0]\ny ~ Normal(m, 1)",
    "all the past": "m[0] = a[0]\nfor t in range(1, T):\n    m[t] = sin(sum(m[:t])) + m[t - 1]\ny ~ Normal(m, 1)",
}


@pytest.mark.parametrize("name", RECURRENCES)
def test_same_density_and_gradient(name, monkeypatch):
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=37), "skip": rng.random(37) < 0.2}
    program = ppl.compile(ppl.parse(HEADER + RECURRENCES[name]), data)._program
    position, fast, plain = 0.5 * rng.normal(size=40), Space(program, ["a", "u"]), Space(program, ["a", "u"])
    found = evaluate(fast, position)
    monkeypatch.setattr(native, "streamline", lambda block: block)
    for ours, expected in zip(found, evaluate(plain, position), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)
    assert np.isfinite(found[0])
    assert fast.gradient.text != plain.gradient.text or name in ("a fixed element too", "all the past")
