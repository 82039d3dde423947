"""The contract of every Markov kernel.

A `Step` is compiled once for a run. For each chain it makes a `Transition`: a native function
`f(context, statistics, NULL, n)` that updates the chain's state in place, leaving the target invariant.
`n` counts iterations from the end of warm-up, so a transition may adapt only while it is negative.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.codegen.native import Bound, Kernel
from ppl.runtime.jit import KERNEL, Routine, integers, routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer


@dataclass
class Chain:
    state: np.ndarray
    stream: np.ndarray  # for native code
    generator: np.random.Generator  # for Python
    warmup: int


class Transition:
    def __init__(
        self, context: np.ndarray, memory: Iterable[np.ndarray] = (), parts: Iterable[Transition] = ()
    ) -> None:
        """`memory` is every array that the transition changes; with the chain's own, it is a whole checkpoint."""
        self.context, self.own_memory, self.parts = context, list(memory), list(parts)

    @staticmethod
    def of(
        function: Routine, entries: Iterable[Any], memory: Iterable[np.ndarray] = (), parts: Iterable[Transition] = ()
    ) -> Transition:
        return Transition(context_of(function, entries), memory, parts)

    @property
    def memory(self) -> list[np.ndarray]:
        return self.own_memory + [array for part in self.parts for array in part.memory]

    @property
    def work(self) -> float:
        """Done so far, in rough instructions."""
        return sum(part.work for part in self.parts)

    @property
    def pauses(self) -> set[int]:
        """The values of `n` before which `adapt` must be called."""
        return {n for part in self.parts for n in part.pauses}

    def adapt(self, n: int) -> None:
        """Adaptation that is rare enough to run in Python."""
        for part in self.parts:
            if n in part.pauses:
                part.adapt(n)

    def raise_failure(self) -> None:
        """Raise any error that native code had to leave behind."""
        for part in self.parts:
            part.raise_failure()

    def notes(self) -> list[str]:
        """What warm-up chose, in plain words."""
        return [note for part in self.parts for note in part.notes()]


def context_of(function: Routine, entries: Iterable[Any]) -> np.ndarray:
    """The function's address, then integers; an array or a transition stands for its address."""
    arrays = [e.context if isinstance(e, Transition) else e for e in entries]
    return np.array([function.address, *[a.ctypes.data if isinstance(a, np.ndarray) else a for a in arrays]], np.int64)


class Generated(Transition):
    """A kernel that the compiler emitted."""

    def __init__(self, kernel: Kernel, chain: Chain) -> None:
        self.bound: Bound = kernel.bind(chain.state, chain.stream)
        super().__init__(self.bound.context, [self.bound.work])

    @property
    def work(self) -> float:
        return self.bound.work_done

    def raise_failure(self) -> None:
        self.bound.raise_failure()


class Step:
    latents: tuple[str, ...] = ()  # those that it updates
    statistics: tuple[str, ...] = ()  # what it records in each iteration

    def start(self, chain: Chain) -> Transition:
        raise NotImplementedError

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        """Groups of latents, and in plain words how each is updated."""
        raise NotImplementedError


class KernelStep(Step):
    def __init__(self, kernel: Kernel, updates: list[tuple[tuple[str, ...], str]]) -> None:
        self.kernel, self.updates = kernel, updates
        self.latents = tuple(name for names, _ in updates for name in names)

    def start(self, chain: Chain) -> Transition:
        return Generated(self.kernel, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return self.updates


@routine(KERNEL)
def _cycle(context: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    for k in range(context[1]):
        run_kernel(integers(context[2 + 2 * k]), shifted(statistics, context[3 + 2 * k]), unused, n)
    return 0.0


class Cycle(Step):
    """Each step in turn."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = list(steps)
        self.latents = tuple(dict.fromkeys(name for step in steps for name in step.latents))
        names = [name for step in steps for name in step.statistics]
        self.statistics = tuple(
            name + f"_{names[:n].count(name)}" * (name in names[:n]) for n, name in enumerate(names)
        )
        self.offsets = np.cumsum([0, *[len(step.statistics) for step in steps]])

    def start(self, chain: Chain) -> Transition:
        parts = [step.start(chain) for step in self.steps]
        entries = [entry for pair in zip(parts, self.offsets, strict=False) for entry in pair]
        return Transition.of(_cycle, [len(parts), *entries], parts=parts)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [line for step in self.steps for line in step.describe()]


@routine(KERNEL)
def _repeat(context: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    for _ in range(context[2]):
        run_kernel(integers(context[1]), statistics, unused, n)
    return 0.0


class Repeat(Cycle):
    """The steps in turn, several times over. Each repeat is told the same `n`."""

    def __init__(self, steps: Sequence[Step], count: int) -> None:
        super().__init__(steps)
        self.count = count

    def start(self, chain: Chain) -> Transition:
        once = super().start(chain)
        return Transition.of(_repeat, [once, self.count], parts=[once])
