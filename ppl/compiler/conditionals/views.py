"""One element's own blanket: the instances of each part that read it, with the element as an unknown."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.compiler.conditionals.sparse import distinct
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.parts import Part, guards_first
from ppl.graph.code import (
    Code,
    Loop,
    Scope,
    flat_index,
    guards_in,
    loops_in,
    map_scope,
    possible,
    solve_index,
    with_static_loops,
)
from ppl.graph.evaluate import Instances
from ppl.graph.expr import FALSE, Array, Expr, Kind, rewriter, substitute, var
from ppl.graph.occurrences import occurrences
from ppl.graph.scalar import all_of, clip, select

_FEW_ELEMENTS = 4  # so few that a masked pass for each beats sorting the instances


@dataclass(eq=False)
class View:
    """Parts that share a scope. `scope` says exactly which instances count, but may be slow to run."""

    scope: Scope
    parts: list[Part]
    whole: Scope = ()  # the parts' own scope, if the instances must be looked up
    index: tuple[Expr, ...] | None = None  # the one element that an instance reads, if it reads only one
    reads: list[tuple[Scope, Expr]] = field(default_factory=list)  # otherwise, all that it reads


def same(a: tuple[Expr, ...], b: tuple[Expr, ...]) -> Expr:
    return all_of(i.eq(j) for i, j in zip(a, b, strict=True))


def _odd_steps(indices: tuple[tuple[Expr, ...], ...]) -> bool:
    """Whether any two of these elements are in different rows, or an odd distance apart in one."""
    gaps = [[j - i for i, j in zip(a, b, strict=True)] for a, b in itertools.combinations(indices, 2)]
    return all(any(g.low > 0 or g.high < 0 for g in gap[:-1]) or (gap[-1].known and gap[-1].low % 2) for gap in gaps)


class Element:
    """The same element of each of some latents, which all have one shape."""

    def __init__(self, blanket: Blanket) -> None:
        self.arrays, self.shape = blanket.arrays, blanket.arrays[0].shape
        self.loops = tuple(Loop.over(n, name="ijklmn"[axis % 6]) for axis, n in enumerate(self.shape))
        self.index = tuple(loop.var for loop in self.loops)
        self.unknowns = [Array(a.name, (), a.kind, bounds=a.bounds)[()] for a in self.arrays]
        groups: dict[tuple[Scope, tuple[tuple[Expr, ...], ...] | None], list[Part]] = defaultdict(list)
        for part in blanket.parts:
            indices = part.indices(self.arrays)
            groups[part.scope, None if indices is None else tuple(indices)].append(part)
        self.views = [view for (scope, indices), parts in groups.items() for view in self._views(scope, indices, parts)]
        self.independent = all(indices and len(indices) == 1 for _, indices in groups)
        self.alternates = bool(self.shape) and all(indices and _odd_steps(indices) for _, indices in groups)

    def _as_unknown(self, parts: list[Part], at: tuple[Expr, ...]) -> list[Part]:
        def rule(e: Expr) -> Expr | None:
            if e.op == "load" and e.attr in self.arrays:
                return select(same(e.args, at), self.unknowns[self.arrays.index(e.attr)], e)
            return None

        rewrite = rewriter(rule)
        return [replace(part, core=rewrite(part.core)) for part in parts]

    def _views(self, scope: Scope, indices: tuple[tuple[Expr, ...], ...] | None, parts: list[Part]) -> Iterator[View]:
        solutions = [solve_index(scope, index, self.index) for index in indices or ()]
        if indices and all(self._is_direct(left) for left, _ in solutions):
            for number, (index, (left, values)) in enumerate(zip(indices, solutions, strict=True)):
                unseen = [substitute(~same(index, earlier), values) for earlier in indices[:number]]
                frames = map_scope((*left, *unseen), lambda e: e)
                if not any(frame is FALSE for frame in frames):
                    yield View(guards_first(frames), [p.substitute(values) for p in self._as_unknown(parts, index)])
        elif indices and len(indices) == 1:
            yield View((*scope, same(indices[0], self.index)), self._as_unknown(parts, indices[0]), scope, indices[0])
        else:
            reads = occurrences([part.core for part in parts], self.arrays, branches=False)
            yield View(scope, self._as_unknown(parts, self.index), scope, reads=reads)

    def _is_direct(self, scope: Scope) -> bool:
        """Whether no loop is searched for the instances that match this element."""
        variables = {loop.var for loop in loops_in(scope)}
        return not any(g.op == "eq" and g.free & variables and g.free & set(self.index) for g in guards_in(scope))

    def quick(self, code: Code, view: View) -> tuple[Scope, dict[Expr, Expr]]:
        """A scope with the view's instances that costs no more than they do, and its loop variables' values.

        What has to be done once for all elements goes into `code`.
        """
        loops, size = loops_in(view.whole), int(np.prod(self.shape))
        variables = {loop.var for loop in loops}
        reads = view.reads or [((), self.arrays[0][view.index])] if loops else []
        static = all(i.static for _, e in reads for i in e.args)
        if size <= _FEW_ELEMENTS or not reads or any(e.free.isdisjoint(variables) and frames for frames, e in reads):
            return view.scope, {}
        if not static and view.index is None:
            return view.scope, {}
        instances, number = Instances(possible(view.whole)), var("instance", 0, 2**40)
        instances.env[number] = np.arange(instances.count)
        if static:
            inner = [(instances.extended(possible(frames)), e) for frames, e in reads]
            pairs = distinct(np.concatenate([i.positions(e) * instances.count + i.env[number] for i, e in inner]))
            owners, order = np.divmod(pairs, max(instances.count, 1))
            starts = Array.of("", np.searchsorted(owners, np.arange(size + 1)))
        else:
            order = np.arange(instances.count)
        tables = {v: Array.of("", instances.env[v][order]) for v in [loop.var for loop in loops]}
        flat = flat_index(self.index, self.shape)
        if static:
            visit = Loop.over(starts[flat + 1], starts[flat])
            values = {v: table[visit.var] for v, table in tables.items()}
        else:
            owner = flat_index(reads[0][1].args, self.shape)
            starts, ranked = _sort_by_owner(code, size, instances.count, owner, tables)
            visit = Loop.over(starts[flat + 1], starts[flat])
            values = {v: table[ranked[visit.var]] for v, table in tables.items()}
        guards = [substitute(g, values) for g in guards_in(with_static_loops(view.whole)) if not g.static]
        return (visit, *guards), values


def _sort_by_owner(code: Code, size: int, count: int, owner: Expr, tables: dict[Expr, Array]) -> tuple[Array, Array]:
    """A counting sort of instances by the element that they read now."""
    starts = Array("starts", (size + 2,), Kind.INT, bounds=(0, count))
    ranked = Array("ranked", (count,), Kind.INT, bounds=(0, max(count - 1, 0)))

    def owner_of(i: Expr) -> Expr:
        return substitute(owner, {v: table[i] for v, table in tables.items()})

    code.fill(starts, 0)
    with code.loop(count) as i:
        code.add(starts[clip(owner_of(i), 0, size - 1) + 2], 1)
    with code.loop(size + 2, 1) as k:
        code.set(starts[k], starts[k] + starts[k - 1])
    with code.loop(count) as i:
        place = starts[clip(owner_of(i), 0, size - 1) + 1]
        code.set(ranked[place], i)
        code.set(place, place + 1)
    return starts, ranked
