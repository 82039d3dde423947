"""One run of the SMC sampler: reweight, resample, move, until the likelihood counts in full.

Each step raises the likelihood's power by as much as leaves a set share of the particles effective (Jasra et al.,
2011). The product of the steps' mean weights estimates the evidence (Del Moral, Doucet and Jasra, 2006). Rare
conditions are met first, by adaptive multilevel splitting (Cérou and Guyader, 2007), in steps of the same kind.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl.errors import Error
from ppl.inference.weighted.bridge import Bridge, Path
from ppl.inference.weighted.genealogy import Genealogy
from ppl.inference.weighted.levels import Levels
from ppl.inference.weighted.moves import Mover
from ppl.inference.weighted.outcome import all_vanished, check_weighted
from ppl.inference.weighted.proposals import FromPrior
from ppl.inference.weighted.rows import Rows
from ppl.results.weights import LogWeights, power_for_ess
from ppl.runtime.resampling import ancestors_of

_MOST_STEPS, _MOST_LEVELS, _LONGEST_STRIDE = 2000, 500, 16
_MOST_BATCHES, _BATCHES_BEFORE_SPLITTING = 500, 25
_STICKY, _LOOSE = 0.3, 0.1  # correlations along a chain


@dataclass(frozen=True)
class Shape:
    """Each run has `chains` times `length` particles."""

    chains: int
    length: int
    ess_share: float


@dataclass
class Population:
    """Equally weighted particles, among `drawn`: the rest were impossible. Different groups are independent."""

    states: np.ndarray
    groups: np.ndarray
    drawn: int


@dataclass
class Run:
    states: np.ndarray
    families: np.ndarray
    log_evidence: float
    variance: float
    powers: np.ndarray  # 0 for each step towards the conditions
    survivors: int  # the fewest particles that any step left with a weight
    divergences: int  # in the last step
    stickiness: float  # the largest correlation between the ends of a chain that a longer stride could not lower
    clipped: set[str]


def _correlation(values: np.ndarray, lag: int) -> float:
    """Of ranks, between each chain's first value and a later one; less what chance alone would give."""
    ranks = np.searchsorted(np.sort(values, axis=None), values[:, [0, lag]]).astype(float)
    ranks -= ranks.mean(0)
    spread = math.sqrt(np.prod((ranks**2).sum(0)))
    return float(ranks[:, 0] @ ranks[:, 1] / spread - 1 / math.sqrt(len(ranks))) if spread else 0.0


class Sampler:
    def __init__(self, bridge: Bridge, rows: Rows, shape: Shape, show: Callable[[float], None]) -> None:
        """`show` hears the power after each step."""
        self.bridge, self.rows, self.shape, self.show = bridge, rows, shape, show
        self.size, self.genealogy, self.powers = bridge.model.graph.state_size, Genealogy(), [0.0]
        self.log_evidence = self.variance = self.stickiness = 0.0
        self.stride, self.divergences, self.survivors = 1, 0, shape.chains * shape.length

    def from_prior(self) -> Population:
        """Draws more while too few meet the model's conditions, unless splitting would be quicker."""
        bridge, count, found = self.bridge, self.shape.chains * self.shape.length, []
        for batch in range(1, _MOST_BATCHES + 1):
            states = FromPrior(bridge.prior).draw(self.rows, count).states
            found.append(states[self.rows.run(bridge.tempering.score, states) > -np.inf])
            if sum(map(len, found)) >= count / 2:
                break
            if batch == _BATCHES_BEFORE_SPLITTING and bridge.hurdles and (split := self._split(states[:, : self.size])):
                return split
            self.show(0.0)
        possible = np.concatenate(found)
        if not len(possible):
            lead = f"all {batch * count:,} draws from the prior have a weight of zero"
            raise all_vanished(self.rows, states, lead)
        return Population(possible, np.arange(len(possible)), batch * count)

    def _split(self, states: np.ndarray) -> Population | None:
        """Particles of which a fair share meet the conditions. None if these are such already, or give no lead."""
        (path, measure), share = self.bridge.narrowing, self.shape.ess_share**2
        rows = Rows(path.program, np.random.SeedSequence(self.rows.generator.integers(2**63)))
        now, size = Population(rows.holding(states), np.arange(len(states)), len(states)), self.size
        levels, gaps = Levels(len(rows.blank) - size, share), np.empty((len(states), len(rows.blank) - size))
        rows.run(measure, now.states, gaps)
        if (gaps == 0).any(1).mean() >= share or (gaps == gaps[0]).all():
            return None
        while (gaps == 0).any(1).mean() < share:
            kept = levels.lower(gaps)
            if not kept.any() or len(self.powers) > _MOST_LEVELS:
                lead = f"after {len(self.powers) - 1} steps towards the conditions, all particles have a weight of zero"
                raise all_vanished(self.rows, self.rows.holding(now.states[:, :size]), lead)
            now, _ = self._advance(rows, now, np.where(kept, 0.0, -np.inf), path, levels.values)
            rows.run(measure, now.states, gaps)
            self.powers.append(0.0)
            self.show(0.0)
        return now

    def _advance(
        self, rows: Rows, now: Population, logs: np.ndarray, path: Path, to: float | np.ndarray
    ) -> tuple[Population, np.ndarray]:
        """Weight by `logs`, resample, and move under the target that `to` picks. Returns the scores too."""
        shape, weights, states = self.shape, LogWeights(logs), now.states
        self.log_evidence += weights.log_mean + math.log(len(logs) / now.drawn)
        self.variance += (now.drawn - len(logs)) / now.drawn**2
        self.survivors = min(self.survivors, int((logs > -np.inf).sum()))
        ancestors = ancestors_of(rows.stream, weights.scaled, shape.chains)
        self.genealogy.record(np.bincount(now.groups, weights.normalised - 1 / now.drawn), now.groups[ancestors])
        states[:, self.size :] = to
        mover = Mover(path.step, rows, states, weights.normalised)
        states, self.divergences = mover.chains(states[ancestors], shape.length, self.stride)
        scores = rows.run(path.score, states)
        self._tune_stride(scores.reshape(shape.chains, shape.length))
        return Population(states, np.repeat(np.arange(shape.chains), shape.length), len(states)), scores

    def _tune_stride(self, scores: np.ndarray) -> None:
        length = self.shape.length
        if (correlation := _correlation(scores, length - 1)) > _STICKY:
            if self.stride == _LONGEST_STRIDE:
                self.stickiness = max(self.stickiness, correlation)
            self.stride = min(2 * self.stride, _LONGEST_STRIDE)
        elif _correlation(scores, length // 2) < _LOOSE:
            self.stride = max(self.stride // 2, 1)

    def run(self, start: Population | None = None) -> Run:
        now, path, rows, powers = start or self.from_prior(), self.bridge.tempering, self.rows, self.powers
        now.states = rows.holding(now.states[:, : self.size])
        logs, clipped = rows.run(path.score, now.states), self.bridge.clipped(now.states)
        while powers[-1] < 1:
            check_weighted(rows, now.states, logs)
            possible = logs > -np.inf
            if not possible.any():
                raise all_vanished(rows, now.states, f"all {len(logs):,} particles have a weight of zero")
            if len(powers) > _MOST_STEPS:
                hint = "Check that the model's integral is finite, and that its priors are not far from the data."
                raise Error(f"after {_MOST_STEPS:,} steps the likelihood's power is still {powers[-1]:.3g}", hint=hint)
            left = 1 - powers[-1]
            rise = power_for_ess(logs[possible], self.shape.ess_share * possible.sum(), left)
            powers.append(1.0 if rise == left else powers[-1] + rise)
            now, logs = self._advance(rows, now, rise * logs, path, powers[-1])
            self.show(powers[-1])
        if self.bridge.last_step:
            mover = Mover(self.bridge.last_step, rows, now.states, np.full(len(logs), 1 / len(logs)))
            now.states = mover.chains(now.states, 2, 1)[0][1::2].copy()
        check_weighted(rows, now.states, logs)
        families = np.repeat(self.genealogy.families()[0], self.shape.length)
        return Run(
            now.states[:, : self.size],
            families,
            self.log_evidence,
            self.variance + self.genealogy.variance(),
            np.array(powers[1:]),
            self.survivors,
            self.divergences,
            self.stickiness,
            clipped | self.bridge.clipped(now.states),
        )
