"""The built-in samplers, on chosen latents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ppl.errors import Error
from ppl.inference.kernels.base import automatic, in_turn, refuse_deciders
from ppl.inference.plan import Problem
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from ppl.inference.samplers.walks import Walk
from ppl.inference.steps import Step


def _continuous(problem: Problem, names: Sequence[str], what: str) -> Sequence[str]:
    for name in names:
        if name in problem.discrete:
            raise Error(
                f"{what} cannot update {name}, which is discrete", hint="Use gibbs or mh for it, or leave it out."
            )
    if not problem.continuous:
        raise Error(f"{what} needs a continuous latent, and this model has none", hint="Use gibbs or mh.")
    refuse_deciders(problem, names or problem.continuous, what)
    return [name for name in problem.continuous if name in names or not names]


def auto_step(problem: Problem, names: Sequence[str]) -> Step:
    return in_turn(automatic(problem, names or problem.names))


def hamiltonian_step(problem: Problem, names: Sequence[str], *, kind: str, **settings: Any) -> Step:
    return Hamiltonian(problem.space(_continuous(problem, names, kind)), kind, Tuning(**settings))


def slice_step(problem: Problem, names: Sequence[str]) -> Step:
    return Walk(problem.space(_continuous(problem, names, "slice")), slices=True)


def walk_step(problem: Problem, names: Sequence[str], target_accept: float | None) -> Step:
    names = names or problem.names
    refuse_deciders(problem, names, "mh")
    steps = problem.gibbs([name for name in problem.discrete if name in names], "metropolis")
    if continuous := [name for name in problem.continuous if name in names]:
        steps.append(Walk(problem.space(continuous), slices=False, target_accept=target_accept))
    return in_turn(steps)


def gibbs_step(problem: Problem, names: Sequence[str], scan: str, blocks: bool) -> Step:
    from ppl.compiler.conditionals.choose import Chooser, single  # most gradient runs never need them
    from ppl.inference.samplers.gibbs import Sweep

    names = names or problem.names
    refuse_deciders(problem, names, "gibbs")
    if blocks:
        return in_turn(problem.gibbs(names, scan=scan))
    chooser = Chooser(problem.program.graph, problem.terms)
    updates = [single(chooser.blanket([problem.program.latent(name)])) for name in names]
    return Sweep(problem, updates, scan == "random")
