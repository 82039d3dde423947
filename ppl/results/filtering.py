"""The result of a particle filter."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.results.posterior import Posterior, Variable

SAVED_LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
Arrays = dict[str, np.ndarray]


def levels_of(q: Any) -> list[float]:
    levels = list(q) if isinstance(q, Sequence | np.ndarray) and np.ndim(q) == 1 else [q]
    if not levels or not all(isinstance(p, numbers.Real) and 0 <= float(p) <= 1 for p in levels):
        raise Error(f"a quantile's level must be a number from 0 to 1, or a list of them, but it is {q!r}")
    return [float(p) for p in levels]


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """(level, column), for values (particle, column): the smallest value that has each share of the weight."""
    values, weights = values[weights > 0], weights[weights > 0]
    result = np.empty((len(levels), values.shape[1]))
    for k, column in enumerate(values.T):
        order = np.argsort(column)
        reached = np.cumsum(weights[order])
        result[:, k] = column[order[np.searchsorted(reached, np.multiply(levels, reached[-1]))]]
    return result


def no_filtering_distribution(name: object, known: Sequence[str]) -> Error:
    hint = f"Only what runs along time and depends on the latest states has one: {', '.join(known)}."
    return Error(f"there is no filtering distribution of '{name}'", hint=did_you_mean(name, known, hint))


@dataclass(eq=False, repr=False)
class Filtered:
    """Each step's values given the observations up to that step. Every array has a row for each step."""

    _means: Arrays
    _sds: Arrays
    ess: np.ndarray  # of the weights, before any resampling
    resampled: np.ndarray  # whether the step began with resampling
    log_predictive: np.ndarray  # the log density of the step's observations given the earlier ones
    _quantiles: dict[str, dict[float, np.ndarray]] = field(default_factory=dict)
    _replay: Callable[[Sequence[str], Sequence[float]], Arrays] | None = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._means)

    def _known(self, name: str) -> str:
        if not isinstance(name, str) or name not in self._means:
            raise no_filtering_distribution(name, list(self))
        return name

    def mean(self, name: str) -> np.ndarray:
        return self._means[self._known(name)].copy()

    def sd(self, name: str) -> np.ndarray:
        return self._sds[self._known(name)].copy()

    def quantile(self, name: str, q: Any) -> np.ndarray:
        """A list of levels adds a first axis. New levels cost one more pass of the filter."""
        levels = levels_of(q)
        self._find([self._known(name)], levels)
        found = np.array([self._quantiles[name][level] for level in levels])
        return found if np.ndim(q) else found[0]

    def _find(self, names: Sequence[str], levels: Sequence[float]) -> None:
        names = [name for name in names if not self._quantiles.setdefault(name, {}).keys() >= set(levels)]
        if not names:
            return
        if self._replay is None:
            held = ", ".join(f"{level:g}" for level in sorted(self._quantiles[names[0]]))
            raise Error(f"a saved result has only these quantiles: {held}", hint="Ask for others before saving.")
        wanted = sorted({*levels, *SAVED_LEVELS})
        for name, values in self._replay(names, wanted).items():
            self._quantiles[name].update(zip(wanted, values, strict=True))

    def _record(self) -> dict[str, Any]:
        self._find(list(self), SAVED_LEVELS)
        quantiles = {name: [list(found), np.array(list(found.values()))] for name, found in self._quantiles.items()}
        steps = {"ess": self.ess, "resampled": self.resampled, "log_predictive": self.log_predictive}
        return {"means": self._means, "sds": self._sds, "quantiles": quantiles, **steps}

    @staticmethod
    def _of(record: Mapping[str, Any]) -> Filtered:
        quantiles = {name: dict(zip(*pair, strict=True)) for name, pair in record["quantiles"].items()}
        steps = record["ess"], record["resampled"], record["log_predictive"]
        return Filtered(record["means"], record["sds"], *steps, quantiles)

    def __repr__(self) -> str:
        return f"<filtering distributions of {', '.join(self)} in {len(self.ess):,} steps>"


@dataclass(eq=False)
class Replicates:
    """Small independent filters, each with a `share` of the particles. Their spread gives the standard errors."""

    share: float
    log_evidence_se: float
    paths: Posterior | None  # a chain for each; None if some lost all their weight


class FilterPosterior(Posterior):
    """`post["x"]` holds smoothed paths, a chain for each run. They and the errors are computed when first used."""

    filtered: Filtered
    _log_evidence: float
    _particles: int
    _replicate: Callable[[], Replicates]

    @cached_property
    def _replicates(self) -> Replicates:
        return self._replicate()

    @property
    def log_evidence(self) -> float:
        """The log of an unbiased estimate of the integral of the joint density."""
        return self._log_evidence

    @property
    def log_evidence_se(self) -> float:
        return self._replicates.log_evidence_se

    def _each(
        self, name: str, columns: Mapping[str, Callable[[np.ndarray], np.ndarray]], positions: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Statistics see one chain: the paths, and then those of the replicates if an error is wanted."""
        variable, parts = self._variable(name), [self[name]]
        if not {"mcse", "ess"}.isdisjoint(columns) and self._replicates.paths is not None:
            parts.append(self._replicates.paths[name])
        parts = [part.reshape(1, part.shape[0] * part.shape[1], *variable.shape) for part in parts]
        joined: Variable = replace(variable, compute=lambda: np.concatenate(parts, axis=1) if parts[1:] else parts[0])
        return Posterior({name: joined}, joined.draws.shape[:2], self.method, {})._each(name, columns, positions)

    @property
    def _columns(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        count, plain = math.prod(self._shape), super()._columns

        def own(column: str, x: np.ndarray) -> np.ndarray:
            return plain[column](x[..., :count])

        def mcse(x: np.ndarray) -> np.ndarray:
            replicates = self._replicates
            if replicates.paths is None:
                return np.full(len(x), np.nan)
            means = np.nanmean(x[:, 0, count:].reshape(len(x), *replicates.paths._shape), axis=2)
            return np.maximum(means.std(1, ddof=1) * math.sqrt(replicates.share), own("sd", x) / math.sqrt(count))

        columns = {column: partial(own, column) for column in ("mean", "sd", "q5", "q50", "q95")}
        return {**columns, "mcse": mcse, "ess": lambda x: (own("sd", x) / mcse(x)) ** 2}

    def _heading(self) -> str:
        runs, draws = self._shape
        error = self.log_evidence_se
        decimals = min(max(1 - math.floor(math.log10(error)), 1), 6) if 0 < error < math.inf else 3
        return (
            f"{self.method}: {f'{runs} filters' if runs > 1 else 'a filter'} of {self._particles:,} particles, "
            f"{runs * draws:,} smoothed paths; log evidence {self.log_evidence:.{decimals}f} (se {error:.{decimals}f})"
        )

    def _footer(self) -> list[str]:
        ess, resampled = self.filtered.ess, self.filtered.resampled
        return [
            f"The filter's ESS is lowest at step {ess.argmin()}: {ess.min():,.0f}. "
            f"It resampled in {resampled.sum():,} of {len(ess):,} steps.",
            *super()._footer(),
        ]

    def _extras(self) -> dict[str, Any]:
        replicates = self._replicates
        paths = replicates.paths and Posterior(
            {name: replicates.paths._variable(name) for name in self}, replicates.paths._shape, self.method, {}
        )
        return {
            "filtered": self.filtered._record(),
            "particles": self._particles,
            "numbers": np.array([self._log_evidence, replicates.share, replicates.log_evidence_se]),
            "replicates": paths,
        }

    def _restore(self, extras: Mapping[str, Any]) -> None:
        self.filtered, self._particles = Filtered._of(extras["filtered"]), extras["particles"]
        self._log_evidence, share, error = map(float, extras["numbers"])
        self._replicates = Replicates(share, error, extras["replicates"])
