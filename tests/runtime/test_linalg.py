"""Matrix functions on both sides of the size from which LAPACK does the work."""

import numpy as np
import pytest
import threadpoolctl

import ppl
from ppl.runtime import blas
from tests.agreement import on_the_twin

HEADER = (
    "data G: real[N, N]\ndata y: real[N]\nv[:N] ~ Normal(0, 1)\nA = G + outer(v, y)\nS = A @ transpose(A) + eye(N)\n"
)
TERMS = [
    "y ~ MvNormal(v, S)",
    "y ~ MvNormal(v, chol=cholesky(S))",
    "factor sin(solve(A, y))",
    "factor sin(solve(A, G[:, :3])) * y[:, None]",
    "factor logdet(A @ A) + sum(inv(A) * G)",
]


@pytest.mark.parametrize("n", [5, 41])
@pytest.mark.parametrize("term", TERMS)
def test_value_and_gradient_agree_with_numpy(term, n):
    rng = np.random.default_rng(n)
    compiled = ppl.compile(ppl.parse(HEADER + term), {"G": rng.normal(size=(n, n)), "y": rng.normal(size=n)})
    state = {"v": rng.normal(size=n)}
    value, gradient = on_the_twin(compiled, state)
    assert compiled.log_joint(state) == pytest.approx(value, rel=1e-8)
    np.testing.assert_allclose(compiled.grad(state)["v"], gradient["v"], atol=1e-7 * np.abs(gradient["v"]).max())


@pytest.mark.parametrize("n", [5, 41])
@pytest.mark.parametrize("term", ["y ~ MvNormal(0 * y, (s - 1) * eye(N))", "factor solve(s * outer(y, y), y)"])
def test_a_matrix_with_no_such_result_has_no_density(term, n):
    compiled = ppl.compile(ppl.parse(f"data y: real[N]\ns ~ Normal(0, 1)\n{term}"), {"y": np.ones(n)})
    assert compiled.log_joint({"s": 0.5}) == -np.inf


def test_the_number_of_threads_is_restored():
    def counts():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2):
        before = counts()
        with blas.one_thread():
            with blas.one_thread():
                pass
            assert counts() == {1}
        assert counts() == before
