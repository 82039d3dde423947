"""The pattern of a sparse Cholesky factor. A band stays a band, and shared effects are left for last."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Pattern:
    """The lower triangle, column by column in the order of elimination, each column's diagonal first."""

    rank: np.ndarray  # each variable's place in that order
    starts: np.ndarray
    rows: np.ndarray
    banded: bool = False

    @property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.rank)), np.diff(self.starts))

    def slots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Where the entry for each pair of variables is stored."""
        size, a, b = len(self.rank), self.rank[a], self.rank[b]
        return np.searchsorted(self.columns * size + self.rows, np.minimum(a, b) * size + np.maximum(a, b))

    def packed(self) -> np.ndarray:
        """As `ppl.runtime.gaussian.draw_sparse` reads it."""
        below = np.flatnonzero(self.rows != self.columns)
        by_row = below[np.argsort(self.rows[below], kind="stable")]
        row_starts = np.searchsorted(self.rows[by_row], np.arange(len(self.rank) + 1))
        return np.concatenate([self.starts, row_starts, self.rows, self.columns, by_row])


def band(size: int, a: np.ndarray, b: np.ndarray, entries: int) -> Pattern | None:
    """The variables in their own order, if the linked pairs (a, b) fill most of a band about the diagonal."""
    width = int(np.abs(a - b).max(initial=0)) + 1
    if size * width > 1.5 * entries:
        return None
    rows = np.arange(size)[:, None] + np.arange(width)
    starts = np.concatenate([[0], np.cumsum((rows < size).sum(axis=1))])
    return Pattern(np.arange(size), starts, rows[rows < size], banded=True)


def eliminate(size: int, a: np.ndarray, b: np.ndarray, budget: float) -> Pattern | None:
    """Order by minimum degree, given the linked pairs (a, b). None if factorising would cost over `budget`."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(*[side.tolist() for side in np.divmod(np.unique((a * size + b)[a != b]), size)], strict=True):
        neighbours[i].add(j)
        neighbours[j].add(i)
    heap = [(len(linked), i) for i, linked in enumerate(neighbours)]
    heapq.heapify(heap)
    rank, order, work = np.full(size, -1), list[int](), 0
    while heap:
        degree, i = heapq.heappop(heap)
        if rank[i] >= 0 or degree != len(neighbours[i]):
            continue
        rank[i], work = len(order), work + (degree + 1) ** 2
        order.append(i)
        if work + (size - len(order)) * degree**2 / 3 > budget:  # the rest are linked at least as much
            return None
        for j in neighbours[i]:
            neighbours[j] |= neighbours[i]
            neighbours[j] -= {i, j}
            heapq.heappush(heap, (len(neighbours[j]), j))
    places = rank.tolist()
    columns = [sorted(places[j] for j in (i, *neighbours[i])) for i in order]
    return Pattern(rank, np.cumsum([0, *map(len, columns)]), np.array([row for rows in columns for row in rows]))
