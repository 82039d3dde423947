"""One LLVM function, written as text: typed values, instructions and blocks."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ppl.graph.expr import Kind

LANES = 8  # on every CPU, so that results do not depend on its vector width; LLVM splits what is too wide
_TYPES = {Kind.BOOL: "i1", Kind.INT: "i64", Kind.REAL: "double"}
_SUFFIXES = {Kind.BOOL: "i1", Kind.INT: "i64", Kind.REAL: "f64"}


def type_of(kind: Kind, wide: bool) -> str:
    return f"<{LANES} x {_TYPES[kind]}>" if wide else _TYPES[kind]


@dataclass(frozen=True)
class Value:
    name: str
    kind: Kind
    wide: bool = False  # one for each lane

    @property
    def type(self) -> str:
        return type_of(self.kind, self.wide)

    @property
    def suffix(self) -> str:
        return f"v{LANES}" * self.wide + _SUFFIXES[self.kind]

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def constant(number: float, kind: Kind, wide: bool = False) -> Value:
    if kind is Kind.REAL:
        text = "0x" + struct.pack(">d", number).hex()
    else:
        text = str(int(max(min(number, 2**62), -(2**62)))) if kind is Kind.INT else str(bool(number)).lower()
    return Value(f"splat ({_TYPES[kind]} {text})" if wide else text, kind, wide)


IOTA = Value("<" + ", ".join(f"i64 {lane}" for lane in range(LANES)) + ">", Kind.INT, True)


class Function:
    def __init__(self) -> None:
        self.entry: list[str] = []
        self.lines: list[str | list[str]] = []
        self.declarations: dict[str, None] = {}
        self._numbers = itertools.count()

    @property
    def body(self) -> list[str]:
        return [line for item in self.lines for line in ([item] if isinstance(item, str) else item)]

    def text(self, header: str) -> str:
        return "\n".join([f"define {header} {{", *self.entry, *self.body, "}"])

    def fresh(self) -> str:
        return f"%t{next(self._numbers)}"

    def named(self, instruction: str, at_entry: bool = False) -> str:
        name = self.fresh()
        (self.entry if at_entry else self.lines).append(f"{name} = {instruction}")
        return name

    def op(self, instruction: str, kind: Kind, wide: bool) -> Value:
        return Value(self.named(instruction), kind, wide)

    def binary(self, instruction: str, a: Value, b: Value | float, result: Kind | None = None) -> Value:
        b = b if isinstance(b, Value) else constant(b, a.kind, a.wide)
        wide = a.wide or b.wide
        return self.op(
            f"{instruction} {self.widen(a, wide)}, {self.widen(b, wide).name}",
            a.kind if result is None else result,
            wide,
        )

    def compare(self, predicate: str, a: Value, b: Value | float) -> Value:
        return self.binary(("fcmp " if a.kind is Kind.REAL else "icmp ") + predicate, a, b, Kind.BOOL)

    def select(self, condition: Value, a: Value, b: Value | float) -> Value:
        b = b if isinstance(b, Value) else constant(b, a.kind, a.wide)
        wide = condition.wide or a.wide or b.wide
        return self.op(f"select {condition}, {self.widen(a, wide)}, {self.widen(b, wide)}", a.kind, wide)

    def call(self, name: str, result: str, *args: Value | str) -> str:
        types = ", ".join(a.type if isinstance(a, Value) else a.rpartition(" ")[0] for a in args)
        if not name.startswith(("%", "@ppl.")):
            self.declarations[f"declare {result} {name}({types})"] = None
        instruction = f"call {result} {name}({', '.join(map(str, args))})"
        if result != "void":
            return self.named(instruction)
        self.lines.append(instruction)
        return ""

    def intrinsic(self, name: str, *args: Value) -> Value:
        wide = any(a.wide for a in args)
        first, *rest = [self.widen(a, wide) for a in args]
        return Value(self.call(f"@llvm.{name}.{first.suffix}", first.type, first, *rest), first.kind, wide)

    def clamp(self, a: Value, low: float, high: float) -> Value:
        return self.intrinsic("smax", self.intrinsic("smin", a, constant(high, Kind.INT)), constant(low, Kind.INT))

    def widen(self, a: Value, wide: bool = True) -> Value:
        if a.wide or not wide:
            return a
        if not a.name.startswith("%"):
            return Value(f"splat ({a})", a.kind, True)
        vector = type_of(a.kind, True)
        first = self.named(f"insertelement {vector} poison, {a}, i64 0")
        return self.op(
            f"shufflevector {vector} {first}, {vector} poison, <{LANES} x i32> zeroinitializer", a.kind, True
        )

    def lane(self, a: Value, number: int) -> Value:
        return self.op(f"extractelement {a}, i64 {number}", a.kind, False) if a.wide else a

    def assemble(self, lanes: list[Value]) -> Value:
        vector = Value("poison", lanes[0].kind, True)
        for number, value in enumerate(lanes):
            vector = self.op(f"insertelement {vector}, {value}, i64 {number}", value.kind, True)
        return vector

    def cast(self, a: Value, kind: Kind) -> Value:
        if a.kind is kind:
            return a
        if kind is Kind.BOOL:
            return self.compare("une" if a.kind is Kind.REAL else "ne", a, 0)
        if a.kind is Kind.REAL:  # freezing makes a value out of range arbitrary, not undefined
            raw = self.op(f"fptosi {a} to {type_of(kind, a.wide)}", kind, a.wide)
            return self.op(f"freeze {raw}", kind, a.wide)
        instruction = "sitofp" if a.kind is Kind.INT else "uitofp" if kind is Kind.REAL else "zext"
        return self.op(f"{instruction} {a} to {type_of(kind, a.wide)}", kind, a.wide)

    def slot(self, kind: Kind, wide: bool = False) -> Value:
        """A stack variable, which LLVM will keep in a register."""
        return Value(self.named(f"alloca {type_of(kind, wide)}", at_entry=True), kind, wide)

    def get(self, slot: Value) -> Value:
        return self.op(f"load {slot.type}, ptr {slot.name}", slot.kind, slot.wide)

    def put(self, slot: Value, value: Value) -> None:
        self.lines.append(f"store {self.widen(self.cast(value, slot.kind), slot.wide)}, ptr {slot.name}")

    def gap(self) -> list[str]:
        """A place here for instructions that are not known yet."""
        lines: list[str] = []
        self.lines.append(lines)
        return lines

    def label(self, name: str) -> None:
        self.lines += [f"br label {name}", f"{name[1:]}:"]

    @contextmanager
    def when(self, condition: Value, back_to: str | None = None) -> Iterator[None]:
        yes, after = self.fresh(), self.fresh()
        self.lines += [f"br {condition}, label {yes}, label {after}", f"{yes[1:]}:"]
        yield
        self.lines += [f"br label {back_to or after}", f"{after[1:]}:"]

    @contextmanager
    def counting(self, start: Value, stop: Value, step: int) -> Iterator[Value]:
        """A loop over `range(start, stop, step)`; a step of -1 runs over `range(start, stop)` backward."""
        counter, head = self.slot(Kind.INT), self.fresh()
        self.put(counter, start if step > 0 else self.binary("sub", stop, 1))
        self.label(head)
        i = self.get(counter)
        with self.when(self.compare("slt", i, stop) if step > 0 else self.compare("sge", i, start), back_to=head):
            yield i
            self.put(counter, self.binary("add nsw", i, step))
