"""Warnings that only a run across models can call for."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ppl.results.jumps import JumpPosterior

_FEWEST_JUMPS = 10  # in each chain
_PRESSING = 0.05  # the probability of the upper bound
_R_HAT_LIMIT, _FEWEST_DRAWS, _WATCHED_ELEMENTS = 1.05, 200, 8


def _jumps(post: JumpPosterior, name: str, by_existence: bool) -> np.ndarray | None:
    """How often each chain changed this variable between draws; None if there is nothing to judge by."""
    if name not in post:
        own = [v.sum(1) for key, v in post.stats.items() if key.startswith("accepted ") and key.endswith(f"({name})")]
        return np.sum(own, axis=0) if own else None
    values = post[name].reshape(*post._shape, -1)
    absent = np.isnan(values)
    if not by_existence and absent.all(2).mean() > 0.9:  # it belongs to an unlikely model
        return None
    values = absent if by_existence else np.where(absent, -np.inf, values)
    return np.sum((values[:, 1:] != values[:, :-1]).any(2), axis=1)


def _rare_jumps(post: JumpPosterior) -> Iterator[str]:
    space = post._space
    for name in [*[name for name, (low, high) in space.controls.items() if low < high], *space.unexplained]:
        jumps = _jumps(post, name, name in space.unexplained)
        if jumps is not None and jumps.min() < _FEWEST_JUMPS:
            what = f"the existence of {name}" if name in space.unexplained else name
            how = "never changed" if not jumps.any() else f"changed only {jumps.min():.0f} times in one chain"
            advice = "weights= that favour the rare models" if space.members else "moves= of your own"
            yield (
                f"The chain rarely jumps: {what} {how}. Either one model has nearly all the probability, or the "
                f"jumps cannot reach the others and the probabilities are wrong. Try more draws, or {advice}."
            )


def _bounds(post: JumpPosterior, lengths: Collection[str]) -> Iterator[str]:
    for name in [name for name in lengths if name in post]:
        low, high = post._space.controls[name]
        share = float(np.mean(post[name] == high))
        if high - low > 1 and share > _PRESSING:
            yield (
                f"The chain presses against the upper bound of {name}: it is {high} in {share:.0%} of the draws. "
                "If that bound is only a convenience, raise it."
            )


def _disagreement(post: JumpPosterior) -> Iterator[str]:
    """The driver's own diagnostics pass over whatever does not always exist."""
    for name in [name for name in post._space.dependents if name in post and post[name].size]:
        counts = (~np.isnan(post[name].reshape(*post._shape, -1))).sum(1).min(0)
        watched = np.argsort(-counts, kind="stable")[:_WATCHED_ELEMENTS]
        if len(watched := watched[counts[watched] >= _FEWEST_DRAWS]):
            r_hat = np.nan_to_num(post._each(name, {"r_hat": post._columns["r_hat"]}, watched)["r_hat"])
            if r_hat.max() > _R_HAT_LIMIT:
                element = post._element(name, watched[r_hat.argmax()])
                yield (
                    f"The chains disagree where {element} exists: R-hat is {min(r_hat.max(), 999):.3f}. "
                    "Try more warmup and draws, and look for several modes or labels that can swap."
                )
                return


def review(post: JumpPosterior, lengths: Collection[str]) -> None:
    """`lengths` names the controls that count elements."""
    for message in [*_rare_jumps(post), *_bounds(post, lengths), *_disagreement(post)]:
        post._warn(message)
