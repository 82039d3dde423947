"""The arguments that every method shares, and checks of a method's own options."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from ppl.errors import Error, did_you_mean

Seed: TypeAlias = (
    "int | np.random.SeedSequence | np.random.Generator | np.random.BitGenerator | np.random.RandomState | None"
)

_PILOTS = 2**31  # beyond the number of any chain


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
    keep: tuple[str, ...] | None = None
    target_ess: float | None = None
    max_draws: int | None = None
    is_pilot: bool = False
    call: Any = None  # the `Call` that these settings belong to, which has the checkpoint and the executor

    def pilot(self, draws: int, warmup: int, chains: int = 1, *, key: int = 0, init: Any = None) -> Settings:
        """For a short run inside a method: silent, in this process, unsaved, and with streams of its own.

        Pilots with different keys are independent of each other, and all are independent of the main run.
        """
        seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, _PILOTS + key))
        return Settings(self.method, seed, draws, warmup, chains, 1, init, False, self.workers, is_pilot=True)


_SHARED = [field.name for field in fields(Settings) if field.name not in ("is_pilot", "call")]


def whole(name: str, value: Any, least: int = 1, most: int = 2**40) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not least <= value <= most or value % 1:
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


def check_options(method: str, options: Collection[str], *functions: Callable[..., Any]) -> None:
    """Each option must be a keyword of one of the functions. A function that takes `**options` checks them itself."""
    parameters = [p for f in functions for p in inspect.signature(f).parameters.values()] if options else []
    own = list(dict.fromkeys(p.name for p in parameters if p.kind is p.KEYWORD_ONLY))
    for option in options:
        if option not in own and not any(p.kind is p.VAR_KEYWORD for p in parameters):
            known = [*own, "given", "data", "checkpoint", "executor", *_SHARED]
            hint = did_you_mean(option, known, f"Its options are: {', '.join(own) or 'none'}.")
            raise Error(f"{method} has no option '{option}'", hint=hint)


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """A NumPy generator gives 256 bits, and so moves on as it would for any other draw."""
    if isinstance(seed, np.random.BitGenerator):
        seed = np.random.Generator(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(int.from_bytes(seed.bytes(32), "little"))
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)  # spawning changes a sequence
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0):
        raise Error(f"seed must be a whole number, 0 or more, or a NumPy generator, but it is {seed!r}")
    return np.random.SeedSequence(None if seed is None else int(seed))


def streams(seed: np.random.SeedSequence) -> tuple[np.ndarray, np.random.Generator]:
    """Independent streams for native code and for Python."""
    words = seed.generate_state(8, np.uint64)
    stream = np.zeros(20, np.uint64)[8:12]  # away from other chains' cache lines
    stream[:] = words[:4]
    return stream, np.random.default_rng(words[4:])
