"""The result of rejection sampling."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.results.weighted import WeightedPosterior


class RejectionPosterior(WeightedPosterior):
    """Its draws are independent, and their weights equal."""

    acceptance_rate: float
    log_bound: float

    def _heading(self) -> str:
        counts = f"{len(self._weights):,} independent draws, acceptance rate {self.acceptance_rate:.3g}"
        return f"{self.method}: {counts}{self._evidence_text()}"

    def _extras(self) -> dict[str, Any]:
        return super()._extras() | {"rejection": np.array([self.acceptance_rate, self.log_bound])}

    def _restore(self, extras: Mapping[str, Any]) -> None:
        super()._restore(extras)
        self.acceptance_rate, self.log_bound = map(float, extras["rejection"])
