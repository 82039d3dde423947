"""Moving particles by a Markov kernel. Waste-free SMC (Dau and Chopin, 2022) keeps every state of each chain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.compiler.unconstrained import Marginal
from ppl.inference.plan import Problem
from ppl.inference.planning.candidates import Candidates
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from ppl.inference.samplers.space import Space
from ppl.inference.samplers.walks import Walk
from ppl.inference.steps import Chain, Step, Transition
from ppl.inference.weighted.rows import Rows
from ppl.runtime.jit import floats, routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer, copy

MOVES = ("auto", "gibbs", "nuts", "mala", "mh", "slice")
_WARMUP, _SLICE = 120, 256


def step_for(problem: Problem, moves: str, sums: Sequence[Marginal] = ()) -> Step:
    """With `sums`, which stand for all the discrete latents, only the continuous ones move."""
    style = "metropolis" if moves == "mh" else "gibbs"
    if moves == "gibbs" or not problem.continuous:
        return problem.cycle(problem.gibbs(problem.names, style))
    if moves == "auto":
        # Gradients give no warning of a wall, and closed-form conditionals need no tuning.
        plans = Candidates(problem, problem.names, Tuning())
        if not sums:
            return problem.cycle((plans.nuts() if plans.inexact and not plans.walled else plans.gibbs()).steps)
        moves = "slice" if plans.walled else "nuts"
    space = Space(problem.program, problem.continuous, problem.terms, sums)
    targets = {"nuts": 0.8, "mala": 0.574}
    step = Hamiltonian(space, moves, Tuning(targets[moves])) if moves in targets else Walk(space, moves == "slice")
    return problem.cycle([*problem.gibbs(() if sums else problem.discrete, style), step])


@routine("d:qpippiiiii")
def _extend(
    context: Pointer,
    state: Pointer,
    size: int,
    chains: Pointer,
    statistics: Pointer,
    width: int,
    count: int,
    length: int,
    stride: int,
    n: int,
) -> float:
    """Fills each of `count` chains from its first state. Statistics are those of each kept state."""
    for chain in range(count):
        copy(state, shifted(chains, chain * length * size), size)
        for kept in range(chain * length + 1, (chain + 1) * length):
            for _ in range(stride):
                run_kernel(context, shifted(statistics, kept * width), floats(0), n)
                n += 1
            copy(shifted(chains, kept * size), state, size)
    return 0.0


class Mover:
    """The kernel at one temperature. It is tuned on the whole population first, and is fixed while it moves."""

    def __init__(self, step: Step, rows: Rows, states: np.ndarray, weights: np.ndarray) -> None:
        self.step, self.rows, self.n = step, rows, -_WARMUP
        visited = states[rows.generator.choice(len(states), _WARMUP, p=weights)]
        self.state = aligned_zeros(states.shape[1])
        self.state[:] = visited[0]
        self.transition: Transition = step.start(Chain(self.state, rows.stream, rows.generator, _WARMUP))
        pauses = self.transition.pauses
        for stop in sorted({n for n in pauses if -_WARMUP < n < 0} | {0}):
            self.chains(visited[self.n + _WARMUP : stop + _WARMUP], 2, 1)
            if stop in pauses:
                self.transition.adapt(stop)

    def chains(self, starts: np.ndarray, length: int, stride: int) -> tuple[np.ndarray, int]:
        """From each start, `length` states that are `stride` steps apart; and how many ended a diverging step."""
        (count, size), names, divergences = starts.shape, self.step.statistics, 0
        states = self.rows.new(count * length).reshape(count, length, size)
        states[:, 0] = starts
        diverging = [name.startswith("diverging") for name in names]
        at_once = max(_SLICE // (length * stride), 1)
        for first in range(0, count, at_once):
            number = min(at_once, count - first)
            statistics = np.zeros((number * length, len(names)))
            arrays = (self.state, size, states[first:], statistics, len(names))
            _extend(self.transition.context, *arrays, number, length, stride, self.n)
            self.transition.raise_failure()
            self.n += number * (length - 1) * stride
            divergences += int(statistics[:, diverging].sum())
        return states.reshape(count * length, size), divergences
