import copy
import json
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.exact import assert_moments
from tests.inference.particles.linear import kalman
from tests.inference.particles.series import AR, AR_GUIDE, GAPPY, HMM, HMM_DATA, Y, ar_exact, hmm_exact, smc

DRIVEN = """
data T: int
data u: real[T]
data y: real[T]
data gain: real
step ~ HalfNormal(1)
x[0] ~ Normal(0, 1)
for t in range(1, T):
    x[t] ~ Normal(0.8 * x[t - 1] + gain * u[t - 1], step)
y ~ Normal(x, 0.7)
high = x > 0
"""
U = np.cos(np.arange(len(Y) + 3.0))


@ppl.model
def python_ar(y, noise=0.7):
    x = ppl.array("x", len(y))
    ppl.sample(x[0], ppl.Normal(0, 1))
    for t in ppl.range(1, len(y)):
        ppl.sample(x[t], ppl.Normal(0.8 * x[t - 1], 0.6))
    ppl.observe(y, ppl.Normal(x, noise))


def online(model=AR, data=None, **options):
    model = ppl.parse(model) if isinstance(model, str) else model
    return ppl.Filter(model, data, **{"particles": 20_000, "seed": 1, **options})


def driven(**options):
    return online(DRIVEN, {"gain": 0.5}, given={"step": 0.6}, **options)


def assert_follows(f, rows, exact, constant=0.0):
    total = 0.0
    for t, row in enumerate(rows):
        total += f.update(row)
        assert np.all(abs(f.mean("x") - exact.mean[t]) < 0.06 * exact.sd[t])
        assert np.all(abs(f.sd("x") - exact.sd[t]) < 0.06 * exact.sd[t])
    assert f.steps == len(rows)
    assert total == pytest.approx(exact.log_evidence, abs=0.1)
    assert f.log_evidence == pytest.approx(total + constant)


@pytest.mark.parametrize(
    "options", [{}, {"proposal": "optimal", "lookahead": True}, {"proposal": ppl.parse(AR_GUIDE), "moves": 1}]
)
def test_it_follows_the_kalman_filter_through_gaps(options):
    f, exact = online(**options), ar_exact(GAPPY)
    assert_follows(f, [{"y": y} for y in GAPPY], exact)
    assert f.sd("y") == pytest.approx(np.hypot(exact.sd[-1, 0], 0.7), rel=0.03)
    expected = stats.norm(exact.mean[-1, 0], exact.sd[-1, 0]).ppf([0.1, 0.5])
    np.testing.assert_allclose(f.quantile("x", [0.1, 0.5]), expected, atol=0.05)
    assert f.weights @ f.particles("x") == pytest.approx(f.mean("x"))


def test_discrete_states():
    fixed = {name: values for name, values in HMM_DATA.items() if name != "y"}
    assert_follows(online(HMM, fixed), [{"y": y} for y in HMM_DATA["y"]], hmm_exact())


def test_a_python_model_whose_first_value_happens_to_be_whole():
    assert_follows(online(python_ar), [{"y": y} for y in [1, *Y]], ar_exact([1, *Y]))


def test_covariates_parameters_and_forecasts():
    f, y = driven(moves=1), [*Y, np.nan, np.nan, np.nan]
    exact = kalman(y, 0, 1, 0.8, 0.36, 1, 0.49, push=0.5 * np.roll(U, 1))
    assert_follows(f, [{"y": Y[t], "u": U[t]} for t in range(len(Y))], exact, stats.halfnorm.logpdf(0.6))
    twin, ahead = copy.deepcopy(f), f.forecast(3, {"u": U[-3:]}, seed=2)
    assert_moments(ahead, "x", exact.mean[-3:, 0], exact.sd[-3:, 0])
    assert_moments(ahead, "y", exact.mean[-3:, 0], np.hypot(exact.sd[-3:, 0], 0.7))
    assert ahead["high"].dtype == np.int64
    assert f.update(y=0.1, u=0.2) == twin.update(y=0.1, u=0.2)
    with pytest.raises(ppl.Error, match="next 2 values of u"):
        f.forecast(2)


def test_rows_that_are_partly_missing():
    text = """
data y: real[T, 2]
x[0, :2] ~ Normal(0, 1)
for t in range(1, T):
    x[t, :2] ~ Normal(0.8 * x[t - 1], 0.6)
for t in range(T):
    y[t] ~ MvNormal(x[t], [[1, 0.5], [0.5, 1]])
"""
    y, eye = np.c_[GAPPY, GAPPY[::-1]], np.eye(2)
    exact = kalman(y, [0, 0], eye, 0.8 * eye, 0.36 * eye, eye, 0.5 + 0.5 * eye)
    assert_follows(online(text, particles=50_000), [{"y": row} for row in y], exact)
    with pytest.raises(ppl.Error, match="partly missing"):
        online(text.replace("MvNormal(", "MvStudentT(4, ")).update(y=[1.0, None])


def test_observations_that_feed_back():
    text = """
data y: real[T]
x[0] ~ Normal(0, 1)
for t in range(1, T):
    x[t] ~ Normal(0.8 * x[t - 1], 0.6)
    y[t] ~ Normal(x[t] + 0.5 * y[t - 1], 0.7)
"""
    f, y = online(text), [0.2, *GAPPY[1:]]
    with pytest.raises(ppl.Error, match=r"y\[0\] is missing"):
        f.update(y=None)
    for value in y:
        f.update(y=value)
    whole = smc(text, {"y": y})
    assert f.log_evidence == pytest.approx(whole.log_evidence, abs=0.1)
    assert f.mean("y") == pytest.approx(whole.filtered.mean("y")[-1], abs=0.06)


@pytest.mark.parametrize("switch", [340, 1500])
def test_time_goes_on_beyond_any_placeholder(switch):
    f = online(
        f"""
data y: real[T]
m[0] = 0
x[0] ~ Normal(0, 1)
for t in range(1, T):
    m[t] = t % 700 + (1000 if t >= {switch} else 0)
    x[t] ~ Normal(m[t] + 0 * x[t - 1], 1e-6)
y ~ Normal(x, 1e4)
""",
        particles=4,
    )
    f.update(y=0)
    for t in range(1, 1600):
        f.update(y=0)
        assert f.mean("x") == pytest.approx(t % 700 + 1000 * (t >= switch), abs=1e-4)


def test_memory_stays_constant():
    f = online(particles=100)
    f.update(y=0.0)
    tracemalloc.start()
    try:
        sizes = []
        for _ in range(2):
            for t in range(1000):
                f.update(y=np.sin(t))
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 4000  # half of one float for each step


def test_an_error_leaves_the_filter_as_it_was():
    text = AR.replace("real[T]", "int[T]").replace("Normal(x, 0.7)", "Poisson(exp(x))")
    f, twin = online(text, threshold=1, moves=1), online(text, threshold=1, moves=1)
    assert f.update(y=2) == twin.update(y=2)
    for bad, message in [
        ({"y": -3}, r"time step 1.*y\[1\] = -3"),
        ({"y": 1.5}, "int"),
        ({"y": [1, 2]}, "shape"),
        ({"z": 1}, "'z' is not one of"),
        (1.5, "by name"),
    ]:
        with pytest.raises(ppl.Error, match=message):
            f.update(bad)
    assert f.update(y=4) == twin.update(y=4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.8 * x[t - 1]", "t / T * x[t - 1]", "depends on the length"),
        ("0.8 * x[t - 1]", "x[t - 1] + mean(y)", "not arrived|later step"),
        ("0.8 * x[t - 1]", "x[t - 1] + x[0]", "ever further back"),
        ("x[0] ~ Normal(0, 1)", "x[0] ~ Normal(y[1], 1)", "not arrived|later step|before it is defined"),
        ("y ~ Normal(x, 0.7)", "s ~ HalfNormal(1)\ny ~ Normal(x, s)", "s is a parameter"),
    ],
)
def test_models_that_cannot_run_for_ever_are_refused(old, new, message):
    with pytest.raises(ppl.Error, match=message):
        online(AR.replace(old, new)).update(y=0.5)


@pytest.mark.parametrize("steps", [0, 5])
def test_a_saved_filter_goes_on_exactly(tmp_path, steps):
    f = driven(particles=300, threshold=0.9, moves=1, proposal=ppl.parse(AR_GUIDE))
    for t in range(steps):
        f.update(y=GAPPY[t], u=U[t])
    f.save(tmp_path / "filter")
    again = ppl.Filter.load(tmp_path / "filter")
    assert (again.steps, again.log_evidence) == (steps, f.log_evidence)
    assert not steps or (again.mean("high"), again.ess) == (f.mean("high"), f.ess)
    for t in range(steps, len(Y)):
        assert again.update(y=GAPPY[t], u=U[t]) == f.update(y=GAPPY[t], u=U[t])
    np.testing.assert_array_equal(again.particles("x"), f.particles("x"))


def test_a_python_model_must_be_passed_again(tmp_path):
    f = online(python_ar, {"noise": 0.9}, particles=50)
    f.update(y=0.5)
    f.save(tmp_path / "filter")
    with pytest.raises(ppl.Error, match="model=python_ar"):
        ppl.Filter.load(tmp_path / "filter")
    assert ppl.Filter.load(tmp_path / "filter", python_ar).update(y=1.0) == f.update(y=1.0)


def test_files_that_cannot_be_loaded(tmp_path):
    f, path = online(particles=50), tmp_path / "filter.npz"
    f.update(y=0.5)
    f.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"ppl_filter_format": 2}).encode()
    for changes, message in [
        ({"header": np.frombuffer(newer, np.uint8)}, "has format 2"),
        ({"track.x": np.zeros(3)}, "damaged"),
        ({"stream": np.array([{}])}, "damaged"),  # an array of objects would need pickle
    ]:
        np.savez(path, **arrays | changes)
        with pytest.raises(ppl.Error, match=message):
            ppl.Filter.load(path)
    for damaged in (b"", whole[:-30], whole[:900] + bytes(200) + whole[1100:]):
        path.write_bytes(damaged)
        with pytest.raises(ppl.Error, match="damaged"):
            ppl.Filter.load(path)
    with pytest.raises(ppl.Error, match="cannot save"):
        f.save(tmp_path / "absent" / "filter")
