"""Data reduced to sufficient statistics, so that a term costs its distinct rows and not all of them.

A part `data * unknown` becomes the sum of the data over each group of rows that share the unknown.
A sum of squares |F u|^2, with data F, becomes |R u|^2, where R is the triangular factor of F in each group.
R^T R is the Gram matrix, but R is found by orthogonalising, so no digits are lost however far from zero the data lie.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl.compiler.algebra import factors, product
from ppl.compiler.parts import summed
from ppl.compiler.rewrites.rows import Column, Groups, Rows
from ppl.compiler.staging import COSTLY, Costs
from ppl.compiler.terms import Term, signed_parts
from ppl.graph.code import Loop, Scope, flat_index, is_static, loops_in
from ppl.graph.expr import ONE, ZERO, Array, Expr, is_number, walk
from ppl.graph.model import Site
from ppl.graph.scalar import mul0, total

_FEWEST_ROWS = 16
_WORTHWHILE = 0.5  # the share of a term's work that may be left
_LARGEST_DESIGN = 2**27
_QR_ROWS = 2**14

Reduced = list[tuple[Scope, Expr]]
Recipe = Callable[[], Reduced | None]  # the costly half of a reduction; None if the data turn out not to allow it


@dataclass(frozen=True)
class Reduction:
    term: Term
    rows_before: int
    rows_after: int
    whole: bool


def _over(count: int, name: str) -> tuple[Scope, Expr]:
    loop = Loop.over(count, name=name)
    return ((loop,), loop.var) if count > 1 else ((), ZERO)


def _offsets(loops: Sequence[Loop]) -> Expr:
    return flat_index([loop.var - loop.start for loop in loops], [int(loop.most) for loop in loops])


def _sums(values: np.ndarray, groups: Groups) -> np.ndarray:
    if len(groups) == 1:
        return values.sum(0, keepdims=True)
    return np.stack([np.bincount(groups.of_row, column, len(groups)) for column in values.T], axis=1)


def _data_of(rows: Rows, column: Column) -> np.ndarray:
    return rows.table(column.data, [loop.var for loop in column.loops])


def _summed_data(rows: Rows, column: Column) -> Recipe | None:
    groups = rows.groups(rows.keys(column.unknown), _WORTHWHILE * rows.count)

    def make() -> Reduced | None:
        assert groups is not None
        sums = _sums(_data_of(rows, column), groups)
        if not np.isfinite(sums).all():
            return None
        scope, group = _over(len(groups), "group")
        weight = Array.of("", sums.T)[_offsets(column.loops), group]
        unknown = rows.in_group(column.unknown, groups, group)
        return [(scope + column.loops, weight * unknown if sums.all() else mul0(weight, unknown))]

    return None if groups is None else make


def _eliminate(design: np.ndarray, groups: Groups, count: int) -> np.ndarray:
    """The first `count` rows of each group's R, by modified Gram-Schmidt. `design` keeps what is left over."""
    if len(groups) == 1 and count == design.shape[1]:
        factor = design[:0]
        for first in range(0, len(design), _QR_ROWS):
            factor = np.asarray(np.linalg.qr(np.concatenate([factor, design[first : first + _QR_ROWS]]), mode="r"))
        return factor[:, :, None]
    factor = np.zeros((count, design.shape[1], len(groups)))
    for k in range(count):
        length = np.sqrt(_sums(design[:, k, None] ** 2, groups))
        unit = design[:, k, None] / np.where(length > 0, length, 1)[groups.of_row]
        projections = _sums(unit * design[:, k:], groups)
        design[:, k:] -= unit * projections[groups.of_row]
        factor[k, k:] = projections.T
    return factor


def _merged(columns: list[Column]) -> list[Column]:
    """Columns with the same data as one. What no latent multiplies goes last, so the residual is R's last entry."""
    unknowns, constants = defaultdict(list), []
    for c in columns:
        if c.unknown.static:
            constants.append(summed(c.loops, c.data * c.unknown))
        else:
            unknowns[c.loops, c.data].append(c.unknown)
    found = [Column(loops, data, total(parts)) for (loops, data), parts in unknowns.items()]
    return [c for c in found if c.width] + [Column((), total(constants), ONE)]


def _squares(rows: Rows, outer: Column) -> Recipe | None:
    number, above, below = factors(outer.unknown)
    squares = [f for f in above if f.op == "pow" and is_number(f.args[1], 2) and len(rows.columns(f.args[0])) > 1]
    if len(squares) != 1 or outer.loops:
        return None
    scale = product(number, [f for f in above if f is not squares[0]], below)
    shared = rows.keys(scale)
    columns = _merged(rows.columns(squares[0].args[0]))
    # Columns whose unknown differs between groups are taken out first; what is left of the others is pooled.
    own = [c for c in columns if not rows.keys(c.unknown) <= shared]
    pooled = [c for c in columns if c not in own]
    width, stages, budget = sum(c.width for c in columns), [], _WORTHWHILE * rows.count
    for leading, involved in [(own, own + pooled), (pooled, pooled)][not own :]:
        count = sum(c.width for c in leading)
        groups = rows.groups(shared | rows.keys(*[c.unknown for c in involved]), budget / count)
        if groups is None or rows.count * width > _LARGEST_DESIGN:
            return None
        stages.append((count, involved, groups))
        budget -= count * len(groups)

    def make() -> Reduced | None:
        weights = _data_of(rows, outer)
        sign = -1 if (weights <= 0).all() else 1
        design = np.concatenate([_data_of(rows, c) for c in own + pooled], axis=1)
        design *= np.sqrt(sign * weights)
        found = []
        for count, involved, groups in stages:
            factor = _eliminate(design, groups, count)
            if not np.isfinite(factor).all():
                return None
            design = design[:, count:]
            found.append(_squares_of(rows, Array.of("", factor), involved, groups, sign * scale))
        return found

    return make


def _squares_of(rows: Rows, factor: Array, columns: list[Column], groups: Groups, scale: Expr) -> tuple[Scope, Expr]:
    (lines, line), (scope, group) = _over(factor.shape[0], "row"), _over(len(groups), "group")
    parts, first = [], 0
    for c in columns:
        parts.append(
            summed(c.loops, factor[line, first + _offsets(c.loops), group] * rows.in_group(c.unknown, groups, group))
        )
        first += c.width
    return lines + scope, rows.in_group(scale, groups, group) * total(parts) ** 2


def _recipes(rows: Rows, part: Expr) -> list[Recipe] | None:
    found = [_summed_data(rows, c) or _squares(rows, c) for c in rows.columns(part) if c.width]
    return [recipe for recipe in found if recipe] if all(found) else None


def _worth_moving(part: Expr, staying: list[Expr], rows: Rows) -> bool:
    """A loop over all rows remains, so a part is moved only if that takes something slow out of it."""
    shared, cost = set(walk(*staying)), Costs()
    own = walk(part, enter=lambda e: not (e.static or e in shared or e.free.isdisjoint(rows.variables)))
    return any(cost(e) - sum(map(cost, e.args)) >= COSTLY and e.op != "div" for e in own)


def _reduce_condition(term: Term, rows: Rows) -> Iterator[Term]:
    groups = rows.groups(rows.keys(term.value), _WORTHWHILE * rows.count)
    if groups is None:
        yield term
    else:
        scope, group = _over(len(groups), "group")
        yield replace(term, scope=scope, value=rows.in_group(term.value, groups, group))


def _reduce(term: Term, rows: Rows) -> tuple[list[Term], Reduction | None]:
    parts = list(signed_parts(term.value))
    recipes = [None if part.static else _recipes(rows, part) for part in parts]
    stuck = [part for part, recipe in zip(parts, recipes, strict=True) if recipe is None and not part.static]
    staying, moved = [], []
    for part, recipe in zip(parts, recipes, strict=True):
        made = [make() for make in recipe] if recipe and (not stuck or _worth_moving(part, stuck, rows)) else [None]
        if None in made:
            staying.append(part)
        else:
            moved += [Term(scope, value, term.source) for each in made for scope, value in each or ()]
    if not moved:
        return [term], None
    whole = all(part.static for part in staying)
    rest = replace(term, value=total(staying))
    if whole:
        rest = Term((), Array.of("", np.sum(rows.instances(rest.value), dtype=float))[()], term.source)
    longest = max(math.prod(int(loop.most) for loop in loops_in(t.scope)) for t in moved)
    return [rest, *moved], Reduction(term, rows.count, longest, whole)


def sufficient(terms: Sequence[Term]) -> tuple[list[Term], list[Reduction]]:
    """Terms with the same sum, and what was done to get them."""
    result, reductions = [], []
    for term in terms:
        prior = isinstance(term.source, Site) and not term.source.observed
        fits = not prior and not term.value.static and is_static(term.scope)
        rows = Rows(term.scope) if fits else None
        if rows is None or rows.count < _FEWEST_ROWS:
            result.append(term)
        elif term.required:
            result += _reduce_condition(term, rows)
        else:
            with np.errstate(all="ignore"):
                smaller, reduction = _reduce(term, rows)
            result += smaller
            reductions += [reduction] if reduction else []
    return result, reductions
