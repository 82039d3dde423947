"""The plot of a calibration: where the true values fell among the posterior's draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.results.plots import style
from ppl.results.plots.elements import present

if TYPE_CHECKING:
    from ppl.results.plots.figure import Figure

_USUAL, _MOST = 9, 90


def _chosen(elements: Sequence[str], p_values: np.ndarray, names: Sequence[str]) -> list[int]:
    if not names:
        return sorted(np.argsort(p_values, kind="stable")[:_USUAL].tolist())
    chosen = []
    for name in names:
        found = [k for k, element in enumerate(elements) if name in (element, element.partition("[")[0])]
        if not found:
            raise Error(f"the calibration has no '{name}'", hint=did_you_mean(name, elements[:1000]))
        chosen += found
    if len(chosen) > _MOST:
        raise Error(f"this plot has room for {_MOST} elements, but {len(chosen):,} are named")
    return chosen


def ranks(
    elements: Sequence[str], values: np.ndarray, p_values: np.ndarray, false_alarm: float, names: Sequence[str] = ()
) -> Figure:
    """Histograms of `values`, (element, replication): of the named elements, or of those least like a uniform."""
    from scipy.stats import binom

    chosen = _chosen(elements, p_values, names)
    if not chosen:
        raise Error("there is nothing to plot: this calibration has no latents")
    figure, panels, across = style.grid(len(chosen), 1.5)
    entries = {}
    for n, (axes, k) in enumerate(zip(panels, chosen, strict=True)):
        own, failed = present(values[k]), p_values[k] < false_alarm
        bins = int(np.clip(len(own) // 15, 4, 20))
        low, high = binom.ppf([0.005, 0.995], len(own), 1 / bins)
        entries["99% range of a bar, if calibrated"] = axes.axhspan(low, high, color="#E4E4E4", linewidth=0)
        look = {"color": style.ALERT if failed else style.MAIN, "alpha": 0.75, "rwidth": 0.88}
        axes.hist(own, bins, range=(0, 1), **look)
        axes.axhline(len(own) / bins, color=style.INK, linewidth=0.6)
        axes.set_title(style.literal(elements[k]) + " (fails)" * bool(failed), size=style.FONT)
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1], ylabel="replications" * (n % across == 0))
        axes.set_xlabel("rank of the true value" * (n >= len(panels) - across))
        style.whole_ticks(axes.yaxis)
    style.legend(figure, entries)
    return figure
