"""Scopes, and the imperative statements that the compiler derives from a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ppl.graph.expr import FALSE, TRUE, Array, Expr, Kind, Operand, Space, const, fresh, substitute, truth, var
from ppl.graph.intervals import ANYTHING, Interval
from ppl.graph.simplify import conjuncts, linear


@dataclass(frozen=True)
class Loop:
    var: Expr
    start: Expr
    stop: Expr

    @staticmethod
    def over(stop: Operand, start: Operand = 0, name: str = "i") -> Loop:
        return Loop(var(name, start, stop), const(start), const(stop))

    @property
    def most(self) -> float:
        """An upper bound on the number of passes."""
        return max((self.stop - self.start).high, 0)

    @property
    def fixed(self) -> bool:
        return self.start.known and self.stop.known


# The loops and branch conditions around a statement, outermost first.
Scope = tuple[Loop | Expr, ...]


def loops_in(scope: Scope) -> list[Loop]:
    return [frame for frame in scope if isinstance(frame, Loop)]


def guards_in(scope: Scope) -> list[Expr]:
    return [frame for frame in scope if isinstance(frame, Expr)]


def scope_expressions(scope: Scope) -> list[Expr]:
    return [e for frame in scope for e in ((frame.start, frame.stop) if isinstance(frame, Loop) else (frame,))]


def is_static(scope: Scope) -> bool:
    """Whether data alone decide which instances run."""
    return all(e.static for e in scope_expressions(scope))


def with_static_loops(scope: Scope) -> Scope:
    """The same instances, with each loop bound that depends on latents turned into a branch."""
    frames: list[Loop | Expr] = []
    for frame in scope:
        if isinstance(frame, Loop) and not (frame.start.static and frame.stop.static):
            v = frame.var
            start = frame.start if frame.start.static else const(int(v.low))
            stop = frame.stop if frame.stop.static else const(int(v.high) + 1)
            frames += [Loop(v, start, stop), *[g for g in (v >= frame.start, v < frame.stop) if not g.static]]
        else:
            frames.append(frame)
    return tuple(frames)


def possible(scope: Scope) -> Scope:
    """A static scope with every instance that some value of the latents might run."""
    frames = [part for f in with_static_loops(scope) for part in ([f] if isinstance(f, Loop) else conjuncts(f))]
    return tuple(frame for frame in frames if isinstance(frame, Loop) or frame.static)


def solve_index(scope: Scope, index: Sequence[Expr], wanted: Sequence[Expr]) -> tuple[Scope, dict[Expr, Expr]]:
    """Restrict a scope to the instances where `index` equals `wanted`.

    A loop whose variable the index gives away becomes a branch; the map holds those variables' values.
    """
    variables = {loop.var for loop in loops_in(scope)}
    values: dict[Expr, Expr] = {}
    equalities = []
    for i, target in zip(index, wanted, strict=True):
        inside = list(i.free & variables)
        sign = linear(i)[0].get(inside[0], 0) if len(inside) == 1 and inside[0] not in values else 0
        if abs(sign) == 1 and inside[0] not in (i - sign * inside[0]).free:
            values[inside[0]] = sign * (target - (i - sign * inside[0]))
        else:
            equalities.append((i, target))
    frames: list[Loop | Expr] = []
    for frame in scope:
        if isinstance(frame, Loop) and frame.var in values:
            start, stop, value = substitute(frame.start, values), substitute(frame.stop, values), values[frame.var]
            frames += [value >= start, value < stop]
        else:
            frames += map_scope((frame,), lambda e: substitute(e, values))
    frames += [substitute(i, values).eq(target) for i, target in equalities]
    return tuple(frame for frame in frames if frame is not TRUE), values


def map_scope(scope: Scope, f: Callable[[Expr], Expr]) -> Scope:
    frames = [Loop(s.var, f(s.start), f(s.stop)) if isinstance(s, Loop) else f(s) for s in scope]
    return tuple(frame for frame in frames if frame is not TRUE)


def renamed(scope: Scope) -> tuple[Scope, dict[Expr, Expr]]:
    """A copy of `scope` over new variables, and the map from old to new."""
    names = {loop.var: fresh(loop.var) for loop in loops_in(scope)}
    frames = map_scope(scope, lambda e: substitute(e, names))
    return tuple(replace(f, var=names[f.var]) if isinstance(f, Loop) else f for f in frames), names


@dataclass(frozen=True, eq=False)
class Store:
    """`target = value`, or `target += value`. The target is a load."""

    target: Expr
    value: Expr
    add: bool = False


@dataclass(frozen=True, eq=False)
class For:
    loop: Loop
    body: Block
    backward: bool = False
    lanes: bool = False  # vectorise this loop, not an inner one, and even if it makes calls


@dataclass(frozen=True, eq=False)
class If:
    condition: Expr
    body: Block


@dataclass(frozen=True, eq=False)
class While:
    condition: Expr
    body: Block


@dataclass(frozen=True, eq=False)
class Address:
    """A pointer to an element, passed to a routine that may read the array, and write it if `writes`."""

    element: Expr
    writes: bool = True


@dataclass(frozen=True, eq=False)
class Call:
    """A call of `ppl.runtime`'s `"module.name"`, or of any object with a `signature` and an `address`.

    The chain's random stream is passed wherever the signature asks for it.
    """

    function: Any
    args: tuple[Expr | Address, ...]
    result: Array | None = None


Statement = Store | For | If | While | Call
Block = tuple[Statement, ...]


def statements(block: Iterable[Statement]) -> Iterator[Statement]:
    """Every statement, at any depth."""
    for statement in block:
        yield statement
        if isinstance(statement, For | If | While):
            yield from statements(statement.body)


def operands(statement: Statement) -> list[Expr]:
    """The expressions that this statement itself evaluates."""
    match statement:
        case Store(target, value):
            return [value, *target.args]
        case For(loop):
            return [loop.start, loop.stop]
        case If(condition) | While(condition):
            return [condition]
    return [a.element if isinstance(a, Address) else a for a in statement.args]


def written(block: Iterable[Statement]) -> set[Array]:
    arrays = set()
    for s in statements(block):
        if isinstance(s, Store):
            arrays.add(s.target.attr)
        elif isinstance(s, Call):
            arrays.update(a.element.attr for a in s.args if isinstance(a, Address) and a.writes)
            arrays.update([s.result] if s.result else [])
    return arrays


def read(block: Iterable[Statement]) -> set[Array]:
    return {array for s in statements(block) for e in operands(s) for array in e.reads}


def pruned(block: Block, wanted: set[Array]) -> Block:
    """The block without its stores to scratch that nothing reads."""

    def keep(block: Block, live: set[Array]) -> Block:
        inner = [replace(s, body=keep(s.body, live)) if isinstance(s, For | If) else s for s in block]
        used = [
            s
            for s in inner
            if not isinstance(s, Store) or s.target.attr in live or s.target.attr.space is not Space.TEMP
        ]
        return tuple(s for s in used if not isinstance(s, For | If) or s.body)

    size = -1
    while size != (size := len(list(statements(block)))):
        block = keep(block, wanted | read(block))
    return block


def map_operands(
    statement: Statement, f: Callable[[Expr], Expr], moved: Mapping[Array, Array] | None = None
) -> Statement:
    """The statement with `f` applied to its own operands, writing to `moved` arrays; its body stays as it is."""

    def place(element: Expr) -> Expr:
        return (moved or {}).get(element.attr, element.attr)[tuple(f(i) for i in element.args)]

    match statement:
        case Store(target, value, add):
            return Store(place(target), f(value), add)
        case For(loop):
            return replace(statement, loop=Loop(loop.var, f(loop.start), f(loop.stop)))
        case If(condition) | While(condition):
            return replace(statement, condition=f(condition))
    args = [Address(place(a.element), a.writes) if isinstance(a, Address) else f(a) for a in statement.args]
    return replace(statement, args=tuple(args))


def map_block(
    block: Iterable[Statement], f: Callable[[Expr], Expr], moved: Mapping[Array, Array] | None = None
) -> Block:
    result: list[Statement] = []
    for old in block:
        new = map_operands(old, f, moved)
        if isinstance(new, If) and new.condition.known:
            result += map_block(new.body, f, moved) if new.condition.low else ()
        elif isinstance(new, For | If | While):
            result.append(replace(new, body=map_block(new.body, f, moved)))
        else:
            result.append(new)
    return tuple(result)


def nest(items: Sequence[tuple[Scope, Sequence[Statement]]], depth: int = 0) -> Block:
    """Put statements inside their scopes, in order. Neighbours share the frames that they have in common."""
    result: list[Statement] = []
    position = 0
    while position < len(items):
        scope, body = items[position]
        end = position + 1
        if len(scope) == depth:
            result += body
        else:
            frame = scope[depth]
            while end < len(items) and items[end][0][depth : depth + 1] == (frame,):
                end += 1
            inner = nest(items[position:end], depth + 1)
            if inner and frame is not FALSE:
                result += (
                    inner if frame is TRUE else [For(frame, inner) if isinstance(frame, Loop) else If(frame, inner)]
                )
        position = end
    return tuple(result)


class Code:
    """Collects statements. A temporary scalar is a 0-d array; reading it gives its value at that point."""

    def __init__(self) -> None:
        self._open: list[list[Statement]] = [[]]

    @property
    def block(self) -> Block:
        return tuple(self._open[0])

    def extend(self, block: Iterable[Statement]) -> None:
        self._open[-1].extend(block)

    def set(self, target: Expr, value: Operand) -> None:
        self._open[-1].append(Store(target, const(value)))

    def add(self, target: Expr, value: Operand) -> None:
        if not (const(value).known and const(value).low == 0):
            self._open[-1].append(Store(target, const(value), add=True))

    def let(self, value: Operand, kind: Kind | None = None, bounds: Interval = ANYTHING) -> Expr:
        """A new mutable scalar. `bounds` is a promise about every value that it will hold."""
        local = Array("v", (), const(value).kind if kind is None else kind, bounds=bounds)[()]
        self.set(local, value)
        return local

    def call(self, function: Any, *args: Operand | Address, kind: Kind = Kind.REAL) -> Expr:
        result = Array("result", (), kind)
        self._open[-1].append(Call(function, tuple(a if isinstance(a, Address) else const(a) for a in args), result))
        return result[()]

    def fill(self, array: Array, value: Operand = 0.0) -> None:
        with self.elements(array.shape) as index:
            self.set(array[index], value)

    def zeros(self, name: str, shape: tuple[int, ...]) -> Array:
        array = Array(name, shape)
        self.fill(array)
        return array

    @contextmanager
    def _nested(self, wrap: Callable[[Block], Iterable[Statement]]) -> Iterator[None]:
        self._open.append([])
        yield
        body = tuple(self._open.pop())
        self.extend(wrap(body) if body else ())

    @contextmanager
    def loop(self, stop: Operand, start: Operand = 0, backward: bool = False, lanes: bool = False) -> Iterator[Expr]:
        loop = Loop.over(stop, start)
        with self._nested(lambda body: [For(loop, body, backward, lanes)]):
            yield loop.var

    @contextmanager
    def elements(self, shape: Sequence[Operand]) -> Iterator[tuple[Expr, ...]]:
        with ExitStack() as stack:
            yield tuple(stack.enter_context(self.loop(n)) for n in shape)

    def inside(self, scope: Scope) -> Any:
        return self._nested(lambda body: nest([(scope, body)]))

    def when(self, condition: Operand) -> Any:
        return self.inside((truth(condition),))

    def while_(self, condition: Expr) -> Any:
        return self._nested(lambda body: [While(truth(condition), body)])


def start_of(array: Array, writes: bool = True) -> Address:
    return Address(array[(0,) * len(array.shape)], writes)


def kept(name: str, shape: tuple[int, ...], initial: Any = None, kind: Kind = Kind.REAL) -> Array:
    return Array(name, shape, kind, Space.KEPT, values=initial)


def argument(slot: str, shape: tuple[int, ...] = ()) -> Array:
    """A view of a kernel's argument: the array at pointer "a" or "b", or the integer "n"."""
    return Array(slot, shape, Kind.INT if slot == "n" else Kind.REAL, Space.ARGUMENT)


def flat_index(index: Sequence[Operand], shape: Sequence[Operand]) -> Expr:
    flat = const(0)
    for i, n in zip(index, shape, strict=True):
        flat = flat * n + i
    return flat
