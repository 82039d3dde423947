"""Importance weights, kept in logs, and what they say about a sample."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

_FEWEST_IN_TAIL = 20


class LogWeights:
    """The weights of a sample whose plain average estimates the evidence. NaN counts as a weight of zero.

    `families` numbers groups of draws that are independent of each other, such as those with one ancestor.
    Without it, every draw is independent. The sample may consist of several independent `runs` of equal length.
    """

    def __init__(self, logs: np.ndarray, families: np.ndarray | None = None, runs: int = 1) -> None:
        self.logs = np.where(np.isnan(logs), -np.inf, logs)
        self.families, self.runs = families, runs
        self.largest = float(self.logs.max())

    def __len__(self) -> int:
        return len(self.logs)

    @property
    def vanished(self) -> bool:
        return self.largest == -math.inf

    @cached_property
    def scaled(self) -> np.ndarray:
        """The largest is 1."""
        return np.zeros(len(self)) if self.vanished else np.exp(self.logs - self.largest)

    @cached_property
    def normalised(self) -> np.ndarray:
        return self.scaled / self.scaled.sum()

    @property
    def ess(self) -> float:
        return 0.0 if self.vanished else float(self.scaled.sum() ** 2 / (self.scaled @ self.scaled))

    @property
    def log_mean(self) -> float:
        return -math.inf if self.vanished else self.largest + math.log(self.scaled.mean())

    @property
    def log_mean_se(self) -> float:
        """By the delta method: the standard error of the mean weight, relative to that mean."""
        return float(self.error_of_sum(self.normalised[None] - 1 / len(self))[0])

    def error_of_sum(self, centred: np.ndarray) -> np.ndarray:
        """The standard error of the sum of each row, given terms from which their expected values are taken."""
        within, between = self.errors_of_sum(centred)
        return np.where(between**2 > excess_limit(self.runs) * within**2, between, within)

    def errors_of_sum(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the scatter of the families, and from that of the runs."""
        between = _scatter(centred.reshape(len(centred), self.runs, len(self) // self.runs).sum(2))
        if self.families is not None:
            order, starts = self._by_family
            centred = np.add.reduceat(centred[:, order], starts, axis=1)
        return _scatter(centred), between

    @cached_property
    def _by_family(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.families is not None
        order = np.argsort(self.families, kind="stable")
        return order, np.unique(self.families[order], return_index=True)[1]

    @cached_property
    def pareto_k(self) -> float:
        return pareto_k(self.scaled)


def _scatter(centred: np.ndarray) -> np.ndarray:
    count = centred.shape[1]
    return np.sqrt(np.einsum("ij,ij->i", centred, centred) * (count / (count - 1) if count > 1 else np.nan))


def excess_limit(runs: int, surprise: float = 1.0) -> float:
    """Few runs give a noisy variance, which should overrule another estimate only if it is this many times larger.

    Chance takes it beyond the limit with a probability below exp(-surprise) (Laurent and Massart, 2000).
    """
    return 1 + 2 * math.sqrt(surprise / (runs - 1)) + 2 * surprise / (runs - 1) if runs > 1 else 1e100


def pareto_k(values: np.ndarray) -> float:
    """The shape of a generalised Pareto fitted to the largest values; their variance is finite if it is below 1/2.

    The tail's length and the weak prior are those of Vehtari et al. (2024), and the fit is Zhang and Stephens's
    (2009). It is minus infinity if the largest values are tied, and NaN if too few are positive to tell.
    """
    values = values[values > 0]
    length = int(min(len(values) / 5, 3 * math.sqrt(len(values))))
    if length < _FEWEST_IN_TAIL:
        return math.nan
    tail = np.sort(np.partition(values, -length - 1)[-length - 1 :])
    excess = (tail[1:] - tail[0]) / tail[-1]
    excess = excess[excess > 1e-9 * tail[0] / tail[-1]]  # ties, to rounding
    n = len(excess)
    if n < length / 2 or (np.diff(excess) > 1e-9 * excess[1:]).sum() < _FEWEST_IN_TAIL / 2:
        return -math.inf  # a few distinct values, as from discrete latents: there is no tail to fit
    points = 30 + int(math.sqrt(n))
    quartile = max(excess[int(n / 4 + 0.5) - 1], 1e-300)
    thetas = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[:, None] * excess).mean(1)
    profile = n * (np.log(-thetas / shapes) - shapes - 1)
    shape = np.log1p(-(thetas @ LogWeights(profile).normalised) * excess).mean()
    return float((n * shape + 5) / (n + 10))


def power_for_ess(logs: np.ndarray, ess: float, most: float = 1.0) -> float:
    """The largest power, up to `most`, that leaves these finite log weights with this effective size."""
    logs = np.maximum(logs - logs.max(), -1e308)

    def enough(power: float) -> bool:
        weights = np.exp(power * logs)
        return bool(weights.sum() ** 2 >= ess * (weights @ weights))

    if enough(most):
        return most
    low, high = math.log(max(min(0.01 / -logs.min(), most), 1e-300)), math.log(most)
    while high - low > 0.005:
        middle = (low + high) / 2
        low, high = (middle, high) if enough(math.exp(middle)) else (low, middle)
    return math.exp(low)
