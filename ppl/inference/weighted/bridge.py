"""The path that the SMC sampler follows: the prior times the likelihood to a power, which rises from 0 to 1.

If the prior seldom meets the model's conditions, another path leads to the start of that one: the prior, limited to
states whose shortfall from the conditions is within a level, which falls to 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.rewrites.sufficient import sufficient
from ppl.compiler.terms import Term, prelude
from ppl.graph.expr import FALSE, TRUE, Array, Expr, Space
from ppl.graph.intervals import TINY
from ppl.graph.model import Factor, Require, Site
from ppl.graph.scalar import select
from ppl.inference.plan import Problem, problem_of
from ppl.inference.program import Program
from ppl.inference.steps import Step
from ppl.inference.weighted.labels import Powered, drawn_by, labels_of, summed_density
from ppl.inference.weighted.moves import step_for
from ppl.inference.weighted.shortfall import shortfall
from ppl.inference.weighted.target import Prior

_HUGE = 1e290


@dataclass(frozen=True)
class Path:
    """A family of targets. One entry of the state picks the member, and `step` leaves that member invariant."""

    column: int
    step: Step
    score: Kernel  # what the weights are computed from: the log likelihood, or the shortfall


class Bridge:
    """The states of `program` are the model's, and then the level and the power."""

    def __init__(
        self, model: Program, moves: str, settled: Callable[[Term], Expr] | None = None, more: Sequence[Term] = ()
    ) -> None:
        """`settled` says which instances of a term the starting particles have seen. `more` adds to the target."""
        self._level = Array("level", (), space=Space.STATE, bounds=(0.0, math.inf))
        power = Array("power", (), space=Space.STATE, bounds=(TINY, 1.0))
        self.model, self.program, self._moves = model, model.with_inputs(self._level, power), moves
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
        return self._path(power, terms, score, [Powered(each, power) for each in self.sums])

    def _path(self, parameter: Array, terms: list[Term], score: Kernel, sums: Sequence[Powered] = ()) -> Path:
        step = step_for(Problem(self.program, self._afterwards, terms), self._moves, sums)
        return Path(self.program.graph.offsets[parameter], step, score)

    def describe(self) -> list[str]:
        lines = [f"{', '.join(names)}: {how}" for names, how in self.tempering.step.describe()]
        return lines + [f"{each.name}: {each.how}, and drawn at the end" for each in self.sums]

    @property
    def narrowing(self) -> Path:
        def make() -> Path:
            gap = shortfall(self.hurdles)
            within = gap <= self._level[()]
            terms = [*self._prior_terms, Term((), within, Require((), within, None), required=True)]
            own = [term for term in self._prior_terms if term.required]
            score = select(shortfall(own) > 0, math.inf, gap)
            return self._path(self._level, terms, self.program.kernel(prelude(self.program.graph, score.reads), score))

        return self.program.cached("narrowing", make)

    def clipped(self, states: np.ndarray) -> set[str]:
        """The latents that many of these states hold at the limits of a float, where weights and moves disagree."""
        found = set()
        for name, latent in self.model.graph.latents.items():
            sizes = np.abs(states[:, latent.offset + latent.slots])
            extreme = (sizes > _HUGE) | ((sizes < 1 / _HUGE) & (sizes > 0))
            if name not in self._afterwards and extreme.any(1).mean() > 0.02:
                found.add(name)
        return found

    def widened(self, states: np.ndarray) -> np.ndarray:
        return np.column_stack([states, np.ones((len(states), 2))])

    def narrowed(self, states: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(states[:, : self.model.graph.state_size])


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
