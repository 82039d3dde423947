"""Loops over raw pointers, for the samplers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from ppl.runtime.jit import helper, intrinsic, summing

Pointer = Any
WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_I32 = ir.IntType(32)


def padded(n: int) -> int:
    return -(-n // WIDTH) * WIDTH


@helper
def copy(target: Pointer, source: Pointer, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@helper
def fill(target: Pointer, value: float, n: int) -> None:
    for i in range(n):
        target[i] = value


@summing
def dot(a: Pointer, b: Pointer, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@summing
def add_scaled(target: Pointer, scale: float, source: Pointer, n: int) -> None:
    for i in range(n):
        target[i] += scale * source[i]


class Lanes:
    """`WIDTH` neighbouring elements of an argument of a `fused` function, or a value computed from such."""

    def __init__(self, builder: Any, value: Any, place: Any = None) -> None:
        self.builder, self.value, self.place = builder, value, place

    def _with(self, op: str, other: Lanes) -> Lanes:
        return Lanes(self.builder, getattr(self.builder, op)(self.value, other.value, flags=["contract"]))

    def __add__(self, other: Lanes) -> Lanes:
        return self._with("fadd", other)

    def __sub__(self, other: Lanes) -> Lanes:
        return self._with("fsub", other)

    def __mul__(self, other: Lanes) -> Lanes:
        return self._with("fmul", other)

    def set(self, other: Lanes) -> Lanes:
        self.builder.store(other.value, self.place, align=8)
        return other


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, WIDTH), order))


def fused(sums: int = 0) -> Callable[[Callable[..., Any]], Any]:
    """Turn a formula on `Lanes` into one vector loop, which short vectors need more than a compiler's general one.

    The result takes the formula's arguments, floats or pointers, then a padded length. It returns a
    tuple with the sum of each of the `sums` values that the formula returns.
    """

    def decorate(formula: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            from numba.core import cgutils

            *operands, length = args
            totals = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * WIDTH)) for _ in range(sums)]
            with cgutils.for_range_slice(builder, length.type(0), length, length.type(WIDTH)) as (i, _):
                lanes = []
                for arg in operands:
                    if isinstance(arg.type, ir.DoubleType):
                        first = builder.insert_element(_VECTOR(ir.Undefined), arg, _I32(0))
                        lanes.append(Lanes(builder, _shuffled(builder, first, [0] * WIDTH)))
                    else:
                        place = builder.bitcast(builder.gep(arg, [i]), _VECTOR.as_pointer())
                        lanes.append(Lanes(builder, builder.load(place, align=8), place))
                for total, term in zip(totals, formula(*lanes) or (), strict=True):
                    builder.store((Lanes(builder, builder.load(total)) + term).value, total)
            results = []
            for vector in map(builder.load, totals):
                for width in (4, 2, 1):
                    vector = builder.fadd(vector, _shuffled(builder, vector, [n ^ width for n in range(WIDTH)]))
                results.append(builder.extract_element(vector, _I32(0)))
            return context.make_tuple(builder, signature.return_type, results) if sums else context.get_dummy_value()

        def typer(_: Any, *args: Any) -> Any:
            from numba import types

            return (types.UniTuple(types.float64, sums) if sums else types.none)(*args[:-1], types.int64), emit

        names = ["_", *inspect.signature(formula).parameters, "length"]
        parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return intrinsic(typer)

    return decorate


@fused()
def assign(target: Lanes, source: Lanes) -> None:
    target.set(source)


@fused()
def advance(target: Lanes, scale: Lanes, source: Lanes) -> None:
    target.set(target + scale * source)


@fused()
def multiply(target: Lanes, a: Lanes, b: Lanes) -> None:
    target.set(a * b)


@fused(sums=1)
def inner(a: Lanes, b: Lanes) -> tuple[Lanes]:
    return (a * b,)
