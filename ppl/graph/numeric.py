"""What each element-wise operation means, in NumPy."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np


def _scipy(name: str) -> Callable[..., Any]:
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def _runtime(name: str) -> Callable[..., Any]:
    return lambda *args: getattr(importlib.import_module("ppl.runtime.special"), name).over(*args)


def _to_int(x: Any) -> Any:
    return np.clip(np.nan_to_num(x), -(2.0**62), 2.0**62).astype(np.int64)


# Computed by `ppl.runtime.special`, under the same names.
PRECOMPILED = ("log_gammainc", "log_gammaincc", "log_betainc", "log_vonmises_cdf", "log_i0", "bessel_ratio")

NUMERIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "mul0": lambda a, b: np.where(a == 0, 0.0, a * b),  # zero times infinity is zero, as in 0 log 0
    "div": np.true_divide,
    "floordiv": np.floor_divide,
    "mod": np.mod,
    "pow": np.power,
    "neg": np.negative,
    "abs": np.abs,
    "floor": np.floor,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "to_int": _to_int,
    "detach": lambda x: x,  # the value, with no gradient
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan2": np.arctan2,
    "softplus": lambda x: np.logaddexp(0.0, x),
    "expit": lambda x: np.exp(-np.logaddexp(0.0, -x)),
    "lgamma": _scipy("gammaln"),
    "digamma": _scipy("digamma"),
    "log_ndtr": _scipy("log_ndtr"),
    **{name: _runtime(name) for name in PRECOMPILED},
}
