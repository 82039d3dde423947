"""A user's own function inside native code: a callback that runs it on NumPy, with autograd for its adjoint."""

import ctypes
import math
from typing import Any

import numpy as np

from ppl.compiler.staging import RoutineCall
from ppl.errors import Error

_POINTER = ctypes.POINTER(ctypes.c_double)


class Callback:
    """It has the signature of the routines in `ppl.runtime.linalg`."""

    def __init__(self, call: RoutineCall) -> None:
        self.call, self.failure = call, None
        self.sizes = [math.prod(shape) for shape in call.shapes]
        pointers = 5 if call.adjoint else 3
        self.signature = f"d:{'p' * pointers}ii"
        self._entry = ctypes.CFUNCTYPE(ctypes.c_double, *[_POINTER] * pointers, ctypes.c_int64, ctypes.c_int64)(
            self._run
        )
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value

    def _function(self, flat: Any) -> Any:
        import autograd.numpy as anp

        ends = np.cumsum([0, *self.sizes])
        parts = zip(ends, ends[1:], self.call.shapes, strict=False)
        inputs = [anp.reshape(flat[a:b], shape) if shape else flat[a] for a, b, shape in parts]
        return anp.ravel(self.call.routine.function(anp, *inputs))

    def _run(self, *args: Any) -> float:
        import autograd

        lengths = (sum(self.sizes), self.call.routine.size(*self.call.shapes))
        x, y = (np.ctypeslib.as_array(pointer, (n,)) for pointer, n in zip(args, lengths, strict=False))
        out = np.ctypeslib.as_array(args[3], x.shape) if self.call.adjoint else y
        try:
            with np.errstate(all="ignore"):
                if self.call.adjoint:
                    out += autograd.make_vjp(self._function)(x.copy())[0](
                        np.ctypeslib.as_array(args[2], y.shape).copy()
                    )
                else:
                    out[:] = self._function(x.copy())
        except (np.linalg.LinAlgError, ArithmeticError):
            out[:] = np.nan
        except BaseException as error:  # it cannot pass through native code, so it waits for `raise_failure`
            out[:], self.failure = np.nan, error  # type: ignore[assignment]
        return 0.0

    def raise_failure(self) -> None:
        error, self.failure = self.failure, None
        if isinstance(error, Exception):
            what = f"the gradient of {self.call.routine.name}" if self.call.adjoint else self.call.routine.name
            hint = (
                "Write it with autograd.numpy, or use a method that needs no gradient." if self.call.adjoint else None
            )
            raise Error(f"{what} raised {type(error).__name__}: {error}", hint=hint) from error
        if error is not None:
            raise error
