"""Rank-normalised R-hat, effective sample sizes and Monte Carlo errors (Vehtari et al., 2021).

Each function takes (element, chain, draw) and gives a value for each element.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from ppl.runtime import mixing

FEWEST_DRAWS = 4
_DIRECT_LAGS = (24, 160)  # most chains forget within a few lags, which cost far less than a Fourier transform
SCREENED_DRAWS, _BATCHES, _SAMPLED = 1000, 20, 160


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    if x.shape[2] % 2:
        x = np.delete(x, half, axis=2)
    return x.reshape(len(x), 2 * x.shape[1], half)


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    """By twice the rank counted from 0, since ties share a rank that may be a half."""
    levels = (np.arange(count) / 2 + 5 / 8) / (count + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), float, count)
    return np.concatenate([lower, -lower[-2::-1]])


def _rank_normalised(x: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(x.reshape(len(x), x.shape[1] * x.shape[2]), float)
    order, scores = np.argsort(flat, axis=1).astype(np.int64, copy=False), np.empty(x.shape)
    mixing.score_ranks(flat, order, *flat.shape, _normal_scores(flat.shape[1]), scores)
    return scores


def _plain_r_hat(x: np.ndarray) -> np.ndarray:
    n = x.shape[2]
    return np.sqrt((n - 1) / n + x.mean(2).var(1, ddof=1) / x.var(2, ddof=1).mean(1))


def _autocovariances(centred: np.ndarray, lags: int) -> np.ndarray:
    rows, chains, n = centred.shape
    if lags <= _DIRECT_LAGS[-1]:
        mixing.autocovariances(np.ascontiguousarray(centred), rows, chains, n, lags, found := np.empty((rows, lags)))
        return found
    length = 1 << (2 * n - 1).bit_length()
    spectrum = np.fft.rfft(centred, length)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), length)[:, :n] / n


def _plain_ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, over autocorrelations that count the spread between chains."""
    _, chains, n = x.shape
    means = x.mean(2, keepdims=True)
    centred, between = x - means, means.var(1, ddof=1)
    time, left = np.ones(len(x)), np.flatnonzero((x != x[:, :1, :1]).any((1, 2)))
    for lags in (*[lags for lags in _DIRECT_LAGS if lags < n - 2], n):
        if not len(left):
            break
        covariance = _autocovariances(centred[left], lags)
        rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / (covariance[:, :1] + between[left])
        rho[:, 0] = 1
        count, rows = max((lags - 1) // 2, 1), np.arange(len(left))
        pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
        ended = (pairs <= 0).any(1)
        end = np.where(ended, np.argmax(pairs <= 0, axis=1), count - 1)
        kept = np.where(np.arange(count) < end[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(1)
        last = np.where(pairs[rows, end] >= 0, rho[rows, 2 * end], np.maximum(rho[rows, 2 * end], 0))
        time[left] = np.maximum(2 * kept - 1 + last, 1 / math.log10(chains * n))
        left = left[~ended]
    return chains * n / time


def quantiles(x: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """(level, element), over the draws in which each element exists, by linear interpolation."""
    ordered = np.sort(x.reshape(len(x), x.shape[1] * x.shape[2]), axis=1)
    last = np.maximum((ordered == ordered).sum(1) - 1, 0)
    place, rows = np.multiply.outer(levels, last), np.arange(len(x))
    low, high = ordered[rows, np.floor(place).astype(int)], ordered[rows, np.ceil(place).astype(int)]
    return np.where(low == high, low, low + (high - low) * (place % 1))


def _r_hat(split: np.ndarray, scores: np.ndarray) -> np.ndarray:
    folded = np.abs(split - quantiles(split, (0.5,))[0, :, None, None])
    return np.fmax(_plain_r_hat(scores), _plain_r_hat(_rank_normalised(folded)))


def r_hat(x: np.ndarray) -> np.ndarray:
    return _r_hat(_split(x), _rank_normalised(_split(x)))


def ess_bulk(x: np.ndarray) -> np.ndarray:
    return _plain_ess(_rank_normalised(_split(x)))


def ess_tail(x: np.ndarray) -> np.ndarray:
    below = np.concatenate([x <= level[:, None, None] for level in quantiles(x, (0.05, 0.95))])
    return _plain_ess(_split(below.astype(float))).reshape(2, len(x)).min(0)


def mcse(x: np.ndarray) -> np.ndarray:
    """Of the mean over the draws in which each element exists: NaN marks the others."""
    exists = ~np.isnan(x)
    share = exists.mean((1, 2))
    mean = np.where(exists, x, 0).mean((1, 2)) / share
    errors = np.where(exists, x - mean[:, None, None], 0)
    return errors.std((1, 2), ddof=1) / np.sqrt(_plain_ess(_split(errors))) / share


def settled(x: np.ndarray) -> np.ndarray:
    """Whether all chains nearly always have one value. Its R-hat and ESS then hang on a few rare draws."""
    return (x == quantiles(x, (0.5,))[0, :, None, None]).mean(2).min(1) >= mixing.SETTLED


def screen(states: np.ndarray, most_draws: int = SCREENED_DRAWS) -> tuple[np.ndarray, np.ndarray]:
    """Rough values of R-hat and of the smaller ESS, for each column of (chain, draw, column), from batch means.

    It takes one pass over about `most_draws` draws of each chain. A settled column gives NaN.
    """
    chains, draws, size = states.shape
    step = max(draws // most_draws, 1)
    batches = min(_BATCHES, draws // 2 * 2)
    length = draws // step // batches
    sample = states[:, :: max(draws * chains // _SAMPLED, 1)].reshape(-1, size).T.copy()
    sample.sort()
    count = sample.shape[1]
    levels = np.ascontiguousarray(sample.T[[count // 20, count // 2, -1 - count // 20]])
    sums, squares, found = np.zeros((chains, batches, mixing.SERIES, size)), np.zeros(size), np.empty((2, size))
    for chain, own in zip(states, sums, strict=True):
        mixing.batch_sums(np.ascontiguousarray(chain), size, batches, length, step * size, levels, own, squares)
    mixing.judge_batches(sums, squares, size, chains, batches, length, step, found)
    return found[0], found[1]
