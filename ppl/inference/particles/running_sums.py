"""`cumsum` along time as the recurrence that it is, so that a walk written as `cumsum(steps)` has time steps."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

from ppl.graph.code import Loop, map_scope
from ppl.graph.context import Check
from ppl.graph.expr import Array, Expr, fresh, in_order, rewriter, substitute
from ppl.graph.model import Define, Factor, Graph, ModelStatement, Site
from ppl.graph.routines import CUMSUM
from ppl.graph.scalar import select
from ppl.inference.particles.tracks import time_axes


def _mapped(s: ModelStatement, f: Callable[[Expr], Expr]) -> ModelStatement:
    scope = map_scope(s.scope, f)
    if isinstance(s, Site):
        conditions = tuple(replace(c, holds=f(c.holds)) for c in s.conditions)
        return replace(s, scope=scope, dist=s.dist.map(f), conditions=conditions)
    if isinstance(s, Define | Factor):
        return replace(s, scope=scope, value=f(s.value))
    if isinstance(s, Check):
        return replace(s, scope=scope, condition=f(s.condition), values=tuple(map(f, s.values)))
    return replace(s, scope=scope, condition=f(s.condition))


class _Rewriting:
    """Of the sums with these numbers, in the order that they are met; or of all."""

    def __init__(self, graph: Graph, wanted: Collection[int] | None = None) -> None:
        self.wanted, self.met = wanted, dict[Expr, Array | None]()
        self.places: dict[object, Expr] = {}
        self.statements: list[ModelStatement] = []
        rewrite = rewriter(self._rule)
        for s in graph.statements:
            self.statements.append(_mapped(s, rewrite))  # after the recurrences that it brings in
        outputs = {
            name: replace(output, pieces=[replace(piece, value=rewrite(piece.value)) for piece in output.pieces])
            for name, output in graph.outputs.items()
        }
        self.graph = replace(graph, statements=self.statements, outputs=outputs)

    def _rule(self, e: Expr) -> Expr | None:
        if e.op != "element" or (call := e.args[0]).attr is not CUMSUM or e.static:
            return None
        (packed,), columns = call.args, in_order(call.free)
        # The same sum turns up over other loop variables in each statement that reads it.
        variables = [*packed.attr, *columns]
        places = [self.places.setdefault((n, v.bounds), fresh(v)) for n, v in enumerate(variables)]
        key = substitute(packed.args[-1], dict(zip(variables, places, strict=True)))
        if key not in self.met:
            self.met[key] = (
                self._store(packed, columns) if self.wanted is None or len(self.met) in self.wanted else None
            )
        array = self.met[key]
        return None if array is None else array[(e.args[1], *columns)]

    def _store(self, packed: Expr, columns: list[Expr]) -> Array | None:
        length, body = packed.args
        if not length.known or any(column.low < 0 or column.high + 1 >= length.low for column in columns):
            return None
        loops = (Loop.over(length, name="t"), *[Loop.over(int(column.high) + 1) for column in columns])
        array, (t, *rest) = Array("cumsum", tuple(int(loop.most) for loop in loops)), [loop.var for loop in loops]
        term = substitute(body, dict(zip([*packed.attr, *columns], [t, *rest], strict=True)))
        self.statements.append(Define(loops, array[(t, *rest)], select(t > 0, array[(t - 1, *rest)], 0.0) + term))
        return array


def with_recurrences(graph: Graph) -> Graph:
    found = _Rewriting(graph)
    if not any(found.met.values()):
        return graph
    axes = time_axes(found.graph, found.statements)
    along_time = [number for number, array in enumerate(found.met.values()) if array and axes.get(array) == 0]
    return _Rewriting(graph, along_time).graph if along_time else graph
