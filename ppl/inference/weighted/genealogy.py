"""Standard errors from one run of SMC, by following which chains descend from which.

To first order, the error of the log evidence is the sum, over steps and chains, of each chain's share of the
weight less its share of the particles. Those terms are correlated only along lines of descent. Summing them by
ancestor gives the variance (Chan and Lai, 2013). After many steps too few first ancestors have descendants left,
so lines are followed back only as far as enough remain (Olsson and Douc, 2019).
"""

from __future__ import annotations

import numpy as np

_FEWEST_FAMILIES = 12


class Genealogy:
    def __init__(self) -> None:
        self.excess: list[np.ndarray] = []  # for each generation and chain, its term of the error
        self.parents: list[np.ndarray] = []  # for each chain of the next generation, its chain in this one

    def record(self, excess: np.ndarray, parents: np.ndarray) -> None:
        self.excess.append(excess)
        self.parents.append(parents)

    def families(self) -> tuple[np.ndarray, int]:
        """For each chain of the last generation, its furthest ancestor that leaves enough families; and how far."""
        ancestors = np.arange(len(self.parents[-1]))
        for depth, parents in enumerate(reversed(self.parents)):
            sizes = np.bincount(parents[ancestors])
            if sizes.sum() ** 2 < _FEWEST_FAMILIES * (sizes @ sizes):
                return ancestors, depth
            ancestors = parents[ancestors]
        return ancestors, len(self.parents)

    def variance(self) -> float:
        """Of the log evidence."""
        depth, later, total = max(self.families()[1], 1), np.zeros((0, 0)), 0.0
        for excess, parents in zip(reversed(self.excess), reversed(self.parents), strict=True):
            # Row k of `later` holds each chain's term from its descendants k generations on.
            counted = later[:depth].sum(0)
            later = np.vstack([excess, *[np.bincount(parents, row, len(excess)) for row in later[:depth]]])
            joined = later.sum(0)
            total += joined @ joined - counted @ counted  # the pairs of terms whose lines first meet here
        return float(max(total, sum(excess @ excess for excess in self.excess)))
