"""Identities that make a formula easier to read, and its cases: the first element, the inner ones, the last."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ppl.compiler.algebra import factors, product, tidy
from ppl.compiler.parts import guards_first, summed
from ppl.compiler.printing.nodes import call, is_call, without_idle_bounds
from ppl.graph.code import Loop, Scope, solve_index
from ppl.graph.evaluate import Evaluator
from ppl.graph.expr import TRUE, Expr, const, is_number, reduce, rewriter, substitute, walk
from ppl.graph.scalar import all_of, logsumexp, select, total
from ppl.graph.simplify import conjuncts
from ppl.graph.tensor import Tensor

_MOST_CASES, _NEAR_THE_END = 4, 8


def _peeled(e: Expr) -> tuple[list[Expr], Expr]:
    """The conditions under which `e` is not zero, and its value then."""
    number, above, below = factors(e)
    guards, kept = list[Expr](), list[Expr]()
    for f in above:
        if f.op == "select" and any(is_number(side, 0) for side in f.args[1:]):
            taken, value = (f.args[0], f.args[1]) if is_number(f.args[2], 0) else (~f.args[0], f.args[2])
            more, value = _peeled(value)
            guards, kept = guards + conjuncts(taken) + more, [*kept, value]
        elif f.op == "eq":
            guards.append(f)
        else:
            kept.append(f)
    return (list(dict.fromkeys(guards)), product(number, kept, below)) if guards else ([], e)


def _sum(e: Expr) -> Expr:
    """An equality under a sum either picks out one term, or lets `tau[z[i]]` be written `tau[k]` and moved out."""
    (k,), (start, stop, body) = e.attr, e.args
    guards, value = _peeled(body)
    written_out = any(g.free == {k} and not g.reads for g in guards)
    if written_out and start.known and stop.known and stop.low - start.low <= _MOST_CASES:
        return total(substitute(body, {k: n}) for n in range(int(start.low), int(stop.low)))
    for guard in [g for g in guards if g.op == "eq"]:
        for inner, outer in (guard.args, guard.args[::-1]):
            if k not in inner.free or k in outer.free:
                continue
            others = [g for g in guards if g is not guard]
            left, values = solve_index((Loop(k, start, stop), *others), [inner], [outer])
            if values:
                return neat(summed(left, substitute(value, values)))
            value = substitute(value, {inner: outer})
    number, above, below = factors(value)
    inside, outside = ([[f for f in s if (k in f.free) is moves] for s in (above, below)] for moves in (True, False))
    tests = [all_of(g for g in guards if (k in g.free) is moves) for moves in (True, False)]
    inner = reduce("sum", k, start, stop, select(tests[0], product(1, *inside), 0))
    return select(tests[1], product(number, [*outside[0], inner], outside[1]), 0)


def _by_name(e: Expr) -> Expr | None:
    """The functions of the language that the graph spells out."""
    if e.op == "exp" and e.args[0].op == "log_ndtr":
        return call("normal_cdf", e.args[0].args[0])
    if e.op == "add" and e.args[0].op == "detach":
        top = next((part for part in reversed(list(walk(e.args[0]))) if part.op == "max"), None)
        if top is not None and e is logsumexp(top.attr[0], *top.args) and is_number(top.args[0], 0):
            return call("logsumexp", Tensor(top.args[1:2], top.attr, top.args[2]).packed())
    return None


def _rule(e: Expr) -> Expr | None:
    if e.op == "sum":
        return _sum(e)
    if e.op in ("detach", "to_int"):
        return e.args[0]
    if e.op == "mul0":
        return e.args[0] * e.args[1]
    if e.op in ("minimum", "maximum") and (idle := math.inf if e.op == "minimum" else -math.inf):
        return next((b for a, b in (e.args, e.args[::-1]) if is_number(a, idle)), None)
    return without_idle_bounds(e) if is_call(e, "Truncated") or is_call(e, "Censored") else None


def plain(e: Expr) -> Expr:
    """Without what only a computer needs, but otherwise as it was written."""
    return rewriter(lambda part: None if part.op == "sum" else _rule(part))(rewriter(_by_name)(e))


def neat(e: Expr) -> Expr:
    return tidy(rewriter(_rule)(tidy(rewriter(_by_name)(e))))


def over(scope: Scope, value: Expr) -> Expr:
    return summed(guards_first(scope), value)


def _position(n: int, size: Expr) -> Expr:
    """Counted from the end if it is near the end."""
    back = int(size.low) - n
    return size - back if back <= min(n - 1, _NEAR_THE_END) and size.op != "const" else const(n)


def cases(e: Expr, index: Sequence[Expr], sizes: Sequence[Expr], positions: np.ndarray) -> list[tuple[Expr, Scope]]:
    """A formula for the elements at these flat positions, split by what it asks about their index.

    Each case comes with the ranges for which it holds. Of many cases, only the commonest is returned.
    """
    own = [part for part in walk(e) if part.static and part.free and part.free <= set(index)]
    tests = [part for part in own if part.op in ("lt", "le", "eq") and not any(array.shape for array in part.reads)]
    literal = any(part.op == "load" and not part.attr.name for part in own)
    if not tests and not (literal and len(positions) <= _MOST_CASES):
        return [(e, ())]
    grid = np.array(np.unravel_index(positions, [int(n.low) for n in sizes]))
    kinds = np.arange(len(positions))
    outcomes = np.array([Evaluator(dict(zip(index, grid, strict=True)))(test) for test in tests])
    if len(positions) > _MOST_CASES:
        kinds = np.unique(np.packbits(outcomes, axis=0), axis=1, return_inverse=True)[1].ravel()
    order = sorted(np.unique(kinds), key=lambda kind: np.argmax(kinds == kind))
    found: list[tuple[Expr, Scope]] = []
    for kind in order if len(order) <= _MOST_CASES else [np.bincount(kinds).argmax()]:
        members = np.flatnonzero(kinds == kind)
        first, last = grid[:, members].min(axis=1), grid[:, members].max(axis=1)
        within = ((grid >= first[:, None]) & (grid <= last[:, None])).all(axis=0)
        if within.sum() > len(members):
            return [(e, ())]
        case = substitute(
            e, {test: TRUE if on[members[0]] else ~TRUE for test, on in zip(tests, outcomes, strict=True)}
        )
        loops = []
        for v, size, a, b in zip(index, sizes, first.tolist(), last.tolist(), strict=True):
            if a == b:
                case = substitute(case, {v: _position(a, size) if len(positions) > _MOST_CASES else a})
            elif b - a + 1 < size.low:
                loops.append(Loop(v, const(a), _position(b + 1, size)))
        found.append((case, tuple(loops)))
    return found
