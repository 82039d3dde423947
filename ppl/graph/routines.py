"""Operations on whole arrays that have no element-wise formula, such as a Cholesky factor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.graph.expr import Expr, Kind, node
from ppl.graph.intervals import ANYTHING, Interval


@dataclass(frozen=True, eq=False)
class Routine:
    """`function(np, *inputs)` is the meaning, with NumPy or `autograd.numpy` as `np`.

    Natively, `ppl.runtime.linalg` has `name` and `name_adjoint`; an `external` one calls back into Python.
    """

    name: str
    function: Callable[..., Any]
    size: Callable[..., int]  # of the output, from the shapes of the inputs
    external: bool = False


def call(routine: Routine, inputs: Sequence[Expr]) -> Expr:
    return node("routine", tuple(inputs), routine, Kind.REAL, ANYTHING)


def element(result: Expr, position: Expr, bounds: Interval = ANYTHING) -> Expr:
    return node("element", (result, position), None, Kind.REAL, bounds)


def _symmetric(xp: Any, a: Any) -> Any:
    plain = np.asarray(getattr(a, "_value", a))
    scale = np.sqrt(np.abs(np.outer(np.diag(plain), np.diag(plain))))
    if not (np.abs(plain - plain.T) <= 1e-8 * scale).all():
        raise np.linalg.LinAlgError("not symmetric")
    return (a + xp.transpose(a)) / 2


def _cholesky(xp: Any, a: Any) -> Any:
    return xp.linalg.cholesky(_symmetric(xp, a))


def _spd_inv(xp: Any, a: Any) -> Any:
    _cholesky(xp, a)
    return xp.linalg.inv(_symmetric(xp, a))


def _logdet(xp: Any, a: Any) -> Any:
    sign, value = xp.linalg.slogdet(a)
    return value * (np.nan if sign < 0 else 1.0)


def _sort(xp: Any, a: Any) -> Any:
    return a[np.argsort(getattr(a, "_value", a), kind="stable")]


def _like_last(*shapes: tuple[int, ...]) -> int:
    return int(np.prod(shapes[-1]))


CHOLESKY = Routine("cholesky", _cholesky, _like_last)
SPD_INV = Routine("spd_inv", _spd_inv, _like_last)
SPD_LOGDET = Routine("spd_logdet", lambda xp, a: 2 * xp.sum(xp.log(xp.diag(_cholesky(xp, a)))), lambda _: 1)
LOGDET = Routine("logdet", _logdet, lambda _: 1)
SLOGDET = Routine("slogdet", lambda xp, a: xp.array([*xp.linalg.slogdet(a)]), lambda _: 2)
SOLVE = Routine("solve", lambda xp, a, b: xp.linalg.solve(a, b), _like_last)
SORT = Routine("sort", _sort, _like_last)
CUMSUM = Routine("cumsum", lambda xp, a: xp.cumsum(a), _like_last)
