"""Latents that are jointly Gaussian given the rest, as one linear system over every element that could exist.

A branch that only asks whether an element exists is left out of the system, because the elements that do not
exist are left out of its factor. Sums over the data then rarely depend on the model, and are done once.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ppl.compiler.algebra import Monomial, NotPolynomial, factors, monomials, product
from ppl.compiler.parts import guards_first, parts_of
from ppl.compiler.terms import prelude
from ppl.graph.code import (
    Address,
    Code,
    Scope,
    Store,
    flat_index,
    guards_in,
    is_static,
    kept,
    loops_in,
    nest,
    scope_expressions,
    solve_index,
    start_of,
    with_static_loops,
)
from ppl.graph.expr import FALSE, ZERO, Array, Expr, Kind, in_order, rewriter, substitute
from ppl.graph.intervals import ANYTHING
from ppl.graph.model import Latent
from ppl.graph.scalar import all_of, finite, select
from ppl.graph.simplify import conjuncts
from ppl.inference.jumps.structure import Index, Structure, arrays_of, extent_of, forms_of
from ppl.runtime import subsets

_LARGEST, _LARGEST_UNCOUPLED, _MOST_COMPANIONS = 2000, 50, 100


def _conditions(scope: Scope) -> list[Expr]:
    return [part for guard in guards_in(scope) for part in conjuncts(guard)]


class Coefficients:
    """Some latents as one vector, with a place for every element that could exist."""

    def __init__(self, latents: Sequence[Latent]) -> None:
        self.latents, self.arrays = tuple(latents), arrays_of(latents)
        *firsts, self.size = itertools.accumulate([array.size for array in self.arrays], initial=0)
        self.first = dict(zip(self.arrays, firsts, strict=True))

    def position(self, element: Expr) -> Expr:
        return self.first[element.attr] + flat_index(element.args, element.attr.shape)


class Linear(Coefficients):
    """Raises `NotPolynomial` unless the target is exp(x^T S x + b^T x + c) in these latents."""

    def __init__(self, structure: Structure, latents: Sequence[Latent]) -> None:
        super().__init__(latents)
        self.structure = structure
        terms = structure.terms_on(latents)
        unbounded = all(a.kind is Kind.REAL and a.bounds == ANYTHING for a in self.arrays)
        if not unbounded or structure.is_hidden(terms, self.arrays) or any(forms_of(v) != {"box"} for v in latents):
            raise NotPolynomial
        self.reads = {array for term in terms for array in term.reads}
        self.monomials: list[Monomial] = []
        at_zero = rewriter(self.without)
        for part in parts_of(terms, self.arrays):
            if part.required:
                raise NotPolynomial
            self.monomials += [
                self._without_existence(Monomial(part.scope + m.scope, at_zero(m.coefficient), m.elements))
                for m in monomials(part.value, self.arrays, 2)
            ]

    @staticmethod
    def among(structure: Structure, wanted: Sequence[Latent], companions: Sequence[Latent]) -> Linear | None:
        """The largest block that is found among the wanted latents, with such companions as fit in."""
        found = None
        for latent in [*sorted(wanted, key=lambda v: -v.array.size), *companions]:
            if latent not in wanted and (found is None or latent.array.size > _MOST_COMPANIONS):
                continue
            try:
                larger = Linear(structure, [*(found.latents if found else ()), latent])
            except NotPolynomial:
                continue
            own = [m.elements for m in larger.monomials if all(e.attr is latent.array for e in m.elements)]
            coupled = any(len(set(elements)) == 2 for elements in own)
            if larger.size <= _LARGEST and (coupled or latent.array.size <= _LARGEST_UNCOUPLED):
                found = larger
        return found

    def _without_existence(self, m: Monomial) -> Monomial:
        implied: set[Expr] = set()
        for element in m.elements:
            sites = self.latents[self.arrays.index(element.attr)].sites
            each = [solve_index(extent_of(site), site.value.body.args, element.args)[0] for site in sites]
            each = [scope for scope in each if not any(frame is FALSE for frame in scope)]
            if each and not any(map(loops_in, each)):
                implied |= set.intersection(*[set(_conditions(scope)) for scope in each])
        scope = with_static_loops(m.scope)
        left = [c for c in _conditions(scope) if c.static or c not in implied]
        return Monomial(guards_first((*loops_in(scope), *left)), m.coefficient, m.elements)

    @cached_property
    def depends_on(self) -> frozenset[Array]:
        """What S and b are computed from."""
        return self.structure.reads(
            e
            for m in self.monomials
            for e in (*scope_expressions(m.scope), m.coefficient, *[i for x in m.elements for i in x.args])
        )

    def _slot(self, m: Monomial) -> Expr:
        places = [self.position(element) for element in m.elements]
        return places[0] if len(places) == 1 else self.size + flat_index(places, (self.size, self.size))

    @cached_property
    def _sums(self) -> tuple[dict[Expr, np.ndarray], list[Monomial]]:
        """The system as tables of numbers, each times a function of the latents; and what has no such form."""
        tables: dict[Expr, Array] = defaultdict(lambda: kept("sums", (self.size + self.size**2,)))
        items, rest = [], []
        for m in self.monomials:
            number, above, below = factors(m.coefficient)
            latent = product(1, *[in_order(f for f in side if not f.static) for side in (above, below)])
            if latent.free or not (self._slot(m).static and is_static(m.scope)):
                rest.append(m)
            else:
                data = product(number, *[[f for f in side if f.static] for side in (above, below)])
                items.append((m.scope, [Store(tables[latent][self._slot(m)], data, add=True)]))
        program = self.structure.program
        bound = program.kernel(nest(items)).bind(program.blank_state())
        bound()
        return {latent: bound.view(table).copy() for latent, table in tables.items()}, rest

    def build(self, code: Code) -> Subset:
        """Computes the system in the present state, and factorises it over the elements that exist."""
        code.extend(prelude(self.structure.graph, self.reads))
        system = code.zeros("system", (self.size + self.size**2,))
        tables, rest = self._sums
        for latent, values in tables.items():
            used, factor = np.flatnonzero(values), code.let(latent, Kind.REAL)
            if len(used) > len(values) / 8:
                table = Array.of("", values)
                with code.loop(len(values)) as k:  # the factor may be NaN in a model that the entry is not part of
                    code.add(system[k], select(table[k].eq(0), 0.0, factor * table[k]))
            else:
                with code.loop(len(used)) as k:
                    code.add(system[Array.of("", used)[k]], factor * Array.of("", values[used])[k])
        code.extend(nest([(m.scope, [Store(system[self._slot(m)], m.coefficient, add=True)]) for m in rest]))
        subset = Subset(self, start_of(system, writes=False))
        subset.factorise(code)
        return subset

    def without(self, e: Expr) -> Expr | None:
        """A rewrite rule that sets the block to zero."""
        if e.op == "select" and e.bounds == (0, 0):
            return ZERO
        return ZERO if e.op == "load" and e.attr in self.arrays else None


class Subset:
    """The factor of a system over the elements that exist, in generated code."""

    def __init__(self, linear: Coefficients, system: Address) -> None:
        self.linear, self.system = linear, system
        self.memory = kept("subset", (subsets.memory_size(linear.size),))
        self.exists = Array("exists", (linear.size,))

    def factorise(self, code: Code) -> None:
        code.call("subsets.clear", start_of(self.memory), self.linear.size)
        self.follow(code, self.linear.latents)

    def follow(self, code: Code, latents: Sequence[Latent], at: Index = ()) -> Expr:
        """Catch up with which elements of these latents exist, in the row `at`. Gives the gain in log integral."""
        linear, gain = self.linear, code.let(0.0)
        for latent in latents:
            rest = latent.array.shape[len(at) :]
            with code.when(all_below(at, latent.array.shape)):
                with code.elements(rest) as index:
                    code.set(self.exists[linear.position(latent.array[(*at, *index)])], 0.0)
                for site in latent.sites:
                    scope, values = solve_index(extent_of(site), site.value.body.args[: len(at)], at)
                    with code.inside(scope):
                        code.set(self.exists[linear.position(substitute(site.value.body, values))], 1.0)
                with code.elements(rest) as index:
                    j = linear.position(latent.array[(*at, *index)])
                    pointers = start_of(self.memory), self.system
                    code.add(gain, code.call("subsets.include", *pointers, linear.size, j, self.exists[j]))
        return gain

    def draw(self, code: Code, forced: Expr, source: Callable[[Expr], Expr]) -> Expr:
        """Sets the elements that exist to a joint draw, or if `forced` to their `source`. Gives the log density."""
        linear, x = self.linear, Array("block", (self.linear.size,))
        for array in linear.arrays:
            with code.elements(array.shape) as index:
                code.set(x[linear.position(array[index])], select(forced, source(array[index]), array[index]))
        total = code.call("subsets.draw", start_of(self.memory), start_of(x), linear.size, forced)
        for array in linear.arrays:
            with code.elements(array.shape) as index:
                value = x[linear.position(array[index])]
                code.set(array[index], select(finite(value), value, array[index]))
        return total


def all_below(at: Index, shape: tuple[int, ...]) -> Expr:
    return all_of(i < n for i, n in zip(at, shape, strict=False))
