"""What each statement, expression and function means, in both front ends, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.graph.functions import FUNCTIONS
from tests.agreement import assert_agree, in_python

Y = [0.3, -1.2, 0.8, 2.1]
# A model, its data and a state.
MODELS = {
    "a change point": (
        """
        data y: int[T]
        tau ~ DiscreteUniform(0, T - 1)
        early ~ Gamma(2, rate=1)
        late ~ Gamma(2, rate=1)
        for t in range(T):
            y[t] ~ Poisson(early if t <= tau else late)
        drop = early - late
        """,
        {"y": [4, 5, 0, 1, 0]},
        {"tau": 1, "early": 3.0, "late": 0.5},
    ),
    "slices on the left, and a family's own axes": (
        """
        data K: int
        a[0] ~ Normal(0, 1)
        a[1:K] ~ Normal(a[0], 2)
        b[:2, :K] ~ Normal(a, [[1], [2]])
        P[:K] ~ Dirichlet(ones(K))
        for t in range(2):
            x[t] ~ MvNormal(b[t], eye(K))
            m[t] = x[t] * P[t]
        factor m[1, 2] + sum(a[1:1]) + [a, b[0]][1, 2]
        """,
        {"K": 3},
        {"a": Y[:3], "b": [Y[:3], Y[1:]], "P": [[0.2, 0.3, 0.5]] * 3, "x": [Y[1:], Y[:3]]},
    ),
    "recurrences, locals and a def": (
        """
        data y: real[T]
        def step(x, r):
            pulled = r * x
            return tanh(pulled)
        r ~ Uniform(0, 1)
        x[0] ~ Normal(0, 1)
        v[0] = 1.0
        for t in range(1, T):
            centre = step(x[t - 1], r)
            v[t] = sqrt(0.5 * v[t - 1] ** 2 + x[t - 1] ** 2)
            x[t] ~ Normal(centre, v[t])
            y[t] ~ Normal(x[t] + r * y[t - 1], 1)
        for t in range(T - 1, 0, -2):
            factor t * x[t]
        """,
        {"y": Y},
        {"r": 0.4, "x": Y[::-1]},
    ),
    "branches, latent indices and bounds": (
        """
        data y: real[N]
        data g: int[N]
        a ~ Uniform(0, 1)
        b ~ Uniform(0, 1 - a)
        mu[:2] ~ Normal(0, 1)
        z[:N] ~ Bernoulli(a)
        require b < 0.9
        for i in range(N):
            if g[i] == 0:
                y[i] ~ Normal(mu[z[i]], b)
            elif z[i] == 1 and mu[0] < 0:
                y[i] ~ Laplace(mu[y[i] > 1], 1)
            else:
                y[i] ~ Cauchy(mu[g[i]], 1)
        """,
        {"y": Y, "g": [0, 1, 1, 1]},
        {"a": 0.3, "b": 0.5, "mu": [-0.5, 1.0], "z": [1, 0, 1, 1]},
    ),
    "varying dimension": (
        """
        k ~ DiscreteUniform(0, 3)
        m ~ Bernoulli(0.4)
        beta[:k] ~ Normal(0, 1)
        for j in range(k):
            s[j] ~ Gamma(2, exp(beta[j]))
        if m == 1:
            extra ~ Normal(sum(beta[:k] * s[:k]), 1)
        factor -(extra if m == 1 else 0) ** 2
        """,
        {},
        {"k": 2, "m": 1, "beta": [0.2, -0.4, np.nan], "s": [1.5, 2.0, np.nan], "extra": 0.7},
    ),
}
EXPRESSIONS = [
    "(v + 1) * (v - 2) / 3 + -v ** 2 + 2 ** -1 + 2 ** v + 2 ** 3 ** 0.5",
    "v // 0.35 + v % 0.35 + -7 // 2 + -7 % 3 + 7 / 2",
    "A @ v + v @ A + (A @ A)[1] + v @ v + A.T[0]",
    "(v < 0.5) + (v >= 0.7) + (floor(v[0]) == 0) + (floor(v) != 0) + (-2 < v[0] <= 1 < 0)",
    "(v[0] > 0 and v[1] > 0) + 2 * (v[0] > 0 or v[1] > 0) + 4 * (not v[0] > 0)",
    "(log(v[0]) if v[0] > 0 else 1) + (log(v[1]) if v[1] > 0 else 2) + where(v > 0, sqrt(v), v)",
    "v[[2, 0, 0]] + v[::-1] + A[:, 1] + A[1, :] + A[[0, 1, 2], [1, 1, 0]] + v[1:][0] + v[v[0] > 0]",
    "v[:, None] * v[None, :] + A[:, [2, 2, 0]]",
    "[i * v[i] for i in range(3)] + sum(v[i] ** i for i in range(1, 3))",
    "abs(v) + exp(v) + expm1(v) + log(v + 2) + log1p(v + 2) + sin(v) + cos(v) + tan(v) + atan2(v, 2) + tanh(v)",
    "floor(v) + lgamma(v + 2) + logit(v / 9 + 0.5) + expit(v) + softplus(v) + normal_cdf(v)",
    "minimum(v, 0.5) + maximum(v, A) + pi + (v < inf)",
    *[f"{f}(A) + {f}(A, axis=0) + 2 * {f}(A, axis=-1)" for f in ("sum", "prod", "mean", "std", "min", "max")],
    *[f"{f}(v) + {f}(A, axis=0) + 2 * {f}(A, axis=1)" for f in ("cumsum", "logsumexp", "softmax", "norm")],
    "len(v) + dot(A, v) + outer(v, v ** 2) + transpose(A) + diag(v) + diag(A) + eye(3) + ones(3) + zeros([3, 3])",
    "concatenate([v, A[0], arange(2, 5)]) + cumsum(A) + sort(concatenate([v, 2 * v, 3 * v]))",
    "cholesky(A @ A.T + eye(3)) + solve(A, v) + inv(A) + logdet(A @ A.T)",
    "logpdf(Normal(v, 2), A) + logpdf(MvNormal(v, eye(3)), A)",
]


def both_front_ends(text, data, state, **options):
    compiled = assert_agree(text, data, state, **options)
    traced = in_python(text, compiled)
    assert traced.log_joint(state) == pytest.approx(compiled.log_joint(state), rel=1e-9)
    for name, slope in compiled.grad(state).items():
        np.testing.assert_allclose(traced.grad(state)[name], slope, rtol=1e-8, atol=1e-10)


def compiled(text, data=None, **options):
    return ppl.compile(ppl.parse(text.replace("; ", "\n")), data, **options)


@pytest.mark.parametrize("name", MODELS)
def test_statements(name):
    both_front_ends(*MODELS[name])


@pytest.mark.parametrize("group", range(5))
def test_expressions(group):
    lines = [f"factor sin(1 + {n}) * cos(cumsum({e}))" for n, e in enumerate(EXPRESSIONS[group::5])]
    state = {"v": Y[:3], "A": np.cos(np.arange(9.0) ** 2).reshape(3, 3) + np.eye(3)}
    both_front_ends("\n".join(["v[:3] ~ Flat()", "A[:3, :3] ~ Flat()", *lines]), {}, state, by_differences="v")


def test_every_function_is_tested():
    assert [name for name in FUNCTIONS if f"{name}(" not in " ".join(EXPRESSIONS)] == []


def test_sizes_defaults_and_shadowing():
    text = "data y: real[N]; data w: real[N - 1] = 2; data pi: real = 0.5; data s: real[2] = [1, 3]; exp = N * pi"
    model = text + "; factor exp + sum(w) + s[1] + exp(0)"
    assert compiled(model, {"y": Y, "unused": "anything"}).log_joint({}) == 2 + 6 + 3 + 1
    assert compiled(model, {"y": Y, "w": [0, 0, 1], "pi": 1}).log_joint({}) == 4 + 1 + 3 + 1


def test_labels_are_coded_in_sorted_order_and_reach_the_result():
    model = ppl.parse("data c: label[N] of J\na[:J] ~ Normal(10 * arange(J), 1e-9)\nby_row = a[c]")

    @ppl.model
    def decorated(c):
        ppl.deterministic("by_row", ppl.sample("a", ppl.Normal(10 * np.arange(c.max() + 1), 1e-9))[c])

    for each in (model, decorated):
        prior = ppl.simulate(each, {"c": ["pear", "apple", "pear", "fig"]}, draws=2, seed=1)
        np.testing.assert_allclose(prior.mean("by_row"), [20, 0, 20, 10], atol=1e-6)
        assert "a[fig]" in str(prior)


def test_a_missing_entry_is_a_latent_and_an_uncovered_one_is_data():
    text = "data y: real[T]\nfor t in range(1, T):\n    y[t] ~ Normal(y[t - 1], 1)"
    model = ppl.compile(ppl.parse(text), {"y": [5, None, 6, np.nan]})
    for each in (model, in_python(text, model)):
        assert each.log_joint({"y": [5, 4, 6, 6.5]}) == pytest.approx(stats.norm.logpdf([1, 2, 0.5]).sum())
    prior = ppl.simulate(ppl.parse(text), {"y": [5, 0, 0]}, draws=50, seed=1)["y"][0]
    assert (prior[:, 0] == 5).all() and prior[:, 1].std() > 0.5


def test_an_element_that_does_not_exist_is_nan():
    prior = ppl.simulate(ppl.parse("k ~ DiscreteUniform(0, 2)\nb[:k] ~ Normal(0, 1)"), draws=50, seed=1)
    assert (np.isnan(prior["b"][0]) == (np.arange(2) >= prior["k"][0][:, None])).all()


def test_require_and_factor():
    model = compiled("x[:2] ~ Flat(); factor -x ** 2; require x > 0")
    assert [model.log_joint({"x": x}) for x in ([1, 2], [1, -2])] == [-5, -np.inf]


def test_only_the_side_taken_is_evaluated():
    term = "a * (y[t - 1] if t > 0 else 7) * (t == 0 or y[t - 1] > 0)"
    model = compiled(f"data y: real[T]; a ~ Flat(); for t in range(T):;  factor {term}", {"y": Y})
    assert model.log_joint({"a": 1}) == pytest.approx(7 + 0.3 + 0.8)


def test_a_choice_between_distributions():
    model = compiled("z ~ Bernoulli(0.5); x ~ Normal(0, 1) if z else Exponential(1)")
    found = [model.log_joint({"z": z, "x": x}) - np.log(0.5) for z, x in ((1, -1), (0, 2), (0, -1))]
    assert found == pytest.approx([stats.norm.logpdf(1), -2, -np.inf])


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_each_element_keeps_its_own_support(order):
    lines = ["v[0] ~ Uniform(-1, 1)", "v[1] ~ Normal(0, 1)"]
    model = compiled("; ".join(lines[n] for n in order))
    assert [np.isfinite(model.log_joint({"v": v})) for v in ([0, 3], [3, 0])] == [True, False]


def test_a_continuous_latent_can_pick_an_entry_of_the_data():
    model = compiled("data y: real[N]; a ~ Uniform(0, N); factor a * y[floor(a)]", {"y": Y})
    assert model.grad({"a": 2.5})["a"] == Y[2]


def test_given_holds_a_latent():
    model = compiled("a ~ Normal(0, 1); b ~ Normal(a, 1)", given={"a": 2})
    assert model.log_joint({"b": 1}) == pytest.approx(stats.norm.logpdf([2, 1]).sum())


@pytest.mark.parametrize("text", ["y ~ Normal(m, 1)", "data y: real[N]; Y[:N] ~ Normal(m, 1)"])
def test_data_that_are_not_observed_by_mistake_give_a_warning(text):
    with pytest.warns(ppl.InferenceWarning, match="The data have y, but . is a latent"):
        compiled("m ~ Normal(0, 1); " + text, {"y": Y})
