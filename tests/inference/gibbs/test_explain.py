"""The compiler showing its work. That each printed formula is true is tested beside its closed form."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.compiler.printing.text import Printer
from ppl.inference.explaining.explain import Explainer
from tests.inference.gibbs.harness import Held

MODELS = Path(__file__).parents[3] / "models"
ROWS = {"X": [[1, 0.5], [1, -1], [1, 2], [1, 0]], "y": [0.3, -1.2, 2.1, 0.8], "g": [0, 1, 1, 0]}
DECLARED = "data X: real[N, K]; data y: real[N]; data g: int[N]; "


def compiled(text, **data):
    return ppl.compile(ppl.parse((DECLARED + text).replace("; ", "\n")), ROWS | data)


def lines(model):
    return [line.strip() for line in Explainer(model._program, Printer).derivation()]


@pytest.fixture(scope="module")
def coal():
    return ppl.compile(MODELS / "coal.ppl", MODELS / "coal.csv")


def test_the_change_point_model_reads_as_in_a_textbook(coal):
    text = coal.explain()
    shape, rate = "a + sum(y[t] for t in range(T) if t <= tau)", "1 + sum(1 for t in range(T) if t <= tau)"
    assert f"early\n  Markov blanket: late, tau, y\n  early | rest ~ Gamma({shape}, rate={rate})\n" in text
    assert "  Gibbs sampler: exact draws from its Gamma conditional" in text
    assert text.startswith("log joint = logpdf(DiscreteUniform(0, T - 1), tau)\n")
    assert 'The plan of method="auto"\n  tau: ' in text
    assert repr(text) == text


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("b[:K] ~ Normal(0, 1); y ~ Normal(X @ b, 1)", "precision = eye(K) + transpose(X) @ X"),
        (
            "b[:K] ~ Normal(0, 1); y ~ Normal(X @ b, 1)",
            "b | rest ~ MvNormal(solve(precision, transpose(X) @ y), prec=precision)",
        ),
        (
            "S ~ InverseWishart(3, eye(K)); X ~ MvNormal(zeros(K), S)",
            "S | rest ~ InverseWishart(N + 3, eye(K) + transpose(X) @ X)",
        ),
        (
            "w ~ Dirichlet(ones(2)); g ~ Categorical(w)",
            "w | rest ~ Dirichlet([1 + sum(1 for i in range(N) if g[i] == k) for k in range(2)])",
        ),
        (
            "tau[:2] ~ Gamma(1, rate=1); m[:2] ~ Normal(0, 1); y ~ Normal(m[g], prec=tau[g])",
            "precision = 1 + tau[k] * sum(1 for i in range(N) if g[i] == k)",
        ),
        ("a ~ Flat(); m = a + X[:, 1]; y ~ Normal(m, 1)", "where m[i] = a + X[i, 1]"),
        (
            "a ~ Normal(0, 1); g ~ Poisson(exp(a))",
            "No closed form: the term exp(a) on line 5 does not fit",
        ),
        (
            "s ~ Gamma(2, rate=1); y ~ Normal(0, var=s)",
            "No closed form: no family has both the term s on line 4 and the term y[i]**2 / s on line 5",
        ),
        (
            "m[:2] ~ Normal(0, 1); y ~ Mixture([0.5, 0.5], Normal(m, 1))",
            "No closed form: the Mixture density of y on line 5 does not fit",
        ),
        (
            "a ~ Normal(0, 1); m[0] = a; for t in range(1, N):\n    m[t] = a * m[t - 1]; y ~ Normal(m, 1)",
            "No closed form: it acts through the recurrence m",
        ),
        ("precision ~ Gamma(1, rate=1); b[:K] ~ Flat(); y ~ Normal(X @ b, prec=precision)", "precision_ = "),
    ],
)
def test_a_line_of_the_explanation(text, line):
    assert any(found.startswith(line) for found in lines(compiled(text)))


def test_the_ends_of_a_series_have_lines_of_their_own_and_gaps_leave_no_trace():
    text = (
        "data y: real[T]; x[0] ~ Normal(0, 1); for t in range(1, T):\n    x[t] ~ Normal(x[t - 1], 1); y ~ Normal(x, 1)"
    )
    model = Held(text, {"y": [1, None, 2, 3, None, 1]})
    found = lines(model.compiled)
    assert "x[t] | rest ~ Normal((x[t - 1] + x[t + 1] + y[t]) / 3, prec=3)  for t in range(1, T - 1)" in found
    assert "x[T - 1] | rest ~ Normal((x[T - 2] + y[T - 1]) / 2, prec=2)" in found
    assert "y[T] (2 missing)" in found and "missing_" not in "".join(found)
    model.assert_printed_formulas_match_the_log_joint(model.draws(3))


def test_a_model_that_no_method_can_run_is_still_explained():
    text = compiled("x ~ Censored(Normal(0, 1), lower=0); y ~ Normal(x, 1)").explain()
    assert "Markov blanket: y" in text and "Gibbs sampler: cannot run" in text and "There is none" in text


def test_a_model_with_no_latents_is_explained():
    assert compiled("y ~ Normal(0, 1)").explain().startswith("log joint = sum(logpdf(Normal(0, 1), y[i]) for i in")


def test_blankets_pass_through_deterministic_values_and_factors():
    model = compiled("a ~ Flat(); b ~ Flat(); c ~ Flat(); d ~ Flat(); m = a + b; y ~ Normal(m, 1); factor -(b - c)**2")
    assert [model.markov_blanket(name) for name in "abcdy"] == [{"b", "y"}, {"a", "c", "y"}, {"b"}, set(), {"a", "b"}]
    with pytest.raises(ppl.Error, match="m is deterministic"):
        model.markov_blanket("m")


def test_latex_renders_in_a_notebook(coal):
    latex = coal.explain("latex")
    assert latex._repr_latex_() == f"$${latex}$$" and latex.count("{") == latex.count("}")
    assert r"\mathrm{early} \mid \mathrm{rest} &\sim \mathrm{Gamma}\left(a + \sum_{\substack{t = 0 \\ t \le" in latex
    with pytest.raises(ppl.Error, match="format"):
        coal.explain("pdf")


def test_the_graph_has_nested_plates_even_where_their_sizes_are_equal():
    text = "data y: real[N, T]\nm ~ Flat()\na[:N] ~ Normal(m, 1)\ny ~ Normal(a[:, None], 1)"
    source = ppl.compile(ppl.parse(text), {"y": np.ones((3, 3))}).explain("dot")
    assert re.search(r'cluster N".*"a" \[.*cluster N T".*"y" \[[^]]*filled', source, re.S)
    assert re.findall(r'"(\w)" -> "(\w)"', source) == [("m", "a"), ("a", "y")]


def test_names_stay_text_in_latex_and_dot():
    @ppl.model
    def model(y):
        ppl.observe(y, ppl.Normal(ppl.sample('a"\\b_$%&<c>', ppl.Normal(0, 1)), 1))

    shown = ppl.compile(model, {"y": [1.0]})
    assert r'\mathrm{a{"}{\backslash}b\_\$\%\&{\lt}c{\gt}}' in shown.explain("latex")
    assert r'"a\"\\b_$%&amp;<c>" -> "y";' in shown.explain("dot")


@pytest.mark.parametrize(
    ("text", "value", "exact"),
    [
        ("x ~ Weibull(2, 1)", 1, stats.weibull_min(2)),
        ("x ~ StudentT(9, 1, 2)", 1, stats.t(9, 1, 2)),
        ("x ~ Poisson(9); g[1] ~ Binomial(x, 0.25)", 3, stats.poisson(6.75, loc=1)),
        ("x ~ Normal(0, 1); require x > 2", 3, stats.truncnorm(2, np.inf)),
    ],
)
def test_a_conditional_outside_the_table_is_normalised_numerically(text, value, exact):
    conditional = compiled(text).conditional("x", {"x": value})
    log_density = getattr(exact, "logpmf", None) or exact.logpdf
    found = conditional.mean(), conditional.sd(), conditional.logpdf(value)
    np.testing.assert_allclose(found, (exact.mean(), exact.std(), log_density(value)), rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "x[:2, :3] ~ Bernoulli(0.3); factor sum(x[:, 1:] == x[:, :2]) * y[0]; y ~ Normal(x[g, 1], 1)",
        "x[:6] ~ Bernoulli(0.3); z[:N] ~ DiscreteUniform(0, 5); y ~ Normal(x[z], 1)",
        "x[:N] ~ Bernoulli(0.3); m[0] = x[0]; for t in range(1, N):\n    m[t] = m[t - 1] + x[t]; y ~ Normal(m, 1)",
    ],
)
def test_each_element_is_conditioned_on_all_the_others(text):
    model = Held(DECLARED + text, ROWS)
    state = model.draws(1)[0]
    moved = np.tile(state, (len(model.places), 2, 1))
    for number, (_, place) in enumerate(model.places):
        moved[number, :, place] = 0, 1
    chances = 1 / (1 + np.exp(-np.diff(model.log_joints(moved))[:, 0]))
    np.testing.assert_allclose(model.compiled.conditional("x", model.state(state)).mean().ravel(), chances)
