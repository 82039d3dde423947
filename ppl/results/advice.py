"""Warnings about a run of Markov chains, each with what to try."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ppl.results import diagnostics
from ppl.results.posterior import Posterior

R_HAT_LIMIT, ESS_PER_CHAIN = 1.01, 100
_SUSPECT_R_HAT, _SUSPECT_ESS = 1.007, 1.6  # the screen is rough, so it errs on the side of suspicion
_FAR_APART = 1.05  # an R-hat that is no accident
_EXAMINED, _MOST_PERMUTED = 4, 200


@dataclass(frozen=True)
class Watched:
    """The columns of the stored rows that diagnostics look at, with the variable and flat position of each."""

    columns: np.ndarray
    owners: np.ndarray  # into `names`
    positions: np.ndarray
    discrete: np.ndarray
    names: tuple[str, ...]

    @staticmethod
    def of(variables: list[tuple[str, np.ndarray, np.ndarray]], discrete: Collection[str] = ()) -> Watched:
        """From each variable's name, columns and positions."""
        columns, positions = (np.concatenate([np.zeros(0, int), *[v[k] for v in variables]]) for k in (1, 2))
        owners = np.repeat(np.arange(len(variables)), [len(v[1]) for v in variables])
        names = tuple(v[0] for v in variables)
        return Watched(columns, owners, positions, np.array([name in discrete for name in names], bool)[owners], names)

    def element(self, post: Posterior, k: int) -> str:
        return post._element(self.names[self.owners[k]], self.positions[k])

    def series(self, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """(element, chain, draw)"""
        return np.stack([rows[..., column] for column in self.columns[chosen]])

    def smallest_ess(self, rows: np.ndarray) -> float:
        """Bulk or tail, exactly as the summary has them, leaving out the elements that are settled."""
        if rows.shape[1] < diagnostics.FEWEST_DRAWS:
            return 0.0
        smallest, step = np.inf, max(2**20 // (rows.shape[0] * rows.shape[1]), 1)
        for first in range(0, len(self.columns), step):
            with np.errstate(all="ignore"):
                x = self.series(rows, np.arange(first, min(first + step, len(self.columns))))
                found = _ess(x)[~diagnostics.settled(x)]
            smallest = np.fmin.reduce(found, initial=smallest)
        return float(smallest)


def _ess(x: np.ndarray) -> np.ndarray:
    return np.fmin(diagnostics.ess_bulk(x), diagnostics.ess_tail(x))


def _r_hat(x: np.ndarray) -> np.ndarray:
    return np.fmax(diagnostics.r_hat(x), 0)


def _worst(badness: np.ndarray, suspect: float, certain: float, discrete: np.ndarray) -> np.ndarray:
    """The elements worth an exact look. Two are enough if they are sure to fail; continuous ones say the most."""
    suspects = np.flatnonzero(badness > suspect)
    suspects = suspects[np.argsort(-badness[suspects])]
    sure = suspects[badness[suspects] > certain]
    if not discrete[sure].all():
        return sure[~discrete[sure]][:2]
    return sure[:2] if len(sure) else suspects[:_EXAMINED]


def _is_permuted(rows: np.ndarray, watched: Watched, owner: int) -> bool:
    """Whether the chains agree on this array once each has its elements put in the order of their means."""
    own = np.flatnonzero(watched.owners == owner)
    if watched.discrete[own[0]] or not 1 < len(own) <= _MOST_PERMUTED:
        return False
    x = watched.series(rows[:, :: max(rows.shape[1] // 250, 1)], own)
    order = np.argsort(x.mean(2), axis=0)
    relabelled = np.take_along_axis(x, order[..., None], 0)
    return bool((order != order[:, :1]).any() and _r_hat(relabelled).max() < _FAR_APART)


def _disagreement(element: str, r_hat: float, chains: int) -> str:
    who = "The chains" if chains > 1 else "The halves of the chain"
    evidence = (
        f"R-hat is {r_hat:.3f} for {element}, above {R_HAT_LIMIT}"
        if r_hat < 100
        else f"R-hat is infinite for {element}, as they are stuck at different values"
    )
    return (
        f"{who} disagree: {evidence}. Do not trust these estimates yet. "
        "Try more warmup and draws, and look for several modes or labels that can swap."
    )


def _mixing(post: Posterior, rows: np.ndarray, watched: Watched) -> Iterator[str]:
    """Every element is screened, and the most suspect get the exact diagnostics."""
    chains, draws, _ = rows.shape
    if draws < diagnostics.FEWEST_DRAWS:
        yield f"{draws} draw{'s are' if draws != 1 else ' is'} too few to judge convergence. Try more draws."
        return
    rough_r_hat, rough_ess = (values[watched.columns] for values in diagnostics.screen(rows))
    if np.isnan(rough_ess).all() and draws > 20 and (rows == rows[:, :1]).all():
        yield "No chain moved. Unless the posterior is a single point, try another method or init=."
    suspects = _worst(rough_r_hat, _SUSPECT_R_HAT, _FAR_APART, watched.discrete)
    if len(suspects) and draws >= 2 * diagnostics.SCREENED_DRAWS:  # the draws that were skipped clear most of them
        suspects = suspects[diagnostics.screen(rows[..., watched.columns[suspects]], draws)[0] > _SUSPECT_R_HAT]
    if len(suspects):
        r_hat = _r_hat(watched.series(rows, suspects))
        worst = suspects[r_hat.argmax()]
        if r_hat.max() > _FAR_APART and _is_permuted(rows, watched, watched.owners[worst]):
            name = watched.names[watched.owners[worst]]
            yield (
                f"The chains find the same values of {name} in different orders, as when a mixture's labels swap. "
                f"Estimates and diagnostics of {name}, and of all else that depends on the labels, mean nothing. "
                f"Use quantities that do not, such as sort({name}), and check their R-hat; or try an Ordered prior."
            )
            return
        if r_hat.max() > R_HAT_LIMIT:
            yield _disagreement(watched.element(post, worst), r_hat.max(), chains)
    wanted = ESS_PER_CHAIN * chains
    if len(suspects := _worst(wanted / rough_ess, 1 / _SUSPECT_ESS, 2, watched.discrete)):
        ess = _ess(watched.series(rows, suspects))
        if ess.min() < wanted:
            yield (
                f"The effective sample size (ESS) is only {ess.min():.0f} for "
                f"{watched.element(post, suspects[ess.argmin()])}; aim for {wanted}. "
                f"Try more draws, target_ess={wanted}, or another method."
            )


def _trajectories(post: Posterior) -> Iterator[str]:
    total = post._shape[0] * post._shape[1]
    divergences = sum(np.count_nonzero(values) for name, values in post.stats.items() if name.startswith("diverging"))
    if divergences and post.method != "mala":
        yield (
            f"{divergences} of {total} transitions diverged, so the draws may miss part of the posterior. Try "
            "target_accept=0.95, or a non-centred form (x = mean + sd * raw); a hard `require` also causes divergences."
        )
    deep = np.count_nonzero(post.stats.get("reached_max_treedepth", 0))
    if deep > total / 20:
        yield (
            f"{deep} of {total} trajectories were cut short. "
            "Try a larger max_depth, or check that the posterior is proper."
        )


def advise(post: Posterior, rows: np.ndarray, watched: Watched) -> None:
    """Record and issue the warnings about these stored rows, (chain, draw, column)."""
    found = list(_trajectories(post))
    if len(watched.columns):
        with np.errstate(all="ignore"):
            found += _mixing(post, rows, watched)
    for message in found:
        post._warn(message)
