import numpy as np
import pytest
from scipy import stats

import ppl
from ppl import MarkovChain
from ppl import kernels as k

BUMPS = np.exp(-((np.arange(20) - 4) ** 2) / 4) + 0.6 * np.exp(-((np.arange(20) - 14) ** 2) / 6)
BUMPS /= BUMPS.sum()
TABLE = ppl.parse("data p: real[K]\nx ~ Categorical(p)")
LOCAL_OR_RESTART = ppl.parse("""
data nu: real
down = arange(20) == maximum(current_x - 1, 0)
up = arange(20) == minimum(current_x + 1, 19)
x ~ Categorical(nu * (down + up) / 2 + (1 - nu) / 20)
""")
SPINS = ppl.parse("""
h ~ DiscreteUniform(-1, 1)
s[:3] ~ Bernoulli(0.4)
factor 0.9 * (s[0] == s[1]) + 0.7 * (s[1] == s[2]) - 0.5 * (s[0] == s[2]) + h * s[0]
require s[0] + s[1] + s[2] + h < 4
""")
FLIP = ppl.parse("i ~ Categorical([0.5, 0.3, 0.2])\nfor j in range(3):\n    if j == i:\n        s[j] ~ Bernoulli(0.8)")


def textbook(proposal, target):
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(proposal * np.minimum(1, proposal.T * target / (proposal * target[:, None])))
    return matrix + np.diag(1 - matrix.sum(1))


def test_proposals_compare_by_spectral_gap():
    walk, gaps = (np.eye(20, k=1) + np.eye(20, k=-1) + np.diag([1] + [0] * 18 + [1])) / 2, {}
    for nu in (0.1, 0.5, 0.99):
        chain = MarkovChain.from_kernel(TABLE, {"p": BUMPS}, k.mh(proposal=LOCAL_OR_RESTART, data={"nu": nu}))
        assert pytest.approx(textbook(nu * walk + (1 - nu) / 20, BUMPS), abs=1e-13) == chain.P
        assert chain.stationary() == pytest.approx(BUMPS)
        assert chain.is_reversible()
        gaps[nu] = chain.spectral_gap()
    assert gaps[0.1] > gaps[0.5] > 10 * gaps[0.99]


def test_the_gap_of_an_independence_sampler_is_the_least_ratio_of_proposal_to_target():
    chain = MarkovChain.from_kernel(TABLE, {"p": BUMPS}, k.mh(proposal=ppl.parse("x ~ DiscreteUniform(0, 19)")))
    assert chain.spectral_gap() == pytest.approx(1 / 20 / BUMPS.max())


def test_a_proposal_with_no_upper_bound():
    chain = MarkovChain.from_kernel(TABLE, {"p": BUMPS}, k.mh(proposal=ppl.parse("x ~ Poisson(current_x + 1)")))
    assert pytest.approx(textbook(stats.poisson.pmf(np.arange(20), np.arange(1, 21)[:, None]), BUMPS)) == chain.P


def test_the_gap_of_two_stage_gibbs_is_one_less_the_squared_correlation():
    chain = MarkovChain.from_kernel(ppl.parse("a ~ Bernoulli(0.5)\nb ~ Bernoulli(0.9 if a else 0.1)"))
    assert chain.states == [{"a": a, "b": b} for a in (0, 1) for b in (0, 1)]
    assert chain.spectral_gap() == pytest.approx(1 - 0.8**2)
    assert chain.distribution(1, {"b": 1, "a": 0}) == pytest.approx([0.09, 0.01, 0.09, 0.81])


def test_single_site_gibbs_is_trapped_by_an_equality_and_blocks_are_not():
    dice = ppl.parse("d[:2] ~ DiscreteUniform(1, 6)\nrequire d[0] + d[1] == 9")
    assert len(MarkovChain.from_kernel(dice).classes()) == 4
    assert MarkovChain.from_kernel(dice, kernel=k.gibbs()).spectral_gap() == pytest.approx(1)


def test_a_move_that_always_flips_is_periodic():
    flip = k.mh(proposal=ppl.parse("x ~ Bernoulli(1 - current_x)"))
    assert MarkovChain.from_kernel(ppl.parse("x ~ Bernoulli(0.5)"), kernel=flip).period() == 2


@pytest.mark.parametrize(
    "kernel",
    [
        k.gibbs(),
        k.gibbs(blocks=False),
        k.gibbs(blocks=False, scan="random"),
        k.mh(scale=1),
        k.mh(proposal=FLIP),
        k.mixture(k.mh(proposal=FLIP), [k.mh("h", scale=2), k.gibbs("s", blocks=False)], weights=[3, 1]),
    ],
    ids=repr,
)
def test_the_matrix_is_that_of_the_sampler(kernel):
    compiled = ppl.compile(SPINS)
    chain = MarkovChain.from_kernel(compiled, kernel=kernel)
    target = np.exp([compiled.log_joint(state) for state in chain.states])
    assert len(chain) == 23
    assert chain.stationary() == pytest.approx(target / target.sum())
    post = ppl.infer(compiled, method=kernel, draws=60_000, warmup=0, chains=1, seed=1)
    numbers = {(state["h"], *state["s"]): n for n, state in enumerate(chain.states)}
    path = np.array([numbers[tuple(row)] for row in np.column_stack([post["h"][0], post["s"][0]]).tolist()])
    counts = np.bincount(23 * path[:-1] + path[1:], minlength=23**2).reshape(23, 23)
    visits = counts.sum(1, keepdims=True)
    tails = np.minimum(stats.binom.cdf(counts, visits, chain.P), stats.binom.sf(counts - 1, visits, chain.P))
    assert tails.min() > 1e-4 / counts.size


@pytest.mark.parametrize(
    ("model", "kernel", "message"),
    [
        ("x ~ Normal(0, 1)", None, "x is continuous"),
        ("x ~ Poisson(1)", None, "too many values"),
        ("x[:40] ~ Bernoulli(0.5)", None, "1e12 combinations"),
        ("x[:13] ~ Bernoulli(0.5)", None, "8,192 possible states"),
        ("x[:2] ~ Bernoulli(0.5)\nrequire (x[0] + 2 * x[1]) ** 2 == 2", None, "0 possible states"),
        ("x ~ Binomial(20, 0.5)", k.mh(), "no fixed transition matrix"),
        ("x ~ Bernoulli(0.5)", k.custom(lambda state, context: None), "no fixed transition matrix"),
        ("x ~ Bernoulli(0.5)", "gibbs", "expected a kernel"),
    ],
)
def test_mistakes(model, kernel, message):
    with pytest.raises(ppl.Error, match=message):
        MarkovChain.from_kernel(ppl.parse(model), kernel=kernel)
