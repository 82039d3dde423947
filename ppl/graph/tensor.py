"""Array-valued expressions: a shape, and a scalar formula for the element at any index."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph import context
from ppl.graph.code import Loop
from ppl.graph.evaluate import Evaluator, check_size, tabulate
from ppl.graph.expr import ONE, TRUE, ZERO, Array, Expr, Kind, Operand, apply, const, node, substitute, var
from ppl.graph.intervals import ANYTHING
from ppl.graph.scalar import choose

Shape = tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Tensor:
    """Extents are expressions: they may depend on loop variables, data or latents."""

    shape: Shape
    axes: tuple[Expr, ...]
    body: Expr

    @staticmethod
    def build(shape: Sequence[Operand], element: Callable[..., Operand]) -> Tensor:
        extents = tuple(const(n) for n in shape)
        axes = new_axes(extents)
        return Tensor(extents, axes, const(element(*axes)))

    @staticmethod
    def scalar(value: Operand) -> Tensor:
        return Tensor((), (), const(value))

    @staticmethod
    def of(array: Array, shape: Sequence[Operand] | None = None) -> Tensor:
        return Tensor.build(array.shape if shape is None else shape, lambda *index: array[index])

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def loops(self) -> tuple[Loop, ...]:
        return tuple(Loop(axis, ZERO, n) for axis, n in zip(self.axes, self.shape, strict=True))

    @property
    def constant(self) -> bool:
        """Whether data alone fix the shape and every element."""
        return self.body.static and self.body.free <= set(self.axes) and all(n.known for n in self.shape)

    def at(self, *index: Operand) -> Expr:
        return substitute(self.body, dict(zip(self.axes, index, strict=True)))

    def row(self, *index: Operand) -> Tensor:
        """The rest, once the leading axes are fixed."""
        return Tensor.build(self.shape[len(index) :], lambda *rest: self.at(*index, *rest))

    def aligned(self, index: Sequence[Expr], keep: int = 0) -> Tensor:
        """The part at a broadcast `index`, which covers all but the last `keep` axes."""
        lead = self.shape[: self.rank - keep]
        picked = [ZERO if is_one(n) else i for n, i in zip(lead, index[len(index) - len(lead) :], strict=True)]
        return self.row(*picked)

    def map(self, f: Callable[[Expr], Expr]) -> Tensor:
        return Tensor(self.shape, self.axes, f(self.body))

    def substitute(self, values: Mapping[Expr, Operand]) -> Tensor:
        packed = substitute(self.packed(), values)
        return Tensor(packed.args[:-1], packed.attr, packed.args[-1])

    def packed(self) -> Expr:
        return node("packed", (*self.shape, self.body), self.axes, Kind.REAL, ANYTHING)

    def numpy(self, memory: Mapping[Array, Any] | None = None) -> np.ndarray:
        shape = [int(Evaluator(memory=memory)(n)) for n in self.shape]
        if 0 in shape:
            return np.zeros(shape, [bool, np.int64, float][self.body.kind])
        exact = Tensor.build(shape, self.at)
        return tabulate(exact.body, list(exact.axes), memory)

    def item(self, what: str) -> Expr:
        if self.rank:
            raise Error(f"{what} must be a single value, but it has shape {show(self.shape)}")
        return self.body


def new_axes(shape: Shape) -> tuple[Expr, ...]:
    for n in shape:
        if n.high > 2**40 and not n.static:
            raise Error(
                "a length that depends on a latent needs an upper bound",
                hint="Give the latent a bounded support, as in Truncated(Poisson(3), upper=20).",
            )
    return tuple(var("ijklmn"[position % 6], 0, n) for position, n in enumerate(shape))


def is_one(n: Expr) -> bool:
    return n.known and n.low == 1


def show(shape: Shape) -> str:
    parts = [str(int(n.low)) if n.known else f"up to {n.high:.0f}" for n in shape]
    return f"({', '.join(parts)}{',' * (len(parts) == 1)})"


def as_tensor(value: Any) -> Tensor:
    """A number, array, nested list or traced value as a tensor."""
    value = getattr(value, "__ppl_tensor__", value)
    if isinstance(value, Tensor):
        return value
    if isinstance(value, Expr | bool | int | float | np.number | np.bool_):
        return Tensor.scalar(const(value))
    if isinstance(value, list | tuple) and not all(isinstance(v, bool | int | float) for v in value):
        return stack([as_tensor(v) for v in value])
    array = np.asarray(value)
    if array.dtype == object and array.ndim:
        return as_tensor(array.tolist())
    if array.dtype == object and hasattr(array.item(), "__ppl_tensor__"):
        return as_tensor(array.item())
    if array.dtype.kind not in "biuf":
        raise Error(f"expected a number or an array of numbers, but got {type(value).__name__}")
    return Tensor.of(Array.of("", array)) if array.ndim else Tensor.scalar(array.item())


def stack(rows: Sequence[Tensor]) -> Tensor:
    shape = rows[0].shape
    for row in rows[1:]:
        message = f"the rows of this array differ in shape: {show(shape)} and {show(row.shape)}"
        if row.rank != len(shape):
            raise Error(message)
        for a, b in zip(shape, row.shape, strict=True):
            same_extent(a, b, message)
    result = Tensor.build((len(rows), *shape), lambda i, *rest: choose(i, [row.at(*rest) for row in rows]))
    if all(row.constant and not any(array.name for array in row.body.reads) for row in rows):
        check_size(math.prod(n.high for n in result.shape), "this array")
        return Tensor.of(Array.of("", np.stack([row.numpy() for row in rows])))
    return result


def same_extent(a: Expr, b: Expr, message: str) -> Expr:
    equal = a.eq(b)
    if equal is not TRUE:
        if a.known and b.known:
            raise Error(message)
        context.check(equal, (), message + ": lengths {} and {}", a, b)
    if a is not b:
        context.current().pair(a, b)
    return a if a.high <= b.high else b


def broadcast_shapes(*shapes: Shape, what: str = "these operands") -> Shape:
    message = f"the shapes of {what} do not match: {' and '.join(map(show, shapes))}"
    result = [ONE] * max(map(len, shapes), default=0)
    for shape in shapes:
        for position, n in enumerate(shape, len(result) - len(shape)):
            if is_one(result[position]):
                result[position] = n
            elif not is_one(n):
                result[position] = same_extent(result[position], n, message)
    return tuple(result)


def fit(shape: Shape, target: Shape, message: str) -> None:
    """Check that `shape` broadcasts to `target` without stretching the target."""
    if len(shape) > len(target):
        raise Error(message)
    for n, wanted in zip(shape[::-1], target[::-1], strict=False):
        if not is_one(n):
            same_extent(n, wanted, message)


def elementwise(f: Callable[..., Expr] | str, *operands: Tensor) -> Tensor:
    function = (lambda *args: apply(f, *args)) if isinstance(f, str) else f
    if not any(t.rank for t in operands):
        return Tensor.scalar(function(*[t.body for t in operands]))
    shape = broadcast_shapes(*[t.shape for t in operands])
    # Reusing an operand's axes saves rebuilding its formula.
    axes = next((t.axes for t in operands if t.shape == shape), None) or new_axes(shape)
    return Tensor(shape, axes, function(*[t.body if t.axes == axes else t.aligned(axes).body for t in operands]))
