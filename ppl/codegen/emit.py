"""Staged statements to LLVM. A loop whose passes are independent runs `LANES` of them at once.

Within such a loop a value is either the same in every lane or wide. The last, partial group of passes
and the sides of branches are masked. Sums stay in registers until their loop ends.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ppl.codegen import lanes, operations, work
from ppl.codegen.llvm import IOTA, LANES, Function, Value, constant
from ppl.codegen.memory import ALL, STREAM, WORK, Memory
from ppl.compiler.staging import Costs
from ppl.graph.code import Address, Block, Call, For, If, Loop, Store, While, operands, read, statements, written
from ppl.graph.expr import REDUCTIONS, Array, Expr, Kind, Space, rename_bound
from ppl.graph.numeric import PRECOMPILED
from ppl.graph.scalar import choose

_COMBINE = {"sum": "add", "prod": "mul", "max": "maximum", "min": "minimum"}
_WORTH_A_BRANCH = 100
_IN_BULK = {"random.uniform": "random.uniforms", "random.normal": "random.normals"}


@dataclass
class _Total:
    """A sum held in registers: a slot for each width of value that is added to it."""

    start: list[str]
    slots: dict[bool, Value] = field(default_factory=dict)


class Emitter:
    def __init__(self, block: Block, offsets: Mapping[Array, int], resolve: Callable[[Any], Any]) -> None:
        self.f, self.resolve, self.cost = Function(), resolve, Costs()
        self.memory = Memory(self.f, offsets)
        self.mentions = lanes.mentions(block)
        self.locals: dict[Array, Value] = {}
        self.variables: dict[Expr, Value] = {}
        self.totals: dict[Expr, _Total] = {}
        # A value can be reused while its block is open and nothing that it depends on has changed.
        self.clock = itertools.count()
        self.known: dict[Expr, tuple[Value, int, int]] = {}
        self.changed: dict[Array | Expr, int] = {}
        self.open_blocks = [-1]
        self.lane: Expr | None = None
        self.first_lane = constant(0, Kind.INT)
        self.private: set[Array] = set()
        self.passes = self.active = ALL  # the lanes that have a pass, and those of them whose branch is taken

    def module(self, block: Block, result: Expr | None) -> str:
        if result is not None:
            self.mentions.update(result.reads)
        self.block(block)
        answer = constant(0, Kind.REAL) if result is None else self.f.cast(self.value(result), Kind.REAL)
        work.count_work(self.f, self.memory.entry(WORK))
        self.f.lines.append(f"ret {answer}")
        header = 'double @kernel(ptr %context, ptr %a, ptr %b, i64 %n) nounwind "min-legal-vector-width"="512"'
        return "\n".join([*self.f.declarations, self.f.text(header)])

    def touch(self, things: Iterable[Array | Expr]) -> None:
        self.changed.update(dict.fromkeys(things, next(self.clock)))

    @contextmanager
    def nested(self, writes: Iterable[Array] = ()) -> Iterator[None]:
        self.open_blocks.append(next(self.clock))
        yield
        self.open_blocks.pop()
        self.touch(writes)

    def is_wide(self, e: Expr) -> bool:
        return self.lane is not None and (self.lane in e.free or not self.private.isdisjoint(e.reads))

    def reusable(self, e: Expr) -> Value | None:
        value, time, block = self.known.get(e, (None, 0, None))
        sources: Iterable[Array | Expr] = itertools.chain(e.reads, e.free)
        fresh = block in self.open_blocks and all(self.changed.get(x, -1) < time for x in sources)
        return value if fresh else None

    def value(self, e: Expr) -> Value:
        if e.op == "const":
            return constant(e.attr, e.kind)
        if e.op == "var":
            return self.variables[e]
        value = self.reusable(e)
        if value is None:
            value = self.f.cast(self.compute(e), e.kind)
            self.known[e] = (value, next(self.clock), self.open_blocks[-1])
        return value

    def integer(self, e: Expr) -> Value:
        return self.f.cast(self.value(e), Kind.INT)

    def compute(self, e: Expr) -> Value:
        if e.op == "load":
            return self.load(e)
        if e.op in REDUCTIONS:
            return self.reduction(e)
        expanded = operations.expansion(e, self.is_wide(e))
        if expanded is not None:
            return self.value(expanded)
        if e.op == "select" and not self.is_wide(e.args[0]) and any(map(self.is_costly, e.args[1:])):
            result, condition = self.f.slot(e.kind, self.is_wide(e)), self.value(e.args[0])
            for taken, side in ((condition, e.args[1]), (self.f.binary("xor", condition, True), e.args[2])):
                with self.f.when(taken), self.nested():
                    self.f.put(result, self.value(side))
            return self.f.get(result)
        if e.op in PRECOMPILED or e.op == "log_ndtr":
            return self.invoke("special." + e.op, e.args, self.is_wide(e))
        return operations.emit(self.f, e.op, e.kind, [self.value(a) for a in e.args])

    def is_costly(self, e: Expr) -> bool:
        return self.cost(e) >= _WORTH_A_BRANCH and self.reusable(e) is None

    def local(self, array: Array) -> Value:
        if array not in self.locals:
            self.locals[array] = slot = self.f.slot(array.kind, array in self.private)
            self.f.entry.append(f"store {slot.type} zeroinitializer, ptr {slot.name}")
        return self.locals[array]

    def place(self, element: Expr, mask: Value) -> tuple[Array, list[Value], Value | None]:
        """An index that is sure to be in range; and, if the lanes' elements are neighbours, those to touch."""
        array, index = element.attr, list(element.args)
        wide = [self.is_wide(i) for i in index]
        axis = wide.index(True) if sum(wide) == 1 and array.size else -1
        runs = axis >= 0 and self.lane is not None and not self.is_wide(index[axis] - self.lane)
        if runs and math.prod(array.shape[axis + 1 :]) > 1:
            runs = array.space is Space.DATA
            if runs:
                array, index, axis = (
                    self.memory.turned(array, axis),
                    [*index[:axis], *index[axis + 1 :], index[axis]],
                    len(index) - 1,
                )
        values = []
        for position, (i, n) in enumerate(zip(index, array.shape, strict=True)):
            proved = i.low >= 0 and i.high < n
            if runs and position == axis and self.lane is not None:
                values.append(self.f.binary("add", self.first_lane, self.integer(i - self.lane)))
                mask = mask if proved else self.both(mask, self.f.compare("ult", self.integer(i), n))
            else:
                value = self.integer(i) if proved else self.f.clamp(self.integer(i), 0, n - 1)
                values.append(
                    self.f.select(self.passes, value, 0) if value.wide and proved and self.passes is not ALL else value
                )
        return array, values, mask if runs else None

    def both(self, a: Value, b: Value) -> Value:
        return b if a is ALL else self.f.binary("and", a, b)

    def load(self, e: Expr) -> Value:
        array = e.attr
        if array.space is Space.ARGUMENT and array.name == "n":
            return Value("%n", Kind.INT)
        axis = lanes.small_axis(e, [self.is_wide(i) for i in e.args])
        if axis is not None:
            return self.value(choose(e.args[axis], [lanes.at(e, axis, k) for k in range(array.shape[axis])]))
        if lanes.is_local(array):
            value, trusted = self.f.get(self.local(array)), False
        else:
            source, index, run = self.place(e, self.passes)
            value, trusted = (
                self.memory.load(source, index, run),
                array.space is Space.DATA and run in (None, self.passes),
            )
        value = self.f.cast(value, e.kind)
        # Indices were proved in range from these bounds, so they must hold whatever the memory holds.
        return self.f.clamp(value, e.low, e.high) if e.kind is Kind.INT and e.low > -math.inf and not trusted else value

    def hoist(self, roots: Iterable[Expr], moving: set[Expr], writes: set[Array]) -> None:
        """Evaluate before a loop what none of its passes changes."""
        seen: set[Expr] = set()
        pending = list(roots)[::-1]
        while pending:
            e = pending.pop()
            if e not in seen and (e.args or e.op == "load"):
                seen.add(e)
                if e.free.isdisjoint(moving) and e.reads.isdisjoint(writes):
                    self.value(e)
                    continue
                axis = lanes.small_axis(e, [not i.free.isdisjoint(moving) for i in e.args]) if e.op == "load" else None
                pending += (
                    e.args[::-1]
                    if axis is None
                    else [*e.args, *[lanes.at(e, axis, k) for k in range(e.attr.shape[axis])]]
                )

    def run(self, loop: Loop, body: Callable[[], None], writes: set[Array], wide: bool, backward: bool = False) -> None:
        start, stop = self.integer(loop.start), self.integer(loop.stop)
        shadowed, outer = self.variables.get(loop.var), (self.lane, self.first_lane, self.passes, self.active)
        whole = loop.fixed and not loop.most % LANES

        def one(i: Value) -> None:
            self.touch([loop.var, *writes])
            self.variables[loop.var] = i
            if wide:
                self.variables[loop.var] = every = self.f.binary("add", i, IOTA)
                self.lane, self.first_lane = loop.var, i
                self.passes = self.active = ALL if whole else self.f.compare("slt", every, stop)
            with self.nested(writes):
                body()

        if wide and loop.fixed and 0 < loop.most <= LANES:
            one(start)
        else:
            with self.f.counting(start, stop, LANES if wide else -1 if backward else 1) as i:
                one(i)
        self.lane, self.first_lane, self.passes, self.active = outer
        self.touch([loop.var])
        if shadowed is not None:
            self.variables[loop.var] = shadowed

    def reduction(self, e: Expr) -> Value:
        loop, body, op = Loop(e.attr[0], e.args[0], e.args[1]), e.args[2], _COMBINE[e.op]
        if loop.var is self.lane:
            return self.value(rename_bound(e))
        inner = list(lanes.inner_loops((), [body]))
        self.hoist([body], {loop.var, *[other.var for other in inner]}, set())
        across = self.lane is None and lanes.is_best_loop(loop, inner, set())
        total, identity = self.f.slot(e.kind, across or self.is_wide(e)), constant(REDUCTIONS[e.op], e.kind)
        self.f.put(total, identity)

        def accumulate() -> None:
            term = self.f.cast(self.value(body), e.kind)
            term = self.f.select(self.passes, term, identity) if across and self.passes is not ALL else term
            self.f.put(total, operations.emit(self.f, op, e.kind, [self.f.get(total), term]))

        self.run(loop, accumulate, set(), across)
        return self.across_lanes(op, self.f.get(total)) if across else self.f.get(total)

    def across_lanes(self, op: str, vector: Value) -> Value:
        for width in (LANES >> level for level in range(1, LANES.bit_length())):
            order = ", ".join(f"i32 {lane ^ width}" for lane in range(LANES))
            other = self.f.op(
                f"shufflevector {vector}, {vector.type} poison, <{LANES} x i32> <{order}>", vector.kind, True
            )
            vector = operations.emit(self.f, op, vector.kind, [vector, other])
        return self.f.lane(vector, 0)

    def block(self, block: Block) -> None:
        for s in block:
            match s:
                case Store(target, value, True):
                    self.add(target, self.value(value))
                case Store(target, value):
                    self.set(target, self.value(value))
                case For():
                    self.loop(s)
                case If(condition, body) if self.is_wide(condition):
                    outer, self.active = self.active, self.both(self.active, self.value(condition))
                    self.block(body)
                    self.active = outer
                case If(condition, body):
                    with self.f.when(self.value(condition)), self.nested(written(body)):
                        self.block(body)
                case While(condition, body):
                    self.f.label(head := self.f.fresh())
                    self.touch(written(body))
                    with self.f.when(self.value(condition), back_to=head), self.nested(written(body)):
                        self.block(body)
                case Call():
                    self.call(s)

    def loop(self, s: For) -> None:
        inner = list(lanes.inner_loops(s.body))
        private = lanes.private_arrays(s, self.mentions) if self.lane is None else None
        wide = private is not None and lanes.is_best_loop(s.loop, inner, private, s.lanes)
        body = lanes.without_small_scatters(s.body, s.loop.var, private) if wide and private is not None else s.body
        moving, writes, everything = (
            {s.loop.var, *[other.var for other in inner]},
            written(body),
            list(statements(body)),
        )
        self.hoist([e for inside in everything for e in operands(inside)], moving, writes)
        stores = [inside for inside in everything if isinstance(inside, Store)]
        excluded = read(body) | {store.target.attr for store in stores if not store.add}
        held = {
            store.target: _Total(self.f.gap())
            for store in stores
            if store.target.attr not in excluded and store.target not in self.totals
            if all(i.free.isdisjoint(moving) and i.reads.isdisjoint(writes) for i in store.target.args)
        }
        self.totals |= held
        outer, self.private = self.private, private if wide and private is not None else self.private
        self.run(s.loop, lambda: self.block(body), writes, wide, s.backward)
        self.private = outer
        for target in held:
            for slot in self.totals.pop(target).slots.values():
                total = self.f.get(slot)
                self.add(target, self.across_lanes("add", total) if slot.wide and self.lane is None else total)

    def set(self, target: Expr, value: Value) -> None:
        array = target.attr
        value = self.f.cast(value, array.kind)
        if lanes.is_local(array):
            slot = self.local(array)
            self.f.put(
                slot, value if self.active is self.passes else self.f.select(self.active, value, self.f.get(slot))
            )
        else:
            _, index, run = self.place(target, self.active)
            mask = run or (self.active if self.lane is not None else None)
            self.memory.store(array, index, self.f.widen(self.f.cast(value, Kind.REAL), mask is not None), mask)
        self.touch([array])

    def add(self, target: Expr, value: Value) -> None:
        array, wide = target.attr, self.lane is not None
        value = self.f.widen(self.f.cast(value, Kind.REAL), wide)
        value = value if self.active is ALL else self.f.select(self.active, value, 0.0)
        if target in self.totals:
            total = self.totals[target]
            if wide not in total.slots:
                total.slots[wide] = self.f.slot(Kind.REAL, wide)
                total.start.append(f"store {value.type} zeroinitializer, ptr {total.slots[wide].name}")
            self.f.put(total.slots[wide], self.f.binary("fadd contract", self.f.get(total.slots[wide]), value))
            return
        value = self.across_lanes("add", value) if wide and not self.is_wide(target) else value
        if lanes.is_local(array):
            slot = self.local(array)
            self.f.put(slot, self.f.binary("fadd contract", self.f.cast(self.f.get(slot), Kind.REAL), value))
        else:
            _, index, run = self.place(target, self.active)
            if run is not None:
                self.memory.store(
                    array, index, self.f.binary("fadd contract", self.memory.load(array, index, run), value), run
                )
            else:  # lanes may share an element, so they take turns
                for lane in range(LANES if value.wide else 1):
                    self.memory.add(array, [self.f.lane(i, lane) for i in index], self.f.lane(value, lane))
        self.touch([array])

    def call(self, s: Call) -> None:
        if self.lane is not None and s.function in _IN_BULK:
            buffer = self.f.slot(Kind.REAL, True)
            function = self.memory.pointer_to(self.resolve(_IN_BULK[s.function]))
            self.f.call(function, "double", f"ptr {self.memory.entry(STREAM)}", f"ptr {buffer.name}", f"i64 {LANES}")
            result = self.f.get(buffer)
        else:
            result = self.invoke(s.function, s.args, self.lane is not None)
        self.touch(written([s]))
        if s.result is not None:
            self.set(s.result[()], result)

    def invoke(self, name: Any, args: Iterable[Expr | Address], wide: bool) -> Value:
        function = self.resolve(name)
        letters, pointer = function.signature.partition(":")[2], self.memory.pointer_to(function)
        stream = [f"ptr {self.memory.entry(STREAM)}"] if letters.startswith("r") else []
        values: list[Any] = []
        for letter, arg in zip(letters.removeprefix("r"), args, strict=True):
            if isinstance(arg, Address):
                work.charge(self.f, arg)
                values.append(self.memory.address(*self.place(arg.element, ALL)[:2])[0])
            else:
                values.append(self.f.cast(self.value(arg), Kind.INT if letter == "i" else Kind.REAL))
        return operations.by_lane(self.f, lambda *given: self.f.call(pointer, "double", *stream, *given), values, wide)
