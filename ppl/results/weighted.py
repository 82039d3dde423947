"""The result of a method that weights its draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.posterior import Posterior, Variable
from ppl.results.weights import LogWeights

_PARTICLES = "particles."  # the prefix of weighted values among the stored extras


class WeightedPosterior(Posterior):
    """`post["x"]` holds resampled, equally weighted draws. Estimates use all the particles and their weights."""

    _improper = ""  # why the evidence means nothing, if a prior is improper

    def __init__(
        self,
        particles: Posterior,
        weights: LogWeights,
        picks: np.ndarray,
        log_evidence: float = math.nan,
        log_evidence_se: float = math.nan,
    ) -> None:
        """`particles` has one chain, with a draw for each weight; `picks` indexes those that were resampled."""

        def picked(variable: Variable) -> np.ndarray:
            return variable.draws[:, picks]

        variables = {name: replace(v, compute=partial(picked, v)) for name, v in particles._variables.items()}
        super().__init__(variables, (1, len(picks)), particles.method, particles._labels)
        self._inputs, self._pointwise = particles._inputs, particles._pointwise
        if particles._origin is not None:
            program, states = particles._origin
            self._origin = (program, states[:, picks])
        self._particles, self._weights = particles, weights
        self._evidence = (log_evidence, log_evidence_se)

    @property
    def log_evidence(self) -> float:
        """The log of the integral of the joint density."""
        return self._known_evidence()[0]

    @property
    def log_evidence_se(self) -> float:
        return self._known_evidence()[1]

    def _known_evidence(self) -> tuple[float, float]:
        if self._improper and math.isnan(self._evidence[0]):
            raise Error(self._improper, hint="Give it a proper prior.")
        return self._evidence

    @property
    def ess(self) -> float:
        """The effective sample size of the weights."""
        return self._weights.ess

    @property
    def log_weights(self) -> np.ndarray:
        """One for each row of `particles(name)`."""
        return self._weights.logs.copy()

    def particles(self, name: str) -> np.ndarray:
        """The values before resampling, (particle, *shape)."""
        return self._particles[name][0]

    def _each(
        self, name: str, columns: Mapping[str, Callable[[np.ndarray], np.ndarray]], positions: np.ndarray
    ) -> dict[str, np.ndarray]:
        return self._particles._each(name, columns, positions)

    @property
    def _columns(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        def column(statistic: Callable[[_Elements], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: statistic(_Elements(x[:, 0], self._weights))

        return {
            "mean": column(lambda e: e.mean),
            "sd": column(_Elements.sd),
            **{f"q{q}": column(partial(_Elements.quantile, level=q / 100)) for q in (5, 50, 95)},
            "mcse": column(_Elements.mcse),
            "ess": column(lambda e: (e.sd() / e.mcse()) ** 2),
        }

    def _heading(self) -> str:
        heading = f"{self.method}: {len(self._weights):,} weighted draws, ESS {self.ess:,.0f}"
        return heading + self._evidence_text()

    def _evidence_text(self) -> str:
        value, error = self._evidence
        if math.isnan(value):
            return ""
        decimals = min(max(1 - math.floor(math.log10(error)), 1), 6) if 0 < error < math.inf else 3
        return f"; log evidence {value:.{decimals}f}" + ("" if math.isnan(error) else f" (se {error:.{decimals}f})")

    def _extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {"log_weights": self._weights.logs, "evidence": np.array(self._evidence)}
        extras["improper"] = self._improper
        if self._weights.families is not None:
            extras["families"] = self._weights.families
        varying = [name for name, v in self._variables.items() if v.role != "constant"]
        return extras | {_PARTICLES + name: self.particles(name) for name in varying}

    def _restore(self, extras: Mapping[str, Any]) -> None:
        self._improper = extras["improper"]
        self._weights = LogWeights(extras["log_weights"], extras.get("families"))
        self._evidence = (float(extras["evidence"][0]), float(extras["evidence"][1]))
        shape = (1, len(self._weights))

        def stored(name: str, variable: Variable) -> np.ndarray:
            values = variable.draws[0, 0] if variable.role == "constant" else extras[_PARTICLES + name]
            return np.broadcast_to(values, shape + variable.shape)

        variables = {name: replace(v, compute=partial(stored, name, v)) for name, v in self._variables.items()}
        self._particles = Posterior(variables, shape, self.method, self._labels)


class _Elements:
    """Self-normalised estimates for rows of values, each over the particles in which it exists."""

    def __init__(self, x: np.ndarray, weights: LogWeights) -> None:
        self.source = weights
        counted = ~np.isnan(x) & (weights.scaled > 0)
        self.x = np.where(counted, x, 0.0)
        self.weights = counted * weights.scaled
        self.weights /= self.weights.sum(1, keepdims=True)
        self.mean: Any = np.einsum("ij,ij->i", self.weights, self.x)

    def sd(self) -> np.ndarray:
        spread = np.einsum("ij,ij->i", self.weights, (self.x - self.mean[:, None]) ** 2)
        return np.sqrt(spread / (1 - np.einsum("ij,ij->i", self.weights, self.weights)))

    def mcse(self) -> np.ndarray:
        return self.source.error_of_sum(self.weights * (self.x - self.mean[:, None]))

    def quantile(self, level: float) -> np.ndarray:
        order = np.argsort(self.x, axis=1)
        reached = np.cumsum(np.take_along_axis(self.weights, order, 1), axis=1) >= level
        rows = np.arange(len(order))
        return np.where(reached[:, -1], self.x[rows, order[rows, reached.argmax(1)]], np.nan)
