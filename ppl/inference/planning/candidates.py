"""The plans that a model's structure allows, the likeliest to be best first."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ppl.compiler.conditionals.choose import single
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.rewrites.noncentred import hierarchical
from ppl.compiler.rewrites.summed_out import SummedOut, summable
from ppl.compiler.terms import dependencies, through
from ppl.graph.code import scope_expressions
from ppl.graph.expr import Array, Expr, walk
from ppl.graph.model import Site
from ppl.inference.plan import Problem
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from ppl.inference.samplers.space import Space
from ppl.inference.steps import Step

_FEW_ELEMENTS = 4  # up to this many without a closed form are sliced, which needs no gradient


@dataclass(frozen=True)
class Candidate:
    name: str
    steps: list[Step]
    rewrites: list[str] = field(default_factory=list)  # in plain words


class Candidates:
    """Ways to update the latents in `names`, with the others held as they are."""

    def __init__(
        self, problem: Problem, names: Sequence[str], tuning: Tuning, sum_out: bool = True, noncentre: bool = True
    ) -> None:
        self.problem, self.graph, self.tuning, self.sum_out = problem, problem.program.graph, tuning, sum_out
        self.discrete = [name for name in problem.discrete if name in names]
        self.continuous = [name for name in problem.continuous if name in names]
        self.noncentre = noncentre and not self.graph.varying
        self.exact = [name for name in self.continuous if single(self._blanket(name)).exact]
        self.inexact = [name for name in self.continuous if name not in self.exact]

    @cached_property
    def walled(self) -> bool:
        """Whether the density can jump as a continuous latent moves. A gradient gives no warning of that."""
        arrays = {self.graph.latents[name].array for name in self.continuous}
        stored = dependencies(self.graph)

        def moves(e: Expr) -> bool:
            return not through(e.reads, stored).isdisjoint(arrays)

        for term in self.problem.terms:
            # A latent's own bounds are no walls in free coordinates.
            own = isinstance(term.source, Site) and not term.source.observed
            tests = scope_expressions(term.scope) + [term.value] * (term.required and not own)
            if any(map(moves, tests)):
                return True
            if any(e.op in ("floor", "floordiv", "to_int", "mod") and moves(e) for e in walk(term.value)):
                return True
        return False

    def _reads(self, expressions: Iterable[Expr]) -> frozenset[Array]:
        return frozenset(through({array for e in expressions for array in e.reads}, dependencies(self.graph)))

    @cached_property
    def _shaping(self) -> frozenset[Array]:
        """What the free coordinates depend on. A latent that is summed out has no value to give them."""
        sites = [site for name in self.continuous for site in self.graph.latents[name].sites]
        bounds = [bound for site in sites for bound in (site.dist.support().lower, site.dist.support().upper)]
        scopes = [e for site in sites for e in scope_expressions(site.scope + site.value.loops)]
        return self._reads([*bounds, *scopes, *[s.value.body for s in sites]])

    def _blanket(self, name: str) -> Blanket:
        return Blanket(self.graph, self.problem.terms, [self.graph.latents[name]])

    def _size(self, names: Sequence[str]) -> int:
        return sum(len(self.graph.latents[name].slots) for name in names)

    def _nuts(self, names: list[str], sums: Sequence[SummedOut] = (), recurrences: bool = False) -> Candidate:
        found = hierarchical(self.graph, names) if self.noncentre else {}
        summed = {each.array for each in sums}
        sites = [site for site, recurrent in found.items() if recurrences or not recurrent]
        sites = [site for site in sites if summed.isdisjoint(self._reads(site.dist.expressions()))]
        terms = self.problem.terms
        for each in sums:
            terms = each.others(terms)
        key = (self.problem, "auto", *names, *[each.array for each in sums], *sites)
        space = self.problem.program.cached(key, lambda: Space(self.problem.program, names, terms, sums, sites))
        notes = [f"{each.name} is {each.how} for NUTS, and then drawn again." for each in sums] + _noncentring(sites)
        return Candidate("NUTS", [Hamiltonian(space, "nuts", self.tuning)], notes)

    def gibbs(self) -> Candidate:
        """Exact draws wherever there are any."""
        if self._size(self.inexact) <= _FEW_ELEMENTS or self.walled:
            return Candidate("Gibbs sampling", self.problem.gibbs(self.discrete + self.continuous))
        nuts = self._nuts(self.inexact)
        return Candidate(
            "Gibbs sampling with NUTS", self.problem.gibbs(self.discrete + self.exact) + nuts.steps, nuts.rewrites
        )

    def nuts(self, recurrences: bool = False) -> Candidate:
        nuts = self._nuts(self.continuous, recurrences=recurrences)
        name = "NUTS" + " with non-centred series" * recurrences + " and discrete Gibbs steps" * bool(self.discrete)
        return Candidate(name, self.problem.gibbs(self.discrete) + nuts.steps, nuts.rewrites)

    def marginal(self) -> Candidate | None:
        """The largest discrete latents are summed out first, and no two that share a term."""
        sums: list[SummedOut] = []
        for name in sorted(self.discrete, key=lambda name: -self._size([name])) if self.sum_out else ():
            blanket = self._blanket(name)
            apart = all(set(blanket.terms).isdisjoint(other.blanket.terms) for other in sums)
            matters = any(self.graph.latents[other].array in blanket.reads for other in self.continuous)
            if apart and matters and blanket.arrays[0] not in self._shaping and (found := summable(blanket)):
                sums.append(found)
        if not sums:
            return None
        summed, nuts = [each.name for each in sums], self._nuts(self.continuous, sums)
        before = self.problem.gibbs([name for name in self.discrete if name not in summed])
        steps = before + nuts.steps + [step for name in summed for step in self.problem.gibbs([name])]
        return Candidate(f"NUTS with {', '.join(summed)} summed out", steps, nuts.rewrites)

    def all(self, gibbs: bool = True) -> list[Candidate]:
        if not self._size(self.continuous):
            return [self.gibbs()]
        found = [self.gibbs()] if gibbs and (self._size(self.exact) >= self._size(self.inexact) or self.walled) else []
        marginal = self.marginal()
        found += [marginal] if marginal else []
        found += [] if len(found) == 2 else [self.nuts()]
        if self.noncentre and any(hierarchical(self.graph, self.continuous).values()):
            found.append(self.nuts(recurrences=True))
        return found


def _noncentring(sites: Sequence[Site]) -> list[str]:
    names = ", ".join(dict.fromkeys(site.name for site in sites))
    return [f"{names}: non-centred as far as warm-up finds that each element needs it."] if sites else []
