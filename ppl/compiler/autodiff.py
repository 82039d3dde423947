"""Reverse-mode differentiation of single-assignment code: run the loops backward.

Each term of the result is computed in the same loop as its gradient. An adjoint travels with the
condition under which it counts, so the side of a branch that is not taken cannot contribute a NaN.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from ppl.compiler.staging import RoutineCall, stage
from ppl.graph.code import Address, Block, Call, Code, For, If, Loop, Statement, Store, operands, statements, written
from ppl.graph.derivatives import GUARDS, RULES
from ppl.graph.expr import REDUCTIONS, TRUE, Array, Expr, Kind, const, in_order, reduce, rename_bound, walk
from ppl.graph.scalar import select, sum_over, total


def _reduction_partial(e: Expr) -> tuple[Expr, Expr]:
    """When one term of a reduction counts, and the derivative by it."""
    (variable,), (start, stop, body) = e.attr, e.args
    if e.op == "sum":
        return TRUE, const(1)
    if e.op == "prod":
        nonzero = select(body.eq(0), 1.0, body)
        others_zero = reduce("sum", variable, start, stop, body.eq(0)) - body.eq(0)
        return others_zero.eq(0), reduce("prod", variable, start, stop, nonzero) / nonzero
    ties = abs(body - e) <= 1e-14 * abs(e)  # vector and scalar code may round the same formula differently
    return ties, 1 / reduce("sum", variable, start, stop, ties)


class _Reverser:
    def __init__(self, result: Array, adjoints: dict[Array, Array]) -> None:
        self.result, self.adjoints, self.code = result, adjoints, Code()

    def active(self, e: Expr) -> bool:
        return (
            e.kind is Kind.REAL
            and e.op not in ("detach", "floor", "floordiv")
            and (e.attr in self.adjoints if e.op == "load" else not e.reads.isdisjoint(self.adjoints))
        )

    def propagate(self, root: Expr, seed: Expr, guard: Expr, stored: Expr | None = None) -> None:
        reached = [root] if self.active(root) else []
        order = list(walk(*reached, enter=self.active))
        arriving: dict[Expr, dict[Expr, list[Expr]]] = defaultdict(lambda: defaultdict(list))
        arriving[root][guard].append(seed)
        for e in reversed(order):
            if e not in arriving:
                continue
            parts = {when: total(values) for when, values in arriving.pop(e).items()}
            when, g = next(iter(parts.items()))
            for other, value in list(parts.items())[1:]:
                when, g = when | other, select(when, g, 0.0) + select(other, value, 0.0)
            if e.op == "load":
                self.code.add(self.adjoints[e.attr][e.args], select(when, g, 0.0))
            elif e.op in REDUCTIONS:
                inner = rename_bound(e) if e.attr[0] in g.free | when.free else e
                counts, partial = _reduction_partial(inner)
                with self.code.inside((Loop(inner.attr[0], inner.args[0], inner.args[1]),)):
                    self.propagate(inner.args[2], g * partial, when & counts)
            else:
                values = RULES[e.op](g, stored if e is root and stored is not None else e, *e.args)
                guards = GUARDS[e.op](*e.args) if e.op in GUARDS else (TRUE,) * len(values)
                for arg, value, counts in zip(e.args, values, guards, strict=True):
                    arriving[arg][when & counts].append(value)

    def reverse(self, block: Block) -> None:
        for s in reversed(block):
            match s:
                case Store(target, value) if target.attr is self.result:
                    self.code.add(target, value)
                    self.propagate(value, const(1.0), TRUE)
                case Store(target, value, add) if target.attr in self.adjoints:
                    seed = self.code.let(self.adjoints[target.attr][target.args])
                    self.propagate(value, seed, seed.ne(0), None if add else target)
                case For() | If():
                    outer, self.code = self.code, Code()
                    self.reverse(s.body)
                    body, self.code = self.code.block, outer
                    flipped = {"backward": not s.backward} if isinstance(s, For) else {}
                    self.code.extend([replace(s, body=body, **flipped)] if body else [])  # type: ignore[arg-type]
                case Call(RoutineCall() as function, (Address(x), Address(y), *rest)) if y.attr in self.adjoints:
                    y_bar, x_bar = self.adjoints[y.attr], self.adjoints[x.attr]
                    pointers = [*[Address(e, writes=False) for e in (x, y, y_bar[y.args])], Address(x_bar[x.args])]
                    with self.code.when(sum_over(y.attr.shape[-1], lambda j: y_bar[(*y.args[:-1], j)].ne(0)) > 0):  # noqa: B023
                        self.code.extend([Call(replace(function, adjoint=True), (*pointers, *rest))])


def _without(block: Iterable[Statement], result: Array) -> Block:
    kept = [replace(s, body=_without(s.body, result)) if isinstance(s, For | If) else s for s in block]
    return tuple(
        s
        for s in kept
        if (s.body if isinstance(s, For | If) else not (isinstance(s, Store) and s.target.attr is result))
    )


def differentiate(block: Block, result: Array, gradients: dict[Array, Array]) -> Block:
    """Code that runs `block`, and sets `gradients[x]` to the gradient by `x` of what it adds to `result`."""
    block = stage(block, reversible=True)
    adjoints = dict(gradients)
    flows = [
        ({a for e in operands(s) for a in e.reads}, written([s]))
        for s in statements(block)
        if isinstance(s, Store | Call)
    ]
    count = -1
    while count != len(adjoints):
        count = len(adjoints)
        for sources, targets in flows:
            for array in in_order(targets) if not sources.isdisjoint(adjoints) else ():
                if array.kind is Kind.REAL and array is not result and array not in adjoints and array.name != "work":
                    adjoints[array] = Array(array.name + "_bar", array.shape)
    reverser = _Reverser(result, adjoints)
    reverser.code.extend(_without(block, result))
    for array in adjoints.values():
        reverser.code.fill(array)
    reverser.reverse(block)
    return reverser.code.block
