"""The cost of an SGLD step as the data grow, beside a ULA step: logistic regression with five coefficients."""

import time
import warnings

import numpy as np

import ppl

MODEL = ppl.parse("""
data X: real[N, K]
data y: int[N]
beta[:K] ~ Normal(0, 2)
y ~ Bernoulli(logit=X @ beta)
""")


def microseconds_per_step(compiled: ppl.Compiled, steps: int, **options: object) -> float:
    """A long run less a short one, so that compiling and starting cancel."""

    def seconds(thin: int) -> float:
        started = time.process_time()
        ppl.infer(compiled, draws=10, thin=thin, warmup=20, chains=1, seed=1, progress=False, **options)
        return time.process_time() - started

    seconds(1)
    short, long = (min(seconds(thin) for _ in range(3)) for thin in (1, 1 + steps // 10))
    return 1e6 * (long - short) / steps


def main() -> None:
    warnings.simplefilter("ignore", ppl.InferenceWarning)
    generator = np.random.default_rng(0)
    print("CPU microseconds a step; SGLD takes 100 rows")
    print(f"{'rows':>10} {'sgld':>8} {'with control variates':>22} {'ula':>10} {'sgld, rows in cache':>20}")
    for rows in (10_000, 100_000, 1_000_000):
        x = generator.normal(size=(rows, 5))
        y = (generator.logistic(size=rows) < x @ [1, -1, 0.5, 0, 2]).astype(int)
        compiled, size = ppl.compile(MODEL, {"X": x, "y": y}), 0.1 / rows
        plain, anchored = (
            microseconds_per_step(compiled, 100_000, method="sgld", step_size=size, control_variates=wanted)
            for wanted in (False, True)
        )
        whole = microseconds_per_step(compiled, 10**8 // rows, method="ula", step_size=size)
        # Control variates evaluate the same rows a second time, which is the arithmetic without the cache misses.
        print(f"{rows:>10,} {plain:>8.2f} {anchored:>22.2f} {whole:>10.0f} {anchored - plain:>20.2f}")


if __name__ == "__main__":
    main()
