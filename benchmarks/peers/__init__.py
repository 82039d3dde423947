"""The competition. Each Python peer runs in a virtualenv of its own, which `make peers` creates."""

from __future__ import annotations

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Chain

ROOT = Path(__file__).parents[2]
_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")


def python_of(environment: str) -> Path:
    python = Path(os.environ.get("PPL_PEERS", ROOT / ".peers"), environment, "bin", "python")
    if not python.exists():
        raise SystemExit(f"{python} is missing. Run `make peers`, or set PPL_PEERS to the folder that it made.")
    return python


def one_thread(scratch: str | None = None) -> dict[str, str]:
    """The environment of a measured process. With `scratch`, its compilers' caches start empty."""
    env = os.environ | {f"{name}_NUM_THREADS": "1" for name in _THREADS}
    env |= {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1", "JAX_PLATFORMS": "cpu"}
    if scratch:
        env |= {"XDG_CACHE_HOME": scratch, "NUMBA_CACHE_DIR": scratch, "PYTENSOR_FLAGS": f"base_compiledir={scratch}"}
    return env


def run_script(peer: str, workload: str, data: dict[str, Any], names: list[str], task: str = "race") -> list[Chain]:
    """Run `with_numpyro` or `with_nutpie`; `exchange` is their side of this."""
    module, environment = ("with_numpyro", "numpyro") if peer == "numpyro" else ("with_nutpie", "pymc")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), **data)
        command = [python_of(environment), "-m", f"benchmarks.peers.{module}", folder, peer, task, workload, *names]
        done = subprocess.run(command, cwd=ROOT, env=one_thread(folder), capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{peer} failed on {workload}:\n{done.stderr[-2000:]}")
        if task != "race":
            return []
        with np.load(Path(folder, "chains.npz")) as saved:
            return [Chain(*pair) for pair in zip(saved["draws"], saved["seconds"], strict=True)]
