import itertools

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import ppl
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.rewrites.summed_out import summable
from ppl.inference.samplers.space import Space
from tests.compiler.rewrites.free import constrained, evaluate

DATA = {"y": [0.3, -1.2, 2.0, 0.7, 1.5], "n": [4, 5, 0, 1, 0]}
HEADER = "data y: real[T]\ndata n: int[T]\nmu[:3] ~ Normal(0, 2)\nrate[:2] ~ Gamma(2, 1)\n"
CHAIN = "z[0] ~ Categorical(P[0])\nfor t in range(1, T):\n    z[t] ~ Categorical(P[z[t - 1]])\n"
MODELS = {
    "labels": ("element", "w ~ Dirichlet(ones(3))\nz[:T] ~ Categorical(w)\ny ~ Normal(mu[z], rate[0])"),
    "indicators with impossible values": ("element", "z[:T] ~ Bernoulli(expit(mu[0]))\nn ~ Poisson(z * rate[0])"),
    "one switch": ("element", "z ~ DiscreteUniform(1, 3)\ny ~ Normal(mu[z - 1], z)"),
    "branches": (
        "element",
        "for t in range(T):\n    z[t] ~ Bernoulli(0.3)\n    if z[t] == 1:\n        y[t] ~ Normal(mu[0], 1)\n"
        "    else:\n        y[t] ~ StudentT(3, mu[1], rate[0])",
    ),
    "change point": (
        "one pass",
        "z ~ DiscreteUniform(0, 2 * T)\nfor t in range(T):\n    n[t] ~ Poisson(rate[0] if 2 * t <= z else rate[1])",
    ),
    "change point past the ends": (
        "one pass",
        "z ~ DiscreteUniform(-2, T + 2)\ny ~ Normal(where(arange(T) < z, mu[0], mu[1]), rate[0])",
    ),
    "hidden chain": ("forward", "P[:3] ~ Dirichlet(ones(3))\n" + CHAIN + "y ~ Normal(mu[z], 1)"),
    "chain with forbidden moves": (
        "forward",
        "p ~ Beta(2, 2)\nP = [[p, 1 - p, 0], [0, p, 1 - p], [0, 0, 1]]\n" + CHAIN + "y ~ Normal(mu[z], 1)",
    ),
    "two chains": (
        "forward",
        "for c in range(2):\n    z[c, 0] ~ Bernoulli(0.5)\n    for t in range(1, 3):\n"
        "        z[c, t] ~ Bernoulli(logit=mu[z[c, t - 1]])\n        y[2 * c + t] ~ Normal(z[c, t], rate[c])",
    ),
}


def blanket_of_z(text):
    program = ppl.compile(ppl.parse(HEADER + text), DATA)._program
    return program, Blanket(program.graph, program.terms, [program.latent("z")])


@pytest.mark.parametrize("name", MODELS)
def test_the_marginal_is_the_sum_over_every_value(name):
    how, text = MODELS[name]
    program, blanket = blanket_of_z(text)
    found, z = summable(blanket), program.latent("z")
    assert how in found.how
    names = [name for name in program.graph.latents if name != "z"]
    marginal, joint = Space(program, names, found.others(program.terms), [found]), Space(program, names)
    low, high = map(int, z.array.bounds)

    def by_enumeration(position):
        """Less the log Jacobian, which z does not touch."""
        state, logs, gradients = constrained(joint, position), [], []
        for values in itertools.product(range(low, high + 1), repeat=z.array.size):
            state[z.place] = values
            if np.isfinite(value := program.log_joint.bind(state)()):
                logs.append(value)
                gradients.append(evaluate(joint, position, state)[1])
        return logsumexp(logs), softmax(logs) @ gradients

    gaps = []
    for position in np.random.default_rng(0).normal(size=(2, joint.size)):
        (value, gradient), (exact_value, exact_gradient) = evaluate(marginal, position), by_enumeration(position)
        gaps.append(value - exact_value - evaluate(Space(program, names, []), position)[0])
        np.testing.assert_allclose(gradient, exact_gradient, rtol=1e-8, atol=1e-10)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-9)  # a space leaves out constant terms


@pytest.mark.parametrize(
    "text",
    [
        "z[:T] ~ Bernoulli(0.5)\ny[0] ~ Normal(sum(z) * mu[0], 1)",
        "z ~ Poisson(rate[0])\ny ~ Normal(z, 1)",
        "z[:T] ~ Bernoulli(0.5)\nfor t in range(2, T):\n    y[t] ~ Normal(mu[z[t] + z[t - 1] * z[t - 2]], 1)",
    ],
)
def test_what_cannot_be_summed_cheaply_is_not(text):
    assert summable(blanket_of_z(text)[1]) is None
