"""The functions of the language, on tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph import context, routines, scalar
from ppl.graph.code import flat_index
from ppl.graph.expr import ONE, ZERO, Expr, Kind, const, reduce, substitute
from ppl.graph.indexing import integer
from ppl.graph.routines import Routine
from ppl.graph.scalar import select, sum_over
from ppl.graph.tensor import Shape, Tensor, as_tensor, broadcast_shapes, elementwise, same_extent, show

Axis = Tensor | None
_INLINE_CUMSUM = 8  # up to this length, sums are cheaper than a call and stay open to algebra


def known_integers(value: Tensor, what: str) -> list[int]:
    if not value.constant or value.rank > 1 or (value.numpy() % 1).any():
        raise Error(f"{what} must be a whole number that does not depend on a latent or a loop")
    return [int(n) for n in np.atleast_1d(value.numpy())]


def axes_of(x: Tensor, axis: Axis) -> list[int]:
    numbers = list(range(x.rank)) if axis is None else known_integers(axis, "axis")
    for n in numbers:
        if not -x.rank <= n < x.rank:
            raise Error(f"axis {n} is out of range for an array of shape {show(x.shape)}")
    return sorted({n % x.rank for n in numbers})


def one_axis(x: Tensor, axis: Tensor) -> int:
    axis.item("this axis")
    return axes_of(x, axis)[0]


def _fold(x: Tensor, axis: Axis, step: Callable[[Expr, Expr, Expr, Expr], Expr]) -> Tensor:
    gone = axes_of(x, axis)
    x = Tensor.build(x.shape, x.at)
    body = x.body + 0
    for n in reversed(gone):
        body = step(x.axes[n], ZERO, x.shape[n], body)
    left = [n for n in range(x.rank) if n not in gone]
    return Tensor(tuple(x.shape[n] for n in left), tuple(x.axes[n] for n in left), body)


def _reducer(op: str) -> Callable[..., Tensor]:
    return lambda x, axis=None: _fold(x, axis, lambda *args: reduce(op, *args))


sum_ = _reducer("sum")


def _keep(x: Tensor, axis: Axis, reduced: Tensor) -> Tensor:
    """A reduction of `x`, spread back over the shape of `x`."""
    gone = axes_of(x, axis)
    return Tensor.build(x.shape, lambda *index: reduced.at(*[i for n, i in enumerate(index) if n not in gone]))


def mean(x: Tensor, axis: Axis = None) -> Tensor:
    count = math.prod((x.shape[n] for n in axes_of(x, axis)), start=ONE)
    return sum_(x, axis).map(lambda total: total / count)


def var(x: Tensor, axis: Axis = None) -> Tensor:
    return mean(elementwise(lambda a, centre: (a - centre) ** 2, x, _keep(x, axis, mean(x, axis))), axis)


def logsumexp(x: Tensor, axis: Axis = None) -> Tensor:
    return _fold(x, axis, scalar.logsumexp)


def softmax(x: Tensor, axis: Axis = None) -> Tensor:
    return elementwise(lambda a, total: scalar.exp(a - total), x, _keep(x, axis, logsumexp(x, axis)))


def norm(x: Tensor, axis: Axis = None) -> Tensor:
    return sum_(x.map(lambda a: a**2), axis).map(scalar.sqrt)


def reshape(x: Tensor, shape: Shape) -> Tensor:
    def element(*index: Expr) -> Expr:
        flat, source = flat_index(index, shape), []
        for n in x.shape[:0:-1]:
            source.append(flat % n)
            flat = flat // n
        return x.at(*[flat, *source[::-1]][: x.rank])

    sizes = [math.prod(s, start=ONE) for s in (x.shape, shape)]
    same_extent(sizes[0], sizes[1], f"an array of shape {show(x.shape)} cannot take the shape {show(shape)}")
    return Tensor.build(shape, element)


def ravel(x: Tensor) -> Tensor:
    return x if x.rank == 1 else reshape(x, (math.prod(x.shape, start=ONE),))


def _along(x: Tensor, axis: int, f: Callable[[Tensor], Tensor]) -> Tensor:
    def element(*index: Expr) -> Expr:
        line = Tensor.build([x.shape[axis]], lambda j: x.at(*index[:axis], j, *index[axis + 1 :]))
        return f(line).at(index[axis])

    return Tensor.build(x.shape, element)


def run(routine: Routine, shape: Shape, *inputs: Tensor) -> Tensor:
    result = routines.call(routine, [x.packed() for x in inputs])
    return Tensor.build(shape, lambda *index: routines.element(result, flat_index(index, shape)))


def _like(source: Tensor, result: Tensor) -> Tensor:
    return result if source.body.kind is Kind.REAL else result.map(scalar.to_int)


def cumsum(x: Tensor, axis: Axis = None) -> Tensor:
    def line(v: Tensor) -> Tensor:
        if v.shape[0].high <= _INLINE_CUMSUM:
            return Tensor.build(v.shape, lambda i: sum_over(v.shape[0], lambda j: select(j <= i, v.at(j), 0)))
        return _like(v, run(routines.CUMSUM, v.shape, v))

    return line(ravel(x)) if axis is None else _along(x, one_axis(x, axis), line)


def sort(x: Tensor, axis: Axis = None) -> Tensor:
    def line(v: Tensor) -> Tensor:
        result = _like(v, run(routines.SORT, v.shape, v))
        return result if v.body.kind is Kind.REAL else result.map(lambda e: scalar.clip(e, *map(int, _finite(v.body))))

    return _along(x, one_axis(x, axis or Tensor.scalar(-1)), line)


def _finite(e: Expr) -> tuple[float, float]:
    return max(e.low, -(2.0**53)), min(e.high, 2.0**53)


def length(x: Tensor) -> Tensor:
    if not x.rank:
        raise Error("len needs an array, but this is a single value")
    return Tensor.scalar(x.shape[0])


def matmul(a: Tensor, b: Tensor) -> Tensor:
    if not a.rank or not b.rank:
        raise Error("@ needs two arrays", hint="To multiply by a single value, use *.")
    message = f"cannot multiply arrays of shapes {show(a.shape)} and {show(b.shape)}"
    inner = same_extent(a.shape[-1], b.shape[-min(b.rank, 2)], message)
    batch = broadcast_shapes(a.shape[:-2], b.shape[:-2])
    rows, columns = a.shape[-2:-1], b.shape[-1:] * (b.rank > 1)

    def element(*index: Expr) -> Expr:
        lead, rest = index[: len(batch)], index[len(batch) :]
        left, right = a.aligned(lead, min(a.rank, 2)), b.aligned(lead, min(b.rank, 2))
        return sum_over(inner, lambda k: left.at(*rest[: len(rows)], k) * right.at(k, *rest[len(rows) :]), name="k")

    return Tensor.build(batch + rows + columns, element)


def dot(a: Tensor, b: Tensor) -> Tensor:
    if a.rank > 2 or b.rank > 2:
        raise Error("dot takes vectors and matrices", hint="For stacks of matrices, use @.")
    return matmul(a, b) if a.rank and b.rank else elementwise("mul", a, b)


def outer(a: Tensor, b: Tensor) -> Tensor:
    a, b = ravel(a), ravel(b)
    return Tensor.build(a.shape + b.shape, lambda i, j: a.at(i) * b.at(j))


def transpose(x: Tensor) -> Tensor:
    return Tensor(x.shape[::-1], x.axes[::-1], x.body)


def diag(x: Tensor) -> Tensor:
    if x.rank == 1:
        return Tensor.build(x.shape * 2, lambda i, j: select(i.eq(j), x.at(i), 0))
    if x.rank == 2:
        return Tensor.build([scalar.minimum(*x.shape)], lambda i: x.at(i, i))
    raise Error(f"diag needs a vector or a matrix, but got shape {show(x.shape)}")


def as_shape(value: Tensor) -> Shape:
    if value.rank > 1 or (value.rank and not value.shape[0].known):
        raise Error("a shape is a whole number, or a list of them")
    sizes = [value.row(n) for n in range(int(value.shape[0].low))] if value.rank else [value]
    shape = tuple(integer(n, "a size") for n in sizes)
    for n in shape:
        context.check(n >= 0, (), "a size cannot be negative, but this one is {}", n)
    return tuple(scalar.maximum(n, 0) for n in shape)


def eye(n: Tensor) -> Tensor:
    return Tensor.build(as_shape(Tensor.scalar(n.item("the size of eye"))) * 2, lambda i, j: select(i.eq(j), 1.0, 0.0))


def arange(start: Tensor, stop: Tensor | None = None, step: Tensor | None = None) -> Tensor:
    first, last = (ZERO, start.item("a bound")) if stop is None else (start.item("a bound"), stop.item("a bound"))
    stride = ONE if step is None else step.item("a step")
    context.check(stride.ne(0), (), "the step of arange cannot be 0")
    count = -((first - last) // stride) if step is not None else -scalar.floor(first - last)
    return Tensor.build([scalar.maximum(scalar.to_int(count), 0)], lambda i: first + stride * i)


def concatenate(parts: Sequence[Tensor], axis: Axis = None) -> Tensor:
    parts = [p if p.rank else Tensor.build([1], lambda _, p=p: p.body) for p in parts]
    if not parts:
        raise Error("concatenate needs at least one array")
    along = one_axis(parts[0], axis or Tensor.scalar(0))
    message = f"cannot concatenate arrays of shapes {' and '.join(show(p.shape) for p in parts)}"
    for part in parts[1:]:
        if part.rank != parts[0].rank:
            raise Error(message)
        for n in set(range(part.rank)) - {along}:
            same_extent(part.shape[n], parts[0].shape[n], message)
    starts = [sum((p.shape[along] for p in parts[:n]), ZERO) for n in range(len(parts) + 1)]

    def element(*index: Expr) -> Expr:
        values = [
            p.at(*index[:along], index[along] - s, *index[along + 1 :]) for p, s in zip(parts, starts, strict=False)
        ]
        result = values[-1]
        for value, stop in zip(values[-2::-1], starts[-2:0:-1], strict=True):
            result = select(index[along] < stop, value, result)
        return result

    return Tensor.build((*parts[0].shape[:along], starts[-1], *parts[0].shape[along + 1 :]), element)


def square(x: Tensor, what: str) -> Expr:
    message = f"{what} needs a square matrix, but got shape {show(x.shape)}"
    if x.rank < 2:
        raise Error(message)
    return same_extent(x.shape[-2], x.shape[-1], message)


def _for_each_matrix(x: Tensor, what: str, f: Callable[[Tensor], Tensor]) -> Tensor:
    square(x, what)
    lead = Tensor.build(x.shape[:-2], lambda *_: 0)
    result = f(x.row(*lead.axes))
    return Tensor(lead.shape + result.shape, lead.axes + result.axes, result.body)


def _split_scale(matrix: Tensor) -> tuple[Expr, Tensor]:
    """A positive scalar factor and the rest, so that `s * K` factorises K alone and stays algebra in s."""
    scale, body = ONE, matrix.body
    while body.op in ("mul", "div"):
        a, b = body.args
        if b.free.isdisjoint(matrix.axes) and b.low > 0:
            scale, body = (scale * b if body.op == "mul" else scale / b), a
        elif body.op == "mul" and a.free.isdisjoint(matrix.axes) and a.low > 0:
            scale, body = scale * a, b
        else:
            break
    return scale, Tensor(matrix.shape, matrix.axes, body)


def spd_inv(matrix: Tensor) -> Tensor:
    """The inverse of a symmetric positive-definite matrix; NaN for any other."""
    scale, rest = _split_scale(matrix)
    return run(routines.SPD_INV, rest.shape, rest).map(lambda e: e / scale)


def spd_logdet(matrix: Tensor) -> Expr:
    scale, rest = _split_scale(matrix)
    return matrix.shape[0] * scalar.log(scale) + run(routines.SPD_LOGDET, (), rest).body


def cholesky(x: Tensor) -> Tensor:
    def factor(matrix: Tensor) -> Tensor:
        scale, rest = _split_scale(matrix)
        return run(routines.CHOLESKY, rest.shape, rest).map(lambda e: scalar.sqrt(scale) * e)

    return _for_each_matrix(x, "cholesky", factor)


def solve(a: Tensor, b: Tensor) -> Tensor:
    if a.rank != 2 or b.rank not in (1, 2):
        raise Error(f"solve needs a matrix and a vector or matrix, but got shapes {show(a.shape)} and {show(b.shape)}")
    same_extent(square(a, "solve"), b.shape[0], f"cannot solve with shapes {show(a.shape)} and {show(b.shape)}")
    return run(routines.SOLVE, b.shape, a, b)


def inv(x: Tensor) -> Tensor:
    return _for_each_matrix(x, "inv", lambda m: solve(m, eye(Tensor.scalar(m.shape[0]))))


def slogdet(x: Tensor) -> tuple[Tensor, Tensor]:
    """The sign of the determinant, and the log of its size."""
    both = _for_each_matrix(x, "slogdet", lambda m: run(routines.SLOGDET, (const(2),), m))
    return Tensor.build(both.shape[:-1], lambda *at: both.at(*at, 0)), Tensor.build(
        both.shape[:-1], lambda *at: both.at(*at, 1)
    )


def comprehension(variable: Expr, start: Expr, stop: Expr, element: Tensor) -> Tensor:
    """`[element for variable in range(start, stop)]`."""
    if any(variable in n.free for n in element.shape):
        raise Error("the rows of this array differ in length")
    shape = (scalar.maximum(stop - start, 0), *element.shape)
    named = Tensor.build(shape, lambda i, *rest: substitute(element.at(*rest), {variable: start + i}))
    named.axes[0].attr = variable.attr
    return named


def _unary(f: Callable[[Expr], Expr] | str) -> Callable[[Tensor], Tensor]:
    return lambda x: elementwise(f, x)


def _binary(op: str) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda a, b: elementwise(op, a, b)


def _dividing(op: str) -> Callable[[Tensor, Tensor], Tensor]:
    """Whole numbers have no infinity or NaN to show a division by zero."""

    def divide(a: Tensor, b: Tensor) -> Tensor:
        result = elementwise(op, a, b)
        if result.body.kind is not Kind.REAL:
            context.check(b.body.ne(0), b.loops, "a whole number is divided by 0")
        return result

    return divide


_PLAIN = ("abs", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "tanh", "floor", "lgamma", "expit")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _unary(name) for name in (*_PLAIN, "softplus")},
    **{name: _binary(name) for name in ("atan2", "minimum", "maximum")},
    **{name: _reducer(name) for name in ("sum", "prod", "min", "max")},
    "logit": _unary(scalar.logit),
    "normal_cdf": _unary(lambda x: scalar.exp(scalar.log_ndtr(x))),
    "where": lambda condition, a, b: elementwise("select", condition, a, b),
    "mean": mean,
    "std": lambda x, axis=None: var(x, axis).map(scalar.sqrt),
    "cumsum": cumsum,
    "logsumexp": logsumexp,
    "softmax": softmax,
    "norm": norm,
    "len": length,
    "dot": dot,
    "outer": outer,
    "transpose": transpose,
    "diag": diag,
    "eye": eye,
    "ones": lambda shape: Tensor.build(as_shape(shape), lambda *_: 1.0),
    "zeros": lambda shape: Tensor.build(as_shape(shape), lambda *_: 0.0),
    "arange": arange,
    "concatenate": concatenate,
    "sort": sort,
    "cholesky": cholesky,
    "solve": solve,
    "inv": inv,
    "logdet": lambda x: _for_each_matrix(x, "logdet", lambda m: run(routines.LOGDET, (), m)),
}
CONSTANTS = {"pi": as_tensor(math.pi), "inf": Tensor.scalar(const(math.inf))}
OPERATORS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **{sign: _binary(op) for sign, op in {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "pow"}.items()},
    **{sign: _binary(op) for sign, op in {"<": "lt", "<=": "le", "==": "eq"}.items()},
    "//": _dividing("floordiv"),
    "%": _dividing("mod"),
    ">": lambda a, b: elementwise("lt", b, a),
    ">=": lambda a, b: elementwise("le", b, a),
    "!=": lambda a, b: elementwise(Expr.ne, a, b),
    "and": _binary("and"),
    "or": _binary("or"),
    "@": matmul,
}
