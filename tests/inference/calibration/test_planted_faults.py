"""The checks can fail: each fault is planted in the product's own code, which passes without it."""

import re
from dataclasses import replace

import pytest

import ppl
from ppl import kernels
from ppl.compiler import transforms
from ppl.distributions.continuous import Gamma
from ppl.graph.expr import const
from ppl.inference.kernels.hastings import Hastings
from ppl.inference.particles import engine
from ppl.inference.particles.cloud import Cloud
from tests.inference.calibration.models import model

STRICT = {"false_alarm": 1e-4, "seed": 1}


def drop_the_jacobian(patch):
    to_interval = transforms.to_interval
    patch.setattr(transforms, "to_interval", lambda *args: replace(to_interval(*args), log_jacobian=const(0.0)))


def drop_the_hastings_term(patch):
    patch.setattr(Hastings, "log_proposal", lambda self, code: const(0.0))


def add_one_to_the_conjugate_shape(patch):
    """In the draw alone, where the sweep's own comparison of its algebra with the log joint cannot see it."""
    from ppl.compiler.conditionals import families

    class OffByOne(Gamma):
        def __init__(self, shape, rate):
            super().__init__(shape, rate=rate)
            self.wrong = Gamma(shape + 1, rate=rate)

        def draw(self, code):
            return self.wrong.draw(code)

    patch.setattr(families, "Gamma", OffByOne)


def drop_weights_when_not_resampling(patch):
    try_to_reach = Cloud.try_to_reach

    def in_half_steps(self, stop):
        while self.half_step < stop:
            if not try_to_reach(self, self.half_step + 1):
                return False
            if self.half_step % 2 and not self.numbers[engine.RESAMPLED]:
                self.blocks[:, engine.LOG_WEIGHT], self.numbers[engine.LOG_MEAN] = 0, 0
        return True

    patch.setattr(Cloud, "try_to_reach", in_half_steps)


def multiplying():
    return kernels.mh(proposal=ppl.parse("rate ~ LogNormal(log(current_rate), 0.6)"))


FAULTS = {
    "jacobian": (drop_the_jacobian, lambda: "nuts", "too low"),
    "hastings": (drop_the_hastings_term, multiplying, "too low"),
    "conjugate": (add_one_to_the_conjugate_shape, lambda: "gibbs", "too high"),
}


@pytest.mark.parametrize("check", [pytest.param("calibrate", marks=pytest.mark.long), "geweke"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_kernel_is_caught_and_its_variable_named(fault, check, monkeypatch):
    plant, method, symptom = FAULTS[fault]
    options = STRICT | ({"draws": 400, "warmup": 100} if check == "calibrate" else {})
    assert getattr(ppl, check)(*model("rate"), method(), **options).passed
    plant(monkeypatch)
    result = getattr(ppl, check)(*model("rate"), method(), **options)
    assert not result.passed and "rate" in result.failing
    assert "FAILED" in str(result) and re.search(rf"^rate .* {symptom}$", str(result), re.MULTILINE)


@pytest.mark.long
def test_weights_dropped_when_resampling_is_skipped_are_caught(monkeypatch):
    options = STRICT | {"particles": 500, "draws": 100, "threshold": 0.3, "replications": 100}
    assert ppl.calibrate(*model("walk"), "smc", **options).passed
    drop_weights_when_not_resampling(monkeypatch)
    assert not ppl.calibrate(*model("walk"), "smc", **options).passed


def test_a_sampler_that_ignores_the_data_is_caught_by_the_log_likelihood():
    from_prior = kernels.custom(lambda state, context: {"rate": context.rng.gamma(3, 0.5)})
    result = ppl.calibrate(model("rate")[0], {"N": 20}, from_prior, draws=40, warmup=0, replications=100, **STRICT)
    assert result.failing == ["log-likelihood"]
