"""How Python functions become native routines: compiled by numba on first use, then cached on disk.

Routines take numbers and raw pointers only, so generated code, other routines and ctypes can all call them.
A signature is a result letter, a colon and a letter for each argument:
d a float, i an integer, p a pointer to floats, q a pointer to integers, r the random stream.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba.extending
import numpy as np
from llvmlite import ir
from numba import types

from ppl.errors import notice

KERNEL = "d:qppi"  # context, two arrays and an integer: generated kernels and samplers alike
_NUMBA = {"d": types.float64, "i": types.int64, "p": types.CPointer(types.float64)}
_NUMBA |= {"q": types.CPointer(types.int64), "r": types.CPointer(types.uint64)}
_CTYPES: dict[str, Any] = {"d": ctypes.c_double, "i": ctypes.c_int64} | dict.fromkeys("pqr", ctypes.c_void_p)
_EXACT: dict[str, Any] = {"error_model": "numpy"}
_INTERNAL: dict[str, Any] = {**_EXACT, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_compiling = threading.RLock()
intrinsic: Any = numba.extending.intrinsic  # its declared type counts an argument that callers do not pass


def helper(function: Callable[..., Any]) -> Any:
    """A function that routines call. It is compiled with them."""
    return numba.njit(function, **_INTERNAL)


def summing(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, so that they vectorise."""
    return numba.njit(function, fastmath={"reassoc", "contract"}, **_INTERNAL)


def prototype(signature: str) -> Any:
    return ctypes.CFUNCTYPE(*[_CTYPES[letter] for letter in signature.replace(":", "")])


@functools.cache
def _sources(module: str) -> dict[str, bytes]:
    """The source of a module and of every module with routines that it imports."""
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    if not path.exists():
        path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    source = path.read_bytes() if path.is_file() and path.name != "__init__.py" else b""
    if b"ppl.runtime.jit" not in source and module != __name__:
        return {}
    found = {module: source}
    for package, names in re.findall(r"^from (ppl[\w.]*) import ([^\n]*)", source.decode(), re.MULTILINE):
        for imported in (package, *[f"{package}.{name}" for name in re.findall(r"\w+", names)]):
            found |= _sources(imported) if imported != module else {}
    return found


def _cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("PPL_CACHE_DIR") or Path(home, "ppl"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return _private_folder()
    return root


@functools.cache
def _private_folder() -> Path:
    """For this process alone: code loaded from a shared temporary folder could be anyone's."""
    notice("the cache folder cannot be written, so samplers are compiled on every run; set PPL_CACHE_DIR")
    _private_folder.keep = folder = tempfile.TemporaryDirectory(prefix="ppl-")  # type: ignore[attr-defined]
    return Path(folder.name)


class Routine:
    """A function with a C entry point."""

    def __init__(self, function: Callable[..., Any], signature: str, announce: str | None) -> None:
        self.function, self.signature, self.announce = function, signature, announce
        self._compiled: Any = None

    @property
    def address(self) -> int:
        with _compiling:
            self._compiled = self._compiled or self._compile()
        return int(self._compiled.address)

    def _compile(self) -> Any:
        # numba notices a change only in the function's own file, so the folder's name covers the rest.
        sources = [source for _, source in sorted(_sources(self.function.__module__).items())]
        folder = _cache_root() / hashlib.sha256(b"".join(sources)).hexdigest()[:16]
        if self.announce and not any(folder.glob(f"*/*.{self.function.__name__}-*.nbi")):
            notice(f"compiling {self.announce}; this happens once")
        result, *arguments = [_NUMBA[letter] for letter in self.signature.replace(":", "")]
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
        try:
            return numba.cfunc(result(*arguments), cache=True, **_EXACT)(self.function)
        finally:
            numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]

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

        return _NUMBA[letter](types.int64), emit

    return cast


floats, integers, stream = (_pointer_cast(letter) for letter in "pqr")


@intrinsic
def shifted(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def run_kernel(_: Any, context: Any, a: Any, b: Any, n: Any) -> Any:
    """Call the kernel or sampler that owns this context: its first entry is the function's address."""

    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [arg.type for arg in args])
        return builder.call(builder.inttoptr(builder.load(args[0]), function_type.as_pointer()), args)

    return types.float64(_NUMBA["q"], _NUMBA["p"], _NUMBA["p"], types.int64), emit
