import math
import pickle

import numpy as np
import pytest
from scipy import sparse, stats

import ppl
from ppl import MarkovChain

THREE = np.array([[0, 1, 0], [0, 0.1, 0.9], [0.6, 0.4, 0]])
LIMIT = np.array([27, 50, 45]) / 122
FORMS = pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])


def ring(size, forward, backward):
    shift = sparse.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    return forward * shift + backward * shift.T + (1 - forward - backward) * sparse.eye_array(size)


def ruin(size, up):
    matrix = np.diag([up] * size, 1) + np.diag([1 - up] * size, -1)
    matrix[[0, -1]] = np.eye(size + 1)[[0, -1]]
    return MarkovChain(matrix)


def assert_frequencies(draws, chances):
    assert stats.chisquare(np.bincount(draws, minlength=len(chances)), len(draws) * np.array(chances)).pvalue > 1e-4


@FORMS
def test_the_three_state_chain(form):
    chain = MarkovChain(form(THREE))
    assert chain.stationary() == pytest.approx(LIMIT, abs=1e-15)
    assert chain.distribution(1, [0.5, 0.2, 0.3]) == pytest.approx([0.18, 0.64, 0.18])
    assert chain.distribution(13) == pytest.approx(np.linalg.matrix_power(THREE, 13))
    assert chain.distribution(10**15, 0) == pytest.approx(LIMIT)
    assert chain.spectral_gap() == pytest.approx(1 - math.sqrt(0.54))  # a complex pair, whose product is det P
    assert (chain.is_irreducible(), chain.period(), chain.is_reversible()) == (True, 1, False)
    assert sparse.issparse(chain.P) == (form is not np.array)
    assert pickle.loads(pickle.dumps(chain)).stationary() == pytest.approx(LIMIT)


@pytest.mark.parametrize("stay", np.arange(7) / 6)
def test_the_two_state_chain(stay):
    chain, second = MarkovChain([[stay, 1 - stay], [1 - stay, stay]]), abs(2 * stay - 1)
    assert chain.spectral_gap() == pytest.approx(1 - second)
    assert chain.period() == (2 if stay == 0 else 1)
    assert chain.is_irreducible() == (stay < 1)
    assert chain.is_reversible()
    if stay < 1:
        assert chain.stationary() == pytest.approx([0.5, 0.5])
        assert chain.total_variation(3) == pytest.approx(second**3 / 2)
    assert chain.mixing_time(0.01) == next((n for n in range(99) if second**n / 2 <= 0.01), math.inf)


def test_classes_periods_and_absorption():
    chain = ruin(5, 0.4)
    assert chain.classes() == [[0], [1, 2, 3, 4], [5]]
    assert chain.classes(closed=True) == [[0], [5]]
    assert (chain.period(), chain.period(2), chain.spectral_gap()) == (1, 2, 0)
    won = (1 - 1.5**2) / (1 - 1.5**5)
    assert chain.stationary(2) == pytest.approx([1 - won, 0, 0, 0, 0, won])
    assert chain.total_variation(chain.mixing_time(1e-3, 2), 2) <= 1e-3
    with pytest.raises(ppl.Error, match="2 closed classes"):
        chain.stationary()
    assert MarkovChain(ring(6, 1, 0)).period() == 6
    assert MarkovChain([[0, 1], [0, 1]]).period(0) == 0
    assert MarkovChain([[0.7, 0.3], [0, 1]]).spectral_gap() == pytest.approx(0.3)
    assert MarkovChain([[1]]).spectral_gap() == 1


@pytest.mark.parametrize("seed", range(8))
def test_random_chains_against_brute_force(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.uniform(size=(7, 7)) * (generator.uniform(size=(7, 7)) < 0.25) + 0.1 * np.eye(7)
    matrix /= matrix.sum(1, keepdims=True)
    chain, start = MarkovChain(matrix), generator.dirichlet(np.ones(7))
    limit = start @ np.linalg.matrix_power(matrix, 2**14)
    assert chain.stationary(start) == pytest.approx(limit, abs=1e-9)
    assert chain.spectral_gap() == pytest.approx(1 - np.sort(abs(np.linalg.eigvals(matrix)))[-2], abs=1e-7)
    distances = [abs(start @ np.linalg.matrix_power(matrix, n) - limit).sum() / 2 for n in range(500)]
    assert chain.mixing_time(0.01, start) == np.argmax(np.array(distances) <= 0.01)


def test_rare_transitions_keep_their_digits():
    rates = np.array([1e-17, 2e-17, 0.5])
    chain = MarkovChain(np.diag(1 - rates) + np.roll(np.diag(rates), 1, axis=1))
    assert chain.stationary() == pytest.approx(1 / rates / sum(1 / rates), rel=1e-12, abs=0)


@pytest.mark.long
def test_a_large_slow_reversible_chain():
    chain = MarkovChain(ring(5001, 0.25, 0.25))
    assert chain.is_reversible()
    assert chain.spectral_gap() == pytest.approx((1 - math.cos(2 * math.pi / 5001)) / 2, rel=1e-6)
    assert chain.distribution(2, 0)[[-2, -1, 0, 1, 2]] == pytest.approx(np.array([1, 4, 6, 4, 1]) / 16)


def test_a_large_slow_chain_that_is_not_reversible():
    rates = np.random.default_rng(0).uniform(0.1, 0.9, 5000)
    chain = MarkovChain(sparse.diags_array(rates) @ ring(5000, 1, 0) + sparse.diags_array(1 - rates))
    assert not chain.is_reversible()
    assert chain.stationary() == pytest.approx(1 / rates / sum(1 / rates))


def test_a_large_fast_chain():
    matrix = sparse.csr_array(THREE)
    for _ in range(7):
        matrix = sparse.kron(matrix, [[0.6, 0.4, 0], [0, 0.6, 0.4], [0.4, 0, 0.6]], "csr")
    chain = MarkovChain(matrix)
    assert chain.stationary() == pytest.approx(np.repeat(LIMIT, 3**7) / 3**7)
    assert chain.spectral_gap() == pytest.approx(1 - math.sqrt(0.54))
    steps = chain.mixing_time(0.01, 0)
    assert chain.total_variation(steps, 0) <= 0.01 < chain.total_variation(steps - 1, 0)


def test_a_path_has_the_chain_s_transitions_and_fit_recovers_them():
    matrix = np.array([[0.6, 0.2, 0.2], [0.3, 0.5, 0.2], [0, 0.3, 0.7]])
    path = MarkovChain(matrix, "abc").simulate(30_000, "b", seed=1)
    assert path[0] == "b"
    fitted = MarkovChain.fit(path)
    assert fitted.states == ["a", "b", "c"]
    visits = np.unique(path[:-1], return_counts=True)[1][:, None]
    assert np.all(abs(fitted.P - matrix) <= 4.5 * np.sqrt(matrix * (1 - matrix) / visits))


def test_fit_counts_letters_words_gaps_and_several_sequences():
    assert pytest.approx(np.array([[1 / 3, 2 / 3], [1, 0]])) == MarkovChain.fit("abaab").P
    assert MarkovChain.fit(["to", "be", "or", "not", "to", "be"]).period() == 4
    for sequence in ([[0, 0, 1], [1, 0]], [0, 0, 1, None, 1, 0], np.array([0, 0, 1, np.nan, 1, 0])):
        assert pytest.approx(np.array([[0.5, 0.5], [2 / 3, 1 / 3]])) == MarkovChain.fit(sequence, pseudocount=1).P
    with pytest.warns(ppl.InferenceWarning, match="'c' was seen"):
        assert MarkovChain.fit("abc").classes(closed=True) == [["c"]]


@pytest.mark.parametrize(
    ("matrix", "limit"),
    [
        (THREE, LIMIT),
        ([[0.5, 0.5], [1, 0]], [2 / 3, 1 / 3]),  # coupling forward would always give state 0
        (np.kron(np.ones((2, 2)), np.eye(2))[[0, 1, 1, 0]] / 2, [0.25] * 4),  # a shared uniform alone is slow here
    ],
)
def test_coupling_from_the_past_is_exact(matrix, limit):
    draws = MarkovChain(matrix).perfect_sample(40_000, seed=1)
    assert_frequencies(draws, limit)
    assert_frequencies(len(limit) * draws[::2] + draws[1::2], np.outer(limit, limit).ravel())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MarkovChain(THREE.T), "pass its transpose"),
        (lambda: MarkovChain([[1.5, -0.5], [0, 1]]), r"entry \[0, 1\] is -0.5"),
        (lambda: MarkovChain([[np.nan, 1], [0, 1]]), "is nan"),
        (lambda: MarkovChain([[1, 0]]), "square"),
        (lambda: MarkovChain([[1], [0, 1]]), "table of real numbers"),
        (lambda: MarkovChain(THREE, "ab"), "2 states"),
        (lambda: MarkovChain(THREE, "aba"), "listed twice"),
        (lambda: MarkovChain(THREE).distribution(-1), "whole number"),
        (lambda: MarkovChain(THREE).distribution(1, 3), "no state 3"),
        (lambda: MarkovChain(THREE).simulate(1, [0.5, 0.4, 0]), "sum to one"),
        (lambda: MarkovChain(ring(4, 1, 0)).perfect_sample(1), "period 4"),
        (lambda: ruin(3, 0.5).perfect_sample(1), "closed classes"),
        (lambda: MarkovChain(ring(50, 0.1, 0.1)).perfect_sample(1, max_steps=10), "not coalesced"),
        (lambda: MarkovChain.fit([1]), "no transition"),
        (lambda: MarkovChain.fit("abc", "ab"), "no state 'c'"),
        (lambda: MarkovChain.fit(3), "must be a sequence"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ppl.Error, match=message):
        call()
