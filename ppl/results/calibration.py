"""What `calibrate` and `geweke` return: ranks that should be uniform, and the verdict on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.data.text import printable
from ppl.results.table import aligned

_MOST_ROWS = 30


def _tests(ranks: np.ndarray, ranks_truth: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the p-value of uniformity and the fault in words.

    The normal scores of uniform ranks are standard normal, so their sum and their sum of squares have exact
    tests. The Dvoretzky-Kiefer-Wolfowitz inequality bounds any other departure. None is asymptotic.
    """
    from scipy.special import chdtr, chdtrc, ndtr, ndtri

    count = np.maximum((ranks == ranks).sum(1), 1)
    scores = np.nan_to_num(ndtri(ranks.clip(1e-12, 1 - 1e-12)))
    shift, squares = scores.sum(1) / np.sqrt(count), (scores**2).sum(1)
    gaps = np.sort(ranks, axis=1) - (np.arange(ranks.shape[1]) + 0.5) / count[:, None]
    distance = np.nan_to_num(np.abs(gaps)).max(1) + 0.5 / count
    tails = {
        "too low": ndtr(-shift),
        "too high": ndtr(shift),
        "too narrow": chdtrc(count, squares),
        "too wide": chdtr(count, squares),
        "misshapen": np.exp(-2 * count * distance**2),
    }
    levels = np.where(np.isnan(ranks).all(1), 1, list(tails.values()))
    faults = np.array(list(tails))[[0, 1, 2, 3, 4] if ranks_truth else [1, 0, 3, 2, 4]]
    return 6 * levels.min(0), faults[levels.argmin(0)]


class Calibration:
    """`ranks` has a row for each of `elements` and a column for each replication; NaN where one did not exist.

    `p_values` are adjusted for the number of elements, so an element fails if its own is below `false_alarm`.
    """

    def __init__(
        self,
        title: str,
        elements: Sequence[tuple[str, str]],
        ranks: np.ndarray,
        false_alarm: float,
        remarks: Sequence[str] = (),
        ranks_truth: bool = True,
    ) -> None:
        """`ranks_truth`: exact draws are ranked among the sampler's, and not the other way round."""
        self._title, self._remarks = title, list(remarks)
        self._owners, self.elements = [name for name, _ in elements], [element for _, element in elements]
        self.ranks, self.false_alarm = ranks, false_alarm
        levels, self._faults = _tests(ranks, ranks_truth)
        self.p_values = np.minimum(levels * len(ranks), 1)

    def _worst(self) -> dict[str, int]:
        """Each variable's least uniform element, the worst first."""
        worst: dict[str, int] = {}
        for k in np.argsort(self.p_values, kind="stable").tolist():
            worst.setdefault(self._owners[k], k)
        return worst

    @property
    def failing(self) -> list[str]:
        """The variables with an element that fails, the worst first."""
        return [name for name, k in self._worst().items() if self.p_values[k] < self.false_alarm]

    @property
    def passed(self) -> bool:
        return not self.failing

    def __bool__(self) -> bool:
        return self.passed

    def plot(self, *names: str) -> Any:
        """Histograms of ranks: of these variables or elements, or of the least uniform."""
        from ppl.results.plots.ranks import ranks

        return ranks(self.elements, self.ranks, self.p_values, self.false_alarm, names)

    def to_dict(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "failing": self.failing,
            "replications": self.ranks.shape[1],
            "false_alarm": self.false_alarm,
            "p_values": dict(zip(self.elements, self.p_values.tolist(), strict=True)),
            "remarks": self._remarks,
        }

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else f"FAILED for {', '.join(self.failing)}"
        rate = f"{100 * self.false_alarm:.{max(-math.floor(math.log10(self.false_alarm)), 3)}g}%"
        lines = [
            f"{self._title}: {verdict}.",
            f"{self.ranks.shape[1]:,} replications; a sampler that is right fails at most {rate} of the time.",
        ]
        rows, worst = [["worst element", "adjusted p", "its draws are"]], list(self._worst().values())
        for k in worst[:_MOST_ROWS]:
            fault = self._faults[k] if self.p_values[k] < self.false_alarm else "fine"
            rows.append([self.elements[k], f"{self.p_values[k]:.2g}", str(fault)])
        lines += aligned(rows) + [f"... {len(worst) - _MOST_ROWS} more variables"] * (len(worst) > _MOST_ROWS)
        return printable("\n".join(lines + self._remarks * (not self.passed)), lines=True)
