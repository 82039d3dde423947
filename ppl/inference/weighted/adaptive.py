"""An adaptive proposal: a heavy-tailed mixture, refined over rounds of drawing, weighting and fitting again.

The first fit is to the particles of one run of the SMC sampler. A fit that had to find its own way from the prior
would shrink too soon and lose modes on the way, and nothing in the weights would show it. The estimates use only
fresh draws from the last proposal, so adaptation does not bias them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ppl.compiler.unconstrained import refuse_atoms
from ppl.errors import Error
from ppl.inference.plan import fixed_dimension
from ppl.inference.program import Program
from ppl.inference.weighted.aim import Aim
from ppl.inference.weighted.bridge import Bridge
from ppl.inference.weighted.coordinates import Coordinates, coordinates_of
from ppl.inference.weighted.fitting import Bins, Fit, fit, refit
from ppl.inference.weighted.outcome import Vanished
from ppl.inference.weighted.proposals import FromPrior, Mixed, Proposal, log_ratio
from ppl.inference.weighted.rows import Batch, Rows
from ppl.inference.weighted.target import Prior
from ppl.inference.weighted.tempering import Sampler, Shape
from ppl.results.weights import LogWeights, power_for_ess

_DEFENSIVE = 0.1  # the prior's share, which bounds the weights wherever the likelihood is bounded
_CHAIN_LENGTH, _MOST_ROUNDS, _PATIENCE, _MOST_DIMENSIONS = 8, 10, 2, 1000
_FAR = 1e100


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


@dataclass
class Adapted:
    proposal: Proposal
    rounds: int
    scouts: dict[Aim | None, np.ndarray]  # SMC's particles for the posterior, and for the aim


class _Adapter:
    def __init__(self, rows: Rows, seed: np.random.SeedSequence) -> None:
        self.rows, self.program, self.seed = rows, rows.program, seed
        self.coordinates = coordinates_of(self.program)
        size = self.coordinates.size + len(self.coordinates.discrete)
        if size > _MOST_DIMENSIONS:
            raise Error(f"{size:,} dimensions are too many to fit a proposal in", hint='Use method="smc".')
        self.count = min(4000 + 200 * size, 30_000)
        self.prior = self.program.cached("wide prior", lambda: Prior(self.program, wide=True))
        self.result = Adapted(FromPrior(self.prior), 0, {})

    def _scout(self, aim: Aim | None) -> np.ndarray:
        key = ("scouting", aim and aim.name)
        bridge = self.program.cached(key, lambda: Bridge(self.program, "auto", more=aim.terms if aim else ()))
        shape = Shape(min(self.count, 8000) // _CHAIN_LENGTH, _CHAIN_LENGTH, 0.5)
        run = Sampler(bridge, Rows(bridge.program, self.seed.spawn(1)[0]), shape, lambda _: None).run()
        return np.ascontiguousarray(run.states)

    def _points(self, states: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coordinates and weights. Uneven weights are raised to a power below one, lest a few draws decide the fit."""
        free, whole = self.coordinates.of(self.rows, states)
        usable = np.isfinite(logs) & (np.abs(free) < _FAR).all(1)
        logs = logs[usable]
        if not len(logs):
            raise Error("the posterior lies too far out to fit a proposal to", hint="Is the model's integral finite?")
        return free[usable], whole[usable], LogWeights(power_for_ess(logs, len(logs) / 10) * logs).scaled

    def _refined(self, first: Fit, log_target: Callable[[np.ndarray], np.ndarray]) -> Fit:
        current, best, best_ess, stalled = first, first, 0.0, 0
        for _ in range(_MOST_ROUNDS):
            self.result.rounds += 1
            proposal = Fitted(self.coordinates, current, "")
            batch = proposal.draw(self.rows, self.count)
            logs = log_ratio(log_target(batch.states), proposal.log_density(self.rows, batch.states))
            logs[~(batch.valid & (logs < np.inf))] = -np.inf
            ess = LogWeights(logs).ess
            stalled = 0 if ess > 1.05 * best_ess else stalled + 1
            best, best_ess = (current, ess) if ess > best_ess else (best, best_ess)
            if stalled == _PATIENCE or np.isfinite(logs).sum() < self.count / 100:
                break
            current = refit(current, *self._points(batch.states, logs))
        return best

    def fitted(self, aim: Aim | None) -> Proposal:
        def log_target(states: np.ndarray) -> np.ndarray:
            log_joint = self.rows.run(self.program.log_joint, states)
            return log_joint + aim.log_size(self.rows, states) if aim else log_joint

        coordinates, states = self.coordinates, self._scout(aim)
        self.result.scouts[aim] = states
        free, whole, weights = self._points(states, np.zeros(len(states)))
        bins = Bins.around(whole, coordinates.low[coordinates.discrete], coordinates.high[coordinates.discrete])
        found = self._refined(fit(free, whole, weights, bins, self.rows.generator), log_target)
        return Fitted(coordinates, found, f"aimed at {aim.name}" if aim else "fitted to the posterior")


def _refuse_unfit(program: Program) -> None:
    fixed_dimension(program, "an adaptive proposal")
    for latent in program.graph.latents.values():
        for site in latent.sites:
            refuse_atoms(site)


def adapt(rows: Rows, seed: np.random.SeedSequence, aim: Aim | None) -> Adapted:
    _refuse_unfit(rows.program)
    adapter = _Adapter(rows, seed)
    result, weighted = adapter.result, any(term.reads for term in adapter.prior.weight_terms)
    parts = [adapter.fitted(None)] if weighted and rows.program.graph.latents else []
    if aim:
        with suppress(Vanished):  # the estimate of zero then gets a warning
            parts.append(adapter.fitted(aim))
    if parts:
        # Self-normalising needs draws from the whole posterior as much as from the event.
        share = _DEFENSIVE if weighted else 0.3
        result.proposal = Mixed([result.proposal, *parts], [share, *[(1 - share) / len(parts)] * len(parts)])
    return result
