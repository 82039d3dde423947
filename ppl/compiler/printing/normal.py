"""A vector's normal conditional in matrix form. A residual A x + c of precision P adds A'PA and -A'Pc."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ppl.compiler.algebra import NotPolynomial, monomials, tidy
from ppl.compiler.conditionals.quadratic import Quadratic
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.conditionals.views import same
from ppl.compiler.printing.neat import over
from ppl.distributions.continuous import Flat, LogNormal, Normal
from ppl.distributions.multivariate import MvNormal
from ppl.graph.code import loops_in, solve_index
from ppl.graph.expr import ONE, Array, Expr, const, rewriter, substitute
from ppl.graph.functions import matmul, spd_inv, transpose
from ppl.graph.model import Site
from ppl.graph.scalar import log, select, sum_over, total
from ppl.graph.tensor import Tensor

Index = tuple[Expr, ...]


def is_normal_vector(blanket: Blanket) -> bool:
    """Whether the elements of a row are jointly normal, and linked more widely than each to its neighbours."""
    try:
        form = Quadratic(blanket, augment=False)
    except NotPolynomial:
        return False
    linked = [(m.elements[0].args, m.elements[1].args) for m in form.pairs if m.elements[0] is not m.elements[1]]
    return any(a[:-1] == b[:-1] and (a[-1].known or not (a[-1] - b[-1]).known) for a, b in linked)


def _residual(site: Site) -> tuple[Tensor, Tensor]:
    """As a vector, and its precision."""
    dist = site.dist
    if isinstance(dist, MvNormal):
        given = dist.params
        covariance = matmul(given["chol"], transpose(given["chol"])) if "chol" in dist else given.get("cov")
        return dist.centred(site.value), spd_inv(covariance) if covariance else given["prec"]
    if not isinstance(dist, Normal):
        raise NotPolynomial
    value = log(site.value.body) if isinstance(dist, LogNormal) else site.value.body
    precision = dist["prec"] if "prec" in dist else 1 / (dist["var"] if "var" in dist else dist["sd"] ** 2)
    return Tensor.build([ONE], lambda _: value - dist["mean"]), Tensor.build([ONE, ONE], lambda *_: precision)


def _weighted(slope: Tensor, precision: Tensor, other: Tensor) -> Expr:
    size = slope.shape[0]
    return sum_over(size, lambda j: slope.at(j) * sum_over(size, lambda k: precision.at(j, k) * other.at(k), name="k"))


def _contributions(site: Site, array: Array, row: Index, column: Index, other: Index) -> Iterator[tuple[Expr, Expr]]:
    """To the shift at `column` of a row, and to the precision between that and `other`.

    With `other` the same as `column`, the elements at other columns count as given.
    """
    (residual, precision), depth = _residual(site), len(row)
    terms = monomials(residual.body, [array], 1)
    rows = list(dict.fromkeys(term.elements[0].args[:depth] for term in terms))
    for read in rows:
        apart = [any((i - j).low > 0 or (i - j).high < 0 for i, j in zip(read, r, strict=True)) for r in rows]
        if any(not i.free <= {loop.var for loop in loops_in(site.scope)} for i in read) or sum(apart) < len(rows) - 1:
            raise NotPolynomial
        sign = 1 if array in site.value.body.reads and site.value.body.args[:depth] == read else -1
        slopes = []
        for term in [term for term in terms if term.elements[0].args[:depth] == read]:
            left, values = solve_index(term.scope, term.elements[0].args[depth:], column)
            slopes.append(over(left, substitute(sign * term.coefficient, values)))

        def zeroed(e: Expr, read: Index = read) -> Expr | None:
            if e.op != "load" or e.attr is not array or e.args[:depth] != read:
                return None
            return select(same(e.args[depth:], column), 0.0, e) if other == column else const(0.0)

        slope, rest = replace(residual, body=tidy(total(slopes))), tidy(-sign * rewriter(zeroed)(residual.body))
        moved = slope.map(lambda e: substitute(e, dict(zip(column, other, strict=True))))
        scope, values = solve_index(site.scope, read, row)
        shift, matrix = (_weighted(slope, precision, right) for right in (replace(residual, body=rest), moved))
        yield over(scope, substitute(shift, values)), over(scope, substitute(matrix, values))


def natural_parameters(blanket: Blanket, row: Index, column: Index, other: Index) -> tuple[Expr, Expr] | None:
    """Elements of the precision times the mean, and of the precision. None unless every term is a normal density."""
    found: list[tuple[Expr, Expr]] = []
    try:
        for source in dict.fromkeys(term.source for term in blanket.terms):
            if not isinstance(source, Site):
                return None
            found += [] if type(source.dist) is Flat else _contributions(source, blanket.arrays[0], row, column, other)
    except NotPolynomial:
        return None
    return total(shift for shift, _ in found), total(precision for _, precision in found)
