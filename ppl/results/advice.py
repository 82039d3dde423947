"""Warnings about a run of Markov chains, each with what to try."""

from __future__ import annotations

import numpy as np

from ppl.errors import warn
from ppl.results import diagnostics
from ppl.results.posterior import Posterior

R_HAT_LIMIT, ESS_PER_CHAIN = 1.01, 100
_SCREENED_DRAWS, _BATCHES, _EXAMINED = 1000, 20, 6


def _suspicion(states: np.ndarray) -> np.ndarray:
    """Roughly ESS_PER_CHAIN over the effective size of each column, from batch means. It takes a few passes."""
    chains, draws, size = states.shape
    thinned = states[:, :: max(draws // _SCREENED_DRAWS, 1)]
    length = max(thinned.shape[1] // _BATCHES, 1)
    x = thinned[:, : thinned.shape[1] // length * length].reshape(-1, size)
    x = x - x.mean(0)
    worst = np.zeros(size)
    for values in (x, np.abs(x)):
        means = values.reshape(-1, length, size).mean(1)
        variance = np.einsum("ij,ij->j", values, values) / len(x) - means.mean(0) ** 2
        worst = np.fmax(worst, means.var(0) / variance)
    return worst * ESS_PER_CHAIN * length * chains / len(x)


def _mixing(post: Posterior, states: np.ndarray, columns: list[tuple[str, np.ndarray, np.ndarray]]) -> list[str]:
    """Every latent is screened, and the most suspect elements get the exact diagnostics."""
    chains, draws, _ = states.shape
    if draws < diagnostics.FEWEST_DRAWS:
        return [f"{draws} draws are too few to judge convergence."]
    suspicion = _suspicion(states)
    suspects = [
        (suspicion[c[k]], name, c[k], p[k]) for name, c, p in columns for k in np.argsort(-suspicion[c])[:_EXAMINED]
    ]
    suspects = sorted([s for s in suspects if s[0] > 0.3], reverse=True)[: _EXAMINED * chains]
    if not suspects:
        return []
    x = np.ascontiguousarray(np.moveaxis(states[..., [column for _, _, column, _ in suspects]], 2, 0))
    names = [post._element(name, position) for _, name, _, position in suspects]
    r_hat, ess = np.nan_to_num(diagnostics.r_hat(x)), np.fmin(diagnostics.ess_bulk(x), diagnostics.ess_tail(x))
    found = []
    if r_hat.max() > R_HAT_LIMIT:
        found.append(
            f"The chains disagree: R-hat is {min(r_hat.max(), 999):.3f} for {names[np.argmax(r_hat)]}, "
            f"above {R_HAT_LIMIT}. Do not trust these estimates yet. Try more warmup and draws, "
            "and look for several modes or labels that can swap."
        )
    if ess.min() < ESS_PER_CHAIN * chains:
        found.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {names[np.argmin(ess)]}; aim for "
            f"{ESS_PER_CHAIN * chains}. Try more draws, or another method."
        )
    return found


def _stuck(states: np.ndarray, columns: list[tuple[str, np.ndarray, np.ndarray]]) -> bool:
    return (
        states.shape[1] > 20
        and bool(columns)
        and bool((states[:, :1] == states[:, 1 :: max(states.shape[1] // 50, 1)]).all())
    )


def advise(post: Posterior, states: np.ndarray, columns: list[tuple[str, np.ndarray, np.ndarray]]) -> None:
    """Record and issue the warnings. `columns` says which columns of `states` hold which elements."""
    total = states.shape[0] * states.shape[1]
    found = []
    divergences = int(sum(values.sum() for name, values in post.stats.items() if name.startswith("diverging")))
    if divergences and post.method != "mala":
        found.append(
            f"{divergences} of {total} transitions diverged, so the draws may miss part of the posterior. Try "
            "target_accept=0.95, or a non-centred form (x = mean + sd * raw); a hard `require` also causes divergences."
        )
    deep = int(np.sum(post.stats.get("reached_max_treedepth", 0)))
    if deep > total / 20:
        found.append(
            f"{deep} of {total} trajectories were cut short. "
            "Try a larger max_depth, or check that the posterior is proper."
        )
    if states.shape[2]:
        with np.errstate(all="ignore"):
            found += _mixing(post, states, columns)
        if _stuck(states, columns):
            found.append("No chain moved. Unless the posterior is a single point, try another method or init=.")
    for message in found:
        post.warnings.append(message)
        warn(message)
