"""Parallel tempering: replicas of one step on flatter and flatter targets, which trade states (Geyer, 1991).

Even and odd neighbours trade in turn, and warm-up spaces the powers so that all pairs refuse equally often
(Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022). Each replica keeps its own adaptation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.compiler.terms import Term, density, or_impossible
from ppl.distributions.derived import Mixture
from ppl.errors import Error
from ppl.graph.expr import Array, Expr, Space
from ppl.graph.intervals import TINY
from ppl.graph.model import Factor, Site
from ppl.inference.kernels.base import Kernel, completed, in_turn
from ppl.inference.plan import Problem
from ppl.inference.program import Program
from ppl.inference.steps import Chain, Generated, Step, Transition, context_of
from ppl.runtime.jit import KERNEL, floats, integers, routine, run_kernel, shifted, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.vectors import Pointer, copy

_POWER = "the power"  # no latent can have this name
_STREAM, _STATE, _SIZE, _LATENTS, _COUNT, _RUNGS, _NUMBERS, _SCRATCH, _STATISTICS, _REPLICAS = range(1, 11)
_LIKELIHOOD, _TRIES, _REFUSALS, _HEADING, _RUNG_SIZE = range(5)  # for each power
_TURN, _TRIPS = range(2)
_SPACINGS = (0.1, 0.2, 0.4, 0.7)  # shares of warm-up


def with_power(program: Program) -> tuple[Program, Expr]:
    """The program with one more entry at the end of its state, and that entry."""
    if any(array.name == _POWER for array in program.graph.inputs):
        raise Error("a kernel that is tempered cannot be tempered or annealed again")
    power = Array(_POWER, (), space=Space.STATE, bounds=(TINY, 1e300))
    return program.with_inputs(power), power[()]


def power_of(program: Program, state: np.ndarray) -> float:
    return next((float(state[at]) for array, at in program.graph.offsets.items() if array.name == _POWER), 1.0)


def raised(term: Term, power: Expr) -> Term:
    """It is no longer its site's density, so nothing may take it for that."""
    if term.required:
        return term
    return replace(term, value=power * term.value, source=Factor(term.scope, power * term.value, term.source.span))


def is_prior(term: Term) -> bool:
    """A prior keeps a hot target proper, so it is not flattened, unless it is a mixture with modes of its own."""
    return isinstance(term.source, Site) and not term.source.observed and not isinstance(term.source.dist, Mixture)


@routine(KERNEL, announce="parallel tempering")
def _transition(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    """For each replica, `c` ends with its state, its transition, and the kernel of the terms that are tempered."""
    state, size, count, numbers = floats(c[_STATE]), c[_SIZE], c[_COUNT], floats(c[_NUMBERS])
    cold, rungs = floats(c[_REPLICAS]), floats(c[_RUNGS])
    copy(cold, state, size)
    for k in range(count):
        at = _REPLICAS + 3 * k
        copy(shifted(floats(c[at]), c[_LATENTS]), shifted(state, c[_LATENTS]), size - c[_LATENTS])
        run_kernel(integers(c[at + 1]), statistics if k == 0 else floats(c[_SCRATCH]), unused, n)
        rungs[k * _RUNG_SIZE + _LIKELIHOOD] = run_kernel(integers(c[at + 2]), unused, unused, 0)
    numbers[_TURN] = 1 - numbers[_TURN]
    lowest = 1.0
    for k in range(count - 1):
        here, there = shifted(rungs, k * _RUNG_SIZE), shifted(rungs, (k + 1) * _RUNG_SIZE)
        colder, hotter = floats(c[_REPLICAS + 3 * k]), floats(c[_REPLICAS + 3 * k + 3])
        if k % 2 == numbers[_TURN]:
            log_ratio = (colder[size] - hotter[size]) * (there[_LIKELIHOOD] - here[_LIKELIHOOD])
            acceptance = math.exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
            here[_TRIES] += 1
            here[_REFUSALS] += 1 - acceptance
            if draw_uniform(stream(c[_STREAM])) < acceptance:
                for i in range(c[_LATENTS]):
                    colder[i], hotter[i] = hotter[i], colder[i]
                here[_HEADING], there[_HEADING] = there[_HEADING], here[_HEADING]
        lowest = min(lowest, 1 - here[_REFUSALS] / max(here[_TRIES], 1.0))
    numbers[_TRIPS] += rungs[_HEADING] if n >= 0 else 0.0
    rungs[_HEADING], rungs[(count - 1) * _RUNG_SIZE + _HEADING] = 0.0, 1.0
    copy(state, cold, c[_LATENTS])
    statistics[c[_STATISTICS]], statistics[c[_STATISTICS] + 1] = lowest, numbers[_TRIPS]
    return 0.0


class Tempering(Step):
    def __init__(
        self,
        problem: Problem,
        names: Sequence[str],
        parts: Sequence[Kernel],
        powers: list[float],
        adapt: bool,
        prior: bool,
    ) -> None:
        self.powers, self.adapts = powers, adapt
        program, power = with_power(problem.program)
        moving = [term for term in problem.terms if not term.required and not all(e.static for e in term.expressions)]
        flattened = [term for term in moving if prior or not is_prior(term)] or moving
        terms = [raised(term, power) if term in flattened else term for term in problem.terms]
        self.steps = [in_turn(completed(Problem(program, problem.afterwards, terms), parts[0]))]
        block, result = density(program.graph, flattened)
        self.likelihood = program.kernel(block, or_impossible(result[()]))
        self.latents = self.steps[0].latents
        self.statistics = (*self.steps[0].statistics, "swap_rate", "round_trips")
        self.latent_size = sum(latent.array.size for latent in program.graph.latents.values())

    def start(self, chain: Chain) -> Transition:
        return _Ladder(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [(names, f"{how}, at {len(self.powers)} temperatures") for names, how in self.steps[0].describe()]


class _Ladder(Transition):
    def __init__(self, step: Tempering, chain: Chain) -> None:
        size, count, inner = len(chain.state), len(step.powers), step.steps[0]
        self.states = aligned_zeros(count * (size + 1)).reshape(count, size + 1)
        self.states[:, :-1], self.states[:, -1] = chain.state, step.powers
        chains = [replace(chain, state=state) for state in self.states]
        # Hottest first: a step that checks its algebra on the first state that it meets then does so with a power.
        moves = [inner.start(each) for each in reversed(chains)][::-1]
        likelihoods = [Generated(step.likelihood, each) for each in chains]
        self.rungs, numbers, scratch = np.zeros((count, _RUNG_SIZE)), np.zeros(2), np.zeros(len(inner.statistics) + 1)
        entries = [chain.stream, chain.state, size, step.latent_size, count, self.rungs, numbers, scratch]
        replicas = [entry for triple in zip(self.states, moves, likelihoods, strict=True) for entry in triple]
        context = context_of(_transition, [*entries, len(inner.statistics), *replicas])
        super().__init__(context, [self.states, self.rungs, numbers, scratch], moves + likelihoods)
        counts = [int(share * chain.warmup) for share in _SPACINGS] if step.adapts else []
        self.spacings = {count - chain.warmup for count in counts if count >= 20}

    @property
    def pauses(self) -> set[int]:
        return super().pauses | self.spacings | {0}

    def adapt(self, n: int) -> None:
        super().adapt(n)
        if n in self.spacings:
            refusals = self.rungs[:-1, _REFUSALS] / np.maximum(self.rungs[:-1, _TRIES], 1)
            barrier = np.cumsum([0, *(refusals + 0.01)])
            even = np.linspace(0, barrier[-1], len(barrier))
            self.states[1:-1, -1] = np.exp(np.interp(even, barrier, np.log(self.states[:, -1])))[1:-1]
        if n in self.spacings or n == 0:
            self.rungs[:, [_TRIES, _REFUSALS]] = 0

    def notes(self) -> list[str]:
        return self.parts[0].notes()
