"""Every Markov chain method keeps all of its state where a snapshot finds it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import ppl
from ppl import kernels
from ppl.inference.running import remote
from tests.inference.calibration.models import model
from tests.runs import assert_same_draws


def counting(state, context):
    context.memory["calls"] += 1
    proposed = {"m": state["m"] + context.rng.normal() * (1 + context.memory["calls"] % 2)}
    return proposed if -context.rng.exponential() < context.log_density(proposed) - context.log_density() else None


CASES = {
    "ula": ("normal", "ula", {"step_size": 0.01}),
    "sgld": ("logistic", "sgld", {"step_size": 0.01, "batch_size": 2}),
    "summed out": ("hidden chain", "auto", {"target_accept": 0.8}),
    "non-centred": ("groups", "auto", {"target_accept": 0.8}),
    "gibbs": ("volatility", "gibbs", {}),
    "metropolis": ("mixture", "mh", {}),
    "pmmh": ("unknown walk", "pmmh", {"particles": 20}),
    "pgibbs": ("unknown walk", "pgibbs", {"particles": 5}),
    "collapsed jumps": ("selection", "rjmcmc", {}),
    "jumps": ("steps", "rjmcmc", {}),
    "list": (["normal", "robust"], "rjmcmc", {}),
    "tempering": ("normal", kernels.tempering(replicas=3), {}),
    "mixture": ("normal", kernels.mixture(kernels.nuts(), kernels.mh(scale=0.5)), {}),
    "custom": ("normal", kernels.custom(counting, "m", memory={"calls": 0}), {}),
}


def with_data(name):
    prior, sizes = model(name)
    return prior, sizes | {"y": ppl.simulate(prior, sizes, draws=1, seed=1)["y"][0, 0]}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_extending_resuming_and_an_executor_change_no_draw(case, tmp_path, monkeypatch):
    names, method, options = CASES[case]
    if isinstance(names, list):
        target, data = [model(name)[0] for name in names], with_data(names[0])[1]
    else:
        target, data = with_data(names)

    def run(draws, **more):
        return ppl.infer(target, data, method, draws=draws, warmup=150, chains=2, thin=2, seed=1, **options, **more)

    whole, first = run(120), run(45, checkpoint=tmp_path / "run")
    assert_same_draws(ppl.extend(first, 75), whole)
    resumed = run(120, checkpoint=tmp_path / "run")
    assert_same_draws(resumed, whole)
    assert (str(resumed), resumed.plan) == (str(whole), whole.plan)
    monkeypatch.setattr(remote, "LEG_SECONDS", 1e-4)
    monkeypatch.setattr(remote, "_LEG_FLOATS", 500)
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(run(120, executor=pool), whole)
