"""The cost of an SGLD step as the data grow, beside a ULA step: logistic regression with five coefficients."""

import time
from typing import Any

import numpy as np

import ppl
from ppl.inference.compiled import program_of
from ppl.inference.optimize.stepping import Stepper
from ppl.inference.plan import problem_of
from ppl.inference.program import Program
from ppl.inference.running.runner import start_chain
from ppl.inference.samplers.langevin import Langevin

MODEL = ppl.parse("""
data X: real[N, K]
data y: int[N]
beta[:K] ~ Normal(0, 2)
y ~ Bernoulli(logit=X @ beta)
""")
CACHED_ROWS = 10_000


def microseconds_per_step(program: Program, rows: int, steps: int, cached: bool = False, **options: Any) -> float:
    """With `cached`, the same code on the same data draws its rows from the first few only."""
    step = Langevin(problem_of(program).space(["beta"]), 0.1 / rows, **options)
    stepper = Stepper(step, start_chain(program, np.random.SeedSequence(1), 40))
    stepper.advance(41)
    if cached:
        stepper.transition.plates[3] = CACHED_ROWS
    seconds = []
    for _ in range(5):
        started = time.process_time()
        stepper.advance(steps)
        seconds.append(time.process_time() - started)
    return 1e6 * min(seconds) / steps


def main() -> None:
    generator = np.random.default_rng(0)
    print("CPU microseconds a step; SGLD takes 100 rows")
    print(f"{'rows':>10} {'sgld, rows in cache':>20} {'sgld':>8} {'with control variates':>22} {'ula':>8}")
    for rows in (10_000, 100_000, 1_000_000):
        x = generator.normal(size=(rows, 5))
        y = (generator.logistic(size=rows) < x @ [1, -1, 0.5, 0, 2]).astype(int)
        program = program_of(MODEL, {"X": x, "y": y})
        cached, plain, anchored = (
            microseconds_per_step(program, rows, 50_000, batch_size=100, **options)
            for options in ({"cached": True}, {}, {"control_variates": True})
        )
        whole = microseconds_per_step(program, rows, 2 * 10**7 // rows)
        print(f"{rows:>10,} {cached:>20.2f} {plain:>8.2f} {anchored:>22.2f} {whole:>8.0f}")


if __name__ == "__main__":
    main()
