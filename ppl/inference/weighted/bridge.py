"""The path that the SMC sampler follows: the prior times the likelihood to a power, which rises from 0 to 1.

If the prior seldom meets the model's conditions, another path leads to the start of that one: the prior, limited to
states whose shortfall from the conditions is within a level, which falls to 0.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.rewrites.sufficient import sufficient
from ppl.compiler.terms import Term, prelude
from ppl.graph.code import Code, argument
from ppl.graph.expr import FALSE, TRUE, Array, Expr, Space
from ppl.graph.intervals import TINY
from ppl.graph.model import Factor, Require, Site
from ppl.graph.scalar import maximum, minimum, select
from ppl.inference.plan import Problem, problem_of
from ppl.inference.program import Program
from ppl.inference.steps import Cycle, Step
from ppl.inference.weighted.labels import Powered, drawn_by, labels_of, summed_density
from ppl.inference.weighted.moves import step_for
from ppl.inference.weighted.shortfall import shortfall, shortfalls
from ppl.inference.weighted.stretches import stretches
from ppl.inference.weighted.target import Prior

_HUGE = 1e290


@dataclass(frozen=True)
class Path:
    """A family of targets. The entries that `program` adds to the model's state pick one, which `step` keeps."""

    program: Program
    step: Step
    score: Kernel  # the log likelihood, or the nearness to the conditions


class Bridge:
    def __init__(
        self, model: Program, moves: str, settled: Callable[[Term], Expr] | None = None, more: Sequence[Term] = ()
    ) -> None:
        """`settled` says which instances of a term the starting particles have seen. `more` adds to the target."""
        power = Array("power", (), space=Space.STATE, bounds=(TINY, 1.0))
        self.model, self.program, self._moves = model, model.with_inputs(power), moves
        self._afterwards = () if more else problem_of(model, forward=True).afterwards
        self.prior = Prior(self.program, wide=settled is None)
        weights = [*self.prior.weight_terms, *more]
        self.hurdles = [term for term in weights if term.required and not drawn_by(term)]
        self._prior_terms = [term for term in weights if term.required and drawn_by(term)]
        self._prior_terms += [term for term in self.prior.terms if not term.required]
        likelihood = [term for term in weights if not term.required]
        whole = Problem(self.program, self._afterwards, self._prior_terms + self.hurdles + likelihood)
        self.sums = [] if settled or moves == "gibbs" else labels_of(whole)
        self.tempering = self._tempering(power, likelihood, settled)
        # Summed-out labels keep their first values until this step draws them, at the end.
        self.last_step = whole.cycle([s for each in self.sums for s in whole.gibbs([each.name])]) if self.sums else None

    def _tempering(self, power: Array, likelihood: list[Term], settled: Callable[[Term], Expr] | None) -> Path:
        labels = {each.name for each in self.sums}
        prior = [term for term in self._prior_terms if drawn_by(term) not in labels]
        weights = self.hurdles + likelihood + [term for term in self._prior_terms if drawn_by(term) in labels]
        for each in self.sums:
            weights = each.others(weights)
        conditions = [term for term in weights if term.required]
        self.hurdles = [term for term in self.hurdles if term in conditions]
        old, new = _old_and_new([term for term in weights if not term.required], settled)
        terms = prior + conditions + old + [replace(term, value=power[()] * term.value) for term in new]
        score = summed_density(self.program, [term for term in prior if term.required] + conditions + new, self.sums)
        sums = [Powered(each, power) for each in self.sums]
        step = step_for(Problem(self.program, self._afterwards, terms), self._moves, sums)
        return Path(self.program, step, score)

    def describe(self) -> list[str]:
        lines = [f"{', '.join(names)}: {how}" for names, how in self.tempering.step.describe()]
        return lines + [f"{each.name}: {each.how}, and drawn at the end" for each in self.sums]

    def _narrowing(self) -> tuple[Path, Kernel]:
        gaps = shortfalls(self.hurdles)
        levels = Array("levels", (len(gaps),), space=Space.STATE, bounds=(0.0, math.inf))
        program = self.model.with_inputs(levels)
        within = functools.reduce(Expr.__or__, [gap <= levels[k] for k, gap in enumerate(gaps)])
        terms = [*self._prior_terms, Term((), within, Require((), within, None), required=True)]
        problem = Problem(program, self._afterwards, terms)
        invalid = shortfall(term for term in self._prior_terms if term.required) > 0
        code, found = Code(), argument("a", levels.shape)
        code.extend(prelude(program.graph, within.reads | invalid.reads))
        before = code.block
        for k, gap in enumerate(gaps):
            code.set(found[k], select(invalid, math.inf, gap))
        nearest = functools.reduce(minimum, [gap / maximum(levels[k], TINY) for k, gap in enumerate(gaps)])
        step = Cycle([*stretches(problem), step_for(problem, self._moves)])
        return Path(program, step, program.kernel(before, nearest)), program.kernel(code.block)

    @property
    def narrowing(self) -> tuple[Path, Kernel]:
        """The path, with a level for each way to meet the conditions; and a kernel that sets `a` to the shortfalls."""
        return self.program.cached("narrowing", self._narrowing)

    def clipped(self, states: np.ndarray) -> set[str]:
        """The latents that many of these states hold at the limits of a float, where weights and moves disagree."""
        found = set()
        for name, latent in self.model.graph.latents.items():
            sizes = np.abs(states[:, latent.offset + latent.slots])
            extreme = (sizes > _HUGE) | ((sizes < 1 / _HUGE) & (sizes > 0))
            if name not in self._afterwards and extreme.any(1).mean() > 0.02:
                found.add(name)
        return found


def _old_and_new(terms: list[Term], settled: Callable[[Term], Expr] | None) -> tuple[list[Term], list[Term]]:
    old, new = [], []
    for term in terms:
        seen = settled(term) if settled else FALSE
        if seen is not FALSE:
            old.append(replace(term, scope=term.scope + (seen,) * (seen is not TRUE)))
        if seen is not TRUE:
            new.append(replace(term, scope=term.scope + (~seen,) * (seen is not FALSE)))
    return [_as_factor(t) for t in sufficient(old)[0]], [_as_factor(t) for t in sufficient(new)[0]]


def _as_factor(term: Term) -> Term:
    """So that it cannot be mistaken for the distribution that its site states."""
    if not isinstance(term.source, Site):
        return term
    return replace(term, source=Factor(term.scope, term.value, term.source.span))
