"""Every kernel and jump leaves the joint distribution invariant."""

import numpy as np
import pytest

import ppl
from ppl import kernels
from tests.inference.calibration.models import model

RARELY = 1e-4
DRIFTING = "t ~ LogNormal(log(current_t) + 0.3, 0.5)"


def exact_mean(state, context):
    y = context.data["y"]
    precision = 1 + len(y) * state["t"]
    return {"m": context.rng.normal(state["t"] * y.sum() / precision, precision**-0.5)}


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


METHODS = [
    *[("normal", method, {}) for method in ("nuts", "hmc", "mala", "mh", "slice", "gibbs")],
    *[long("constrained", method, {}) for method in ("nuts", "hmc", "mala", "mh", "slice", "gibbs", "auto")],
    long("regression", "nuts", {"metric": "dense"}),
    long("logistic", "auto", {}),
    long("normal", "gibbs", {"scan": "random"}),
    ("feedback", "gibbs", {}),
    *[long(name, "gibbs", {}) for name in ("conjugate", "groups", "regression", "logistic", "mixture", "counts")],
    *[long(name, "gibbs", {}) for name in ("change point", "hidden chain", "unknown walk", "volatility")],
    *[long(name, "gibbs", {}) for name in ("thinned count", "causes", "tied dice", "robust line")],
    *[long(name, "mh", {}) for name in ("mixture", "counts")],
    # An option of NUTS makes auto choose among the plans that sum out and non-centre.
    *[long(name, "auto", {"target_accept": 0.8}) for name in ("groups", "mixture", "change point", "hidden chain")],
    *[long(name, "auto", {}) for name in ("groups", "volatility", "feedback")],
    long("unknown walk", "pgibbs", {"particles": 4}),
    long("volatility", "pgibbs", {"particles": 4}),
    long("branches", "rjmcmc", {}),
    *[long(name, "rjmcmc", {}) for name in ("nested terms", "selection", "logistic selection", "components")],
    *[long(name, "rjmcmc", {}) for name in ("labelled components", "steps", "tied sizes")],
]
KERNELS = {
    "proposal": lambda: kernels.mh(proposal=ppl.parse(DRIFTING)),
    "fixed walk": lambda: kernels.mh("m", "t", scale=0.7),
    "one at a time": lambda: kernels.gibbs("t", "m", blocks=False),
    "cycle": lambda: [kernels.nuts("m"), kernels.slice("t")],
    "mixture": lambda: kernels.mixture(kernels.mala(), kernels.gibbs(), kernels.hmc("t"), weights=[2, 1, 1]),
    "custom": lambda: kernels.custom(exact_mean, "m"),
}


@pytest.mark.parametrize(("name", "method", "options"), METHODS, ids=str)
def test_a_method_is_invariant(name, method, options):
    result = ppl.geweke(*model(name), method, replications=10_000, false_alarm=RARELY, seed=1, **options)
    assert result.passed, result


@pytest.mark.parametrize("name", KERNELS)
def test_a_composed_kernel_is_invariant(name):
    replications = 300 if name == "custom" else 5000
    result = ppl.geweke(*model("normal"), KERNELS[name](), replications=replications, false_alarm=RARELY, seed=1)
    assert result.passed, result


@pytest.mark.long
def test_a_users_own_jump_is_invariant():
    up = "require current_m == 0\nu ~ Beta(2, 3)\nm = 1\nc = log(current_s) + u\nd = 0.5 + 1.5 * u"
    down = "require current_m == 1\nm = 0\nu = (current_d - 0.5) / 1.5\ns = exp(current_c - u)"
    options = {"moves": [(ppl.parse(up), ppl.parse(down))], "automatic": False, "replications": 10_000}
    result = ppl.geweke(*model("branches"), "rjmcmc", false_alarm=RARELY, seed=1, **options)
    assert result.passed, result


def test_unadjusted_langevin_is_off_by_its_step():
    normal = ppl.parse("data y: real\nm ~ Normal(0, 1)\ny ~ Normal(m, 1)")
    assert ppl.geweke(normal, None, "ula", step_size=0.005, false_alarm=RARELY, seed=1).passed
    assert "m" in ppl.geweke(normal, None, "ula", step_size=0.5, false_alarm=RARELY, seed=1).failing


def test_one_seed_gives_one_answer():
    first, second = (ppl.geweke(*model("normal"), "gibbs", replications=50, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.ranks, second.ranks)
    assert first.elements == ["y[0]", "y[1]", "y[2]", "m", "t", "log-likelihood"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("is", "ppl.calibrate"),
        ("pmmh", "ppl.calibrate"),
        (kernels.tempering(), "ppl.calibrate"),
        (kernels.custom(lambda state, context: None), "never moved"),
    ],
    ids=["is", "pmmh", "tempering", "still"],
)
def test_what_it_cannot_judge_is_refused(method, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.geweke(*model("normal"), method, replications=5, warmup=0, seed=1)
