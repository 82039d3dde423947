"""LLVM for this CPU."""

from __future__ import annotations

import functools
import threading
import weakref
from typing import Any

import llvmlite.binding as llvm

lock = threading.RLock()


@functools.cache
def host() -> tuple[str, str, str]:
    """Its triple, name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    triple, cpu, features = host()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


@functools.cache
def _pass_manager(names: tuple[str, ...]) -> Any:
    """One for all modules, since llvmlite never frees a pass manager."""
    passes = llvm.create_new_module_pass_manager()
    for name in names:
        getattr(passes, f"add_{name}_pass")()
    return passes


def run_passes(module: Any, *names: str) -> None:
    builder = llvm.create_pass_builder(target_machine(), llvm.create_pipeline_tuning_options(speed_level=1))
    _pass_manager(names).run(module, builder)


def _close(engine: Any, context: Any) -> None:
    """In this order, which the garbage collector would not promise."""
    engine.close()
    context.close()


class Engine:
    """Holds the machine code of a module's text, and frees it with this object. Make and fill it under `lock`."""

    def __init__(self, text: str = "", *passes: str) -> None:
        machine, context = target_machine(), llvm.create_context()
        module = llvm.parse_assembly(text, context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        if passes:
            run_passes(module, *passes)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        weakref.finalize(self, _close, self._engine, context).atexit = False

    def add_object(self, code: bytes) -> None:
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))

    def address(self, name: str) -> int:
        self._engine.finalize_object()
        return int(self._engine.get_function_address(name))
