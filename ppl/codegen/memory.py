"""Where each array lives, and the instructions that read and write it. No access can leave its array."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ppl.codegen.llvm import LANES, Function, Value, constant, type_of
from ppl.graph.expr import Array, Kind, Space

STATE, WORK, STREAM, FIRST_POINTER = 1, 2, 3, 4  # entries of a kernel's context; entry 0 is the kernel's address
ALL = constant(True, Kind.BOOL, True)
_copies: WeakValueDictionary[tuple[int, int], np.ndarray] = WeakValueDictionary()


def stored_kind(array: Array) -> Kind:
    """Only data are stored as integers; elsewhere a float holds them exactly."""
    return Kind.INT if array.space is Space.DATA and array.kind is not Kind.REAL else Kind.REAL


def laid_out(array: Array, last: int = -1) -> np.ndarray:
    """Contiguous data with this axis last. All kernels share one copy, if a copy is needed."""
    values = np.moveaxis(array.values, last, -1) if array.shape else array.values
    if values.flags.c_contiguous:
        return values
    key = (array.serial, last % len(array.shape))
    copy = _copies.get(key)
    return _copies.setdefault(key, np.ascontiguousarray(values)) if copy is None else copy


class Memory:
    def __init__(self, f: Function, offsets: Mapping[Array, int]) -> None:
        self.f, self.offsets = f, offsets
        self.pointers: list[Any] = []  # data and routines, in the order of the context's entries
        self.work: dict[Array, int] = {}
        self.work_size = 1  # the first word counts the work done
        self._bases: dict[Any, str] = {}
        self._turned: dict[tuple[Array, int], Array] = {}

    def entry(self, number: int) -> str:
        if number not in self._bases:
            slot = self.f.named(f"getelementptr i64, ptr %context, i64 {number}", at_entry=True)
            self._bases[number] = self.f.named(f"load ptr, ptr {slot}", at_entry=True)
        return self._bases[number]

    def pointer_to(self, owner: Any) -> str:
        if owner not in self._bases:
            self.pointers.append(owner)
            self._bases[owner] = self.entry(FIRST_POINTER + len(self.pointers) - 1)
        return self._bases[owner]

    def reserve(self, array: Array) -> int:
        if array not in self.work:
            self.work[array] = self.work_size
            self.work_size += max(array.size, 1) if array.size < LANES else -(-array.size // LANES) * LANES
        return self.work[array]

    def base(self, array: Array) -> str:
        if array.space is Space.ARGUMENT and array.size:
            return "%" + array.name
        if array.space is Space.DATA and array.size:
            return self.pointer_to(array)
        if array not in self._bases:
            in_state = array.space is Space.STATE and array.size
            if array.size >= LANES and not in_state and array not in self.work:
                self.work_size = -(-self.work_size // LANES) * LANES
            start, offset = (
                (self.entry(STATE), self.offsets[array]) if in_state else (self.entry(WORK), self.reserve(array))
            )
            self._bases[array] = self.f.named(f"getelementptr double, ptr {start}, i64 {offset}", at_entry=True)
        return self._bases[array]

    def turned(self, array: Array, axis: int) -> Array:
        """Data with this axis last, so that lanes read neighbours."""
        if (array, axis) not in self._turned:
            values = laid_out(array, axis)
            self._turned[array, axis] = Array(array.name, values.shape, array.kind, Space.DATA, array.bounds, values)
        return self._turned[array, axis]

    def address(self, array: Array, index: list[Value]) -> tuple[str, bool]:
        """A typed pointer, and whether it is a vector of them."""
        flat = constant(0, Kind.INT)
        for axis, i in enumerate(index if array.size else ()):
            stride = math.prod(array.shape[axis + 1 :])
            term = i if stride == 1 else self.f.binary("mul", i, stride)
            flat = self.f.binary("add", flat, term) if axis else term
        name = self.f.named(f"getelementptr double, ptr {self.base(array)}, {flat}")
        return (f"<{LANES} x ptr> {name}" if flat.wide else f"ptr {name}"), flat.wide

    def load(self, array: Array, index: list[Value], run: Value | None = None) -> Value:
        """One element; a gather if the index is wide; or, given a mask as `run`, neighbours from the index on."""
        pointer, gathers = self.address(array, index)
        zero = constant(0, stored_kind(array), gathers or run is not None)
        if gathers:
            name = self.f.call(f"@llvm.masked.gather.{zero.suffix}.v{LANES}p0", zero.type, pointer, "i32 8", ALL, zero)
        elif run is not None and run is not ALL:
            name = self.f.call(f"@llvm.masked.load.{zero.suffix}.p0", zero.type, pointer, "i32 8", run, zero)
        else:
            name = self.f.named(f"load {type_of(zero.kind, zero.wide)}, {pointer}, align 8")
        return Value(name, zero.kind, zero.wide)

    def store(self, array: Array, index: list[Value], value: Value, mask: Value | None = None) -> None:
        pointer, scatters = self.address(array, index)
        if mask is None or (mask is ALL and not scatters):
            self.f.lines.append(f"store {value}, {pointer}, align 8")
        else:
            name = f"scatter.{value.suffix}.v{LANES}p0" if scatters else f"store.{value.suffix}.p0"
            self.f.call("@llvm.masked." + name, "void", value, pointer, "i32 8", mask)

    def add(self, array: Array, index: list[Value], value: Value) -> None:
        self.store(array, index, self.f.binary("fadd", self.load(array, index), value))
