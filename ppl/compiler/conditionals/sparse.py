"""The pattern of a sparse Cholesky factor. A band stays a band, and shared effects are left for last."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

_FEW = 1000  # variables, which a loop in Python orders quickly
_GOLDEN = 0.6180339887498949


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


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sorted. On large arrays `np.unique` is many times slower."""
    keys = np.sort(keys)
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)]]


class _TooCostly(Exception):
    pass


class _Elimination:
    """Links are kept as `i * size + j`, sorted and in both directions."""

    def __init__(self, size: int, a: np.ndarray, b: np.ndarray, budget: float) -> None:
        self.size, self.budget, self.left = size, budget, size
        self.links = distinct(np.concatenate([a * size + b, b * size + a])[np.tile(a != b, 2)])
        self.rank = np.full(size, -1)
        self.entries = [np.arange(size) * (size + 1)]  # of the factor, like links: the column, then the row

    def _spend(self, work: float, degree: float) -> None:
        self.budget -= work
        if self.left * degree**2 / 3 > self.budget:  # the rest are linked about as much, or more
            raise _TooCostly

    def many_at_once(self) -> bool:
        """Eliminate variables of low degree, no two of them linked. False once that gains little."""
        size, (i, j) = self.size, np.divmod(self.links, self.size)
        degree, waiting = np.bincount(i, minlength=size), self.rank < 0
        priority = degree + np.arange(size) * _GOLDEN % 1  # ties fall evenly along a chain
        chosen = waiting & (degree <= np.median(degree[waiting]))
        chosen[i[priority[j] < priority[i]]] = False
        if (count := int(chosen.sum())) < self.left / 200:
            return False
        self.rank[chosen] = size - self.left + np.arange(count)
        self.left -= count
        self._spend(((degree[chosen] + 1.0) ** 2).sum(), degree[chosen].mean())
        own = np.flatnonzero(chosen[i])
        self.entries.append(self.links[own])
        repeats, first = degree[i[own]], np.searchsorted(i, i[own])
        a = np.repeat(j[own], repeats)
        b = j[np.arange(len(a)) + np.repeat(first - np.cumsum(repeats) + repeats, repeats)]
        self.links = distinct(np.concatenate([self.links[~chosen[i] & ~chosen[j]], (a * size + b)[a != b]]))
        return True

    def one_by_one(self) -> None:
        waiting, (i, j) = np.flatnonzero(self.rank < 0), np.divmod(self.links, self.size)
        ends = np.searchsorted(i, [waiting, waiting + 1])
        self._spend(0, (ends[1] - ends[0]).min(initial=self.size))
        neighbours = {v: set(j[a:b].tolist()) for v, a, b in zip(waiting.tolist(), *ends.tolist(), strict=True)}
        heap, entries = [(len(linked), v) for v, linked in neighbours.items()], list[int]()
        heapq.heapify(heap)
        while heap:
            degree, v = heapq.heappop(heap)
            if v not in neighbours or degree != len(neighbours[v]):
                continue
            self.rank[v], self.left, linked = self.size - self.left, self.left - 1, neighbours.pop(v)
            self._spend((degree + 1) ** 2, degree)
            for w in linked:
                entries.append(v * self.size + w)
                neighbours[w] |= linked
                neighbours[w] -= {v, w}
                heapq.heappush(heap, (len(neighbours[w]), w))
        self.entries.append(np.array(entries, int))


def eliminate(size: int, a: np.ndarray, b: np.ndarray, budget: float) -> Pattern | None:
    """Order by minimum degree, given the linked pairs (a, b). None if factorising would cost over `budget`."""
    order = _Elimination(size, a, b, budget)
    try:
        while order.left > _FEW and order.many_at_once():
            pass
        order.one_by_one()
    except _TooCostly:
        return None
    pattern = _in_order(order.rank, np.concatenate(order.entries))
    return pattern if size <= _FEW else _in_order(_postorder(pattern)[order.rank], np.concatenate(order.entries))


def _in_order(rank: np.ndarray, entries: np.ndarray) -> Pattern:
    size = len(rank)
    columns, rows = np.divmod(np.sort(rank[entries // size] * size + rank[entries % size]), size)
    return Pattern(rank, np.searchsorted(columns, np.arange(size + 1)), rows)


def _postorder(pattern: Pattern) -> np.ndarray:
    """New places that keep each subtree of the elimination together, and so in the cache. The fill is the same."""
    size, first = len(pattern.rank), pattern.starts[:-1]
    parents = np.where(np.diff(pattern.starts) > 1, np.append(pattern.rows, 0)[first + 1], size).tolist()
    counts, places, free = [1] * (size + 1), [0] * size, [size] * (size + 1)
    for column, parent in enumerate(parents):
        counts[parent] += counts[column]
    for column in reversed(range(size)):
        places[column] = free[column] = free[parents[column]] - 1
        free[parents[column]] -= counts[column]
    return np.array(places)
