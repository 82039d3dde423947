"""JAGS, through its command line."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Chain, timed

MODELS = {
    "rats": """
        mu_a ~ dnorm(0, 1.0E-4); mu_b ~ dnorm(0, 1.0E-4)
        prec_a ~ dgamma(0.001, 0.001); prec_b ~ dgamma(0.001, 0.001); prec_y ~ dgamma(0.001, 0.001)
        for (j in 1:length(y[, 1])) {
            a[j] ~ dnorm(mu_a, prec_a); b[j] ~ dnorm(mu_b, prec_b)
            for (t in 1:length(x)) { y[j, t] ~ dnorm(a[j] + b[j] * x[t], prec_y) }
        }""",
    "faithful": """
        w ~ ddirch(c(1, 1)); centres <- sort(m)
        for (k in 1:2) { m[k] ~ dnorm(3.5, 0.01); prec[k] ~ dgamma(1, 0.1) }
        for (i in 1:length(y)) { z[i] ~ dcat(w); y[i] ~ dnorm(m[z[i]], prec[z[i]]) }""",
    "coal": """
        change ~ dcat(rep(1, length(y))); early <- rate[1]; late <- rate[2]
        for (k in 1:2) { rate[k] ~ dgamma(2, 1) }
        for (t in 1:length(y)) { y[t] ~ dpois(rate[1 + (t > change)]) }""",
}


def _in_r(name: str, value: Any) -> str:
    numbers = f"c({', '.join(map(repr, np.ravel(value, order='F').tolist()))})"
    return f'"{name}" <- ' + (f"structure({numbers}, .Dim = c{np.shape(value)})" if np.ndim(value) > 1 else numbers)


def _run(folder: Path, commands: Sequence[str]) -> float:
    (folder / "script").write_text("\n".join([*commands, "exit", ""]))
    done, seconds = timed(lambda: subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True))
    if done.returncode or "error" in (done.stdout + done.stderr).lower():
        raise SystemExit(f"JAGS failed:\n{done.stdout}{done.stderr}")
    return seconds


def chain(
    model: str,
    data: Mapping[str, Any],
    names: Sequence[str],
    seed: int,
    draws: int,
    warmup: int = 1000,
    modules: Sequence[str] = (),
) -> Chain:
    """`model` is what stands between the braces. The time leaves out compiling, and writing a short run's draws."""
    if not shutil.which("jags"):
        raise SystemExit("JAGS is not on the PATH. Most package managers have it as `jags`.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model").write_text(f"model {{{model}\n}}\n")
        (folder / "data").write_text("".join(_in_r(*item) + "\n" for item in data.items()))
        (folder / "seed").write_text(f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n')
        build = [f"load {module}" for module in modules]
        build += ['model in "model"', 'data in "data"', "compile", 'parameters in "seed"', "initialize"]
        run = [*build, f"update {warmup}, by(0)", *[f"monitor {n}" for n in names], f"update {draws}, by(0)"]
        seconds = _run(folder, [*run, "coda *"])
        seconds = _run(folder, run) if seconds < 2 else seconds
        values = np.loadtxt(folder / "CODAchain1.txt", usecols=1).reshape(-1, draws).T
        return Chain(values, seconds - _run(folder, build))
