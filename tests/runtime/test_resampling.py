import numpy as np
import pytest

from ppl.inference.settings import streams
from ppl.runtime.resampling import SCHEMES, ancestors_of, pick

WEIGHTS = np.array([0, 0.3, 2.5, 0, 0, 0.05, 1.15, 4, 0])


def stream():
    return streams(np.random.SeedSequence(1))[0]


def offspring(scheme, n, repeats=4000):
    s = stream()
    return np.array([np.bincount(ancestors_of(s, WEIGHTS, n, scheme), minlength=9) for _ in range(repeats)])


@pytest.mark.parametrize("n", [1, 5, 9, 40])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_unbiased(scheme, n):
    counts, p = offspring(scheme, n), WEIGHTS / WEIGHTS.sum()
    assert (counts.sum(1) == n).all()
    # No scheme has more variance than the multinomial, which has none at a zero weight.
    assert (np.abs(counts.mean(0) - n * p) <= 4.5 * np.sqrt(n * p * (1 - p) / len(counts))).all()


def test_each_scheme_has_its_own_spread():
    p = WEIGHTS / WEIGHTS.sum()
    assert (np.abs(offspring("systematic", 21) - 21 * p) < 1).all()
    assert 1 < np.abs(offspring("stratified", 21) - 21 * p).max() < 2
    assert (offspring("residual", 21) >= np.floor(21 * p)).all()
    assert offspring("multinomial", 21)[:, 7].var() == pytest.approx(21 / 4, rel=4.5 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf])
def test_unusable_weights_stay_in_range(scheme, bad):
    assert set(ancestors_of(stream(), np.full(3, bad), 7, scheme)) <= {0, 1, 2}


def test_single_pick():
    s, p = stream(), WEIGHTS / WEIGHTS.sum()
    counts = np.bincount([int(pick(s, WEIGHTS, 9)) for _ in range(10_000)], minlength=9)
    assert (np.abs(counts - 10_000 * p) <= 4.5 * np.sqrt(10_000 * p * (1 - p))).all()
