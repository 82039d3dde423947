"""The search for a rejection bound: the largest weight that a proposal can give."""

from __future__ import annotations

import numpy as np

from ppl.inference.weighted.coordinates import coordinates_of
from ppl.inference.weighted.proposals import Proposal
from ppl.inference.weighted.rows import Rows

_CLIMBERS, _TRIES, _STEPS = 8, 32, 80
_SLACK = 1e-3


def _heights(proposal: Proposal, rows: Rows, states: np.ndarray) -> np.ndarray:
    """Log weights, less the rounding error of a difference between two huge log densities."""
    with np.errstate(invalid="ignore"):
        heights = proposal.log_weights(rows, states) - 1e-13 * np.abs(rows.run(rows.program.log_joint, states))
    return np.where(np.isnan(heights), -np.inf, heights)


def find_log_bound(proposal: Proposal, rows: Rows, states: np.ndarray, logs: np.ndarray) -> float:
    """Climbs from the heaviest of these draws, by random steps of every size; it needs no smoothness."""
    coordinates, random = coordinates_of(rows.program), rows.generator
    order = np.argsort(-logs)[: min((logs > -np.inf).sum(), 500)]
    chosen = np.union1d(order[: _CLIMBERS // 2], random.choice(order, _CLIMBERS // 2))
    climbers, heights, split = states[chosen], logs[chosen], coordinates.size
    if not split + len(coordinates.discrete):
        return float(heights.max())
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.concatenate(coordinates.of(rows, states[order]), axis=1).std(0), posinf=1.0)
    spread, late = spread + (spread == 0), heights.max()
    for step in range(_STEPS):
        starts = np.repeat(climbers, _TRIES, axis=0)
        points = np.concatenate(coordinates.of(rows, starts), axis=1)
        count, size = points.shape
        moved = random.random(points.shape) < random.choice([1, min(1.5 / size, 0.5)], (count, 1))
        with np.errstate(all="ignore"):
            scale = (spread + np.abs(points) * (random.random((count, 1)) < 0.2)) * np.exp(
                random.uniform(-7, 1.5, (count, 1))
            )
            scale[:, split:] += random.random((count, 1)) < 0.5
            points += moved * scale * random.standard_normal(points.shape)
        batch = coordinates.place(rows, starts, points[:, :split], points[:, split:].round())
        found = np.where(batch.valid, _heights(proposal, rows, batch.states), -np.inf).reshape(-1, _TRIES)
        better, best = found.max(1) > heights, found.argmax(1) + _TRIES * np.arange(len(found))
        climbers[better], heights[better] = batch.states[best[better]], found.max(1)[better]
        late = heights.max() if step <= _STEPS // 2 else late
    top = float(heights.max())
    if top == np.inf or top == logs[logs > -np.inf].min():
        return top
    return top + _SLACK + min(top - late, 1.0)  # a climb that was still rising has further to go
