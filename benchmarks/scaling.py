"""More rows, and more cores, on a logistic regression."""

from __future__ import annotations

import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ppl
from benchmarks.compiling import best_seconds, compile_seconds, native_gradient
from benchmarks.workloads import WORKLOADS, Data

_COLUMNS = 10
MODEL = WORKLOADS["wells"].model


def simulated(rows: int) -> Data:
    generator = np.random.default_rng(0)
    X = generator.standard_normal((rows, _COLUMNS))
    return {"X": X, "y": (generator.logistic(size=rows) < X @ np.linspace(-1, 1, _COLUMNS)).astype(np.int64)}


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if os.uname().sysname == "Darwin" else 2**10)


def _memory(rows: int) -> tuple[float, float]:
    """The data's size, and how far a whole run raises the peak of a process that has fitted 100 rows."""
    warnings.simplefilter("ignore", ppl.InferenceWarning)
    ppl.infer(MODEL, simulated(100), seed=1, progress=False)
    before, data = _peak_megabytes(), simulated(rows)
    ppl.infer(MODEL, data, draws=50, warmup=100, seed=1, progress=False)
    return sum(value.nbytes for value in data.values()) / 2**20, _peak_megabytes() - before


def rows() -> None:
    print("| Rows | Gradient | For each row | Compiling | Data | Peak memory, with the data |\n" + "| --- " * 6 + "|")
    for count in (100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh:
            size, peak = fresh.submit(_memory, count).result()
        data = simulated(count)
        seconds, compiling = best_seconds(native_gradient(MODEL, data), 10), compile_seconds(MODEL, data)
        times = f"{seconds * 1e3:.2f} ms | {seconds * 1e9 / count:.1f} ns | {compiling:.2f} s"
        print(f"| {count:,} | {times} | {size:.0f} MB | {peak:.0f} MB ({peak / size:.1f}x) |")


def cores() -> None:
    compiled = ppl.compile(MODEL, simulated(10_000))

    def seconds(workers: int) -> float:
        started = time.perf_counter()
        ppl.infer(compiled, workers=workers, seed=1, progress=False)
        return time.perf_counter() - started

    one, two = np.min([[seconds(1), seconds(2)] for _ in range(5)], axis=0)
    print(f"Four chains: {one:.2f} s on one core and {two:.2f} s on two, {one / two:.2f} times as fast")
