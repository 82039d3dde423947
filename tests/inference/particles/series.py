"""Small series with exact answers, each compiled once."""

import functools

import numpy as np

import ppl
from tests.inference.particles.linear import forward_backward, kalman

Y = np.array([0.3, 1.1, 0.4, -0.6, -1.2, -0.2, 0.9, 1.7, 1.2, 0.1, 0.5, -0.8])
GAPPY = np.where(np.isin(np.arange(len(Y)), [0, 4, 5, 11]), np.nan, Y)
AR = """
data y: real[T]
x[0] ~ Normal(0, 1)
for t in range(1, T):
    x[t] ~ Normal(0.8 * x[t - 1], 0.6)
y ~ Normal(x, 0.7)
"""
AR_GUIDE = """
data y: real[T]
x[0] ~ StudentT(5, y[0] / 2, 0.7)
for t in range(1, T):
    x[t] ~ Normal(0.5 * x[t - 1] + 0.4 * y[t], 0.6)
"""
HMM = """
data y: int[T]
data start: real[K]
data transition: real[K, K]
data emission: real[K, M]
x[0] ~ Categorical(start)
for t in range(1, T):
    x[t] ~ Categorical(transition[x[t - 1]])
for t in range(T):
    y[t] ~ Categorical(emission[x[t]])
"""
HMM_GUIDE = """
data y: int[T]
data emission: real[K, M]
for t in range(T):
    x[t] ~ Categorical(logits=log(emission[:, y[t]] + 0.2))
"""
HMM_DATA = {
    "y": np.array([0, 0, 1, 2, 2, 1, 2, 0, 1, 2]),
    "start": np.array([0.5, 0.3, 0.2]),
    "transition": np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]]),
    "emission": np.array([[0.7, 0.2, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]]),
}


def ar_exact(y=Y):
    return kalman(y, 0, 1, 0.8, 0.36, 1, 0.49)


def hmm_exact():
    return forward_backward(HMM_DATA["start"], HMM_DATA["transition"], HMM_DATA["emission"].T[HMM_DATA["y"]])


@functools.cache
def case(name):
    """The compiled model, its exact answer, and a proposal for it."""
    if name == "hmm":
        return ppl.compile(ppl.parse(HMM), HMM_DATA), hmm_exact(), ppl.parse(HMM_GUIDE)
    y = {"ar": Y, "gaps": GAPPY}[name]
    return ppl.compile(ppl.parse(AR), {"y": y}), ar_exact(y), ppl.parse(AR_GUIDE)


def smc(model, data=None, **options):
    model = ppl.parse(model) if isinstance(model, str) else model
    return ppl.infer(model, data, "smc", **{"particles": 20_000, "seed": 1, "progress": False, **options})
