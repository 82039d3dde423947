"""What a peer's process is asked to do, and how it answers."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.measure import Chain, repeated

WARMUP = DRAWS = 1000


class Request:
    def __init__(self) -> None:
        folder, self.peer, self.task, self.workload, *self.names = sys.argv[1:]
        self.folder = Path(folder)
        self.data = dict(np.load(self.folder / "data.npz"))

    def answer(self, chain: Callable[[int], Chain]) -> None:
        chains = repeated(chain)
        np.savez(self.folder / "chains.npz", draws=[c.draws for c in chains], seconds=[c.seconds for c in chains])
