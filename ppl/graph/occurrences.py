"""Where an expression reads an array: inside which of its sums, and on which side of its branches."""

from collections.abc import Collection, Iterable

from ppl.graph.code import Loop, Scope
from ppl.graph.expr import REDUCTIONS, ZERO, Array, Expr


def occurrences(roots: Iterable[Expr], arrays: Collection[Array], branches: bool = True) -> list[tuple[Scope, Expr]]:
    """Each load from one of `arrays`, with the loops and (optionally) branch conditions around it."""
    found: dict[tuple[Scope, Expr], None] = {}
    seen: set[tuple[Scope, Expr]] = set()

    def visit(e: Expr, scope: Scope) -> None:
        if e.reads.isdisjoint(arrays) or (scope, e) in seen:
            return
        seen.add((scope, e))
        inner: list[Scope] = [()] * len(e.args)
        if e.op in REDUCTIONS:
            inner[2] = (Loop(e.attr[0], e.args[0], e.args[1]),)
        elif e.op == "packed":
            inner[-1] = tuple(Loop(v, ZERO, n) for v, n in zip(e.attr, e.args, strict=False))
        elif branches and e.op in ("select", "and", "or"):
            first = e.args[0]
            inner[1:] = {"select": [(first,), (~first,)], "and": [(first,)], "or": [(~first,)]}[e.op]
        for arg, frames in zip(e.args, inner, strict=True):
            visit(arg, scope + frames)
        if e.op == "load" and e.attr in arrays:
            found[scope, e] = None

    for root in roots:
        visit(root, ())
    return list(found)
