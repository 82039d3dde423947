"""Compute each thing as early and as rarely as it can be.

What depends on data alone is evaluated now. What a loop would compute again and again goes into a table
before the loop. Routines become calls. Formulas can therefore be substituted freely everywhere else.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ppl.graph.code import (
    Address,
    Block,
    Call,
    Code,
    For,
    If,
    Loop,
    Statement,
    While,
    flat_index,
    map_block,
    map_operands,
    operands,
    start_of,
    statements,
    written,
)
from ppl.graph.evaluate import Evaluator, check_size, output_size, tabulate
from ppl.graph.expr import (
    BINDERS,
    REDUCTIONS,
    Array,
    Expr,
    Kind,
    apply,
    const,
    in_order,
    rebuild,
    rewriter,
    substitute,
    walk,
)
from ppl.graph.numeric import PRECOMPILED
from ppl.graph.routines import Routine
from ppl.graph.scalar import log, select, total

_ALWAYS_UNROLLED, _LONGEST_UNROLLED, _UNROLL_BUDGET = 4, 16, 400
_LARGEST_TABLE = 2**24
_CHEAP = {"add", "sub", "mul", "mul0", "neg", "abs", "lt", "le", "eq", "and", "or", "not", "select", "load", "detach"}
_CHEAP |= {"minimum", "maximum", "floor", "to_int", "element", "packed"}
COSTLY = 10
_PAIRWISE = {"prod": "mul", "max": "maximum", "min": "minimum"}


@dataclass(frozen=True)
class RoutineCall:
    """The function of a `Call` that runs a routine, or its adjoint, on inputs of at most these shapes."""

    routine: Routine
    shapes: tuple[tuple[int, ...], ...]
    adjoint: bool = False


class Costs:
    """A rough count of operations, in additions."""

    def __init__(self) -> None:
        self.known: dict[Expr, float] = {}

    def __call__(self, e: Expr) -> float:
        if e not in self.known:
            inner = sum([self(a) for a in e.args])
            if e.op in REDUCTIONS:
                self.known[e] = max((e.args[1] - e.args[0]).high, 1) * (inner + 1)
            elif e.op == "routine" or e.op in PRECOMPILED:
                self.known[e] = inner + 200
            elif e.op in _CHEAP or (e.op == "pow" and e.args[1].bounds == (2, 2)):
                self.known[e] = inner + bool(e.args and e.op != "load")
            else:
                self.known[e] = inner + COSTLY * bool(e.args)
        return self.known[e]


def work_of(block: Block) -> float:
    """A rough count of the operations that a block performs. Plans compare this, never the clock."""
    own = walk(*[e for s in block for e in operands(s)], enter=lambda e: not e.static)
    cost = Costs()
    work = sum(cost(e) - (0 if e.op in REDUCTIONS else sum(map(cost, e.args))) for e in own)
    for s in block:
        if isinstance(s, For | If | While):
            work += work_of(s.body) * (min(s.loop.most, 1e9) if isinstance(s, For) else 1)
        elif isinstance(s, Call):
            work += 20 + sum(math.prod(shape) ** 1.5 for shape in getattr(s.function, "shapes", ()))
    return work + len(block)


def _fold(e: Expr) -> Expr | None:
    if e.op in ("const", "packed", "routine"):
        return None
    if e.static and not e.free:
        return const(np.asarray(Evaluator()(e), [bool, np.int64, float][e.kind]).item())
    if e.known and e.kind is not Kind.REAL:
        return const(bool(e.low) if e.kind is Kind.BOOL else int(e.low))
    if e.op == "log" and e.args[0].op == "select":
        condition, a, b = e.args[0].args
        if not condition.free <= a.free | b.free:
            return select(condition, log(a), log(b))
    if e.op in REDUCTIONS and e.args[0].known and e.args[1].known and not e.static:
        return _unrolled(e)
    return None


def _unrolled(e: Expr) -> Expr | None:
    """A short reduction written out, so that the loop around it is the one to vectorise."""
    values, body = range(int(e.args[0].low), int(e.args[1].low)), e.args[2]
    if len(values) > _LONGEST_UNROLLED or (len(values) > _ALWAYS_UNROLLED and not e.free):
        return None
    varying = list(walk(body, enter=lambda part: e.attr[0] in part.free))
    if len(values) * len(varying) > _UNROLL_BUDGET or any(part.op == "routine" for part in varying):
        return None
    parts = [substitute(body, {e.attr[0]: value}) for value in values]
    if e.op == "sum":
        return rewriter(_fold)(total(parts))
    result = parts[0]
    for part in parts[1:]:
        result = apply(_PAIRWISE[e.op], result, part)
    return rewriter(_fold)(result)


def _unroll_loops(block: Iterable[Statement], nested: bool = False) -> Block:
    result: list[Statement] = []
    for s in block:
        if isinstance(s, For | If | While):
            s = replace(s, body=_unroll_loops(s.body, nested or isinstance(s, For)))
        if isinstance(s, For) and s.loop.fixed and not s.lanes:
            inner = list(statements(s.body))
            plain = len(inner) <= 8 and not any(isinstance(i, For | While) for i in inner)
            if s.loop.most <= 1 or (s.loop.most <= _ALWAYS_UNROLLED and nested and plain):
                for value in range(int(s.loop.start.low), int(s.loop.stop.low))[:: -1 if s.backward else 1]:
                    result += map_block(s.body, partial(substitute, values={s.loop.var: value}))
                continue
        result.append(s)
    return tuple(result)


@dataclass
class _Frame:
    """A loop, or the statement itself, and the tables that go just before it."""

    loop: Loop | None
    writes: set[Array]
    repeats: float = 1
    before: list[Statement] = field(default_factory=list)
    tables: dict[Expr, Expr] = field(default_factory=dict)


def _extent(key: Expr) -> float:
    return key.high - key.low + 1


def _passes(loop: Loop) -> float:
    """Cautious when the bounds vary: a table over the variable's whole range may then cost more than it saves."""
    return loop.most if loop.fixed else min(loop.most, 4)


def _keys(e: Expr, moving: frozenset[Expr], seen: dict[Expr, frozenset[Expr]]) -> frozenset[Expr]:
    """The loop variables and small integers (`county[i]`, say) through which `e` changes from pass to pass."""
    variables = e.free & moving
    if not variables or e.op == "var":
        return variables
    if e not in seen:
        if (
            e.op == "load"
            and e.kind is not Kind.REAL
            and e.free <= moving
            and _extent(e) < math.prod(map(_extent, variables))
        ):
            seen[e] = frozenset([e])
        elif e.op in BINDERS and not moving.isdisjoint(e.attr):
            seen[e] = variables
        else:
            seen[e] = frozenset().union(*[_keys(a, moving, seen) for a in e.args])
    return seen[e]


class _Stager:
    def __init__(self, reversible: bool) -> None:
        self.reversible, self.cost = reversible, Costs()
        self.loops: dict[Expr, Loop] = {}
        self.data_tables: dict[Expr, Expr] = {}
        self.entries: set[Expr] = set()  # what tables are filled with

    def block(self, block: Iterable[Statement], frames: list[_Frame]) -> Block:
        result: list[Statement] = []
        for statement in block:
            here, s = _Frame(None, set()), statement
            if not isinstance(s, While):
                s = map_operands(s, partial(self.expr, frames=[*frames, here], sums=(), done={}))
            result += here.before
            if isinstance(s, For | While):
                frame = (
                    _Frame(s.loop, written([s]), _passes(s.loop))
                    if isinstance(s, For)
                    else _Frame(None, written([s]), 4)
                )
                s = replace(s, body=self.block(s.body, [*frames, frame]))
                result += frame.before
            elif isinstance(s, If):
                s = replace(s, body=self.block(s.body, frames))
            result.append(s)
        return tuple(result)

    def expr(self, e: Expr, frames: list[_Frame], sums: tuple[Loop, ...], done: dict[object, Expr]) -> Expr:
        if not e.args:
            return e
        if (e, sums) not in done:
            staged = self.data_table(e) if e.static else None
            if staged is None:
                staged = self.table(e, frames, sums)
            done[e, sums] = self.descend(e, frames, sums, done) if staged is None else staged
        return done[e, sums]

    def descend(self, e: Expr, frames: list[_Frame], sums: tuple[Loop, ...], done: dict[object, Expr]) -> Expr:
        if e.op == "element":
            output = self.table(e.args[0], frames, sums)
            assert output is not None
            return output.attr[(*[self.expr(i, frames, sums, done) for i in (*output.args[:-1], e.args[1])],)]
        if e.op == "div" and e.args[0].kind is Kind.REAL and not e.args[0].static:
            inverse = 1 / e.args[1]
            shared = (
                inverse
                if inverse.op == "const"
                else self.data_table(inverse)
                if inverse.static
                else self.table(inverse, frames, sums)
            )
            if shared is not None:
                return self.expr(e.args[0], frames, sums, done) * shared
        inner = [sums] * len(e.args)
        if e.op in REDUCTIONS:
            inner[2] = (*sums, Loop(e.attr[0], e.args[0], e.args[1]))
        return rebuild(e, [self.expr(a, frames, loops, done) for a, loops in zip(e.args, inner, strict=True)])

    def data_table(self, e: Expr) -> Expr | None:
        cost, variables = self.cost(e), in_order(e.free)
        gathers = e.op == "load" and any(i.reads for i in e.args)
        if not (gathers or cost >= COSTLY or (e.reads and e.op != "load")):
            return None
        size = math.prod(map(_extent, variables))
        # A cheap formula is not worth a second copy of large data.
        if size > max(2**16, *[array.size * (cost > 3) for array in e.reads], 0):
            return None
        if e not in self.data_tables:
            array = Array.of("", tabulate(e, variables))
            self.data_tables[e] = array[tuple(v - int(v.low) for v in variables)]
        return self.data_tables[e]

    def loop_over(self, key: Expr, e: Expr) -> Loop:
        """One loop for each key, so that tables within tables are recognised when they recur."""
        fresh = Loop.over(int(key.high) + 1, int(key.low))
        loop = self.loops.setdefault(key, fresh)
        self.loops[loop.var] = loop
        return loop if loop.var is key or loop.var not in e.free else fresh

    def table(self, e: Expr, frames: list[_Frame], sums: tuple[Loop, ...]) -> Expr | None:
        level = next(n for n, frame in enumerate(frames) if frame.writes.isdisjoint(e.reads))
        outer, home = frames[:level], frames[level]
        moving = frozenset([loop.var for loop in (*[f.loop for f in frames[level:] if f.loop], *sums)])
        uses = math.prod(f.repeats for f in frames[level:]) * math.prod(map(_passes, sums))
        if e.op != "routine" and (uses < 2 or e.op == "load" or (self.reversible and outer)):
            return None
        keys = in_order(min(e.free & moving, _keys(e, moving, {}), key=lambda keys: math.prod(map(_extent, keys))))
        size = math.prod(map(_extent, keys))
        if e.op != "routine":
            gain = 2 if self.cost(e) >= COSTLY or not keys else 8 if self.cost(e) > 1 else math.inf
            # A long sum in a loop of its own leaves the rest of the term, and of its gradient, to be vectorised.
            long = e.op == "sum" and (e.args[1] - e.args[0]).high >= _LONGEST_UNROLLED
            gain = 1 if long and self.reversible and e not in self.entries else gain
            if size * gain > uses or size > _LARGEST_TABLE or (e.kind is not Kind.REAL and self.cost(e) < COSTLY):
                return None
        if e not in home.tables:
            # Reverse mode needs every pass's values, so each pass of an outer loop gets its own row.
            rows = [f.loop.var for f in outer if f.loop] if self.reversible else []
            loops = [self.loop_over(key, e) for key in keys]
            shape = tuple(int(_extent(key)) for key in (*rows, *keys))
            index = tuple(v - int(v.low) for v in (*rows, *[loop.var for loop in loops]))
            value, code = substitute(e, {key: loop.var for key, loop in zip(keys, loops, strict=True)}), Code()
            with code.inside(tuple(loops)):
                if e.op == "routine":
                    array = _call_routine(code, value, shape, index)
                else:
                    array = Array("table", shape, e.kind, bounds=e.bounds)
                    code.set(array[index], value)
                    self.entries.add(value)
            # The table's own formula shares the tables that stand beside it.
            home.before += self.block(code.block, [*outer, replace(home, loop=None, repeats=1)])
            lead = tuple(key - int(key.low) for key in (*rows, *keys))
            home.tables[e] = array[(*lead, 0) if e.op == "routine" else lead]
        return home.tables[e]


def _call_routine(code: Code, e: Expr, shape: tuple[int, ...], index: tuple[Expr, ...]) -> Array:
    shapes = tuple(tuple(int(n.high) for n in packed.args[:-1]) for packed in e.args)
    length = max(sum(map(math.prod, shapes)), 1)
    check_size(math.prod(shape) * length, f"the inputs of {e.attr.name}")
    inputs, output = Array("inputs", (*shape, length)), Array(e.attr.name, (*shape, max(output_size(e), 1)))
    offset = const(0)
    for packed in e.args:
        extents = packed.args[:-1]
        with code.inside(tuple(Loop(v, const(0), n) for v, n in zip(packed.attr, extents, strict=True))):
            code.set(inputs[(*index, offset + flat_index(packed.attr, extents))], packed.args[-1])
        offset = offset + math.prod(extents, start=const(1))
    first, last = e.args[0].args[:-1], e.args[-1].args[:-1]
    sizes = (first[0] if first else const(1), last[1] if len(last) > 1 else const(1))
    pointers = (
        Address(inputs[(*index, 0)], writes=False),
        Address(output[(*index, 0)]),
        start_of(Array("work", (3 * length,))),
    )
    code.extend([Call(RoutineCall(e.attr, shapes), (*pointers, *sizes))])
    return output


def stage(block: Block, reversible: bool = False) -> Block:
    """An equivalent block with no routine left in its expressions. `reversible` keeps it single-assignment."""
    fold = rewriter(_fold)
    block = map_block(_unroll_loops(map_block(block, fold)), fold)
    return _Stager(reversible).block(block, [])
