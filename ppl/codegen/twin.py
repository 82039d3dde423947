"""The slow twin: the same statements on NumPy, differentiated by autograd.

It shares no staging, differentiation or code generation with the native path, so each checks the other.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import autograd
import autograd.numpy as anp
import autograd.scipy.special
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_vjps import unbroadcast
from autograd.tracer import getval

from ppl.graph.code import Block, For, If, Scope, Store, read, written
from ppl.graph.evaluate import Env, Evaluator, Instances
from ppl.graph.expr import Array, Expr, Kind, Space
from ppl.graph.numeric import NUMERIC, PRECOMPILED


def _by_differences(function: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = primitive(function)

    def adjoint(position: int, _: Any, *args: Any) -> Callable[[Any], Any]:
        step = 1e-6 * np.where(args[position] == 0, 1, np.abs(args[position]))
        above, below = (function(*args[:position], args[position] + h, *args[position + 1 :]) for h in (step, -step))
        return lambda g: unbroadcast(
            np.where(g == 0, 0, g * (above - below) / (2 * step)), anp.metadata(args[position])
        )

    defvjp(wrapped, *[functools.partial(adjoint, position) for position in range(3)])
    return wrapped


@primitive
def _scatter(base: Any, positions: np.ndarray, values: Any, add: bool) -> Any:
    result = np.array(base, float)
    if add:
        np.add.at(result.reshape(-1), positions, values)
    else:
        result.reshape(-1)[positions] = values
    return result


defvjp(
    _scatter,
    lambda _, base, positions, values, add: lambda g: g if add else _scatter(g, positions, 0.0, False),
    lambda _, base, positions, values, add: lambda g: np.ravel(g)[positions],
    argnums=(0, 2),
)


def _where(condition: Any, a: Any, b: Any) -> Any:
    zeros = np.zeros(np.broadcast_shapes(np.shape(condition), np.shape(getval(a)), np.shape(getval(b))), int)
    return anp.where(condition, *[x + zeros if autograd.tracer.isbox(x) else x for x in (a, b)])


_SAME_IN_AUTOGRAD = {name: getattr(f, "__name__", "") for name, f in NUMERIC.items() if isinstance(f, np.ufunc)}
_FUNCTIONS = {
    **NUMERIC,
    **{name: getattr(anp, numpy_name) for name, numpy_name in _SAME_IN_AUTOGRAD.items()},
    **{name: _by_differences(NUMERIC[name]) for name in (*PRECOMPILED, "log_ndtr")},
    "select": _where,
    "detach": getval,
    "to_int": lambda x: NUMERIC["to_int"](getval(x)),
    "softplus": lambda x: anp.logaddexp(0.0, x),
    "expit": lambda x: anp.exp(-anp.logaddexp(0.0, -x)),
    "lgamma": autograd.scipy.special.gammaln,
}


class Differentiable(Evaluator):
    xp, functions = anp, _FUNCTIONS
    taken: Any = None  # where the value matters; elsewhere a load passes on no gradient, not even a NaN

    def only(self, taken: Any) -> Evaluator:
        if np.all(taken):
            return self
        inner = copy.copy(self)
        inner.done, inner.outer, inner.taken = {}, None, taken if self.taken is None else taken & self.taken
        return inner

    def unmasked(self) -> Evaluator:
        self.taken = None
        return self

    def compute(self, e: Expr) -> Any:
        if e.kind is Kind.REAL and not e.static and e.op in ("select", "mul0"):
            first = self.value(e.args[0])
            if e.op == "mul0":
                zero = getval(first) == 0
                other = self.only(~np.asarray(zero)).number(e.args[1], Kind.REAL)
                return self.number(e.args[0], Kind.REAL) * _where(zero & ~np.isfinite(getval(other)), 0.0, other)
            first = np.asarray(first)
            return _where(first, self.only(first).value(e.args[1]), self.only(~first).value(e.args[2]))
        value = super().compute(e)
        if self.taken is not None and not np.any(self.taken):
            return getval(value)
        if self.taken is not None and e.op in ("load", "element") and autograd.tracer.isbox(value):
            return _where(self.taken, value, getval(value))
        return value


class Twin:
    """Runs a block of stores, loops and branches. `memory` maps arrays to values, which may be traced by autograd."""

    def __init__(self, memory: Mapping[Array, Any]) -> None:
        self.memory = dict(memory)

    def run(self, block: Block, fixed: Env | None = None, scope: Scope = ()) -> None:
        for array in (written(block) | read(block)) - set(self.memory):
            if array.space is not Space.DATA:
                self.memory[array] = np.zeros(array.shape) if array.values is None else array.values
        for s in block:
            if isinstance(s, Store):
                self._store(s, Instances(scope, self._plain(), fixed))
            elif isinstance(s, If):
                self.run(s.body, fixed, (*scope, s.condition))
            elif isinstance(s, For) and written(s.body).isdisjoint(read(s.body)):
                self.run(s.body, fixed, (*scope, s.loop))
            elif isinstance(s, For):
                passes = Instances((*scope, s.loop), self._plain(), fixed)
                for number in range(passes.count):
                    self.run(s.body, passes.one(number).env)
            else:
                raise TypeError(f"the twin does not run {type(s).__name__} statements")

    def _plain(self) -> dict[Array, Any]:
        return {array: getval(values) for array, values in self.memory.items()}

    def _store(self, s: Store, instances: Instances) -> None:
        if instances.count:
            values = Differentiable(instances.env, self.memory)(s.value) + np.zeros(instances.count)
            self.memory[s.target.attr] = _scatter(
                self.memory[s.target.attr], instances.positions(s.target), values, s.add
            )


def value_and_gradient(
    block: Block, result: Array, memory: Mapping[Array, Any], by: list[Array]
) -> tuple[float, list[Any]]:
    """What the block leaves in `result`, and its gradient by each of the arrays `by`."""

    def function(inputs: Any) -> Any:
        twin = Twin({**memory, **{array: inputs[n] for n, array in enumerate(by)}, result: np.zeros(())})
        twin.run(block)
        return twin.memory[result]

    with np.errstate(all="ignore"):
        value, gradients = autograd.value_and_grad(function)([np.asarray(memory[array], float) for array in by])
    return float(value), list(gradients)
