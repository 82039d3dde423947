"""SciPy's BLAS and LAPACK, called by address from routines. Importing them is slow, so it waits for the first call."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir

from ppl.runtime.jit import intrinsic

GEMM, TRSM, TRMM, POTRF, POTRI, GETRF = range(1, 7)
_NAMES = ("blas.dgemm", "blas.dtrsm", "blas.dtrmm", "lapack.dpotrf", "lapack.dpotri", "lapack.dgetrf")
_SYMBOL = "ppl_blas_addresses"
_I32, _I64 = ir.IntType(32), ir.IntType(64)


@ctypes.CFUNCTYPE(None)
def _load() -> None:
    from numba.extending import get_cython_function_address

    importlib.import_module("scipy.linalg")
    _threads.limit_new_libraries()
    places = [f"scipy.linalg.cython_{name}".rpartition(".")[::2] for name in _NAMES]
    _addresses[1:] = [get_cython_function_address(*place) for place in places]


_addresses = np.array([ctypes.cast(_load, ctypes.c_void_p).value, *[0] * len(_NAMES)], np.int64)
llvmlite.binding.add_symbol(_SYMBOL, _addresses.ctypes.data)


@intrinsic
def fortran(_: Any, function: Any, arguments: Any) -> Any:
    """Pass numbers by reference, and letters as their codes. Returns the last argument, LAPACK's status."""
    from numba import types
    from numba.core import cgutils

    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.module.globals.get(_SYMBOL) or ir.GlobalVariable(builder.module, _I64, _SYMBOL)

        def call(number: Any, pointers: list[Any]) -> None:
            kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
            builder.call(builder.inttoptr(builder.load(builder.gep(table, [number])), kind.as_pointer()), pointers)

        with builder.if_then(builder.icmp_unsigned("==", builder.load(builder.gep(table, [args[0]])), _I64(0))):
            call(_I64(0), [])
        values = [builder.trunc(v, _I32) if v.type == _I64 else v for v in cgutils.unpack_tuple(builder, args[1])]
        pointers = [v if isinstance(v.type, ir.PointerType) else cgutils.alloca_once_value(builder, v) for v in values]
        call(args[0], pointers)
        return builder.sext(builder.load(pointers[-1]), _I64)

    return types.int64(types.int64, arguments), emit


@intrinsic
def pivot_room(_: Any, count: Any) -> Any:
    """LAPACK's integers, on the caller's stack."""
    from numba import types

    return types.CPointer(types.int32)(types.int64), lambda _, builder, __, args: builder.alloca(_I32, args[0])


@functools.cache
def _libraries(with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Threads:
    """The setting is the whole process's, so the last of several runs to end restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.RLock(), 0
        self.limits: dict[bool, Any] = {}

    def limit_new_libraries(self) -> None:
        with self.lock:
            if self.users and (with_scipy := "scipy.linalg" in sys.modules) not in self.limits:
                self.limits[with_scipy] = _libraries(with_scipy).limit(limits=1)

    def count(self, change: int) -> None:
        with self.lock:
            self.users += change
            self.limit_new_libraries()
            while self.limits and not self.users:
                self.limits.popitem()[1].restore_original_limits()


_threads = _Threads()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Chains already fill the cores, and BLAS rounds differently on more threads, which would change the draws."""
    _threads.count(1)
    try:
        yield
    finally:
        _threads.count(-1)
