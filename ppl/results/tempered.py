"""The result of the SMC sampler."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.results.weighted import WeightedPosterior


class TemperedPosterior(WeightedPosterior):
    """The particles of each independent run in turn. Every particle's weight is its run's evidence."""

    temperatures: list[np.ndarray]  # for each run, the powers of the likelihood that it passed through
    _options: dict[str, Any]  # what an update needs to go on in the same way

    def _heading(self) -> str:
        runs, steps = len(self.temperatures), max(map(len, self.temperatures))
        counts = f"{len(self._weights):,} particles, {runs} run{'s' * (runs > 1)} of {steps} step{'s' * (steps > 1)}"
        return f"{self.method}: {counts}{self._evidence_text()}"

    def _extras(self) -> dict[str, Any]:
        return super()._extras() | {"temperatures": [t.tolist() for t in self.temperatures], "options": self._options}

    def _restore(self, extras: Mapping[str, Any]) -> None:
        super()._restore(extras)
        self._weights.runs = len(extras["temperatures"])
        self.temperatures, self._options = [np.array(t) for t in extras["temperatures"]], dict(extras["options"])
