"""NumPy's and SciPy's functions on traced values. One with no formula here runs on NumPy with autograd."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.errors import Error, notice
from ppl.graph import functions, scalar
from ppl.graph.expr import const
from ppl.graph.functions import FUNCTIONS, OPERATORS
from ppl.graph.indexing import Slice, index
from ppl.graph.routines import Routine
from ppl.graph.tensor import Tensor, as_tensor, elementwise

_EXTERNAL_HINT = "Write it with autograd.numpy, in a function decorated with @ppl.external."


def _formula(f: Callable[..., Any]) -> Callable[..., Tensor]:
    return lambda *operands: elementwise(f, *operands)


def _reshape(a: Tensor, shape: Tensor) -> Tensor:
    sizes = [int(n) for n in np.atleast_1d(shape.numpy())]
    rest = math.prod(a.shape, start=const(1)) // max(abs(math.prod(sizes)), 1)
    return functions.reshape(a, tuple(rest if n == -1 else const(n) for n in sizes))


def _stack(parts: list[Tensor], axis: Tensor | None = None) -> Tensor:
    rows = as_tensor(parts)
    order = list(range(1, rows.rank))
    order.insert(int(axis.numpy()) % rows.rank if axis else 0, 0)
    return Tensor(tuple(rows.shape[n] for n in order), tuple(rows.axes[n] for n in order), rows.body)


def _as_matrices(parts: list[Tensor], key: Any) -> list[Tensor]:
    return [index(part, key) if part.rank == 1 else part for part in parts]


_ONE = Tensor.scalar(1)
_SAME_NAME = set(FUNCTIONS) - {"len", "norm"}
_SIGNS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "floor_divide": "//", "remainder": "%", "power": "**",
    "matmul": "@", "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==",
    "not_equal": "!=", "logical_and": "and", "logical_or": "or", "bitwise_and": "and", "bitwise_or": "or",
}  # fmt: skip
_FORMULAS: dict[str, Callable[..., Any]] = {
    "absolute": abs,
    "negative": lambda x: -x,
    "positive": lambda x: x,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "logical_not": lambda x: ~x,
    "invert": lambda x: ~x,
    "ceil": lambda x: -scalar.floor(-x),
    "trunc": lambda x: scalar.select(x < 0, -scalar.floor(-x), scalar.floor(x)),
    "sign": lambda x: (x > 0) - (x < 0),
    "log2": lambda x: scalar.log(x) / math.log(2),
    "log10": lambda x: scalar.log(x) / math.log(10),
    "hypot": lambda a, b: scalar.sqrt(a**2 + b**2),
    "arctan": lambda x: scalar.atan2(x, 1.0),
    "arctan2": scalar.atan2,
    "logaddexp": scalar.logaddexp,
    "clip": scalar.clip,
    "gammaln": scalar.lgamma,
    "betaln": scalar.log_beta,
    "log_expit": lambda x: -scalar.softplus(-x),
    "log_ndtr": scalar.log_ndtr,
    "xlogy": lambda a, b: scalar.mul0(a, scalar.log(b)),
}
NATIVE: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[name] for name in _SAME_NAME},
    **{name: OPERATORS[sign] for name, sign in _SIGNS.items()},
    **{name: _formula(f) for name, f in _FORMULAS.items()},
    "ndtr": FUNCTIONS["normal_cdf"],
    "amax": FUNCTIONS["max"],
    "amin": FUNCTIONS["min"],
    "var": functions.var,
    "any": lambda x, axis=None: functions.sum_(x.map(lambda e: e.ne(0)), axis).map(lambda e: e > 0),
    "all": lambda x, axis=None: functions.sum_(x.map(lambda e: e.eq(0)), axis).map(lambda e: e.eq(0)),
    "norm": lambda x, *, axis=None: functions.norm(x, axis),
    "ravel": functions.ravel,
    "reshape": _reshape,
    "stack": _stack,
    "hstack": lambda parts: functions.concatenate(parts, Tensor.scalar(int(parts[0].rank > 1))),
    "vstack": lambda parts: functions.concatenate(_as_matrices(parts, [None])),
    "column_stack": lambda parts: functions.concatenate(_as_matrices(parts, [Slice(), None]), _ONE),
    "append": lambda a, b: functions.concatenate([functions.ravel(a), functions.ravel(b)]),
    "trace": lambda x: functions.sum_(functions.diag(x)),
    "zeros_like": lambda x: x.map(lambda _: const(0.0)),
    "ones_like": lambda x: x.map(lambda _: const(1.0)),
}
_TAKE_LISTS = {"concatenate", "stack", "hstack", "vstack", "column_stack"}


def dispatch(function: Callable[..., Any], args: Any, named: dict[str, Any]) -> Any:
    name = function.__name__
    if name in ("shape", "ndim", "size") and len(args) == 1:
        return getattr(args[0], name)
    if name in NATIVE and _accepts(NATIVE[name], args, named):
        first = [as_tensor(part) for part in args[0]] if name in _TAKE_LISTS else as_tensor(args[0])
        rest = [_optional(a, name, n) for n, a in enumerate(args[1:])]
        return NATIVE[name](first, *rest, **{k: _optional(v) for k, v in named.items()})
    return call_external(function, args, named, look_up=True)


def _optional(value: Any, name: str = "", position: int = 0) -> Tensor | None:
    if value is None and name == "clip":
        return Tensor.scalar([-math.inf, math.inf][position])
    return None if value is None else as_tensor(value)


def _accepts(function: Callable[..., Any], args: Any, named: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*args, **named)
    except TypeError:
        return False
    return True


def _autograd_version(function: Callable[..., Any]) -> Callable[..., Any]:
    import autograd.numpy as anp
    import autograd.scipy.special

    name, module = function.__name__, getattr(function, "__module__", None) or ""
    for space in (
        [anp.linalg] if "linalg" in module else [anp.fft] if "fft" in module else [anp, autograd.scipy.special]
    ):
        if hasattr(space, name) and not isinstance(getattr(function, "__self__", None), np.ufunc):
            return getattr(space, name)
    raise Error(f"{name} cannot be applied to a latent", hint=_EXTERNAL_HINT)


def _map_traced(f: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_map_traced(f, item) for item in value)
    if isinstance(value, dict):
        return {key: _map_traced(f, item) for key, item in value.items()}
    return f(value) if isinstance(value, Tensor | _Slot) or hasattr(type(value), "__ppl_tensor__") else value


class _Slot(int):
    """The position of an argument among a routine's inputs."""


@functools.cache
def _announce(name: str) -> None:
    notice(f"{name} is not compiled: it runs on NumPy with autograd, which is much slower")


def call_external(function: Callable[..., Any], args: Any, named: dict[str, Any], look_up: bool = False) -> Any:
    """Call now on data alone; on latents, record a routine that calls back into Python."""
    inputs: list[Tensor] = []

    def note(value: Any) -> Any:
        tensor = as_tensor(value)
        if tensor.constant:
            return np.array(tensor.numpy())[()]
        inputs.append(tensor)
        return _Slot(len(inputs) - 1)

    template, name = _map_traced(note, [list(args), named]), getattr(function, "__name__", "a function")
    if "out" in named and inputs:
        raise Error("a NumPy array cannot be updated in place with a latent", hint="Write a = a + b, not a += b.")
    if not inputs:
        result = function(*template[0], **template[1])
        return as_tensor(result) if isinstance(result, np.ndarray) and result.dtype.kind in "biuf" else result
    if not all(n.known for tensor in inputs for n in tensor.shape):
        raise Error(f"the arguments of {name} need shapes that are fixed")
    target = _autograd_version(function) if look_up else function

    def apply(*values: Any) -> Any:
        filled = _map_traced(lambda slot: values[slot], template)
        return target(*filled[0], **filled[1])

    with np.errstate(all="ignore"):
        example = apply(*[_example(tuple(int(n.low) for n in tensor.shape)) for tensor in inputs])
    _announce(name)
    if isinstance(example, tuple):
        return tuple(_routine(name, lambda *v, n=n: apply(*v)[n], part, inputs) for n, part in enumerate(example))
    return _routine(name, apply, example, inputs)


def _example(shape: tuple[int, ...]) -> Any:
    """A value that most functions accept, to learn the shape of the result."""
    return (0.5 * np.eye(shape[0]) if len(shape) == 2 and shape[0] == shape[1] else np.full(shape, 0.5))[()]


def _routine(name: str, function: Callable[..., Any], example: Any, inputs: list[Tensor]) -> Tensor:
    routine = Routine(name, lambda _, *values: function(*values), lambda *_: int(np.size(example)), external=True)
    return functions.run(routine, tuple(map(const, np.shape(example))), *inputs)
