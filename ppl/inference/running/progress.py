"""A progress bar that appears only when a run is long enough to need one."""

from __future__ import annotations

import math
import sys
import threading
import time
from typing import Any

_PATIENCE = 0.5  # seconds
_NOTEBOOK_SECONDS, _WIDTH = 0.25, 40


class Progress:
    def __init__(self, label: str, total: float, wanted: bool) -> None:
        self.label, self.total, self.started = label, total, time.monotonic()
        self.in_notebook = "ipykernel" in sys.modules
        self.wanted = wanted and (self.in_notebook or (sys.stderr is not None and sys.stderr.isatty()))
        self.line, self.written_at = "", -math.inf
        self.bar: Any = None
        self._opening = threading.Lock()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar:
            self.bar.stop()
        if self.line:
            print("\r" + " " * len(self.line), end="\r", flush=True)

    def _write_line(self, share: float) -> None:
        """In a notebook, rich's bar would need ipywidgets."""
        if time.monotonic() - self.written_at >= _NOTEBOOK_SECONDS:
            self.line = f"{self.label} {'━' * round(_WIDTH * share):·<{_WIDTH}} {share:4.0%}"
            self.written_at = time.monotonic()
            print("\r" + self.line, end="", flush=True)

    def show(self, done: float) -> None:
        """Any thread may call this."""
        if not self.wanted or time.monotonic() - self.started < _PATIENCE:
            return
        with self._opening:
            if self.in_notebook:
                return self._write_line(min(done / (self.total or 1), 1))
            if not self.bar:
                from rich.console import Console
                from rich.progress import Progress as Bar

                self.bar = Bar(console=Console(stderr=True), transient=True)
                self.task = self.bar.add_task(self.label, total=self.total, completed=done)
                self.bar.start()
        self.bar.update(self.task, completed=done)
