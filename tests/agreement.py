"""Native code, the twin and the reference, side by side."""

import numpy as np
import pytest

import ppl
from ppl.codegen import twin
from ppl.compiler.terms import density
from tests import reference


def on_the_twin(compiled, state):
    """The log joint and its gradient, by NumPy and autograd."""
    program = compiled._program
    latents = [latent for latent in program.graph.latents.values() if not latent.discrete]
    block, result = density(program.graph, program.terms)
    memory = program.graph.memory(program.complete(state))
    value, parts = twin.value_and_gradient(block, result, memory, [latent.array for latent in latents])
    gradient = {latent.name: np.zeros(latent.output.shape) for latent in latents}
    for latent, part in zip(latents, parts, strict=True):
        gradient[latent.name].reshape(-1)[latent.positions] = np.ravel(part)[latent.slots]
    return value, gradient


def assert_agree(text, data, state, by_differences=()):
    """One log joint three ways, and one gradient two ways; three, for the latents in `by_differences`."""
    compiled = ppl.compile(ppl.parse(text), data)
    expected = reference.log_joint(text, data | state)
    assert compiled.log_joint(state) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    if np.isfinite(expected):
        gradient, (value, twins) = compiled.grad(state), on_the_twin(compiled, state)
        assert value == pytest.approx(expected, rel=1e-9, abs=1e-9)
        for name in gradient:
            assert np.isfinite(gradient[name]).all(), name
            np.testing.assert_allclose(gradient[name], twins[name], rtol=2e-6, atol=1e-7, err_msg=name)
        for name in by_differences:
            slope = reference.gradient(text, data | state, name)
            np.testing.assert_allclose(gradient[name], slope, rtol=1e-5, atol=1e-5, err_msg=name)
    return compiled
