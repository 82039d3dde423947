"""Importance sampling: draws from a proposal q, each weighted by the joint density over q."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.program import Program
from ppl.inference.running.progress import Progress
from ppl.inference.settings import Settings
from ppl.inference.weighted.adaptive import Adapted, adapt
from ppl.inference.weighted.aim import Aim
from ppl.inference.weighted.coverage import find_gap
from ppl.inference.weighted.outcome import COVER_HINT, RARE_HINT, all_vanished, check_weighted, result_of
from ppl.inference.weighted.proposals import Proposal, proposal_of
from ppl.inference.weighted.rows import Rows
from ppl.results.importance import ImportancePosterior
from ppl.results.weights import LogWeights

DRAWS = 10_000
_BATCH_FLOATS = 2**19
_FEWEST_EFFECTIVE, _MOST_MISSED = 100, 0.01


def importance(
    program: Program, settings: Settings, *, proposal: Any = None, aim: str | None = None
) -> ImportancePosterior:
    """`aim` names the quantity that matters most. Unless there is a proposal, one is adapted to it."""
    rows, aimed = Rows(program, settings.seed), None if aim is None else Aim(program, aim)
    if (isinstance(proposal, str) and proposal == "adaptive") or (proposal is None and aimed):
        adapted = adapt(rows, settings.seed, aimed)
    else:
        adapted = Adapted(proposal_of(program, proposal), 0, {})
    chosen = adapted.proposal
    states, weights = _sample(chosen, rows, settings)
    if weights.vanished:
        raise all_vanished(rows, states, f"all {len(weights):,} draws have a weight of zero", RARE_HINT)
    warnings = _coverage(chosen, rows, states, weights, aimed) + _reliability(adapted, rows, weights, None)
    if aimed:
        with np.errstate(invalid="ignore"):
            warnings += _reliability(adapted, rows, LogWeights(weights.logs + aimed.log_size(rows, states)), aimed)
    plan = [f"The proposal is {chosen.description}."]
    if adapted.rounds:
        plan.append(f"It was adapted over {adapted.rounds} rounds, whose draws the estimates leave out.")
    evidence = (weights.log_mean, weights.log_mean_se)
    return result_of(ImportancePosterior, rows, settings, states, weights, evidence, plan, warnings)


def _sample(proposal: Proposal, rows: Rows, settings: Settings) -> tuple[np.ndarray, LogWeights]:
    count, step = settings.draws or DRAWS, max(_BATCH_FLOATS // (len(rows.blank) + 8), 64)
    states, logs = rows.new(count), np.empty(count)
    with Progress(settings.method, count, settings.progress) as progress:
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            states[part], logs[part] = proposal.weighted(rows, part.stop - first)
            check_weighted(rows, states[part], logs[part])
            progress.show(part.stop)
    return states, LogWeights(logs)


def _coverage(proposal: Proposal, rows: Rows, states: np.ndarray, weights: LogWeights, aim: Aim | None) -> list[str]:
    gap = find_gap(proposal, rows, states, weights)
    if gap is None:
        return []
    share = math.exp(gap.log_mass - np.logaddexp(gap.log_mass, weights.log_mean))
    message = f"proposal never draws some states that the model allows, such as {gap.example}"
    if aim and not rows.run(aim.value, gap.states).any():
        return [f'The {message}. {aim.name} is zero there, so plain_mean("{aim.name}") holds; nothing else does.']
    if share > _MOST_MISSED:
        hint = f"{COVER_HINT} For the plain estimate of a quantity that is zero there, name it with aim=."
        raise Error(f"the {message}; they hold about {share:.0%} of the posterior", hint=hint)
    return [f"The {message}. The estimates and the evidence leave those out. {COVER_HINT}"]


def _unreached(adapted: Adapted, rows: Rows, weights: LogWeights, aim: Aim | None) -> float:
    """The share of the target that lies where weights are larger than any that was drawn."""
    if (scouts := adapted.scouts.get(aim)) is None:
        return 0.0
    logs = adapted.proposal.log_weights(rows, scouts) + (aim.log_size(rows, scouts) if aim else 0.0)
    return float(np.mean(logs > weights.largest + 0.1))


def _reliability(adapted: Adapted, rows: Rows, weights: LogWeights, aim: Aim | None) -> list[str]:
    """For an aim, `weights` are the weights times its size."""
    if aim and weights.vanished:
        return [f"{aim.name} was zero in every draw, so its mean and standard error say nothing but that."]
    what = f"the weighted values of {aim.name}" if aim else "the weights"
    doubt = f"{f'The estimate of {aim.name}' if aim else 'Estimates'} may be off by more than the standard errors say."
    advice = "Try more draws, or" if adapted.rounds else 'Try more draws, a wider proposal, proposal="adaptive" or'
    advice += f' method="smc"{", whose evidence with a `require` is the probability of that event" if aim else ""}.'
    # A tail of any shape is harmless while its largest member is about as large as the rest.
    if weights.pareto_k > 0.5 and weights.normalised.max() * weights.ess > 5:
        cause = f"Pareto k is {weights.pareto_k:.2f} for {what}, above 0.5, so their variance may be infinite"
        return [f"{cause} (ESS {weights.ess:,.0f}). {doubt} {advice}"]
    if weights.ess < _FEWEST_EFFECTIVE:
        cause = f"The effective sample size (ESS) of {what} is only {weights.ess:.0f} in {len(weights):,} draws"
        return [f"{cause}. {doubt} {advice}"]
    if (missed := _unreached(adapted, rows, weights, aim)) > max(2 * weights.log_mean_se, _MOST_MISSED):
        cause = f"A run of SMC found about {missed:.0%} of the mass of {what} where the proposal hardly draws"
        return [f"{cause}. {doubt} {advice}"]
    return []
