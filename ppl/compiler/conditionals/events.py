"""Latents that are drawn a vector or a matrix at a time: the prior itself, Dirichlet, Wishart and its inverse.

Each family's statistics become arrays of their own. The blanket is conjugate if it is linear in those.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.compiler.algebra import Monomial, NotPolynomial, monomials, tidy
from ppl.compiler.conditionals.update import Blanket, Formula, Run, Update
from ppl.compiler.forward import draw_forward, store_draw
from ppl.compiler.parts import Part, guards_first, summed
from ppl.distributions.multivariate import Dirichlet, InverseWishart, Wishart
from ppl.graph import routines
from ppl.graph.code import Code, Store, flat_index, nest, renamed, solve_index
from ppl.graph.distribution import Distribution
from ppl.graph.expr import Array, Expr, Operand, const, rewriter, substitute, walk
from ppl.graph.functions import spd_inv
from ppl.graph.model import Site
from ppl.graph.scalar import log, select, total
from ppl.graph.tensor import Tensor

Coefficient = Callable[[Array, tuple[Expr, ...], Operand], Expr]  # of a statistic's element, plus an offset


class Forward(Update):
    how = "exact draws from its prior, since it has no children"

    @staticmethod
    def fits(blanket: Blanket) -> bool:
        sites = blanket.latents[0].sites
        on_itself = [
            c for site in sites for c in site.conditions if c.of_parameters and blanket.arrays[0] in c.holds.reads
        ]
        own = [(t.source, t.value) for t in blanket.terms if not t.required]
        unchanged = own == [(site, site.dist.log_density_of(site.value)) for site in sites]
        return (
            unchanged
            and all(t.source in sites for t in blanket.terms)
            and all(s.dist.proper for s in sites)
            and not on_itself
        )

    def formulas(self) -> list[Formula]:
        sites = self.blanket.latents[0].sites
        return [Formula(site.value.body, site.dist) for site in sites]

    def emit(self, code: Code, run: Run) -> None:
        with code.when(run.checking):
            code.add(run.change, -self.blanket.whole_density(code))
        code.extend(draw_forward(self.blanket.graph, self.names))
        with code.when(run.checking):
            code.add(run.change, self.blanket.whole_density(code))


class EventConjugate(Update):
    """`obstacle` is None if the family fits."""

    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        self.array, self.sites = blanket.arrays[0], blanket.latents[0].sites
        self.statistics = self.make_statistics()
        self.terms: list[Monomial] = []
        rewrite = rewriter(self.as_statistic)
        for part in blanket.parts:
            value = rewrite(part.value)
            try:
                if part.required and not self.is_automatic(part):
                    raise NotPolynomial
                found = [] if part.required else monomials(value, [self.array, *self.statistics], 1)
                if any(m.elements[0].attr not in self.statistics for m in found):
                    raise NotPolynomial
            except NotPolynomial:
                self.obstacle = part
                return
            self.terms += [Monomial(part.scope + m.scope, m.coefficient, m.elements) for m in found]

    def make_statistics(self) -> list[Array]:
        raise NotImplementedError

    def as_statistic(self, e: Expr) -> Expr | None:
        raise NotImplementedError

    def is_automatic(self, part: Part) -> bool:
        """Whether every draw meets this requirement."""
        return False

    def distribution(self, site: Site, coefficient: Coefficient) -> Distribution:
        raise NotImplementedError

    def formulas(self) -> list[Formula]:
        def coefficient(statistic: Array, index: tuple[Expr, ...], offset: Operand) -> Expr:
            parts = [const(offset)]
            for m in [m for m in self.terms if m.elements[0].attr is statistic]:
                scope, names = renamed(m.scope)
                left, values = solve_index(scope, substitute(m.elements[0], names).args, index)
                parts.append(summed(guards_first(left), substitute(substitute(m.coefficient, names), values)))
            return tidy(total(parts))

        return [Formula(site.value.body, self.distribution(site, coefficient)) for site in self.sites]

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        tables = {statistic: code.zeros("statistic", statistic.shape) for statistic in self.statistics}
        code.extend(
            nest(
                [
                    (m.scope, [Store(tables[m.elements[0].attr][m.elements[0].args], m.coefficient, add=True)])
                    for m in self.terms
                ]
            )
        )
        for site in self.sites:
            dist = self.distribution(site, lambda statistic, index, offset: offset + tables[statistic][index])
            with code.inside(site.scope):
                with code.when(run.checking):
                    code.add(run.change, -dist.log_density(site.value))
                store_draw(code, site, dist.draw(code))
                with code.when(run.checking):
                    code.add(run.change, dist.log_density(site.value))


class DirichletConjugate(EventConjugate):
    how = "exact draws from its Dirichlet conditional"

    def make_statistics(self) -> list[Array]:
        return [Array("log", self.array.shape)]

    def as_statistic(self, e: Expr) -> Expr | None:
        if e.op != "log" or self.array not in e.reads:
            return None
        inner = e.args[0]
        if inner.op == "select":
            return select(inner.args[0], *[self._log(side) for side in inner.args[1:]])
        if inner.op == "mul" and sum(self.array in a.reads for a in inner.args) == 1:
            return total(self._log(a) for a in inner.args)
        return self.statistics[0][inner.args] if inner.op == "load" and inner.attr is self.array else None

    def _log(self, e: Expr) -> Expr:
        found = self.as_statistic(log(e))
        return log(e) if found is None else found

    def distribution(self, site: Site, coefficient: Coefficient) -> Distribution:
        return Dirichlet(site.value.map(lambda element: coefficient(self.statistics[0], element.args, 1)))


class WishartConjugate(EventConjugate):
    """The statistics are log det X, and X itself or, if `inverse`, its inverse."""

    def __init__(self, blanket: Blanket, inverse: bool) -> None:
        self.inverse = inverse
        self.of_densities = all(isinstance(t.source, Site) for t in blanket.terms)  # whose coefficients are symmetric
        self.how = f"exact draws from its {'inverse ' * inverse}Wishart conditional"
        super().__init__(blanket)

    def make_statistics(self) -> list[Array]:
        return [
            Array("logdet", self.array.shape[:-2]),
            Array("inverse", self.array.shape) if self.inverse else self.array,
        ]

    def _matrix(self, packed: Expr) -> tuple[Expr, int] | None:
        """If a routine's input is one whole matrix of the latent, or its inverse: the load, and 1 or -1."""
        body, n = packed.args[-1], self.array.shape[-1]
        if [extent.bounds for extent in packed.args[:-1]] != [(n, n)] * 2:
            return None
        if body.op == "load" and body.attr in (self.array, self.statistics[1]):
            lead_is_fixed = all(i.free.isdisjoint(packed.attr) for i in body.args[:-2])
            whole = lead_is_fixed and (set(body.args[-2:]) == set(packed.attr) or n == 1)
            return (body, 1 if body.attr is self.array else -1) if whole else None
        if (
            body.op == "element"
            and _is_inverse(body.args[0])
            and body.args[1] is flat_index(packed.attr, packed.args[:-1])
        ):
            inner = self._matrix(body.args[0].args[0])
            return None if inner is None else (inner[0], -inner[1])
        return None

    def as_statistic(self, e: Expr) -> Expr | None:
        found = self._matrix(e.args[0].args[0]) if e.op == "element" else None
        if found is None:
            return None
        (element, sign), routine, n = found, e.args[0].attr, self.array.shape[-1]
        if routine in (routines.SPD_LOGDET, routines.LOGDET):
            return sign * self.statistics[0][element.args[:-2]]
        if _is_inverse(e.args[0]) and (sign < 0 or self.inverse):
            return (self.array if sign < 0 else self.statistics[1])[
                (*element.args[:-2], *_row_and_column(e.args[1], n))
            ]
        return None

    def is_automatic(self, part: Part) -> bool:
        condition = rewriter(self.as_statistic)(part.core)
        only_determinant = condition.reads.isdisjoint([self.array, self.statistics[1]])
        return condition.op == "lt" and condition.args[0].high == -math.inf and only_determinant

    def distribution(self, site: Site, coefficient: Coefficient) -> Distribution:
        lead, n = site.value.body.args[:-2], site.dist.event_shape[0]
        power = coefficient(self.statistics[0], lead, (n + 1) / 2)

        def symmetric(i: Expr, j: Expr) -> Expr:
            own = coefficient(self.statistics[1], (*lead, i, j), 0)
            return tidy(-own - (own if self.of_densities else coefficient(self.statistics[1], (*lead, j, i), 0)))

        matrix = Tensor.build((n, n), symmetric)
        return InverseWishart(tidy(-2 * power), matrix) if self.inverse else Wishart(tidy(2 * power), spd_inv(matrix))


def _is_inverse(call: Expr) -> bool:
    if call.attr is not routines.SOLVE:
        return call.attr is routines.SPD_INV
    right = Tensor(call.args[1].args[:-1], call.args[1].attr, call.args[1].args[-1])
    return right.rank == 2 and right.constant and np.array_equal(right.numpy(), np.eye(int(right.shape[0].low)))


def _row_and_column(flat: Expr, n: int) -> tuple[Expr, Expr]:
    for part in walk(flat):
        for row in part.args if part.op == "mul" else ():
            if (
                any(other.bounds == (n, n) for other in part.args if other is not row)
                and 0 <= (flat - part).low <= (flat - part).high < n
            ):
                return row, flat - part
    return flat // n, flat % n
