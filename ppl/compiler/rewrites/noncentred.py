"""Location-scale hierarchies, non-centred element by element as far as their data call for.

Let x have location m and scale s, and let the rest of the target be near a normal in x, with precision q and slope g
at x0. Given m and s, x then has the sd t = s / sqrt(1 + q s^2) and the mean m + t^2 (g + q (x0 - m)).
The free coordinate is x standardised by these (Papaspiliopoulos, Roberts and Skold, 2007; Kleppe, 2019).
With q = g = 0 that is the usual non-centred form, and as q grows it becomes the centred one.
Warm-up fits q, g and x0. Whatever their values, the map is one to one, so they cannot change the posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ppl.compiler.terms import Term, dependencies, through
from ppl.compiler.transforms import Box, Event, Mapped
from ppl.distributions.continuous import Cauchy, Laplace, Logistic, LogNormal, Normal, StudentT
from ppl.distributions.multivariate import MvNormal
from ppl.graph.code import Code, is_static
from ppl.graph.expr import ZERO, Array, Expr, substitute
from ppl.graph.functions import cholesky, spd_inv
from ppl.graph.model import Graph, Site
from ppl.graph.scalar import exp, log, sqrt, sum_over
from ppl.graph.tensor import Tensor

PRECISION, SLOPE, CENTRE, FIT_ROWS = range(4)  # q, g and x0, for each coordinate
VALUE, OTHERS_SLOPE, PRIOR_VARIANCE, SURVEY_ROWS = range(4)
_FAMILIES = (Normal, LogNormal, MvNormal, StudentT, Cauchy, Laplace, Logistic)
_LOCATIONS, _LONGEST_VECTOR = ("mean", "loc"), 64


def hierarchical(graph: Graph, names: Collection[str]) -> dict[Site, bool]:
    """The sites whose scale depends on these latents, and whether each is part of a recurrence."""
    stored, arrays = dependencies(graph), {graph.latents[name].array for name in names}
    sites = [site for site in graph.sites if not site.observed and site.name in names]
    found = {}
    for position, site in enumerate(sites):
        if type(site.dist) not in _FAMILIES or not is_static(site.scope + site.value.loops):
            continue
        reads = {name: through(t.body.reads, stored) for name, t in site.dist.params.items() if name != "df"}
        scales = frozenset().union(*[read for name, read in reads.items() if name not in _LOCATIONS])
        short = all(n.high <= _LONGEST_VECTOR for n in site.value.shape) or "prec" not in site.dist
        if short and not scales.isdisjoint(arrays):
            later = {other.array for other in sites[position:]}
            found[site] = any(not read.isdisjoint(later) for read in reads.values())
    return found


@dataclass(frozen=True)
class _Element:
    x: Expr
    coordinate: Expr
    location: Expr
    scale: Expr
    sd: Expr
    offset: Expr  # of the mean from the location
    whitened: Expr | None  # where a vector's later elements look for (x - location) / scale


class Standardised(Box):
    def __init__(self, site: Site, fit: Array) -> None:
        self.dist, self.fit, self.in_logs = site.dist, fit, isinstance(site.dist, LogNormal)
        self.x, self.deviations = site.value.body, Array("deviations", site.array.shape)

    def _free(self, x: Expr) -> Expr:
        return log(x) if self.in_logs else x

    @property
    def _location(self) -> Expr:
        return self.dist["mean" if "mean" in self.dist else "loc"]

    @property
    def _factor(self) -> Tensor:
        params = self.dist.params
        return params.get("chol") or cholesky(params.get("cov") or spd_inv(params["prec"]))

    @contextmanager
    def _each(self, code: Code, e: Event) -> Iterator[_Element]:
        """A vector's elements in turn, each given those before it."""
        whitened = e.scratch(*e.x.shape) if e.x.rank else None
        with code.elements(e.x.shape) as index:
            k = index[0] if index else ZERO
            if whitened is None:
                location = self._location
                scale = self.dist.sd if isinstance(self.dist, Normal) else self.dist["scale"]
            else:
                factor, mean = self._factor, self.dist.params["mean"].aligned(index, 0).body
                location, scale = mean + sum_over(k, lambda j: factor.at(k, j) * whitened.at(j)), factor.at(k, k)
            precision, slope, centre = (self.fit[row, e.u(k).args[0]] for row in (PRECISION, SLOPE, CENTRE))
            variance = scale**2 / (1 + precision * scale**2)
            offset = variance * (slope + precision * (centre - location))
            own = None if whitened is None else whitened.at(k)
            yield _Element(e.x.at(*index), e.u(k), location, scale, sqrt(variance), offset, own)

    def constrain(self, code: Code, e: Event) -> None:
        with self._each(code, e) as at:
            deviation = self.deviations[at.x.args]
            code.set(deviation, at.offset + at.sd * at.coordinate)
            if at.whitened is not None:
                code.set(at.whitened, deviation / at.scale)
            free = at.location + deviation
            mapped = Mapped(exp(free), free + log(at.sd), free) if self.in_logs else Mapped(free, log(at.sd))
            e.keep(code, at.x, mapped)

    def unconstrain(self, code: Code, e: Event) -> None:
        with self._each(code, e) as at:
            deviation = self._free(at.x) - at.location
            code.set(at.coordinate, (deviation - at.offset) / at.sd)
            if at.whitened is not None:
                code.set(at.whitened, deviation / at.scale)

    def without_cancellation(self, term: Term) -> Term:
        """The site's own term, reading the deviation itself: x - m has no digits left when s is tiny beside m."""
        if self.dist.event_shape or term.required:
            return term
        return term.map(lambda e: substitute(e, {self._free(self.x) - self._location: self.deviations[self.x.args]}))

    def survey(self, code: Code, e: Event, gradient: Callable[[Expr], Expr], out: Callable[[int, Expr], Expr]) -> None:
        """After `constrain`: each element's value, the slope of all but its own term, and its scale squared."""
        with self._each(code, e) as at:
            place, z = at.coordinate.args[0], self.deviations[at.x.args] / at.scale
            if at.whitened is not None:
                code.set(at.whitened, z)
            density = getattr(self.dist, "standard_density", None)
            own = -z if density is None else (density(z + 1e-5) - density(z - 1e-5)) / 2e-5
            code.set(out(VALUE, place), self._free(at.x))
            code.set(out(OTHERS_SLOPE, place), gradient(place) / at.sd - own / at.scale)
            code.set(out(PRIOR_VARIANCE, place), at.scale**2)
