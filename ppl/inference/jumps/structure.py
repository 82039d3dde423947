"""Which latents decide what exists, and the terms that belong to one element of an array.

A *control* is a latent that the loops, branches or shape of another latent's `~` statement read. That other
latent is a *dependent*.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from ppl.compiler.parts import guards_first
from ppl.compiler.terms import Term, dependencies, terms_on, through
from ppl.errors import Error
from ppl.graph.code import Scope, loops_in, scope_expressions, solve_index
from ppl.graph.expr import Array, Expr, substitute
from ppl.graph.model import Latent, Site
from ppl.graph.occurrences import occurrences
from ppl.inference.plan import Problem

Index = tuple[Expr, ...]


def extent_of(site: Site) -> Scope:
    """The frames whose instances are the site's elements."""
    return site.scope + site.value.loops


def forms_of(latent: Latent) -> set[str]:
    return {site.dist.support().form for site in latent.sites}


def arrays_of(latents: Iterable[Latent]) -> list[Array]:
    return [latent.array for latent in latents]


def names_of(latents: Iterable[Latent]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(latent.name for latent in latents))


class Structure:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.program, self.graph = problem, problem.program, problem.program.graph
        self.latents = [self.graph.latents[name] for name in problem.names]
        self.stored = dependencies(self.graph)
        self.deciders: dict[Latent, list[Latent]] = {}
        for latent in self.latents:
            reads = self.reads(e for site in latent.sites for e in scope_expressions(extent_of(site)))
            found = [other for other in self.latents if other.array in reads]
            # A latent that exists on every branch needs jumps only because its support may differ between them.
            switches = all(v.discrete and forms_of(v) == {"box"} and v is not latent for v in found)
            if found and (latent.output.varying or (switches and all(site.dist.proper for site in latent.sites))):
                self.deciders[latent] = found
        self.dependents = list(self.deciders)
        self.controls = [v for v in self.latents if any(v in found for found in self.deciders.values())]
        self._refuse_the_impossible()

    def _refuse_the_impossible(self) -> None:
        for latent in self.dependents:
            for site in latent.sites:
                if not site.dist.proper and not latent.imputed:
                    raise Error(
                        f"{latent.name} has an improper prior and exists in only some of the models, "
                        "so their probabilities are undefined",
                        site.span,
                        "Give it a proper prior on the scale of the data: the probabilities depend on that scale.",
                    )
        for control in self.controls:
            if not forms_of(control) <= {"box", "ordered"}:
                dependent = self.affected([control])[0]
                raise Error(
                    f"{control.name} decides whether {dependent.name} exists, but its elements cannot change singly",
                    dependent.sites[0].span,
                    "Let a latent with a distribution of single values decide.",
                )

    def reads(self, expressions: Iterable[Expr]) -> frozenset[Array]:
        return through({array for e in expressions for array in e.reads}, self.stored)

    def parents(self, latents: Iterable[Latent]) -> frozenset[Array]:
        """What the priors of these latents read."""
        return self.reads(e for latent in latents for site in latent.sites for e in site.dist.expressions())

    def limits(self, latents: Iterable[Latent]) -> frozenset[Array]:
        """What the ends of these latents' supports read."""
        supports = [site.dist.support() for latent in latents for site in latent.sites]
        return self.reads(end for support in supports for end in (support.lower, support.upper))

    def affected(self, controls: Collection[Latent]) -> list[Latent]:
        """The dependents that may appear or vanish when these controls change, directly or not."""
        found: list[Latent] = []
        size = -1
        while size != (size := len(found)):
            found = [v for v, deciders in self.deciders.items() if any(d in controls or d in found for d in deciders)]
        return found

    def terms_on(self, latents: Iterable[Latent]) -> list[Term]:
        return terms_on(self.graph, arrays_of(latents), self.problem.terms)

    def neighbours(self, latents: Iterable[Latent]) -> list[Latent]:
        """The latents that share a term with these, and these themselves."""
        reads = self.reads(e for term in self.terms_on(latents) for e in term.expressions)
        return [latent for latent in self.latents if latent.array in reads]

    def is_hidden(self, terms: Iterable[Term], arrays: Collection[Array]) -> bool:
        """Whether a term reads the arrays through a stored value, which hides the elements that matter."""
        return any(not self.stored[a].isdisjoint(arrays) for term in terms for a in term.reads if a in self.stored)


def sole_index(scope: Scope, roots: Sequence[Expr], arrays: Collection[Array], rank: int) -> Index | None:
    """The leading indices at which an instance of the scope reads the arrays, if it is at one fixed place."""
    variables = {loop.var for loop in loops_in(scope)}
    loads = occurrences([*scope_expressions(scope), *roots], arrays, branches=False)
    found = {load.args[:rank] for _, load in loads}
    if len(found) != 1:
        return None
    index = found.pop()
    fixed = len(index) == rank and all(i.free <= variables and i.reads.isdisjoint(arrays) for i in index)
    return index if fixed else None


def localised(term: Term, arrays: Collection[Array], at: Index) -> Term | None:
    """The instances of a term that read the arrays at `at`; None if an instance reads them at several places."""
    index = sole_index(term.scope, [term.value], arrays, len(at))
    if index is None:
        return None
    scope, values = solve_index(term.scope, index, at)
    return replace(term, scope=guards_first(scope), value=substitute(term.value, values))


def site_at(site: Site, at: Index) -> Site:
    """The instances of a site whose leading indices are `at`."""
    scope, values = solve_index(site.scope, site.value.body.args[: len(at)], at)

    def moved(e: Expr) -> Expr:
        return substitute(e, values)

    return replace(site, scope=scope, dist=site.dist.map(moved), value=site.value.substitute(values), conditions=())


def local_dependents(structure: Structure, control: Latent) -> list[Latent] | None:
    """The control's dependents, if each of its elements decides on their rows of the same index and on no others."""
    affected, rank = structure.affected([control]), len(control.array.shape)
    if not rank or not control.discrete or any(latent in structure.controls for latent in affected):
        return None
    arrays = arrays_of([control, *affected])
    for site in [site for latent in affected for site in latent.sites]:
        own = site.value.body.args[:rank]
        if sole_index(extent_of(site), [site.value.body], arrays, rank) != own or len(site.index) < rank:
            return None
    return None if structure.is_hidden(structure.terms_on([control, *affected]), arrays) else affected
