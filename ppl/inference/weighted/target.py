"""The joint density in two parts: the prior, which can be drawn from, and what weights its draws."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import draw_site, in_model_order
from ppl.compiler.terms import Term, density, or_impossible
from ppl.distributions.continuous import Cauchy, Gamma, InverseGamma, StudentT
from ppl.distributions.derived import Ordered, Truncated
from ppl.errors import Error
from ppl.graph.code import Code, Scope, possible
from ppl.graph.distribution import Distribution
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Array, Expr, const, substitute
from ppl.graph.model import Site
from ppl.graph.tensor import Tensor
from ppl.inference.plan import problem_of
from ppl.inference.program import Program

_LEAST_SHAPE = 0.1
Covered = Mapping[str, np.ndarray]  # for some latents, a mask of the entries of their storage


def density_kernel(program: Program, terms: list[Term]) -> Kernel:
    block, result = density(program.graph, terms)
    return program.kernel(block, or_impossible(result[()]))


def _in_observed_row(program: Program, site: Site) -> bool:
    """Whether this is a missing element of a vector whose other elements are observed."""
    latent = program.graph.latents[site.name]
    rows = [s for s in program.graph.sites if s.observed and latent.array in s.value.body.reads]
    return latent.imputed and not site.dist.proper and bool(rows)


def improper_sites(program: Program) -> list[Site]:
    sites = [site for site in program.graph.sites if not site.observed]
    return [site for site in sites if not site.dist.proper and not _in_observed_row(program, site)]


def why_no_evidence(site: Site) -> str:
    return (
        f"{site.name} has an improper prior, whose density is defined only up to a constant. That constant would "
        "multiply the evidence, so the model has none"
    )


def require_proper(program: Program, method: str) -> None:
    for site in improper_sites(program):
        message = f"{why_no_evidence(site)}, and {method} has no prior to draw from"
        raise Error(message, site.span, f'Give {site.name} a proper prior. For the posterior alone, use method="auto".')


def _stand_in(program: Program, site: Site) -> Site:
    """A wide distribution around the column's observed values. The weights divide its density out again."""
    data = np.ma.masked_invalid(program.graph.data[site.name])
    columns = data.reshape(-1, data.shape[-1])
    centre = columns.mean(0).filled(data.mean())
    spread = np.ma.masked_equal(columns.std(0), 0).filled(data.std() or 1.0)
    location, scale = (Tensor.scalar(Array.of("", values)[site.index[-1]]) for values in (centre, 1.5 * spread))
    return replace(site, dist=StudentT(4.0, location, scale))


def _widened(site: Site) -> Site:
    support = site.dist.support()
    dist: Distribution = Cauchy(0.0, 10.0)
    if support.lower.high > -np.inf or support.upper.low < np.inf:
        dist = Truncated(dist, Tensor.scalar(support.lower), Tensor.scalar(support.upper))
    return replace(site, dist=Ordered(dist).filling(site.value.shape)[0] if support.form == "ordered" else dist)


def _too_vague(site: Site) -> bool:
    """Half of the draws from Gamma(0.001, 0.001) are too small for a float."""
    return isinstance(site.dist, Gamma | InverseGamma) and site.dist["shape"].high < _LEAST_SHAPE / 2


def _less_vague(site: Site) -> Site:
    dist = copy.copy(site.dist)
    dist.params = {**dist.params, "shape": Tensor.scalar(const(_LEAST_SHAPE))}
    return replace(site, dist=dist)


class Prior:
    """The latents that `covered` leaves out, each drawn from its own distribution given its parents."""

    def __init__(self, program: Program, covered: Covered | None = None, wide: bool = False) -> None:
        """With `wide`, another distribution stands in for each that is improper, or too vague to draw from."""
        self.program, self.covered = program, covered or {}
        self.guards: dict[Site, Scope] = {}  # for each site that is drawn, which of its instances are
        self.stand_ins: dict[Site, Site] = {}
        for site in program.graph.sites:
            guard = None if site.observed else self._guard(site)
            if guard is not None:
                self.guards[site] = guard
                if _in_observed_row(program, site):
                    self.stand_ins[site] = _stand_in(program, site)
                elif wide and not site.dist.proper:
                    self.stand_ins[site] = _widened(site)
                elif wide and _too_vague(site) and site.name not in problem_of(program, forward=True).afterwards:
                    self.stand_ins[site] = _less_vague(site)
        self.improper = [site for site in self.guards if not site.dist.proper and site not in self.stand_ins]

    def _guard(self, site: Site) -> Scope | None:
        if site.name not in self.covered:
            return ()
        mask, element = self.covered[site.name], site.value.body
        first = substitute(element, dict.fromkeys(site.value.axes, 0))
        instances = Instances(possible(site.scope + site.value.loops))
        taken, first_taken = (mask.ravel()[instances.positions(e)] for e in (element, first))
        if (taken != first_taken).any():
            hint = "Propose all of it, or none."
            raise Error(f"{site.dist.name} draws {site.name} as a whole, but only part is proposed", site.span, hint)
        return None if taken.all() else (~Array.of("", mask)[first.args],) if taken.any() else ()

    def _log_density(self, site: Site) -> Expr:
        return self.stand_ins.get(site, site).dist.log_density_of(site.value)

    @cached_property
    def terms(self) -> list[Term]:
        """The density of the draws, with the conditions on them."""
        return [
            Term(t.scope + guard, t.value if t.required else self._log_density(site), site, t.required)
            for site, guard in self.guards.items()
            for t in self.program.terms
            if t.source is site
        ]

    @cached_property
    def weight_terms(self) -> list[Term]:
        """The log joint less the density of the draws. Every condition stays."""
        found = []
        for term in self.program.whole_terms if self.covered else self.program.terms:
            site = term.source
            if term.required or not isinstance(site, Site) or site not in self.guards:
                found.append(term)
            elif site in self.stand_ins:
                found.append(Term(term.scope + self.guards[site], term.value - self._log_density(site), site))
            else:
                found += [replace(term, scope=(*term.scope, ~guard)) for guard in self.guards[site]]  # type: ignore[operator]
        return found

    @cached_property
    def draw(self) -> Kernel:
        blocks = {}
        for site, guard in self.guards.items():
            with (code := Code()).inside(guard):
                draw_site(code, self.stand_ins.get(site, site))
            blocks[site] = code.block
        return self.program.kernel(in_model_order(self.program.graph, blocks))

    @cached_property
    def density(self) -> Kernel:
        return density_kernel(self.program, self.terms)

    @cached_property
    def weight(self) -> Kernel:
        return density_kernel(self.program, self.weight_terms)


def prior_of(program: Program) -> Prior:
    return program.cached("whole prior", lambda: Prior(program))
