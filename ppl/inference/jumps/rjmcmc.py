"""`rjmcmc`: jumps between models, and Gibbs and gradient steps within them."""

from __future__ import annotations

from ppl.inference.driver import sample
from ppl.inference.jumps.plan import steps
from ppl.inference.plan import problem_of
from ppl.inference.program import Program
from ppl.inference.settings import Settings
from ppl.results.posterior import Posterior


def rjmcmc(program: Program, settings: Settings) -> Posterior:
    problem = problem_of(program)
    return sample(program, problem.cycle(steps(problem)), settings)
