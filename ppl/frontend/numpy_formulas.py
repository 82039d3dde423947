"""NumPy's and SciPy's functions as formulas on tensors, under their own names and with their own parameters."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph import functions, scalar
from ppl.graph.expr import ONE, ZERO, Expr, Kind, const, reduce, var
from ppl.graph.functions import FUNCTIONS, OPERATORS, Axis, as_shape, axes_of, known_integers, one_axis
from ppl.graph.indexing import Slice, index
from ppl.graph.scalar import atan2, exp, expm1, floor, log, log1p, log_ndtr, mul0, select, sqrt
from ppl.graph.tensor import Tensor, as_tensor, elementwise, fit, is_one, same_extent, show

_FIRST, _SECOND, _LAST = (Tensor.scalar(n) for n in (0, 1, -1))
_SIGNS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "floor_divide": "//", "remainder": "%", "power": "**",
    "float_power": "**", "matmul": "@", "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=",
    "equal": "==", "not_equal": "!=", "logical_and": "and", "logical_or": "or",
}  # fmt: skip


def _bit(x: Expr) -> Expr:
    if x.kind is Kind.REAL or x.low < 0 or x.high > 1:
        raise Error(
            "&, |, ^ and ~ work only on truth values", hint="Put each comparison in brackets: (a < x) & (x < b)."
        )
    return x


def _odd(f: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    return lambda x: select(x < 0, -f(-x), f(x))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "absolute": abs,
    "fabs": abs,
    "negative": lambda x: -x,
    "positive": lambda x: x,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "logical_not": lambda x: ~x,
    "logical_xor": lambda a, b: (~a).ne(~b),
    "invert": lambda x: ~_bit(x),
    "bitwise_and": lambda a, b: _bit(a) & _bit(b),
    "bitwise_or": lambda a, b: _bit(a) | _bit(b),
    "bitwise_xor": lambda a, b: _bit(a).ne(_bit(b)),
    "ceil": lambda x: -floor(-x),
    "trunc": _odd(floor),
    "sign": lambda x: (x > 0) - (x < 0),
    "exp2": lambda x: exp(math.log(2) * x),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "cbrt": _odd(lambda x: x ** (1 / 3)),
    "hypot": lambda a, b: sqrt(a**2 + b**2),
    "arcsin": lambda x: atan2(x, sqrt((1 - x) * (1 + x))),
    "arccos": lambda x: atan2(sqrt((1 - x) * (1 + x)), x),
    "arctan": lambda x: atan2(x, 1.0),
    "arctan2": atan2,
    "sinh": lambda x: 0.5 * (expm1(x) - expm1(-x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "arcsinh": _odd(lambda x: log1p(x + x**2 / (1 + sqrt(1 + x**2)))),
    "arccosh": lambda x: log(x + sqrt((x - 1) * (x + 1))),
    "arctanh": lambda x: 0.5 * (log1p(x) - log1p(-x)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "logaddexp": scalar.logaddexp,
    "gammaln": scalar.lgamma,
    "betaln": scalar.log_beta,
    "log_expit": lambda x: -scalar.softplus(-x),
    "log_ndtr": log_ndtr,
    "erf": lambda x: -expm1(math.log(2) + log_ndtr(-math.sqrt(2) * x)),
    "erfc": lambda x: 2 * exp(log_ndtr(-math.sqrt(2) * x)),
    "xlogy": lambda a, b: mul0(a, log(b)),
    "xlog1py": lambda a, b: mul0(a, log1p(b)),
}


def _permuted(x: Tensor, order: list[int]) -> Tensor:
    return Tensor(tuple(x.shape[n] for n in order), tuple(x.axes[n] for n in order), x.body)


def _transpose(a: Tensor, axes: Axis = None) -> Tensor:
    if axes is not None and len(axes_of(a, axes)) != a.rank:
        raise Error(f"these axes do not match an array of shape {show(a.shape)}")
    return functions.transpose(a) if axes is None else _permuted(a, known_integers(axes, "axes"))


def _swapaxes(a: Tensor, axis1: Tensor, axis2: Tensor) -> Tensor:
    order, i, j = list(range(a.rank)), one_axis(a, axis1), one_axis(a, axis2)
    order[i], order[j] = j, i
    return _permuted(a, order)


def _with_new_axes(x: Tensor, places: list[int]) -> Tensor:
    return index(x, [None if n in places else Slice() for n in range(x.rank + len(places))])


def _expand_dims(a: Tensor, axis: Tensor) -> Tensor:
    count = len(known_integers(axis, "axis"))
    return _with_new_axes(a, axes_of(_with_new_axes(a, list(range(count))), axis))


def _squeeze(a: Tensor) -> Tensor:
    return index(a, [_FIRST if is_one(n) else Slice() for n in a.shape])


def _reduction(f: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduction(a: Tensor, axis: Axis = None, *, keepdims: Axis = None) -> Tensor:
        result = f(a, axis)
        return _with_new_axes(result, axes_of(a, axis)) if keepdims and keepdims.numpy() else result

    return reduction


def _var(a: Tensor, axis: Axis = None, *, ddof: Tensor = _FIRST, keepdims: Axis = None) -> Tensor:
    count = math.prod((a.shape[n] for n in axes_of(a, axis)), start=ONE)
    biased = _reduction(functions.var)(a, axis, keepdims=keepdims)
    return biased.map(lambda e: e * (count / (count - ddof.item("ddof"))))


def _std(a: Tensor, axis: Axis = None, *, ddof: Tensor = _FIRST, keepdims: Axis = None) -> Tensor:
    return _var(a, axis, ddof=ddof, keepdims=keepdims).map(sqrt)


def _count(test: Callable[[Expr], Expr], verdict: Callable[[Expr], Expr]) -> Callable[..., Tensor]:
    return _reduction(lambda x, axis: functions.sum_(x.map(test), axis).map(verdict))


def _clip(a: Tensor, a_min: Axis = None, a_max: Axis = None, *, min: Axis = None, max: Axis = None) -> Tensor:
    for op, bound in (("maximum", a_min or min), ("minimum", a_max or max)):
        a = a if bound is None else elementwise(op, a, bound)
    return a


def _reshape(a: Tensor, shape: Tensor) -> Tensor:
    sizes = known_integers(shape, "a size")
    rest = math.prod(a.shape, start=ONE) // max(abs(math.prod(sizes)), 1)
    return functions.reshape(a, tuple(rest if n == -1 else const(n) for n in sizes))


def _broadcast_to(array: Tensor, shape: Tensor) -> Tensor:
    sizes = as_shape(shape)
    fit(array.shape, sizes, f"cannot broadcast shape {show(array.shape)} to {show(sizes)}")
    return Tensor.build(sizes, lambda *at: array.aligned(at).body)


def _stack(parts: list[Tensor], axis: Tensor = _FIRST) -> Tensor:
    rows = as_tensor(parts)
    order = list(range(1, rows.rank))
    order.insert(one_axis(rows, axis), 0)
    return _permuted(rows, order)


def _concatenate(parts: list[Tensor], axis: Axis = _FIRST) -> Tensor:
    return functions.concatenate([functions.ravel(part) for part in parts] if axis is None else parts, axis)


def _at_least(rank: int, x: Tensor) -> Tensor:
    return _with_new_axes(x, list(range(rank - x.rank)))


def _along(x: Tensor, axis: Axis, length: Callable[[Expr], Expr], source: Callable[[Expr, Expr], Expr]) -> Tensor:
    """Rearranges one axis: `source(i, n)` is where element i comes from. No axis means the flattened array."""
    x, k = (functions.ravel(x), 0) if axis is None else (x, one_axis(x, axis))
    shape = (*x.shape[:k], length(x.shape[k]), *x.shape[k + 1 :])
    return Tensor.build(shape, lambda *at: x.at(*at[:k], source(at[k], x.shape[k]), *at[k + 1 :]))


def _diff(a: Tensor, n: Tensor = _SECOND, axis: Tensor = _LAST) -> Tensor:
    for _ in range(known_integers(n, "n")[0]):
        later, earlier = (_along(a, axis, lambda m: m - 1, lambda i, _, k=k: i + k) for k in (1, 0))  # type: ignore[misc]
        a = elementwise("sub", later, earlier)
    return a


def _flip(m: Tensor, axis: Axis = None) -> Tensor:
    return index(m, [Slice(step=-1 if n in axes_of(m, axis) else 1) for n in range(m.rank)])


def _roll(a: Tensor, shift: Tensor, axis: Axis = None) -> Tensor:
    rolled = _along(a, axis, lambda n: n, lambda i, n: (i - shift.item("the shift of np.roll")) % n)
    return rolled if axis is not None or a.rank == 1 else functions.reshape(rolled, a.shape)


def _repeat(a: Tensor, repeats: Tensor, axis: Axis = None) -> Tensor:
    times = np.array(known_integers(repeats, "repeats"))
    if not repeats.rank:
        return _along(a, axis, lambda n: n * int(times[0]), lambda i, _: i // int(times[0]))
    return _take(a, as_tensor(np.repeat(np.arange(len(times)), times)), axis)


def _take(a: Tensor, indices: Tensor, axis: Axis = None) -> Tensor:
    return index(functions.ravel(a), [indices]) if axis is None else index(a, [*[Slice()] * one_axis(a, axis), indices])


def _tile(a: Tensor, reps: Tensor) -> Tensor:
    times = known_integers(reps, "reps")
    a = _at_least(len(times), a)
    shape = [n * k for n, k in zip(a.shape, [1] * (a.rank - len(times)) + times, strict=True)]
    return Tensor.build(shape, lambda *at: a.at(*[i % n for i, n in zip(at, a.shape, strict=True)]))


def _cumprod(a: Tensor, axis: Axis = None) -> Tensor:
    a, k = (functions.ravel(a), 0) if axis is None else (a, one_axis(a, axis))
    j = var("j", 0, a.shape[k])
    return Tensor.build(
        a.shape, lambda *at: reduce("prod", j, ZERO, a.shape[k], select(j <= at[k], a.at(*at[:k], j, *at[k + 1 :]), 1))
    )


def _triangle(keeps: Callable[[Expr, Expr], Expr]) -> Callable[..., Tensor]:
    def triangle(m: Tensor, k: Tensor = _FIRST) -> Tensor:
        m = m if m.rank > 1 else Tensor.build(m.shape * 2, lambda _, j: m.at(j))
        return m.map(lambda e: select(keeps(m.axes[-1] - m.axes[-2], k.item("k")), e, 0))

    return triangle


def _trace(a: Tensor) -> Tensor:
    if a.rank != 2:
        raise Error(f"np.trace needs a matrix, but got shape {show(a.shape)}")
    return functions.sum_(functions.diag(a))


def _diagonal(a: Tensor) -> Tensor:
    return Tensor.build((*a.shape[2:], scalar.minimum(*a.shape[:2])), lambda *at: a.at(at[-1], at[-1], *at[:-1]))


def _average(a: Tensor, axis: Axis = None, weights: Axis = None) -> Tensor:
    if weights is None:
        return functions.mean(a, axis)
    if weights.rank == 1 and axis is not None:
        weights = _with_new_axes(weights, [n for n in range(a.rank) if n != one_axis(a, axis)])
    totals = [functions.sum_(elementwise(f, a, weights), axis) for f in (lambda x, w: x * w, lambda _, w: w)]
    return elementwise("div", *totals)


def _polyval(p: Tensor, x: Tensor) -> Tensor:
    terms = (p.row(n) for n in range(known_integers(functions.length(p), "the degree")[0]))
    return functools.reduce(lambda y, c: elementwise(lambda y, x, c: y * x + c, y, x, c), terms, _FIRST)


def einsum(subscripts: str, *operands: Tensor) -> Tensor:
    """With an explicit `->`, and no ellipsis."""
    inputs, _, output = subscripts.replace(" ", "").partition("->")
    words, extents = inputs.split(","), dict[str, Expr]()
    if [len(word) for word in words] != [x.rank for x in operands] or not set(output) <= set(inputs):
        raise Error(f"'{subscripts}' does not fit arrays of shapes {' and '.join(show(x.shape) for x in operands)}")
    for word, x in zip(words, operands, strict=True):
        for letter, n in zip(word, x.shape, strict=True):
            extents[letter] = same_extent(extents.get(letter, n), n, f"the axis '{letter}' of einsum has two lengths")
    letters = [*output, *[letter for letter in extents if letter not in output]]

    def product(*at: Expr) -> Expr:
        factors = [x.at(*[at[letters.index(c)] for c in word]) for word, x in zip(words, operands, strict=True)]
        return math.prod(factors, start=ONE)

    whole = Tensor.build([extents[letter] for letter in letters], product)
    return functions.sum_(whole, as_tensor(np.arange(len(output), len(letters))))


def _formula(f: Callable[..., Any]) -> Callable[..., Tensor]:
    return lambda *operands: elementwise(f, *operands)


_SAME = "exp expm1 log log1p sqrt sin cos tan tanh floor expit logit minimum maximum where dot outer diag cumsum"
_REDUCTIONS = ("sum", "prod", "min", "max", "mean", "logsumexp")
NATIVE: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[name] for name in (*_SAME.split(), "softmax", "cholesky", "solve", "inv")},
    **{name: _reduction(FUNCTIONS[name]) for name in _REDUCTIONS},
    **{name: OPERATORS[sign] for name, sign in _SIGNS.items()},
    **{name: _formula(f) for name, f in _ELEMENTWISE.items()},
    "ndtr": FUNCTIONS["normal_cdf"],
    "amax": _reduction(FUNCTIONS["max"]),
    "amin": _reduction(FUNCTIONS["min"]),
    "var": _var,
    "std": _std,
    "any": _count(lambda e: e.ne(0), lambda count: count > 0),
    "all": _count(lambda e: e.eq(0), lambda count: count.eq(0)),
    "count_nonzero": _count(lambda e: e.ne(0), lambda count: count),
    "norm": lambda x, *, axis=None: functions.norm(x, axis),
    "sort": lambda a, axis=_LAST: functions.sort(functions.ravel(a) if axis is None else a, axis),
    "slogdet": functions.slogdet,
    "det": lambda a: elementwise(lambda sign, size: sign * exp(size), *functions.slogdet(a)),
    "clip": _clip,
    "ravel": functions.ravel,
    "reshape": _reshape,
    "transpose": _transpose,
    "swapaxes": _swapaxes,
    "expand_dims": _expand_dims,
    "squeeze": _squeeze,
    "atleast_1d": functools.partial(_at_least, 1),
    "atleast_2d": functools.partial(_at_least, 2),
    "broadcast_to": _broadcast_to,
    "concatenate": _concatenate,
    "stack": _stack,
    "hstack": lambda parts: functions.concatenate(parts, _SECOND if parts[0].rank > 1 else _FIRST),
    "vstack": lambda parts: functions.concatenate([_at_least(2, part) for part in parts]),
    "column_stack": lambda parts: functions.concatenate(
        [part if part.rank > 1 else _with_new_axes(_at_least(1, part), [1]) for part in parts], _SECOND
    ),
    "append": lambda arr, values, axis=None: _concatenate([arr, values], axis),
    "diff": _diff,
    "flip": _flip,
    "roll": _roll,
    "repeat": _repeat,
    "take": _take,
    "tile": _tile,
    "cumprod": _cumprod,
    "tril": _triangle(lambda above, k: above <= k),
    "triu": _triangle(lambda above, k: above >= k),
    "trace": _trace,
    "diagonal": _diagonal,
    "average": _average,
    "polyval": _polyval,
    "copy": lambda a: a,
    "zeros_like": lambda a: a.map(lambda _: const(0.0)),
    "ones_like": lambda a: a.map(lambda _: const(1.0)),
    "full_like": lambda a, fill_value: elementwise(lambda _, value: value, a, fill_value),
}
TAKE_LISTS = {"concatenate", "stack", "hstack", "vstack", "column_stack"}
_REDUCING = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min", "logaddexp": "logsumexp"}


def method_of_ufunc(ufunc: str, method: str) -> Callable[..., Tensor] | None:
    """`np.subtract.outer`, `np.add.reduce` and their kin."""
    if method == "outer" and ufunc in NATIVE:
        return lambda a, b: NATIVE[ufunc](_with_new_axes(a, list(range(a.rank, a.rank + b.rank))), b)
    if method == "reduce" and ufunc in _REDUCING:
        return lambda a, axis=_FIRST, *, keepdims=None: NATIVE[_REDUCING[ufunc]](a, axis, keepdims=keepdims)
    if method == "accumulate" and ufunc in ("add", "multiply"):
        return lambda a, axis=_FIRST: NATIVE["cum" + _REDUCING[ufunc]](a, axis)
    return None
