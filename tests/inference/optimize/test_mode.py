import json
import pickle

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.cli import main

REGRESSION = ppl.parse("""
data X: real[N, K]
data y: real[N]
beta[:K] ~ Flat()
sigma ~ HalfFlat()
y ~ Normal(X @ beta, sigma)
contrast = beta[0] - beta[1]
""")
GAMMA = ppl.parse("x ~ Gamma(3, 2)")


@pytest.mark.parametrize("scales", [(1, 1, 1), (1e-3, 1, 1e4)])
def test_least_squares_with_its_standard_errors(scales):
    generator = np.random.default_rng(0)
    x = generator.normal(3, 1, size=(60, 3))
    y, x = 100 * (x @ [1, -2, 0.5] + generator.normal(size=60)), x * scales
    best = ppl.optimize(REGRESSION, {"X": x, "y": y}, seed=1)
    fit, (squares,), *_ = np.linalg.lstsq(x, y)
    sigma = np.sqrt(squares / 60)
    covariance = sigma**2 * np.linalg.inv(x.T @ x)
    assert (best.method, best.warnings) == ("map", [])
    assert best["beta"] == pytest.approx(fit, rel=1e-5)
    assert (best["sigma"], best.se("sigma")) == pytest.approx((sigma, sigma / np.sqrt(120)), rel=1e-4)
    assert best.se("beta") == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert best.se("contrast") == pytest.approx(np.sqrt([1, -1, 0] @ covariance @ [1, -1, 0]), rel=1e-4)
    assert best.log_joint == pytest.approx(stats.norm.logpdf(y, x @ fit, sigma).sum())


@pytest.mark.parametrize("method", ["map", "anneal", "langevin"])
@pytest.mark.parametrize(
    ("model", "mode"),
    [
        ("x ~ Gamma(3, 2)", 1),
        ("x ~ Beta(2, 5)", 0.2),
        ("x ~ Dirichlet([2, 3, 5])", np.array([1, 2, 4]) / 7),
        ("x ~ Wishart(6, [[1, 0.3], [0.3, 2]])", 3 * np.array([[1, 0.3], [0.3, 2]])),
        ("a ~ Gamma(4, 1)\nx ~ Uniform(0, a)\nfactor logpdf(Normal(1, 1), x)", 1),
    ],
)
def test_no_jacobian_enters_a_mode(model, mode, method):
    compiled = ppl.compile(ppl.parse(model))
    best = ppl.optimize(compiled, method=method, starts=1, seed=1)
    assert best["x"] == pytest.approx(mode, abs=1e-4)
    assert best.log_joint == pytest.approx(compiled.log_joint(dict(best)))


def test_several_starts_find_the_higher_peak_and_init_chooses_one():
    model = ppl.parse("x ~ Mixture([0.3, 0.7], Normal([-6, 6], 1))")
    assert ppl.optimize(model, seed=1)["x"] == pytest.approx(6)
    assert ppl.optimize(model, init={"x": -4}, seed=1)["x"] == pytest.approx(-6)


@pytest.mark.parametrize(
    "rest",
    [
        "x ~ Exponential(1)",
        "x ~ Laplace(0.3, 1)",
        "x ~ Uniform(0, 1)",
        "x[:2] ~ Flat()\nfactor -(x[0] + x[1]) ** 2",
        "x ~ Normal(0, 1)\nrequire x > 1",
        "x ~ HalfNormal(1)\nz[:3] ~ Normal(0, x)",
        "x ~ Flat()\nfactor x",
    ],
)
def test_bounds_kinks_ridges_and_funnels_get_a_warning_and_no_standard_error(rest):
    with pytest.warns(ppl.InferenceWarning, match="no smooth peak in (m, )?x"):
        best = ppl.optimize(ppl.parse(f"m ~ Normal(1, 2)\n{rest}"), seed=1)
    assert np.isnan(best.se("x")).all()


def test_the_other_latents_keep_their_standard_errors_beside_a_bound():
    best = ppl.optimize(ppl.parse("m ~ Normal(1, 2)\nx ~ Exponential(1)"), seed=1)
    assert (best["x"], best["m"], best.se("m")) == pytest.approx((0, 1, 2), abs=1e-4)


def test_missing_data_are_integrated_out_and_not_maximised_over():
    model = ppl.parse("data y: real[N]\ns ~ HalfFlat()\ny ~ Normal(0, s)")
    assert ppl.optimize(model, {"y": [2, -2, None, None]}, seed=1)["s"] == pytest.approx(2)


def test_the_result_prints_pickles_and_names_labels():
    model = ppl.parse("data g: label[N] of J\ndata y: real[N]\nm[:J] ~ Flat()\ny ~ Normal(m[g], 1)")
    best = pickle.loads(pickle.dumps(ppl.optimize(model, {"g": ["b", "a", "b"], "y": [1, 5, 2]}, seed=1)))
    assert "m[b]     1.500  0.707" in str(best)
    assert best.summary().loc["m[a]"].tolist() == pytest.approx([5, 1])
    with pytest.raises(ppl.Error, match="Did you mean 'm'"):
        best["mm"]


def test_the_command(tmp_path, capsys):
    (tmp_path / "m.ppl").write_text("t ~ Flat()\nx ~ Normal(t, 1)\nfactor logpdf(Normal(x, 1), 3)\n")
    assert main(["optimize", str(tmp_path / "m.ppl"), "--starts", "2", "--json", "-o", str(tmp_path / "b.csv")]) == 0
    assert json.loads(capsys.readouterr().out)["summary"]["t"] == pytest.approx({"estimate": 3, "se": 2**0.5})
    assert (tmp_path / "b.csv").read_text().startswith("name,estimate,se\nt,")
    assert main(["optimize", str(tmp_path / "m.ppl"), "--over", "t", "--seed", "1"]) == 0
    assert "by mcem, with x integrated out" in capsys.readouterr().out
    assert main(["optimize", str(tmp_path / "m.ppl"), "--method", "same"]) == 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GAMMA, {"method": "anneel"}, "Did you mean 'anneal'"),
        (GAMMA, {"start": 3}, "Did you mean 'starts'"),
        (GAMMA, {"starts": 0}, "whole number"),
        (GAMMA, {"init": {"x": -1}}, "not inside its support"),
        (GAMMA, {"init": 1}, "must map"),
        (GAMMA, {"given": {"x": 1}}, "no latent to optimise"),
        (GAMMA, {"over": "y"}, "no latent 'y'"),
        (GAMMA, {"over": []}, "names no latent"),
        (GAMMA, {"method": "mcem"}, "needs over="),
        (ppl.parse("k ~ Poisson(2)"), {"method": "map"}, "k is discrete"),
        (ppl.parse("a ~ Normal(0, 1)\nb ~ Normal(a, 1)"), {"method": "map", "over": "a"}, "every latent"),
    ],
)
def test_mistakes(model, options, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.optimize(model, **options)
