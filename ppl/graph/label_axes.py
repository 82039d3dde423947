"""Axes of labels that are mixed up. Their lengths can agree by chance, and then no check of shapes sees it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ppl.graph.definitions import size_name
from ppl.graph.expr import Expr
from ppl.graph.variable import Variable

if TYPE_CHECKING:
    from ppl.graph.builder import Builder


def wrong_index(builder: Builder, variable: Variable, index: tuple[Expr, ...]) -> list[str]:
    """Warnings for an index of one set of labels on an axis of another."""
    found = []
    for axis, (extent, i) in enumerate(zip(variable.shape or (), index, strict=False)):
        if i.op == "load" and (size := builder.size_of_labels.get(i.attr)):
            named = size_name(extent)
            own = named if named in builder.labels else variable.label_axes.get(axis)
            if own and own != size and not _start_alike(builder.labels[own], builder.labels[size]):
                owner = next(array.name for array, its in builder.size_of_labels.items() if its == own)
                found.append(
                    f"{variable.name} has an element for each label of {owner}, but is indexed by {i.attr.name}, "
                    "which has other labels. If both name the same things, declare them as labels of one size."
                )
    return found


def _start_alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether every code that both have stands for the same label."""
    return bool(a[: len(b)].tolist() == b[: len(a)].tolist())


def wrong_pairing(builder: Builder, a: Expr, b: Expr) -> list[str]:
    """Warnings for an axis of labels that goes element by element with their own rows, which are in another order."""
    sizes, found = {size_name(a), size_name(b)}, []
    for array, size in builder.size_of_labels.items():
        shape, codes = builder.variables[array.name].shape or (), builder.data[array.name]
        rows = size_name(shape[0]) if len(shape) == 1 else None
        if rows and rows != size and sizes == {rows, size} and (codes != np.arange(len(codes))).any():
            found.append(
                f"An axis of size {size}, in the sorted order of the labels of {array.name}, is paired with one of "
                f"size {rows}, whose rows are in another order. Index the first by the labels, as in x[{array.name}]."
            )
    return found
