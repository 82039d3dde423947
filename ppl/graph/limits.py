"""How large a model may be. Past these, it is refused before it can exhaust the stack, the memory or one's patience."""

import math

from ppl.errors import Error
from ppl.graph.code import Scope, loops_in
from ppl.graph.evaluate import check_size
from ppl.graph.tensor import Tensor

FILE_BYTES = 2**20
NESTING = 1000  # of a file's blocks and operations; a sum of n terms nests n deep
FORMULA_DEPTH = 2000  # of one value, through the names that it reads
AXES = 16  # of an array, and the loops around it
DEF_CALLS = 10_000  # each call of a def is written out
OPERATIONS = 300_000  # in a file's formulas once they are written out, besides some for each character of its text


def check_value(value: Tensor, scope: Scope) -> None:
    loops = loops_in(scope)
    if len(loops) + value.rank > AXES:
        raise Error(f"this has {len(loops) + value.rank} axes and enclosing loops; the limit is {AXES}")
    if value.body.depth > FORMULA_DEPTH:
        hint = "Write a long recurrence as a loop over an array (in Python, with ppl.range), and a long sum with sum."
        raise Error(f"this formula is more than {FORMULA_DEPTH:,} operations deep", hint=hint)
    # A length that changes from pass to pass may be short on most of them.
    size, passes = (
        math.prod(max(n.high, 1) for n in lengths if not n.free)
        for lengths in (value.shape, [loop.stop - loop.start for loop in loops])
    )
    if value.body.op == "load" and value.rank:  # a view, of which one element may be all that is read
        size, passes = 1, max(passes, min(size, value.body.attr.size))
    check_size(size * passes, "this statement" if loops else "this array")
