"""One run of the SMC sampler: reweight, resample, move, until the likelihood counts in full.

Each step raises the likelihood's power by as much as leaves a set share of the particles effective (Jasra et al.,
2011). The product of the steps' mean weights estimates the evidence (Del Moral, Doucet and Jasra, 2006).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl.errors import Error
from ppl.inference.weighted.bridge import Bridge
from ppl.inference.weighted.genealogy import Genealogy
from ppl.inference.weighted.moves import Mover
from ppl.inference.weighted.outcome import all_vanished, check_weighted
from ppl.inference.weighted.proposals import FromPrior
from ppl.inference.weighted.rows import Rows
from ppl.results.weights import LogWeights, power_for_ess
from ppl.runtime.resampling import ancestors_of

_MOST_STEPS, _MOST_BATCHES, _LONGEST_STRIDE = 2000, 500, 16
_STICKY, _LOOSE = 0.3, 0.1  # correlations of the log likelihood along a chain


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
    powers: np.ndarray
    survivors: int  # of the starting particles
    divergences: int  # in the last step
    stickiness: float  # the largest correlation between the ends of a chain that a longer stride could not lower


def from_prior(bridge: Bridge, rows: Rows, shape: Shape) -> Population:
    """Draws more while too few meet the model's conditions."""
    count, found, drawn = shape.chains * shape.length, [], 0
    while sum(map(len, found)) < count / 2 and drawn < _MOST_BATCHES * count:
        states = FromPrior(bridge.prior).draw(rows, count).states
        found.append(states[rows.run(bridge.log_likelihood, states) > -np.inf])
        drawn += count
    possible = np.concatenate(found)
    if not len(possible):
        raise all_vanished(rows, states, f"all {drawn:,} draws from the prior have a weight of zero")
    return Population(possible, np.arange(len(possible)), drawn)


def _correlation(values: np.ndarray, lag: int) -> float:
    """Of ranks, between each chain's first value and a later one; less what chance alone would give."""
    ranks = np.searchsorted(np.sort(values, axis=None), values[:, [0, lag]]).astype(float)
    ranks -= ranks.mean(0)
    spread = math.sqrt(np.prod((ranks**2).sum(0)))
    return float(ranks[:, 0] @ ranks[:, 1] / spread - 1 / math.sqrt(len(ranks))) if spread else 0.0


def temper(bridge: Bridge, rows: Rows, start: Population, shape: Shape, show: Callable[[float], None]) -> Run:
    states, groups, drawn = start.states, start.groups, start.drawn
    genealogy, powers, log_evidence, stride, stickiness = Genealogy(), [0.0], 0.0, 1, 0.0
    logs = rows.run(bridge.log_likelihood, states)
    survivors = int((logs > -np.inf).sum())
    while powers[-1] < 1:
        check_weighted(rows, states, logs)
        possible = logs > -np.inf
        if not possible.any():
            raise all_vanished(rows, states, f"all {len(logs):,} particles have a weight of zero")
        if len(powers) > _MOST_STEPS:
            hint = "Check that the model's integral is finite, and that its priors are not far from the data."
            raise Error(f"after {_MOST_STEPS:,} steps the likelihood's power is still {powers[-1]:.3g}", hint=hint)
        left = 1 - powers[-1]
        rise = power_for_ess(logs[possible], shape.ess_share * possible.sum(), left)
        powers.append(1.0 if rise == left else powers[-1] + rise)
        weights = LogWeights(rise * logs)
        log_evidence += weights.log_mean + math.log(len(logs) / drawn)
        ancestors = ancestors_of(rows.stream, weights.scaled, shape.chains)
        genealogy.record(np.bincount(groups, weights.normalised - 1 / drawn), groups[ancestors])

        states[:, -1] = powers[-1]
        mover = Mover(bridge.step, rows, states, weights.normalised)
        states, divergences = mover.chains(states[ancestors], shape.length, stride)
        groups, drawn = np.repeat(np.arange(shape.chains), shape.length), len(states)
        logs = rows.run(bridge.log_likelihood, states)
        by_chain = logs.reshape(shape.chains, shape.length)
        if (correlation := _correlation(by_chain, shape.length - 1)) > _STICKY:
            stickiness = max(stickiness, correlation) if stride == _LONGEST_STRIDE else stickiness
            stride = min(2 * stride, _LONGEST_STRIDE)
        elif _correlation(by_chain, shape.length // 2) < _LOOSE:
            stride = max(stride // 2, 1)
        show(powers[-1])
    check_weighted(rows, states, logs)
    variance = genealogy.variance() + (start.drawn - len(start.states)) / start.drawn**2
    families = np.repeat(genealogy.families()[0], shape.length)
    return Run(
        states[:, :-1], families, log_evidence, variance, np.array(powers[1:]), survivors, divergences, stickiness
    )
