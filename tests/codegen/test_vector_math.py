"""The inline, vectorised functions against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import special

from ppl.codegen.native import Kernel
from ppl.graph import scalar
from ppl.graph.code import Code, argument

EDGES = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 2.3e-308, 1.7e308, -1.7e308, 1.0, -1.0]
EDGES += [709.7, 709.8, -708.5, -744.0, -746.0]
_rng = np.random.default_rng(0)
_magnitudes = np.concatenate([10 ** _rng.uniform(-320, 308, 5000), 10 ** _rng.uniform(-3, 3, 20_000)])
POINTS = np.concatenate([EDGES, _magnitudes, -_magnitudes, 1 + _rng.normal(size=1000) * 1e-6])


def native(formula, x):
    given, out, code = argument("a", x.shape), argument("b", x.shape), Code()
    with code.loop(len(x)) as i:
        code.set(out[i], formula(given[i]))
    kernel, result = Kernel(code.block, {}), np.full(len(x) + 8, 7.0)
    assert "<8 x double>" in kernel.text
    kernel.bind(np.zeros(1))(x, result)
    assert (result[len(x) :] == 7).all(), "the last, partial vector wrote past the end"
    return result[: len(x)]


@pytest.mark.parametrize(
    ("name", "reference", "ulps"),
    [
        ("exp", np.exp, 3),
        ("expm1", np.expm1, 4),
        ("log", np.log, 3),
        ("log1p", np.log1p, 4),
        ("tanh", np.tanh, 6),
        ("softplus", lambda x: np.logaddexp(0, x), 6),
        ("expit", lambda x: np.where(x < 0, np.exp(x) / (1 + np.exp(x)), 1 / (1 + np.exp(-x))), 6),
    ],
)
def test_accurate_to_a_few_units_in_the_last_place(name, reference, ulps):
    found = native(getattr(scalar, name), POINTS)
    with np.errstate(all="ignore"):
        exact = reference(POINTS)
    finite = np.isfinite(exact)
    np.testing.assert_array_equal(found[~finite], exact[~finite])
    errors = np.abs(found[finite] - exact[finite]) / np.spacing(np.abs(exact[finite]))
    assert errors.max() <= ulps, POINTS[finite][errors.argmax()]


def test_log_gamma():
    x = np.concatenate([[0, 1, 2, np.inf], 10 ** _rng.uniform(-300, 300, 1000), _rng.uniform(0, 30, 5000)])
    np.testing.assert_allclose(native(lambda v: scalar.lgamma(abs(v)), x), special.gammaln(x), rtol=1e-14, atol=2e-14)
