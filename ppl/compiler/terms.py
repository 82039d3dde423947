"""The log joint as a list of terms, each a formula summed over the instances of a scope."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ppl.graph.code import Block, Code, Scope, Store, is_static, loops_in, map_scope, nest, scope_expressions
from ppl.graph.evaluate import Instances
from ppl.graph.expr import TRUE, Array, Expr, const, in_order
from ppl.graph.model import Define, Factor, Graph, Require, Site
from ppl.graph.scalar import INF, maximum, select, total
from ppl.graph.simplify import conjuncts, summands

Source = Site | Factor | Require


@dataclass(frozen=True, eq=False)
class Term:
    """If `required`, the value is a condition: the term is 0 where it holds and minus infinity elsewhere."""

    scope: Scope
    value: Expr
    source: Source
    required: bool = False

    @property
    def log_value(self) -> Expr:
        return select(self.value, 0.0, -INF) if self.required else self.value

    @property
    def expressions(self) -> list[Expr]:
        return [*scope_expressions(self.scope), self.value]

    @property
    def reads(self) -> frozenset[Array]:
        return frozenset().union(*[e.reads for e in self.expressions])

    def map(self, f: Callable[[Expr], Expr]) -> Term:
        return replace(self, scope=map_scope(self.scope, f), value=f(self.value))


def terms_of(statements: Iterable[object]) -> list[Term]:
    terms = []
    for s in statements:
        if isinstance(s, Site):
            terms += [Term(s.scope + c.loops, c.holds, s, required=True) for c in s.conditions]
            terms.append(Term(s.scope, s.dist.log_density_of(s.value), s))
        elif isinstance(s, Factor):
            terms.append(Term(s.scope, s.value, s))
        elif isinstance(s, Require):
            terms += [Term(s.scope, part, s, required=True) for part in conjuncts(s.condition)]
    return terms


def signed_parts(e: Expr) -> list[Expr]:
    counts = summands(e)
    return [counts[part] * part for part in in_order(counts)]


def _multiplicity(scope: Scope) -> Expr | None:
    """How many instances a scope has, if that is cheap to know."""
    loops = loops_in(scope)
    if len(loops) == len(scope) and not any(loop.start.free or loop.stop.free for loop in loops):
        return math.prod([maximum(loop.stop - loop.start, 0) for loop in loops], start=const(1))
    return const(Instances(scope).count) if is_static(scope) else None


def add_terms(code: Code, result: Expr, terms: Iterable[Term]) -> None:
    """Add the terms to `result`. Data alone are summed now, and what no loop changes is computed once."""
    items: list[tuple[Scope, list[Store]]] = []
    constant = 0.0
    for term in terms:
        count, moving, outside = _multiplicity(term.scope), [], []
        for part in [term.log_value] if term.required else signed_parts(term.value):
            if part.static and is_static(term.scope) and count is not None:
                with np.errstate(invalid="ignore"):
                    constant += float(Instances(term.scope)(part).sum())
            elif part.free or count is None or not loops_in(term.scope):
                moving.append(part)
            else:
                outside.append(select(count > 0, part if term.required else count * part, 0.0))
        items += [
            (scope, [Store(result, total(parts), add=True)])
            for scope, parts in (((), outside), (term.scope, moving))
            if parts
        ]
    code.add(result, constant)
    code.extend(nest(items))


def dependencies(graph: Graph) -> dict[Array, frozenset[Array]]:
    """Every array that each stored deterministic array is computed from, directly or not."""
    found: dict[Array, frozenset[Array]] = {}
    for s in graph.statements:
        if isinstance(s, Define):
            reads = [e.reads for e in (s.value, *scope_expressions(s.scope))]
            found[s.target.attr] = found.get(s.target.attr, frozenset()).union(*reads)
    size = -1
    while size != (size := sum(map(len, found.values()))):
        found = {array: through(reads, found) for array, reads in found.items()}
    return found


def through(arrays: Iterable[Array], stored: dict[Array, frozenset[Array]]) -> frozenset[Array]:
    """These arrays, and those that the stored ones among them come from."""
    arrays = frozenset(arrays)
    return arrays.union(*[stored[array] for array in arrays if array in stored])


def prelude(graph: Graph, arrays: Collection[Array]) -> Block:
    """Code that computes the stored deterministic arrays among `arrays`."""
    needed = through(arrays, dependencies(graph))
    defines = [s for s in graph.statements if isinstance(s, Define) and s.target.attr in needed]
    return nest([(s.scope, [Store(s.target, s.value)]) for s in defines])


def terms_on(graph: Graph, arrays: Collection[Array], terms: list[Term] | None = None) -> list[Term]:
    """The terms that depend on any of these arrays."""
    stored = dependencies(graph)
    terms = terms_of(graph.statements) if terms is None else terms
    return [term for term in terms if not through(term.reads, stored).isdisjoint(arrays)]


def density(graph: Graph, terms: list[Term]) -> tuple[Block, Array]:
    """Code for the sum of the terms, and the array that it adds to."""
    code, result = Code(), Array("log_density", ())
    code.extend(prelude(graph, {array for term in terms for array in term.reads}))
    add_terms(code, result[()], [term for term in terms if not (term.required and term.value is TRUE)])
    return code.block, result


def or_impossible(log_density: Expr) -> Expr:
    """NaN, from an invalid parameter or an overflow, counts as a density of zero."""
    return select(log_density.eq(log_density), log_density, -INF)
