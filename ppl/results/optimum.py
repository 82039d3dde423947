"""What `ppl.optimize` returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.results.table import Table

_MOST_ROWS = 10  # of each variable, when a long result is printed


@dataclass(frozen=True)
class Estimate:
    value: np.ndarray
    se: np.ndarray
    shown: np.ndarray  # the flat positions that a table lists
    labels: list[Any]  # for each axis, its labels or None


def _cell(value: float, se: float) -> str:
    """Three significant digits of the standard error set the precision."""
    if math.isnan(value):
        return "-"
    decimals = 2 - math.floor(math.log10(se)) if 0 < se < math.inf else None
    return f"{value:.6g}" if decimals is None or decimals > 8 or abs(value) > 1e9 else f"{value:.{max(decimals, 0)}f}"


class _Table(Table):
    def _cells(self, values: list[float]) -> list[str]:
        return [_cell(value, values[1]) for value in values]


@dataclass(eq=False, repr=False)
class Optimum:
    """The best point found. `best["x"]` is the value of a latent there, or of a deterministic variable.

    `trace` holds the course of the search, and `warnings` the reasons to doubt its outcome.
    """

    method: str
    _estimates: dict[str, Estimate]
    _log_joint: float | Callable[[], float]
    _left_out: tuple[str, ...] = ()
    trace: Mapping[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def _estimate(self, name: str) -> Estimate:
        if name in self._left_out:
            advice = "For its posterior at this point, pass the estimates to infer as given=."
            raise Error(f"{name} was integrated out, so it has no estimate", hint=advice)
        if name not in self._estimates:
            hint = did_you_mean(name, self._estimates, f"It has: {', '.join(self._estimates)}.")
            raise Error(f"this result has no variable {name!r}", hint=hint)
        return self._estimates[name]

    def __getitem__(self, name: str) -> Any:
        return self._estimate(name).value[()]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._estimates

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def keys(self) -> list[str]:
        return list(self._estimates)

    def se(self, name: str) -> Any:
        """Standard errors from the curvature at the peak; NaN where there is no smooth peak."""
        return self._estimate(name).se[()]

    @cached_property
    def log_joint(self) -> float:
        """The log joint density here, with no Jacobian. If latents were integrated out, SMC estimates it on request."""
        return self._log_joint() if callable(self._log_joint) else self._log_joint

    def _table(self, most: int | None = None) -> Table:
        table = _Table(["estimate", "se"])
        for name, each in self._estimates.items():
            shown, names = each.shown[:most], []
            for position in shown:
                index = zip(each.labels, np.unravel_index(position, each.value.shape), strict=True)
                parts = [str(i if labels is None else labels[i]) for labels, i in index]
                names.append(f"{name}[{', '.join(parts)}]" if parts else name)
            table.add(names, {"estimate": each.value.ravel()[shown], "se": each.se.ravel()[shown]})
            if len(shown) < len(each.shown):
                table.omit(f"... {len(each.shown) - len(shown):,} more of {name}")
        return table

    def summary(self) -> Any:
        """A pandas table of estimates and standard errors, with a row for each element."""
        import pandas as pd

        table = self._table()
        return pd.DataFrame(table.values, index=table.names, columns=table.columns)

    def _known_log_joint(self) -> float | None:
        return None if callable(self._log_joint) and "log_joint" not in vars(self) else self.log_joint

    def to_dict(self) -> dict[str, Any]:
        """Plain data, valid as JSON."""
        content = {"method": self.method, "log_joint": self._known_log_joint(), "summary": self._table().to_dict()}
        return content | {"warnings": list(self.warnings)}

    def __repr__(self) -> str:
        heading, height = f"Optimum by {self.method}", self._known_log_joint()
        heading += f", with {', '.join(self._left_out)} integrated out" * bool(self._left_out)
        heading += "" if height is None else f": log joint {height:.6g}"
        is_long = sum(len(each.shown) for each in self._estimates.values()) > 100
        table = self._table(_MOST_ROWS if is_long else None)
        return "\n".join([heading, str(table), *[f"Warning: {message}" for message in self.warnings]])
