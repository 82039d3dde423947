"""Proposals for an element that comes into being: its conditional, else a fit from warm-up mixed with its prior.

Every proposal is written once, for two uses. It either draws a value or is `forced` to take a given one, and
both ways adds that value's log density to a total. So the two directions of a jump cannot disagree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ppl.compiler.conditionals.conjugate import Collected
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.forward import draw_site, store_draw, within_bounds
from ppl.compiler.terms import prelude
from ppl.compiler.transforms import Mapped, from_interval, to_interval
from ppl.graph.code import Code, flat_index, read
from ppl.graph.distribution import Distribution
from ppl.graph.expr import Array, Expr, Kind, Operand, const, substitute
from ppl.graph.intervals import BELOW_ONE, TINY
from ppl.graph.model import Graph, Latent, Site
from ppl.graph.scalar import all_of, clip, floor, log, log1p, logaddexp, maximum, select, sqrt, to_int
from ppl.inference.jumps.structure import Structure, extent_of, forms_of

FIT_ROWS = 3
_COUNT, _MEAN, _VARIANCE = range(FIT_ROWS)
_ENOUGH, _MEMORY = 20, 200  # draws before a fit is trusted, and how many recent ones it weighs
_TAILS = 4.0  # the degrees of freedom of a fitted Student t
_LOG_T = math.lgamma((_TAILS + 1) / 2) - math.lgamma(_TAILS / 2) - math.log(_TAILS * math.pi) / 2


def uniform(code: Code) -> Expr:
    return code.call("random.uniform")


def pick(code: Code, count: Operand) -> Expr:
    """One of `range(count)`, uniformly."""
    most = max(const(count).high - 1, 0)
    return code.let(clip(to_int(floor(uniform(code) * count)), 0, int(most)), Kind.INT, (0, most))


def pick_index(code: Code, shape: tuple[int, ...]) -> tuple[Expr, ...]:
    return tuple(pick(code, n) for n in shape)


def another_value(code: Code, element: Expr) -> Expr:
    """A symmetric proposal for an integer: a neighbour, or any other value. It may be out of bounds."""
    low, high = map(int, element.attr.bounds)
    if high - low <= 1:
        return code.let(low + high - element, Kind.INT)
    sign, reach = select(uniform(code) < 0.5, -1, 1), to_int(floor(clip(uniform(code) ** -0.5, 1, 1e9)))
    value = code.let(element + sign * reach, Kind.INT)
    if high - low < 1000:
        with code.when(uniform(code) < 0.3):
            other = low + pick(code, high - low)
            code.set(value, other + (other >= element))
    return value


def in_bounds(array: Array, value: Expr) -> Expr:
    return (value >= array.bounds[0]) & (value <= array.bounds[1])


def position(graph: Graph, element: Expr) -> Expr:
    """Of an element in the state vector."""
    return graph.offsets[element.attr] + flat_index(element.args, element.attr.shape)


def _ends(array: Array) -> tuple[Expr, Expr]:
    low, high = array.bounds
    return const(0.0 if low == TINY else low), const(1.0 if high == BELOW_ONE else high)


def to_free(array: Array, value: Expr) -> Expr:
    return from_interval(value, *_ends(array))


def from_free(array: Array, value: Expr) -> Mapped:
    return to_interval(value, *_ends(array))


def is_plain(latent: Latent) -> bool:
    """Whether its elements are real numbers, each with a distribution of its own."""
    return not latent.discrete and forms_of(latent) == {"box"} and not any(site.value.rank for site in latent.sites)


class Fits:
    """The mean and variance of each element on its free scale, over the warm-up draws in which it exists."""

    def __init__(self, graph: Graph, table: Array) -> None:
        self.graph, self.table = graph, table

    def _cell(self, row: int, element: Expr) -> Expr:
        return self.table[FIT_ROWS * position(self.graph, element) + row]

    def known(self, element: Expr) -> Expr:
        return (self._cell(_COUNT, element) >= _ENOUGH) & (self._cell(_VARIANCE, element) > 0)

    def mean(self, element: Expr) -> Expr:
        return select(self.known(element), self._cell(_MEAN, element), 0.0)

    def sd(self, element: Expr) -> Expr:
        return select(self.known(element), sqrt(self._cell(_VARIANCE, element)), 1.0)

    def learn(self, code: Code, latents: Iterable[Latent]) -> None:
        body = Code()
        for site in [site for latent in latents if not latent.discrete for site in latent.sites]:
            with body.inside(extent_of(site)):
                count, mean, variance = (self._cell(row, site.value.body) for row in range(FIT_ROWS))
                body.set(count, count + 1)
                rate = body.let(maximum(1 / count, 1 / _MEMORY))
                gap = body.let(to_free(site.array, site.value.body) - mean)
                body.set(mean, mean + rate * gap)
                body.set(variance, (1 - rate) * (variance + rate * gap**2))
        code.extend(prelude(self.graph, read(body.block)) + body.block)


@dataclass(frozen=True)
class Conditional:
    """The closed form of an element's full conditional, which reads no other element of its latent."""

    index: tuple[Expr, ...]
    distribution: Distribution

    @staticmethod
    def of(structure: Structure, latent: Latent) -> Conditional | None:
        blanket = Blanket(structure.graph, structure.problem.terms, [latent])
        if not is_plain(latent) or blanket.hidden_by:
            return None
        update = Collected(blanket)
        if not (update.exact and update.element.independent):
            return None
        formula = update.formulas()[0]
        return Conditional(formula.element.args, formula.distribution)

    def at(self, code: Code, element: Expr) -> Distribution:
        values = dict(zip(self.index, element.args, strict=True))
        return self.distribution.map(lambda e: e if e.known else code.let(substitute(e, values), bounds=e.bounds))


@dataclass(frozen=True)
class Births:
    """`source` gives the value that an element is forced to take."""

    fits: Fits
    forced: Expr
    source: Callable[[Expr], Expr]
    total: Expr

    def propose(self, code: Code, site: Site, conditional: Conditional | None = None) -> None:
        """For the instance of the site that the code is in."""
        with code.when(self.forced), code.inside(site.value.loops):
            code.set(site.value.body, self.source(site.value.body))
        if conditional is None:
            return self._unconditional(code, site)
        dist = conditional.at(code, site.value.body)
        valid = code.let(all_of(c.everywhere() for c in dist.validity()))
        with code.when(valid):
            with code.when(~self.forced):
                store_draw(code, site, dist.draw(code))
            code.add(self.total, dist.log_density_anywhere(site.value))
        with code.when(~valid):
            self._unconditional(code, site)

    def _unconditional(self, code: Code, site: Site) -> None:
        support, x = site.dist.support(), site.value.body
        prior = site.dist.log_density_anywhere(site.value)
        if support.integer or site.value.rank:
            with code.when(~self.forced):
                draw_site(code, site)
            return code.add(self.total, prior)
        share = code.let(select(self.fits.known(x), 0.6, 0.25) if site.dist.proper else 1.0)
        mean, sd = code.let(self.fits.mean(x)), code.let(self.fits.sd(x))
        with code.when(~self.forced):
            fitted = code.let(uniform(code) < share)
            with code.when(fitted):
                t = code.call("random.normal") * sqrt(_TAILS / 2 / code.call("random.gamma", _TAILS / 2))
                code.set(x, within_bounds(site.array, from_free(site.array, mean + sd * t).value))
            with code.when(~fitted):
                draw_site(code, site)
        free = code.let(to_free(site.array, x))
        fit = _LOG_T - (_TAILS + 1) / 2 * log1p(((free - mean) / sd) ** 2 / _TAILS) - log(sd)
        fit = code.let(log(share) + fit - from_free(site.array, free).log_jacobian)
        code.add(self.total, logaddexp(fit, code.let(log1p(-share) + prior)))
