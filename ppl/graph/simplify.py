"""Local identities, applied as expressions are built. Each rule returns None when it has nothing to offer."""

import heapq

from ppl.graph.expr import (
    FALSE,
    ONE,
    SIMPLIFIERS,
    TRUE,
    ZERO,
    Expr,
    Kind,
    Operand,
    apply,
    const,
    in_order,
    is_number,
    plain,
    reduce,
)

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}


def linear(e: Expr) -> tuple[dict[Expr, int], int]:
    """An integer expression as coefficients of its atoms, and a constant."""
    terms = summands(e, scaled=True)
    offset = sum(n * int(atom.attr) for atom, n in terms.items() if atom.op == "const")
    return {atom: n for atom, n in terms.items() if n and atom.op != "const"}, offset


def summands(e: Expr, scaled: bool = False) -> dict[Expr, int]:
    """How many times each part occurs in a sum. With `scaled`, whole multiples of a part are counted too."""
    counts, pending = {e: 1}, [(-e.serial, e)]
    while pending:  # newest first, so that a shared part is opened once, after all its users
        e = heapq.heappop(pending)[1]
        if e.op in _SIGNS:
            parts = list(zip(e.args, _SIGNS[e.op], strict=True))
        elif scaled and e.op == "mul" and e.args[0].op == "const":
            parts = [(e.args[1], int(e.args[0].attr))]
        else:
            continue
        count = counts.pop(e)
        for part, sign in parts:
            if part not in counts:
                heapq.heappush(pending, (-part.serial, part))
            counts[part] = counts.get(part, 0) + sign * count
    return counts


def _canonical(e: Expr) -> Expr:
    """One spelling for each integer sum, so that `(t + 1) - 1` is `t` and equal indices are identical."""
    terms, offset = linear(e)
    if len(terms) > 16 or e.kind is Kind.REAL or any(abs(n) >= 2**62 for n in (offset, *terms.values())):
        return e
    signed = [(atom, terms[atom]) for atom in in_order(terms)] + [(ONE, offset)] * (offset != 0)
    total = None
    for atom, n in sorted(signed, key=lambda pair: pair[1] < 0):
        size = abs(n) if total is not None else n
        part = const(size) if atom is ONE else atom if size == 1 else plain("mul", const(size), atom)
        total = part if total is None else plain("add" if n > 0 else "sub", total, part)
    return ZERO if total is None else total


def _whole(*args: Expr) -> bool:
    return all(a.kind is not Kind.REAL for a in args)


def _add(a: Expr, b: Expr) -> Expr | None:
    if is_number(a, 0) or is_number(b, 0):
        return b if is_number(a, 0) else a
    if _whole(a, b):
        return _canonical(plain("add", a, b))
    if b.op == "neg" or a.op == "neg":
        return a - b.args[0] if b.op == "neg" else b - a.args[0]
    return None


def _sub(a: Expr, b: Expr) -> Expr | None:
    if is_number(b, 0):
        return a
    if _whole(a, b):
        return _canonical(plain("sub", a, b))
    if is_number(a, 0):
        return -b
    return a + b.args[0] if b.op == "neg" else None


def _mul(a: Expr, b: Expr) -> Expr | None:
    if b.op == "const":
        a, b = b, a
    if a.op == "const":
        if a.attr in (0, 1, -1):
            return ZERO if a.attr == 0 else b if a.attr == 1 else -b
        if _whole(a, b):
            return _canonical(plain("mul", a, b))
        if b.op == "mul" and b.args[0].op == "const":
            return (a * b.args[0]) * b.args[1]
        return (-a) * b.args[0] if b.op == "neg" else plain("mul", a, b)
    return a**2 if a is b and a.kind is Kind.REAL else None


def _mul0(a: Expr, b: Expr) -> Expr | None:
    finite = abs(b.low) < 1e308 and abs(b.high) < 1e308
    if a.known and a.low == 0:
        return ZERO
    return a * b if finite or a.low > 0 or a.high < 0 else None


def _div(a: Expr, b: Expr) -> Expr | None:
    if is_number(b, 1) or (is_number(a, 0) and b.low > 0):
        return a
    if b.op == "div" and is_number(b.args[0], 1):
        return a * b.args[1]
    for one, odds in (b.args, b.args[::-1]) if b.op == "add" else ():
        if is_number(one, 1) and odds.op == "exp":
            return apply("expit", odds.args[0]) if a is odds else a * apply("expit", -odds.args[0])
    return a * apply("exp", -b.args[0]) if b.op == "exp" else None


def _neg(a: Expr) -> Expr | None:
    if _whole(a):
        return _canonical(plain("neg", a))
    if a.op == "mul" and a.args[0].op == "const":
        return (-a.args[0]) * a.args[1]
    return a.args[0] if a.op == "neg" else None


def _pow(a: Expr, b: Expr) -> Expr | None:
    if b.op != "const":
        return None
    if b.attr in (0, 1):
        return a if b.attr == 1 else ONE
    if a.op == "sqrt" and a.args[0].low >= 0:
        return a.args[0] ** (b.attr / 2)
    if a.op == "pow" and a.args[1].op == "const" and a.args[0].low >= 0:
        return a.args[0] ** (a.args[1] * b)
    if a.op == "exp":
        return apply("exp", b * a.args[0])
    if b.attr == 2 and _whole(a) and max(-a.low, a.high) < 2**30:
        return a * a
    return plain("pow", a, const(2)) if b.attr == 2 else None


def _log(a: Expr) -> Expr | None:
    if a.op == "exp":
        return a.args[0]
    if a.op == "expit":
        return -apply("softplus", -a.args[0])
    if a.op == "sqrt":
        return 0.5 * apply("log", a.args[0])
    if a.op == "pow" and a.args[0].low > 0:
        return a.args[1] * apply("log", a.args[0])
    if a.op in ("mul", "div") and all(x.low > 0 for x in a.args):
        return apply("add" if a.op == "mul" else "sub", *[apply("log", x) for x in a.args])
    if a.op == "sub" and is_number(a.args[0], 1):
        return apply("log1p", -a.args[1])
    return None


def _log1p(a: Expr) -> Expr | None:
    if a.op == "exp":
        return apply("softplus", a.args[0])
    inner = a.args[0] if a.op == "neg" else a
    if a.op == "neg" and inner.op == "expit":
        return -apply("softplus", inner.args[0])
    if a.op == "neg" and inner.op == "exp" and inner.args[0].op == "log_ndtr":
        return apply("log_ndtr", -inner.args[0].args[0])
    if a.op == "neg" and inner.op == "sub" and is_number(inner.args[0], 1):
        return apply("log", inner.args[1])
    return None


def _gap(a: Expr, b: Expr) -> tuple[float, float]:
    """Bounds on something with the sign of b - a."""
    if _whole(a, b):
        return (b - a).bounds
    return (b.low > a.high) - (b.low < a.high), (b.high > a.low) - (b.high < a.low)


def _unbounded(a: Expr, b: Expr) -> bool:
    """Such an operand may be NaN, which no comparison accepts."""
    return any(x.low == -x.high == -float("inf") for x in (a, b))


def _lt(a: Expr, b: Expr) -> Expr | None:
    low, high = _gap(a, b)
    return TRUE if low > 0 else FALSE if high <= 0 else None


def _le(a: Expr, b: Expr) -> Expr | None:
    low, high = _gap(a, b)
    return TRUE if low >= 0 and (_whole(a, b) or not _unbounded(a, b)) else FALSE if high < 0 else None


def _eq(a: Expr, b: Expr) -> Expr | None:
    low, high = _gap(a, b)
    if low > 0 or high < 0 or low == high == 0:
        return const(low == high == 0)
    if a.kind is Kind.BOOL and b.op == "const" and b.attr in (0, 1):
        return a if b.attr else ~a
    return None


def _and(a: Expr, b: Expr) -> Expr | None:
    if a is FALSE or b is FALSE or (b.op == "not" and b.args[0] is a):
        return FALSE
    return b if a is TRUE or a is b else a if b is TRUE else None


def _or(a: Expr, b: Expr) -> Expr | None:
    if a is TRUE or b is TRUE or (b.op == "not" and b.args[0] is a) or (a.op == "not" and a.args[0] is b):
        return TRUE
    return b if a is FALSE or a is b else a if b is FALSE else None


def _not(a: Expr) -> Expr | None:
    if a.op in ("lt", "le") and _whole(*a.args):
        return apply("le" if a.op == "lt" else "lt", a.args[1], a.args[0])
    return a.args[0] if a.op == "not" else None


def _select(condition: Expr, a: Expr, b: Expr) -> Expr | None:
    if condition.known or a is b:
        return a if condition.low else b
    if condition.op == "not":
        return apply("select", condition.args[0], b, a)
    if a.op == "select" and a.args[0] is condition:
        return apply("select", condition, a.args[1], b)
    if b.op == "select" and b.args[0] is condition:
        return apply("select", condition, a, b.args[2])
    return None


def _smaller(a: Expr, b: Expr) -> Expr | None:
    return a if (a <= b) is TRUE else b if (b <= a) is TRUE else None


def _larger(a: Expr, b: Expr) -> Expr | None:
    return a if (b <= a) is TRUE else b if (a <= b) is TRUE else None


def _to_int(a: Expr) -> Expr | None:
    if _whole(a):
        return a
    return const(int(a.low)) if a.known and abs(a.low) < 2**62 else None


SIMPLIFIERS.update(
    {
        "add": _add,
        "sub": _sub,
        "mul": _mul,
        "mul0": _mul0,
        "div": _div,
        "neg": _neg,
        "pow": _pow,
        "log": _log,
        "log1p": _log1p,
        "lt": _lt,
        "le": _le,
        "eq": _eq,
        "and": _and,
        "or": _or,
        "not": _not,
        "select": _select,
        "minimum": _smaller,
        "maximum": _larger,
        "to_int": _to_int,
        "abs": lambda a: a if a.low >= 0 else None,
        "floor": lambda a: a if _whole(a) else None,
        "floordiv": lambda a, b: a if _whole(a, b) and is_number(b, 1) else None,
        "detach": lambda a: a if a.static else None,
    }
)


def conjuncts(condition: Expr) -> list[Expr]:
    found: dict[Expr, None] = {}
    pending = [condition]
    while pending:
        e = pending.pop()
        if e not in found:
            found[e] = None
            pending += e.args[::-1] if e.op == "and" else ()
    return [e for e in found if e.op != "and" and e is not TRUE]


def every(variable: Expr, start: Operand, stop: Operand, condition: Expr) -> Expr:
    """Whether `condition` holds for each value of `variable`."""
    return reduce("sum", variable, start, stop, ~condition).eq(0)
