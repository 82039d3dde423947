"""Terms taken apart around some latents, so that each part reads as few of their elements as it can."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from ppl.compiler.terms import Source, Term
from ppl.graph.code import Loop, Scope, loops_in, scope_expressions, with_static_loops
from ppl.graph.expr import FALSE, ONE, REDUCTIONS, TRUE, Array, Expr, reduce, rename_bound, substitute, walk
from ppl.graph.occurrences import occurrences
from ppl.graph.scalar import INF, all_of, select
from ppl.graph.simplify import conjuncts

Arrays = Collection[Array]
_MOST_BRANCHES = 5  # nested splits of one part


@dataclass(frozen=True, eq=False)
class Part:
    """`scale * core`, summed over the scope. Only the core reads the latents; if `required`, it is a condition."""

    scope: Scope
    scale: Expr
    core: Expr
    required: bool
    source: Source

    @property
    def value(self) -> Expr:
        return self.core if self.required else self.scale * self.core

    @property
    def log_value(self) -> Expr:
        return select(self.core, 0.0, -INF) if self.required else self.value

    def substitute(self, values: dict[Expr, Expr]) -> Part:
        return replace(self, scale=substitute(self.scale, values), core=substitute(self.core, values))

    def indices(self, arrays: Arrays) -> list[tuple[Expr, ...]] | None:
        """The indices at which an instance reads the latents; None if a sum or the latents themselves move them."""
        variables = {loop.var for loop in loops_in(self.scope)}
        found = list(dict.fromkeys(e.args for _, e in occurrences([self.core], arrays, branches=False)))
        plain = all(i.free <= variables and i.reads.isdisjoint(arrays) for index in found for i in index)
        return found if plain else None


def summands(e: Expr, arrays: Arrays, scale: Expr = ONE, whole: bool = False) -> Iterator[tuple[Scope, Expr, Expr]]:
    """The parts of a sum that read `arrays`, or all of them if `whole`, as (loops and branches, scale, core)."""
    reads = [not a.reads.isdisjoint(arrays) for a in e.args]
    if e.reads.isdisjoint(arrays):
        yield from [((), scale, e)] * whole
    elif e.op in ("add", "sub", "neg"):
        for position, arg in enumerate(e.args):
            yield from summands(arg, arrays, -scale if e.op == "neg" or (e.op == "sub" and position) else scale, whole)
    elif e.op == "mul" and sum(reads) == 1:
        yield from summands(e.args[reads[1]], arrays, scale * e.args[reads[0]], whole)
    elif e.op == "div" and reads == [True, False]:
        yield from summands(e.args[0], arrays, scale / e.args[1], whole)
    elif e.op == "sum" and reads == [False, False, True]:
        e = rename_bound(e)
        loop = Loop(e.attr[0], e.args[0], e.args[1])
        yield from (((loop, *frames), s, core) for frames, s, core in summands(e.args[2], arrays, scale, whole))
    elif e.op == "select" and not reads[0]:
        for guard, side in ((e.args[0], e.args[1]), (~e.args[0], e.args[2])):
            yield from (((guard, *frames), s, core) for frames, s, core in summands(side, arrays, scale, whole))
    else:
        yield (), scale, e


def _branch_in(e: Expr, arrays: Arrays) -> Expr | None:
    """A condition, free of the latents, that decides how `e` depends on them."""
    for part in reversed(list(walk(e, enter=lambda part: not part.reads.isdisjoint(arrays)))):
        if part.op == "select" and part.args[0].reads.isdisjoint(arrays) and part.args[0].free <= e.free:
            return part.args[0]
    return None


def _split(part: Part, arrays: Arrays, whole: bool, depth: int = 0) -> Iterator[Part]:
    pieces: Iterable[tuple[Scope, Expr, Expr]]
    if part.required:
        pieces = [((), ONE, c) for c in conjuncts(part.core) if whole or not c.reads.isdisjoint(arrays)]
    else:
        pieces = summands(part.core, arrays, part.scale, whole)
    for frames, scale, core in pieces:
        piece = replace(part, scope=part.scope + frames, scale=scale, core=core)
        condition = _branch_in(core, arrays) if depth < _MOST_BRANCHES else None
        if condition is None:
            yield piece
            continue
        for guard, truth in ((condition, TRUE), (~condition, FALSE)):
            side = replace(piece, scope=(*piece.scope, guard), core=substitute(core, {condition: truth}))
            yield from _split(side, arrays, whole, depth + 1)


def parts_of(terms: Iterable[Term], arrays: Arrays, whole: bool = False) -> list[Part]:
    """The terms as parts whose scopes do not depend on `arrays`. Unless `whole`, what is free of them is dropped."""
    parts: list[Part] = []
    for term in terms:
        scope, value = term.scope, term.value
        if any(not e.reads.isdisjoint(arrays) for e in scope_expressions(scope)):
            scope = with_static_loops(scope)
            steered = [g for g in scope if isinstance(g, Expr) and not g.reads.isdisjoint(arrays)]
            scope = tuple(frame for frame in scope if not any(frame is g for g in steered))
            value = ~all_of(steered) | value if term.required else select(all_of(steered), value, 0.0)
        parts += _split(Part(scope, ONE, value, term.required, term.source), arrays, whole)
    return parts


def guards_first(scope: Scope) -> Scope:
    """The same instances, with each branch as far out as its variables allow."""
    frames: list[Loop | Expr] = list(loops_in(scope))
    for guard in reversed([frame for frame in scope if isinstance(frame, Expr)]):
        needed = [n + 1 for n, frame in enumerate(frames) if isinstance(frame, Loop) and frame.var in guard.free]
        frames.insert(max(needed, default=0), guard)
    return tuple(frames)


def summed(scope: Scope, value: Expr, op: str = "sum") -> Expr:
    """The value reduced over a scope, as one expression."""
    for frame in reversed(scope):
        if isinstance(frame, Loop):
            value = reduce(op, frame.var, frame.start, frame.stop, value)
        else:
            value = select(frame, value, REDUCTIONS[op])
    return value
