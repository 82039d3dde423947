"""Which elements a plot shows, and their draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.posterior import Posterior

_FEW_VALUES = 200  # a discrete variable with a wider range is drawn as a continuous one


@dataclass(frozen=True)
class Element:
    post: Posterior
    variable: str
    position: int

    @property
    def name(self) -> str:
        return self.post._element(self.variable, self.position)

    @property
    def draws(self) -> np.ndarray:
        """(chain, draw), with NaN for what does not exist or is infinite."""
        values = self.post[self.variable]
        index: Any = (..., *np.unravel_index(self.position, values.shape[2:]))
        own = values[index].astype(float)
        return np.where(np.isfinite(own), own, np.nan)


def present(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def is_discrete(values: np.ndarray) -> bool:
    values = present(values)
    return bool(values.size) and not (values % 1).any() and np.ptp(values) <= _FEW_VALUES and abs(values[0]) < 1e12


def _named(post: Posterior, name: str) -> list[Element]:
    """A variable, or one element as the summary spells it."""
    if not isinstance(name, str):
        raise Error(f"a plot takes names such as 'mu' or 'beta[0]', but got {type(name).__name__}")
    variable, positions = post._select(name)
    return [Element(post, variable, int(position)) for position in positions]


def default_names(post: Posterior) -> list[str]:
    """Latents that exist in some draw; or if there are none, whatever varies."""
    varying = {name: v.role for name, v in post._variables.items() if v.role != "constant" and len(v.positions)}
    return [name for name, role in varying.items() if role == "latent" and not np.isnan(post[name]).all()] or list(
        varying
    )


def choose(post: Posterior, names: Sequence[str], usual: int, most: int) -> list[Element]:
    """The named elements, `most` at most; without names, `usual` of them, shared fairly among the variables."""
    names = list(names[0]) if len(names) == 1 and isinstance(names[0], list | tuple) else names
    if names:
        chosen = [element for name in names for element in _named(post, name)]
        if len(chosen) > most:
            hint = f"Name some, as in '{chosen[0].name}'; plot.series shows a long vector."
            raise Error(f"this plot has room for {most} elements, but {len(chosen):,} are named", hint=hint)
    else:
        positions = {name: post._variables[name].positions for name in default_names(post)}
        turns = [
            (k, len(each), n, name)
            for n, (name, each) in enumerate(positions.items())
            for k in range(min(len(each), usual))
        ]
        picked = sorted((n, name, k) for k, _, n, name in sorted(turns)[:usual])
        chosen = [Element(post, name, int(positions[name][k])) for _, name, k in picked]
    if not chosen or not post._shape[1]:
        raise Error("there is nothing to plot: this result has no draws that vary")
    return chosen


def divergent(post: Posterior) -> np.ndarray:
    """(chain, draw)."""
    flags = np.zeros(post._shape, bool)
    for name, values in post.stats.items():
        if name.startswith("diverging") and np.shape(values) == flags.shape and post.method != "mala":
            flags |= values > 0
    return flags
