"""The values that a Python model works with. They look like NumPy arrays, and record what is done to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.frontend import caller, numpy_calls
from ppl.frontend.numpy_formulas import NATIVE
from ppl.graph import context, functions, limits
from ppl.graph.builder import Builder
from ppl.graph.expr import Kind
from ppl.graph.indexing import Key, Slice, index, integer
from ppl.graph.tensor import Tensor, as_tensor

_OPERATORS = {
    "add": "+", "sub": "-", "mul": "*", "truediv": "/", "floordiv": "//", "mod": "%", "pow": "**", "matmul": "@",
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=",
}  # fmt: skip
_METHODS = {
    "sum", "prod", "mean", "std", "var", "min", "max", "cumsum", "cumprod", "dot", "ravel", "clip", "any", "all",
    "squeeze", "swapaxes", "repeat", "diagonal", "trace", "take", "round", "argmax", "argmin", "argsort", "nonzero",
}  # fmt: skip


def builder(what: str = "this") -> Builder:
    """The builder of the model being traced, pointed at the caller's line."""
    current = context.current()
    if not isinstance(current, Builder):
        raise Error(f"{what} works only while a model runs", hint="Put it in a function decorated with @ppl.model.")
    locate()
    return current


def locate() -> None:
    """Point errors at the caller's line. Formulas need no model: a distribution's can be traced outside one."""
    context.current().span = caller.here()


class Traced:
    __hash__ = object.__hash__
    __pandas_priority__ = 5000  # so that `series * value` is traced too

    def __init__(self, tensor: Tensor) -> None:
        limits.check_value(tensor, context.current().scope)
        self._tensor = tensor

    @property
    def __ppl_tensor__(self) -> Tensor:
        return self._tensor

    def _extents(self) -> Any:
        return as_tensor(self).shape

    @property
    def shape(self) -> tuple[Any, ...]:
        return tuple(int(n.low) if n.known else Traced(Tensor.scalar(n)) for n in self._extents())

    @property
    def ndim(self) -> int:
        return len(self._extents())

    @property
    def size(self) -> Any:
        return np.prod(self.shape, dtype=int)

    @property
    def T(self) -> Traced:
        return Traced(functions.transpose(as_tensor(self)))

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("a single value has no len()")
        if not isinstance(self.shape[0], int):
            raise Error("this length depends on a latent, so len() cannot give it", hint="Use x.shape[0].")
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return iter([self[i] for i in range(len(self))])

    def __getitem__(self, key: Any) -> Traced:
        locate()
        return Traced(index(as_tensor(self), to_key(key, self.shape)))

    def __setitem__(self, key: Any, value: Any) -> None:
        hint = "Make one with x = ppl.array('x', shape), or build the value with np.where or np.concatenate."
        raise Error("only an array made by ppl.array can be assigned to", hint=hint)

    def _concrete(self, use: str, hint: str) -> np.ndarray:
        tensor = as_tensor(self)
        if not tensor.constant:
            if function := caller.scipy_function():
                hint = "Use ppl.logsumexp, ppl.softmax or ppl.logpdf, NumPy, or the ufuncs of scipy.special."
                raise Error(f"SciPy's {function} cannot be applied to a latent", hint=hint)
            raise Error(f"{use} needs a value now, but this one depends on a latent or on ppl.range", hint=hint)
        return tensor.numpy()

    def __bool__(self) -> bool:
        hint = "Use np.where(condition, a, b) for a value, or `with ppl.when(condition):` for statements."
        return bool(self._concrete("Python's `if` (or `and`, `or`, `min`, `max`)", hint))

    def __index__(self) -> int:
        hint = "Loop with ppl.range. To index an array of your own, wrap it: ppl.asarray(table)[k]."
        return self._concrete("a Python range or index", hint).__index__()

    def __int__(self) -> int:
        return int(self._concrete("int()", "Use np.floor."))

    def __float__(self) -> float:
        hint = "Use NumPy's functions and not math's, fill arrays made by ppl.array, or wrap the code in ppl.external."
        return float(self._concrete("float()", hint))

    def __neg__(self) -> Traced:
        return Traced(as_tensor(self).map(lambda e: -e))

    def __pos__(self) -> Traced:
        return self

    def __abs__(self) -> Traced:
        return Traced(as_tensor(self).map(abs))

    def __invert__(self) -> Traced:
        return Traced(NATIVE["invert"](as_tensor(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        tensor = as_tensor(self)
        if tensor.constant:
            return np.array(tensor.numpy(), dtype)
        cells = (Traced(tensor.row(*position)) for position in np.ndindex(self.shape))
        return np.fromiter(cells, object).reshape(self.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **named: Any) -> Any:
        locate()
        return wrap(numpy_calls.dispatch(ufunc if method == "__call__" else getattr(ufunc, method), inputs, named))

    def __array_function__(self, function: Any, types: Any, args: Any, named: Any) -> Any:
        locate()
        return wrap(numpy_calls.dispatch(function, args, named))

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self) -> Any:
        return np.ravel(self)

    def copy(self) -> Traced:
        return Traced(as_tensor(self))

    def astype(self, dtype: Any) -> Traced:
        whole = np.dtype(dtype).kind in "iu" and as_tensor(self).body.kind is Kind.REAL
        return np.trunc(self) if whole else self != 0 if np.dtype(dtype).kind == "b" else self + 0  # type: ignore[operator,return-value]

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to an array of objects by calling their methods of that name.
        if name in _METHODS or (name[0] != "_" and isinstance(getattr(np, name, None), np.ufunc)):
            return lambda *args, **named: getattr(np, name)(self, *args, **named)
        raise AttributeError(f"a value of a model has no attribute '{name}'")

    def __repr__(self) -> str:
        return "<a traced value>"


def wrap(result: Any) -> Any:
    return (
        Traced(result) if isinstance(result, Tensor) else tuple(map(wrap, result)) if type(result) is tuple else result
    )


def _operator(function: Callable[[Tensor, Tensor], Tensor], swapped: bool) -> Callable[[Traced, Any], Traced]:
    def method(self: Traced, other: Any) -> Traced:
        locate()
        operands = (as_tensor(self), as_tensor(other))
        return Traced(function(*operands[:: -1 if swapped else 1]))

    return method


_BINARY = {name: functions.OPERATORS[sign] for name, sign in _OPERATORS.items()}
_BINARY |= {name: NATIVE["bitwise_" + name] for name in ("and", "or", "xor")}
for _name, _function in _BINARY.items():
    setattr(Traced, f"__{_name}__", _operator(_function, False))
    setattr(Traced, f"__r{_name}__", _operator(_function, True))


def to_key(key: Any, shape: tuple[Any, ...]) -> Key:
    parts = list(key) if isinstance(key, tuple) else [key]
    for position in [n for n, part in enumerate(parts) if part is Ellipsis][:1]:
        parts[position : position + 1] = [slice(None)] * (len(shape) + 1 - sum(p is not None for p in parts))
    result: list[Tensor | Slice | None] = []
    for part in parts:
        if isinstance(part, slice):
            ends = [e if e is None else integer(as_tensor(e), "the bound of a slice") for e in (part.start, part.stop)]
            if part.step == 0:
                raise Error("the step of a slice cannot be 0")
            result.append(Slice(ends[0], ends[1], int(part.step or 1)))
        elif part is not None and _is_mask(
            part, tensor := as_tensor(part), shape[sum(p is not None for p in result) :]
        ):
            result += [as_tensor(positions) for positions in np.nonzero(tensor.numpy())]
        else:
            result.append(None if part is None else tensor)
    return result


def _is_mask(part: Any, tensor: Tensor, extents: tuple[Any, ...]) -> bool:
    """Whether truth values pick elements, as in NumPy, and do not count as 0 or 1."""
    if not (tensor.rank and tensor.body.kind is Kind.BOOL and tensor.constant):
        return False
    fits = all(isinstance(n, int) for n in extents) and tensor.numpy().shape == extents[: tensor.rank]
    return fits and (extents[0] != 2 or not isinstance(part, Traced))


class Named(Traced):
    """A variable of the model, or part of one. It is read only when used, so it can also be a statement's target."""

    def __init__(self, name: str, key: Key = ()) -> None:
        self.name, self.key = name, key

    @property
    def __ppl_tensor__(self) -> Tensor:
        self._extents_so_far()
        return builder(f"reading {self.name}").read(self.name, self.key)

    def _extents_so_far(self) -> Any:
        shape = builder(f"reading {self.name}").variable(self.name).shape
        if shape is None:
            raise Error(f"the data have no '{self.name}', and the model needs its shape or value before observing it")
        return shape[len(self.key) :]

    def _is_row(self) -> bool:
        return all(isinstance(part, Tensor) and not part.rank for part in self.key)

    def _extents(self) -> Any:
        return self._extents_so_far() if self._is_row() else super()._extents()

    def __getitem__(self, key: Any) -> Traced:
        if not self._is_row():
            return super().__getitem__(key)
        known = builder("indexing").variable(self.name).shape is not None
        return Named(self.name, [*self.key, *to_key(key, self.shape if known else ())])

    def __setitem__(self, key: Any, value: Any) -> None:
        target = self[key]
        if not isinstance(target, Named):
            raise Error(f"write the whole index in one bracket, as in {self.name}[i, j]")
        tensor = as_tensor(value)
        builder("assignment").assign(self.name, target.key, tensor)
