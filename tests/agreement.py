"""Native code, the twin and the reference, side by side."""

import re

import numpy as np
import pytest

import ppl
from ppl.codegen import twin
from ppl.compiler.terms import density, or_impossible
from ppl.inference.samplers.space import Space
from ppl.inference.settings import streams
from tests import reference
from tests.as_python import as_python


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


def in_python(text, compiled):
    """The same model and data, through the Python front end."""
    graph = compiled._program.graph
    whole = re.findall(r"data (\w+): int", text)
    data = {name: x.astype(int) if name in whole and not np.isnan(x).any() else x for name, x in graph.data.items()}
    return ppl.compile(as_python(text, {name: output.shape for name, output in graph.outputs.items()}), data)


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


class Free:
    """Some latents in free coordinates, near one state."""

    def __init__(self, program, state, names, *args, **options):
        self.program, self.state, self.space = program, state.copy(), Space(program, names, *args, **options)
        self.rng, self.start = np.random.default_rng(0), np.zeros(self.space.size)
        self.fit = self.rng.uniform(0.2, 1, self.space.free.fit.shape)  # any fit of a non-centred form must do
        self._bound(self.space.unconstrain, self.state)(self.start)

    def _bound(self, kernel, state):
        bound = kernel.bind(state, streams(np.random.SeedSequence(0))[0])
        if self.space.free.standardised:
            bound.view(self.space.free.fit)[:] = self.fit
        return bound

    def points(self):
        return self.start, self.start + 0.05 * np.cos(np.arange(self.space.size))

    def constrained(self, u):
        self._bound(self.space.constrain, state := self.state.copy())(u)
        return state

    def density(self, u):
        return self._bound(self.space.density, self.state)(u)

    def rest(self):
        """The terms that these latents are not in."""

        def make():
            block, result = density(
                self.program.graph, [t for t in self.program.terms if t not in self.space.free.terms]
            )
            return self.program.kernel(block, or_impossible(result[()]))

        return self.program.cached(self, make).bind(self.state)()

    def _slopes(self, f, u):
        return np.array([(f(u + step) - f(u - step)) / 2e-6 for step in 1e-6 * np.eye(len(u))])

    def assert_has_the_gradient(self):
        u, found = self.points()[1], np.zeros(self.space.size)
        if np.isfinite(self.density(u)):
            assert self._bound(self.space.gradient, self.state)(u, found) == pytest.approx(self.density(u), rel=1e-9)
            np.testing.assert_allclose(found, self._slopes(self.density, u), rtol=1e-4, atol=1e-4)

    def assert_has_the_jacobian(self):
        """Simplexes and symmetric matrices lie in flat subspaces, where volumes differ only by a constant factor."""
        np.testing.assert_allclose(self.constrained(self.start), self.state, rtol=1e-8, atol=1e-10)
        gaps = []
        for u in () if self.space.free.varying else self.points():  # a branch not taken has idle coordinates
            log_joint = self.program.log_joint.bind(self.constrained(u))()
            assert np.isfinite(log_joint) == np.isfinite(self.density(u))
            if np.isfinite(log_joint):
                volume = np.log(np.linalg.svd(self._slopes(self.constrained, u), compute_uv=False)).sum()
                gaps.append(self.density(u) - log_joint - volume)
        assert gaps[:1] == pytest.approx(gaps[-1:], abs=1e-5)
        self.assert_has_the_gradient()
