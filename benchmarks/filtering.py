"""The bootstrap filter on stochastic volatility, beside the `particles` package.

The two take turns, so that both meet the same load. Neither one's compiling is timed.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import ppl
from benchmarks.measure import timed
from benchmarks.peers import ROOT, one_thread, python_of

MODEL = """
data y: real[T]
x[0] ~ Normal(-1, 0.2 / sqrt(1 - 0.95**2))
for t in range(1, T):
    x[t] ~ Normal(-1 + 0.95 * (x[t - 1] + 1), 0.2)
y ~ Normal(0, exp(x / 2))
"""
STEPS = 1000
RACES = {1000: (15, 8), 100_000: (3, 5)}  # particles: repeats, and the target ratio


def main() -> None:
    model = ppl.parse(MODEL)
    y = ppl.simulate(model, {"T": STEPS}, draws=1, seed=1)["y"][0, 0]
    compiled = ppl.compile(model, {"y": y})

    def ours(count: int, seed: int) -> tuple[float, float]:
        post, seconds = timed(partial(ppl.infer, compiled, method="smc", particles=count, seed=seed, progress=False))
        return seconds, post.log_evidence

    with tempfile.TemporaryDirectory() as folder:
        np.save(series := Path(folder, "y.npy"), y)
        command = [python_of("particles"), "-m", "benchmarks.peers.with_particles", series]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=ROOT, env=one_thread(folder), text=True, **pipes) as peer:

            def theirs(count: int) -> list[float]:
                print(count, file=peer.stdin, flush=True)
                if not (answer := peer.stdout.readline()):
                    raise SystemExit("the peer failed")
                return [float(word) for word in answer.split()]

            ours(1000, 0), theirs(1000)
            print(f"CPU nanoseconds for each particle and step, medians; {STEPS} steps")
            print(f"{'particles':>10} {'ppl':>6} {'peer':>6} {'ratio':>6} {'target':>7}   log evidence of each")
            for count, (repeats, target) in RACES.items():
                own, other = np.median([(ours(count, seed), theirs(count)) for seed in range(repeats)], axis=0)
                scale = 1e9 / (count * STEPS)
                speeds = f"{own[0] * scale:>6.1f} {other[0] * scale:>6.0f} {other[0] / own[0]:>6.1f} {target:>7}"
                print(f"{count:>10,} {speeds}   {own[1]:.2f}, {other[1]:.2f}")


if __name__ == "__main__":
    main()
