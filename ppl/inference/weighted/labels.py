"""Discrete labels, summed out of the likelihood that the SMC sampler tempers.

With a label for each row in the state, the clusters of a mixture form all at once, at a power near one. The few
particles that are ahead of that change carry all of the evidence, and a run misses them. The sum changes smoothly.
"""

from __future__ import annotations

from collections.abc import Sequence

from ppl.codegen.native import Kernel
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.rewrites.summed_out import SummedOut, summable
from ppl.compiler.terms import Term, add_terms, or_impossible, prelude
from ppl.graph.code import Code
from ppl.graph.expr import Array, Expr
from ppl.graph.model import Site
from ppl.inference.plan import Problem
from ppl.inference.program import Program

_FEWEST_LABELS = 8


def drawn_by(term: Term) -> str | None:
    """The latent whose `~` the term comes from."""
    return term.source.name if isinstance(term.source, Site) and not term.source.observed else None


def labels_of(problem: Problem) -> list[SummedOut]:
    """All the discrete latents or none: they must be many, share no term, and have no latent children."""
    graph, sums = problem.program.graph, list[SummedOut]()
    if not problem.continuous or sum(len(graph.latents[name].slots) for name in problem.discrete) < _FEWEST_LABELS:
        return []
    for name in problem.discrete:
        blanket = Blanket(graph, problem.terms, [graph.latents[name]])
        apart = all(set(blanket.terms).isdisjoint(other.blanket.terms) for other in sums)
        found = apart and all(drawn_by(term) in (name, None) for term in blanket.terms) and summable(blanket)
        if not found:
            return []
        sums.append(found)
    return sums


class Powered:
    """A sum over labels, to a power."""

    def __init__(self, whole: SummedOut, power: Array) -> None:
        self.whole, self.power, self.reads = whole, power, whole.reads | {power}

    def emit(self, code: Code, result: Expr) -> None:
        self.whole.emit(code, log_sum := code.let(0.0))
        code.add(result, self.power[()] * log_sum)


def summed_density(program: Program, terms: list[Term], sums: Sequence[SummedOut]) -> Kernel:
    code = Code()
    reads = [term.reads for term in terms] + [each.reads for each in sums]
    code.extend(prelude(program.graph, frozenset().union(*reads)))
    add_terms(code, result := code.let(0.0), terms)
    for each in sums:
        each.emit(code, result)
    return program.kernel(code.block, or_impossible(result))
