"""A jump of one indicator costs only what it changes. Work is counted, not timed."""

import numpy as np
import pytest

import ppl
from ppl.inference.jumps.plan import Planner
from ppl.inference.plan import problem_of
from ppl.inference.running.runner import start_chain

INDICATORS = """
data X: real[N, K]
data y: real[N]
for j in range(K):
    on[j] ~ Bernoulli(0.1)
    if on[j]:
        b[j] ~ Normal(0, 1)
    effect[j] = b[j] if on[j] else 0
"""


def work_of_a_sweep(likelihood, rows, columns):
    rng = np.random.default_rng(0)
    data = {"X": rng.normal(size=(rows, columns)), "y": rng.normal(size=rows)}
    program = ppl.compile(ppl.parse(INDICATORS + likelihood), data)._program
    chain, step = start_chain(program, np.random.SeedSequence(0), 0), Planner(problem_of(program)).jumps[0]
    transition = step.start(chain)
    for _ in range(20):
        transition.bound(np.zeros(len(step.statistics)))
    return transition.work


def test_a_jump_with_the_coefficients_integrated_out_does_not_visit_the_rows():
    few, many = (work_of_a_sweep("y ~ Normal(X @ effect, 1)", rows, 20) for rows in (100, 10_000))
    assert many < 1.5 * few


@pytest.mark.long
@pytest.mark.parametrize(
    ("likelihood", "rows"), [("y ~ StudentT(4, X @ effect, 1)", lambda _: 200), ("y ~ StudentT(4, effect, 1)", int)]
)
def test_a_sweep_grows_with_the_indicators_and_not_with_their_square(likelihood, rows):
    few, many = (work_of_a_sweep(likelihood, rows(columns), columns) for columns in (20, 320))
    assert many < 2 * 16 * few
