"""Early in warm-up, a chain that is stuck far below the others goes on from where one of them is.

A lower mode can still hold the mass, if it is wider. So the gap must be more than a much wider mode could make up,
and must be in the likelihood too, which the neck of a funnel does not raise. Two chains must have found the higher
ground by themselves, so that R-hat still compares independent ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ppl.graph.model import Site
from ppl.inference.plan import Problem
from ppl.inference.program import Program

_SHARE_OF_WARMUP, _SHORTEST_WARMUP = 0.18, 200
_LEAST_GAP = 20


def meeting(warmup: int, chains: int) -> int | None:
    """The iteration, counted from the end of warm-up, at which the chains are compared."""
    return int(_SHARE_OF_WARMUP * warmup) - warmup if warmup >= _SHORTEST_WARMUP and chains > 2 else None


def _likelihood(program: Program) -> Problem:
    terms = [t for t in program.terms if not isinstance(t.source, Site) or t.source.observed]
    return program.cached("likelihood", lambda: Problem(program, terms=terms))


def rescue(program: Program, states: Sequence[np.ndarray]) -> list[str]:
    """Overwrites the stragglers' states, and says so. Doing it again changes nothing."""
    latents = program.graph.latents.values()
    continuous, discrete = (sum(len(v.slots) for v in latents if v.discrete == kind) for kind in (False, True))
    gap = _LEAST_GAP + continuous + math.sqrt(discrete)
    joint = np.array([program.log_joint.bind(state)() for state in states])
    leaders = np.flatnonzero(joint >= joint.max() - gap / 2)
    behind = np.flatnonzero(joint < joint.max() - gap)
    if len(leaders) < 2 or not len(behind):
        return []
    likelihood = np.array([_likelihood(program).density.bind(state)() for state in states])
    notes = []
    for turn, n in enumerate(int(n) for n in behind if likelihood[n] < likelihood[leaders].min() - gap / 2):
        leader = int(leaders[turn % len(leaders)])
        states[n][:] = states[leader]
        notes.append(
            f"Early in warm-up, chain {n} was {joint[leader] - joint[n]:,.0f} below chain {leader} in log density, "
            "so it went on from that chain's state."
        )
    return notes
