"""Smoothed paths by backward sampling.

Each path starts a step at its own ancestor, and then takes Metropolis steps among that step's particles
(Bunch and Godsill, 2013; Dau and Chopin, 2023), so its cost does not grow with their number. The filter
is replayed from snapshots, so that only about 2 sqrt(T) populations are in memory at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ppl.inference.particles import engine
from ppl.inference.particles.cloud import Cloud
from ppl.inference.particles.engine import BLOCK
from ppl.runtime.jit import routine, run_kernel, shifted
from ppl.runtime.resampling import ancestors_of
from ppl.runtime.vectors import Pointer

_CANDIDATES = 8  # Metropolis steps for each path in each time step
LONGEST_HORIZON = 64  # beyond it a path simply follows its ancestors
_ROOMY = 2**24  # floats that may be held without replaying
_BATCH = 2**22


@routine("d:qpiipi")
def _each_block(kernel: Pointer, blocks: Pointer, count: int, size: int, control: Pointer, t: int) -> float:
    for number in range(count):
        run_kernel(kernel, shifted(blocks, number * size), control, t)
    return 0.0


def _populations(cloud: Cloud) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
    """From the last step to the first: the particles that went on from it, and their ancestors if they have any."""
    steps = cloud.design.structure.steps
    stretch = max(math.isqrt(steps) + 1, _ROOMY // cloud.blocks.size)
    starts = []
    for first in range(0, steps, stretch):
        cloud.try_to_reach(2 * first + 1)
        starts.append((first, cloud.snapshot()))
    while starts:
        first, snapshot = starts.pop()
        cloud.restore(snapshot)
        held = []
        for t in range(first, min(first + stretch, steps)):
            cloud.try_to_reach(min(2 * t + 3, 2 * steps))
            resampled = t < steps - 1 and cloud.numbers[engine.RESAMPLED]
            held.append((t, np.array(cloud.rows(slice(None))), cloud.ancestors.astype(np.int64) if resampled else None))
        yield from reversed(held)


class Smoother:
    def __init__(self, cloud: Cloud, states: np.ndarray, generator: np.random.Generator) -> None:
        """Fills the rows of `states` with paths. The cloud is at its start."""
        self.cloud, self.design, self.states, self.generator = cloud, cloud.design, states, generator
        self.steps, self.count = self.design.structure.steps, len(states)
        self.samples_back = 0 < self.design.horizon <= LONGEST_HORIZON
        self.density = self.design.density.bind(cloud.state) if self.samples_back else None
        self.control = np.zeros(engine.PINS)
        self.control[engine.COUNT] = BLOCK
        self.stream = generator.integers(1, 2**63, 4).astype(np.uint64)
        self.sizes = np.zeros(self.steps)  # how many independent draws the paths are worth in each step

    def _rows(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a step's latents, and their places in the state."""
        columns, places = self.design.latents, self.design.places[t]
        return (columns[:, 0] + columns[:, 1] * (t % columns[:, 2]))[places >= 0], places[places >= 0]

    def _log_futures(self, particles: np.ndarray, candidates: np.ndarray, paths: slice, t: int) -> np.ndarray:
        """The density of each path's future, were it to go through each of its candidates (a column each)."""
        assert self.density is not None

        def lanes(values: np.ndarray) -> np.ndarray:
            padded = np.concatenate([values, values[:1].repeat(-len(values) % BLOCK, axis=0)])
            return padded.reshape(len(padded) // BLOCK, BLOCK, -1).swapaxes(1, 2)

        blocks = np.ascontiguousarray(lanes(particles[candidates.ravel()]))
        blocks[:, engine.LOG_WEIGHT] = 0
        for later in range(t + 1, min(t + self.design.horizon + 1, self.steps)):
            rows, places = self._rows(later)
            if len(rows):
                blocks[:, rows] = lanes(np.tile(self.states[paths][:, places], (len(candidates), 1)))
            _each_block(self.density.context, blocks, len(blocks), blocks[0].size, self.control, later)
        self.density.raise_failure()
        return blocks[:, engine.LOG_WEIGHT].ravel()[: candidates.size].reshape(candidates.shape)

    def _picks(self, particles: np.ndarray, count: int, scheme: str) -> np.ndarray:
        logs = particles[:, engine.LOG_WEIGHT]
        return self.generator.permutation(ancestors_of(self.stream, np.exp(logs - logs.max()), count, scheme))

    def _rejuvenate(self, particles: np.ndarray, picks: np.ndarray, t: int) -> None:
        fresh = self._picks(particles, _CANDIDATES * self.count, "multinomial").reshape(_CANDIDATES, -1)
        batch = max(_BATCH // (particles.shape[1] * (_CANDIDATES + 1)), 1)
        for paths in (slice(first, first + batch) for first in range(0, self.count, batch)):
            logs = self._log_futures(particles, np.vstack([picks[paths], fresh[:, paths]]), paths, t)
            current, slack = logs[0], self.generator.standard_exponential(logs[1:].shape)
            for candidates, proposed, allowed in zip(fresh[:, paths], logs[1:], slack, strict=True):
                accepted = proposed + allowed > current
                picks[paths], current = (
                    np.where(accepted, candidates, picks[paths]),
                    np.where(accepted, proposed, current),
                )

    def run(self) -> Smoother:
        picks = np.zeros(0, np.int64)
        for t, particles, ancestors in _populations(self.cloud):
            if t == self.steps - 1:
                picks = self._picks(particles, self.count, "systematic")
            elif self.samples_back:
                self._rejuvenate(particles, picks, t)
            rows, places = self._rows(t)
            self.states[:, places] = particles[picks][:, rows]
            picks = picks if ancestors is None else ancestors[picks]
            self.sizes[t] = self.count**2 / np.sum(np.bincount(picks).astype(float) ** 2)
        return self
