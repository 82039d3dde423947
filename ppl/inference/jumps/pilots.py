"""Short runs inside each model, which fit its posterior and tune its sampler.

They have fixed seeds, so the fits depend on the model and its data alone. A fit that missed a mode would leave
that mode out of the model's probability, so runs from new starts go on until they stop finding new ones.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.compiler.conditionals.enumerated import count_of
from ppl.graph.model import Latent
from ppl.inference.jumps.coordinates import Coordinates
from ppl.inference.plan import Problem
from ppl.inference.posterior import Layout
from ppl.inference.running.runner import Runner, start_chain
from ppl.inference.steps import Cycle, Step

Model = Mapping[Latent, int]  # a value for each switch that exists
WARMUP, _SHORT_WARMUP, _GLANCE = 400, 150, 20
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_PER_COORDINATE = 500, 3000, 30
_AUTOCORRELATION = 3  # assumed
_MOST_STARTS, _SEARCH_WORK = 100, 4e9
_NEGLIGIBLE = 25.0  # a mode this far below the best, in log density, is not worth a longer search
_UNSEEN = 0.1  # the count given to a value that no draw had


@dataclass(frozen=True)
class Component:
    """A Gaussian fit to some `coordinates`, and for each counted latent the frequencies (element, value)."""

    weight: float
    coordinates: np.ndarray
    mean: np.ndarray
    factor: np.ndarray  # lower triangular
    frequencies: list[np.ndarray]

    def covers(self, positions: np.ndarray) -> np.ndarray:
        own, size = positions[:, self.coordinates], len(self.coordinates)
        alike = ((~np.isnan(positions)).sum(1) == size) & ~np.isnan(own).any(1)
        distance = np.sum(np.linalg.solve(self.factor, np.nan_to_num(own - self.mean).T) ** 2, axis=0)
        return alike & (distance <= 1.5 * size + 4 * math.sqrt(2 * size) + 4)


def _factor(draws: np.ndarray) -> np.ndarray:
    """Eigenvalues of the correlation matrix that noise could explain (Marchenko and Pastur) are made equal."""
    count, size = draws.shape
    if not size:
        return np.zeros((0, 0))
    sd = np.maximum(draws.std(0), 1e-12 * np.abs(draws).max(0) + 1e-100)
    standard = (draws - draws.mean(0)) / sd
    values, vectors = np.linalg.eigh(standard.T @ standard / count)
    noise = math.sqrt(size * _AUTOCORRELATION / count)
    bulk = (values < (1 + noise) ** 2) & (values > max(1 - noise, 0) ** 2 - 1e-9)
    values[bulk] = values[bulk].sum() / max(bulk.sum(), 1)
    return sd[:, None] * np.linalg.cholesky((vectors * np.maximum(values, 1e-12)) @ vectors.T + 1e-13 * np.eye(size))


@dataclass
class Survey:
    """What the runs in one model found. `tuned` is the memory of its own step after warm-up."""

    components: list[Component] = field(default_factory=list)
    tuned: list[np.ndarray] = field(default_factory=list)
    modes: int = 0
    complete: bool = True


class Pilots:
    def __init__(self, problem: Problem, coordinates: Coordinates, shared: Sequence[Step]) -> None:
        """`shared` holds the steps that serve every model, and change no switch."""
        self.problem, self.program, self.coordinates, self.shared = problem, problem.program, coordinates, list(shared)
        self.layout, self.seeds = Layout(self.program, None), np.random.SeedSequence(0)

    def _start(self, model: Model, own: Sequence[Step], warmup: int) -> Runner:
        given = np.full(self.program.graph.state_size, np.nan)
        for switch, value in model.items():
            given[switch.offset] = value
        chain, step = start_chain(self.program, self.seeds.spawn(1)[0], warmup, given), Cycle([*self.shared, *own])
        runner = Runner(self.program, step, chain, self.layout, 1)
        runner.record_in(np.empty((_MOST_DRAWS, self.layout.width)), np.empty((_MOST_DRAWS, len(step.statistics))))
        return runner

    def _positions(self, runner: Runner, draws: int) -> np.ndarray:
        runner.end = draws
        while not runner.finished:
            runner.advance()
        return self.coordinates.of(runner.rows[:draws], runner.chain.stream)

    def _frequencies(self, latent: Latent, states: np.ndarray, model: Model) -> np.ndarray:
        values = latent.array.bounds[0] + np.arange(count_of(latent.array))
        if latent in model:
            return (values == model[latent])[None] + 0.0
        draws = self.program.values(latent.name, states).reshape(len(states), -1)[:, latent.positions]
        counts = np.full((latent.array.size, len(values)), _UNSEEN)
        counts[latent.slots] += np.stack([(draws == value).sum(0) for value in values], axis=1)
        return counts / counts.sum(1, keepdims=True)

    def _fit(self, runner: Runner, model: Model) -> list[Component]:
        """One component for each set of coordinates that existed often enough."""
        size = int((~np.isnan(self._positions(runner, _GLANCE))).sum(1).max())
        positions = self._positions(runner, min(max(_DRAWS_PER_COORDINATE * size, _FEWEST_DRAWS), _MOST_DRAWS))
        masks, groups, counts = np.unique(~np.isnan(positions), axis=0, return_inverse=True, return_counts=True)
        found = []
        for k in np.flatnonzero(counts >= min(counts.max(), 30)):
            rows, coordinates = np.flatnonzero(groups.ravel() == k), np.flatnonzero(masks[k])
            draws = np.clip(positions[np.ix_(rows, coordinates)], -1e100, 1e100)
            frequencies = [self._frequencies(v, runner.rows[rows], model) for v in self.coordinates.counted]
            found.append(Component(len(rows) / len(positions), coordinates, draws.mean(0), _factor(draws), frequencies))
        return found

    def _height(self, runner: Runner) -> float:
        density = self.problem.density.bind(state := runner.chain.state.copy())
        heights = []
        for state[:] in runner.rows[: runner.done : max(runner.done // _GLANCE, 1)]:
            heights.append(density())
        return max(heights)

    def diverges(self, model: Model, own: Sequence[Step]) -> bool:
        names = Cycle([*self.shared, *own]).statistics
        if "diverging" not in names:
            return False
        self._positions(runner := self._start(model, own, _SHORT_WARMUP), _SHORT_WARMUP)
        return bool(runner.statistics[:_SHORT_WARMUP, names.index("diverging")].any())

    def survey(self, model: Model, own: Sequence[Step]) -> Survey:
        runner = self._start(model, own, WARMUP)
        runs = [(self._fit(runner, model), self._height(runner))]
        found, budget = Survey(tuned=_tuning(runner, own), modes=1), max(_SEARCH_WORK, runner.transition.work)
        starts = misses = 0
        while any(len(c.coordinates) for c in runs[0][0]) and misses < 2 + 4 * found.modes:
            if (starts := starts + 1) > _MOST_STARTS or budget < 0:
                found.complete = found.modes == 1
                break
            runner, misses = self._start(model, own, _SHORT_WARMUP), misses + 1
            positions = self._positions(runner, _GLANCE)
            covered = np.any([c.covers(positions) for components, _ in runs for c in components], axis=0)
            best = max(height for _, height in runs)
            if covered.mean() < 0.3 and self._height(runner) > best - _NEGLIGIBLE:
                runs.append((self._fit(runner, model), self._height(runner)))
                if runs[-1][1] > best + _NEGLIGIBLE:
                    found.tuned = _tuning(runner, own)
                    runs = runs[-1:]
                found.modes, misses = len(runs), 0
            budget -= runner.transition.work
        total = sum(c.weight for components, _ in runs for c in components)
        found.components = [replace(c, weight=c.weight / total) for components, _ in runs for c in components]
        return found


def _tuning(runner: Runner, own: Sequence[Step]) -> list[np.ndarray]:
    return [array.copy() for array in runner.transition.parts[-1].memory] if own else []
