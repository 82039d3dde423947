"""Element-wise operations as instructions, on single values and on vectors alike."""

import math
from collections.abc import Callable

from ppl.codegen import vector_math
from ppl.codegen.llvm import LANES, Function, Value, constant
from ppl.graph.expr import Expr, Kind, const, plain
from ppl.graph.scalar import exp, expm1, floor, log, maximum, select, sqrt, tan

_ARITHMETIC = {"add": ("add", "fadd contract"), "sub": ("sub", "fsub contract"), "mul": ("mul", "fmul contract")}
_COMPARISONS = {"lt": ("slt", "olt"), "le": ("sle", "ole"), "eq": ("eq", "oeq")}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "abs": "fabs"}
_LIBM = {"exp_negative": "exp", "log1p_unit": "log1p"}  # the rest keep their names
_SHIFT = 8  # Stirling's series is at full precision from here on
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _series(x: Expr, coefficients: list[float]) -> Expr:
    result = const(coefficients[-1])
    for c in coefficients[-2::-1]:
        result = result * x + c
    return result


def _lgamma(x: Expr) -> Expr:
    z = select(x < _SHIFT, x + _SHIFT, x)
    skipped = select(x < _SHIFT, math.prod([x + float(k) for k in range(1, _SHIFT)], start=x), 1.0)
    tail = _series((1 / z) ** 2, [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]) * (1 / z)
    return plain("mul", z - 0.5, plain("log", z) - 1) + 0.5 * (math.log(2 * math.pi) - 1) + tail - plain("log", skipped)


def _digamma(x: Expr) -> Expr:
    if x.low < 0:
        return _digamma(maximum(select(x < 0, 1 - x, x), 0.0)) - select(x < 0, math.pi / tan(math.pi * x), 0.0)
    z, top, bottom = select(x < _SHIFT, x + _SHIFT, x), const(1.0), x
    for k in range(1, _SHIFT):  # the sum of 1 / (x + k), over one denominator
        top, bottom = top * (x + float(k)) + bottom, bottom * (x + float(k))
    tail = _series((1 / z) ** 2, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]) * (1 / z) ** 2
    return log(z) - 0.5 * (1 / z) - tail - select(x < _SHIFT, top / bottom, 0.0)


def _decay(x: Expr) -> Expr:
    """exp(-|x|), which softplus and expit of x and of -x all share."""
    return plain("exp_negative", plain("neg", plain("abs", x.args[0] if x.op == "neg" else x)))


def _power(a: Expr, b: Expr, wide: bool) -> Expr | None:
    if b.op == "const" and abs(b.attr) <= 64 and 2 * b.attr % 1 == 0:
        if b.attr < 0:
            return 1 / a ** (-b.attr)
        half = plain("add", a, const(-0.0)) if a.kind is not Kind.REAL else a
        half = half ** int(b.attr // 2)
        rest = {0: const(1), 0.5: sqrt(a), 1: a, 1.5: a * sqrt(a)}[b.attr % 2]
        return plain("mul", half, half) * rest if b.attr >= 2 else rest
    return exp(b * plain("log", a)) if wide and a.low > 0 else None


def expansion(e: Expr, wide: bool) -> Expr | None:
    """The same value in terms of simpler operations, where there is no instruction for it."""
    a = e.args[0]
    match e.op:
        case "softplus":
            return select(a > 0, a, 0.0) + plain("log1p_unit", _decay(a))
        case "expit":
            return select(a < 0, _decay(a), 1.0) / (1 + _decay(a))
        case "mul0":
            return select(a.eq(0), 0.0, plain("mul", a, e.args[1]))
        case "pow":
            return _power(a, e.args[1], wide)
        case "tanh" if wide:
            t = expm1(-2 * abs(a))
            return select(a < 0, t, -t) / (t + 2)
        case "lgamma" if wide and a.low >= 0:
            return _lgamma(plain("add", a, const(-0.0)))
        case "digamma":
            return _digamma(plain("add", a, const(-0.0)))
        case "floordiv" if e.kind is Kind.REAL:
            return floor(plain("div", a, e.args[1]))
        case "mod":
            return a - e.args[1] * (a // e.args[1])
        case "detach":
            return a
    return None


def _floor_divide(f: Function, a: Value, b: Value) -> Value:
    """As NumPy: division by zero gives zero. No divisor can trap."""
    special = f.compare("ule", f.binary("add", b, 1), 1)
    safe = f.select(special, constant(1, Kind.INT), b)
    quotient, remainder = f.binary("sdiv", a, safe), f.binary("srem", a, safe)
    inexact = f.binary("and", f.compare("ne", remainder, 0), f.compare("slt", f.binary("xor", a, safe), 0))
    return f.select(special, f.binary("mul", a, b), f.binary("sub", quotient, f.cast(inexact, Kind.INT)))


def extreme(f: Function, op: str, a: Value, b: Value) -> Value:
    """The minimum or maximum; NaN if either is."""
    if a.kind is Kind.INT:
        return f.intrinsic("smin" if op == "minimum" else "smax", a, b)
    keeps_a = f.binary("or", f.compare("olt" if op == "minimum" else "ogt", a, b), f.compare("uno", a, a))
    return f.select(keeps_a, a, b)


def by_lane(f: Function, call: Callable[..., str], args: list[Value], wide: bool) -> Value:
    if not wide:
        return Value(call(*args), Kind.REAL)
    return f.assemble([Value(call(*[f.lane(a, lane) for a in args]), Kind.REAL) for lane in range(LANES)])


def emit(f: Function, op: str, kind: Kind, args: list[Value]) -> Value:
    """The instructions for an operation whose result is of this kind."""
    if op == "select":
        return f.select(args[0], f.cast(args[1], kind), f.cast(args[2], kind))
    if op in ("and", "or", "not"):
        return f.binary("xor", args[0], True) if op == "not" else f.binary(op, *args)  # type: ignore[arg-type]
    if op == "to_int":
        limited = extreme(
            f, "minimum", extreme(f, "maximum", args[0], constant(-(2.0**62), Kind.REAL)), constant(2.0**62, Kind.REAL)
        )
        return f.cast(limited, Kind.INT)
    common = max(Kind.INT, *[a.kind for a in args]) if op in _COMPARISONS else kind
    a, *rest = args = [f.cast(arg, common) for arg in args]
    real, wide = common is Kind.REAL, any(arg.wide for arg in args)
    if op in _COMPARISONS:
        return f.compare(_COMPARISONS[op][real], a, rest[0])
    if op in _ARITHMETIC or op == "div":
        return f.binary("fdiv" if op == "div" else _ARITHMETIC[op][real], a, rest[0])
    if op in ("minimum", "maximum"):
        return extreme(f, op, a, rest[0])
    if op == "floordiv":
        return _floor_divide(f, a, rest[0])
    if op == "neg":
        return f.op(f"fneg {a}", kind, wide) if real else f.binary("mul", a, -1)
    if op in _INTRINSICS:
        return f.intrinsic(_INTRINSICS[op], a) if real else f.intrinsic("smax", a, f.binary("mul", a, -1))
    if wide and op in vector_math.FUNCTIONS:
        f.declarations.update(dict.fromkeys(vector_math.definition(op)))
        return Value(f.call(f"@ppl.{op}", a.type, a), kind, True)
    return by_lane(f, lambda *scalars: f.call("@" + _LIBM.get(op, op), "double", *scalars), args, wide)
