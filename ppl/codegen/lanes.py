"""Which loops run several passes at once, one in each lane of a vector."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from ppl.graph.code import Address, Block, Call, For, If, Loop, Statement, Store, While, operands, statements, written
from ppl.graph.expr import REDUCTIONS, Array, Expr, Space, const, walk
from ppl.graph.scalar import select

_FEWEST_PASSES = 3
_LONG_INNER_LOOP = 16
SMALL_AXIS = 4  # up to this length, comparing with each index beats a gather or a scatter


def is_local(array: Array) -> bool:
    return array.space is Space.TEMP and not array.shape


def mentions(block: Iterable[Statement]) -> Counter[Array]:
    """In how many statements each array appears."""
    counts: Counter[Array] = Counter()
    for s in statements(block):
        own = written([s]) if isinstance(s, Store | Call) else set()
        counts.update(own.union(*[e.reads for e in operands(s)]))
    return counts


def inner_loops(block: Block, roots: Iterable[Expr] = ()) -> Iterator[Loop]:
    found = list(statements(block))
    yield from (s.loop for s in found if isinstance(s, For))
    for e in walk(*roots, *[e for s in found for e in operands(s)]):
        if e.op in REDUCTIONS:
            yield Loop(e.attr[0], e.args[0], e.args[1])


def is_best_loop(loop: Loop, inner: Iterable[Loop], private: set[Array], insist: bool = False) -> bool:
    """Whether every lane runs the same inner loops, and none of those is the better one to vectorise."""
    for other in inner:
        if any(loop.var in end.free or not private.isdisjoint(end.reads) for end in (other.start, other.stop)):
            return False
        if not insist and other.most >= min(_LONG_INNER_LOOP, loop.most):
            return False
    return loop.most >= _FEWEST_PASSES or insist


def private_arrays(s: For, everywhere: Counter[Array]) -> set[Array] | None:
    """The scalars that each lane needs its own copy of; None if the loop's passes depend on each other."""
    body = list(statements(s.body))
    calls = [inner for inner in body if isinstance(inner, Call)]
    if any(isinstance(inner, While) for inner in body) or (calls and not s.lanes):
        return None
    if any(isinstance(a, Address) for call in calls for a in call.args):
        return None
    changed, inside = written(s.body), mentions(s.body)
    private = {array for array in changed if is_local(array) and inside[array] == everywhere[array]}
    reads, stores = defaultdict(list), defaultdict(list)
    for e in walk(*[e for inner in body for e in operands(inner)], enter=lambda e: not e.reads.isdisjoint(changed)):
        if e.op == "load":
            reads[e.attr].append(e.args)
    for inner in body:
        if isinstance(inner, Store):
            stores[inner.target.attr].append(inner)
    outer = {loop.var for loop in inner_loops(s.body)}
    for array in changed - private:
        if not reads[array] and stores[array] and all(store.add for store in stores[array]):
            continue
        indices = reads[array] + [store.target.args for store in stores[array]]
        if len(indices) == 1 and stores[array] and any(s.loop.var in i.free for i in indices[0]):
            continue
        if not any(_own_slice(s.loop.var, set(axis), outer, changed) for axis in zip(*indices, strict=True)):
            return None
    return private


def _own_slice(variable: Expr, axis: set[Expr], inner: set[Expr], changed: set[Array]) -> bool:
    """Whether every access has one index on this axis, and no two passes share it."""
    offset = next(iter(axis)) - variable
    return len(axis) == 1 and offset.free.isdisjoint({variable, *inner}) and offset.reads.isdisjoint(changed)


def small_axis(element: Expr, varying: list[bool]) -> int | None:
    """The axis that lanes index through data or latents, if it is the only one they differ on and is short."""
    axis = varying.index(True) if sum(varying) == 1 else None
    return (
        axis if axis is not None and element.args[axis].reads and 0 < element.attr.shape[axis] <= SMALL_AXIS else None
    )


def at(element: Expr, axis: int, position: int) -> Expr:
    return element.attr[(*element.args[:axis], const(position), *element.args[axis + 1 :])]


def without_small_scatters(block: Block, variable: Expr, private: set[Array]) -> Block:
    """`total[z[i]] += v` as one masked sum for each value of z, so that the totals stay in registers."""
    result: list[Statement] = []
    for s in block:
        if isinstance(s, For | If):
            result.append(replace(s, body=without_small_scatters(s.body, variable, private)))
            continue
        if isinstance(s, Store) and s.add:
            axis = small_axis(s.target, [variable in i.free or not private.isdisjoint(i.reads) for i in s.target.args])
            if axis is not None:
                for k in range(s.target.attr.shape[axis]):
                    result.append(
                        Store(at(s.target, axis, k), select(s.target.args[axis].eq(k), s.value, 0.0), add=True)
                    )
                continue
        result.append(s)
    return tuple(result)
