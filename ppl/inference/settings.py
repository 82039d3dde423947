"""The arguments that every method shares, and checks of a method's own options."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.errors import Error, did_you_mean


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to the method."""

    method: str
    seed: np.random.SeedSequence
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    thin: int = 1
    init: Any = None
    progress: bool = True
    workers: int | None = None


def whole(name: str, value: Any, least: int = 1, most: int = 2**40) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) <= most or value % 1:
        limit = f"from {least} to {most}" if most < 2**40 else f"{least} or more"
        raise Error(f"{name} must be a whole number, {limit}, but it is {value!r}")
    return int(float(value))


def between(name: str, value: Any, low: float = 0, high: float = np.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        limit = f"between {low:g} and {high:g}" if high < np.inf else f"above {low:g}"
        raise Error(f"{name} must be a number {limit}, but it is {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise Error(
            f"unknown {name} {value!r}",
            hint=f"{did_you_mean(value, choices, '')} The choices are: {', '.join(choices)}.".strip(),
        )
    return value


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)  # spawning changes a sequence
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0):
        raise Error(f"seed must be a whole number, 0 or more, but it is {seed!r}")
    return np.random.SeedSequence(None if seed is None else int(seed))


def streams(seed: np.random.SeedSequence) -> tuple[np.ndarray, np.random.Generator]:
    """Independent streams for native code and for Python."""
    words = seed.generate_state(8, np.uint64)
    stream = np.zeros(20, np.uint64)[8:12]  # away from other chains' cache lines
    stream[:] = words[:4]
    return stream, np.random.default_rng(words[4:])
