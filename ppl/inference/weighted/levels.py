"""The levels of multilevel splitting: one for each way to meet the conditions, kept about equally probable."""

from __future__ import annotations

import numpy as np

_MOST_STALLS = 8


def _level_keeping(gaps: np.ndarray, wanted: float) -> float | None:
    """Just under one particle's shortfall, which keeps the estimate unbiased. None if all are tied."""
    if (gaps == 0).sum() >= min(wanted, len(gaps)):
        return 0.0
    values, counts = np.unique(gaps, return_counts=True)
    below = (np.cumsum(counts) - counts)[1:]
    return float(np.nextafter(values[1 + np.abs(np.log(below / wanted)).argmin()], 0)) if len(below) else None


class Levels:
    def __init__(self, ways: int, share: float) -> None:
        self.values, self.stalls, self.share = np.full(ways, 1e300), np.zeros(ways, int), share

    def lower(self, gaps: np.ndarray) -> np.ndarray:
        """Given the shortfalls, (particle, way), lowers the levels. Returns which particles are still within one."""
        inside = (gaps <= self.values) & (self.values > 0)
        ways = np.flatnonzero(inside.any(0))
        wanted, lowered = self.share * inside.sum() / max(len(ways), 1), np.zeros_like(self.values)
        for way in ways:
            level = _level_keeping(gaps[inside[:, way], way], wanted)
            self.stalls[way] = self.stalls[way] + 1 if level is None else 0
            if level is not None:
                lowered[way] = level
            elif self.stalls[way] <= _MOST_STALLS:  # further moves may break the tie
                lowered[way] = self.values[way]
        # The others wait for a way that is stalled, or its particles would crowd theirs out.
        if not ((self.stalls > 0) & (lowered > 0)).any():
            self.values = lowered
        return np.asarray((gaps <= self.values).any(1))
