"""A population of particles and its memory, as Python sees them."""

from __future__ import annotations

import math

import numpy as np

from ppl.codegen.native import Bound, Kernel, aligned_zeros
from ppl.errors import Error
from ppl.graph.context import Check, show_number
from ppl.graph.model import Factor, Site
from ppl.inference.particles import engine
from ppl.inference.particles.design import Design, Tuning
from ppl.inference.particles.engine import BLOCK
from ppl.inference.particles.tracks import Track
from ppl.inference.running.memory import check_room
from ppl.inference.steps import context_of
from ppl.runtime.resampling import SCHEMES

Snapshot = list[np.ndarray]


class Vanished(Error):
    """No particle has any weight left."""


def _zeros(*shape: int) -> np.ndarray:
    check_room(math.prod(shape), "the particles", "Ask for fewer.")
    try:
        return aligned_zeros(math.prod(shape)).reshape(shape)
    except (MemoryError, ValueError):
        raise Error("the particles would not fit in memory", hint="Ask for fewer.") from None


class Cloud:
    def __init__(
        self,
        design: Design,
        tuning: Tuning,
        state: np.ndarray,
        stream: np.ndarray,
        *,
        records: int = 1,
        history: bool = False,
        conditional: bool = False,
    ) -> None:
        """It keeps a record of the last `records` steps and, with `history`, every step's latents and ancestors."""
        self.design, self.tuning, self.state, self.stream = design, tuning, state, stream
        structure, n = design.structure, tuning.particles
        blocks = -(-n // BLOCK)
        self.clouds, self.spare = _zeros(2, blocks, structure.rows, BLOCK), _zeros(structure.rows, BLOCK)
        self.control, self.numbers = _zeros(engine.PINS + len(design.latents)), _zeros(engine.NUMBER_COUNT)
        self.tops, self.ancestors = _zeros(2 * blocks), _zeros(n)
        self.record = _zeros(records, engine.MOMENTS + 2 * len(design.reported))
        self.scratch = [_zeros(n), _zeros(n + 1), np.zeros(BLOCK, np.int64)]
        self.history = _zeros(structure.steps, len(design.latents) + 1, n) if history else 0
        self.numbers[[engine.THRESHOLD, engine.DEFENCE]] = tuning.threshold, design.proposal.defence
        self.numbers[engine.PIN] = n - 1 if conditional else -1
        self.kernels: list[Bound] = []
        entries = [self._bind(design.step), self._bind(design.guess) if tuning.lookahead else 0]
        entries += [self._bind(design.density) if conditional else 0, stream, state, n, structure.rows]
        entries += [structure.steps, design.horizon, SCHEMES.index(tuning.resampling), tuning.moves]
        entries += [self.clouds, self.spare, self.control, self.numbers, self.tops, self.scratch[0], self.ancestors]
        entries += [*self.scratch[1:], design.reported, len(design.reported), self.record, records]
        entries += [design.latents, len(design.latents), design.places if history else 0, self.history]
        self.context = context_of(engine.advance, entries)

    def _bind(self, kernel: Kernel) -> np.ndarray | int:
        self.kernels.append(kernel.bind(self.state, self.stream))
        return self.kernels[-1].context

    @property
    def half_step(self) -> int:
        return int(self.numbers[engine.HALF_STEP])

    @property
    def blocks(self) -> np.ndarray:
        """(block, row, lane)."""
        return self.clouds[int(self.numbers[engine.SIDE])]

    def rows(self, rows: np.ndarray | slice | int) -> np.ndarray:
        """(particle, row), or just (particle) for one row."""
        picked = self.blocks[:, rows]
        picked = picked.swapaxes(1, 2) if picked.ndim == 3 else picked
        return picked.reshape(len(picked) * BLOCK, *picked.shape[2:])[: self.tuning.particles]

    def set_rows(self, rows: slice, values: np.ndarray) -> None:
        padded = np.pad(values, [(0, -len(values) % BLOCK), (0, 0)])
        self.blocks[:, rows] = padded.reshape(len(self.blocks), BLOCK, -1).swapaxes(1, 2)

    def adopt(self, other: Cloud, picks: np.ndarray) -> None:
        """Go on from these of another cloud's particles, with equal weights."""
        states = slice(engine.FIRST_STATE, None)
        self.set_rows(states, other.rows(states)[picks])
        self.numbers[engine.HALF_STEP] = other.half_step

    def rows_of(self, track: Track, t: int) -> slice:
        first = track.first_row + t % track.depth * track.width
        return slice(first, first + track.width)

    def values(self, track: Track, t: int) -> np.ndarray:
        """(particle, column), for one of the last `track.depth` steps."""
        return self.rows(self.rows_of(track, t))

    def weights(self) -> np.ndarray:
        logs = self.rows(engine.LOG_WEIGHT)
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    @property
    def memory(self) -> Snapshot:
        """All that the next steps depend on."""
        return [self.numbers, self.blocks, self.tops, self.stream, self.record[: len(self.record) == 1]]

    def snapshot(self) -> Snapshot:
        return [array.copy() for array in self.memory]

    def restore(self, snapshot: Snapshot) -> None:
        self.numbers[:] = snapshot[0]  # which of the two clouds is the current one
        for array, saved in zip(self.memory, snapshot, strict=True):
            array[...] = saved
        self.control[engine.FAILED] = 0

    def try_to_reach(self, half_step: int) -> bool:
        value = engine.advance(self.context, 0, 0, half_step)
        self.raise_failure()
        return bool(value > -math.inf)

    def raise_failure(self) -> None:
        """Whatever a user's own function raised."""
        for kernel in self.kernels:
            kernel.raise_failure()

    def rewind(self) -> None:
        """Back to before the first step. The random stream goes on."""
        self.numbers[engine.HALF_STEP] = self.control[engine.FAILED] = 0

    def log_evidence(self) -> float:
        """Of the whole series; minus infinity if a step fails."""
        reached = self.try_to_reach(2 * self.design.structure.steps)
        return float(self.numbers[engine.LOG_EVIDENCE]) if reached else -math.inf

    def reach(self, half_step: int, start: Snapshot | None = None) -> None:
        """Run on. If a step fails, the error says why, and the cloud is back at `start`, an earlier snapshot."""
        start = start or self.snapshot()
        if not self.try_to_reach(half_step):
            error = self.failed_check() or self._vanished(start)
            self.restore(start)
            raise error

    def failed_check(self) -> Error | None:
        if not self.control[engine.FAILED]:
            return None
        check = self.design.structure.items[int(self.control[engine.FAILED]) - 1].source
        assert isinstance(check, Check)
        values = self.control[engine.DETAILS : engine.PINS]
        return Error(check.message.format(*map(show_number, values)), check.span, check.hint)

    def _culprit(self, t: int) -> tuple[float, int, np.ndarray]:
        """The factor that took the weight from the last block to have any: its position, item and values."""
        blame, found = self.design.blame.bind(self.state, self.stream), []
        for number, block in enumerate(self.blocks):
            self.control[[engine.COUNT, engine.PINNED]] = min(self.tuning.particles - number * BLOCK, BLOCK), -1
            blame(block, self.control, t)
            if self.control[engine.FAILED]:
                details = self.control[engine.DETAILS : engine.PINS].copy()
                found.append((self.control[engine.POSITION_OF_FAILURE], int(self.control[engine.FAILED]) - 1, details))
        return max(found, key=lambda each: each[0], default=(0.0, -1, np.zeros(0)))

    def _vanished(self, start: Snapshot) -> Error:
        failed = self.half_step
        self.restore(start)
        self.try_to_reach(failed)
        position, number, details = self._culprit(failed // 2)
        item = self.design.structure.items[number]
        source = item.source
        if number < 0:
            return Vanished(f"all weights vanished at time step {failed // 2}")
        if isinstance(source, Site):
            rank = len(source.index)
            what = source.name + (f"[{', '.join(map(show_number, details[:rank]))}]" if rank else "")
            if item.role == "draw":
                what, cause = f"the state {what}", f"no particle has a valid state {what}"
            else:
                what = f"the observation {what}" + ("" if source.value.rank else f" = {show_number(details[rank])}")
                cause = f"no particle can explain {what}"
        else:
            what = "this factor"
            cause = (
                f"{what} rules every particle out"
                if isinstance(source, Factor)
                else "no particle meets this requirement"
            )
        if position == math.inf:
            return Error(f"a weight is infinite at time step {failed // 2}: {what} has an infinite density", item.span)
        hint = "Check that the model allows this value. If it does, use more particles, or a proposal that looks at it."
        return Vanished(f"all weights vanished at time step {failed // 2}: {cause}", item.span, hint)
