import numpy as np
import pytest

import ppl

MODEL = ppl.compile(ppl.parse("x ~ Normal(0, 1)\nfactor -x**2"))
CALLS = {
    "chains": lambda seed: ppl.infer(MODEL, method="mh", draws=20, warmup=20, seed=seed)["x"],
    "weighted": lambda seed: ppl.infer(MODEL, method="is", draws=200, seed=seed)["x"],
    "simulate": lambda seed: ppl.simulate(ppl.parse("x ~ Normal(0, 1)"), draws=20, seed=seed)["x"],
    "optimize": lambda seed: ppl.optimize(MODEL, method="anneal", iterations=20, polish=False, seed=seed)["x"],
    "finite": lambda seed: ppl.MarkovChain([[0.5, 0.5], [0.5, 0.5]]).simulate(80, seed=seed),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "make",
    [
        np.random.default_rng,
        np.random.RandomState,
        np.random.Philox,
        lambda n: np.random.Generator(np.random.MT19937(n)),
    ],
)
def test_a_generator_decides_the_draws_and_moves_on(call, make):
    generator, run = make(1), CALLS[call]
    first = run(generator)
    assert np.array_equal(first, run(make(1)))
    assert not np.array_equal(first, run(generator))
