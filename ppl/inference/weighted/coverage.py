"""A search for states that the model allows and a proposal never draws. No weight can reveal those."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppl.graph.context import show_number
from ppl.graph.definitions import element_name
from ppl.inference.weighted.coordinates import coordinates_of
from ppl.inference.weighted.proposals import FromPrior, Proposal
from ppl.inference.weighted.rows import Rows
from ppl.inference.weighted.target import prior_of
from ppl.results.weights import LogWeights

_PROBES, _MOST_FLOATS = 10_000, 2 * 10**6
_NEGLIGIBLE = 40.0  # a state whose log density is this far below that of typical draws does not count


@dataclass
class Gap:
    states: np.ndarray  # the most probable first
    log_mass: float  # an estimate of the joint density's integral over the gap; minus infinity if there is none
    example: str


def _nudged(rows: Rows, starts: np.ndarray) -> np.ndarray:
    """Each state with a few coordinates moved, by anything from a fraction of their spread to many times it."""
    coordinates, random = coordinates_of(rows.program), rows.generator
    points = np.concatenate(coordinates.of(rows, starts), axis=1)
    count, size = points.shape
    spread = np.nan_to_num(np.subtract(*np.quantile(points, [0.9, 0.1], axis=0)), nan=1.0, posinf=1.0)
    spread[coordinates.size :] += 1
    spread[spread == 0] = 1
    moved = random.random(points.shape) < 1 / size
    moved[np.arange(count), random.integers(size, size=count)] = True
    points += moved * spread * random.standard_normal(points.shape) * np.exp(random.uniform(-2, 3, (count, 1)))
    batch = coordinates.place(rows, starts.copy(), points[:, : coordinates.size], points[:, coordinates.size :].round())
    return batch.states[batch.valid]


def _describe(rows: Rows, state: np.ndarray, drawn: np.ndarray) -> str:
    """The elements of a state that lie furthest outside the range of the draws."""
    low, high = drawn.min(0), drawn.max(0)
    outside = np.maximum(low - state, state - high) / (high - low + 1e-300)
    found = []
    for latent in rows.program.graph.latents.values():
        columns = latent.offset + latent.slots
        for k in np.argsort(-outside[columns])[:3]:
            name = element_name(latent.name, latent.output.shape, latent.positions[k])
            found.append((outside[columns[k]], f"{name} = {show_number(state[columns[k]])}"))
    found.sort(key=lambda pair: -pair[0])
    return ", ".join(text for _, text in found[: 1 if found[0][0] > 0 else 3])


def find_gap(proposal: Proposal, rows: Rows, states: np.ndarray, weights: LogWeights) -> Gap | None:
    """Tries draws from the prior, and states near the weighted ones."""
    if proposal.covers:
        return None
    prior, count = prior_of(rows.program), min(_PROBES, max(_MOST_FLOATS // len(rows.blank), 200))
    typical = states[rows.generator.choice(len(states), count, p=weights.normalised)]
    probes, log_weights = FromPrior(prior).weighted(rows, count)
    probes = np.concatenate([probes, _nudged(rows, typical)])
    log_joint = rows.run(rows.program.log_joint, probes)
    floor = np.median(rows.run(rows.program.log_joint, typical[:200])) - _NEGLIGIBLE
    missed = (log_joint > floor) & (proposal.log_density(rows, probes) == -np.inf)
    if not missed.any():
        return None
    log_mass = -np.inf if prior.improper else LogWeights(np.where(missed[:count], log_weights, -np.inf)).log_mean
    found = probes[missed][np.argsort(-log_joint[missed])]
    with np.errstate(all="ignore"):
        return Gap(found, log_mass, _describe(rows, found[0], typical))
