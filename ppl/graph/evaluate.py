"""Expressions on NumPy, many instances at once. Binding uses it for all that depends on data alone."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.graph.code import Loop, Scope
from ppl.graph.expr import REDUCTIONS, Array, Expr, Kind, Space, in_order
from ppl.graph.numeric import NUMERIC

MAX_ELEMENTS = 2**28  # in one array, or instances of one statement
_CHUNK = 2**22  # elements that a reduction holds at once
_COMBINE = {"sum": "add", "prod": "mul", "max": "maximum", "min": "minimum"}
_EXACT = {"lt", "le", "eq", "and", "or", "not", "select"}

Env = dict[Expr, Any]


class Evaluator:
    """Variables hold arrays that broadcast together; a reduction adds its axis in front."""

    xp: Any = np
    functions: Mapping[str, Any] = NUMERIC

    def __init__(self, env: Env | None = None, memory: Mapping[Array, Any] | None = None) -> None:
        self.env, self.memory = env or {}, memory if memory is not None else {}
        self.done: dict[Expr, Any] = {}
        self.outer: Evaluator | None = None
        self.bound: frozenset[Expr] = frozenset()

    def within(self, values: Env) -> Any:
        inner = copy.copy(self)
        inner.env, inner.done, inner.outer, inner.bound = {**self.env, **values}, {}, self, frozenset(values)
        return inner

    def __call__(self, e: Expr) -> Any:
        with np.errstate(all="ignore"):
            return self.value(e)

    def value(self, e: Expr) -> Any:
        if self.outer and e.free.isdisjoint(self.bound):
            return self.outer.value(e)
        if e not in self.done:
            self.done[e] = self.compute(e)
        return self.done[e]

    def compute(self, e: Expr) -> Any:
        match e.op:
            case "const":
                return e.attr
            case "var":
                return self.env[e]
            case "load":
                return self.load(e)
            case "element":
                outputs, row = self.value(e.args[0])
                return outputs[row, np.clip(self.number(e.args[1]), 0, outputs.shape[1] - 1)]
            case "routine":
                return self.routine(e)
            case op if op in REDUCTIONS:
                return self.reduction(e)
            case op if op in _EXACT:
                return self.functions[op](*[self.value(a) for a in e.args])
        return self.functions[e.op](*[self.number(a, e.kind) for a in e.args])

    def number(self, e: Expr, kind: Kind = Kind.INT) -> Any:
        """The value as an integer or float: NumPy's arithmetic on truth values is not ours."""
        value = self.value(e)
        return value if e.kind >= kind else np.asarray(value, float if kind is Kind.REAL else np.int64)

    def load(self, e: Expr) -> Any:
        array = e.attr
        values = array.values if array.space is Space.DATA else self.memory[array]
        index = tuple(
            self.number(i) if i.low >= 0 and i.high < n else np.clip(self.number(i), 0, n - 1)
            for i, n in zip(e.args, array.shape, strict=True)
        )
        if not array.size:
            found = np.zeros(np.broadcast_shapes(*map(np.shape, index)))
        else:
            found = values[index] if index else values
        if array.kind is Kind.REAL:
            return found
        return np.asarray(getattr(found, "_value", found)).astype(bool if array.kind is Kind.BOOL else np.int64)

    def reduction(self, e: Expr) -> Any:
        start, stop, body = self.number(e.args[0]), self.number(e.args[1]), e.args[2]
        shape = np.broadcast_shapes(*[np.shape(v) for v in self.env.values()])
        used = np.broadcast_shapes((1,) * len(shape), *[np.shape(self.env[v]) for v in e.free])
        identity = (
            REDUCTIONS[e.op]
            if e.kind is Kind.REAL or e.op in ("sum", "prod")
            else int(np.clip(REDUCTIONS[e.op], -(2**62), 2**62))
        )
        result = np.full(used, identity, float if e.kind is Kind.REAL else np.int64)
        if not result.size:
            return result
        longest = int(np.max(stop - start))
        step = max(_CHUNK // result.size, 1)
        for first in range(0, longest, step):
            offsets = np.arange(first, min(first + step, longest)).reshape(-1, *(1,) * len(shape))
            taken = start + offsets < stop
            inner = self.within({e.attr[0]: np.clip(start + offsets, e.attr[0].low, e.attr[0].high).astype(np.int64)})
            values = inner.only(taken).number(body)
            if not taken.all():
                values = self.functions["select"](taken, values, identity)
            part = getattr(self.xp, e.op)(values + 0 * offsets if np.ndim(values) <= len(shape) else values, axis=0)
            result = self.functions[_COMBINE[e.op]](result, part)
        return result

    def only(self, taken: Any) -> Evaluator:
        """An evaluator whose values matter only where `taken`."""
        return self

    def routine(self, e: Expr) -> tuple[Any, Any]:
        """The flat output of each distinct instance, and which of them each instance has."""
        free = in_order(e.free)
        grids = np.broadcast_arrays(*[self.env[v] for v in free])
        keys = np.stack([g.ravel() for g in grids], axis=1) if free else np.zeros((1, 0), int)
        distinct, row = np.unique(keys, axis=0, return_inverse=True) if free else (keys, np.zeros(1, int))
        size = max(output_size(e), 1)
        outputs = [] if len(distinct) else [np.zeros(size)]
        for key in distinct:
            one = copy.copy(self)
            one.env, one.done, one.outer = dict(zip(free, key, strict=True)), {}, None
            inputs = [one.unmasked().unpack(packed) for packed in e.args]
            try:
                output = self.xp.ravel(e.attr.function(self.xp, *inputs))
            except np.linalg.LinAlgError:
                output = np.full(size, np.nan)
            outputs.append(self.xp.concatenate([output, np.zeros(size - len(output))]))
        return self.xp.stack(outputs), row.reshape(grids[0].shape if free else ())

    def unmasked(self) -> Evaluator:
        return self

    def unpack(self, packed: Expr) -> Any:
        shape = tuple(max(int(self.value(n)), 0) for n in packed.args[:-1])
        inner = self.within(dict(zip(packed.attr, np.indices(shape, sparse=True), strict=True)))
        return inner.number(packed.args[-1], Kind.REAL) + np.zeros(shape)


def output_size(routine: Expr) -> int:
    """The most elements that a routine's output can have."""
    return routine.attr.size(*[tuple(int(n.high) for n in packed.args[:-1]) for packed in routine.args])


def check_size(count: float, what: str) -> None:
    if count > MAX_ELEMENTS:
        raise Error(f"{what} would have {count:.3g} elements; the limit is {MAX_ELEMENTS:,}")


class Instances:
    """Every instance of a scope, in the order that they run, as flat arrays of the loop variables."""

    def __init__(self, scope: Scope, memory: Mapping[Array, Any] | None = None, fixed: Env | None = None) -> None:
        self.env: Env = {v: np.array([value]) for v, value in (fixed or {}).items()}
        self.count, self.memory = 1, memory
        self._enter(scope)

    def extended(self, scope: Scope) -> Instances:
        inner = copy.copy(self)
        inner._enter(scope)
        return inner

    def _enter(self, scope: Scope) -> None:
        for frame in scope:
            if isinstance(frame, Loop):
                start = self(frame.start).astype(np.int64)
                lengths = np.maximum(self(frame.stop) - start, 0)
                check_size(lengths.sum(dtype=float), "this statement")
                self.count = int(lengths.sum())
                self.env = {v: np.repeat(values, lengths) for v, values in self.env.items()}
                self.env[frame.var] = np.arange(self.count) + np.repeat(start - np.cumsum(lengths) + lengths, lengths)
            else:
                self.keep(self(frame).astype(bool))

    def keep(self, which: np.ndarray) -> None:
        if not which.all():
            self.env, self.count = {v: values[which] for v, values in self.env.items()}, int(which.sum())

    def __call__(self, e: Expr) -> np.ndarray:
        return np.broadcast_to(Evaluator(self.env, self.memory)(e), (self.count,))

    def positions(self, element: Expr) -> np.ndarray:
        """The flat position, in its array, that a load reads in each instance."""
        flat = np.zeros(self.count, np.int64)
        for i, n in zip(element.args, element.attr.shape, strict=True):
            flat = flat * n + np.clip(self(i), 0, n - 1)
        return flat

    def one(self, number: int) -> Evaluator:
        return Evaluator({v: values[number] for v, values in self.env.items()}, self.memory)


def tabulate(e: Expr, variables: list[Expr], memory: Mapping[Array, Any] | None = None) -> np.ndarray:
    """The value at every point of the variables' ranges, an axis for each."""
    shape = tuple(int(v.high - v.low) + 1 for v in variables)
    check_size(math.prod(shape), "this array")
    env = {v: grid + int(v.low) for v, grid in zip(variables, np.indices(shape, sparse=True), strict=True)}
    values = Evaluator(env, memory)(e)
    return np.broadcast_to(np.asarray(values, [bool, np.int64, float][e.kind]), shape)
