"""Short trials of rival plans, scored by effective draws per unit of counted work.

All rivals get the same work, which doubles until the answer is clear, so a slow one wastes little.
The seed is fixed: the choice depends on the model and its data alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.inference.program import Program
from ppl.inference.running.initial import Starter
from ppl.inference.settings import streams
from ppl.inference.steps import Chain, Step
from ppl.results.diagnostics import ess_bulk
from ppl.runtime.jit import floats, routine, run_kernel
from ppl.runtime.vectors import Pointer

_WARMUP, _FEWEST_DRAWS, _ENOUGH_DRAWS, _A_WHOLE_RUN, _MOST_DRAWS = 200, 50, 300, 4000, 8000
_FIRST_BUDGET, _SMALL_BUDGET = 4e7, 3e8  # about a hundredth and a tenth of a second
_LONGEST_CALL = 1e9  # so that Ctrl-C is heard
_DIVERGENCE_PENALTY = 500
_CLEAR_ESS = 100
_ELEMENTS_WATCHED = 16  # of each latent
_WORK_OF_A_DRAW = 100


@dataclass(frozen=True)
class Score:
    """Of the latent that mixed worst. All are 0 for a rival that was too slow to finish warming up."""

    ess: float = 0
    draws: int = 0
    work: float = 0
    divergences: int = 0

    @property
    def efficiency(self) -> float:
        """Divergences mean that some of the posterior may be out of reach, which no speed makes up for."""
        return self.ess / self.work / (1 + _DIVERGENCE_PENALTY * self.divergences / self.draws) if self.draws else 0


@routine("d:qpipqipii")
def _iterate(
    context: Pointer, statistics: Pointer, flag: int, state: Pointer, watched: Pointer, count: int, out: Pointer,
    first: int, stop: int,
) -> float:  # fmt: skip
    """Each row of `out` gets the watched entries of the state, and then the statistic numbered `flag`."""
    for n in range(first, stop):
        run_kernel(context, statistics, floats(0), n)
        if n >= 0:
            for k in range(count):
                out[n * (count + 1) + k] = state[watched[k]]
            out[n * (count + 1) + count] = statistics[flag]
    return 0.0


def _watched(program: Program, names: Sequence[str]) -> np.ndarray:
    """Some elements of each latent. Labels are left out: one that changes once or twice says little."""
    latents = [program.graph.latents[name] for name in names]
    telling = [v for v in latents if not v.discrete or len(v.slots) == 1] or latents
    slots = [v.offset + v.slots[:: -(-len(v.slots) // _ELEMENTS_WATCHED)] for v in telling if len(v.slots)]
    return np.concatenate([np.zeros(0, np.int64), *slots])


class _Rival:
    def __init__(self, step: Step, start: np.ndarray, watched: np.ndarray) -> None:
        self.chain = Chain(aligned_zeros(len(start)), *streams(np.random.SeedSequence(1)), _WARMUP)
        self.chain.state[:] = start
        self.transition, self.watched = step.start(self.chain), watched
        self.statistics, self.draws = np.zeros(len(step.statistics) + 1), np.empty((_MOST_DRAWS, len(watched) + 1))
        self.diverging = [*step.statistics, "diverging"].index("diverging")
        self.n, self.warmup_work = -_WARMUP, 0.0

    def run(self, budget: float) -> None:
        pauses = {0, _MOST_DRAWS, *self.transition.pauses}
        while self.n < _MOST_DRAWS and (work := self.transition.work) < budget:
            done = self.n + _WARMUP
            affordable = 1 + int(min(min(budget - work, _LONGEST_CALL) / (work + 1), 1) * done)
            stop = min(self.n + affordable, *[n for n in pauses if n > self.n])
            if self.n in self.transition.pauses:
                self.transition.adapt(self.n)
            arrays = (self.statistics, self.diverging, self.chain.state, self.watched, len(self.watched), self.draws)
            _iterate(self.transition.context, *arrays, self.n, stop)
            self.transition.raise_failure()
            self.n, self.warmup_work = stop, self.transition.work if stop <= 0 else self.warmup_work

    def score(self, moving: np.ndarray) -> Score:
        if self.n < _FEWEST_DRAWS:
            return Score()
        draws = self.draws[: self.n, :-1].T[moving]
        work = self.transition.work - self.warmup_work + _WORK_OF_A_DRAW * self.n
        if not np.ptp(draws, axis=1).all():
            return Score(1.0, self.n, work)
        # Draws that alternate about the mean estimate it better than independent ones would, but nothing else.
        both = np.concatenate([draws, np.abs(draws - np.median(draws, axis=1, keepdims=True))])
        ess = np.nanmin(ess_bulk(both[np.ptp(both, axis=1) > 0, None]), initial=self.n)
        return Score(float(ess), self.n, work, int(self.draws[: self.n, -1].sum()))


def try_out(program: Program, steps: Sequence[Step], names: Sequence[str]) -> list[Score]:
    """Run each step from one start, and score it by how the latents in `names` mix."""
    chain = Chain(aligned_zeros(program.graph.state_size), *streams(np.random.SeedSequence(0)), 0)
    Starter(program, chain).find()
    watched = _watched(program, names)
    rivals = [_Rival(step, chain.state, watched) for step in steps]
    budget = _FIRST_BUDGET
    while True:
        for rival in rivals:
            rival.run(budget)
        # An element that no rival moves is fixed by the model; one that only some move is stuck in the others.
        moving = np.zeros(len(watched), bool)
        for rival in rivals:
            moving |= np.ptp(rival.draws[: rival.n, :-1], axis=0) > 0 if rival.n > 0 else False
        scores = [rival.score(moving) for rival in rivals]
        clear = any(s.ess >= _CLEAR_ESS or s.draws >= _A_WHOLE_RUN for s in scores)
        fair = all(s.draws >= _ENOUGH_DRAWS for s in scores)
        if clear + fair + (budget >= _SMALL_BUDGET) >= 2:
            return scores
        budget *= 2
