"""Latents that are jointly Gaussian given the rest, drawn together through a Cholesky factor."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np

from ppl.compiler.algebra import Monomial, NotPolynomial, factors, product
from ppl.compiler.conditionals.quadratic import Quadratic
from ppl.compiler.conditionals.sparse import Pattern, band, distinct, eliminate
from ppl.compiler.conditionals.update import Blanket, Run, Update, existence
from ppl.compiler.parts import guards_first, summed
from ppl.graph.code import Code, Loop, Scope, Store, is_static, loops_in, nest, possible, start_of
from ppl.graph.evaluate import Instances, tabulate
from ppl.graph.expr import Array, Expr, Kind, in_order, substitute
from ppl.graph.scalar import softplus

_ALWAYS_DENSE, _LARGEST_DENSE, _DENSE_IF_NEED_BE = 12, 3000, 200
_MANY_TRIALS, _FEW_COEFFICIENTS, _LONG_SUM = 100, 16, 10**5
_MOST_TABULATED, _MOST_STEERED = 2**25, 2**22
_WORK_PER_ENTRY = 300  # a factorisation may cost this much for each entry of S, before single draws are better


def _narrowed(m: Monomial, variables: frozenset[Expr]) -> tuple[Scope, Scope]:
    """The frames that `variables` need, and the rest."""
    scope = guards_first(m.scope)
    for loop in reversed(loops_in(scope)):
        variables |= loop.start.free | loop.stop.free if loop.var in variables else frozenset()
    outer = tuple(f for f in scope if (f.free <= variables if isinstance(f, Expr) else f.var in variables))
    return outer, tuple(f for f in scope if not any(f is g for g in outer))


def _unsteered(m: Monomial) -> tuple[Monomial, dict[Expr, Expr]]:
    """With a loop over every value of each index that latents choose, and the index that each loop stands for."""
    axes = sorted([(n, i) for e in m.elements for i, n in zip(e.args, e.attr.shape, strict=True)], key=lambda a: a[0])
    loops = {i: Loop.over(n) for n, i in axes if not i.static}  # the longest axis that an index serves
    if not loops:
        return m, {}
    elements = tuple(e.attr[tuple(loops[i].var if i in loops else i for i in e.args)] for e in m.elements)
    return Monomial(m.scope + tuple(loops.values()), m.coefficient, elements), {
        loop.var: i for i, loop in loops.items()
    }


def _split(m: Monomial) -> tuple[Expr, list[Expr]]:
    """The part of a coefficient that latents move, and its factors that are data."""
    _, above, below = factors(m.coefficient)
    moving = product(1, *[in_order(f for f in side if not f.static) for side in (above, below)])
    return moving, [f for f in above if f.static] + [1 / f for f in below if f.static]


def _extent(variables: frozenset[Expr]) -> float:
    return math.prod(v.high - v.low + 1 for v in variables)


def _totals(m: Monomial, data: list[Expr], outer: Scope, inner: Scope) -> np.ndarray:
    """For each instance of the outer frames of a monomial, the product of `data` summed over the inner ones."""
    loops, wanted = loops_in(m.scope), loops_in(outer)
    plain = len(loops) == len(m.scope) and all(
        loop.fixed and loop.var.bounds == (loop.start.low, loop.stop.low - 1) for loop in loops
    )
    if plain and wanted and math.prod(loop.most for loop in loops) > _LONG_SUM:  # X^T X, say: a job for BLAS
        axis = {loop.var: n for n, loop in enumerate(loops)}
        operands: list[Any] = [item for loop in loops for item in (np.ones(int(loop.most)), [axis[loop.var]])]
        for factor in data:
            operands += [
                tabulate(factor, in_order(factor.free)).astype(float),
                [axis[v] for v in in_order(factor.free)],
            ]
        return np.einsum(*operands, [axis[loop.var] for loop in wanted], optimize=True).ravel()
    return Instances(outer)(summed(inner, product(1, data, [])))


def _by_instance(scope: Scope, variables: frozenset[Expr], values: np.ndarray, filler: float) -> Expr:
    """A look-up, by these variables, of a value for each instance of a scope."""
    index = tuple(v - int(v.low) for v in in_order(variables))
    grid = Array("", tuple(int(i.high) + 1 for i in index))
    table = np.full(grid.size, filler)
    table[Instances(scope).positions(grid[index])] = values
    return Array.of("", table.reshape(grid.shape))[index]


class GaussianBlock(Update):
    """Raises `NotPolynomial` if the latents are not Gaussian, or too costly to draw together."""

    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        self.form = form = Quadratic(blanket)
        self.pattern: Pattern | None = None
        self.links: dict[Monomial, tuple[np.ndarray, ...]] = {}
        self.totals: dict[tuple[Monomial, frozenset[Expr]], np.ndarray] = {}
        self.unsteered = {m: _unsteered(m) for m in form.pairs}
        if form.size > _ALWAYS_DENSE:
            self._find_pattern()
        self.ranks = Array.of("", [] if self.pattern is None else self.pattern.rank)
        shape = "dense" if self.pattern is None else "banded" if self.pattern.banded else "sparse"
        self.how = (
            f"exact joint Gaussian draws of {form.size:,} value{'s' * (form.size != 1)}, by a {shape} Cholesky factor"
        )
        self.how += ", given Pólya-Gamma variables" * bool(form.logistic)
        self.exact = not form.logistic
        # With few successes or few failures, Polya-Gamma steps are much shorter than the posterior is wide.
        # Slice steps follow for the latents where that is likely, or where they cost little.
        trials = max((term.trials.high for term in form.logistic), default=0)
        self.creeping = {
            v.name for v in blanket.latents if trials > _MANY_TRIALS or (trials and v.array.size <= _FEW_COEFFICIENTS)
        }

    def _find_pattern(self) -> None:
        form = self.form
        for m, steering in self.unsteered.values():
            variables = m.elements[0].free | m.elements[1].free
            if _extent(variables) > (_MOST_STEERED if steering else _MOST_TABULATED):
                if form.size > _DENSE_IF_NEED_BE:
                    raise NotPolynomial
                return
            instances = Instances(possible(_narrowed(m, variables)[0]))
            a, b = (form.first[e.attr] + instances.positions(e) for e in m.elements)
            moving, data = _split(m)
            summed_now = (
                data
                and not steering
                and is_static(m.scope)
                and moving.free <= variables
                and m.elements[0] is not m.elements[1]
            )
            # A centred covariate, or a column of dummies, leaves many sums at exactly zero.
            used = self._totals(m, data, variables) != 0 if summed_now else np.ones(len(a), bool)
            self.links[m] = a[used], b[used], used
        a, b = (np.concatenate([np.zeros(0, int), *[link[side] for link in self.links.values()]]) for side in (0, 1))
        entries = len(distinct(np.minimum(a, b) * form.size + np.maximum(a, b)))
        if entries < form.size**2 / 6:
            budget = min(1e6 + _WORK_PER_ENTRY * entries, 1e7 + 20 * entries)
            self.pattern = band(form.size, a, b, entries) or eliminate(form.size, a, b, budget)
        if self.pattern is None and (
            form.size > _LARGEST_DENSE or form.size**3 > 30 * (1e6 + _WORK_PER_ENTRY * entries)
        ):
            raise NotPolynomial

    def _totals(self, m: Monomial, data: list[Expr], variables: frozenset[Expr]) -> np.ndarray:
        if (m, variables) not in self.totals:
            self.totals[m, variables] = _totals(m, data, *_narrowed(m, variables))
        return self.totals[m, variables]

    def _place(self, element: Expr) -> Expr:
        position = self.form.position(element)
        return position if self.pattern is None else self.ranks[position]

    def _slot(self, m: Monomial) -> Expr:
        """In one array: b, then S."""
        size = self.form.size
        if len(m.elements) == 1:
            return self._place(m.elements[0])
        if self.pattern is None:
            return size + self.form.position(m.elements[0]) * size + self.form.position(m.elements[1])
        m, steering = self.unsteered[m]
        variables = m.elements[0].free | m.elements[1].free
        a, b, used = self.links[m]
        slots = np.full(len(used), size)
        slots[used] += self.pattern.slots(a, b)
        return substitute(_by_instance(possible(_narrowed(m, variables)[0]), variables, slots, size), steering)

    def accumulate(self, code: Code) -> Array:
        """Fill b and S. Sums over data alone are done now, leaving one multiplication for each entry."""
        size = self.form.size
        system = Array("system", (size + (size**2 if self.pattern is None else len(self.pattern.rows)),))
        fixed: dict[Expr, np.ndarray] = defaultdict(lambda: np.zeros(system.size))
        items = []
        for m in self.form.terms:
            slot, number, (moving, data) = self._slot(m), factors(m.coefficient)[0], _split(m)
            outer, inner = _narrowed(m, slot.free | moving.free)
            variables = frozenset(loop.var for loop in loops_in(outer))
            if not moving.free and slot.static and is_static(m.scope):
                totals = number * self._totals(m, data, slot.free)
                fixed[moving] += np.bincount(Instances(outer).positions(system[slot]), totals, system.size)
            elif loops_in(inner) and is_static(m.scope) and _extent(variables) <= _MOST_TABULATED:
                total = _by_instance(outer, variables, number * self._totals(m, data, slot.free | moving.free), 0.0)
                items.append((outer, [Store(system[slot], moving * total, add=True)]))
            else:
                items.append((m.scope, [Store(system[slot], m.coefficient, add=True)]))
        code.fill(system)
        for moving, values in fixed.items():
            used, factor = np.flatnonzero(values), code.let(moving, Kind.REAL)
            if len(used) and used[-1] - used[0] < 8 * len(used) and moving.low > 0:
                with code.loop(int(used[-1]) + 1, int(used[0])) as k:
                    code.add(system[k], factor * Array.of("", values)[k])
            else:
                with code.loop(len(used)) as k:
                    code.add(system[Array.of("", used)[k]], factor * Array.of("", values[used])[k])
        code.extend(nest(items))
        for latent in self.blanket.latents:
            if mask := existence(code, latent):  # an element that is not in use becomes a standard normal
                with code.elements(mask.shape) as index:
                    place = self._place(latent.array[index])
                    diagonal = place * (size + 1) if self.pattern is None else Array.of("", self.pattern.starts)[place]
                    code.add(system[size + diagonal], -0.5 * (1 - mask[index]))
        return system

    def _correct_check(self, code: Code, run: Run, sign: int) -> None:
        """The draws are exact for the augmented density, which differs from the model's by this much."""
        for term in self.form.logistic:
            with code.when(run.checking), code.inside(term.scope):
                gap = term.trials * (0.5 * term.eta - softplus(term.eta)) + 0.5 * term.weight * term.eta**2
                code.add(run.change, sign * gap)

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        for term in self.form.logistic:
            with code.inside(term.scope):
                code.set(term.weight, term.eta)
            with code.inside(term.scope):
                code.set(term.weight, code.call("gaussian.polya_gamma", term.trials, term.weight))
        system, size = self.accumulate(code), self.form.size
        x, work = Array("block", (size,)), Array("factor", (system.size + 3 * size,))
        for array in self.form.arrays:
            with code.elements(array.shape) as index:
                code.set(x[self._place(array[index])], array[index])
        self._correct_check(code, run, -1)
        pointers = (start_of(system, False), start_of(x), start_of(work))
        if self.pattern is None:
            gain = code.call("gaussian.draw_dense", *pointers, size, run.checking)
        else:
            layout = start_of(Array.of("layout", self.pattern.packed()), False)
            gain = code.call("gaussian.draw_sparse", *pointers, layout, size, run.checking)
        code.add(run.change, gain)
        for latent in self.blanket.latents:
            mask = existence(code, latent)
            with code.elements(latent.array.shape) as index:
                element = latent.array[index]
                if mask:
                    code.add(run.change, 0.5 * (1 - mask[index]) * (x[self._place(element)] ** 2 - element**2))
                code.set(element, x[self._place(element)])
        self._correct_check(code, run, 1)
