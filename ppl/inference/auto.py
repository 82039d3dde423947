"""`auto`: the compiler's own plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ppl.inference.hamiltonian import Hamiltonian
from ppl.inference.methods import nuts
from ppl.inference.plan import Problem, problem_of
from ppl.inference.program import Program
from ppl.inference.steps import Step

auto = nuts


def steps_for(problem: Problem, names: Sequence[str]) -> list[Step]:
    """Steps that update these latents, with the others held as they are."""
    steps = problem.gibbs([name for name in names if name in problem.discrete])
    if continuous := [name for name in names if name in problem.continuous]:
        steps.append(Hamiltonian(problem.space(continuous), "nuts", 0.8))
    return steps


@dataclass
class Plan:
    step: Step

    def lines(self) -> list[str]:
        return [f"{', '.join(names)}: {how}" for names, how in self.step.describe()]


def plan_of(program: Program) -> Plan:
    problem = problem_of(program)
    return Plan(problem.cycle(steps_for(problem, problem.names)))
