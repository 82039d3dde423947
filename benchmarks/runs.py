"""What a run costs besides its sampling: the call, the diagnostics, threads, checkpoints and Ctrl-C."""

from __future__ import annotations

import signal
import statistics
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import ppl
from ppl.inference.running import runner
from ppl.results.advice import advise

GROUPS = ppl.parse("""
data group: label[N] of J
data y: real[N]
mu ~ Normal(0, 2)
spread ~ HalfNormal(1)
noise ~ HalfNormal(1)
alpha[:J] ~ Normal(mu, spread)
y ~ StudentT(5, alpha[group], noise)
""")


def compiled(groups: int) -> ppl.Compiled:
    generator, group = np.random.default_rng(0), np.arange(10 * groups) % groups
    return ppl.compile(GROUPS, {"group": group, "y": generator.normal(generator.normal(size=groups)[group])})


def run(model: ppl.Compiled, **arguments: Any) -> ppl.Posterior:
    return ppl.infer(model, seed=1, progress=False, **arguments)


def seconds(action: Callable[[], Any], repeats: int, clock: Callable[[], float] = time.process_time) -> float:
    """The median, after one call that is not timed."""
    times = []
    for _ in range(repeats + 1):
        started = clock()
        action()
        times.append(clock() - started)
    return statistics.median(times[1:])


def native_share(action: Callable[[], Any]) -> float:
    """Of CPU time, in the sampling loop, which does not hold the interpreter lock."""
    iterate, spent = runner._iterate, []

    def timed(*arguments: Any) -> None:
        started = time.process_time()
        iterate(*arguments)
        spent.append(time.process_time() - started)

    with mock.patch.object(runner, "_iterate", timed):
        started = time.process_time()
        action()
        return sum(spent) / (time.process_time() - started)


def fixed_costs(groups: int) -> None:
    model = compiled(groups)
    post = run(model, chains=1)
    states, watched = post._origin[1], post._call.runners[0].layout.watched
    empty = seconds(lambda: run(model, chains=1, draws=1, warmup=0), 50)
    diagnosing, whole = seconds(lambda: advise(post, states, watched), 50), seconds(lambda: run(model, chains=1), 9)
    one, two = (seconds(lambda n=n: run(model, workers=n), 5, time.perf_counter) for n in (1, 2))
    times = " | ".join(f"{1e3 * t:.1f} ms" for t in (empty, diagnosing, whole))
    share = statistics.median(native_share(lambda: run(model, workers=1)) for _ in range(5))
    print(f"| {groups + 3:,} | {times} | {share:.0%} | {one / two:.2f} times as fast |")


def long_runs() -> None:
    model, pressed = compiled(100), []
    plain = seconds(lambda: run(model, thin=10), 3)
    with tempfile.TemporaryDirectory() as folder:
        paths = (Path(folder, f"{n}.checkpoint") for n in range(4))
        saving = seconds(lambda: run(model, thin=10, checkpoint=next(paths)), 3)
    print(f"A run of {plain:.1f} CPU seconds takes {saving:.1f} with a checkpoint.")

    def press() -> None:
        pressed.append(time.perf_counter())
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(2, press).start()
    post = run(model, thin=100, draws=100_000)
    print(f"Ctrl-C returned {post['mu'].shape[1]} draws of each chain after {time.perf_counter() - pressed[0]:.2f} s.")


def main() -> None:
    warnings.simplefilter("ignore", ppl.InferenceWarning)
    print("| Latents | A call that draws once | Diagnostics | One whole chain | Native share | Two threads |")
    print("| --- " * 6 + "|")
    for groups in (8, 100):
        fixed_costs(groups)
    long_runs()


if __name__ == "__main__":
    main()
