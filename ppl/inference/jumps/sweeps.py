"""The loop that the in-place jumps share: a try at each element of a control, then swaps of pairs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ppl.compiler.conditionals.enumerated import count_of
from ppl.compiler.forward import within_bounds
from ppl.graph.code import Code, argument, flat_index
from ppl.graph.expr import TRUE, Array, Expr, Kind, const
from ppl.graph.model import Latent
from ppl.graph.scalar import log, select
from ppl.inference.jumps.births import another_value, in_bounds, pick, uniform
from ppl.inference.jumps.structure import Index, Structure, extent_of

_EAGERNESS = 0.85  # always trying would flip equally likely indicators in step for ever
_FEWEST_TRIES, _MOST_TRIES = 3, 30  # of a single control, which gets one for each of its values
COUNTS = argument("a", (2**20,))


def kinds_of(control: Latent) -> list[str]:
    binary = control.array.bounds == (0, 1) and control.array.shape
    kinds = ["add", "drop", "swap"] if binary else ["up", "down", "swap"][: 2 + (control.array.size > 1)]
    return [f"{kind} ({control.name})" for kind in kinds]


@dataclass
class Sweep:
    """An attempt changes one element, or two. `turn` says which of them the code is at."""

    code: Code
    structure: Structure
    control: Latent
    first_count: int = 0

    def __post_init__(self) -> None:
        array = self.control.array
        self.places = Array("places", (2,), Kind.INT, bounds=(0, max(array.size - 1, 0)))
        self.wanted, self.before = (Array(name, (2,), Kind.INT, bounds=array.bounds) for name in ("wanted", "before"))

    def index(self, flat: Expr) -> Index:
        shape = self.control.array.shape
        return tuple(
            flat // math.prod(shape[axis + 1 :]) % n if axis else flat // math.prod(shape[1:])
            for axis, n in enumerate(shape)
        )

    def _mask(self) -> Callable[[Expr], Expr]:
        control, code = self.control, self.code
        if control not in self.structure.dependents and len(control.slots) == control.array.size:
            return lambda flat: TRUE
        mask = code.zeros("exists", (control.array.size,))
        for site in control.sites:
            with code.inside(extent_of(site)):
                code.set(mask[flat_index(site.value.body.args, control.array.shape)], 1.0)
        return lambda flat: mask[flat] > 0

    @contextmanager
    def attempts(self) -> Iterator[None]:
        code, array, exists = self.code, self.control.array, self._mask()
        with code.loop(2 * len(kinds_of(self.control))) as k:
            code.set(COUNTS[self.first_count + k], 0.0)
        singles = array.size if array.size > 1 else min(max(count_of(array), _FEWEST_TRIES), _MOST_TRIES)
        with code.loop(singles + array.size // 2) as attempt:
            self.turns = code.let(1 + (attempt >= singles), Kind.INT, (1, 2))
            code.set(self.places[0], attempt % array.size)
            first, second = (array[self.index(self.places[turn])] for turn in range(2))
            going = code.let(False)
            with code.when(attempt < singles):
                value = another_value(code, first)
                code.set(going, in_bounds(array, value) & (uniform(code) < _EAGERNESS))
                code.set(self.wanted[0], within_bounds(array, value))
            if array.size > 1:
                with code.when(attempt >= singles):
                    for turn in range(2):
                        code.set(self.places[turn], pick(code, array.size))
                    code.set(going, first.ne(second) & exists(self.places[1]))
                    code.set(self.wanted[0], second)
                    code.set(self.wanted[1], first)
            with code.when(going & exists(self.places[0])):
                self.kind = code.let(select(self.turns > 1, 2, select(self.wanted[0] > first, 0, 1)), Kind.INT)
                code.add(COUNTS[self.first_count + 2 * self.kind], 1.0)
                yield

    @contextmanager
    def each(self, undoing: bool = False) -> Iterator[tuple[Expr, Index]]:
        with self.code.loop(self.turns, backward=undoing) as turn:
            shape = self.control.array.shape
            index = self.index(self.places[turn])
            yield turn, tuple(self.code.let(i, Kind.INT, (0, n - 1)) for i, n in zip(index, shape, strict=True))

    def change(self, turn: Expr, at: Index) -> None:
        self.code.set(self.before[turn], self.control.array[at])
        self.code.set(self.control.array[at], self.wanted[turn])

    def restore(self, turn: Expr, at: Index) -> None:
        self.code.set(self.control.array[at], self.before[turn])

    def accept(self, log_ratio: Expr) -> Expr:
        code = self.code
        accepted = code.let((log(uniform(code)) < log_ratio) & (log_ratio < const(np.inf)))
        code.add(COUNTS[self.first_count + 2 * self.kind + 1], accepted)
        return accepted
