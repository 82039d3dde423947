"""States as points: free coordinates for the continuous latents, and whole numbers for the discrete ones."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.terms import or_impossible
from ppl.compiler.unconstrained import Unconstrained
from ppl.distributions.derived import Censored
from ppl.inference.program import Program
from ppl.inference.weighted.rows import Batch, Rows


class Coordinates:
    """A continuous latent with atoms has no coordinates, and keeps its value."""

    def __init__(self, program: Program) -> None:
        self.program = program
        latents = program.graph.latents.values()
        smooth = [v for v in latents if not v.discrete and not any(isinstance(s.dist, Censored) for s in v.sites)]
        self._map = Unconstrained(program.graph, [v.name for v in smooth], terms=[])
        self.size, self._any = self._map.size, bool(smooth)
        self.discrete = np.concatenate([np.zeros(0, int), *[v.offset + v.slots for v in latents if v.discrete]])
        self.low, self.high = np.outer([-np.inf, np.inf], np.ones(program.graph.state_size))
        for latent in latents:
            self.low[latent.place], self.high[latent.place] = latent.array.bounds

    @cached_property
    def _unconstrain(self) -> Kernel:
        return self.program.kernel(self._map.unconstrain())

    @cached_property
    def _constrain(self) -> Kernel:
        return self.program.kernel(self._map.constrain())

    @cached_property
    def _jacobian(self) -> Kernel:
        return self.program.kernel(self._map.density(), or_impossible(self._map.result[()]))

    def of(self, rows: Rows, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = np.zeros((len(states), self.size))
        if self.size:
            rows.run(self._unconstrain, states, free)
        return free, states[:, self.discrete]

    def log_jacobian(self, rows: Rows, states: np.ndarray, free: np.ndarray) -> np.ndarray:
        return rows.run(self._jacobian, states, free) if self.size else np.zeros(len(states))

    def place(self, rows: Rows, states: np.ndarray, free: np.ndarray, whole: np.ndarray) -> Batch:
        """Overwrite the states with these points."""
        states[:, self.discrete] = inside = np.clip(whole, self.low[self.discrete], self.high[self.discrete])
        if self._any:
            rows.run(self._constrain, states, np.ascontiguousarray(free), writes=True)
        valid = (inside == whole).all(1) & np.isfinite(states).all(1)
        states[~valid] = rows.blank
        return Batch(np.clip(states, self.low, self.high, out=states), valid)


def coordinates_of(program: Program) -> Coordinates:
    return program.cached("coordinates", lambda: Coordinates(program))
