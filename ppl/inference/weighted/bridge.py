"""The path that the SMC sampler follows: the prior times the likelihood to a power, which rises from 0 to 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppl.compiler.terms import Term
from ppl.graph.expr import FALSE, TRUE, Array, Expr, Space
from ppl.graph.intervals import TINY
from ppl.graph.model import Factor, Site
from ppl.graph.scalar import select
from ppl.inference.plan import Problem, problem_of
from ppl.inference.program import Program
from ppl.inference.weighted.moves import step_for
from ppl.inference.weighted.target import Prior, density_kernel


class Bridge:
    """Conditions hold in full at every power. The power is the last entry of each of `program`'s states."""

    def __init__(self, model: Program, moves: str, settled: Callable[[Term], Expr] = lambda _: FALSE) -> None:
        """`settled` says which instances of a term the starting particles have seen already."""
        power = Array("power", (), space=Space.STATE, bounds=(TINY, 1.0))
        self.model, self.program = model, model.with_inputs(power)
        self.prior = Prior(self.program)
        conditions = [term for term in self.prior.weight_terms if term.required]
        terms, incoming = conditions + [term for term in self.prior.terms if not term.required], []
        for term in self.prior.weight_terms:
            if not term.required:
                seen = settled(term)
                # As a factor, it cannot be mistaken for the distribution that its site states.
                source = (
                    Factor(term.scope, term.value, term.source.span) if isinstance(term.source, Site) else term.source
                )
                terms.append(Term(term.scope, select(seen, 1.0, power[()]) * term.value, source))
                incoming += [replace(term, scope=term.scope + (~seen,) * (seen is not FALSE))] * (seen is not TRUE)
        self.log_likelihood = density_kernel(self.program, conditions + incoming)
        self.step = step_for(Problem(self.program, problem_of(model, forward=True).afterwards, terms), moves)

    @staticmethod
    def widened(states: np.ndarray) -> np.ndarray:
        return np.column_stack([states, np.ones(len(states))])
