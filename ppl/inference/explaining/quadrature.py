"""A distribution of one number, known only by its log density up to a constant."""

import math
from collections.abc import Callable

import numpy as np

from ppl.errors import Error

_NEGLIGIBLE = 45.0  # a drop in log density beyond which nothing counts
_MOST_VALUES, _PANELS = 2_000_000, 150
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


class Tabulated:
    def __init__(
        self,
        log_density: Callable[[float], float],
        start: float,
        bounds: tuple[float, float],
        discrete: bool,
        name: str,
    ) -> None:
        self.log_density, self.bounds, self.discrete, self.name = log_density, bounds, discrete, name
        low, high = bounds
        if discrete:
            ends = bounds if high - low < 10_000 else self._range(self._climb(start))
            if ends[1] - ends[0] > _MOST_VALUES:
                raise Error(f"the conditional of {name} has too many values to sum")
            points = np.arange(math.floor(ends[0]), math.ceil(ends[1]) + 1.0)
            log_widths = np.zeros(len(points))
        else:
            points, log_widths = self._rule(self._climb(start))
        logs = np.array([self._at(x) for x in points]) + log_widths
        weights = np.exp(logs - logs.max())
        self.log_total = logs.max() + math.log(weights.sum())
        self.mean = np.average(points, weights=weights)
        self.variance = np.average((points - self.mean) ** 2, weights=weights)

    def _at(self, x: float) -> float:
        x = math.floor(x + 0.5) if self.discrete else x
        return self.log_density(x) if self.bounds[0] <= x <= self.bounds[1] else -math.inf

    def logpdf(self, x: float) -> float:
        return -math.inf if not math.isfinite(x) or (self.discrete and x % 1) else self._at(float(x)) - self.log_total

    def _climb(self, x: float) -> float:
        """To a mode nearby, by steps that double while they succeed."""
        best, step = self._at(x), max(abs(x), 1.0) / 16
        for _ in range(400):
            value, point = max((self._at(x + move), x + move) for move in (step, -step))
            if value > best and abs(point) < 1e100:
                best, x, step = value, point, 2 * step
            else:
                step /= 2
        return x

    def _edge(self, mode: float, sign: int, drop: float) -> float:
        """How far from the mode the density first falls by `drop`, or its support ends."""
        floor = self._at(mode) - drop
        near, far = 0.0, max(abs(mode), 1.0) * 1e-9
        while self._at(mode + sign * far) > floor:
            near, far = far, 2 * far
            if far > 1e100:
                raise Error(f"the conditional of {self.name} is improper")
        for _ in range(60):
            middle = (near + far) / 2
            near, far = (middle, far) if self._at(mode + sign * middle) > floor else (near, middle)
        return near

    def _range(self, mode: float) -> tuple[float, float]:
        return mode - self._edge(mode, -1, _NEGLIGIBLE), mode + self._edge(mode, 1, _NEGLIGIBLE)

    def _rule(self, mode: float) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Legendre panels on each side of the mode: even ones, and ones that shrink towards either end."""
        points, widths = [], []
        for sign in (-1, 1):
            bound = abs(self.bounds[sign > 0] - mode)
            reach = self._edge(mode, sign, _NEGLIGIBLE if mode > 1e-30 or mode < 0 else 700)
            beyond = [2 * reach * 1.1**n for n in range(60) if 2 * reach * 1.1**n < bound]  # for other modes
            shares = np.geomspace(1e-14, 1, _PANELS // 2)
            cuts = np.unique([*reach * np.concatenate([np.linspace(0, 1, _PANELS // 3), shares, 1 - shares]), *beyond])
            half = np.diff(cuts)[:, None] / 2
            points.append(mode + sign * (cuts[:-1, None] + half * (1 + _NODES)).ravel())
            widths.append((half * _WEIGHTS).ravel())
        return np.concatenate(points), np.log(np.concatenate(widths))
