"""`compare`: evidence, Bayes factors and posterior probabilities of models."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppl.errors import Error, warn
from ppl.inference.settings import between
from ppl.inference.weighted.target import improper_sites, why_no_evidence
from ppl.results.posterior import Inputs, Posterior
from ppl.results.weights import LogWeights


def _named(results: Any) -> dict[Any, Posterior]:
    if isinstance(results, Posterior) or not isinstance(results, Mapping | list | tuple) or not results:
        hint = 'The form is ppl.compare({"line": post_1, "curve": post_2}).'
        raise Error("compare needs a mapping from names to results, or a list of results", hint=hint)
    for name, post in results.items() if isinstance(results, Mapping) else enumerate(results):
        if not isinstance(post, Posterior):
            raise Error(f"compare needs results of ppl.infer, but entry {name!r} is a {type(post).__name__}")
    if isinstance(results, Mapping):
        return dict(results)
    names = [Path(post._inputs.name).stem if post._inputs else "" for post in results]
    return dict(zip(names if all(names) and len(set(names)) == len(names) else range(len(names)), results, strict=True))


def _evidence(name: Any, post: Posterior) -> tuple[float, float]:
    reasons = [why_no_evidence(site) for site in improper_sites(post._origin[0])] if post._origin else []
    for reason in filter(None, [getattr(post, "_improper", ""), *reasons]):
        raise Error(f"in model {name!r}, {reason}", hint="Give it a proper prior.")
    if math.isnan(value := getattr(post, "log_evidence", math.nan)):
        hint = 'Use method="smc", or compare by leave-one-out fit with ppl.compare_loo.'
        raise Error(f"the result {name!r} is from {post.method}, which gives no evidence", hint=hint)
    return value, getattr(post, "log_evidence_se", math.nan)


def _observed(inputs: Inputs) -> np.ndarray:
    """Every observed value, in no particular order: two models may name or arrange their data differently."""
    arrays = [inputs.data[name] for name in inputs.observed] + list(inputs.given.values())
    values = np.concatenate([np.zeros(0), *[np.ravel(np.asarray(array, float)) for array in arrays]])
    return np.sort(values[~np.isnan(values)])


def _log_priors(prior: Any, names: Sequence[Any]) -> np.ndarray:
    if prior is None:
        return np.zeros(len(names))
    if isinstance(prior, Mapping) and set(prior) == set(names):
        prior = [prior[name] for name in names]
    if isinstance(prior, Mapping) or np.shape(prior) != (len(names),):
        raise Error(f"prior must have a probability for each model: {', '.join(map(str, names))}")
    return np.log([between("a prior probability", p) for p in prior])


def compare(results: Mapping[Any, Posterior] | Sequence[Posterior], prior: Any = None) -> Any:
    """A pandas table of models, the most probable first. Bayes factors are against the one with the most evidence.

    `results` come from `is`, `smc` or `rejection` on the same observations. `prior` gives the models' prior
    probabilities, by name or in order, up to a constant; they are equal otherwise.
    """
    import pandas as pd

    named = _named(results)
    evidence, errors = np.array([_evidence(name, post) for name, post in named.items()]).T
    observed = [(name, _observed(post._inputs)) for name, post in named.items() if post._inputs]
    for name, values in observed[1:]:
        if not np.array_equal(values, observed[0][1]):
            warn(
                f"The models {observed[0][0]!r} and {name!r} do not observe the same values, so their evidence cannot "
                "be compared as it stands. Latents held by given= count as observed."
            )
    probabilities = LogWeights(evidence + _log_priors(prior, list(named))).normalised
    # The slope of each probability by each log evidence.
    slopes = np.diag(probabilities) - np.outer(probabilities, probabilities)
    columns = {
        "log_evidence": evidence,
        "se": errors,
        "bayes_factor": np.exp(evidence - evidence.max()),
        "probability": probabilities,
        "probability_se": np.sqrt(slopes**2 @ errors**2),
    }
    return pd.DataFrame(columns, pd.Index(list(named), name="model")).sort_values(
        ["probability", "log_evidence"], ascending=False, kind="stable"
    )
