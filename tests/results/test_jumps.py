"""The result of a run across models, and its warnings."""

import functools
import itertools
import math
import pickle

import numpy as np
import pytest

import ppl
from tests.exact import ERRORS, assert_moments
from tests.inference.jumps.cases import CASES, DESIGN, RESPONSE, regression
from tests.runs import assert_same_draws

SELECTION = """
data X: real[N, K]
data y: real[N]
for j in range(K):
    on[j] ~ Bernoulli(0.5)
    if on[j]:
        b[j] ~ Normal(0, 2)
    effect[j] = b[j] if on[j] else 0
y ~ Normal(X @ effect, 1)
size = sum(on)
"""
X, Y = np.array(DESIGN), np.array(RESPONSE)
SUBSETS = np.array(list(itertools.product((False, True), repeat=3)))
EXACT = np.array([regression(Y, X[:, on], np.array([4.0]))[0] for on in SUBSETS])
EXACT /= EXACT.sum()


@functools.cache
def compiled():
    return ppl.compile(ppl.parse(SELECTION), {"X": X, "y": Y})


def run(model, data=None, **options):
    return ppl.infer(model, data, **{"method": "rjmcmc", "seed": 1, "progress": False} | options)


@functools.cache
def selection():
    return run(compiled(), draws=4000)


def mean_within(on):
    mean = np.zeros(3)
    mean[on] = np.linalg.solve(X[:, on].T @ X[:, on] + np.eye(on.sum()) / 4, X[:, on].T @ Y)
    return mean


def assert_close(table, exact):
    assert (np.abs(table["probability"] - exact) < ERRORS * table["mcse"]).all()
    assert table["mcse"].max() < 0.01


def test_model_probabilities():
    table = selection().model_probabilities()
    assert table["probability"].is_monotonic_decreasing
    names = [f"on={{{', '.join(map(str, np.flatnonzero(on)))}}}" for on in SUBSETS]
    assert_close(table.loc[names], EXACT)
    assert_close(selection().model_probabilities("size"), np.bincount(SUBSETS.sum(1), EXACT))
    assert len(selection().model_probabilities(most=2)) == 2
    with pytest.raises(ppl.Error, match="b is not discrete"):
        selection().model_probabilities("b")


def test_inclusion_probabilities():
    table = selection().inclusion_probabilities()
    assert list(table.index) == ["b[0]", "b[1]", "b[2]"]
    assert_close(table, EXACT @ SUBSETS)
    np.testing.assert_allclose(selection().summary("b")["exists"], table["probability"])
    assert (selection().summary("b")["r_hat"] < 1.01).all()


def test_summaries_within_one_model():
    inside = selection().within(on=[1, 0, 0])
    assert [name for name in inside.summary().index if name.startswith("b")] == ["b[0]"]
    assert_moments(inside, "effect", mean_within(SUBSETS[4]), least_ess=0)
    assert ppl.predict(inside, seed=1)["y"].shape == (1, inside["on"].shape[1], 5)
    with pytest.raises(ppl.Error, match="no draw has size=7"):
        selection().within(size=7)
    with pytest.raises(ppl.Error, match="on has shape"):
        selection().within(on=1)


def test_averages_over_models():
    average = EXACT @ [mean_within(on) for on in SUBSETS]
    assert_moments(selection().averaged(), "b", average)
    assert_moments(selection(), "b", average / (EXACT @ SUBSETS))


def test_acceptance_by_kind_of_move():
    table = selection().acceptance()
    assert list(table.index) == ["add (on)", "drop (on)", "swap (on)"]
    assert abs(table.loc["add (on)", "accepted"] - table.loc["drop (on)", "accepted"]) <= 3 * 4
    assert ((table["rate"] > 0) & (table["rate"] < 1)).all()
    assert "Accepted: add (on)" in str(selection())
    assert not selection().warnings


def test_it_saves_and_pickles_whole(tmp_path):
    selection().save(tmp_path / "jumps.nc")
    for again in (ppl.read(tmp_path / "jumps.nc"), pickle.loads(pickle.dumps(selection()))):
        assert_same_draws(again, selection())
        assert str(again) == str(selection())
        assert again.model_probabilities().equals(selection().model_probabilities())


def test_keeping_too_little_to_tell_the_models_apart():
    post = run(compiled(), keep=["size"], draws=200)
    assert "size" in str(post)
    with pytest.raises(ppl.Error, match="keep= left out on"):
        post.model_probabilities()


@pytest.mark.parametrize(
    "name", ["selection", *[pytest.param(name, marks=pytest.mark.long) for name in ("list", "mixture", "indicators")]]
)
def test_checkpoints_and_extensions_give_the_unbroken_run(name, tmp_path):
    model, data = ppl.parse(CASES[name].text), CASES[name].data(True)
    whole, path = run(model, data, draws=120, warmup=60), tmp_path / "run.npz"
    assert_same_draws(ppl.extend(run(model, data, draws=50, warmup=60, checkpoint=path), 70), whole)
    assert_same_draws(run(model, data, draws=120, warmup=60, checkpoint=path), whole)


def test_warnings_of_rare_jumps_and_of_the_upper_bound():
    model = ppl.parse("data y: real[3]\nk ~ DiscreteUniform(0, 2)\nb[:k] ~ Normal(0, 9)\nfactor dot(y[:k], b[:k])")
    with pytest.warns(ppl.InferenceWarning) as issued:
        post = run(model, {"y": [1.0, 1.0, 1.0]}, draws=200)
    assert [str(warning.message) for warning in issued] == post.warnings
    assert any("rarely jumps: k never changed" in message for message in post.warnings)
    assert any("upper bound of k: it is 2 in 100%" in message for message in post.warnings)
    assert post.model_probabilities()["probability"].to_dict() == {0: 0, 1: 0, 2: 1}
    assert math.isnan(post.model_probabilities()["mcse"][2])


@pytest.mark.parametrize(
    "method", ["nuts", "hmc", "mala", "mh", "slice", "gibbs", "ula", "sgld", "pmmh", "pgibbs", "is", "smc", "rejection"]
)
def test_other_methods_are_right_or_name_rjmcmc(method):
    try:
        post = run(compiled(), method=method)
    except ppl.Error as error:
        assert "rjmcmc" in str(error)
    else:
        assert_moments(post, "on", EXACT @ SUBSETS, least_ess=20)
