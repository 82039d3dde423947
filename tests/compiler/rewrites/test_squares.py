import numpy as np
import pytest

import ppl
from ppl.inference.samplers.space import Space
from tests.compiler.rewrites.free import constrained, differences, evaluate

GARCH = """
data y: real[T]
a ~ Normal(0, 1)
b ~ Normal(0, 1)
sd[0] = {first}
for t in range(1, T):
    sd[t] = sqrt(0.1 + a**2 * y[t - 1] ** 2 + b**2 * sd[t - 1] ** 2)
y ~ Normal(0.1 * sd, abs(sd))
"""


@pytest.mark.parametrize("first", ["1.5", "exp(a)", "a - 3"])  # the last is negative, so its square would lose a sign
def test_a_recurrence_on_a_root_keeps_its_density(first):
    y = np.random.default_rng(0).normal(size=20)
    program = ppl.compile(ppl.parse(GARCH.format(first=first)), {"y": y})._program
    space, position = Space(program, ["a", "b"]), np.array([0.4, -0.7])

    def exact(position):
        return program.log_joint.bind(constrained(space, position))()

    value, gradient = evaluate(space, position)
    assert value == pytest.approx(exact(position))
    np.testing.assert_allclose(gradient, differences(exact, position), rtol=1e-6)
