"""Importance sampling: draws from a proposal q, each weighted by the joint density over q."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.program import Program
from ppl.inference.progress import Progress
from ppl.inference.settings import Settings
from ppl.inference.weighted.adaptive import Adapter
from ppl.inference.weighted.coverage import find_gap
from ppl.inference.weighted.margins import Aim
from ppl.inference.weighted.outcome import COVER_HINT, all_vanished, check_weighted, result_of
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
        adapter = Adapter(rows)
        chosen = adapter.adapted(aimed)
        notes = [
            f"It was adapted over {adapter.rounds} rounds of {adapter.count:,} draws, which the estimates leave out."
        ]
    else:
        chosen, notes = proposal_of(program, proposal), []
    states, weights = _sample(chosen, rows, settings)
    if weights.vanished:
        raise all_vanished(rows, states, f"all {len(weights):,} draws have a weight of zero")
    warnings = _coverage(chosen, rows, states, weights, aimed) + _reliability(weights, "the weights", "Estimates")
    if aimed:
        with np.errstate(all="ignore"):
            terms = LogWeights(weights.logs + np.log(np.abs(rows.run(aimed.value, states))))
        if terms.vanished:
            warnings.append(f"{aim} was zero in every draw, so its mean and standard error say nothing but that.")
        else:
            warnings += _reliability(terms, f"the weighted values of {aim}", f"The estimate of {aim}")
    plan = [f"The proposal is {chosen.description}.", *notes]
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


def _reliability(weights: LogWeights, what: str, affected: str) -> list[str]:
    advice = 'Try a wider proposal, proposal="adaptive" or method="smc".'
    # A tail of any shape is harmless while its largest member is about as large as the rest.
    if weights.pareto_k > 0.5 and weights.normalised.max() * weights.ess > 5:
        return [
            f"Pareto k is {weights.pareto_k:.2f} for {what}, above 0.5, so their variance may be infinite (ESS "
            f"{weights.ess:,.0f}). {affected} may be off by more than the standard errors say. {advice}"
        ]
    if weights.ess < _FEWEST_EFFECTIVE:
        return [
            f"The effective sample size (ESS) of {what} is only {weights.ess:.0f} in {len(weights):,} draws. "
            f"{affected} may be off by more than the standard errors say. {advice} More draws may do too."
        ]
    return []
