"""`pmmh`: its proposal is learnt in warm-up, and a pilot run chooses its number of particles."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.terms import density, or_impossible, terms_of
from ppl.inference.particles import marginal
from ppl.inference.particles.cloud import Cloud, Vanished
from ppl.inference.particles.design import Design, Tuning, design_of
from ppl.inference.plan import fixed_dimension, problem_of
from ppl.inference.program import Program
from ppl.inference.running.driver import run_chains
from ppl.inference.samplers import metric
from ppl.inference.samplers.space import Space
from ppl.inference.settings import Settings, streams
from ppl.inference.steps import Chain, Generated, Step, Transition, context_of
from ppl.results.posterior import Posterior

_ONE_BY_ONE, _REFRESHING, _CHECKPOINTS = 0.15, 0.5, (0.15, 0.3, 0.5, 0.75, 1.0)  # shares of the warm-up
_FIRST_SCALE = 0.1
_VARIANCE = 1.0  # of the log likelihood: near the best for the time spent (Doucet et al., 2015)
_NOISY = 3.0  # an sd of the log likelihood at which chains stick
_FEWEST, _PILOT_PARTICLES, _MOST = 64, 128, 2**14
_PILOT_WARMUP, _PILOT_DRAWS, _POINTS, _REPEATS = 200, 50, 10, 5


class Parameters:
    """The latents that are not states, and the kernels of their prior."""

    def __init__(self, program: Program, design: Design) -> None:
        latents, terms = (
            [program.latent(name) for name in design.structure.parameters],
            terms_of(design.structure.fixed),
        )
        self.names = tuple(v.name for v in latents)
        continuous = [v.name for v in latents if not v.discrete]
        space = Space(program, continuous, terms)
        self.size = space.size
        self.kernels: list[Kernel | None] = [None] * 3
        if self.size:
            self.kernels = [space.density, space.constrain, space.unconstrain]
        rows = [(v.offset + slot, *v.array.bounds, 2.0) for v in latents if v.discrete for slot in v.slots]
        self.discrete = np.array(rows, float).reshape(-1, marginal.DISCRETE_COLUMNS)
        block, result = density(program.graph, terms)
        self.kernels.append(program.kernel(block, or_impossible(result[()])) if rows else None)


class _Walker(Transition):
    """The filter starts afresh for each proposal, so a checkpoint needs none of its memory."""

    def __init__(self, parameters: Parameters, cloud: Cloud, chain: Chain) -> None:
        self.cloud, self.warmup, size = cloud, chain.warmup, parameters.size
        self.numbers, self.history = np.zeros(marginal.NUMBER_COUNT), np.zeros((chain.warmup, size))
        self.factor, self.discrete = _FIRST_SCALE * np.eye(size), parameters.discrete.copy()
        self.scratch = [np.zeros(marginal.VECTOR_COUNT * size), np.zeros_like(chain.state)]
        self.best_size = math.log(2.38 / math.sqrt(max(size, 1)))
        self.numbers[[marginal.LOG_LIKELIHOOD, marginal.LOG_SIZE]] = -math.inf, self.best_size
        self.numbers[marginal.ONE_BY_ONE_UNTIL] = self._after(_ONE_BY_ONE)
        self.numbers[marginal.REFRESHES_UNTIL] = self._after(_REFRESHING)
        kernels = [Generated(kernel, chain) if kernel else None for kernel in parameters.kernels]
        entries = [*[kernel or 0 for kernel in kernels], cloud.context, len(chain.state), size, len(self.discrete)]
        entries += [self.numbers, self.scratch[0], self.factor, self.discrete, self.scratch[1], self.history]
        context = context_of(marginal.transition, [*entries, chain.warmup])
        super().__init__(context, [self.numbers, self.factor, self.discrete, self.history], filter(None, kernels))

    def _after(self, share: float) -> int:
        return int(share * self.warmup) - self.warmup

    @property
    def pauses(self) -> set[int]:
        return {self._after(share) for share in _CHECKPOINTS if share * self.warmup >= 20 and self.factor.size}

    def adapt(self, n: int) -> None:
        done = n + self.warmup
        draws = self.history[done // 2 if n <= self._after(_REFRESHING) else done // 3 : done]
        moves, size = np.diff(draws, axis=0).any(1).sum(), len(self.factor)
        found = metric.covariance(draws, moves / math.sqrt(size)) if moves >= 5 + 2 * size else None
        if found is not None:
            scale, directions, variances = found
            self.factor[:] = scale[:, None] * (np.eye(size) + directions.T * (np.sqrt(variances) - 1) @ directions)
            self.numbers[marginal.LOG_SIZE] = self.best_size

    def raise_failure(self) -> None:
        super().raise_failure()
        self.cloud.raise_failure()
        if error := self.cloud.failed_check():
            raise error
        while self.numbers[marginal.FAILED]:  # fail once more, to find the step and the observation
            self.cloud.rewind()
            self.cloud.reach(2 * self.cloud.design.structure.steps)


class MarginalWalk(Step):
    statistics = ("acceptance_rate", "log_likelihood_estimate")

    def __init__(self, program: Program, design: Design, tuning: Tuning) -> None:
        self.design, self.tuning = design, tuning
        self.parameters = program.cached((design, "parameters"), lambda: Parameters(program, design))
        self.latents = self.parameters.names + design.names

    def start(self, chain: Chain) -> Transition:
        return _Walker(self.parameters, Cloud(self.design, self.tuning, chain.state, chain.stream, history=True), chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        lines = [(self.parameters.names, "random-walk Metropolis on the filter's estimate of the likelihood")]
        lines += [(self.design.names, f"a path of a particle filter with {self.design.describe(self.tuning)}")]
        return [line for line in lines if line[0]]


def _noise(design: Design, tuning: Tuning, states: np.ndarray, seed: np.random.SeedSequence) -> float:
    """The variance of the log likelihood's estimate at some of these states. A dead filter counts as very noisy."""
    cloud, logs = Cloud(design, tuning, states[0].copy(), streams(seed)[0]), np.empty((_POINTS, _REPEATS))
    for point, row in enumerate(np.linspace(0, len(states) - 1, _POINTS).astype(int)):
        cloud.state[:] = states[row]
        for repeat in range(_REPEATS):
            cloud.rewind()
            logs[point, repeat] = cloud.log_evidence()
    variances = [row.var(ddof=1) if np.isfinite(row).all() else _NOISY**2 for row in logs]
    return float(np.sort(variances)[1:-1].mean())


def _chosen(program: Program, design: Design, tuning: Tuning, settings: Settings) -> Tuning:
    """Few particles mislead the pilot about where the posterior is, so it is repeated if it had far too few."""
    init = settings.init[0] if isinstance(settings.init, list | tuple) and settings.init else settings.init
    for key in range(3):
        pilot, used = settings.pilot(_PILOT_DRAWS, _PILOT_WARMUP, key=key, init=init), tuning.particles
        step = MarginalWalk(program, design, tuning)
        try:
            states = run_chains(program, problem_of(program).cycle([step]), pilot).states[0]
        except Vanished:
            if used == _MOST or key == 2:
                raise
            tuning = replace(tuning, particles=min(8 * used, _MOST))
            continue
        for _ in range(4):
            ratio = _noise(design, tuning, states, pilot.seed.spawn(1)[0]) / _VARIANCE
            count = 8 * math.ceil(tuning.particles * min(max(ratio, 0.25), 8) / 8)
            tuning = replace(tuning, particles=min(max(count, _FEWEST), _MOST))
            if 0.5 < ratio < 2 or tuning.particles in (_FEWEST, _MOST):
                break
        if tuning.particles <= 8 * used:
            break
        if key < 2:
            tuning = replace(tuning, particles=tuning.particles // 4)
    return tuning


def pmmh(
    program: Program,
    settings: Settings,
    *,
    particles: int | None = None,
    proposal: Any = None,
    lookahead: bool = False,
    resampling: str = "systematic",
    threshold: float = 0.5,
) -> Posterior:
    tuning = Tuning.checked(_PILOT_PARTICLES if particles is None else particles, resampling, threshold, 0, lookahead)
    fixed_dimension(program, settings.method)
    problem = problem_of(program)
    design = design_of(program, proposal, dropped=problem.afterwards)
    tuning = _chosen(program, design, tuning, settings) if particles is None else tuning
    run = run_chains(program, problem.cycle([MarginalWalk(program, design, tuning)]), settings)
    post = run.posterior()
    if post.stats["acceptance_rate"].mean() < 0.05:
        states = np.array([runner.chain.state for runner in run.runners])
        sd = math.sqrt(_noise(design, tuning, states, settings.pilot(0, 0, key=3).seed))
        if sd > _NOISY / 1.5:
            post._warn(
                f"With {tuning.particles:,} particles the log likelihood has an sd of about {sd:.1f}, so the chains "
                'stick; aim for 1. Try more particles, a better proposal, or method="pgibbs".'
            )
    return post
