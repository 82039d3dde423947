"""A named array while its model is being built: how it is read, given what has defined it so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ppl.errors import Span
from ppl.graph.code import Loop, Scope, guards_in, loops_in, solve_index
from ppl.graph.expr import TRUE, Array, Expr, Kind, Space, substitute
from ppl.graph.intervals import ANYTHING, INF, TINY, Interval, hull
from ppl.graph.model import Piece
from ppl.graph.scalar import all_of, select
from ppl.graph.tensor import Shape, Tensor

_MOST_PIECES = 16  # beyond this, a read is a load and not a chain of branches


@dataclass
class Foresight:
    """What an earlier pass over the model learnt about a variable only after it had been read."""

    shape: tuple[int, ...] | None = None
    stored: bool = False
    random: bool = False
    ranges: dict[Space, tuple[Kind, Interval]] = field(default_factory=dict)


class Variable:
    def __init__(self, name: str, foresight: Foresight) -> None:
        self.name, self.foresight = name, foresight
        self.shape: Shape | None = None
        self.fixed = False  # the shape was declared, and does not grow
        self.alias: Tensor | None = None  # the whole value, when one assignment gave it
        self.data: Array | None = None
        self.missing: Array | None = None
        self.slot: Array | None = None  # of each missing entry, in `storage`
        self.storage = Array(name, (), space=Space.STATE)
        self.store = Array(name, ())
        self.pieces: list[Piece] = []
        self.formulas: list[Piece] = []  # the pieces that are assignments
        self.random = foresight.random
        self.label_axes: dict[int, str] = {}
        self.forms: set[str] = set()  # of the supports of its latent elements
        self.span: Span | None = None  # of its declaration
        self.stale = False  # something was read that has since proved wrong, so the model needs another pass
        self._read_in: set[Loop] = set()
        self._read_from: set[Space] = set()
        self._ranges = foresight.ranges
        self._foreseen = set(foresight.ranges)
        for array in (self.storage, self.store):
            array.kind, array.bounds = self._ranges.get(array.space, (Kind.REAL, ANYTHING))

    @property
    def stored(self) -> bool:
        return self.store.space in self._read_from

    def hold(self, values: np.ndarray, kind: Kind, shape: Shape) -> None:
        """Make this a data variable. NaN marks a missing entry."""
        self.shape, self.fixed = shape, True
        missing = np.isnan(values) if values.dtype.kind == "f" else np.zeros((), bool)
        if missing.any():
            self.missing = Array.of("missing_" + self.name, missing)
            self.slot = Array.of("slot_" + self.name, np.maximum(np.cumsum(missing) - 1, 0).reshape(values.shape))
            self.storage.shape = values.shape if missing.all() else (int(missing.sum()),)
            values = np.where(missing, 0 if missing.all() else np.nanmin(values), values)
        self.data = Array.of(self.name, values.astype([bool, np.int64, float][kind], copy=False))

    def is_missing(self, index: tuple[Expr, ...]) -> Expr:
        return ~TRUE if self.missing is None else TRUE if self.missing.bounds[0] else self.missing[index]

    def latent(self, index: tuple[Expr, ...]) -> Expr:
        if self.slot is None or (self.is_missing(index) is TRUE and self.storage.shape == self.slot.shape):
            return self.storage[index]
        return self.storage[self.slot[index]]

    def element(self, index: tuple[Expr, ...], scope: Scope = ()) -> Expr:
        if self.alias:
            return self.alias.at(*index)
        if self.data is not None:
            if self.missing is None:
                return self.data[index]
            return select(self.is_missing(index), self._read(self.storage, self.latent(index)), self.data[index])
        self._read_in.update(loops_in(scope))
        if self.foresight.stored or len(self.formulas) > _MOST_PIECES or not (self.random or self.formulas):
            return self._read(self.store, self.store[index])
        value = self._read(self.storage, self.storage[index]) if self.random else None
        for piece in self.formulas:
            left, values = solve_index(piece.scope, piece.index, index)
            if loops_in(left):
                return self._read(self.store, self.store[index])
            formula = substitute(piece.value, values)
            value = formula if value is None else select(all_of(guards_in(left)), formula, value)
        assert value is not None
        return value

    def _read(self, array: Array, value: Expr) -> Expr:
        self._read_from.add(array.space)
        self.stale |= array.space not in self._ranges
        return value

    def widen(self, array: Array, kind: Kind, bounds: Interval) -> None:
        """Note that elements of `array` take such values."""
        old = self._ranges.get(array.space)
        new = (kind, bounds) if old is None else (max(kind, old[0]), hull(bounds, old[1]))
        # An earlier `~` was simplified under the old bounds, which may have proved its own support needless.
        self.stale |= array is self.storage and old is not None and new != old
        if new != old and old and array.space in self._read_from:
            self.stale = True
            # A recurrence could creep outward for ever, so jump to where it must stop.
            low, high = new[1]
            if low < old[1][0]:
                low = -INF if low < 0 else TINY if low > 0 and new[0] is Kind.REAL else 0.0
            if high > old[1][1] and array.space in self._foreseen:
                high = INF
            new = (new[0], (low, high))
        self._ranges[array.space] = array.kind, array.bounds = new

    def define(self, piece: Piece, random: bool) -> None:
        self.pieces.append(piece)
        if self.data is not None:
            return
        recurrent = not self._read_in.isdisjoint(loops_in(piece.scope))
        if random and not self.random:
            self.stale |= recurrent
            self.random, self.foresight.random = True, self.foresight.random or recurrent
        if not random:
            self.formulas.append(piece)
            if recurrent and not self.foresight.stored:
                self.stale = self.foresight.stored = True
        self.widen(self.store, piece.value.kind, piece.value.bounds)

    @property
    def sizes(self) -> tuple[int, ...]:
        assert self.shape is not None
        return tuple(int(n.high) if math.isfinite(n.high) else 0 for n in self.shape)
