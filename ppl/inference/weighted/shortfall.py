"""How far a state is from an event, read from the event's formula: `x > 6` falls short by `6 - x`.

A shortfall only steers particles towards the event. An event that can come about in several ways gets a shortfall
for each, since they may be in different units, and the way that looks furthest would be lost.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ppl.compiler.terms import Term
from ppl.graph.code import Loop
from ppl.graph.expr import Expr, Kind, apply, const, is_number, reduce, substitute
from ppl.graph.scalar import maximum, minimum, select, total

_LEAST, _MOST = 1e-300, 1e200
_MOST_WAYS = 32


def _is_whole(e: Expr) -> bool:
    return e.kind is not Kind.REAL or e.static


def _distance(e: Expr, wanted: bool) -> Expr:
    """Zero if `e` is true, or not zero, as `wanted` says; otherwise positive, and smaller nearer to that."""
    args, holds = e.args, e.ne(0) if wanted else e.eq(0)

    def unless_it_holds(gap: Expr) -> Expr:
        return select(holds, 0.0, maximum(gap, _LEAST))

    if e.static:
        return select(holds, 0.0, _MOST)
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


def _ways(e: Expr) -> list[Expr]:
    """Conditions of which one holds if and only if `e` does."""
    found = [e]
    if e.op == "or":
        found = [way for side in e.args for way in _ways(side)]
    elif e.op == "and":
        found = [first & second for first in _ways(e.args[0]) for second in _ways(e.args[1])]
    elif e.op in ("lt", "le"):
        low, high = e.args
        pairs = [(low, part) for part in _rivals(high, "max")] or [(part, high) for part in _rivals(low, "min")]
        found = [way for pair in pairs for way in _ways(apply(e.op, *pair))] or found
    return found if len(found) <= _MOST_WAYS else [e]


def _rivals(e: Expr, extreme: str) -> list[Expr]:
    """The values of which `e` is the max, or the min."""
    if e.op == f"{extreme}imum":
        return list(e.args)
    if e.op == extreme and e.args[0].known and e.args[1].known and e.args[1].low - e.args[0].low <= _MOST_WAYS:
        return [substitute(e.args[2], {e.attr[0]: k}) for k in range(int(e.args[0].low), int(e.args[1].low))]
    return []


def shortfalls(conditions: Sequence[Term]) -> list[Expr]:
    """One for each way to meet all the conditions."""
    ways: list[list[Term]] = [[]]
    for term in conditions:
        options = [term.value] if term.scope else _ways(term.value)
        options = options if len(ways) * len(options) <= _MOST_WAYS else [term.value]
        ways = [[*way, replace(term, value=option)] for way in ways for option in options]
    return [shortfall(way) for way in ways]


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
