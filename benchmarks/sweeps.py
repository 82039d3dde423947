"""The cost of a Gibbs sweep at one size and at ten times it, beside a sampler written by hand in numba."""

from __future__ import annotations

import math
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numba
import numpy as np

import ppl
from benchmarks.measure import timed
from benchmarks.workloads import GALLERY, Data

GROUPS = """
data y: real[N]
data group: int[N]
data J: int
mu ~ Normal(0, 100)
tau_group ~ Gamma(1, rate=1)
tau ~ Gamma(1, rate=1)
a[:J] ~ Normal(mu, prec=tau_group)
y ~ Normal(a[group], prec=tau)
"""
_SECONDS, _REPEATS = 0.2, 3


@numba.njit
def image_by_hand(rng: Any, sweeps: int, y: np.ndarray) -> None:
    spin = np.zeros((y.shape[0] + 2, y.shape[1] + 2))  # with a border of zeros
    for _ in range(sweeps):
        for i in range(1, y.shape[0] + 1):
            for j in range(1, y.shape[1] + 1):
                field = 0.6 * (spin[i - 1, j] + spin[i + 1, j] + spin[i, j - 1] + spin[i, j + 1]) + y[i - 1, j - 1]
                spin[i, j] = 1.0 if rng.random() * (1 + math.exp(-2 * field)) < 1 else -1.0


@numba.njit
def mixture_by_hand(rng: Any, sweeps: int, y: np.ndarray) -> None:
    share, centre, tau, z = 0.5, np.array([2.0, 4.0]), np.ones(2), np.zeros(len(y), np.int64)
    for _ in range(sweeps):
        count, total, squares = np.zeros(2), np.zeros(2), np.zeros(2)
        base = math.log((1 - share) / share) + 0.5 * math.log(tau[0] / tau[1])
        for i in range(len(y)):
            odds = base - 0.5 * (tau[0] * (y[i] - centre[0]) ** 2 - tau[1] * (y[i] - centre[1]) ** 2)
            z[i] = k = int(rng.random() * (1 + math.exp(odds)) < 1)
            count[k], total[k], squares[k] = count[k] + 1, total[k] + y[i], squares[k] + y[i] ** 2
        share = rng.beta(1 + count[1], 1 + count[0])
        for k in range(2):
            precision = 0.01 + tau[k] * count[k]
            centre[k] = rng.normal((0.035 + tau[k] * total[k]) / precision, precision**-0.5)
            residual = squares[k] - 2 * centre[k] * total[k] + count[k] * centre[k] ** 2
            tau[k] = rng.gamma(1 + count[k] / 2, 1 / (0.1 + residual / 2))


@numba.njit
def groups_by_hand(rng: Any, sweeps: int, y: np.ndarray, group: np.ndarray, size: int) -> None:
    count, total, a = np.bincount(group, minlength=size), np.bincount(group, y, size), np.zeros(size)
    mu, tau_group, tau = 0.0, 1.0, 1.0
    for _ in range(sweeps):
        for j in range(size):
            precision = tau_group + tau * count[j]
            a[j] = rng.normal((tau_group * mu + tau * total[j]) / precision, precision**-0.5)
        precision = 1e-4 + size * tau_group
        mu = rng.normal(tau_group * a.sum() / precision, precision**-0.5)
        tau_group = rng.gamma(1 + size / 2, 1 / (1 + ((a - mu) ** 2).sum() / 2))
        squares = 0.0
        for i in range(len(y)):
            squares += (y[i] - a[group[i]]) ** 2
        tau = rng.gamma(1 + len(y) / 2, 1 / (1 + squares / 2))


@numba.njit
def change_by_hand(rng: Any, sweeps: int, y: np.ndarray) -> None:
    before, years, early, late = np.cumsum(y), np.arange(1, len(y) + 1), 1.0, 1.0
    for _ in range(sweeps):
        logs = before * math.log(early / late) - years * (early - late)
        reached = np.cumsum(np.exp(logs - logs.max()))
        tau = np.searchsorted(reached, rng.random() * reached[-1])
        early = rng.gamma(2 + before[tau], 1 / (2 + tau))
        late = rng.gamma(2 + before[-1] - before[tau], 1 / (len(y) - tau))


def _image(rng: np.random.Generator, pixels: int) -> Data:
    i, j = np.indices((round(pixels**0.5),) * 2)
    return {"y": 2 * ((i // 32 + j // 32) % 2) - 1 + rng.normal(size=i.shape)}


def _mixture(rng: np.random.Generator, points: int) -> Data:
    return {"eruptions": rng.normal(np.where(rng.random(points) < 0.35, 2.0, 4.3), 0.4)}


def _groups(rng: np.random.Generator, size: int, rows: int) -> Data:
    group = rng.integers(size, size=rows * size)
    return {"y": rng.normal(rng.normal(size=size)[group]), "group": group, "J": size}


def _change(rng: np.random.Generator, years: int) -> Data:
    return {"y": rng.poisson(np.where(np.arange(years) < 0.4 * years, 3.0, 1.0))}


@dataclass(frozen=True)
class Case:
    unit: str
    size: int
    model: ppl.Model
    data: Callable[[np.random.Generator, int], Data]
    by_hand: Callable[..., None]


def seconds_per_sweep(run: Callable[[int], Any]) -> float:
    """From the difference between a long run and a short one, which leaves out all set-up."""
    sweeps = 4
    while timed(lambda: run(sweeps))[1] - timed(lambda: run(2))[1] < _SECONDS:  # noqa: B023
        sweeps *= 2
    long, short = (min(timed(lambda n=n: run(n))[1] for _ in range(_REPEATS)) for n in (sweeps, 2))
    return (long - short) / (sweeps - 2)


def measure(case: Case, size: int) -> tuple[float, float, float, float]:
    """Seconds for our sweep and for the hand-written one; seconds and peak bytes from the data to the first draws."""
    rng = np.random.default_rng(1)
    data = case.data(rng, size)

    def run(compiled: Any, sweeps: int) -> Any:
        ppl.infer(compiled, method="gibbs", warmup=sweeps, draws=1, chains=1, seed=1, progress=False)
        return compiled

    tracemalloc.start()
    run(ppl.compile(case.model, data), 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    compiled, start_up = timed(lambda: run(ppl.compile(case.model, data), 2))
    case.by_hand(rng, 1, *data.values())
    theirs = seconds_per_sweep(lambda sweeps: case.by_hand(rng, sweeps, *data.values()))
    return seconds_per_sweep(lambda sweeps: run(compiled, sweeps)), theirs, start_up, peak


def main() -> None:
    warnings.simplefilter("ignore", ppl.InferenceWarning)
    cases = [
        Case("pixels", 256 * 256, ppl.load(GALLERY / "denoise.ppl"), _image, image_by_hand),
        Case("points in a mixture", 100_000, ppl.load(GALLERY / "faithful.ppl"), _mixture, mixture_by_hand),
        Case("groups of 10 rows", 1000, ppl.parse(GROUPS), partial(_groups, rows=10), groups_by_hand),
        Case("groups of 100 rows", 1000, ppl.parse(GROUPS), partial(_groups, rows=100), groups_by_hand),
        Case("years around a change point", 10_000, ppl.load(GALLERY / "coal.ppl"), _change, change_by_hand),
    ]
    print("| Size | Sweep, ms | By hand, ms | Ours over by hand | Start-up, s | Peak memory, MB |")
    print("| --- " * 6 + "|")
    for case in cases:
        measure(case, case.size // 100)  # loads the samplers, so that neither size pays for that
        first = None
        for size in (case.size, 10 * case.size):
            ours, theirs, start_up, peak = measure(case, size)
            growth = [f" ({ours / first[0]:.1f}x)", f" ({peak / first[1]:.1f}x)"] if first else ["", ""]
            cells = [f"{size:,} {case.unit}", f"{1e3 * ours:.3g}{growth[0]}", f"{1e3 * theirs:.3g}"]
            cells += [f"{ours / theirs:.2f}", f"{start_up:.2f}", f"{peak / 1e6:.1f}{growth[1]}"]
            print(f"| {' | '.join(cells)} |", flush=True)
            first = (ours, peak)


if __name__ == "__main__":
    main()
