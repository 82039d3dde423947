"""The race as one picture."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.race import Outcome

_PEERS = {"numpyro": "NumPyro", "nutpie": "nutpie", "nutpie-lowrank": "nutpie, low-rank", "jags": "JAGS"}


def draw(outcomes: Sequence[Outcome], path: Path) -> None:
    outcomes = sorted(outcomes, key=Outcome.ratio)
    figure = Figure(figsize=(7, 0.32 * len(outcomes) + 0.9), layout="constrained")
    axes = figure.subplots()
    labels = [f"{o.workload.name} ({_PEERS[o.fastest_peer]})" for o in outcomes]
    bars = axes.barh(labels, [o.ratio() - 1 for o in outcomes], left=1, height=0.6, color="#2a6f97")
    axes.bar_label(bars, [f"{o.ratio():.{int(o.ratio() < 10)}f}x" for o in outcomes], padding=4)
    axes.set(xscale="log", xlabel="Effective draws per CPU second, over the fastest peer's")
    axes.set_xlim(min(1, outcomes[0].ratio()), 2 * outcomes[-1].ratio())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
