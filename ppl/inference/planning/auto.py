"""`auto`: the compiler's own plan. It rewrites the target, lists what the structure allows, and tries the rivals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ppl.compiler.rewrites.sufficient import Reduction, sufficient
from ppl.errors import Error
from ppl.graph.model import Site
from ppl.inference.plan import Problem, problem_of
from ppl.inference.planning.candidates import Candidate, Candidates
from ppl.inference.planning.trial import Score, try_out
from ppl.inference.program import Program
from ppl.inference.running.driver import sample
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from ppl.inference.samplers.methods import nuts_tuning
from ppl.inference.settings import Settings, check_options, one_of
from ppl.inference.steps import Repeat, Step
from ppl.results.posterior import Posterior
from ppl.runtime.blas import one_thread

REWRITES = ("forward", "sufficient", "sum_out", "noncentre")
_WARMUP = 500
_WANTED_ESS = 0.3  # per draw; sweeps that give less are repeated between draws,
_MOST_REPEATS, _MOST_WORK = 100, 3e6  # within these limits on one draw


@dataclass(frozen=True)
class Plan:
    step: Step
    reasons: list[str]

    def lines(self) -> list[str]:
        return [f"{', '.join(names)}: {how}" for names, how in self.step.describe()] + self.reasons


def _enabled(*, rewrites: Any) -> frozenset[str]:
    if isinstance(rewrites, bool):
        return frozenset(REWRITES if rewrites else ())
    if not isinstance(rewrites, Mapping) or not all(isinstance(on, bool) for on in rewrites.values()):
        raise Error(
            f"rewrites must be True, False, or a mapping from names to those, but it is {rewrites!r}",
            hint=f'For example, rewrites={{"noncentre": False}}. The names are: {", ".join(REWRITES)}.',
        )
    switches = {one_of("rewrite", name, REWRITES): on for name, on in rewrites.items()}
    return frozenset(name for name in REWRITES if switches.get(name, True))


def _describe(reduction: Reduction) -> str:
    source = reduction.term.source
    factor = f"The factor on line {source.span.line}" if source.span else "A factor"
    what = source.name if isinstance(source, Site) else factor
    extent = "" if reduction.whole else "in part of its density, "
    rows = f"{reduction.rows_before:,} rows are reduced to {reduction.rows_after:,}"
    return f"{what}: {extent}{rows} of sufficient statistics."


def _rewritten(program: Program, enabled: frozenset[str]) -> tuple[Problem, list[str]]:
    problem = problem_of(program, forward="forward" in enabled)

    def reduced() -> tuple[Problem, list[str]]:
        terms, reductions = sufficient(problem.terms)
        return Problem(program, problem.afterwards, terms), list(dict.fromkeys(map(_describe, reductions)))

    return program.cached((problem, "sufficient"), reduced) if "sufficient" in enabled else (problem, [])


def _verdict(candidates: Sequence[Candidate], scores: Sequence[Score], best: int) -> list[str]:
    def outcome(rival: Candidate, score: Score) -> str:
        if not score.efficiency:
            return f"had its answer before {rival.name} had warmed up"
        ratio = scores[best].efficiency / score.efficiency
        return f"gave {ratio:,.{int(ratio < 10)}f} times the effective draws of {rival.name} for the same work"

    rivals = [pair for n, pair in enumerate(zip(candidates, scores, strict=True)) if n != best]
    return [f"In a short trial, {candidates[best].name} {outcome(*pair)}." for pair in rivals]


def _repeats(score: Score) -> int:
    if not score.draws:
        return 1
    wanted = math.ceil(_WANTED_ESS * score.draws / score.ess)
    return max(int(min(wanted, _MOST_REPEATS, _MOST_WORK * score.draws / score.work)), 1)


def _choose(problem: Problem, candidates: list[Candidate], reasons: list[str]) -> Plan:
    alone = len(candidates) == 1 and all(isinstance(step, Hamiltonian) for step in candidates[0].steps)
    scores, verdict = [Score()] * len(candidates), []
    if alone and candidates[0].steps:
        verdict = ["NUTS was chosen since most latent values have no closed-form conditional."]
    elif not alone:
        with suppress(Error):  # the run itself reports it, unless the user's init= avoids it
            scores = try_out(problem.program, [problem.cycle(c.steps) for c in candidates], problem.names)
    best = max(range(len(scores)), key=lambda n: scores[n].efficiency)
    steps, repeats = candidates[best].steps, _repeats(scores[best])
    verdict += _verdict(candidates, scores, best) if scores[best].draws else []
    if repeats > 1 and not any(step.statistics for step in steps):
        steps = [Repeat(steps, repeats)]
        verdict.append(f"Each draw takes {repeats} sweeps, since one moves the chain little.")
    return Plan(problem.cycle(steps), reasons + candidates[best].rewrites + verdict)


def plan_of(program: Program, enabled: frozenset[str] = frozenset(REWRITES), tuning: Tuning | None = None) -> Plan:
    """With a `tuning` for NUTS, NUTS is what the user wants, so only plans that give it all it can take compete."""
    if program.graph.varying:
        from ppl.inference.jumps.plan import steps

        problem = problem_of(program)
        reason = f"Reversible jump was chosen since latents decide whether {', '.join(program.graph.varying)} exist."
        return Plan(problem.cycle(steps(problem)), [reason])

    @one_thread()
    def make() -> Plan:
        problem, reasons = _rewritten(program, enabled)
        options = Candidates(problem, problem.names, tuning or Tuning(), "sum_out" in enabled, "noncentre" in enabled)
        return _choose(problem, options.all(gibbs=tuning is None), reasons)

    # Inputs stand for data that change from run to run, and the best plan may change with them.
    return make() if program.graph.inputs else program.cached(("plan", enabled, tuning), make)


def steps_for(problem: Problem, names: Sequence[str]) -> list[Step]:
    """Steps that update these latents, with the others held as they are. Structure alone decides."""
    options = Candidates(problem, names, Tuning(), noncentre=False)
    return (options.nuts() if options.inexact else options.gibbs()).steps


def auto(program: Program, settings: Settings, *, rewrites: Any = True, **options: Any) -> Posterior:
    enabled = _enabled(rewrites=rewrites)
    if program.graph.varying:
        from ppl.inference.jumps.rjmcmc import rjmcmc

        check_options("auto", options, rjmcmc)
        return rjmcmc(program, settings, **options)
    check_options("auto", options, nuts_tuning, _enabled)
    plan = plan_of(program, enabled, nuts_tuning(**options) if options else None)
    settings = replace(settings, warmup=_WARMUP) if settings.warmup is None else settings
    post = sample(program, plan.step, settings, rescue=True)
    post.plan += plan.reasons
    return post
