"""Run the benchmarks, one after another, on an otherwise idle machine."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import warnings
from pathlib import Path

import ppl
from benchmarks import chart, compiling, peers, race, scaling
from benchmarks.workloads import WORKLOADS

_MODULES = ("sweeps", "filtering", "jumps", "langevin", "reading", "runs")  # each also runs by itself
_PARTS = ("race", "gradients", "start-up", "rows", "cores", *_MODULES)


def _run(part: str, given: argparse.Namespace) -> None:
    if part == "race":
        outcomes = race.run(given.folder, given.posteriors)
        if given.chart:
            chart.draw(outcomes, given.chart)
    elif part in ("gradients", "start-up"):
        (compiling.gradients if part == "gradients" else compiling.start_up)(given.folder)
    elif part in ("rows", "cores"):
        (scaling.rows if part == "rows" else scaling.cores)()
    else:
        subprocess.run([sys.executable, "-m", f"benchmarks.{part}"], cwd=peers.ROOT, check=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("folder", type=Path, help="posteriordb's folder posterior_database/data/data")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="the parts to run")
    parser.add_argument("--posteriors", nargs="+", choices=WORKLOADS, default=WORKLOADS, help="those of the race")
    parser.add_argument("--chart", type=Path, help="where to save a picture of the race")
    given = parser.parse_args()
    if not peers.one_thread().items() <= os.environ.items():  # BLAS reads these when it loads, which it has
        os.execve(sys.executable, [sys.executable, "-m", "benchmarks", *sys.argv[1:]], peers.one_thread())
    warnings.simplefilter("ignore", ppl.InferenceWarning)
    for part in given.only:
        print(f"\n## {part}\n", flush=True)
        _run(part, given)


if __name__ == "__main__":
    main()
