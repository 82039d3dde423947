"""Chains on an executor. Each travels in legs: a snapshot goes out, and a later one comes back.

So this process always holds a consistent run, for the progress bar, Ctrl-C and checkpoints, and a lost worker
costs one leg.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Callable

import numpy as np

from ppl.errors import Error
from ppl.inference.posterior import Layout
from ppl.inference.running.call import Call
from ppl.inference.running.runner import Runner, Snapshot, start_chain
from ppl.inference.running.workers import Jobs, packed, prepared
from ppl.runtime.blas import one_thread

LEG_SECONDS, _LONGEST_LEG = 1.0, 30.0
_LEG_FLOATS = 2**23  # of draws
Start = tuple[np.random.SeedSequence, int, np.ndarray | None]  # the arguments of `start_chain`


@one_thread()
def _leg(call: bytes, start: Start, snapshot: Snapshot, end: int, seconds: float) -> tuple[Snapshot, float]:
    """Also gives the time that went into setting the chain up again."""
    program, step, settings = prepared(call)
    began, thin = time.monotonic(), settings.thin
    runner = Runner(program, step, start_chain(program, *start), Layout(program, settings.keep), thin)
    if not runner.fits(snapshot):
        raise Error("a worker planned this run differently", hint="Install the same release of ppl everywhere.")
    runner.top_row = first = max(snapshot.n, 0) // thin
    count = min(max(end // thin - first, 1), _LEG_FLOATS // (runner.layout.width + len(step.statistics) + 1) + 1)
    runner.record_in(np.empty((count, runner.layout.width)), np.zeros((count, len(step.statistics))))
    runner.restore(snapshot)
    runner.end, ready = min((first + count) * thin, end), time.monotonic()
    while not runner.finished and time.monotonic() < ready + seconds:
        runner.advance()
    return runner.snapshot(first), ready - began


def run_remotely(call: Call, runners: list[Runner], starts: list[Start], tick: Callable[[], bool]) -> None:
    """Until every chain has finished, or `tick` returns False."""
    call.spread_out, payload = True, packed(call)
    with Jobs(call.executor) as jobs:

        def send(number: int, seconds: float) -> None:
            if not (runner := runners[number]).finished:
                snapshot = copy.deepcopy(runner.snapshot(runner.done))
                jobs.submit(number, _leg, payload, starts[number], snapshot, runner.end, seconds)

        for number in range(len(runners)):
            send(number, LEG_SECONDS)
        while jobs.pending and tick():
            try:
                for number, (snapshot, overhead) in jobs.finished():
                    runners[number].restore(snapshot)
                    send(number, min(max(20 * overhead + len(payload) / 5e6, LEG_SECONDS), _LONGEST_LEG))
            except (KeyboardInterrupt, Error):
                if tick():  # Ctrl-C at a terminal reaches local workers too, and is not their failure
                    raise
