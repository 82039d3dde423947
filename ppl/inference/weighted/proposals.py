"""Distributions over whole states, for importance and rejection sampling: the prior, a model, and mixtures."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.inference.program import Program
from ppl.inference.proposal import ModelProposal
from ppl.inference.settings import between, one_of
from ppl.inference.weighted.rows import Batch, Rows
from ppl.inference.weighted.target import Prior, prior_of, why_no_evidence


def log_ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Minus infinity wherever either density is zero."""
    with np.errstate(invalid="ignore"):
        return np.where((numerator > -np.inf) & (denominator > -np.inf), numerator - denominator, -np.inf)


class Proposal:
    description = ""
    covers = False  # it is known to reach every state that the model allows

    def draw(self, rows: Rows, count: int) -> Batch:
        raise NotImplementedError

    def log_density(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_weights(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        return log_ratio(rows.run(rows.program.log_joint, states), self.log_density(rows, states))

    def weighted(self, rows: Rows, count: int) -> tuple[np.ndarray, np.ndarray]:
        """States, and the log of each one's weight."""
        batch = self.draw(rows, count)
        logs = self.log_weights(rows, batch.states)
        return batch.states, np.where(batch.valid & ~np.isnan(logs), logs, -np.inf)


class FromPrior(Proposal):
    description, covers = "the prior", True

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        if prior.stand_ins:
            self.description = f"the prior, with a stand-in for {', '.join(sorted({s.name for s in prior.stand_ins}))}"

    def draw(self, rows: Rows, count: int) -> Batch:
        states = rows.new(count)
        rows.run(self.prior.draw, states, writes=True)
        return Batch(states, np.ones(count, bool))

    def log_density(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        return rows.run(self.prior.density, states)

    def log_weights(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        return rows.run(self.prior.weight, states)


class FromModel(Proposal):
    """What the model leaves out comes from the prior."""

    def __init__(self, program: Program, model: Any) -> None:
        self.model = ModelProposal(program, model)
        self.rest = _drawable(Prior(program, self.model.covered))
        self.description = f"a model for {', '.join(self.model.names)}" + ", the rest from the prior" * bool(
            self.rest.guards
        )

    def draw(self, rows: Rows, count: int) -> Batch:
        states = rows.new(count)
        valid = rows.run(self.model.draw_kernel, states, writes=True) > -np.inf
        self.model.check(states[:10_000][valid[:10_000]])
        if self.rest.guards:
            rows.run(self.rest.draw, states, writes=True)
        return Batch(states, valid)

    def log_density(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        own = rows.run(self.model.density_kernel, states)
        return own + rows.run(self.rest.density, states) if self.rest.guards else own

    def log_weights(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        return log_ratio(rows.run(self.rest.weight, states), rows.run(self.model.density_kernel, states))


class Mixed(Proposal):
    """Each draw is weighted by the density of the whole mixture, whichever part made it."""

    def __init__(self, parts: Sequence[Proposal], shares: Sequence[float]) -> None:
        self.parts, self.shares = list(parts), np.array(shares) / sum(shares)
        self.covers = any(part.covers for part in parts)
        named = [f"{part.description} ({share:.0%})" for part, share in zip(parts, self.shares, strict=True)]
        self.description = "a mixture of " + "; ".join(named)

    def draw(self, rows: Rows, count: int) -> Batch:
        whole = Batch(rows.new(count), np.empty(count, bool))
        chosen = rows.generator.choice(len(self.parts), count, p=self.shares)
        for number, part in enumerate(self.parts):
            places = np.flatnonzero(chosen == number)
            batch = part.draw(rows, len(places))
            whole.states[places], whole.valid[places] = batch.states, batch.valid
        return whole

    def log_density(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        each = [part.log_density(rows, states) + math.log(s) for part, s in zip(self.parts, self.shares, strict=True)]
        return np.logaddexp.reduce(each, axis=0)

    def log_weights(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        logs = super().log_weights(rows, states)
        return np.where(np.isnan(logs), -np.inf, logs)


def _drawable(prior: Prior) -> Prior:
    for site in prior.improper:
        hint = f"Give {site.name} a proper prior, or draw it with proposal=."
        raise Error(f"{why_no_evidence(site)}, and there is no prior to draw {site.name} from", site.span, hint)
    return prior


def _single(program: Program, given: Any) -> Proposal:
    if isinstance(given, str) and not given.endswith(".ppl") and not os.path.exists(given):
        if given == "adaptive":
            raise Error('proposal="adaptive" is for method="is", and cannot be part of a mixture')
        one_of("proposal", given, ("prior", "adaptive"))
        return FromPrior(_drawable(prior_of(program)))
    if not isinstance(given, Model | str | os.PathLike):
        hint = "Decorate it with @ppl.model." if callable(given) else None
        raise Error(f'a proposal is a model, a path, "prior" or a list of those, not {type(given).__name__}', hint=hint)
    return FromModel(program, given)


def proposal_of(program: Program, given: Any) -> Proposal:
    """What `proposal=` names. A list is a mixture, of proposals in equal shares or of pairs (proposal, share)."""
    if not isinstance(given, list | tuple):
        return _single(program, "prior" if given is None else given)
    paired = [isinstance(entry, list | tuple) and len(entry) == 2 for entry in given]
    if not given or any(paired) != all(paired):
        raise Error("a mixture is a list of proposals, or a list of pairs (proposal, share)")
    pairs = given if all(paired) else [(entry, 1) for entry in given]
    shares = [between("the share of a proposal", share) for _, share in pairs]
    parts = [_single(program, part) for part, _ in pairs]
    return parts[0] if len(parts) == 1 else Mixed(parts, shares)
