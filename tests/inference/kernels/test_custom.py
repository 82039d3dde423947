import numpy as np
import pytest

import ppl
from ppl import kernels as k
from tests.exact import assert_mean_of, assert_moments

MODEL = ppl.parse("s ~ Gamma(3, 2)\nx[:2] ~ Normal(s, 1)")
SHORT = {"draws": 2000, "warmup": 200, "chains": 2, "seed": 1}


def adaptive_walk(state, context):
    new = {"s": state["s"] + context.memory["scale"] * context.rng.normal()}
    accepted = np.log(context.rng.uniform()) < context.log_density(new) - context.log_density()
    if context.warming_up:
        context.memory["scale"] = context.memory["scale"] * (1.1 if accepted else 0.93)
    context.stats["scale"] = context.memory["scale"]
    return state | new if accepted else None


def test_a_kernel_that_adapts_and_records():
    kernel = k.custom(adaptive_walk, "s", memory={"scale": 100}, stats=["scale"])
    post = ppl.infer(MODEL, method=kernel, **SHORT)
    assert_moments(post, "s", 1.5, np.sqrt(3) / 2)
    assert_moments(post, "x", 1.5, np.sqrt(1.75))
    scale = post.stats["scale"]
    assert np.all(scale == scale[:, :1]) and scale.max() < 5 and scale[0, 0] != scale[1, 0]


def test_one_seed_gives_one_answer_on_any_number_of_threads():
    kernel = k.custom(adaptive_walk, "s", memory={"scale": 1}, stats="scale")
    one, two = (ppl.infer(MODEL, method=kernel, draws=50, warmup=20, seed=1, workers=n)["s"] for n in (1, 2))
    assert np.array_equal(one, two)


def test_the_context_gives_the_density_and_its_gradient():
    compiled, seen = ppl.compile(MODEL), []

    def look(state, context):
        seen.append((state, context.log_density({"s": 2}), context.grad({"s": 2}), context.log_density({"s": -1})))

    ppl.infer(compiled, method=k.custom(look, "s"), draws=2, warmup=0, chains=1, seed=1)
    state, value, gradient, outside = seen[-1]
    assert value == pytest.approx(compiled.log_joint(state | {"s": 2}))
    assert gradient["x"] == pytest.approx(2 - state["x"])
    assert outside == -np.inf


def test_inside_tempering_the_density_is_the_tempered_one():
    kernel = k.tempering(k.custom(adaptive_walk, memory={"scale": 1}, stats="scale"), powers=[1, 0.1])
    post = ppl.infer(ppl.parse("s ~ Normal(0, 1)\nfactor -2 * (s - 1) ** 2"), method=kernel, **SHORT | {"chains": 1})
    assert_mean_of(post, "s", lambda s: (s - 0.8) ** 2, 0.2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda state, context: 1 / 0, "raised ZeroDivisionError"),
        (lambda state, context: 2.0, "returned a float"),
        (lambda state, context: {"s": -1}, "zero density"),
        (lambda state, context: {"s": np.nan}, "zero density"),
        (lambda state, context: {"s": [1, 2]}, "shape"),
        (lambda state, context: {"t": 1}, "no latent 't'"),
        (lambda state, context: {"x": [0, 0]}, "changed x"),
        (lambda state, context: context.stats.update(rate=1), "Declare it with stats="),
        (lambda state, context: context.memory.update(size=1), "Declare it with memory="),
    ],
)
def test_a_breach_of_the_contract_is_an_error(function, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.infer(MODEL, method=k.custom(function, "s"), **SHORT)


@pytest.mark.parametrize("shape", [2, 3])
def test_the_joint_distribution_test_judges_a_kernel_that_reads_the_data(shape):
    def conjugate(state, context):
        return {"rate": context.rng.gamma(shape + context.data["y"].sum(), 1 / 4)}

    model = ppl.parse("data y: int[N]\nrate ~ Gamma(2, 1)\ny ~ Poisson(rate)")
    assert ppl.geweke(model, {"y": [3, 1, 4]}, k.custom(conjugate, "rate"), seed=1).passed == (shape == 2)


def test_a_kernel_that_ignores_the_temperature_is_refused():
    def exact(state, context):
        return {"x": context.rng.normal(state["s"], 1, 2)}

    assert_moments(ppl.infer(MODEL, method=k.custom(exact, "x"), **SHORT), "x", 1.5)
    with pytest.raises(ppl.Error, match="ignores the temperature"):
        ppl.infer(MODEL, method=k.tempering(k.custom(exact, "x")), **SHORT)
