"""What only a Python model has: NumPy's functions, Python's loops, and a user's own autograd function."""

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.agreement import on_the_twin
from tests.exact import assert_moments

V, M = np.array([0.3, -0.2, 0.9]), np.array([[2, 0.3, 0], [0.1, -1, 0.2], [0, 0.4, 3]])
COMPILED = [
    "np.einsum('i,ij,j->j', v, M * v, v) + np.diagonal(M * v) + np.trace(M * v) + np.polyval([1, 2, 3], v)",
    "np.linalg.slogdet(M * v)[1] + np.linalg.det(M * v) + np.average(M * v, axis=0, weights=[1, 2, 3])",
    "np.arcsin(v) + np.arccos(v) + np.arctan(v) + np.sinh(v) + np.cosh(v) + np.arcsinh(v) + np.arctanh(v) + np.cbrt(v)",
    "special.erf(v) + special.erfc(v) + special.log_ndtr(v) + special.xlogy(v, v + 1) + special.betaln(v + 1, 2)",
    "np.roll(v, 1) * np.flip(v) + np.diff(np.append(v, 1)) + np.cumprod(v) + np.clip(v, 0, 0.5) + np.tile(v[:1], 3)",
    "np.tril(np.subtract.outer(v, v**2)) + (M * v).reshape(-1)[3:6] + np.repeat(v, 2)[1:4] + v.var(ddof=1)",
    "np.vstack([v, v**2]).T @ np.column_stack([v, v]).mean(axis=0, keepdims=True).T + np.array([v[0], 1]) @ v[1:]",
    "((v > 0) & ~(v > 0.5)) * v + v[np.array([True, False, True])].sum() + sum(v) + v[..., None].squeeze()",
]


def weighted(f):
    return lambda v: np.cos(np.cumsum(f(v))).sum()


def assert_traced_correctly(f):
    compiled = ppl.compile(ppl.model(lambda: ppl.factor(f(ppl.sample("v", ppl.Flat(), shape=3)))))
    assert compiled.log_joint({"v": V}) == pytest.approx(f(V))
    slopes = [(f(V + h) - f(V - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(compiled.grad({"v": V})["v"], slopes, atol=1e-6)
    return compiled


@pytest.mark.parametrize("source", COMPILED)
def test_numpy_functions_are_compiled(source, capsys):
    assert_traced_correctly(weighted(eval(f"lambda v: {source}", {"np": np, "special": special, "M": M})))
    assert "not compiled" not in capsys.readouterr().err


def test_other_numpy_functions_run_on_autograd_with_a_notice(capsys):
    assert_traced_correctly(weighted(lambda v: np.kron(v, v)))
    assert "kron is not compiled" in capsys.readouterr().err


def test_a_users_own_function_with_a_branch(capsys):
    @ppl.external
    def bent(v, power):
        return anp.sum(v**power) if v[0] > 0 else anp.sin(v[1])

    compiled = assert_traced_correctly(lambda v: 2 * bent(3 * v, power=2))
    assert "bent is not compiled" in capsys.readouterr().err
    assert compiled.log_joint({"v": -V}) == pytest.approx(2 * np.sin(0.6))
    np.testing.assert_allclose(on_the_twin(compiled, {"v": V})[1]["v"], 36 * V)


def test_a_posterior_through_a_users_own_function():
    @ppl.model
    def model(y):
        ppl.observe(y, ppl.Normal(ppl.external(lambda m: anp.multiply(2, m))(ppl.sample("m", ppl.Normal(0, 1))), 1))

    post = ppl.infer(model, {"y": 1.0}, "nuts", draws=400, warmup=100, chains=2, seed=1, progress=False)
    assert_moments(post, "m", 0.4, 0.2**0.5)


def test_an_exception_in_a_users_function_is_reported():
    @ppl.external
    def fussy(x):
        return {True: x}[bool(x < 1)]

    compiled = ppl.compile(ppl.model(lambda: ppl.factor(fussy(ppl.sample("x", ppl.Flat())))))
    with pytest.raises(ppl.Error, match="fussy raised KeyError"):
        compiled.log_joint({"x": 2.0})


def test_pythons_own_loop_and_default_arguments():
    @ppl.model
    def model(y, step=0.5):
        level = 0
        for t, value in enumerate(y):
            level = ppl.sample(f"level{t}", ppl.Normal(level, step))
            ppl.observe(value, ppl.Normal(level, 1))

    expected = stats.norm.logpdf([1, 2], 0, 0.5).sum() + stats.norm.logpdf([1, 1]).sum()
    assert ppl.compile(model, {"y": [0, 2]}).log_joint({"level0": 1, "level1": 3}) == pytest.approx(expected)


def test_a_recorded_loop_runs_its_body_once():
    passes = []

    @ppl.model
    def model(y):
        for t in ppl.range(len(y)):
            passes.append(t)
            ppl.observe(y[t], ppl.Normal(ppl.asarray([0, 10])[t % 2], 1))

    assert ppl.compile(model, {"y": [0, 10] * 50}).log_joint({}) == pytest.approx(100 * stats.norm.logpdf(0))
    assert len(passes) == 1


def test_a_name_may_be_reused_for_latents_of_different_branches():
    @ppl.model
    def model():
        k = ppl.sample("k", ppl.DiscreteUniform(0, 2))
        for j in range(2):
            with ppl.when(j < k):
                b = ppl.sample(f"b{j}", ppl.Flat())
            ppl.factor(np.where(j < k, b, 0))

    assert ppl.compile(model).log_joint({"k": 1, "b0": 5}) == pytest.approx(5 - np.log(3))


def carried(x):
    total = 0
    for _ in ppl.range(3):
        total = total + x


def left_early(x):
    for _ in ppl.range(3):
        break


def assigned_in_when(x):
    mean = 0
    with ppl.when(x > 0):
        mean = 1
    ppl.factor(mean)


@pytest.mark.parametrize(
    ("body", "words", "line"),
    [
        (lambda x: 1 if x > 0 else 2, "np.where.*ppl.when", "1 if x > 0"),
        (lambda x: ppl.sample("z", ppl.Normal(x, -1)), "sd of Normal must be positive", "ppl.Normal(x, -1)"),
        (lambda x: ppl.sample("x", ppl.Flat()), "x is defined twice", 'ppl.sample("x"'),
        (lambda x: ppl.Normal(0, sigma=1), "Did you mean 'sd'", "sigma=1"),
        (lambda x: (x * np.ones(2)) + np.ones(3), r"\(2,\) and \(3,\)", "np.ones(3)"),
        (lambda x: ppl.factor((x * np.ones(2))[2]), "out of range", "[2]"),
        (lambda x: ppl.observe(x, ppl.Normal(0, 1)), "not data", "ppl.observe"),
        (lambda x: special.logsumexp(x * V), "SciPy's logsumexp.*ppl.logsumexp", "special.logsumexp"),
        (lambda x: np.exp(np.array([x, 1.0])), "ppl.asarray", "np.exp"),
        (lambda x: np.block([x * V, x * V]), "list of latents", "np.block"),
        (lambda x: V[x > 0], "ppl.asarray", "V[x > 0]"),
        (lambda x: x.foo, "no attribute 'foo'", "x.foo"),
        (carried, "cannot carry 'total'", "ppl.range(3)"),
        (left_early, "left early", "ppl.range(3)"),
        (assigned_in_when, "np.where", "ppl.when(x > 0)"),
    ],
)
def test_a_mistake_points_at_the_users_own_line(body, words, line):
    with pytest.raises(ppl.Error, match=f"(?s){words}") as raised:
        ppl.compile(ppl.model(lambda: body(ppl.sample("x", ppl.Normal(0, 1)))))
    assert raised.value.span.file == __file__
    assert line in raised.value.span.text and "^" in str(raised.value)


def test_a_statement_outside_a_model():
    with pytest.raises(ppl.Error, match=r"@ppl\.model"):
        ppl.sample("x", ppl.Normal(0, 1))


@pytest.mark.parametrize(
    "statement",
    [
        lambda y: ppl.sample("y", ppl.Normal(0, 1), obs=y),
        lambda y: ppl.sample("y", ppl.Normal(0, 1), observed=y),
        lambda y: ppl.Normal(0, 1, observed=y),
    ],
)
def test_other_languages_keywords_for_observing_point_to_observe(statement):
    with pytest.raises(ppl.Error, match=r"ppl\.observe\(y"):
        ppl.compile(ppl.model(statement), {"y": V})
