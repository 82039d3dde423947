"""A decorated function as a model, and the statements that it calls."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ppl.data.arrays import is_text, to_labels, to_numbers
from ppl.data.sources import absent
from ppl.errors import Error
from ppl.frontend import caller, names, numpy_calls
from ppl.frontend.model import Model
from ppl.frontend.traced import Named, Traced, builder, locate, wrap
from ppl.graph import context, functions
from ppl.graph.builder import Builder
from ppl.graph.distribution import Distribution
from ppl.graph.expr import ZERO, Kind
from ppl.graph.functions import as_shape
from ppl.graph.indexing import Slice, integer
from ppl.graph.tensor import Tensor, as_tensor


class _Input:
    """A single number of the data. It is a plain Python number, and can be observed too."""

    name: str
    key = ()

    @property
    def __ppl_tensor__(self) -> Tensor:
        return builder().read(self.name)


class _Int(_Input, int):
    pass


class _Float(_Input, float):
    pass


class FunctionModel(Model):
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self.name = function, getattr(function, "__name__", "model")
        self.source = caller.source_of(function)

    def __call__(self, *args: Any, **named: Any) -> Any:
        """Inside another model, its statements become part of that one."""
        if not isinstance(context.current(), Builder):
            raise Error(
                "a model is not called directly", hint=f"Pass it with its data: ppl.infer({self.name}, {{...}})."
            )
        return self._function(*args, **named)

    def _record(self, builder: Builder, data: Mapping[str, Any]) -> None:
        code = getattr(self._function, "__code__", None)
        builder.span = code and caller.definition_of(code)
        parameters = inspect.signature(self._function).parameters.values()
        try:
            given = {
                p.name: _argument(builder, p, data)
                for p in parameters
                if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            }
            self._function(**given)
        except RecursionError:
            raise
        except Error as error:
            error.span = error.span or caller.raised_at(error.__traceback__) or builder.span
            raise
        except Exception as error:
            message = f"the model raised {type(error).__name__}: {error}"
            raise Error(message, caller.raised_at(error.__traceback__), _hint_for(error)) from error
        if builder.scope:
            raise Error("a ppl.range loop cannot be left early", builder.span, "Use `with ppl.when(condition):`.")


def _hint_for(error: Exception) -> str | None:
    if isinstance(error, TypeError) and str(error).startswith("sample() got an unexpected keyword argument 'obs"):
        return "To condition on data, write ppl.observe(y, distribution)."
    if isinstance(error, IndexError):
        return "To index an array of your own by a latent, wrap it: ppl.asarray(table)[k]."
    if any(words in str(error) for words in ("object arrays", "dtype('O')", "has no callable")):
        return "Build an array that holds latents with ppl.asarray([...]), and use NumPy's functions on it."
    return None


def _argument(builder: Builder, parameter: inspect.Parameter, data: Mapping[str, Any]) -> Any:
    name = parameter.name
    raw = data[name] if name in data else parameter.default  # noqa: SIM401 (a data frame has no `get` of this kind)
    if raw is parameter.empty or (raw is None and name not in data and builder.options.simulating):
        if builder.options.simulating:
            return Named(name)
        raise absent(name, data)
    if isinstance(raw, str | Mapping) or callable(raw) or (raw is None and name not in data):
        return raw
    values, labels = to_labels(name, raw) if is_text(raw) else (to_numbers(name, raw, by_column=True), None)
    kind = Kind.REAL if values.dtype.kind == "f" and labels is None else Kind.INT
    variable = builder.declare_data(name, values, Kind.BOOL if np.asarray(raw).dtype == bool else kind)
    if labels is not None:
        builder.declare_labels(variable, name + "_label", labels)
    if values.ndim or variable.missing is not None:
        return Named(name)
    number = (_Float if kind is Kind.REAL else _Int)(values)
    number.name = name
    return number


def model(function: Callable[..., Any]) -> Model:
    """Make a model of a function whose arguments are the data."""
    if not callable(function):
        raise Error(f"@ppl.model decorates a function, but got {type(function).__name__}")
    return FunctionModel(function)


def _name(name: Any, what: str) -> str:
    if not isinstance(name, str) or not name or set(name) & set("{}"):
        raise Error(f"{what} needs a name first, as in {what}('x', ...)")
    return name


def _distribution(value: Any, what: str) -> Distribution:
    if not isinstance(value, Distribution):
        raise Error(f"{what} needs a distribution such as ppl.Normal(0, 1), but got {type(value).__name__}")
    return value


def sample(target: Any, distribution: Distribution, shape: Any = None) -> Any:
    """`target ~ distribution`, for a new name or elements of a `ppl.array`. Returns the value."""
    if not isinstance(target, Named | _Input):
        key = [] if shape is None else [Slice(ZERO, n) for n in as_shape(as_tensor(shape))]
        builder("ppl.sample").sample(_name(target, "ppl.sample"), key, _distribution(distribution, "ppl.sample"))
        return Named(target)
    if shape is not None:
        raise Error("shape= goes with a new name; elements of an array have their shape already")
    builder("ppl.sample").sample(target.name, target.key, _distribution(distribution, "ppl.sample"))
    return target


def observe(data: Any, distribution: Distribution) -> None:
    """`data ~ distribution`, for an argument of the model, part of one, or a value computed from data."""
    current = builder("ppl.observe")
    if isinstance(data, Named) and current.variable(data.name).data is None and not current.options.simulating:
        raise Error(f"{data.name} is not data, so it cannot be observed", hint="Use ppl.sample.")
    if not isinstance(data, Named | _Input):
        value = as_tensor(data)
        if not value.constant:
            raise Error(
                "ppl.observe needs data",
                hint="For a value that depends on latents, use ppl.factor(ppl.logpdf(D, value)).",
            )
        data = Named(f"observed_{sum(name.startswith('observed_') for name in current.variables)}")
        current.declare_data(data.name, np.array(value.numpy()), value.body.kind)
    current.sample(data.name, data.key, _distribution(distribution, "ppl.observe"))


def deterministic(name: str, value: Any) -> Any:
    """Name a value, so that the result has it. Returns the value."""
    tensor = as_tensor(value)
    builder("ppl.deterministic").assign(_name(name, "ppl.deterministic"), (), tensor)
    return Named(name)


def array(name: str, shape: Any) -> Any:
    """A named array, whose elements `ppl.sample(x[i], D)` and `x[i] = value` then define."""
    builder("ppl.array").declare_array(_name(name, "ppl.array"), as_shape(as_tensor(shape)))
    return Named(name)


def asarray(values: Any) -> Any:
    """An array or nested list, which may hold latents, as a value of the model. A latent can then index it."""
    locate()
    return Traced(as_tensor(values))


def factor(value: Any) -> None:
    """Add the sum of `value` to the log joint."""
    builder("ppl.factor").factor(as_tensor(value))


def require(condition: Any) -> None:
    """Make the log joint minus infinity unless all of `condition` holds."""
    builder("ppl.require").require(as_tensor(condition))


def logpdf(distribution: Distribution, value: Any) -> Any:
    """The log density of `distribution` at `value`, as a value of the model."""
    locate()
    return Traced(names.logpdf(distribution, value))


def logsumexp(x: Any, axis: Any = None) -> Any:
    """`log(sum(exp(x), axis))`, without overflow. SciPy's cannot take a latent."""
    return _apply(functions.logsumexp, x, axis)


def softmax(x: Any, axis: Any = None) -> Any:
    """`exp(x)` scaled to sum to 1 along `axis`, without overflow. SciPy's cannot take a latent."""
    return _apply(functions.softmax, x, axis)


def _apply(function: Callable[..., Tensor], *args: Any) -> Any:
    locate()
    return Traced(function(*[None if arg is None else as_tensor(arg) for arg in args]))


def range_(start: Any, stop: Any = None, step: int = 1) -> Iterator[Any]:
    """Like `range`, but the body runs once and is recorded as a loop."""
    current = builder("ppl.range")
    for name in caller.carried_by_loop(caller.user_frame()):
        hint = f"Keep it in an array: {name} = ppl.array('{name}', n), then {name}[t] = ...; or use Python's own range."
        raise Error(
            f"the body of a ppl.range runs once, so it cannot carry '{name}' from one pass to the next", hint=hint
        )
    if not isinstance(step, int) or not step:
        raise Error("the step of ppl.range must be a whole number other than 0")
    ends = [
        integer(as_tensor(end), "the bound of ppl.range") for end in ((0, start) if stop is None else (start, stop))
    ]
    # Entered by hand: after a `break` the scope must stay open, so that the mistake is seen.
    scope = current.loop("t", ends[0], ends[1], step)
    value = scope.__enter__()
    current.open_loops.append(scope)
    yield Traced(Tensor.scalar(value))
    if current.open_loops.pop() is not scope:
        raise Error("a ppl.range loop cannot be left early", hint="Use `with ppl.when(condition):`.")
    scope.__exit__(None, None, None)


@contextlib.contextmanager
def when(condition: Any) -> Iterator[None]:
    """The statements of this block hold only where `condition` does."""
    frame = caller.user_frame()
    before, older = dict(frame.f_locals), set(builder("ppl.when").variables)
    with builder().branch(as_tensor(condition).item("the condition of ppl.when")):
        yield
    changed = [name for name, old in before.items() if _differs(old, frame.f_locals.get(name), older)]
    for name in caller.read_next(frame, changed):
        hint = f"Write {name} = np.where(condition, new, {name})."
        raise Error(f"Python assigns '{name}' whether or not the condition of ppl.when holds", hint=hint)


def _differs(old: Any, new: Any, older: set[str]) -> bool:
    """A variable that the block itself made is no risk: reading it where it does not exist is an error."""
    if isinstance(new, Named) and (new.name not in older or (isinstance(old, Named) and old.name == new.name)):
        return False
    return old is not new


def external(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a model call a function written with `autograd.numpy` as it is, branches and all. It is not compiled."""

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        if not numpy_calls.has_traced([args, named]):
            return function(*args, **named)
        locate()
        return wrap(numpy_calls.call_external(function, args, named))

    return call
