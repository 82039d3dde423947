"""Each map to free coordinates undoes its inverse, and has the Jacobian that differences give."""

from dataclasses import replace

import numpy as np
import pytest

import ppl
from ppl.compiler import transforms
from ppl.graph.expr import const
from tests.agreement import Free

LATENTS = {
    "bounds": """
        a ~ Uniform(0, 1)
        b ~ Uniform(-a, 1 - a)
        c ~ Pareto(2, a)
        d ~ Truncated(Normal(0, 1), upper=b)
        e[:3] ~ Truncated(Normal(0, 1), lower=[-inf, 0, b], upper=[inf, inf, c])
        f ~ VonMises(b, 1)
    """,
    "a bound in a recurrence": "x[0] ~ Exponential(1)\nfor t in range(1, 4):\n    x[t] ~ Uniform(0, 2 * x[t - 1])",
    "simplexes": "a ~ Gamma(9, 3)\nw[:2] ~ Dirichlet(a * ones(4))\none ~ Dirichlet([a])",
    "ordered": "a ~ Gamma(9, 3)\nx[:3] ~ Ordered(Normal(0, a))\ny[:2, :3] ~ Ordered(Uniform(0, a))",
    "covariances": "S ~ Wishart(5, eye(3))\nT[:2] ~ InverseWishart(6, S)",
    "correlations": "R ~ LKJ(4, 2)\nsmallest ~ LKJ(1, 1)",
}


@pytest.mark.parametrize("kind", LATENTS)
def test_jacobian_and_gradient(kind):
    model = ppl.parse(LATENTS[kind])
    program, prior = ppl.compile(model)._program, ppl.simulate(model, draws=1, seed=1)
    names = list(program.graph.latents)
    Free(program, program.complete({name: prior[name][0, 0] for name in names}), names).assert_has_the_jacobian()


def test_a_wrong_jacobian_would_be_caught(monkeypatch):
    def planted(*args, right=transforms.to_interval):
        return replace(right(*args), log_jacobian=const(0.0))

    monkeypatch.setattr(transforms, "to_interval", planted)
    program = ppl.compile(ppl.parse("x ~ Gamma(2, 1)"))._program
    with pytest.raises(AssertionError):
        Free(program, program.complete({"x": 1}), ["x"]).assert_has_the_jacobian()


def test_far_coordinates_keep_a_finite_density():
    """The values themselves underflow there."""
    program = ppl.compile(
        ppl.parse("g ~ Gamma(0.001, 0.001)\nb ~ Beta(0.001, 0.001)\nw ~ Dirichlet(ones(3) / 1000)")
    )._program
    free = Free(program, program.complete({"g": 1, "b": 0.5, "w": np.ones(3) / 3}), ["g", "b", "w"])
    near, far = (free.density(np.array([-u, u, -u, -u])) for u in (1000.0, 2000.0))
    assert far - near == pytest.approx(-4)
