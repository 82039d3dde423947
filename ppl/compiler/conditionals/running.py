"""Sums over a whole vector, such as a linear predictor, kept up to date while its elements change one by one.

An element's blanket reads such a sum with that one element swapped for a candidate. Recomputing it would
make a sweep over K coefficients and N rows cost N K^2; correcting a stored copy makes it N K.
"""

from __future__ import annotations

import math

from ppl.compiler.algebra import CONSTANT, LINEAR, Collector
from ppl.graph.code import Block, Code, Loop, map_block, written
from ppl.graph.expr import FALSE, TRUE, ZERO, Array, Expr, Kind, in_order, is_number, reduce, rewriter, substitute, walk
from ppl.graph.scalar import select

_SHORTEST, _LARGEST_TABLE = 5, 2**24


class _Sums:
    def __init__(self, code: Code, current: Expr, changing: set[Array]) -> None:
        self.code, self.current, self.changing, self.refresh = code, current, changing, Code()
        self.old = Array("old", ())[()]

    def rule(self, e: Expr) -> Expr | None:
        if e.op != "sum" or e.kind is not Kind.REAL:
            return None
        (k,), (start, stop, body), (i,) = e.attr, e.args, self.current.args
        is_own = k.eq(i)
        if is_own.known or not any(part is is_own for part in walk(body)):
            return None
        own, others = (substitute(body, {is_own: value}) for value in (TRUE, FALSE))
        within = (start <= i) & (i < stop)
        if is_number(others, 0):
            return select(within, substitute(own, {k: i}), 0.0)
        whole, unknown = reduce("sum", k, start, stop, others), Array("", ())[()]
        polynomial = Collector(unknown)(substitute(others, {self.current.attr[k]: unknown}))
        slope = select(within, substitute(polynomial.get(LINEAR, ZERO), {k: i}), 0.0)
        linear = set(polynomial) <= {CONSTANT, LINEAR} and all(
            self.current.attr not in c.reads for c in polynomial.values()
        )
        variables = in_order(whole.free)
        shape = tuple(int(v.high - v.low) + 1 for v in variables)
        steady = i not in whole.free and whole.reads & self.changing <= {self.current.attr}
        if not (linear and steady) or math.prod(shape) > _LARGEST_TABLE:
            return None
        entry = Array("running", shape)[tuple(v - int(v.low) for v in variables)]
        loops = [Loop.over(int(v.high) + 1, int(v.low)) for v in variables]
        names = {v: loop.var for v, loop in zip(variables, loops, strict=True)}
        with self.code.inside(tuple(loops)):
            self.code.set(substitute(entry, names), substitute(whole, names))
        with self.refresh.inside(tuple(loops)):
            self.refresh.add(substitute(entry, names), substitute(slope, names) * (self.current - self.old))
        return entry + select(within, substitute(own - others, {k: i}), 0.0)


def with_running_sums(code: Code, block: Block, current: Expr) -> Block:
    """`block` updates the element `current` of a vector. The stored sums are first computed in `code`."""
    if len(current.args) != 1 or current.attr.size < _SHORTEST:
        return block
    sums, result = _Sums(code, current, written(block)), Code()
    block = map_block(block, rewriter(sums.rule))
    if not sums.refresh.block:
        return block
    result.set(sums.old, current)
    result.extend(block)
    with result.when(current.ne(sums.old)):
        result.extend(sums.refresh.block)
    return result.block
