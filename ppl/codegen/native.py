"""A block of statements as machine code for this CPU, and its memory in one chain."""

from __future__ import annotations

import ctypes
import functools
import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.codegen.callbacks import Callback
from ppl.codegen.emit import Emitter
from ppl.codegen.memory import laid_out
from ppl.codegen.recurrences import streamline
from ppl.compiler.staging import RoutineCall, stage
from ppl.graph.code import Block
from ppl.graph.expr import Array, Expr
from ppl.runtime import machine

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
# The emitter has already vectorised, hoisted and shared, so a few quick passes suffice.
_PASSES = ("always_inliner", "global_dead_code_eliminate", "sroa", "simplify_cfg", "loop_rotate", "aggressive_dce")


@functools.lru_cache(maxsize=64)
def machine_code(text: str) -> tuple[machine.Engine, int]:
    """The code's owner, and its address."""
    with machine.lock:
        engine = machine.Engine(text, *_PASSES)
        return engine, engine.address("kernel")


def _resolve(function: Any) -> Any:
    if isinstance(function, RoutineCall):
        if function.routine.external:
            return Callback(function)
        function = f"linalg.{function.routine.name}{'_adjoint' * function.adjoint}"
    if isinstance(function, str):
        module, name = function.split(".")
        return getattr(importlib.import_module(f"ppl.runtime.{module}"), name)
    return function


def aligned_zeros(size: int) -> np.ndarray:
    """On cache lines of their own, so that chains on different cores do not slow each other."""
    raw = np.zeros(size + 24)
    start = 8 + -raw.ctypes.data % 64 // 8
    return raw[start : start + size]


def address_of(array: np.ndarray | None) -> int:
    return 0 if array is None else array.ctypes.data


class Kernel:
    """Native code for `double kernel(context, a, b, n)`, which runs `block` and returns `result`."""

    def __init__(self, block: Block, offsets: Mapping[Array, int], result: Expr | None = None) -> None:
        block = streamline(stage(block))
        emitter = Emitter(block, offsets, functools.cache(_resolve))
        self.text = emitter.module(block, result)
        self._engine, self.address = machine_code(self.text)
        self.entry = _ENTRY(self.address)
        self.work, self.work_size = emitter.memory.work, emitter.memory.work_size
        self._owners = [laid_out(p) if isinstance(p, Array) else p for p in emitter.memory.pointers]
        self.pointers = [address_of(p) if isinstance(p, np.ndarray) else p.address for p in self._owners]
        self.callbacks = [p for p in self._owners if isinstance(p, Callback)]

    def bind(self, state: np.ndarray, stream: np.ndarray | None = None) -> Bound:
        return Bound(self, state, stream)


class Bound:
    """A kernel with memory of its own, working on one state vector and one random stream."""

    def __init__(self, kernel: Kernel, state: np.ndarray, stream: np.ndarray | None) -> None:
        self.kernel, self.state, self.stream = kernel, state, stream
        self.work = aligned_zeros(kernel.work_size)
        self.context = np.array(
            [kernel.address, *map(address_of, (state, self.work, stream)), *kernel.pointers], np.int64
        )
        self.address = address_of(self.context)
        for array in kernel.work:
            if array.values is not None and array.size:
                self.view(array)[...] = array.values

    @property
    def work_done(self) -> int:
        return int(self.work[:1].view(np.int64)[0])

    def view(self, array: Array) -> np.ndarray:
        """The contents of a KEPT array. One that the code never touches has no memory, and reads as zeros."""
        if array not in self.kernel.work:
            return np.zeros(array.shape)
        start = self.kernel.work[array]
        return self.work[start : start + array.size].reshape(array.shape)

    def __call__(self, a: np.ndarray | None = None, b: np.ndarray | None = None, n: int = 0) -> float:
        result = self.kernel.entry(self.address, address_of(a), address_of(b), n)
        self.raise_failure()
        return float(result)

    def raise_failure(self) -> None:
        for callback in self.kernel.callbacks:
            callback.raise_failure()
