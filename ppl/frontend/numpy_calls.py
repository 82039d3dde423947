"""NumPy's and SciPy's functions on traced values. One with no formula here runs on NumPy with autograd."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.errors import Error, notice
from ppl.frontend.numpy_formulas import NATIVE, TAKE_LISTS, einsum, method_of_ufunc
from ppl.graph import functions
from ppl.graph.expr import const
from ppl.graph.routines import Routine
from ppl.graph.tensor import Tensor, as_tensor

_EXTERNAL_HINT = "Write it with autograd.numpy, in a function decorated with @ppl.external."


def dispatch(function: Callable[..., Any], args: Any, named: dict[str, Any]) -> Any:
    name, owner = function.__name__, getattr(function, "__self__", None)
    if name in ("shape", "ndim", "size") and len(args) == 1:
        return getattr(args[0], name)
    if function is np.einsum and isinstance(args[0], str) and "->" in args[0] and "." not in args[0] and not named:
        return einsum(args[0], *map(as_tensor, args[1:]))
    if isinstance(owner, np.ufunc):
        formula = method_of_ufunc(owner.__name__, name)
    else:  # np.emath.sqrt, say, shares only its name with np.sqrt
        plain = isinstance(function, np.ufunc) or function in (getattr(np, name, None), getattr(np.linalg, name, None))
        formula = NATIVE.get(name) if plain else None
    if formula and args and _accepts(formula, args, named) and not (isinstance(function, np.ufunc) and named):
        first = [as_tensor(part) for part in args[0]] if name in TAKE_LISTS else as_tensor(args[0])
        return formula(first, *map(_optional, args[1:]), **{k: _optional(v) for k, v in named.items()})
    return call_external(function, args, named, look_up=True)


def _optional(value: Any) -> Tensor | None:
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
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object and has_traced(value.ravel().tolist())
    traced = hasattr(type(value), "__ppl_tensor__") and not isinstance(value, int | float)
    return f(value) if isinstance(value, Tensor | _Slot) or traced or holds_objects else value


def has_traced(value: Any) -> bool:
    found: list[Any] = []
    _map_traced(found.append, value)
    return bool(found)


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
    if "out" in named and inputs and look_up:
        raise Error("a NumPy array cannot be updated in place with a latent", hint="Write a = a + b, not a += b.")
    if not inputs:
        result = function(*template[0], **template[1])
        numbers = isinstance(result, np.ndarray) and result.dtype.kind in "biuf" and "out" not in named
        return as_tensor(result) if numbers else result
    if not all(n.known for tensor in inputs for n in tensor.shape):
        raise Error(f"the arguments of {name} need shapes that are fixed")
    if look_up and any(isinstance(part, list | tuple) and has_traced(part) for part in template[0]):
        # autograd does not look inside such a list, and would give a gradient of zero.
        raise Error(f"{name} cannot be applied to a list of latents", hint="Use np.stack or np.concatenate.")
    target = _autograd_version(function) if look_up else function

    def apply(*values: Any) -> Any:
        filled = _map_traced(lambda slot: values[slot], template)
        return target(*filled[0], **filled[1])

    with np.errstate(all="ignore"):
        example = apply(*[_example(tuple(int(n.low) for n in tensor.shape)) for tensor in inputs])
    _announce(name)
    if isinstance(example, tuple):
        return tuple(_routine(name, lambda *v, n=n: apply(*v)[n], part, inputs) for n, part in enumerate(example))
    if np.asarray(example).dtype.kind not in "biuf":
        raise Error(f"{name} must return real numbers, but it returned {type(example).__name__}")
    return _routine(name, apply, example, inputs)


def _example(shape: tuple[int, ...]) -> Any:
    """A value that most functions accept, to learn the shape of the result."""
    return (0.5 * np.eye(shape[0]) if len(shape) == 2 and shape[0] == shape[1] else np.full(shape, 0.5))[()]


def _routine(name: str, function: Callable[..., Any], example: Any, inputs: list[Tensor]) -> Tensor:
    routine = Routine(name, lambda _, *values: function(*values), lambda *_: int(np.size(example)), external=True)
    return functions.run(routine, tuple(map(const, np.shape(example))), *inputs)
