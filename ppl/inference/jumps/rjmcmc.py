"""`rjmcmc`: jumps between models, and Gibbs and gradient steps within them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ppl.errors import Error
from ppl.graph.code import loops_in
from ppl.inference.jumps.move import WARNING
from ppl.inference.jumps.plan import Planner, planner_of
from ppl.inference.jumps.review import review
from ppl.inference.jumps.structure import Structure, extent_of
from ppl.inference.options import flag
from ppl.inference.plan import Problem, problem_of
from ppl.inference.program import Program
from ppl.inference.running.driver import run_chains
from ppl.inference.settings import Settings
from ppl.results.jumps import SELECTOR, JumpPosterior, ModelSpace
from ppl.results.posterior import Posterior


def _space(structure: Structure, members: Sequence[str]) -> ModelSpace:
    controls = {v.name: list(map(int, v.array.bounds)) for v in structure.controls if v.discrete}
    controls |= {SELECTOR: [0, len(members) - 1]} if members else {}
    dependents = [v for v in structure.graph.latents.values() if v.output.varying and not v.imputed]
    unexplained = [v.name for v in dependents if not all(d.discrete for d in structure.deciders.get(v, ()))]
    return ModelSpace(controls, [v.name for v in dependents], unexplained, list(members))


def _lengths(structure: Structure) -> list[str]:
    """The controls that count elements."""
    sites = [site for latent in structure.dependents for site in latent.sites]
    reads = structure.reads(loop.stop for site in sites for loop in loops_in(extent_of(site)))
    return [v.name for v in structure.controls if v.discrete and v.array in reads and v.array.size == 1]


def run(program: Program, settings: Settings, planner: Planner | None = None, members: Sequence[str] = ()) -> Posterior:
    planner = planner or planner_of(problem_of(program), listed=bool(members))
    base = run_chains(program, planner.problem.cycle(planner.steps), settings).posterior()
    post = JumpPosterior._from(base)
    post._space = _space(planner.structure, members)
    noted = [line.removeprefix(WARNING) for line in post.plan if line.startswith(WARNING)]
    post.plan = [line for line in post.plan if not line.startswith(WARNING)] + planner.reasons
    if not settings.is_pilot:
        for message in [*noted, *planner.warnings]:
            post._warn(message)
        review(post, _lengths(planner.structure))
    return post


def rjmcmc(program: Program, settings: Settings, *, moves: Any = None, automatic: bool = True) -> Posterior:
    """`moves` are the user's own. Without `automatic`, only they change the controls that they assign."""
    if moves is None:
        if not flag("automatic", automatic):
            raise Error("automatic=False leaves no jumps unless moves= gives some")
        return run(program, settings)
    from ppl.inference.jumps.own import own_moves

    problem = Problem(program)  # a move may read any latent
    return run(program, settings, Planner(problem, own=own_moves(moves), automatic=flag("automatic", automatic)))
