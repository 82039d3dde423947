"""State augmentation for marginal estimation (Doucet, Godsill and Robert, 2002).

With K independent replicas of the hidden latents, the others have their marginal density to the power K as
their own. The chain adds replicas as it goes, and so closes in on the marginal mode. It needs no gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.inference.optimize.marginal import Marginal, OverDraws
from ppl.inference.optimize.search import Search
from ppl.inference.settings import whole
from ppl.results.optimum import Optimum
from ppl.runtime import slices

_MOST_VALUES = 200  # up to this many values of a discrete element are all weighed
_GROWING = 0.7  # the share of the run in which replicas are added


class _Replicas:
    def __init__(self, marginal: Marginal, most: int) -> None:
        self.marginal, self.most, program = marginal, most, marginal.program
        self.chain, self.states = marginal.chain, marginal.chain.state[None].copy()
        self.plain = OverDraws(marginal.space.density, program)
        self.with_jacobian = OverDraws(marginal.problem.space(marginal.space.names).density, program)
        self.joint = OverDraws(marginal.problem.density, program)
        latents = [program.latent(name) for name in marginal.search.names]
        self.own = np.concatenate([v.offset + v.slots for v in latents])
        self.discrete = {int(v.offset + slot): v.array.bounds for v in latents if v.discrete for slot in v.slots}
        self.widths = np.ones(marginal.space.size)

    def _slice(self, density: Callable[[float], float], start: float, width: float, low: float, high: float) -> float:
        machine = np.zeros(slices.SLICE_MEMORY)
        slices.begin(machine, start, width, low, high)
        while slices.go_on(self.chain.stream, machine, density(machine[0])):
            pass
        return float(machine[0])

    def _move_continuous(self, adapting: bool) -> None:
        position = self.marginal.position.copy()
        for i, old in enumerate(self.marginal.position):

            def density(value: float, i: int = i) -> float:
                position[i] = value  # the Jacobian counts once, so it fades beside the replicas
                first, rest = self.with_jacobian(self.states[:1], position), self.plain(self.states[1:], position)
                return float(first[0][0] + rest[0].sum())

            position[i] = self._slice(density, old, self.widths[i], -math.inf, math.inf)
            if adapting:
                self.widths[i] *= np.clip(4 * abs(position[i] - old) / self.widths[i], 0.05, 20) ** 0.25
        self.marginal.move_to(position)
        self.states[:, self.own] = self.chain.state[self.own]

    def _move_discrete(self, column: int, low: float, high: float) -> None:
        def density(value: float) -> float:
            self.states[:, column] = min(math.floor(value), high)
            return float(self.joint(self.states, np.zeros(0))[0].sum())

        generator = self.chain.generator
        if high - low < _MOST_VALUES:
            logs = np.array([density(value) for value in np.arange(low, high + 1)])
            new = low + int(np.argmax(logs + generator.gumbel(size=len(logs))))
        else:
            new = math.floor(self._slice(density, self.chain.state[column] + generator.uniform(), 4.0, low, high + 1))
        self.states[:, column] = self.chain.state[column] = new

    def course(self, count: int, report: Callable[[int], None]) -> None:
        growing, marginal = int(_GROWING * count), self.marginal
        sizes = np.append(np.geomspace(1, self.most, growing).round(), np.full(count - growing, self.most)).astype(int)
        stepper = marginal.stepper(int(sizes[:growing].sum()))
        positions: dict[bytes, list[np.ndarray]] = {}  # by the values of the discrete latents
        last_states = {}
        self.states = self.chain.state[None].copy()
        for n, size in enumerate(sizes):
            self.states = self.states[np.arange(size) % len(self.states)]
            for state in self.states:
                self.chain.state[:] = state
                stepper.advance(1)
                state[:] = self.chain.state
            self._move_continuous(n < growing)
            for column, bounds in self.discrete.items():
                self._move_discrete(column, *bounds)
            if n >= growing:
                key = self.chain.state[list(self.discrete)].tobytes()
                positions.setdefault(key, []).append(marginal.position)
                last_states[key] = self.chain.state.copy()
            report(n)
        commonest = max(positions, key=lambda key: len(positions[key]))
        self.chain.state[:], marginal.position = last_states[commonest], np.mean(positions[commonest], 0)
        marginal.surface.write(marginal.position)


def same(search: Search, *, iterations: int | None = None, replicas: int = 100) -> Optimum:
    most = whole("replicas", replicas)
    marginal = Marginal(search, smooth=False)
    return marginal.solve(_Replicas(marginal, min(most, marginal.most_draws)).course, iterations, 1000)
