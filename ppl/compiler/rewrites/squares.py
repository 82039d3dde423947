"""A recurrence on a standard deviation runs on its square, which takes the root out of the chain of dependence."""

import math

from ppl.graph.code import Block, Call, For, If, Store, While, map_block, statements, written
from ppl.graph.expr import Array, Expr, Space, rewriter
from ppl.graph.scalar import sqrt


def _is_root_of_itself(array: Array, stores: list[Store]) -> bool:
    recurrent = [s.value for s in stores if array in s.value.reads]
    signed = any(s.add or (s.value.args[0] if s.value.op == "sqrt" else s.value).low < 0 for s in stores)
    return bool(recurrent) and not signed and all(value.op == "sqrt" for value in recurrent)


def _storing_squares(block: Block, squares: dict[Array, Array]) -> Block:
    result = []
    for s in block:
        if isinstance(s, Store) and s.target.attr in squares:
            s = Store(squares[s.target.attr][s.target.args], s.value**2)
        elif isinstance(s, For | If | While):
            s = type(s)(**{**vars(s), "body": _storing_squares(s.body, squares)})
        result.append(s)
    return tuple(result)


def on_squares(block: Block) -> Block:
    stores: dict[Array, list[Store]] = {}
    for s in statements(block):
        if isinstance(s, Store) and s.target.attr.space is Space.TEMP:
            stores.setdefault(s.target.attr, []).append(s)
    filled = written(s for s in statements(block) if isinstance(s, Call))
    squares = {
        array: Array(array.name, array.shape, bounds=(0.0, math.inf))
        for array, own in stores.items()
        if array not in filled and _is_root_of_itself(array, own)
    }

    def root(e: Expr) -> Expr | None:
        return sqrt(squares[e.attr][e.args]) if e.op == "load" and e.attr in squares else None

    return map_block(_storing_squares(block, squares), rewriter(root)) if squares else block
