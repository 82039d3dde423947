import numpy as np
import pytest
from scipy import stats

import ppl
from tests.exact import assert_mean_of, assert_moments
from tests.runs import GROUP_DATA, assert_same_draws, fitted, groups

LINE = ppl.parse("data x: real[N]\ndata y: real[N]\nb ~ Normal(0, 1)\ny ~ Normal(b * x, 1)\nfit = b * x")
X, Y = np.array([1.0, 2.0, -1.0, 0.5, 1.5, -0.5]), np.array([1.2, 1.9, -0.7, 0.2, 1.1, -0.9])
SLOPE_VARIANCE = 1 / (1 + X @ X)
SLOPE = SLOPE_VARIANCE * (X @ Y)


@pytest.fixture(scope="module")
def line():
    return ppl.infer(LINE, {"x": X, "y": Y}, "gibbs", seed=1)


def exact_groups():
    """The mean and covariance of mu and the three alphas."""
    prior = 4 + np.diag([0.0, 1, 1, 1])
    rows = [("abc".index(g) + 1, y) for g, y in zip(*GROUP_DATA.values(), strict=True) if y is not None]
    design = np.eye(4)[[row for row, _ in rows]]
    covariance = np.linalg.inv(np.linalg.inv(prior) + 4 * design.T @ design)
    return covariance @ (4 * design.T @ [y for _, y in rows]), covariance


def test_simulate_draws_the_prior_predictive():
    post = ppl.simulate(LINE, {"x": X}, draws=4000, seed=1)
    assert_moments(post, "y", 0, np.sqrt(1 + X**2))
    assert_moments(ppl.simulate(LINE, {"x": X, "y": Y}, given={"b": 2}, seed=1), "y", 2 * X, 1)
    assert_same_draws(post, ppl.simulate(LINE, {"x": X}, draws=4000, seed=1))


def test_simulate_takes_sizes_and_respects_requirements():
    model = ppl.parse("data y: int[T]\nm ~ Normal(0, 1)\nrequire m > 0\ny ~ Poisson(m)")
    post = ppl.simulate(model, {"T": 3}, draws=4000, seed=1)
    assert post["y"].shape == (1, 4000, 3) and post["y"].dtype.kind == "i"
    assert_moments(post, "y", np.sqrt(2 / np.pi))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("m ~ Flat()", "improper"),
        ("m ~ Normal(0, 1)\nfactor m", "factor"),
        ("m ~ Normal(0, 1)\nrequire m > 50", "requirements"),
        ("data y: real[T]\ny ~ Normal(0, 1)", "size T"),
    ],
)
def test_what_cannot_be_simulated_is_refused(text, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.simulate(ppl.parse(text))


@pytest.mark.parametrize("new", [None, {"x": [3.0, -2.0]}, {"x": X[::-1]}, {"x": [3.0, -2.0], "y": [9.0, 9.0]}])
def test_predictions_have_the_exact_moments(line, new):
    x = X if new is None else np.array(new["x"])
    predicted = ppl.predict(line, new, seed=2)
    assert_moments(predicted, "y", SLOPE * x, np.sqrt(1 + SLOPE_VARIANCE * x**2))
    np.testing.assert_allclose(predicted["fit"], line["b"][..., None] * x)


def test_predictions_keep_the_observations_to_compare_with(line):
    for result in (ppl.predict(line, seed=1), ppl.simulate(LINE, {"x": X, "y": Y}, seed=1)):
        np.testing.assert_array_equal(result.to_arviz()["observed_data"]["y"], Y)
    assert ppl.predict(fitted(), seed=1).to_arviz()["observed_data"]["y"][0] == GROUP_DATA["y"][0]
    assert ppl.predict(line, {"x": [3.0], "y": [2.5]}, seed=1)._inputs.data["y"] == [2.5]


def test_groups_are_matched_by_label_and_new_ones_come_from_the_prior():
    (mean, covariance), post = exact_groups(), fitted()
    predicted = ppl.predict(post, {"group": ["c", "ab", "a", "ab"]}, seed=2)
    variance = np.diag(covariance)[[3, 0, 1, 0]] + [0.25, 1.25, 0.25, 1.25]
    assert_moments(predicted, "y", mean[[3, 0, 1, 0]], np.sqrt(variance))
    np.testing.assert_array_equal(predicted["alpha"][..., [0, 2, 3]], post["alpha"])
    assert np.var(predicted["y"][..., 1] - predicted["y"][..., 3]) == pytest.approx(0.5, rel=0.11)
    assert "alpha[ab]" in predicted.summary().index
    assert_moments(ppl.predict(post, {"group": ["c"]}, seed=2), "y", mean[3])
    assert_moments(ppl.predict(post, redraw="alpha", seed=2), "y", mean[0], np.sqrt(covariance[0, 0] + 1.25))


def test_a_result_from_a_file_predicts_the_same(tmp_path):
    fitted().save(tmp_path / "post.nc")
    back, new = ppl.read(tmp_path / "post.nc"), {"group": ["z", "b"]}
    assert_same_draws(ppl.predict(back, new, seed=1), ppl.predict(fitted(), new, seed=1))
    assert_same_draws(ppl.log_likelihood(back), ppl.log_likelihood(fitted()))


def test_a_python_model_predicts_too(tmp_path):
    @ppl.model
    def by_group(group, x, y):
        alpha = ppl.sample("alpha", ppl.Normal(0, 1), shape=np.max(group) + 1)
        ppl.observe(y, ppl.Normal(alpha[group] * x, 0.1))

    post = ppl.infer(by_group, {"group": ["u", "v", "v"], "x": [1, 1, 1], "y": [1, -1, -1]}, "gibbs", seed=1)
    post.save(tmp_path / "post.nc")
    new = {"group": ["v", "u"], "x": [2, 1]}
    assert_moments(ppl.predict(post, new, seed=1), "y", [-400 / 201, 100 / 101])
    assert_moments(ppl.predict(post, {"group": ["u", "a"], "x": [1, 1]}, seed=1), "y", [100 / 101, 0])
    with pytest.raises(ppl.Error, match="model=by_group"):
        ppl.predict(ppl.read(tmp_path / "post.nc"))
    assert_same_draws(
        ppl.predict(ppl.read(tmp_path / "post.nc"), new, seed=1, model=by_group), ppl.predict(post, new, seed=1)
    )


def test_arrays_that_cannot_follow_new_labels_are_refused():
    @ppl.model
    def spare(group, y):
        ppl.observe(y, ppl.Normal(ppl.sample("alpha", ppl.Normal(0, 1), shape=5)[group], 1))

    @ppl.model
    def offsets(group, offset, y):
        ppl.observe(y, ppl.Normal(ppl.sample("m", ppl.Normal(0, 1)) + offset[group], 1))

    for model, message in ((spare, "cannot be matched"), (offsets, "offset has no value for the new group 'a'")):
        post = ppl.infer(model, {"group": ["u", "v"], "offset": [0, 9], "y": [1, -1]}, "gibbs", draws=10, seed=1)
        with pytest.raises(ppl.Error, match=message):
            ppl.predict(post, {"group": ["a", "u"]})


def test_a_longer_series_continues_the_fitted_states():
    walk = "x[0] ~ Normal(0, 1)\nfor t in range(1, T):\n    x[t] ~ Normal(x[t - 1], 1)\ny ~ Normal(x, 0.1)"
    post = ppl.infer(ppl.parse("data y: real[T]\n" + walk), {"y": [0.5, 2.0, 4.0]}, "gibbs", seed=1)
    forecast = ppl.predict(post, {"T": 7}, seed=2)
    np.testing.assert_array_equal(forecast["x"][..., :3], post["x"])
    ahead = forecast["y"][..., 6] - post["x"][..., 2]
    assert stats.kstest(ahead.ravel(), stats.norm(0, np.sqrt(4.01)).cdf).pvalue > 1e-5


def test_gaps_in_new_observations_are_forecast_from_the_known_ones():
    text = "data y: real[T]\nr ~ Normal(0.5, 0.001)\nfor t in range(1, T):\n    y[t] ~ Normal(r * y[t - 1], 1)"
    post = ppl.infer(ppl.parse(text), {"y": [8.0, 0.0, 1.0]}, "gibbs", seed=1)
    assert_moments(ppl.predict(post, seed=2), "y", [8, 4, 2])
    assert_moments(ppl.predict(post, {"y": [8.0, 0.0, 12.0, None, None]}, seed=2), "y", [8, 0, 12, 6, 3])


def test_latents_of_new_rows_are_not_the_fitted_rows():
    text = "data x: real[N]\ndata y: real[N]\ne[:N] ~ Normal(0, 1)\ny ~ Normal(x + e, 0.1)"
    post = ppl.infer(ppl.parse(text), {"x": [0.0, 0.0], "y": [3.0, -3.0]}, "gibbs", seed=1)
    assert_moments(ppl.predict(post, seed=2), "y", np.array([3, -3]) / 1.01)
    with pytest.warns(ppl.InferenceWarning, match="e came from the prior"):
        assert_moments(ppl.predict(post, {"x": [1.0, 2.0]}, seed=2), "y", [1, 2], np.sqrt(1.01))
    assert_moments(ppl.predict(post, {"x": [1.0, 2.0]}, redraw=[], seed=2), "y", [1 + 3 / 1.01, 2 - 3 / 1.01])


def test_a_modelled_covariate_in_new_data_is_held():
    text = "data x: real[N]\ndata y: real[N]\nb ~ Normal(2, 0.001)\nx ~ Normal(0, 1)\ny ~ Normal(b * x, 1)"
    post = ppl.infer(ppl.parse(text), {"x": [1.0, None], "y": [2.0, 1.0]}, "gibbs", seed=1)
    assert_moments(ppl.predict(post, {"x": [5.0, -1.0, 0.0]}, seed=2), "y", [10, -2, 0], 1)


def test_new_counts_may_be_smaller_than_the_old_observations():
    text = "data n: int[N]\ndata y: int[N]\np ~ Beta(1, 1)\ny ~ Binomial(n, p)"
    post = ppl.infer(ppl.parse(text), {"n": [18], "y": [14]}, "gibbs", seed=1)
    assert_mean_of(ppl.predict(post, {"n": [1]}, seed=2), "y", lambda y: y == 1, 0.75)


def test_what_cannot_be_predicted_is_refused(line):
    with pytest.raises(ppl.Error, match="none of the model's inputs"):
        ppl.predict(line, {"xx": [1.0]})
    with pytest.raises(ppl.Error, match="shape"):
        ppl.predict(line, {"x": [[1.0]]})
    with pytest.raises(ppl.Error, match=r"result of ppl\.infer"):
        ppl.predict(groups())
    with pytest.raises(ppl.Error, match="names of latents"):
        ppl.predict(line, redraw=3)
    with pytest.raises(ppl.Error, match="must be a slice"):
        ppl.log_likelihood(line, points=slice("a", 3))
    shares = ppl.parse("data g: label[N] of J\ndata y: real[N]\nw ~ Dirichlet(ones(J))\ny ~ Normal(w[g], 1)")
    post = ppl.simulate(shares, {"g": ["a", "b"]}, draws=5)
    with pytest.raises(ppl.Error, match="jointly"):
        ppl.predict(post, {"g": ["c"]})


@pytest.mark.parametrize("line", ["y ~ Binomial(sum(y), p)", "y ~ Censored(Poisson(p), upper=where(y > 2, y, inf))"])
def test_observations_among_their_own_parameters_cannot_be_replicated(line):
    model = ppl.compile(ppl.parse(f"data y: int[N]\np ~ Beta(1, 1)\n{line}"), {"y": [1, 3]})
    post = ppl.infer(model, method="mh", draws=5, warmup=5, seed=1)
    for replicate, source in ((ppl.predict, post), (ppl.simulate, model), (ppl.calibrate, model)):
        with pytest.raises(ppl.Error, match=r"(?s)y\[0\] cannot be simulated.*data of its own"):
            replicate(source)


def test_pointwise_log_likelihood_is_scipys(line):
    expected = stats.norm(line["b"][..., None] * X).logpdf(Y)
    np.testing.assert_allclose(ppl.log_likelihood(line)["y"], expected, rtol=1e-10)
    chunks = [ppl.log_likelihood(line, points=slice(first, first + 4))["y"] for first in (0, 4, 8)]
    np.testing.assert_allclose(np.concatenate(chunks, axis=2), expected, rtol=1e-10)


def test_missing_entries_are_no_points_and_a_joint_row_is_one():
    known = [0, 1, 2, 3, 5, 6]
    means = fitted()["alpha"][..., ["abc".index(GROUP_DATA["group"][n]) for n in known]]
    expected = stats.norm(means, 0.5).logpdf([GROUP_DATA["y"][n] for n in known])
    np.testing.assert_allclose(ppl.log_likelihood(fitted())["y"], expected, rtol=1e-10)
    text = "data y: real[N, 2]\nm ~ Normal(0, 1)\nfor i in range(N):\n    y[i] ~ MvNormal([m, m], eye(2))"
    y = np.array([[0.0, 1.0], [2.0, 3.0], [1.0, 1.0]])
    post = ppl.infer(ppl.parse(text), {"y": y}, "mh", draws=10, warmup=10, seed=1)
    np.testing.assert_allclose(ppl.log_likelihood(post)["y"], stats.norm(post["m"][..., None, None]).logpdf(y).sum(-1))


def test_leave_one_out_is_near_exact_and_ranks_models(line):
    pytest.importorskip("arviz")
    variance = 1 / (1 + X @ X - X**2)
    exact = stats.norm(variance * (X @ Y - X * Y) * X, np.sqrt(1 + variance * X**2)).logpdf(Y).sum()
    found = ppl.loo(line)
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(exact, abs=0.1)
    flat = ppl.infer(LINE, {"x": X * [1, -1, 1, -1, 1, -1], "y": Y}, "gibbs", seed=1)
    assert list(ppl.compare_loo({"flat": flat, "line": line}).index) == ["line", "flat"]
    with pytest.raises(ppl.Error, match="different observations"):
        ppl.compare_loo({"groups": fitted(), "line": line})


@pytest.mark.parametrize(
    ("body", "warns"),
    [
        ("y[t] ~ Normal(r * y[t - 1], 1)", True),
        ("x[t - 1] ~ Normal(r * y[t - 1], 1)\n    y[t] ~ Normal(x[t - 1], 1)", True),
        ("y[t] ~ Normal(r * t, 1)", False),
    ],
)
def test_a_longer_autoregression_points_to_forecast(body, warns):
    model = ppl.parse(f"data y: real[T]\nr ~ Normal(0.5, 0.1)\nfor t in range(1, T):\n    {body}")
    post = ppl.infer(model, {"y": [8.0, 0.0, 1.0]}, "gibbs", draws=10, warmup=10, seed=1)
    assert ["ppl.forecast" in message for message in ppl.predict(post, {"T": 5}, seed=2).warnings] == [True] * warns
    assert not ppl.predict(post, seed=2).warnings
    assert not ppl.predict(post, {"y": [8.0, 0.0, 1.0, None]}, seed=2).warnings


def test_new_groups_are_named_with_their_near_matches(capsys):
    post = fitted()
    capsys.readouterr()
    assert not ppl.predict(post, {"group": ["a"]}, seed=1).warnings and not capsys.readouterr().err
    assert not ppl.predict(post, {"group": ["a", "z"]}, seed=1).warnings
    assert "group: 'z' is a new group" in capsys.readouterr().err
    with pytest.warns(ppl.InferenceWarning, match="'B' is not the fitted 'b'"):
        assert len(ppl.predict(post, {"group": ["B", "z"]}, seed=1).warnings) == 1
