"""Classes, periods, stationary distributions and spectra of sparse stochastic matrices with no stored zeros."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ppl.errors import Error
from ppl.runtime.jit import routine, shifted
from ppl.runtime.vectors import Pointer, add_scaled

Matrix = Any  # a SciPy CSR array
MOST_DENSE = 2000  # states, for methods of cubic cost
_BALANCED = 1e-9  # in the log of a ratio of flows


def communicating(matrix: Matrix) -> tuple[list[np.ndarray], np.ndarray]:
    """The classes in order of their first states, and whether each is closed."""
    count, labels = csgraph.connected_components(matrix, connection="strong")
    rows, columns = matrix.nonzero()
    closed = np.ones(count, bool)
    closed[labels[rows[labels[rows] != labels[columns]]]] = False
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    order = np.argsort([each[0] for each in members])
    return [members[k] for k in order], closed[order]


def restricted(matrix: Matrix, states: np.ndarray) -> Matrix:
    return matrix if len(states) == matrix.shape[0] else matrix[states][:, states]


def period_of(block: Matrix) -> int:
    """Of one class: the greatest common divisor of what each edge adds to a shortest path. 0 if it has no cycle."""
    depth = csgraph.dijkstra(block, indices=0, unweighted=True).astype(int)
    rows, columns = block.nonzero()
    return int(np.gcd.reduce(depth[rows] + 1 - depth[columns]))


def balanced_weights(block: Matrix) -> np.ndarray | None:
    """The log weights with which one class is in detailed balance, if there are any (Kolmogorov's criterion)."""
    forward, backward = block.sorted_indices(), block.T.tocsr().sorted_indices()
    if not (np.array_equal(forward.indptr, backward.indptr) and np.array_equal(forward.indices, backward.indices)):
        return None
    order, parent = csgraph.breadth_first_order(block, 0)
    rows, columns = forward.nonzero()
    ratios, on_tree = np.log(forward.data) - np.log(backward.data), parent[columns] == rows
    weights = np.zeros(len(order))
    weights[columns[on_tree]] = ratios[on_tree]
    for state in order[1:]:
        weights[state] += weights[parent[state]]
    return weights if np.abs(weights[rows] + ratios - weights[columns]).max(initial=0) < _BALANCED else None


@routine("d:pip")
def _eliminate(p: Pointer, n: int, weights: Pointer) -> float:
    """Grassmann, Taksar and Heyman (1985). Nothing is subtracted, so even the rarest transitions keep their digits."""
    for k in range(n - 1, 0, -1):
        last, leaving = shifted(p, k * n), 0.0
        for j in range(k):
            leaving += last[j]
        for i in range(k):
            p[i * n + k] /= leaving
            if p[i * n + k] > 0:
                add_scaled(shifted(p, i * n), p[i * n + k], last, k)
    weights[0] = 1.0
    for k in range(1, n):
        for i in range(k):
            weights[k] += weights[i] * p[i * n + k]
        if weights[k] > 1:
            for i in range(k + 1):
                weights[i] /= weights[k]
    return 0.0


def _outflow(matrix: Matrix) -> Matrix:
    """I - P, with the diagonal summed from the rest of its row so that it does not cancel."""
    moves = matrix - sparse.diags_array(matrix.diagonal())
    return (sparse.diags_array(moves.sum(1)) - moves).tocsr()


def _large_stationary(block: Matrix) -> np.ndarray:
    """Iteration suits chains that mix fast, whose factors would fill in; elimination suits the rest."""
    size, backward = block.shape[0], block.T.tocsr()
    pair = np.column_stack([np.full(size, 1 / size), np.eye(1, size)[0]])
    for _ in range(2000):
        pair = 0.1 * pair + 0.9 * (backward @ pair)
        if np.abs(pair[:, 0] - pair[:, 1]).sum() < 1e-13:
            return pair[:, 0]
    pinned = int(np.argmax(pair[:, 0]))
    others = np.delete(np.arange(size), pinned)
    solved = linalg.spsolve(restricted(_outflow(block), others).T.tocsc(), block[[pinned]].toarray()[0, others])
    return np.maximum(np.insert(solved, pinned, 1.0), 0)


def stationary_of(block: Matrix) -> np.ndarray:
    """Of one closed class."""
    size = block.shape[0]
    if (logs := balanced_weights(block)) is not None:
        weights = np.exp(logs - logs.max())
    elif size <= MOST_DENSE:
        _eliminate(block.toarray(order="C"), size, weights := np.zeros(size))
    else:
        weights = _large_stationary(block)
    if not np.isfinite(weights).all():
        raise Error("the stationary distribution spans more orders of magnitude than floating point can hold")
    return weights / weights.sum()


def absorbed(matrix: Matrix, start: np.ndarray, transient: np.ndarray) -> np.ndarray:
    """Where a chain is when it is first outside the transient states."""
    arrived = start.copy()
    if start[transient].any():
        visits = linalg.spsolve(restricted(_outflow(matrix), transient).T.tocsc(), start[transient])
        arrived += np.atleast_1d(visits) @ matrix[transient]
    arrived[transient] = 0
    return arrived


def _large_moduli(block: Matrix, symmetric: bool) -> np.ndarray:
    start = np.random.default_rng(0).uniform(size=block.shape[0])
    common = {"v0": start, "return_eigenvectors": False}
    try:
        # Several, since among complex values of nearly one size the largest is not always the first to converge.
        solver, count = (linalg.eigsh, 2) if symmetric else (linalg.eigs, 8)
        return solver(block, count, ncv=60, maxiter=100 if symmetric else 500, tol=1e-12, **common)
    except linalg.ArpackNoConvergence:
        if not symmetric:
            hint = f"That happens when a chain of over {MOST_DENSE:,} states is not reversible and they lie close."
            raise Error("the largest eigenvalues did not converge", hint=hint) from None
    # A slow chain's values crowd at the ends, and inverting about each end spreads them.
    ends = [linalg.eigsh(block.tocsc(), k, sigma=end * (1 + 1e-10), tol=1e-9, **common) for k, end in ((2, 1), (1, -1))]
    return np.concatenate(ends)


def largest_moduli(block: Matrix) -> np.ndarray:
    """The two largest sizes among the eigenvalues of one class, largest first."""
    symmetric = balanced_weights(block) is not None
    if symmetric:  # a similar matrix, whose eigenvalues are far better conditioned
        block = block.sqrt().multiply(block.T.sqrt()).tocsr()
    if block.shape[0] > MOST_DENSE * (2.5 if block.nnz > 50 * block.shape[0] else 1):
        values = _large_moduli(block, symmetric)
    else:
        values = (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(block.toarray())
    return np.sort(np.abs(values))[::-1][:2]
