import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl import kernels
from ppl.codegen.native import Kernel
from ppl.inference.calibration.joint import fractional_ranks
from ppl.results.calibration import Calibration
from tests.inference.calibration.models import model

RARELY = 1e-4
QUICK = {"draws": 200, "warmup": 50, "seed": 1, "false_alarm": RARELY}


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("normal", "gibbs", {}),
        ("normal", "is", {"draws": 2000}),
        *[long("normal", method, {}) for method in ("nuts", "hmc", "mala", "mh", "slice", "smc")],
        long("normal", "rejection", {"draws": 200}),
        long("normal", "ula", {"step_size": 0.01, "thin": 20}),
        long("normal", kernels.tempering(replicas=3), {}),
        *[long(name, "auto", {}) for name in ("groups", "hidden chain", "change point", "steps")],
        long("constrained", "nuts", {}),
        long("regression", "auto", {"recompile": True, "replications": 100}),
        long("robust line", "gibbs", {"recompile": True, "replications": 100}),
        long("walk", "smc", {"particles": 1000, "draws": 200}),
        long("unknown walk", "pmmh", {"particles": 50}),
        long("unknown walk", "pgibbs", {"particles": 10}),
        long("components", "rjmcmc", {}),
    ],
    ids=str,
)
def test_a_method_is_calibrated(name, method, options):
    result = ppl.calibrate(*model(name), method, false_alarm=RARELY, seed=1, **options)
    assert result.passed, result


@pytest.mark.parametrize("method", ["gibbs", "nuts", "auto"])
def test_one_compilation_serves_all_replications(method, monkeypatch):
    compile_, counts = Kernel.__init__, []

    def counted(*args, **kwargs):
        counts[-1] += 1
        compile_(*args, **kwargs)

    monkeypatch.setattr(Kernel, "__init__", counted)
    for replications in (2, 6):
        counts.append(0)
        ppl.calibrate(*model("normal"), method, replications=replications, **QUICK)
    assert counts[0] == counts[1] > 0


def test_an_executor_gives_the_same_ranks():
    with ThreadPoolExecutor(2) as pool:
        there, here = (
            ppl.calibrate(*model("normal"), "nuts", replications=25, executor=e, **QUICK) for e in (pool, None)
        )
    np.testing.assert_array_equal(there.ranks, here.ranks)


def test_missing_entries_stay_missing_and_are_ranked():
    result = ppl.calibrate(model("normal")[0], {"y": [1, None, 2]}, "gibbs", replications=20, **QUICK)
    assert result.elements == ["y[1]", "m", "t", "log-likelihood"] and result.passed


def test_a_python_model_with_labels_and_a_held_latent():
    @ppl.model
    def shares(group, y):
        scale = ppl.sample("scale", ppl.HalfFlat())
        alpha = ppl.sample("alpha", ppl.Normal(0, scale), shape=2)
        ppl.deterministic("one", ppl.sample("w", ppl.Dirichlet(np.ones(3))).sum())
        ppl.observe(y, ppl.Normal(alpha[group], 1))

    data = {"group": ["b", "a"], "y": [0.0, 0.0]}
    result = ppl.calibrate(shares, data, "nuts", given={"scale": 2}, **QUICK)
    assert result.passed and result.elements[:2] == ["alpha[a]", "alpha[b]"]
    with pytest.raises(ppl.Error, match="scale has an improper prior"):
        ppl.calibrate(shares, data)


def test_a_chain_that_is_too_slow_fails_with_a_remark():
    result = ppl.calibrate(*model("normal"), kernels.mh(scale=0.01), replications=100, **QUICK)
    assert not result and "too narrow" in str(result) and "try more draws" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["failing"] == result.failing


def test_the_rank_plot_has_a_panel_for_each_element():
    pytest.importorskip("matplotlib")
    figure = ppl.calibrate(*model("normal"), "gibbs", replications=20, **QUICK).plot("m", "t")
    assert [axes.get_title() or axes.get_title("left") for axes in figure.axes] == ["m", "t"]


def test_ranks_are_uniform_with_ties_and_with_elements_that_come_and_go():
    generator = np.random.default_rng(0)
    values = np.where(generator.random((6, 40_000)) < 0.5, generator.integers(3, size=(6, 40_000)), np.nan)
    ranks = fractional_ranks(values[0], values[1:], generator)
    np.testing.assert_array_equal(np.isnan(ranks), np.isnan(values[0]))
    assert stats.kstest(ranks[ranks == ranks], "uniform").pvalue > RARELY


@pytest.mark.parametrize(("elements", "replications"), [(1, 5), (1, 200), (20, 50)])
def test_false_alarms_are_no_more_frequent_than_stated(elements, replications):
    generator, names = np.random.default_rng(0), [("x", f"x[{n}]") for n in range(elements)]
    alarms = sum(not Calibration("", names, generator.random((elements, replications)), 0.1) for _ in range(1000))
    assert 20 < alarms <= stats.binom.isf(RARELY, 1000, 0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replications": 1}, "replications must be"),
        ({"false_alarm": 1}, "false_alarm must be"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"keep": "m"}, "no keep="),
        ({"method": "nuts", "taget_accept": 0.9}, "Did you mean 'target_accept'"),
        ({"model": ppl.parse("x ~ Normal(0, 1)\nfactor -x")}, "factor"),
        ({"model": ppl.parse("data y: real\ny ~ Normal(0, 1)")}, "no latents"),
        ({"data": None}, "its size N is needed"),
    ],
)
def test_bad_calls_are_named(arguments, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.calibrate(**dict(zip(("model", "data"), model("normal"), strict=True)) | arguments)
