"""The result of importance sampling."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.results.weighted import WeightedPosterior


class ImportancePosterior(WeightedPosterior):
    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail. Their variance is finite if it is below 1/2."""
        return self._weights.pareto_k

    def _plain(self, name: str, spread: bool) -> Any:
        weights, shape = self._weights, self._variable(name).shape

        def statistic(x: np.ndarray) -> np.ndarray:
            terms = np.where(np.isnan(x[:, 0]) | (weights.scaled == 0), 0.0, x[:, 0] * weights.scaled)
            value = terms.std(1, ddof=1) / math.sqrt(len(weights)) if spread else terms.mean(1)
            return np.sign(value) * np.exp(np.log(np.abs(value)) + weights.largest)

        return self._each(name, {"": statistic}, np.arange(math.prod(shape)))[""].reshape(shape)[()]

    def plain_mean(self, name: str) -> Any:
        """The average of weight times value: an unbiased estimate of the value's integral under the joint density.

        That is its expectation if the joint density integrates to one, and otherwise that times the evidence.
        """
        return self._plain(name, spread=False)

    def plain_mcse(self, name: str) -> Any:
        """The standard error of `plain_mean`."""
        return self._plain(name, spread=True)

    def _heading(self) -> str:
        tail = f", Pareto k {self.pareto_k:.2f}" if math.isfinite(self.pareto_k) else ""
        return f"{self.method}: {len(self._weights):,} weighted draws, ESS {self.ess:,.0f}{tail}{self._evidence_text()}"
