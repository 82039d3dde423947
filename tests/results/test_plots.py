"""Each plot shows the numbers that it claims to."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ppl
from ppl.results.plots import smoothing
from ppl.results.plots.chains import correlations
from ppl.results.plots.ranks import ranks
from ppl.results.posterior import Posterior, Variable

RNG = np.random.default_rng(0)
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
LABELS = np.array(["$\\frac{1$", "<b>", "Zürich"])
DRAWS = {
    "mu": RNG.normal(3, 2, (2, 500)),
    "k": RNG.choice([1, 2, 4], (2, 500), p=[0.2, 0.5, 0.3]),
    "alpha": RNG.normal([0, 5, 10], 1, (2, 500, 3)),
    "path": RNG.normal(np.arange(60), 1, (2, 500, 60)),
}


def result(draws, labels=None):
    variables = {
        name: Variable(x.shape[2:], ("J" if name == "alpha" else None,) * (x.ndim - 2), "latent", x.copy)
        for name, x in draws.items()
    }
    return Posterior(variables, next(iter(draws.values())).shape[:2], "nuts", labels or {})


POST = result(DRAWS, {"J": LABELS})
POST.stats["diverging"] = DRAWS["mu"] > 7


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return figure.axes


def texts(labels):
    return [label.get_text() for label in labels]


def test_trace():
    path, _ = drawn(POST.plot.trace("mu"))
    assert_array_equal([line.get_ydata() for line in path.lines[:2]], DRAWS["mu"])
    assert_array_equal(path.lines[2].get_xdata(), np.flatnonzero((DRAWS["mu"] > 7).any(0)))


def test_density():
    mu, k = drawn(POST.plot.density("mu", "k"))
    x, y = mu.lines[0].get_data()
    assert np.abs(y - stats.norm.pdf(x, 3, 2)).max() < 0.03
    assert_allclose([bar.get_height() for bar in k.patches], [(DRAWS["k"] == n).mean() for n in (1, 2, 3, 4)])


def test_a_density_keeps_its_mass_within_the_support():
    values = np.random.default_rng(1).exponential(size=20_000)
    x, y = smoothing.density(values, smoothing.extent(values))
    assert x[0] > 0
    assert y[0] > 0.85
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.02)


def test_autocorrelation():
    x = DRAWS["mu"][0].cumsum()
    centred = x - x.mean()
    direct = [centred[k:] @ centred[: len(x) - k] / (centred @ centred) for k in range(6)]
    (axes,) = drawn(result({"x": x[None]}).plot.autocorrelation(lags=5))
    assert_allclose(axes.lines[1].get_ydata(), direct)
    assert correlations(np.ones(9), 2).tolist() == [1, 1, 1]


def test_forest_carries_labels_as_text():
    (axes,) = drawn(POST.plot.forest("alpha"))
    assert texts(axes.get_yticklabels()) == [r"alpha[\$\frac{1\$]", "alpha[<b>]", "alpha[Zürich]"]
    ends = [segment[:, 0] for segment in axes.collections[0].get_segments()]
    assert_allclose(ends, np.quantile(DRAWS["alpha"], [0.05, 0.95], axis=(0, 1)).T)
    assert POST.plot.forest().axes[0].get_xlabel() == "35 of the 60 elements of path"


def test_pairs_marks_divergences():
    scatter = drawn(POST.plot.pairs("mu", "alpha[Zürich]"))[1]
    flags = DRAWS["mu"] > 7
    assert_array_equal(scatter.collections[1].get_offsets().T, [DRAWS["mu"][flags], DRAWS["alpha"][..., 2][flags]])


def test_series():
    years = np.arange(2059, 1999, -1)
    (axes,) = drawn(POST.plot.series("path", x=years, data=np.arange(60)))
    assert_allclose(axes.lines[0].get_data(), [years[::-1], np.median(DRAWS["path"], (0, 1))[::-1]])
    assert_array_equal(axes.lines[1].get_data(), [years, np.arange(60)])


def test_model_probabilities():
    (axes,) = drawn(POST.plot.models())
    assert texts(axes.get_yticklabels()) == ["1", "2", "4"]
    assert_allclose([bar.get_width() for bar in axes.patches], [(DRAWS["k"] == n).mean() for n in (1, 2, 4)])


def test_filtering_band():
    text = "data y: real[T]\nx[0] ~ Normal(0, 1)\nfor t in range(1, T):\n  x[t] ~ Normal(x[t - 1], 1)\ny ~ Normal(x, 1)"
    post = ppl.infer(ppl.parse(text), {"y": [1, 3, 2]}, "smc", seed=1)
    (axes,) = drawn(post.plot.filtered(data="y"))
    assert_array_equal(axes.lines[0].get_ydata(), post.filtered.mean("x"))
    assert_array_equal(axes.lines[1].get_ydata(), [1, 3, 2])


def test_predictive_checks():
    model = ppl.parse("data g: label[N] of J\ndata y: int[N]\nr[:J] ~ Gamma(2, 1)\ny ~ Poisson(r[g])")
    data = {"g": ["a", "b"] * 10, "y": [0, 3, 1, 3] * 5}
    for replicates in (ppl.predict(ppl.infer(model, data, "gibbs", seed=1), seed=1), ppl.simulate(model, data, seed=1)):
        (axes,) = drawn(replicates.plot.predictive())
        assert [bar.get_height() for bar in axes.patches][:4] == [0.25, 0.25, 0, 0.5]
        (axes,) = drawn(replicates.plot.predictive(x="g"))
        assert texts(axes.get_xticklabels()) == ["a", "b"]
        assert axes.lines[0].get_ydata().tolist() == [np.median(replicates["y"][..., k::2]) for k in (0, 1)]
        assert axes.lines[1].get_ydata().tolist() == data["y"]


def test_ranks():
    values = np.stack([np.linspace(0.001, 0.999, 60), np.full(60, 0.1)])
    good, bad = drawn(ranks(["a", "b[0]"], values, np.array([1, 0]), 0.01))
    assert [bar.get_height() for bar in good.containers[0]] == [15] * 4
    assert (good.get_title(), bad.get_title()) == ("a", "b[0] (fails)")


AWKWARD = {
    "constant": np.full((2, 50), 2.5),
    "one draw": np.array([[0.5]]),
    "never exists": np.full((2, 50), np.nan),
    "sometimes exists": np.where(DRAWS["k"] == 1, np.nan, DRAWS["mu"]),
    "infinite": np.where(DRAWS["k"] == 1, np.inf, DRAWS["mu"]),
    "heavy tails": RNG.standard_cauchy((2, 500)) ** 3,
    "tiny spread": 1e8 + 1e-8 * DRAWS["mu"],
    "huge counts": 10**17 + DRAWS["k"],
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.long
def test_awkward_draws(kind):
    post = result({"a": AWKWARD[kind], "b": AWKWARD[kind]})
    for plot, panels in {"trace": 4, "autocorrelation": 2, "forest": 1, "pairs": 3}.items():
        assert len(drawn(getattr(post.plot, plot)())) == panels


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plot: plot.trace("muu"), "Did you mean 'mu'"),
        (lambda plot: plot.trace("alpha[Zurich]"), r"Did you mean 'alpha\[Zürich\]'"),
        (lambda plot: plot.pairs("path"), "room for 10"),
        (lambda plot: plot.pairs("mu"), "two elements"),
        (lambda plot: plot.autocorrelation(lags=0), "lags"),
        (lambda plot: plot.series("mu"), "not a vector"),
        (lambda plot: plot.series("path", x=[1, 2]), "each of the 60"),
        (lambda plot: plot.filtered(), "particle filter"),
        (lambda plot: plot.predictive(), r"ppl\.predict"),
        (lambda plot: plot.models("mu"), "not discrete"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ppl.Error, match=message):
        call(POST.plot)


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ppl.Error, match="pip install matplotlib"):
        POST.plot.trace()


def test_a_notebook_shows_a_figure():
    assert POST.plot.density("mu")._repr_png_()[0].startswith(b"\x89PNG")
