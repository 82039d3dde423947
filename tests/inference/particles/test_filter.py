"""What a filter's result holds, its options, and its errors."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.inference.particles import smoothing
from tests.exact import assert_moments
from tests.inference.particles.linear import assert_filter_matches, kalman
from tests.inference.particles.series import AR, AR_GUIDE, GAPPY, Y, ar_exact, case, smc
from tests.runs import assert_same_draws


def test_quantiles_and_predictive_densities():
    compiled, exact, _ = case("gaps")
    filtered, levels = smc(compiled, chains=2).filtered, [0.03, 0.5, 0.8]
    expected = stats.norm(exact.mean[:, 0], exact.sd[:, 0]).ppf(np.array(levels)[:, None])
    np.testing.assert_allclose(filtered.quantile("x", levels), expected, atol=0.06)
    np.testing.assert_array_equal(filtered.quantile("y", 0.3)[1:4], Y[1:4])
    so_far = [ar_exact(GAPPY[: t + 1]).log_evidence for t in range(len(Y))]
    np.testing.assert_allclose(filtered.log_predictive, np.diff(so_far, prepend=0), atol=0.03)
    assert filtered.sd("y")[4] == pytest.approx(np.hypot(exact.sd[4, 0], 0.7), rel=0.03)


def test_deterministic_values_are_filtered_if_they_run_along_time():
    post, exact = smc(AR + "above = x > 0\ntotal = sum(x)", {"y": Y}), ar_exact()
    np.testing.assert_allclose(post.filtered.mean("above"), stats.norm.cdf(exact.mean / exact.sd)[:, 0], atol=0.02)
    assert_moments(post, "total", exact.smoothed_mean.sum())
    with pytest.raises(ppl.Error, match="no filtering distribution of 'total'"):
        post.filtered.mean("total")


def test_given_parameters_count_in_the_evidence():
    post = smc(AR.replace("y ~ Normal(x, 0.7)", "s ~ Exponential(2)\ny ~ Normal(x, s)"), {"y": Y}, given={"s": 0.7})
    exact = ar_exact()
    exact.log_evidence += np.log(2) - 1.4
    assert_filter_matches(post, exact, smoothed=False)


def test_backward_sampling_keeps_the_start_of_a_long_series_diverse():
    y = np.tile(Y, 40)
    post, exact = smc(AR, {"y": y}, particles=500, threshold=1), ar_exact(y)
    assert len(np.unique(post["x"][0, :, 0])) > 150  # following ancestors alone leaves two or three
    assert (
        np.sqrt(
            np.mean((post.mean("x") / exact.smoothed_sd[:, 0] - (exact.smoothed_mean / exact.smoothed_sd)[:, 0]) ** 2)
        )
        < 0.15
    )


def test_paths_are_the_same_when_memory_is_short(monkeypatch):
    roomy = smc(case("ar")[0], particles=200)["x"]
    monkeypatch.setattr(smoothing, "_ROOMY", 1)
    np.testing.assert_array_equal(smc(case("ar")[0], particles=200)["x"], roomy)


def test_filtering_holds_no_paths():
    compiled = ppl.compile(ppl.parse(AR), {"y": np.tile(Y, 200)})
    smc(compiled, particles=10)
    tracemalloc.start()
    try:
        smc(compiled, particles=2000).filtered.mean("x")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40 * 8 * (2000 + 2400)  # one float for each particle and step would be 27 times this


def test_independent_runs_are_the_same_wherever_they_run():
    options = {"particles": 300, "chains": 3, "draws": 50}
    here = smc(case("ar")[0], workers=1, **options)
    with ThreadPoolExecutor(2) as executor:
        there = smc(case("ar")[0], executor=executor, **options)
    assert here["x"].shape == (3, 50, len(Y))
    assert (here.log_evidence, there.warnings) == (there.log_evidence, [])
    assert_same_draws(here, there)
    assert not np.array_equal(here["x"][0], here["x"][1])


@pytest.mark.parametrize("keep", [None, "x"])
def test_a_result_is_saved_whole(tmp_path, keep):
    post = smc(case("gaps")[0], particles=300, chains=2, keep=keep)
    asked = post.filtered.quantile("x", 0.123)
    post.save(tmp_path / "post.nc")
    for again in (ppl.read(tmp_path / "post.nc"), pickle.loads(pickle.dumps(post))):
        assert_same_draws(post, again)
        assert (again.log_evidence, again.log_evidence_se) == (post.log_evidence, post.log_evidence_se)
        assert repr(again) == repr(post)
        np.testing.assert_array_equal(again.filtered.quantile("x", 0.123), asked)
        np.testing.assert_array_equal(again.filtered.quantile("y", 0.95), post.filtered.quantile("y", 0.95))
        np.testing.assert_array_equal(again.filtered.sd("x"), post.filtered.sd("x"))
        np.testing.assert_array_equal(again.filtered.resampled, post.filtered.resampled, strict=True)
        with pytest.raises(ppl.Error, match="only these quantiles"):
            again.filtered.quantile("x", 0.4)


def test_forecasts():
    exact, ahead = ar_exact([*GAPPY, *[np.nan] * 3]), ppl.forecast(smc(case("gaps")[0]), 3, seed=2)
    assert_moments(ahead, "x", exact.mean[-3:, 0], exact.sd[-3:, 0])
    assert_moments(ahead, "y", exact.mean[-3:, 0], np.hypot(exact.sd[-3:, 0], 0.7))


def test_a_forecast_with_covariates_from_a_saved_result(tmp_path):
    u, text = (
        np.cos(np.arange(15.0)),
        "data T: int\ndata u: real[T]" + AR.replace("0.8 * x[t - 1]", "0.8 * x[t - 1] + u[t]"),
    )
    smc(text, {"y": Y, "u": u[:12], "T": 12}).save(tmp_path / "post.nc")
    post, exact = ppl.read(tmp_path / "post.nc"), kalman([*Y, *[np.nan] * 3], 0, 1, 0.8, 0.36, 1, 0.49, push=u)
    assert_moments(ppl.forecast(post, 3, {"u": u[12:]}, seed=2), "x", exact.mean[-3:, 0], exact.sd[-3:, 0])
    for new, message in [(None, "next values of u"), ({"u": u}, r"shape \(3,\)"), ({"v": 1}, "no covariate")]:
        with pytest.raises(ppl.Error, match=message):
            ppl.forecast(post, 3, new)


def test_a_forecast_of_an_autoregression_without_states():
    text = "data y: real[T]\nc ~ Normal(0, 1)\nfor t in range(1, T):\n    y[t] ~ Normal(c + 0.5 * y[t - 1], 1)"
    post = ppl.infer(ppl.parse(text), {"y": Y}, "gibbs", seed=1)
    c = (Y[1:] - 0.5 * Y[:-1]).sum() / 12
    mean, variance = [c + 0.5 * Y[-1], 1.5 * c + 0.25 * Y[-1]], [1 + 1 / 12, 1.25 + 2.25 / 12]
    assert_moments(ppl.forecast(post, 2, seed=2), "y", mean, np.sqrt(variance))


@pytest.mark.parametrize(
    ("last_line", "message"),
    [
        ("y ~ Uniform(x - 2, x + 2)", r"vanished at time step 3: no particle can explain the observation y\[3\] = 40"),
        ("require x > y - 20", "vanished at time step 3: no particle meets this requirement"),
        ("factor log(20 + x - y)", "vanished at time step 3: this factor"),
        ("factor where(y > 20, inf, 0) + x", "infinite at time step 3"),
    ],
)
def test_the_error_when_all_weights_vanish(last_line, message):
    with pytest.raises(ppl.Error, match=message) as caught:
        smc(AR.replace("y ~ Normal(x, 0.7)", last_line), {"y": [0.0, 0.1, 0.2, 40, 0]}, particles=300)
    assert caught.value.span.text == last_line


def test_an_index_that_a_state_takes_out_of_range():
    text = "data y: real[T]\nk[0] ~ Poisson(1)\nfor t in range(1, T):\n    k[t] ~ Poisson(1 + k[t - 1])\n"
    with pytest.raises(ppl.Error, match="out of range"):
        smc(text + "m = [0, 1, 2]\ny ~ Normal(m[k], 1)", {"y": Y}, particles=300)


def test_collapsed_weights_bring_a_warning():
    with pytest.warns(ppl.InferenceWarning, match="at step 5 the ESS"):
        smc(case("ar")[0]._program.model, {"y": np.where(np.arange(12) == 5, 30, Y)}, particles=300)
    assert "threshold=0.5" in smc(AR, {"y": np.tile(Y, 5)}, particles=300, threshold=0).warnings[0]
    assert smc(case("ar")[0], particles=300).warnings == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particles": 0}, "particles must be"),
        ({"threshold": 2}, "threshold must be"),
        ({"threshold": 0, "moves": 1}, "part of resampling"),
        ({"resampling": "sistematic"}, "Did you mean 'systematic'"),
        ({"proposal": "optimum"}, "Did you mean 'optimal'"),
        ({"lookahead": "yes"}, "True or False"),
        ({"proposal": ppl.parse(AR_GUIDE.replace("x[", "z["))}, "z, which is not a latent"),
        ({"proposal": ppl.parse("x[:3] ~ Normal(0, 1)")}, "shape"),
        ({"proposal": ppl.parse(AR_GUIDE + "factor x[0]")}, "cannot have `factor`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ppl.Error, match=message):
        smc(case("ar")[0], **options)


def test_models_without_an_optimal_proposal_or_an_evidence():
    with pytest.raises(ppl.Error, match="no observation is conjugate to x"):
        smc(AR.replace("Normal(x, 0.7)", "StudentT(3, x, 1)"), {"y": Y}, proposal="optimal")
    with pytest.raises(ppl.Error, match="improper prior"):
        smc(AR.replace("Normal(0, 1)", "Flat()"), {"y": Y})
