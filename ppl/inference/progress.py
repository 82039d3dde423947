"""A progress bar that appears only when a run is long enough to need one."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

_PATIENCE = 0.5  # seconds


class Progress:
    def __init__(self, label: str, total: float, wanted: bool) -> None:
        self.label, self.total, self.started = label, total, time.monotonic()
        self.wanted = wanted and ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()))
        self.bar: Any = None
        self._opening = threading.Lock()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar:
            self.bar.stop()

    def show(self, done: float) -> None:
        """Any thread may call this."""
        if not self.wanted or time.monotonic() - self.started < _PATIENCE:
            return
        with self._opening:
            if not self.bar:
                from rich.console import Console
                from rich.progress import Progress as Bar

                self.bar = Bar(console=Console(stderr=True), transient=True)
                self.task = self.bar.add_task(self.label, total=self.total, completed=done)
                self.bar.start()
        self.bar.update(self.task, completed=done)
