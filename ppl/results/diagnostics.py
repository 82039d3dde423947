"""Rank-normalised R-hat, effective sample sizes and Monte Carlo errors (Vehtari et al., 2021).

Each function takes (element, chain, draw) and gives a value for each element.
"""

import functools
from statistics import NormalDist

import numpy as np

FEWEST_DRAWS = 4


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    """By twice the rank counted from 0, since ties share a rank that may be a half."""
    quantile = NormalDist().inv_cdf
    return np.array([quantile((doubled / 2 + 5 / 8) / (count + 1 / 4)) for doubled in range(2 * count - 1)])


def _rank_normalised(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    order, positions = np.argsort(flat, axis=1), np.arange(flat.shape[1])
    ordered = np.take_along_axis(flat, order, axis=1)
    rises = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 1)], constant_values=True)
    first = np.maximum.accumulate(np.where(rises[:, :-1], positions, 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], positions, len(positions))[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, _normal_scores(len(positions))[first + last], axis=1)
    return scores.reshape(x.shape)


def _plain_r_hat(x: np.ndarray) -> np.ndarray:
    n = x.shape[2]
    return np.sqrt((n - 1) / n + x.mean(2).var(1, ddof=1) / x.var(2, ddof=1).mean(1))


def _plain_ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, over autocorrelations that count the spread between chains."""
    x = x.astype(float)
    _, chains, n = x.shape
    length = 1 << (2 * n - 1).bit_length()
    spectrum = np.fft.rfft(x - x.mean(2, keepdims=True), length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), length)[:, :n] / n
    pooled = covariance[:, :1] + x.mean(2).var(1, ddof=1, keepdims=True)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / pooled
    rho[:, 0] = 1
    count = max((n - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(len(x), count, 2).sum(2)
    end = np.where((pairs <= 0).any(1), np.argmax(pairs <= 0, axis=1), count - 1)
    kept = np.where(np.arange(count) < end[:, None], np.minimum.accumulate(pairs, axis=1), 0).sum(1)
    rows = np.arange(len(x))
    last = np.where(pairs[rows, end] >= 0, rho[rows, 2 * end], np.maximum(rho[rows, 2 * end], 0))
    time = np.maximum(2 * kept - 1 + last, 1 / np.log10(chains * n))
    return np.where(np.ptp(x, axis=(1, 2)) == 0, chains * n, chains * n / time)


def r_hat(x: np.ndarray) -> np.ndarray:
    x = _split(x)
    folded = np.abs(x - np.median(x, axis=(1, 2), keepdims=True))
    return np.fmax(_plain_r_hat(_rank_normalised(x)), _plain_r_hat(_rank_normalised(folded)))


def ess_bulk(x: np.ndarray) -> np.ndarray:
    return _plain_ess(_rank_normalised(_split(x)))


def ess_tail(x: np.ndarray) -> np.ndarray:
    low, high = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(_plain_ess(_split(x <= low)), _plain_ess(_split(x <= high)))


def mcse(x: np.ndarray) -> np.ndarray:
    """Of the mean over the draws in which each element exists: NaN marks the others."""
    exists = ~np.isnan(x)
    share = exists.mean((1, 2))
    mean = np.where(exists, x, 0).mean((1, 2)) / share
    errors = np.where(exists, x - mean[:, None, None], 0)
    return errors.reshape(len(x), -1).std(1, ddof=1) / np.sqrt(_plain_ess(_split(errors))) / share
