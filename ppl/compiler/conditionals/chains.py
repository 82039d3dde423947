"""Discrete latents whose elements form chains along one axis: forward filtering, backward sampling."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.compiler.conditionals.enumerated import count_of
from ppl.compiler.conditionals.update import Blanket, Run, Update
from ppl.compiler.parts import Part
from ppl.graph.code import Code, is_static, start_of
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Array, Expr, substitute
from ppl.graph.scalar import select, to_int

Index = tuple[Expr, ...]
_LARGEST_TABLE = 2**25


def chain_structure(blanket: Blanket) -> tuple[int, list[tuple[Part, list[Index]]]] | None:
    """The axis of the chains, and each part with the one or two neighbouring elements that it reads, in order."""
    array, axes, links = blanket.arrays[0], set(), []
    if blanket.hidden_by or max(array.size, count_of(array)) * count_of(array) > _LARGEST_TABLE:
        return None
    for part in blanket.parts:
        indices = part.indices([array])
        if indices is None or len(indices) > 2:
            return None
        if len(indices) == 2:
            moves = [
                (axis, (j - i).bounds)
                for axis, (i, j) in enumerate(zip(*indices, strict=True))
                if (j - i).bounds != (0, 0)
            ]
            if len(moves) != 1 or moves[0][1] not in ((1, 1), (-1, -1)):
                return None
            axes.add(moves[0][0])
            indices = indices[:: int(moves[0][1][0])]
        links.append((part, indices))
    if len(axes) != 1:
        return None
    axis, table = axes.pop(), array.size * count_of(array) ** 2
    return (axis, links) if table <= _LARGEST_TABLE * (8 if _is_homogeneous(array, axis, links) else 1) else None


def _is_homogeneous(array: Array, axis: int, links: list[tuple[Part, list[Index]]]) -> bool:
    """Whether one table of weights serves every pair of neighbours."""
    for part, indices in [link for link in links if len(link[1]) == 2]:
        unknowns = {array[index]: Array("", (), array.kind, bounds=array.bounds)[()] for index in indices}
        if substitute(part.log_value, unknowns).free or not is_static(part.scope):
            return False
        visits = np.bincount(Instances(part.scope).positions(array[indices[0]]), minlength=array.size)
        if (np.moveaxis(visits.reshape(array.shape), axis, 0)[:-1] != 1).any():
            return False
    return True


class Chains(Update):
    how = "exact joint draws, by forward filtering and backward sampling"

    def __init__(self, blanket: Blanket, axis: int, links: list[tuple[Part, list[Index]]]) -> None:
        super().__init__(blanket)
        self.array, self.axis, self.links = blanket.arrays[0], axis, links
        self.count, self.low = count_of(self.array), int(self.array.bounds[0])
        self.homogeneous = _is_homogeneous(self.array, axis, links)

    def turned(self, index: tuple) -> tuple:
        return (*index[: self.axis], *index[self.axis + 1 :], index[self.axis])

    def tables(self, code: Code) -> tuple[Array, Array]:
        """Log weights of each element's values, and of each pair of its and the next one's. Time comes last.

        A homogeneous chain has one table of pairs, with no axes before it.
        """
        shape, count = self.turned(self.array.shape), self.count
        single = code.zeros("single", (*shape, count))
        pair = code.zeros("pair", (*shape * (not self.homogeneous), count, count))
        for part, indices in self.links:
            shared = self.homogeneous and len(indices) == 2
            with code.inside(() if shared else part.scope), code.elements((count,) * len(indices)) as values:
                known = {self.array[index]: self.low + value for index, value in zip(indices, values, strict=True)}
                table, lead = single if len(indices) == 1 else pair, () if shared else self.turned(indices[0])
                code.add(table[(*lead, *values)], substitute(part.log_value, known))
        return single, pair

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        single, pair = self.tables(code)
        shape = self.turned(self.array.shape)
        path, work = Array("path", shape), Array("filtered", ((shape[-1] + 2) * self.count + pair.size,))

        def add_score(sign: int, value: Callable[[Index], Expr]) -> None:
            with code.when(run.checking), code.elements(shape) as index:
                here, following = value(index), value((*index[:-1], index[-1] + 1))
                link = select(index[-1] + 1 < shape[-1], pair[(*index * (not self.homogeneous), here, following)], 0.0)
                code.add(run.change, sign * (single[(*index, here)] + link))

        with code.elements(self.array.shape) as index:
            code.set(path[self.turned(index)], self.array[index] - self.low)
        add_score(-1, lambda index: to_int(path[index]))
        pointers = (start_of(single, False), start_of(pair, False), start_of(path), start_of(work))
        sizes = (math.prod(shape[:-1]), shape[-1], self.count, 0 if self.homogeneous else self.count**2)
        code.call("discrete.draw_chains", *pointers, *sizes)
        add_score(1, lambda index: to_int(path[index]))
        with code.elements(self.array.shape) as index:
            code.set(self.array[index], self.low + to_int(path[self.turned(index)]))
