"""Variable selection by reversible jump, beside JAGS with indicator variables (Kuo and Mallick, 1998)."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

import ppl
from benchmarks.measure import Chain, effective_draws_per_second, repeated, side_by_side, timed
from benchmarks.peers import jags

TARGET = 10
NAMES = ("include", "effect", "intercept", "variance")
OURS = """
data X: real[N, K]
data y: real[N]
variance ~ InverseGamma(2, 10)
intercept ~ Normal(0, var=100 * variance)
for j in range(K):
    include[j] ~ Bernoulli(0.5)
    if include[j]:
        beta[j] ~ Normal(0, var=variance)
    effect[j] = beta[j] if include[j] else 0
y ~ Normal(intercept + X @ effect, var=variance)
"""
THEIRS = """
    precision ~ dgamma(2, 10); variance <- 1 / precision
    intercept ~ dnorm(0, precision / 100)
    for (j in 1:length(X[1, ])) {
        include[j] ~ dbern(0.5); beta[j] ~ dnorm(0, precision); effect[j] <- include[j] * beta[j]
    }
    fit <- X %*% effect
    for (i in 1:length(y)) { y[i] ~ dnorm(intercept + fit[i], precision) }"""


def stack_loss() -> dict[str, np.ndarray]:
    """Brownlee's three measurements and three columns of noise, standardised."""
    table = np.loadtxt(Path(__file__).parents[1] / "models" / "stackloss.csv", delimiter=",", skiprows=1)
    columns = np.hstack([table[:, :3], np.random.default_rng(0).normal(size=(len(table), 3))])
    return {"X": (columns - columns.mean(0)) / columns.std(0), "y": table[:, 3]}


def wide() -> dict[str, np.ndarray]:
    """Independent columns, which suit JAGS best. Ten matter, some of them barely."""
    rng = np.random.default_rng(0)
    columns, effects = rng.normal(size=(1000, 100)), np.zeros(100)
    effects[::10] = np.geomspace(0.05, 1, 10)
    return {"X": columns, "y": 2 + columns @ effects + rng.normal(size=1000)}


def compare(name: str, data: dict[str, np.ndarray], draws: int, warmup: int) -> float:
    """Both systems run chains of the same length."""
    compiled, options = ppl.compile(ppl.parse(OURS), data), {"method": "rjmcmc", "chains": 1, "progress": False}
    ppl.infer(compiled, draws=20, warmup=20, seed=0, **options)["effect"]  # compiles

    def chain(seed: int) -> Chain:
        def run() -> np.ndarray:
            post = ppl.infer(compiled, draws=draws, warmup=warmup, seed=seed, **options)
            return side_by_side([post[name][0] for name in NAMES])

        return Chain(*timed(run))

    runs = [repeated(chain), repeated(lambda seed: jags.chain(THEIRS, data, NAMES, seed, draws, warmup))]
    ours, theirs = map(effective_draws_per_second, runs)
    included = [np.mean([c.draws[:, : data["X"].shape[1]].mean(0) for c in chains], axis=0) for chains in runs]
    gap = np.abs(included[0] - included[1]).max()
    print(f"| {name} | {ours:,.0f} | {theirs:,.1f} | {ours / theirs:,.0f}x | {TARGET}x | {gap:.3f} |", flush=True)
    return ours / theirs


def main() -> None:
    print("| Workload | ppl | JAGS | Ratio | Target | Largest gap in an inclusion probability |")
    print("| --- | --- | --- | --- | --- | --- |")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl.InferenceWarning)
        compare("Stack loss: 6 columns, 21 rows", stack_loss(), draws=10_000, warmup=1000)
        compare("100 columns, 1,000 rows", wide(), draws=1000, warmup=100)


if __name__ == "__main__":
    main()
