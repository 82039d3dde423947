"""How far a state is from an event, read from the event's formula: `x > 6` falls short by `6 - x`.

A shortfall only steers particles towards the event, so a poor one costs efficiency and never correctness.
"""

from __future__ import annotations

from collections.abc import Iterable

from ppl.compiler.terms import Term
from ppl.graph.code import Loop
from ppl.graph.expr import Expr, Kind, const, is_number, reduce
from ppl.graph.scalar import maximum, minimum, select, total

_LEAST, _MOST = 1e-300, 1e200


def _is_whole(e: Expr) -> bool:
    return e.kind is not Kind.REAL or e.static


def _distance(e: Expr, wanted: bool) -> Expr:
    """Zero if `e` is true, or not zero, as `wanted` says; otherwise positive, and smaller nearer to that."""
    args, holds = e.args, e.ne(0) if wanted else e.eq(0)

    def unless_it_holds(gap: Expr) -> Expr:
        return select(holds, 0.0, maximum(gap, _LEAST))

    match e.op:
        case "lt" | "le":
            strict = (e.op == "lt") == wanted and all(map(_is_whole, args))
            return unless_it_holds((args[0] - args[1] if wanted else args[1] - args[0]) + float(strict))
        # Closing in on an equality of continuous values would end with one that holds by rounding.
        case "eq" if wanted and all(map(_is_whole, args)):
            return unless_it_holds(abs(args[0] - args[1]))
        case "eq" if not wanted and any(is_number(a, 0) for a in args):
            return _distance(args[0] + args[1], True)
        case "not":
            return _distance(args[0], not wanted)
        case "and" | "mul" | "or" | "add" if e.op != "add" or min(args[0].low, args[1].low) >= 0:
            first, second = (_distance(a, wanted) for a in args)
            return first + second if (e.op in ("and", "mul")) == wanted else minimum(first, second)
        case "div" | "neg" | "abs" | "sqrt":
            return _distance(args[0], wanted)
        case "maximum" if any(is_number(a, 0) for a in args):
            return _distance(args[0] + args[1] > 0, wanted)
        case "select":
            yes, no = (_distance(args[0], side) + _distance(args[2 - side], wanted) for side in (True, False))
            return minimum(yes, no)
        case "max" | "sum" | "min" | "prod" if args[2].low >= 0:
            every = (e.op in ("min", "prod")) == wanted
            return reduce("sum" if every else "min", e.attr[0], args[0], args[1], _distance(args[2], wanted))
    return select(holds, 0.0, 1.0)


def shortfall(conditions: Iterable[Term]) -> Expr:
    """Zero exactly where all the conditions hold."""
    parts = []
    for term in conditions:
        distance = _distance(term.value, True)
        part = select(term.value, 0.0, select(distance < _MOST, maximum(distance, _LEAST), _MOST))
        for frame in reversed(term.scope):
            if isinstance(frame, Loop):
                part = reduce("sum", frame.var, frame.start, frame.stop, part)
            else:
                part = select(frame, part, const(0.0))
        parts.append(part)
    return total(parts)
