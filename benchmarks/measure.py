"""The clock and the score that ppl and its peers share."""

from __future__ import annotations

import resource
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

CHAINS = 4
_MOST_REPEATS, _ENOUGH_SECONDS = 5, 15.0


@dataclass(frozen=True)
class Chain:
    draws: np.ndarray  # (draw, quantity), without warm-up
    seconds: float  # of CPU, with warm-up and without compiling


def cpu_seconds() -> float:
    """Of this process and the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    started = cpu_seconds()
    return action(), cpu_seconds() - started


def side_by_side(arrays: Sequence[Any]) -> np.ndarray:
    """Arrays whose first axis is the draw, as one table."""
    return np.column_stack([np.asarray(a, float).reshape(len(a), -1) for a in arrays])


def repeated(chain: Callable[[int], Chain]) -> list[Chain]:
    """Four chains, one after another; short runs are repeated with new seeds."""
    chains: list[Chain] = []
    while len(chains) < CHAINS * _MOST_REPEATS and sum(c.seconds for c in chains) < _ENOUGH_SECONDS / 2:
        chains += [chain(len(chains) + n + 1) for n in range(CHAINS)]
    return chains


def effective_draws_per_second(chains: Sequence[Chain]) -> float:
    """The smallest bulk ESS of each four chains over their CPU time; then the median of those."""
    from ppl.results.diagnostics import ess_bulk  # a peer's environment has no ppl

    scores = []
    for first in range(0, len(chains), CHAINS):
        group = chains[first : first + CHAINS]
        ess = ess_bulk(np.stack([c.draws for c in group]).transpose(2, 0, 1))
        scores.append(np.nanmin(ess) / sum(c.seconds for c in group))
    return float(np.median(scores))
