"""State-space models written in many ways, each with its exact answer."""

import functools
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import ppl
from tests.inference.particles.linear import Exact, forward_backward, kalman
from tests.inference.particles.series import AR, GAPPY, HMM_DATA, Y, ar_exact, hmm_exact

T, EYE = len(Y), np.eye(2)
U, PAIRS = np.cos(np.arange(T)), np.c_[Y, Y[::-1]]
HOLES = np.c_[GAPPY, GAPPY[::-1]]
MOVE, NOISE, ERROR = np.array([[0.7, 0.2], [-0.1, 0.8]]), np.array([[0.5, 0.2], [0.2, 0.4]]), 0.5 + 0.7 * EYE
SERIES = "data y: real[T]\n"
CHAIN = "x[0] ~ Normal(0, 1)\nfor t in range(1, T):\n    x[t] ~ Normal(0.8 * x[t - 1], 0.6)\n"
VECTORS = f"""
data y: real[T, 2]
A = {MOVE.tolist()}
x[0] ~ MvNormal(zeros(2), eye(2))
for t in range(1, T):
    x[t] ~ MvNormal(A @ x[t - 1], {NOISE.tolist()})
"""


@dataclass
class Form:
    model: Any
    exact: Exact = field(default_factory=ar_exact)
    data: dict = field(default_factory=lambda: {"y": Y})
    component: Any = 0
    optimal: bool = True  # a locally optimal proposal exists
    online: bool = True

    @functools.cached_property
    def parsed(self):
        return ppl.parse(self.model) if isinstance(self.model, str) else self.model

    @functools.cached_property
    def compiled(self):
        return ppl.compile(self.parsed, self.data)


@ppl.model
def recorded_loop(y):
    x = ppl.array("x", len(y))
    ppl.sample(x[0], ppl.Normal(0, 1))
    for t in ppl.range(1, len(y)):
        ppl.sample(x[t], ppl.Normal(0.8 * x[t - 1], 0.6))
    ppl.observe(y, ppl.Normal(x, 0.7))


@ppl.model
def unrolled_loop(y):
    x = ppl.array("x", len(y))
    for t in range(len(y)):
        ppl.sample(x[t], ppl.Normal(0.8 * x[t - 1], 0.6) if t else ppl.Normal(0, 1))
        ppl.observe(y[t], ppl.Normal(x[t], 0.7))


@ppl.model
def unrolled_with_noise(y):
    x, signal = ppl.array("x", len(y)), ppl.array("signal", len(y))
    for t in range(len(y)):
        ppl.sample(x[t], ppl.Normal(0.8 * x[t - 1], 0.6) if t else ppl.Normal(0, 1))
        ppl.sample(signal[t], ppl.Normal(x[t], var=0.24))
    ppl.observe(y, ppl.Normal(signal, 0.5))


@ppl.model
def branches(y):
    x = ppl.array("x", len(y))
    for t in ppl.range(len(y)):
        with ppl.when(t == 0):
            ppl.sample(x[t], ppl.Normal(0, 1))
        with ppl.when(t > 0):
            ppl.sample(x[t], ppl.Normal(0.8 * x[t - 1], 0.6))
        ppl.observe(y[t], ppl.Normal(x[t], 0.7))


@ppl.model
def summed_steps(y):
    x = ppl.deterministic("x", np.cumsum(ppl.sample("e", ppl.Normal(0, 0.6), shape=len(y))))
    ppl.observe(y, ppl.Normal(x, 0.7))


def _irregular():
    when, by_step = np.array([7, 0, 3, 3, 11, 5, 7, 7, 1, 9, 10, 2]), np.full((T, 3), np.nan)
    for step, value in zip(when, Y, strict=True):
        by_step[step, np.isnan(by_step[step]).argmax()] = value
    text = "data T: int\ndata when: int[N]\ndata y: real[N]\n" + CHAIN + "y ~ Normal(x[when], 0.7)"
    exact = kalman(by_step, 0, 1, 0.8, 0.36, np.ones((3, 1)), 0.49 * np.eye(3))
    return Form(text, exact, {"T": T, "when": when, "y": Y}, online=False)


def _two_chains():
    text = """
data y: real[T]
x[0] ~ Bernoulli(0.5)
b[0] ~ Bernoulli(0.5)
for t in range(1, T):
    x[t] ~ Bernoulli(0.8 if x[t - 1] else 0.3)
    if x[t] == 1:
        b[t] ~ Bernoulli(0.6)
    else:
        b[t] ~ Bernoulli(0.2 + 0.5 * b[t - 1])
y ~ Normal(2 * x - b, 1)
"""
    pairs, p = np.array(list(itertools.product((0, 1), repeat=2))), stats.bernoulli.pmf
    moves = [[p(x, 0.3 + 0.5 * u) * p(b, 0.6 if x else 0.2 + 0.5 * v) for x, b in pairs] for u, v in pairs]
    likelihoods = stats.norm.pdf(Y[:, None], pairs @ [2, -1])
    return Form(text, forward_backward(np.full(4, 0.25), np.array(moves), likelihoods, pairs))


def _on_a_grid(text, y, grid, start, move, likelihood, **more):
    width = np.gradient(grid)
    exact = forward_backward(
        start(grid) * width, move(grid[:, None], grid) * width, likelihood(np.array(y)[:, None], grid), grid
    )
    return Form(text, exact, {"y": np.array(y)}, **more)


COUNTS, LINE, norm = [2, 0, 3, 5, 1, 2, 4, 0], np.linspace(-8, 8, 600), stats.norm.pdf
WALK = kalman(Y, 0, 0.36, 1, 0.36, 1, 0.49)
TREND = kalman(Y, [0, 0], EYE, [[1, 1], [0, 0.9]], np.diag([0.25, 0.09]), [1, 0], 0.49)
SECOND_ORDER = kalman(Y, [0, 0], np.diag([1, 0]), [[0.9, -0.4], [1, 0]], np.diag([0.36, 0]), [1, 0], 0.49)
FORMS = {
    "a separate loop": Form(SERIES + CHAIN + "for i in range(T):\n    y[i] ~ Normal(x[i], 0.7)"),
    "writing ahead": Form(
        SERIES + "x[0] ~ Normal(0, 1)\nfor t in range(T - 1):\n    x[t + 1] ~ Normal(0.8 * x[t], 0.6)\n"
        "    y[t] ~ Normal(x[t], 0.7)\ny[T - 1] ~ Normal(x[T - 1], 0.7)",
        online=False,
    ),
    "slices": Form(SERIES + CHAIN + "y[:3] ~ Normal(x[:3], 0.7)\ny[3:] ~ Normal(x[3:], 0.7)"),
    "named means": Form(
        SERIES + "x[0] ~ Normal(0, 1)\nfor t in range(1, T):\n    m = 0.8 * x[t - 1]\n    x[t] ~ Normal(m, 0.6)\n"
        "double = 2 * x\ny ~ Normal(double / 2, 0.7)"
    ),
    "an inline branch": Form(
        SERIES + "for t in range(T):\n    x[t] ~ Normal(0.8 * x[t - 1] if t > 0 else 0, 0.6 if t else 1)\n"
        "y ~ Normal(x, 0.7)"
    ),
    "a factor": Form(SERIES + CHAIN + "factor logpdf(Normal(x, 0.7), y)", optimal=False),
    "innovations": Form(
        SERIES + "e[:T] ~ Normal(0, 1)\nx[0] = e[0]\nfor t in range(1, T):\n    x[t] = 0.8 * x[t - 1] + 0.6 * e[t]\n"
        "y ~ Normal(x, 0.7)"
    ),
    "a cumulative sum": Form(SERIES + "e[:T] ~ Normal(0, 0.6)\nx = cumsum(e)\ny ~ Normal(x, 0.7)", WALK),
    "a fixed start": Form(AR.replace("x[0] ~ Normal(0, 1)", "x[0] = 0.5"), kalman(Y, 0.5, 0, 0.8, 0.36, 1, 0.49)),
    "a start of its own": Form(AR.replace("x[0] ~ Normal(0, 1)", "x0 ~ Normal(0, 1)\nx[0] ~ Normal(0.8 * x0, 0.6)")),
    "a state before the data": Form(
        AR.replace("range(1, T)", "range(1, T + 1)").replace("Normal(x, 0.7)", "Normal(x[1:], 0.7)"),
        ar_exact([np.nan, *Y]),
        online=False,
    ),
    "a flag for gaps": Form(
        SERIES
        + "data seen: int[T]\n"
        + CHAIN
        + "for t in range(T):\n    if seen[t]:\n        y[t] ~ Normal(x[t], 0.7)",
        ar_exact(GAPPY),
        {"y": Y, "seen": ~np.isnan(GAPPY)},
    ),
    "every other step": Form(
        SERIES + CHAIN + "for t in range(0, T, 2):\n    y[t] ~ Normal(x[t], 0.7)",
        ar_exact(np.where(np.arange(T) % 2, np.nan, Y)),
        online=False,
    ),
    "irregular times": _irregular(),
    "a covariate": Form(
        "data u: real[T]" + AR.replace("0.8 * x[t - 1]", "0.8 * x[t - 1] + u[t] + sin(t)"),
        kalman(Y + U, 0, 1, 0.8, 0.36, 1, 0.49, push=U + np.sin(np.arange(T))),
        {"y": Y + U, "u": U},
    ),
    "two lags": Form(
        SERIES + "x[0] ~ Normal(0, 1)\nx[1] ~ Normal(0.9 * x[0], 0.6)\nfor t in range(2, T):\n"
        "    x[t] ~ Normal(0.9 * x[t - 1] - 0.4 * x[t - 2], 0.6)\ny ~ Normal(x, 0.7)",
        SECOND_ORDER,
    ),
    "a window of lags": Form(
        SERIES + "x[0] ~ Normal(0, 1)\nx[1] ~ Normal(0.9 * x[0], 0.6)\nfor t in range(2, T):\n"
        "    x[t] ~ Normal(dot([-0.4, 0.9], x[t - 2 : t]), 0.6)\ny ~ Normal(x, 0.7)",
        SECOND_ORDER,
    ),
    "an observation of two steps": Form(
        SERIES + CHAIN + "y[0] ~ Normal(x[0], 0.7)\ny[1:] ~ Normal(x[1:] + 0.5 * x[: T - 1], 0.7)",
        kalman(Y, [0, 0], np.diag([1, 0]), [[0.8, 0], [1, 0]], np.diag([0.36, 0]), [1, 0.5], 0.49),
    ),
    "level and slope": Form(
        SERIES + "x[0] ~ Normal(0, 1)\nv[0] ~ Normal(0, 1)\nfor t in range(1, T):\n"
        "    x[t] ~ Normal(x[t - 1] + v[t - 1], 0.5)\n    v[t] ~ Normal(0.9 * v[t - 1], 0.3)\ny ~ Normal(x, 0.7)",
        TREND,
    ),
    "a loop for each state": Form(
        SERIES + "v[0] ~ Normal(0, 1)\nfor t in range(1, T):\n    v[t] ~ Normal(0.9 * v[t - 1], 0.3)\n"
        "x[0] ~ Normal(0, 1)\nfor t in range(1, T):\n    x[t] ~ Normal(x[t - 1] + v[t - 1], 0.5)\ny ~ Normal(x, 0.7)",
        TREND,
    ),
    "noise of its own": Form(
        SERIES + CHAIN + "signal[:T] ~ Normal(x, var=0.24)\ny ~ Normal(signal, 0.5)",
    ),
    "vectors": Form(
        VECTORS + f"for t in range(T):\n    y[t] ~ MvNormal(x[t], {ERROR.tolist()})",
        kalman(HOLES, [0, 0], EYE, MOVE, NOISE, EYE, ERROR),
        {"y": HOLES},
        slice(None),
    ),
    "a matrix of observations": Form(
        VECTORS + "y ~ Normal(x @ transpose(A), 0.9)",
        kalman(HOLES, [0, 0], EYE, MOVE, NOISE, MOVE, 0.81 * EYE),
        {"y": HOLES},
        slice(None),
    ),
    "an inner loop": Form(
        "data y: real[T, K]\nx[0, :K] ~ Normal(0, 1)\nfor t in range(1, T):\n    for k in range(K):\n"
        "        x[t, k] ~ Normal(0.8 * x[t - 1, k], 0.6)\ny ~ Normal(x, 1)",
        kalman(PAIRS, [0, 0], EYE, 0.8 * EYE, 0.36 * EYE, EYE, EYE),
        {"y": PAIRS},
        slice(None),
    ),
    "time as the second axis": Form(
        "data y: real[K, T]\nfor k in range(K):\n    z[k, 0] ~ Normal(0, 1)\n    for t in range(1, T):\n"
        "        z[k, t] ~ Normal(0.8 * z[k, t - 1], 0.6)\ny ~ Normal(z, 1)\nx = transpose(z)",
        kalman(PAIRS, [0, 0], EYE, 0.8 * EYE, 0.36 * EYE, EYE, EYE),
        {"y": PAIRS.T},
        slice(None),
        online=False,
    ),
    "a chain in vector form": Form(
        "data y: int[T]\ndata start: real[K]\ndata transition: real[K, K]\ndata emission: real[K, M]\n"
        "for t in range(T):\n    x[t] ~ Categorical(transition[x[t - 1]] if t else start)\n"
        "y ~ Categorical(emission[x])",
        hmm_exact(),
        HMM_DATA,
    ),
    "two chains": _two_chains(),
    "gamma and Poisson": _on_a_grid(
        "data y: int[T]\nx[0] ~ Gamma(4, 2)\nfor t in range(1, T):\n    x[t] ~ Gamma(8, 8 / x[t - 1])\ny ~ Poisson(x)",
        COUNTS,
        np.geomspace(0.005, 60, 900),
        lambda x: stats.gamma.pdf(x, 4, scale=0.5),
        lambda old, x: stats.gamma.pdf(x, 8, scale=old / 8),
        stats.poisson.pmf,
    ),
    "a spread that depends on the state": _on_a_grid(
        AR.replace("0.8 * x[t - 1], 0.6", "sin(x[t - 1]), var=0.3 + 0.2 * x[t - 1] ** 2"),
        Y,
        LINE,
        norm,
        lambda old, x: norm(x, np.sin(old), np.sqrt(0.3 + 0.2 * old**2)),
        lambda y, x: norm(y, x, 0.7),
    ),
    "volatility": _on_a_grid(
        AR.replace("Normal(x, 0.7)", "Normal(0, exp(x / 2))"),
        Y,
        LINE,
        norm,
        lambda old, x: norm(x, 0.8 * old, 0.6),
        lambda y, x: norm(y, 0, np.exp(x / 2)),
        optimal=False,
    ),
    "a requirement": _on_a_grid(
        AR + "require x > -1",
        Y,
        np.linspace(-0.995, 6.995, 800),
        norm,
        lambda old, x: norm(x, 0.8 * old, 0.6),
        lambda y, x: norm(y, x, 0.7),
    ),
    "Python": Form(recorded_loop, ar_exact(GAPPY), {"y": GAPPY}),
    "Python's own loop": Form(unrolled_loop, online=False),
    "Python's own loop, two arrays": Form(unrolled_with_noise, ar_exact(GAPPY), {"y": GAPPY}, online=False),
    "cumulative sums of columns": Form(
        "data y: real[T, 2]\ne[:T, :2] ~ Normal(0, 0.6)\nx = cumsum(e, axis=0)\ny ~ Normal(x, 1)",
        kalman(PAIRS, [0, 0], 0.36 * EYE, EYE, 0.36 * EYE, EYE, EYE),
        {"y": PAIRS},
        slice(None),
    ),
    "Python with branches": Form(branches),
    "Python with cumsum": Form(summed_steps, WALK),
}
