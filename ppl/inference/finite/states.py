"""The names of a chain's states, and checks of its matrix and of sequences."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ppl.errors import Error
from ppl.inference.finite.equilibrium import Matrix

_ROUNDING = 1e-6  # in a sum of probabilities; single precision passes


def _key(state: Any) -> Hashable:
    if isinstance(state, Mapping):
        return frozenset((name, tuple(np.ravel(value).tolist())) for name, value in state.items())
    return state


def listed(what: str, items: Any) -> list[Any]:
    if not isinstance(items, Iterable) or isinstance(items, Mapping) or getattr(items, "ndim", 1) == 0:
        raise Error(f"{what} must be a sequence, but it is {items!r}")
    return items.tolist() if isinstance(items, np.ndarray) else list(items)


class States:
    def __init__(self, names: Any) -> None:
        self.names = listed("states", names)
        try:
            self.numbers = {_key(name): n for n, name in enumerate(self.names)}
        except TypeError:
            raise Error("each state must be a number, text, a tuple or a mapping") from None
        if len(self.numbers) < len(self.names):
            twice = next(name for n, name in enumerate(self.names) if self.numbers[_key(name)] != n)
            raise Error(f"the state {twice!r} is listed twice")

    def find(self, state: Any) -> int | None:
        try:
            return self.numbers.get(_key(state))
        except TypeError:
            return None

    def number(self, state: Any) -> int:
        if (found := self.find(state)) is None:
            some = ", ".join(map(repr, self.names[:5])) + ", ..." * (len(self.names) > 5)
            raise Error(f"the chain has no state {state!r}", hint=f"Its states are: {some}")
        return found

    def distribution(self, start: Any) -> np.ndarray:
        """From a state, or from a probability for each state."""
        size = len(self.names)
        if self.find(start) is not None or isinstance(start, str | Mapping) or not isinstance(start, Iterable):
            return np.eye(1, size, self.number(start))[0]
        try:
            chances = np.array(start, float)
        except (TypeError, ValueError):
            chances = np.zeros(0)
        if chances.shape != (size,) or not (chances >= 0).all() or not abs(chances.sum() - 1) < _ROUNDING:
            raise Error(f"start must be a state, or {size} probabilities that sum to one, but it is {start!r}")
        return chances / chances.sum()

    @cached_property
    def array(self) -> np.ndarray:
        if len(kinds := set(map(type, self.names))) == 1 and np.isscalar(self.names[0]) and bytes not in kinds:
            return np.array(self.names)
        return np.fromiter(self.names, object, len(self.names))


def stochastic(values: Any) -> Matrix:
    """A copy in canonical sparse form, with rounding taken out of the sums of its rows."""
    try:
        given = values if sparse.issparse(values) else np.asarray(values)
        if given.dtype.kind in "cSU":
            raise TypeError
        given = given.astype(float)
    except (TypeError, ValueError):
        raise Error("a transition matrix must be a square table of real numbers") from None
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise Error(f"a transition matrix must be square and not empty, but its shape is {given.shape}")
    matrix = sparse.csr_array(given)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    for k in np.flatnonzero(~(matrix.data >= 0)):
        raise Error(f"entry [{rows[k]}, {matrix.indices[k]}] is {matrix.data[k]:g}, which is not a probability")
    sums = matrix.sum(1)
    for row in np.flatnonzero(~(np.abs(sums - 1) < _ROUNDING)):
        hint = "Its columns sum to one: pass its transpose." if np.allclose(matrix.sum(0), 1) else None
        raise Error(f"row {row} of the transition matrix sums to {sums[row]:.8g}, not to one", hint=hint)
    matrix.data /= sums[rows]
    return matrix


def counted(sequences: list[list[Any]], names: Any) -> tuple[Matrix, States]:
    """How often each state follows each. A gap (None or NaN) breaks a sequence."""

    def is_gap(item: Any) -> bool:
        return item is None or (isinstance(item, float | np.floating) and item != item)

    if names is None:
        try:
            names = list({_key(item): item for each in sequences for item in each if not is_gap(item)}.values())
        except TypeError:
            raise Error("each state must be a number, text, a tuple or a mapping") from None
        try:
            names = sorted(names)
        except TypeError:
            names = list(names)  # they have no order but that of their first visits
    states = States(names)
    path = np.array([-1 if is_gap(item) else states.number(item) for each in sequences for item in (*each, None)], int)
    seen = (path[:-1] >= 0) & (path[1:] >= 0)
    if not seen.any():
        raise Error("the sequence has no transition to count")
    pairs = path[:-1][seen], path[1:][seen]
    return sparse.csr_array((np.ones(seen.sum()), pairs), (len(states.names),) * 2), states
