import numpy as np
import pytest

import ppl
from ppl.compiler.rewrites.noncentred import PRECISION, hierarchical
from ppl.inference.samplers.space import Space
from tests.compiler.rewrites.free import differences, evaluate

HEADER = "data y: real[3]\nm ~ Normal(0, 2)\ns ~ HalfNormal(1)\n"
MODELS = {
    "normal": "x[:3] ~ Normal(m, s)",
    "precision": "x[:3] ~ Normal(m, prec=s)",
    "log-normal": "x[:3] ~ LogNormal(m, s)",
    "student": "x[:3] ~ StudentT(3 + s, m, s)",
    "laplace": "x[:3] ~ Laplace(m, s)",
    "nested": "t[:3] ~ LogNormal(0, s)\nx[:3] ~ Normal(m, s * t)",
    "series": "x[0] ~ Normal(0, s)\nfor t in range(1, 3):\n    x[t] ~ Normal(m * x[t - 1], s)",
    "covariance": "x ~ MvNormal([m, 0, 1], s * eye(3) + 0.5)",
    "precision matrix": "x ~ MvNormal([m, 0, 1], prec=s * eye(3) + 0.5)",
}


@pytest.mark.parametrize("name", MODELS)
def test_any_fit_gives_the_joint_times_the_jacobian(name):
    text = HEADER + MODELS[name] + "\ny ~ Normal(x, 1)"
    program = ppl.compile(ppl.parse(text), {"y": [0.5, 1.0, 2.0]})._program
    names = list(program.graph.latents)
    sites = hierarchical(program.graph, names)
    assert "x" in {site.name for site in sites} and any(sites.values()) == (name == "series")
    space, rng, state = Space(program, names, standardised=sites), np.random.default_rng(0), program.blank_state()
    fit = rng.normal(size=space.free.fit.shape)
    fit[PRECISION] **= 2
    density, constrain, unconstrain = (k.bind(state) for k in (space.gradient, space.constrain, space.unconstrain))
    for kernel in (density, constrain, unconstrain):
        kernel.view(space.free.fit)[:] = fit

    def latents(position):
        constrain(position)
        return state.copy()

    position, gradient, back = 0.5 * rng.normal(size=space.size), np.zeros(space.size), np.zeros(space.size)
    log_jacobian = np.linalg.slogdet(differences(latents, position))[1]
    exact = program.log_joint.bind(latents(position))() + log_jacobian
    assert density(position, gradient) == pytest.approx(exact, abs=1e-6)
    np.testing.assert_allclose(gradient, differences(lambda p: density(p, back), position), rtol=1e-5, atol=1e-6)
    latents(position)
    unconstrain(back)
    np.testing.assert_allclose(back, position, atol=1e-10)


def test_a_scale_far_below_the_location_keeps_its_digits():
    program = ppl.compile(ppl.parse("m ~ Flat()\nv ~ Flat()\nx ~ Normal(m, exp(v))"))._program
    space = Space(program, ["m", "v", "x"], standardised=hierarchical(program.graph, ["m", "v", "x"]))
    assert evaluate(space, [1e6, -40, 1.5])[0] == pytest.approx(-0.5 * 1.5**2 - 0.5 * np.log(2 * np.pi))


def test_a_known_scale_is_left_centred():
    program = ppl.compile(ppl.parse("m ~ Normal(0, 1)\nx[:3] ~ Normal(m, 2)"))._program
    assert not hierarchical(program.graph, ["m", "x"])
