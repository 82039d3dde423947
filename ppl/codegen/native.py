"""A block of statements as machine code for this CPU, and its memory in one chain."""

from __future__ import annotations

import ctypes
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ppl.codegen.callbacks import Callback
from ppl.codegen.emit import Emitter
from ppl.codegen.memory import laid_out
from ppl.codegen.recurrences import streamline
from ppl.compiler.staging import RoutineCall, stage
from ppl.graph.code import Block
from ppl.graph.expr import Array, Expr

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
# The emitter has already vectorised, hoisted and shared, so a few quick passes suffice.
_PASSES = ("always_inliner", "global_dead_code_eliminate", "sroa", "simplify_cfg", "loop_rotate", "aggressive_dce")
_compiling = threading.Lock()


@functools.cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


class MachineCode:
    """It is freed with this object."""

    def __init__(self, text: str) -> None:
        target, cpu, features = _host()
        machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
        self._context = llvm.create_context()
        module = llvm.parse_assembly(text, self._context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        _passes().run(module, _pass_builder())
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("kernel")
        self.entry = _ENTRY(self.address)

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if hasattr(self, "_engine") and not is_finalizing():
            self._engine.close()  # before its context goes


@functools.cache
def _passes() -> Any:
    """One for all modules, since llvmlite never frees a pass manager."""
    passes = llvm.create_new_module_pass_manager()
    for name in _PASSES:
        getattr(passes, f"add_{name}_pass")()
    return passes


def _pass_builder() -> Any:
    target, cpu, features = _host()
    machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
    return llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))


@functools.lru_cache(maxsize=64)
def machine_code(text: str) -> MachineCode:
    with _compiling:
        return MachineCode(text)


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
        self.code = machine_code(self.text)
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
            [kernel.code.address, *map(address_of, (state, self.work, stream)), *kernel.pointers], np.int64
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
        result = self.kernel.code.entry(self.address, address_of(a), address_of(b), n)
        self.raise_failure()
        return float(result)

    def raise_failure(self) -> None:
        for callback in self.kernel.callbacks:
            callback.raise_failure()
