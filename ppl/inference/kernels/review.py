"""Warnings that only a user's own kernel can call for."""

from __future__ import annotations

import numpy as np

from ppl.inference.kernels.base import within
from ppl.inference.kernels.hastings import Hastings
from ppl.inference.program import Program
from ppl.inference.steps import Step
from ppl.results.posterior import Posterior

_FEWEST_TRIPS = 10  # for each chain


def _narrow_proposals(program: Program, step: Step) -> list[str]:
    """Chains agree with each other even when all of them keep to the part of the support that a proposal covers."""
    leaves = [part for part in within(step) if not hasattr(part, "steps")]
    found = []
    for name, latent in program.graph.latents.items():
        own = [part for part in leaves if name in part.latents]
        reaches = [part.reach(name) for part in own if isinstance(part, Hastings)]
        if reaches and len(reaches) == len(own):
            low, high = min(low for low, _ in reaches), max(high for _, high in reaches)
            if low > latent.array.bounds[0] + 1e-12 or high < latent.array.bounds[1] - 1e-12:
                found.append(
                    f"The proposals for {name} stay between {round(low, 12):g} and {high:g}, but its prior does not. "
                    "Unless the posterior is zero beyond them, the draws miss part of it."
                )
    return found


def review(post: Posterior, program: Program, step: Step) -> None:
    found = _narrow_proposals(program, step)
    for name, values in post.stats.items():
        known = values[~np.isnan(values)]
        if name.startswith("acceptance_rate") and len(known) > 100 and not known.any():
            found.append(
                f"One kernel could never accept a move (see stats['{name}']). A proposal must be able to "
                "propose the current state from the new one; a start that it cannot propose needs init=."
            )
        if name.startswith("round_trips") and (trips := np.nan_to_num(values).max(1).min()) < _FEWEST_TRIPS:
            found.append(
                f"In one chain only {trips:.0f} states came from the hottest replica to the coldest, so the weights "
                "of the modes may be wrong. Try more draws or more replicas."
            )
    for message in found:
        post._warn(message)
