"""Checks of options that are switches, lists of latents, or functions of the iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.settings import between


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise Error(f"{name} must be True or False, but it is {value!r}")
    return bool(value)


def names_in(what: str, names: Any) -> tuple[str, ...]:
    """One name or several, each once."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if len(listed) == 1 and isinstance(listed[0], list | tuple):
        listed = list(listed[0])
    for name in listed:
        if not isinstance(name, str):
            raise Error(f"{what} takes the names of latents, but it got {name!r}")
    return tuple(dict.fromkeys(listed))


def tabulated(schedule: Callable[[int], Any], count: int) -> np.ndarray:
    """A user's schedule at iterations 0, 1, ..."""
    values = np.empty(count)
    for t in range(count):
        try:
            value = schedule(t)
        except Exception as error:
            raise Error(f"schedule({t}) raised {type(error).__name__}: {error}") from error
        values[t] = between(f"schedule({t})", value)
    return values
