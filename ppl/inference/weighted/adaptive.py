"""An adaptive proposal: draw, weight, fit, and draw again from the fit.

Two devices keep each round's fit close enough to its draws to be trusted. Uneven weights are raised to a
power below one. While an event is too rare to be seen, the draws that come nearest stand in for it, as in the
cross-entropy method (Rubinstein, 1999). The estimates use only fresh draws from the last proposal, so
adaptation does not bias them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl.compiler.unconstrained import refuse_atoms
from ppl.errors import Error
from ppl.graph.model import Require
from ppl.inference.plan import fixed_dimension
from ppl.inference.weighted.coordinates import Coordinates, coordinates_of
from ppl.inference.weighted.fitting import Bins, Fit, fit
from ppl.inference.weighted.margins import Aim, requirements_margin
from ppl.inference.weighted.proposals import FromPrior, Mixed, Proposal, log_ratio
from ppl.inference.weighted.rows import Batch, Rows
from ppl.inference.weighted.target import density_kernel, prior_of
from ppl.results.weights import LogWeights, power_for_ess

_DEFENSIVE = 0.1  # the prior's share, which bounds the weights wherever the likelihood is bounded
_ELITE = 0.15
_MOST_ROUNDS, _PATIENCE, _MOST_DIMENSIONS = 80, 2, 1000


class Assessment(NamedTuple):
    """For each state: the log density to be matched, the same without the rare event, and the event's margin."""

    exact: np.ndarray
    relaxed: np.ndarray
    margin: np.ndarray


class Fitted(Proposal):
    def __init__(self, coordinates: Coordinates, found: Fit, target: str) -> None:
        self.coordinates, self.fit = coordinates, found
        count = len(found.components)
        self.description = f"{count} heavy-tailed component{'s' * (count > 1)} {target}"

    def draw(self, rows: Rows, count: int) -> Batch:
        return self.coordinates.place(rows, rows.new(count), *self.fit.draw(rows.generator, count))

    def log_density(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        free, whole = self.coordinates.of(rows, states)
        return log_ratio(self.fit.log_density(free, whole), self.coordinates.log_jacobian(rows, states, free))


class Adapter:
    def __init__(self, rows: Rows) -> None:
        self.rows, self.program = rows, rows.program
        fixed_dimension(self.program, "an adaptive proposal")
        for latent in self.program.graph.latents.values():
            for site in latent.sites:
                refuse_atoms(site)
        self.coordinates = coordinates = coordinates_of(self.program)
        self.limits = (coordinates.low[coordinates.discrete], coordinates.high[coordinates.discrete])
        size = coordinates.size + len(coordinates.discrete)
        if size > _MOST_DIMENSIONS:
            raise Error(f"{size:,} dimensions are too many to fit a proposal in", hint='Use method="smc".')
        self.count, self.points = min(4000 + 200 * size, 30_000), min(400 + 20 * size, 3000)
        self.prior, self.rounds = prior_of(self.program), 0
        wide = Fit.wide(coordinates.size, *self.limits)
        self.base = Fitted(coordinates, wide, "at the origin") if self.prior.improper else FromPrior(self.prior)

    def _posterior(self, states: np.ndarray) -> Assessment:
        program, exact = self.program, self.rows.run(self.program.log_joint, states)
        terms = [term for term in program.whole_terms if not isinstance(term.source, Require)]
        if len(terms) == len(program.whole_terms):
            return Assessment(exact, exact, np.zeros(len(states)))
        kernels = program.cached("relaxed", lambda: (density_kernel(program, terms), requirements_margin(program)))
        return Assessment(exact, *[self.rows.run(kernel, states) for kernel in kernels])

    def _quantity(self, aim: Aim, states: np.ndarray) -> Assessment:
        relaxed, size = self.rows.run(self.program.log_joint, states), np.abs(self.rows.run(aim.value, states))
        with np.errstate(all="ignore"):
            exact = np.where(size < np.inf, relaxed + np.log(size), -np.inf)
        return Assessment(exact, relaxed, self.rows.run(aim.margin, states))

    def _fit(self, states: np.ndarray, logs: np.ndarray, target: str) -> Proposal | None:
        free, whole = self.coordinates.of(self.rows, states)
        usable = np.isfinite(logs) & (np.abs(free) < 1e100).all(1)
        if usable.sum() < 5:
            return None
        logs = logs[usable]
        weights = LogWeights(power_for_ess(logs, min(self.points, len(logs) / 2)) * logs).scaled
        # Thinning the small weights at random leaves the sums unbiased, and EM with far fewer points.
        floor = weights.sum() / (5 * self.points)
        kept = weights > floor * self.rows.generator.random(len(weights))
        free, whole, weights = free[usable][kept], whole[usable][kept], np.maximum(weights[kept], floor)
        found = fit(free, whole, weights, Bins.around(whole, *self.limits), self.rows.generator)
        return Fitted(self.coordinates, found, target)

    def _refine(self, start: Proposal, assess: Callable[[np.ndarray], Assessment], target: str) -> Proposal:
        current, best, best_ess, stalled = start, None, 0.0, 0
        for _ in range(_MOST_ROUNDS):
            self.rounds += 1
            proposal = current if current is start else Mixed([start, current], [_DEFENSIVE, 1 - _DEFENSIVE])
            batch = proposal.draw(self.rows, self.count)
            log_density = np.where(batch.valid, proposal.log_density(self.rows, batch.states), -np.inf)
            found = assess(batch.states)
            logs, relaxed = log_ratio(found.exact, log_density), log_ratio(found.relaxed, log_density)
            reached, possible = logs > -np.inf, relaxed > -np.inf
            ess = LogWeights(np.where(logs < np.inf, logs, -np.inf)).ess
            if ess >= self.points / 4:
                stalled = 0 if ess > 1.1 * best_ess else stalled + 1
                best, best_ess = (current, ess) if ess > best_ess else (best, best_ess)
                if stalled == _PATIENCE or ess > 0.75 * self.count:
                    break
            if reached.sum() < _ELITE * possible.sum():
                logs = np.where(reached | _nearest(found.margin, possible, reached), relaxed, -np.inf)
            current = self._fit(batch.states, logs, target) or current
        return best or current

    def adapted(self, aim: Aim | None) -> Proposal:
        weighted = self.prior.improper or any(not term.required for term in self.prior.weight_terms)
        required = any(isinstance(s, Require) for s in self.program.graph.statements)
        parts = [self.base]
        if weighted or required:
            parts.append(self._refine(self.base, self._posterior, "fitted to the posterior"))
        if aim:
            start = Mixed(parts, [_DEFENSIVE, 1 - _DEFENSIVE]) if len(parts) > 1 else self.base
            aimed = self._refine(start, lambda states: self._quantity(aim, states), f"aimed at {aim.name}")
            parts += [aimed] * (aimed is not start)
        parts = list(dict.fromkeys(parts))
        if len(parts) == 1:
            return self.base
        # Self-normalising needs draws from the whole posterior as much as from the event.
        return Mixed(
            parts,
            [1.0, 1.0] if aim and not (weighted or required) else [0.2, *[1.8 / (len(parts) - 1)] * (len(parts) - 1)],
        )


def _nearest(margin: np.ndarray, possible: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """The draws with the largest margins. Those tied at the level stay out, if enough lie beyond it."""
    level = np.quantile(margin[possible], 1 - _ELITE, method="lower")
    beyond = possible & (reached | (margin > level))
    return beyond if beyond.sum() >= 20 else possible & (margin >= level)
