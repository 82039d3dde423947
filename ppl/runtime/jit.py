"""How Python functions become native routines: compiled by numba on first use, then cached on disk.

Routines take numbers and raw pointers only, so generated code, other routines and ctypes can all call them.
A signature is a result letter, a colon and a letter for each argument:
d a float, i an integer, p a pointer to floats, q a pointer to integers, r the random stream.

The cache holds machine code, so that a process which finds it there never imports numba: that would take a second.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import importlib
import importlib.util
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from ppl.errors import notice
from ppl.runtime import cache, machine

KERNEL = "d:qppi"  # context, two arrays and an integer: generated kernels and samplers alike
_CTYPES: dict[str, Any] = {"d": ctypes.c_double, "i": ctypes.c_int64} | dict.fromkeys("pqr", ctypes.c_void_p)
_INTERNAL: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_ENTRY = "ppl_routine"
_compiling = threading.RLock()


def _numba() -> Any:
    return importlib.import_module("numba")


def numba_type(letter: str) -> Any:
    types = _numba().types
    element = {"d": types.float64, "i": types.int64, "p": types.float64, "q": types.int64, "r": types.uint64}[letter]
    return types.CPointer(element) if letter in "pqr" else element


class _Deferred:
    """Stands for a numba function, which is made when a routine that calls it is compiled."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @functools.cached_property
    def _numba_type_(self) -> Any:
        self._function, context = self._make(), _numba().core.registry.cpu_target.typing_context
        context.refresh()
        return context.resolve_value_type(self._function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that routines call. It is compiled with them."""
    return _Deferred(lambda: _numba().njit(function, **_INTERNAL))


def summing(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, so that they vectorise."""
    return _Deferred(lambda: _numba().njit(function, fastmath={"reassoc", "contract"}, **_INTERNAL))


def intrinsic(typer: Callable[..., Any]) -> Any:
    """As `numba.extending.intrinsic`."""
    return _Deferred(lambda: _numba().extending.intrinsic(typer))


def prototype(signature: str) -> Any:
    return ctypes.CFUNCTYPE(*[_CTYPES[letter] for letter in signature.replace(":", "")])


@functools.cache
def _sources(module: str) -> dict[str, bytes]:
    """A digest of the source and constants of a module, and of every module with routines that it imports."""
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    if not path.exists():
        path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    source = path.read_bytes() if path.is_file() and path.name != "__init__.py" else b""
    if b"ppl.runtime.jit" not in source and module != __name__:
        return {}
    numbers = [item for item in vars(importlib.import_module(module)).items() if type(item[1]) in (int, float)]
    found = {module: hashlib.sha256(source + repr(numbers).encode()).digest()}
    for package, names in re.findall(r"^from (ppl[\w.]*) import ([^\n]*)", source.decode(), re.MULTILINE):
        for imported in (package, *[f"{package}.{name}" for name in re.findall(r"\w+", names)]):
            found |= _sources(imported) if imported != module else {}
    return found


@functools.cache
def _toolchain() -> tuple[Any, ...]:
    spec = importlib.util.find_spec("numba")
    version = Path((spec and spec.origin) or "").with_name("_version.py")
    return machine.host(), llvm.llvm_version_info, version.read_bytes() if version.is_file() else _numba().__version__


def _entry_point(callee: str, signature: str) -> str:
    """numba's functions return a status, and their result by reference. Its own C wrapper would need numba to load."""
    result, *types = [{"d": "double", "i": "i64"}.get(letter, "ptr") for letter in signature.replace(":", "")]
    arguments = [f"{kind} %a{n}" for n, kind in enumerate(types)]
    return f"""
        define {result} @{_ENTRY}({", ".join(arguments)}) {{
            %result = alloca {result}
            %error = alloca ptr
            %status = call i32 @"{callee}"({", ".join(["ptr %result", "ptr %error", *arguments])}) alwaysinline
            %raised = icmp sgt i32 %status, 0
            br i1 %raised, label %failed, label %done
        failed:
            ret {result} {"0x7ff8000000000000" if result == "double" else "-1"}
        done:
            %value = load {result}, ptr %result
            ret {result} %value
        }}"""


def _translate(function: Callable[..., Any], signature: str) -> bytes:
    """A line with the symbols that the code needs from the process, and then an object file."""
    result, *arguments = map(numba_type, signature.replace(":", ""))
    (compiled,) = _numba().njit(result(*arguments), **_INTERNAL)(function).overloads.values()
    text = compiled.library.get_llvm_str() + _entry_point(compiled.fndesc.mangled_name, signature)
    with machine.lock:
        module = llvm.parse_assembly(text)
        for value in (*module.functions, *module.global_variables):
            if not (value.is_declaration or value.name == _ENTRY or value.name.startswith("llvm.")):
                value.linkage = "internal"
        machine.run_passes(module, "always_inliner", "global_dead_code_eliminate", "sroa", "simplify_cfg")
        needed = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
        names = " ".join(name for name in needed if not name.startswith("llvm."))
        return names.encode() + b"\n" + bytes(machine.target_machine().emit_object(module))


def _link(translated: bytes) -> tuple[machine.Engine, int]:
    names, _, code = translated.partition(b"\n")
    with machine.lock:
        engine = machine.Engine()
        missing = [name for name in names.decode().split() if not llvm.address_of_symbol(name)]
    if missing:  # numba's own mathematical functions, which it registers with its target
        _numba().core.registry.cpu_target.target_context  # noqa: B018
        assert all(map(llvm.address_of_symbol, missing)), f"a routine needs numba's runtime: {missing}"
    with machine.lock:
        engine.add_object(code)
        return engine, engine.address(_ENTRY)


class Routine:
    """A function with a C entry point."""

    def __init__(self, function: Callable[..., Any], signature: str, announce: str | None) -> None:
        self.function, self.signature, self.announce = function, signature, announce
        self._linked: tuple[machine.Engine, int] | None = None

    @property
    def address(self) -> int:
        if self._linked is None:
            with _compiling:
                self._linked = self._linked or _link(self._translated())
        return self._linked[1]

    def _translated(self) -> bytes:
        module, name = self.function.__module__, self.function.__name__
        path = cache.place(f"{module}.{name}", sorted(_sources(module).items()), _toolchain())
        if (found := cache.read(path)) is None:
            if self.announce:
                notice(f"compiling {self.announce}; this happens once")
            cache.write(path, found := _translate(self.function, self.signature))
        return found

    @functools.cached_property
    def _callable(self) -> Any:
        return prototype(self.signature)(self.address)

    def __call__(self, *args: Any) -> Any:
        """Call from Python, releasing the interpreter lock. Arrays pass as pointers."""
        return self._callable(*[a.ctypes.data if isinstance(a, np.ndarray) else a for a in args])

    def over(self, *arrays: Any) -> Any:
        return np.vectorize(self._callable, otypes=[float])(*[np.asarray(a, float) for a in arrays])


def routine(signature: str, announce: str | None = None) -> Callable[[Callable[..., Any]], Routine]:
    return lambda function: Routine(function, signature, announce)


def _pointer_cast(letter: str) -> Any:
    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return numba_type(letter)(numba_type("i")), emit

    return cast


floats, integers, stream = (_pointer_cast(letter) for letter in "pqr")


@intrinsic
def shifted(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""
    return pointer(pointer, numba_type("i")), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def run_kernel(_: Any, context: Any, a: Any, b: Any, n: Any) -> Any:
    """Call the kernel or sampler that owns this context: its first entry is the function's address."""

    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [arg.type for arg in args])
        return builder.call(builder.inttoptr(builder.load(args[0]), function_type.as_pointer()), args)

    return numba_type("d")(*map(numba_type, "qppi")), emit
