import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import ppl
from ppl import kernels as k
from ppl.inference.compiled import program_of
from ppl.inference.kernels.base import whole_step
from ppl.inference.running.driver import start_chain
from ppl.runtime.jit import KERNEL, prototype
from tests.exact import assert_mean_of, assert_moments

COUPLED = ppl.parse("""
z ~ Bernoulli(0.3)
x ~ Normal(z, 1)
s ~ Gamma(3 + z, 2)
""")
TWO_MODES = ppl.parse("""
x ~ Uniform(-50, 50)
factor log(0.25 * exp(logpdf(Normal(-12, 0.5), x)) + 0.75 * exp(logpdf(Normal(12, 0.5), x)))
""")
ANYWHERE = k.mh(proposal=ppl.parse("x ~ Uniform(-50, 50)"))
LEFT = {"x": -12.0}


def assert_coupled(post):
    assert_moments(post, "z", 0.3)
    assert_moments(post, "x", 0.3, np.sqrt(1.21))
    assert_moments(post, "s", 1.65, np.sqrt(3.3 / 4 + 0.21 / 4))


@pytest.mark.parametrize(
    "kernel",
    [
        k.auto(),
        k.mh(),
        k.nuts("x"),
        k.cycle(k.hmc("s"), k.mala("x"), k.mh("z")),
        [k.slice("x", "s"), k.gibbs("z")],
        k.gibbs(blocks=False, scan="random"),
        k.mh(scale=1.0),
        k.mixture(k.nuts(), k.gibbs("z"), [k.mh("x"), k.mixture(k.mh("s", scale=1), k.slice("s"))], weights=[1, 2, 1]),
        k.tempering(k.mh("x"), replicas=3, hottest=0.3),
        [k.tempering(k.gibbs(), powers=[1, 0.5]), k.nuts()],
    ],
    ids=repr,
)
def test_every_composition_has_the_same_target(kernel):
    assert_coupled(ppl.infer(COUPLED, method=kernel, draws=4000, warmup=300, chains=2, seed=1))


def test_the_plan_shows_what_was_filled_in():
    post = ppl.infer(COUPLED, method=k.slice("x"), draws=10, warmup=10, seed=1)
    assert post.plan[0].startswith("x: slice")
    assert {name for line in post.plan if ": " in line for name in line.split(":")[0].split(", ")} >= {"x", "s", "z"}


def test_a_kernel_of_no_weight_leaves_its_latents_to_auto():
    assert_coupled(ppl.infer(COUPLED, method=k.mixture(k.mh("x"), k.mh("s"), weights=[1, 0]), draws=3000, seed=1))


def test_a_mixture_crosses_modes_that_a_random_walk_cannot():
    walk = k.mh("x", scale=1.0)
    alone = ppl.infer(TWO_MODES, method=walk, draws=20_000, init=LEFT, seed=1)
    assert alone["x"].max() < 0
    post = ppl.infer(TWO_MODES, method=k.mixture(walk, ANYWHERE, weights=[4, 1]), draws=40_000, init=LEFT, seed=1)
    assert assert_mean_of(post, "x", lambda x: x > 0, 0.75) < 0.03
    chosen = post.stats["chosen"]
    assert abs(chosen.mean() - 0.2) < 5 * np.sqrt(0.16 / chosen.size)
    assert np.array_equal(np.isnan(post.stats["acceptance_rate"]), chosen == 1)


@pytest.mark.parametrize("inner", [k.mh(scale=2.0), k.nuts(), k.gibbs()], ids=repr)
def test_tempering_weighs_separated_modes(inner):
    post = ppl.infer(TWO_MODES, method=k.tempering(inner), draws=12_000, chains=2, init=LEFT, seed=1)
    assert assert_mean_of(post, "x", lambda x: x > 0, 0.75) < 0.04
    assert_mean_of(post, "x", lambda x: (np.abs(x) - 12) ** 2, 0.25)
    assert post.stats["round_trips"][:, -1].min() > 10


def test_tempering_with_data_missing_entries_and_a_prior_that_stays_whole():
    model = ppl.parse("data y: real[3]\nx ~ Normal(0.5, 2)\ny ~ Normal(x**2, 0.5)")
    post = ppl.infer(model, {"y": [9, np.nan, 9.2]}, k.tempering(k.nuts()), draws=3000, chains=2, seed=1)

    def mass(low, high):
        return integrate.quad(
            lambda x: stats.norm.pdf(x, 0.5, 2) * stats.norm.pdf([9, 9.2], x**2, 0.5).prod(), low, high
        )[0]

    assert assert_mean_of(post, "x", lambda x: x > 0, mass(2, 4) / (mass(2, 4) + mass(-4, -2))) < 0.03


def test_tempering_flattens_a_prior_that_is_a_mixture():
    model = ppl.parse("x ~ Mixture([0.25, 0.75], Normal([-12, 12], 0.5))\nw ~ Normal(0, 1)\nfactor -w**2")
    post = ppl.infer(model, method=k.tempering(k.nuts()), draws=3000, chains=2, seed=1)
    assert assert_mean_of(post, "x", lambda x: x > 0, 0.75) < 0.04


def test_a_ladder_that_nothing_climbs_is_reported():
    model = ppl.parse("x[:50] ~ Normal(0, 1)\nfactor -1000 * x**2")
    with pytest.warns(ppl.InferenceWarning, match="hottest replica"):
        ppl.infer(model, method=k.tempering(k.nuts(), replicas=2), draws=200, warmup=100, chains=1, seed=1)


@pytest.mark.parametrize("kernel", [k.nuts("b"), k.mh("m", scale=1), k.tempering(replicas=3, hottest=0.1)], ids=repr)
def test_jumps_fill_in_for_a_model_of_varying_dimension(kernel):
    model = "data y: real\nm ~ Normal(0, 1)\nn ~ DiscreteUniform(1, 3)\nb[:n] ~ Normal(m, 1)\ny ~ Normal(sum(b), 1)"
    post, n = ppl.infer(ppl.parse(model), {"y": 4}, kernel, draws=4000, chains=2, seed=1), np.arange(1, 4)
    weights = stats.norm.pdf(4, 0, np.sqrt(n**2 + n + 1))
    assert_moments(post, "n", np.average(n, weights=weights))
    assert_moments(post, "m", np.average(4 * n / (n**2 + n + 1), weights=weights))


def counting(state, context):
    context.memory["calls"] += 1
    new = {"x": state["x"] + context.rng.normal() / np.log(2 + context.memory["calls"])}
    return new if np.log(context.rng.uniform()) < context.log_density(new) - context.log_density() else None


def test_memory_is_all_that_a_transition_needs_to_resume():
    inner = k.mixture(k.nuts(), k.mh("s", scale=1), k.custom(counting, "x", memory={"calls": 0}))
    program = program_of(COUPLED)
    step = whole_step(program, k.tempering(inner, replicas=3))

    def advance(transition, iterations):
        statistics, entry = np.zeros(len(step.statistics)), prototype(KERNEL)(int(transition.context[0]))
        for n in iterations:
            if n in transition.pauses:
                transition.adapt(n)
            entry(transition.context.ctypes.data, statistics.ctypes.data, None, n)
        transition.raise_failure()

    first, second = (start_chain(program, np.random.SeedSequence(seed), 200) for seed in (1, 2))
    original, resumed = step.start(first), step.start(second)
    advance(original, range(-200, -131))
    for source, target in zip(
        [first.state, first.stream, *original.memory], [second.state, second.stream, *resumed.memory], strict=True
    ):
        target[...] = source
    second.generator.bit_generator.state = first.generator.bit_generator.state
    advance(original, range(-131, 30))
    advance(resumed, range(-131, 30))
    assert np.array_equal(first.state, second.state)


def test_a_kernel_can_be_sent_to_another_process():
    kernel = k.tempering(k.mixture(k.nuts("x"), ANYWHERE, k.custom(counting, memory={"calls": 0})))
    assert repr(pickle.loads(pickle.dumps(kernel))) == repr(kernel)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda: k.nuts("xx"), "Did you mean 'x'"),
        (lambda: k.nuts("z"), "z, which is discrete"),
        (lambda: k.nuts(3), "names of latents"),
        (lambda: k.nuts, r"Call it: ppl.kernels.nuts\(\)"),
        (lambda: counting, "ppl.kernels.custom"),
        (lambda: k.cycle(), "at least one"),
        (lambda: k.cycle("nuts"), "expected a kernel"),
        (lambda: k.mixture(k.mh(), weights=[1, 2]), "1 kernels, but 2 weights"),
        (lambda: k.mixture(k.mh(), k.mh(), weights=[1, -2]), "0 or more"),
        (lambda: k.tempering(powers=[0.5, 0.1]), "must hold 1"),
        (lambda: k.tempering(k.tempering()), "again"),
        (lambda: k.mh(scale=1, target_accept=0.3), "only one of"),
    ],
)
def test_mistakes(method, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.infer(COUPLED, method=method())


def test_options_belong_to_the_kernels():
    with pytest.raises(ppl.Error, match="no option 'target_accept'"):
        ppl.infer(COUPLED, method=k.nuts(), target_accept=0.9)
