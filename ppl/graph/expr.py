"""Scalar expressions over arrays. Nodes are immutable and interned, so equal means identical."""

from __future__ import annotations

import enum
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.graph import intervals
from ppl.graph.intervals import ANYTHING, INF, Interval
from ppl.graph.numeric import NUMERIC

_serials = itertools.count()


class Kind(enum.IntEnum):
    BOOL = 0
    INT = 1
    REAL = 2


class Space(enum.Enum):
    """Where an array lives."""

    DATA = "constant, and shared by all chains"
    STATE = "in a chain's state vector"
    KEPT = "in a kernel's own memory: it lasts between calls, and Python can read and write it"
    TEMP = "scratch within one call"
    ARGUMENT = "passed to a kernel by pointer"


@dataclass(eq=False)
class Array:
    """Named storage. `values` holds the data, or what a KEPT array starts as."""

    name: str
    shape: tuple[int, ...]
    kind: Kind = Kind.REAL
    space: Space = Space.TEMP
    bounds: Interval = ANYTHING
    values: Any = field(default=None, repr=False)
    simplex: bool = False  # along the whole of the last axis
    serial: int = field(default_factory=lambda: next(_serials))

    @staticmethod
    def of(name: str, values: Any) -> Array:
        values = np.asarray(values)
        kind = {"b": Kind.BOOL, "i": Kind.INT, "u": Kind.INT}.get(values.dtype.kind, Kind.REAL)
        values = np.asarray(values, float if kind is Kind.REAL else np.int64)
        bounds = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        return Array(name, values.shape, kind, Space.DATA, ANYTHING if math.isnan(bounds[0]) else bounds, values)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> Expr:
        return load(self, index if isinstance(index, tuple) else (index,))


def _overflows(bounds: Interval) -> bool:
    return max(-bounds[0], bounds[1]) > 2.0**62


class Expr:
    """One node.

    | op | args | attr |
    | --- | --- | --- |
    | const | | the number |
    | var | | its name |
    | load | the index | the array |
    | sum, prod, max, min | start, stop, body | the bound variable, in a tuple |
    | packed | extents, then body | a bound variable for each axis |
    | routine | packed inputs | the `Routine` |
    | element | a routine, then the index into its flat output | |
    | any key of `NUMERIC` | operands | |
    """

    __slots__ = (
        "__weakref__", "args", "attr", "depth", "free", "high", "kind", "low", "op", "reads", "serial", "static",
    )  # fmt: skip
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Expr, ...], attr: Any, kind: Kind, bounds: Interval) -> None:
        self.op, self.args, self.attr, self.kind = op, args, attr, kind
        if kind is Kind.INT and _overflows(bounds):
            bounds = ANYTHING  # it may wrap around
        self.low, self.high = bounds
        self.serial = next(_serials)
        free: frozenset[Expr] = frozenset()
        reads: frozenset[Array] = frozenset([attr] if op == "load" else ())
        self.depth: int = 0
        for arg in args:
            self.depth = max(self.depth, arg.depth + 1)
            inner = arg.free.difference(attr) if op in BINDERS and arg is args[-1] else arg.free
            free = free | inner if free and inner else free or inner
            reads = reads | arg.reads if reads and arg.reads else reads or arg.reads
        self.free: frozenset[Expr] = frozenset([self]) if op == "var" else free
        self.reads: frozenset[Array] = reads
        self.static: bool = all(a.static for a in args) and (op != "load" or attr.space is Space.DATA)

    @property
    def bounds(self) -> Interval:
        return self.low, self.high

    @property
    def known(self) -> bool:
        """Whether the value is one number, fixed once data are bound."""
        return self.low == self.high

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value")

    def __repr__(self) -> str:
        if self.op in ("const", "var"):
            return str(self.attr)
        head = self.attr.name if self.op in ("load", "routine") else self.op + str(self.attr or "")
        return f"{head}({', '.join(map(repr, self.args))})"

    # fmt: off
    def __add__(self, other: Operand) -> Expr: return apply("add", self, other)
    def __radd__(self, other: Operand) -> Expr: return apply("add", other, self)
    def __sub__(self, other: Operand) -> Expr: return apply("sub", self, other)
    def __rsub__(self, other: Operand) -> Expr: return apply("sub", other, self)
    def __mul__(self, other: Operand) -> Expr: return apply("mul", self, other)
    def __rmul__(self, other: Operand) -> Expr: return apply("mul", other, self)
    def __truediv__(self, other: Operand) -> Expr: return apply("div", self, other)
    def __rtruediv__(self, other: Operand) -> Expr: return apply("div", other, self)
    def __floordiv__(self, other: Operand) -> Expr: return apply("floordiv", self, other)
    def __mod__(self, other: Operand) -> Expr: return apply("mod", self, other)
    def __pow__(self, other: Operand) -> Expr: return apply("pow", self, other)
    def __neg__(self) -> Expr: return apply("neg", self)
    def __abs__(self) -> Expr: return apply("abs", self)
    def __lt__(self, other: Operand) -> Expr: return apply("lt", self, other)
    def __le__(self, other: Operand) -> Expr: return apply("le", self, other)
    def __gt__(self, other: Operand) -> Expr: return apply("lt", other, self)
    def __ge__(self, other: Operand) -> Expr: return apply("le", other, self)
    def __and__(self, other: Operand) -> Expr: return apply("and", self, other)
    def __or__(self, other: Operand) -> Expr: return apply("or", self, other)
    def __invert__(self) -> Expr: return apply("not", self)
    def eq(self, other: Operand) -> Expr: return apply("eq", self, other)
    def ne(self, other: Operand) -> Expr: return ~apply("eq", self, other)
    # fmt: on


Operand = Expr | float | int | bool
REDUCTIONS = {"sum": 0, "prod": 1, "max": -INF, "min": INF}
BINDERS = {*REDUCTIONS, "packed"}
_LOGICAL = {"lt", "le", "eq", "and", "or", "not"}
_KEEPS_INTEGERS = {"add", "sub", "mul", "neg", "abs", "floordiv", "mod", "minimum", "maximum", "select"}
SIMPLIFIERS: dict[str, Callable[..., Expr | None]] = {}  # filled by `simplify`, whose rules build expressions
_interned: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


def node(op: str, args: tuple[Expr, ...], attr: Any, kind: Kind, bounds: Interval) -> Expr:
    """The interned node, as given: nothing is simplified."""
    key = (op, args, attr, kind, bounds)
    found = _interned.get(key)
    return _interned.setdefault(key, Expr(op, args, attr, kind, bounds)) if found is None else found


def const(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, bool | np.bool_):
        return node("const", (), bool(value), Kind.BOOL, (float(value), float(value)))
    if isinstance(value, int | np.integer) and abs(int(value)) < 2**62:
        return node("const", (), int(value), Kind.INT, (float(value), float(value)))
    value = float(value)
    return node("const", (), value, Kind.REAL, ANYTHING if math.isnan(value) else (value, value))


TRUE, FALSE, ZERO, ONE = const(True), const(False), const(0), const(1)


def var(name: str, start: Operand, stop: Operand) -> Expr:
    """A new integer variable that takes values in `range(start, stop)`."""
    low = const(start).low
    return Expr("var", (), name, Kind.INT, (low, max(const(stop).high - 1, low)))


def load(array: Array, index: Sequence[Operand]) -> Expr:
    """An element. Reading is total: an index out of range is clamped, and reported by a separate check."""
    args = tuple([const(i) for i in index])
    bounds = (0.0, 1.0) if array.kind is Kind.BOOL and array.bounds == ANYTHING else array.bounds
    if array.space is Space.DATA and args and array.size and all(a.known for a in args):
        value = array.values[tuple(min(max(int(a.low), 0), n - 1) for a, n in zip(args, array.shape, strict=True))]
        if not array.name:
            return const(bool(value) if array.kind is Kind.BOOL else value)
        bounds = const(value).bounds
    return node("load", args, array, array.kind, bounds)


def is_number(e: Expr, value: float) -> bool:
    return e.op == "const" and e.attr == value


def truth(e: Operand) -> Expr:
    e = const(e)
    return e if e.kind is Kind.BOOL else e.ne(0)


def apply(op: str, *operands: Operand) -> Expr:
    """An element-wise operation, simplified."""
    args = tuple([const(a) for a in operands])
    if op in ("and", "or", "not"):
        args = tuple([truth(a) for a in args])
    elif op == "select":
        args = (truth(args[0]), *args[1:])
    if op != "select" and all(a.op == "const" for a in args):
        with np.errstate(all="ignore"):
            exact = plain(op, *args).kind is not Kind.REAL
            return const(NUMERIC[op](*[_numpy_scalar(a, exact) for a in args]))
    simpler = SIMPLIFIERS[op](*args) if op in SIMPLIFIERS else None
    return plain(op, *args) if simpler is None else simpler


def _numpy_scalar(a: Expr, exact: bool) -> Any:
    return np.int64(a.attr) if exact and a.kind is not Kind.REAL else np.float64(a.attr)


def plain(op: str, *args: Expr) -> Expr:
    """An element-wise operation, not simplified."""
    if op in _LOGICAL:
        return node(op, args, None, Kind.BOOL, (0.0, 1.0))
    kind = Kind.INT if op == "to_int" else Kind.REAL
    if op in _KEEPS_INTEGERS:
        kind = max(*[a.kind for a in args], Kind.BOOL if op == "select" else Kind.INT)
    rule = intervals.RULES.get(op)
    bounds = rule(*[a.bounds for a in args]) if rule else ANYTHING
    if op == "mod" and kind is Kind.INT and args[1].low > 0:
        bounds = (0.0, args[1].high - 1)
    if op in ("add", "sub", "mul") and _overflows(bounds) and all(math.isfinite(a.high - a.low) for a in args):
        kind = Kind.REAL  # a product of large counts is rounded, and does not wrap around
    return node(op, args, None, kind, bounds)


def reduce(op: str, variable: Expr, start: Operand, stop: Operand, body: Operand) -> Expr:
    """`op(body for variable in range(start, stop))`."""
    start, stop, body = const(start), const(stop), const(body)
    length = stop - start
    count = (max(length.low, 0.0), max(length.high, 0.0))
    if count == (0, 0):
        return const(REDUCTIONS[op])
    if count == (1, 1):
        return substitute(body, {variable: start}) + 0
    if variable not in body.free:
        if op == "sum":
            return apply("maximum", length, 0) * body
        if op != "prod" and count[0] >= 1:
            return body
    bounds = intervals.of_reduction(op, body.bounds, count)
    whole = body.kind is not Kind.REAL and (op in ("sum", "prod") or count[0] >= 1)
    if _overflows(bounds) and (op == "prod" or math.isfinite(bounds[1] - bounds[0])):
        whole = False
    return node(op, (start, stop, body), (variable,), Kind.INT if whole else Kind.REAL, bounds)


def rebuild(e: Expr, args: Sequence[Expr]) -> Expr:
    """`e` with other arguments, simplified again."""
    if all(new is old for new, old in zip(args, e.args, strict=True)):
        return e
    if e.op == "load":
        return load(e.attr, args)
    if e.op in REDUCTIONS:
        return reduce(e.op, e.attr[0], *args)
    if e.op in NUMERIC:
        return apply(e.op, *args)
    return node(e.op, tuple(args), e.attr, e.kind, e.bounds)


def substitute(e: Expr, values: Mapping[Expr, Operand]) -> Expr:
    """Replace free variables, or any other subexpressions, without capturing variables."""
    done = {old: const(new) for old, new in values.items() if old is not new}
    if not done:
        return e
    given = dict(done)
    variables = frozenset().union(*[old.free for old in done])
    arrays = frozenset().union(*[old.reads for old in done])
    brought = frozenset().union(*[new.free for new in done.values()])

    def visit(e: Expr) -> Expr:
        if e.free.isdisjoint(variables) and e.reads.isdisjoint(arrays):
            return e
        if e not in done:
            if e.op in BINDERS and any(v in variables or v in brought for v in e.attr):
                done[e] = substitute(rename_bound(e), given)
            else:
                done[e] = rebuild(e, [visit(a) for a in e.args])
        return done[e]

    return visit(e)


def fresh(variable: Expr) -> Expr:
    return Expr("var", (), variable.attr, Kind.INT, variable.bounds)


def rename_bound(e: Expr) -> Expr:
    renamed = {v: fresh(v) for v in e.attr}
    args = (*e.args[:-1], substitute(e.args[-1], renamed))
    return node(e.op, args, tuple(renamed.values()), e.kind, e.bounds)


def rewriter(rule: Callable[[Expr], Expr | None]) -> Callable[[Expr], Expr]:
    """A function that applies `rule` to every node, leaves first. None keeps the node."""
    done: dict[Expr, Expr] = {}

    def visit(e: Expr) -> Expr:
        if e not in done:
            rebuilt = rebuild(e, [visit(a) for a in e.args])
            changed = rule(rebuilt)
            done[e] = rebuilt if changed is None else changed
        return done[e]

    return visit


def walk(*roots: Expr, enter: Callable[[Expr], bool] = lambda _: True) -> Iterator[Expr]:
    """Each distinct node once, operands before their users. Nodes that fail `enter` are skipped whole."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        e, expanded = stack.pop()
        if expanded:
            yield e
        elif e not in seen and enter(e):
            seen.add(e)
            stack.append((e, True))
            stack.extend((a, False) for a in reversed(e.args))


def loads_of(array: Array, *roots: Expr) -> list[Expr]:
    return [e for e in walk(*roots, enter=lambda e: array in e.reads) if e.op == "load" and e.attr is array]


def in_order(items: Any) -> list[Any]:
    """Variables or arrays in order of creation, so that nothing depends on a set's order."""
    return sorted(items, key=lambda item: item.serial)
