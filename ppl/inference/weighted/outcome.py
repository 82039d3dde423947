"""What the weighted methods share at their end: the result, and the errors for weights that are of no use."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ppl.errors import Error
from ppl.graph.context import show_number
from ppl.graph.evaluate import Instances
from ppl.graph.model import Require, Site
from ppl.inference.posterior import posterior_of
from ppl.inference.settings import Settings
from ppl.inference.weighted.rows import Rows
from ppl.inference.weighted.target import improper_sites, why_no_evidence
from ppl.results.weighted import WeightedPosterior
from ppl.results.weights import LogWeights
from ppl.runtime.resampling import ancestors_of

Result = TypeVar("Result", bound=WeightedPosterior)
COVER_HINT = 'Widen it, or mix it with the prior: proposal=[yours, "prior"].'
RARE_HINT = 'If they are only rare, use method="smc", or method="is" with proposal="adaptive".'
_EXAMINED = 20


class Vanished(Error):
    """No draw has any weight."""


def check_weighted(rows: Rows, states: np.ndarray, logs: np.ndarray) -> None:
    """Raise the error of any mistake that the model makes in a state that counts."""
    counted = logs > -np.inf
    rows.program.check(states if counted.all() else states[counted])
    if (logs == np.inf).any():
        raise _blame(rows, states[logs == np.inf], "a draw has an infinite weight", "Is the model's integral finite?")


def all_vanished(rows: Rows, states: np.ndarray, lead: str, hint: str = "") -> Error:
    found = _blame(rows, states, lead, f"Check that the data and the conditions are possible. {hint}".strip())
    return Vanished(found.message, found.span, found.hint)


def _blame(rows: Rows, states: np.ndarray, lead: str, hint: str) -> Error:
    """Names the statement that most often has no finite value."""
    program, failures = rows.program, Counter[tuple[str, object]]()
    for state in states[:_EXAMINED]:
        memory = program.with_stored(program.graph.memory(state))
        for term in program.whole_terms:
            instances, source = Instances(term.scope, memory), term.source
            instances.keep(~np.isfinite(instances(term.log_value)))
            if instances.count and isinstance(source, Site):
                at = instances.one(0)
                index = f"[{', '.join(show_number(at(i)) for i in source.index)}]" if source.index else ""
                value = f" = {show_number(at(source.value.body))}" if source.observed and not source.value.rank else ""
                failures[
                    f"{source.name}{index}{value} has no finite log density under {source.dist.name}", source.span
                ] += 1
            elif instances.count:
                what = "this requirement fails" if isinstance(source, Require) else "this factor is not finite"
                failures[what, source.span] += 1
    for (what, span), _ in failures.most_common(1):
        return Error(f"{lead}: most often, {what}", span, hint)  # type: ignore[arg-type]
    return Error(f"{lead}: the proposal's draws lie outside the model's support", hint=hint)


def result_of(
    kind: type[Result],
    rows: Rows,
    settings: Settings,
    states: np.ndarray,
    weights: LogWeights,
    evidence: tuple[float, float],
    plan: Sequence[str],
    warnings: Sequence[str],
) -> Result:
    program = rows.program
    picks = rows.generator.permutation(ancestors_of(rows.stream, weights.scaled, settings.draws or len(weights)))
    post = kind(posterior_of(program, states[None], settings.method), weights, picks, *evidence)
    post.plan += plan
    for site in improper_sites(program)[:1]:
        post._improper = why_no_evidence(site)
        # With no data, the model is a density to be integrated, and its constant is the user's to choose.
        if any(site.observed for site in program.graph.sites):
            post._evidence = (np.nan, np.nan)
    unused = {"warmup": settings.warmup, "init": settings.init, "thin": settings.thin if settings.thin > 1 else None}
    unused |= {} if settings.method == "smc" else {"chains": settings.chains}
    if ignored := [f"{name}=" for name, value in unused.items() if value is not None]:
        post._warn(f"{settings.method} has no use for {' or '.join(ignored)}, which it ignored.")
    for message in warnings:
        post._warn(message)
    return post
