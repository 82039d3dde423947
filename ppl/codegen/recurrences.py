"""A loop whose passes depend on each other runs at the speed of its chain of dependence, so keep that chain bare.

What the chain does not need moves to vectorised loops before and after it, and what one pass hands to the next
stays in registers.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

from ppl.codegen import lanes
from ppl.compiler.staging import COSTLY, Costs
from ppl.graph.code import (
    Block,
    Call,
    For,
    If,
    Statement,
    Store,
    While,
    map_operands,
    operands,
    read,
    statements,
    written,
)
from ppl.graph.expr import Array, Expr, Kind, in_order, substitute, walk
from ppl.graph.simplify import linear

_FEWEST_PASSES, _MOST_PASSES = 16, 2**22
_LARGEST_WINDOW = 16


def _column(s: For, e: Expr) -> Expr:
    """Room for the value of `e` in each pass."""
    v = s.loop.var
    return Array("passes", (int(v.high - v.low) + 1,), e.kind, bounds=e.bounds)[v - int(v.low)]


def _take_after(s: For, cost: Costs) -> tuple[For, Block]:
    """Sums that the loop never reads back."""
    changed, needed = written(s.body), read(s.body)

    def carried(e: Expr) -> list[Expr]:
        parts = walk(e, enter=lambda part: not part.reads.isdisjoint(changed))
        return [part for part in parts if part.op == "load" and part.attr in changed]

    def movable(inner: Statement) -> bool:
        if not isinstance(inner, Store) or not inner.add or inner.target.attr in needed:
            return False
        return all(load.free <= e.free for e in operands(inner) for load in carried(e))

    fixed = written(inner for inner in s.body if not movable(inner))
    moving = [inner for inner in s.body if isinstance(inner, Store) and inner.target.attr not in fixed]
    if sum(cost(inner.value) + 1 for inner in moving) < COSTLY:
        return s, ()
    staying: list[Statement] = []
    after, saved = [], dict[Expr, Expr]()
    for inner in s.body:
        if inner in moving:
            for load in [load for e in operands(inner) for load in carried(e)]:
                if load not in saved:
                    saved[load] = _column(s, load)
                    staying.append(Store(saved[load], load))
            after.append(map_operands(inner, lambda e, saved=saved: substitute(e, saved)))  # type: ignore[misc]
        else:
            staying.append(inner)
            saved = {load: place for load, place in saved.items() if load.reads.isdisjoint(written([inner]))}
    return replace(s, body=tuple(staying)), (For(s.loop, tuple(after)),)


def _take_before(s: For, cost: Costs) -> tuple[Block, For]:
    """Costly values that no earlier pass affects."""
    changed, found = written(s.body), dict[Expr, Expr]()

    def search(e: Expr, scope: frozenset[Expr], seen: set[Expr]) -> None:
        if e in seen or s.loop.var not in e.free or cost(e) < COSTLY:
            return
        seen.add(e)
        if e.reads.isdisjoint(changed) and e.free <= scope:
            found.setdefault(e, _column(s, e))
        else:
            for part in e.args:
                search(part, scope, seen)

    for inner in s.body:
        if isinstance(inner, Store):
            search(inner.value, inner.value.free, set())
    if not found:
        return (), s
    body = [replace(i, value=substitute(i.value, found)) if isinstance(i, Store) else i for i in s.body]
    return (For(s.loop, tuple(Store(place, e) for e, place in found.items())),), replace(s, body=tuple(body))


def _window(s: For, elements: set[Expr], unsteady: set[Expr], changed: set[Array]) -> dict[Expr, Expr] | None:
    """A register for each element within reach of one pass, if all lie at fixed distances from the loop's own index."""
    v, array = s.loop.var, next(iter(elements)).attr
    axes = [set(axis) for axis in zip(*[e.args for e in elements], strict=True)]
    along = [n for n, axis in enumerate(axes) if any(v in i.free for i in axis)]
    if len(along) != 1:
        return None
    n, first = along[0], in_order(axes[along[0]])[0]
    steady = [first - v, *[i for axis in axes[:n] + axes[n + 1 :] for i in axis]]
    if any(not i.free.isdisjoint(unsteady) or not i.reads.isdisjoint(changed) for i in steady):
        return None
    distances = [linear(i - first) for i in axes[n]]
    apart = all(len(axis) == 1 or all(i.known for i in axis) for axis in axes[:n] + axes[n + 1 :])
    if not apart or any(terms for terms, _ in distances) or len(distances) < 2:
        return None
    reach = range(min(int(d) for _, d in distances), max(int(d) for _, d in distances) + 1)
    rows = dict.fromkeys(e.args[:n] + e.args[n + 1 :] for e in in_order(elements))
    if len(reach) * len(rows) > _LARGEST_WINDOW:
        return None
    places = [array[(*row[:n], first + d, *row[n:])] for row in rows for d in reach[:: -1 if s.backward else 1]]
    if not elements <= set(places):
        return None
    return {place: Array(array.name, (), array.kind, bounds=array.bounds)[()] for place in places}


def _through(block: Block, registers: dict[Expr, Expr]) -> Iterator[Statement]:
    """Reads come from the registers, and writes go to memory too."""
    for old in block:
        s = map_operands(old, lambda e: substitute(e, registers))
        if isinstance(s, Store) and s.target in registers:
            register = registers[s.target]
            yield from (Store(register, register + s.value if s.add else s.value), Store(s.target, register))
        else:
            yield replace(s, body=tuple(_through(s.body, registers))) if isinstance(s, For | If | While) else s


def _in_registers(s: For) -> Block:
    inside, changed, v = list(statements(s.body)), written(s.body), s.loop.var
    passed = {array for inner in inside if isinstance(inner, Call) for array in read([inner]) | written([inner])}
    arrays = {array for array in changed & read(s.body) if array.shape and array.kind is Kind.REAL} - passed
    roots = [e for inner in inside for e in operands(inner)] + [i.target for i in inside if isinstance(i, Store)]
    accesses: dict[Array, set[Expr]] = defaultdict(set)
    for e in walk(*roots, enter=lambda e: not e.reads.isdisjoint(arrays)):
        if e.op == "load" and e.attr in arrays:
            accesses[e.attr].add(e)
    unsteady = {v, *[loop.var for loop in lanes.inner_loops(s.body)]}
    registers: dict[Expr, Expr] = {}
    for array in in_order(accesses):
        registers |= _window(s, accesses[array], unsteady, changed) or {}
    first, step = (s.loop.stop - 1, -1) if s.backward else (s.loop.start, 1)
    filling, entering, shifting = [], [], []
    for place, register in registers.items():
        if (following := substitute(place, {v: v + step})) in registers:
            filling.append(Store(register, substitute(place, {v: first})))
            shifting.append(Store(register, registers[following]))
        else:
            entering.append(Store(register, place))
    if not shifting:
        return (s,)
    return (*filling, replace(s, body=(*entering, *_through(s.body, registers), *shifting)))


def _is_long(s: For) -> bool:
    return s.loop.most >= _FEWEST_PASSES and s.loop.var.high - s.loop.var.low < _MOST_PASSES


def _streamlined(block: Block, everywhere: Counter[Array], cost: Costs) -> Iterator[Statement]:
    for s in block:
        if not isinstance(s, For | If | While) or (isinstance(s, For) and s.lanes):
            yield s
            continue
        if isinstance(s, For) and _is_long(s) and lanes.private_arrays(s, everywhere) is None:
            chain, after = _take_after(s, cost)
            before, chain = _take_before(chain, cost)
            chain = replace(chain, body=tuple(_streamlined(chain.body, everywhere, cost)))
            yield from (*before, *_in_registers(chain), *after)
        else:
            yield replace(s, body=tuple(_streamlined(s.body, everywhere, cost)))


def streamline(block: Block) -> Block:
    """An equivalent block."""
    return tuple(_streamlined(block, lanes.mentions(block), Costs()))
