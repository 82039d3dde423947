"""A heavy-tailed mixture, fitted to weighted points by EM (Cappé et al., 2008).

Each component is a multivariate t for the free coordinates, times a histogram for each whole number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

DEGREES = 5.0
_COUNTS = (1, 2, 3, 4, 6, 9, 13, 20, 30)  # of components
_EM_STEPS, _MOST_BINS = 10, 128
_HEAVY = 12  # the middle 99% of the points over their middle half: 3.8 for a normal, 64 for a Cauchy
_FEWEST_POINTS = 10  # effective ones, for a component
_INDEPENDENT = 0.5  # the particles of SMC are correlated


@dataclass
class Bins:
    """For each whole number, `count` bins of one width from `low` on."""

    low: np.ndarray
    width: np.ndarray
    count: np.ndarray

    @staticmethod
    def around(whole: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> Bins:
        reach = np.where(highest - lowest < 32, 32, np.ceil(np.ptp(whole, axis=0) / 2) + 3)
        low, high = np.maximum(whole.min(0) - reach, lowest), np.minimum(whole.max(0) + reach, highest)
        width = np.ceil((high - low + 1) / _MOST_BINS)
        return Bins(low, width, np.ceil((high - low + 1) / width).astype(int))

    @property
    def most(self) -> int:
        return int(self.count.max(initial=1))

    def cells(self, whole: np.ndarray) -> np.ndarray:
        """Flat positions in a table with a row for each number, whose last column is for values in no bin."""
        bins = (whole - self.low) // self.width
        bins = np.where((bins >= 0) & (bins < self.count), bins, self.most).astype(int)
        return bins + (self.most + 1) * np.arange(len(self.low))


@dataclass
class Component:
    mean: np.ndarray
    factor: np.ndarray  # the Cholesky factor of the scale matrix
    table: np.ndarray  # the probability of each bin
    parameters: float = 0

    def distances(self, free: np.ndarray) -> np.ndarray:
        standard = (free - self.mean) @ np.linalg.inv(self.factor).T
        return np.einsum("ij,ij->i", standard, standard)

    def log_density(self, distances: np.ndarray, cells: np.ndarray) -> np.ndarray:
        size = len(self.mean)
        constant = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2) - size / 2 * math.log(DEGREES * math.pi)
        constant -= np.log(np.diag(self.factor)).sum()
        return (
            constant - (DEGREES + size) / 2 * np.log1p(distances / DEGREES) + np.log(self.table).ravel()[cells].sum(1)
        )

    def draw(self, random: np.random.Generator, count: int, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
        stretch = np.sqrt(DEGREES / random.chisquare(DEGREES, (count, 1)))
        free = self.mean + stretch * (random.standard_normal((count, len(self.mean))) @ self.factor.T)
        chosen = np.empty((count, len(self.table)))
        for number, row in enumerate(self.table):
            chosen[:, number] = random.choice(len(row), count, p=row)
        return free, bins.low + chosen * bins.width + np.floor(random.random(chosen.shape) * bins.width)


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _component(
    free: np.ndarray, cells: np.ndarray, bins: Bins, weights: np.ndarray, damping: np.ndarray, points: float
) -> Component:
    """`weights` sum to one and are worth `points` draws; `damping` is how much a t heeds each of them."""
    size, heeded = free.shape[1], weights * damping
    mean = heeded @ free / heeded.sum()
    covariance = (free - mean).T * heeded @ (free - mean) / heeded.sum()
    scale = np.maximum(np.sqrt(np.diag(covariance)), 1e-12 * np.abs(mean) + 1e-100)
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 0)
    # Correlations shrink by the share of them that is noise (Schäfer and Strimmer, 2005).
    noise = (((1 - correlation**2) ** 2).sum() - size) / points
    kept = min(max(1 - noise / max((correlation**2).sum(), 1e-300), 0), 1 - 1e-9)
    factor = scale[:, None] * np.linalg.cholesky(kept * correlation + np.eye(size))
    shape = (cells.shape[1], bins.most + 1)
    seen = np.bincount(cells.ravel(), np.repeat(weights, shape[0]), math.prod(shape)).reshape(shape)
    even = (np.arange(shape[1]) < bins.count[:, None]) / bins.count[:, None]
    doubt = np.minimum(0.01 + (seen > 0).sum(1, keepdims=True) / (2 * points), 0.5)
    table = (1 - doubt) * seen + doubt * even
    parameters = 1 + 2 * size + kept * size * (size - 1) / 2 + (seen > 0).sum() - len(seen)
    return Component(mean, factor, table / table.sum(1, keepdims=True), parameters)


@dataclass
class Warp:
    """Some coordinates have tails too heavy for the t. Their inverse hyperbolic sines do not."""

    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(free: np.ndarray) -> Warp:
        lowest, low, centre, high, highest = np.quantile(free, [0.005, 0.25, 0.5, 0.75, 0.995], axis=0)
        columns = np.flatnonzero((highest - lowest > _HEAVY * (high - low)) & (high > low))
        return Warp(columns, centre[columns], (high - low)[columns] / 2)

    def tamed(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points in the coordinates of the fit, and the log Jacobian of that map."""
        offsets, points = free[:, self.columns] - self.centre, free.copy()
        points[:, self.columns] = np.arcsinh(offsets / self.scale)
        return points, -np.log(np.hypot(offsets, self.scale)).sum(1)

    def restored(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            points[:, self.columns] = self.centre + self.scale * np.sinh(points[:, self.columns])
        return points


@dataclass
class Fit:
    components: list[Component]
    shares: np.ndarray
    bins: Bins
    warp: Warp

    def each_log_density(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        each = [part.log_density(part.distances(points), cells) for part in self.components]
        return np.array(each) + np.log(self.shares)[:, None]

    def log_density(self, free: np.ndarray, whole: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            points, log_jacobian = self.warp.tamed(free)
            logs = _log_sum(self.each_log_density(points, self.bins.cells(whole)))
            logs += log_jacobian - np.log(self.bins.width).sum()
        return np.where(np.isnan(logs), -np.inf, logs)

    def draw(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        counts = random.multinomial(count, self.shares)
        drawn = [part.draw(random, n, self.bins) for part, n in zip(self.components, counts, strict=True)]
        order = random.permutation(count)
        points, whole = (np.concatenate(arrays)[order] for arrays in zip(*drawn, strict=True))
        return self.warp.restored(points), whole


def _log_sum(logs: np.ndarray) -> np.ndarray:
    largest = logs.max(0)
    return largest + np.log(np.exp(logs - largest).sum(0))


def _first_guess(points: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Which cluster each point is in, as a row of zeros and ones for each: k-means, from spread-out centres."""
    points = points - weights @ points
    points = points / (np.sqrt(weights @ points**2) + 1e-300)
    distances = np.ones((1, len(points)))
    for number in range(count):
        chances = weights * (distances.min(0) + 1e-12)
        centre = points[random.choice(len(points), p=chances / chances.sum())]
        distances = np.vstack([distances[:number], ((points - centre) ** 2).sum(1)])
    for _ in range(5):
        members = distances.argmin(0) == np.arange(count)[:, None]
        centres = (members * weights) @ points / (members @ weights + 1e-300)[:, None]
        distances = (centres**2).sum(1)[:, None] - 2 * centres @ points.T
    return members.astype(float)


class _Sample:
    """Weighted points that are worth `worth` independent ones."""

    def __init__(self, free: np.ndarray, whole: np.ndarray, weights: np.ndarray, bins: Bins, warp: Warp) -> None:
        self.points, self.cells, self.bins, self.warp = warp.tamed(free)[0], bins.cells(whole), bins, warp
        self.weights, self.worth = weights / weights.sum(), _effective(weights) * _INDEPENDENT

    def em(self, members: np.ndarray, steps: int) -> tuple[Fit, float]:
        """From each point's share in each component, the fit and its BIC score. Starved components are dropped."""
        points, weights, damping = self.points, self.weights, np.ones_like(members)
        for _ in range(steps):
            shares = members @ weights
            kept = np.flatnonzero(shares >= min(_FEWEST_POINTS / self.worth, shares.max()))
            shares, parts = shares[kept], []
            for k, share in zip(kept, shares, strict=True):
                own = members[k] > 1e-4
                each = (members[k] * weights / share)[own]
                parts.append(
                    _component(points[own], self.cells[own], self.bins, each, damping[k][own], share * self.worth)
                )
            distances = np.array([part.distances(points) for part in parts])
            logs = np.array([part.log_density(d, self.cells) for part, d in zip(parts, distances, strict=True)])
            logs += np.log(shares / shares.sum())[:, None]
            total = _log_sum(logs)
            members, damping = np.exp(logs - total), (DEGREES + points.shape[1]) / (DEGREES + distances)
        score = self.worth * (weights @ total) - sum(part.parameters for part in parts) * math.log(self.worth) / 2
        # A small component would otherwise be starved of draws, and lost in a later round.
        return Fit(parts, 0.8 * shares / shares.sum() + 0.2 / len(parts), self.bins, self.warp), score


def fit(free: np.ndarray, whole: np.ndarray, weights: np.ndarray, bins: Bins, random: np.random.Generator) -> Fit:
    """With as many components as BIC supports."""
    sample, best, failures = _Sample(free, whole, weights, bins, Warp.of(free)), None, 0
    with np.errstate(all="ignore"):
        for count in _COUNTS:
            members = _first_guess(np.concatenate([sample.points, whole], axis=1), sample.weights, count, random)
            found = sample.em(members, _EM_STEPS if count > 1 else 3)
            if best is None or found[1] > best[1]:
                best, failures = found, 0
            elif (failures := failures + 1) == 2:
                break
    assert best is not None
    return best[0]


def refit(start: Fit, free: np.ndarray, whole: np.ndarray, weights: np.ndarray) -> Fit:
    """A few more steps of EM, on new points."""
    sample = _Sample(free, whole, weights, start.bins, start.warp)
    with np.errstate(all="ignore"):
        logs = start.each_log_density(sample.points, sample.cells)
        return sample.em(np.exp(logs - _log_sum(logs)), 3)[0]
