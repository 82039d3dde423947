"""Native gradients beside the twin's; the time to compile; and the time from starting Python to a printed posterior."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ppl
from benchmarks import peers
from benchmarks.measure import timed
from benchmarks.workloads import MODELS, WORKLOADS, Data
from ppl.codegen import native, twin
from ppl.compiler.terms import density

_FIT = "import sys, ppl; print(ppl.infer(sys.argv[1], sys.argv[2], seed=1, progress=False))"


def best_seconds(action: Callable[[], Any], calls: int) -> float:
    return min(timed(lambda: [action() for _ in range(calls)])[1] for _ in range(7)) / calls


def compile_seconds(model: ppl.Model, data: Data) -> float:
    """Binding the data, deriving the gradient and making machine code of it."""

    def compile_() -> None:
        native.machine_code.cache_clear()
        ppl.compile(model, data)._program.gradient  # noqa: B018

    return min(timed(compile_)[1] for _ in range(3))


def native_gradient(model: ppl.Model, data: Data) -> Callable[[], float]:
    program = ppl.compile(model, data)._program
    return program.gradient[0].bind(program.blank_state())


def twin_gradient(model: ppl.Model, data: Data) -> Callable[[], Any]:
    program = ppl.compile(model, data)._program
    block, result = density(program.graph, program.terms)
    memory = program.graph.memory(program.blank_state())
    return lambda: twin.value_and_gradient(block, result, memory, [v.array for v in program.graph.latents.values()])


def gradients(folder: Path) -> None:
    print(
        "| Model | Native gradient | Twin's | Ratio | Compiling | With ten times the rows |" + "\n" + "| --- " * 6 + "|"
    )
    for name in ("wells", "radon"):
        model, data = WORKLOADS[name].model, WORKLOADS[name].read(folder)
        fast, slow = best_seconds(native_gradient(model, data), 1000), best_seconds(twin_gradient(model, data), 10)
        tenfold = {key: np.concatenate([value] * 10) if np.ndim(value) else value for key, value in data.items()}
        compiling = " | ".join(f"{compile_seconds(model, each):.2f} s" for each in (data, tenfold))
        print(f"| {name} | {fast * 1e6:.1f} µs | {slow * 1e6:,.0f} µs | {slow / fast:.0f}x | {compiling} |")


def _wall_seconds(action: Callable[[], Any]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def start_up(folder: Path) -> None:
    """Wall time, on all cores. ppl keeps no model's code between processes, so every run sees a new model."""
    data = WORKLOADS["radon"].read(folder)
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(Path(scratch, "data.npz"), **data)
        command = [sys.executable, "-c", _FIT, str(MODELS / "radon.ppl"), f"{scratch}/data.npz"]
        env = peers.one_thread() | {"PPL_CACHE_DIR": scratch}
        first, *later = [
            _wall_seconds(lambda: subprocess.run(command, env=env, check=True, capture_output=True)) for _ in range(4)
        ]
    theirs = np.median(
        [_wall_seconds(lambda: peers.run_script("numpyro", "radon", data, [], "print")) for _ in range(3)]
    )
    ours = np.median(later)
    print(f"Python to a printed posterior of radon: {ours:.1f} s, NumPyro {theirs:.1f} s, ratio {ours / theirs:.2f}")
    print(f"The first run of an installation, which compiles the samplers: {first:.0f} s")
