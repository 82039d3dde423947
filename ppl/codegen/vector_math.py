"""exp, log and their kin for whole vectors, as polynomials that LLVM inlines. They are good to about 2 ulp."""

import functools
import math
from collections.abc import Callable

from ppl.codegen.llvm import Function, Value, constant, type_of
from ppl.graph.expr import Kind

# Chebyshev fits, lowest power first.
# (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2:
_EXP = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062, 0.0013888888917213717,
    0.00019841269863053618, 2.4801521295954376e-05, 2.7557268459997064e-06, 2.7620088445409746e-07,
    2.510038549551032e-08,
)  # fmt: skip
# (2 atanh(s) / s - 2) / s^2 as a polynomial in s^2, for |s| <= 3 - 2 sqrt(2), and for |s| <= 1/3:
_ATANH_NARROW = (
    0.666666666666667, 0.39999999999899444, 0.2857142862600327, 0.22222211130259878, 0.18182889455674947,
    0.15331710618210773, 0.14616585424888623,
)  # fmt: skip
_ATANH_WIDE = (
    0.6666666666666666, 0.40000000000014585, 0.2857142856710876, 0.22222222717427864, 0.18181789436132859,
    0.15385570064958623, 0.13314144209654935, 0.12001072809590713, 0.08800738486144674, 0.1616404561194353,
)  # fmt: skip
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # an integer times the first is exact
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which the low bits then hold
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def _real(x: Value | float) -> Value:
    return x if isinstance(x, Value) else constant(x, Kind.REAL, True)


def _fma(f: Function, a: Value | float, b: Value | float, c: Value | float) -> Value:
    return f.intrinsic("fmuladd", _real(a), _real(b), _real(c))


def _bits(f: Function, x: Value) -> Value:
    kind = Kind.INT if x.kind is Kind.REAL else Kind.REAL
    return f.op(f"bitcast {x} to {type_of(kind, True)}", kind, True)


def _polynomial(f: Function, x: Value, coefficients: tuple[float, ...]) -> Value:
    """Estrin's scheme, whose chains of dependent operations are short."""
    terms = [_real(c) for c in coefficients]
    while len(terms) > 1:
        terms = [_fma(f, b, x, a) for a, b in zip(terms[::2], terms[1::2], strict=False)] + terms[len(terms) // 2 * 2 :]
        x = f.binary("fmul", x, x)
    return terms[0]


def _expm1_near_zero(f: Function, r: Value) -> Value:
    return _fma(f, f.binary("fmul", r, r), _polynomial(f, r, _EXP), r)


def _reduce_exp(f: Function, x: Value) -> tuple[Value, Value]:
    """exp(x) / 2^n, and n."""
    rounded = _fma(f, x, 1 / math.log(2), _ROUNDER)
    n = f.binary("fsub", rounded, _ROUNDER)
    r = _fma(f, n, -_LOG2_LOW, _fma(f, n, -_LOG2_HIGH, x))
    return f.binary("fadd", _expm1_near_zero(f, r), 1.0), f.binary("sub", _bits(f, rounded), _bits(f, _real(_ROUNDER)))


def _power_of_two(f: Function, n: Value) -> Value:
    return _bits(f, f.binary("shl", f.binary("add", n, 1023), 52))


def _exp(f: Function, x: Value) -> Value:
    x = f.select(f.compare("ogt", x, 710.0), _real(710.0), x)
    vanishes = f.compare("olt", x, -745.2)  # set aside, since arithmetic that underflows is slow
    mantissa, n = _reduce_exp(f, f.select(vanishes, _real(0.0), x))
    half = f.binary("ashr", n, 1)  # two factors reach the subnormals and infinity
    result = f.binary(
        "fmul", f.binary("fmul", mantissa, _power_of_two(f, half)), _power_of_two(f, f.binary("sub", n, half))
    )
    return f.select(vanishes, _real(0.0), result)


def _exp_negative(f: Function, x: Value) -> Value:
    """For x <= 0, which cannot overflow: one fixed factor reaches the subnormals."""
    mantissa, n = _reduce_exp(f, x)
    raised = f.binary("fmul", mantissa, _power_of_two(f, f.binary("add", n, 60)))
    return f.binary("fmul", f.select(f.compare("olt", x, -745.2), _real(0.0), raised), 2.0**-60)


def _expm1(f: Function, x: Value) -> Value:
    near = f.compare("olt", f.intrinsic("fabs", x), 0.3465)
    return f.select(near, _expm1_near_zero(f, x), f.binary("fsub", _exp(f, x), 1.0))


def _log1p_series(f: Function, x: Value, coefficients: tuple[float, ...]) -> Value:
    """2 atanh(s) with s = x / (2 + x), arranged so that the leading x is exact."""
    s = f.binary("fdiv", x, f.binary("fadd", x, 2.0))
    square = f.binary("fmul", s, s)
    return _fma(f, s, _fma(f, square, _polynomial(f, square, coefficients), f.binary("fmul", x, -1.0)), x)


def _log(f: Function, x: Value) -> Value:
    subnormal = f.compare("olt", x, 2.0**-1022)
    bits = _bits(f, f.select(subnormal, f.binary("fmul", x, 2.0**54), x))
    n = f.binary("ashr", f.binary("sub", bits, _SQRT_HALF_BITS), 52)
    mantissa = _bits(f, f.binary("sub", bits, f.binary("shl", n, 52)))
    exponent = f.binary("fsub", _bits(f, f.binary("add", n, _bits(f, _real(_ROUNDER)))), _ROUNDER)
    exponent = f.select(subnormal, f.binary("fsub", exponent, 54.0), exponent)
    series = _log1p_series(f, f.binary("fsub", mantissa, 1.0), _ATANH_NARROW)
    result = f.select(
        f.compare("olt", x, math.inf), _fma(f, exponent, _LOG2_HIGH, _fma(f, exponent, _LOG2_LOW, series)), x
    )
    return f.select(f.compare("ogt", x, 0.0), result, f.select(f.compare("oeq", x, 0.0), _real(-math.inf), math.nan))


def _log1p(f: Function, x: Value) -> Value:
    rounded = f.binary("fadd", x, 1.0)
    lost = f.binary("fdiv", f.binary("fsub", x, f.binary("fsub", rounded, 1.0)), rounded)
    return f.binary("fadd", _log(f, rounded), f.select(f.compare("ord", lost, lost), lost, 0.0))


FUNCTIONS: dict[str, Callable[[Function, Value], Value]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "exp_negative": _exp_negative,
    "log1p_unit": lambda f, x: _log1p_series(f, x, _ATANH_WIDE),  # for x from 0 to 1
}


@functools.cache
def definition(name: str) -> tuple[str, ...]:
    """The text of `@ppl.NAME`, and the declarations that it needs."""
    f, x = Function(), Value("%x", Kind.REAL, True)
    f.lines.append(f"ret {FUNCTIONS[name](f, x)}")
    return (*f.declarations, f.text(f"internal {x.type} @ppl.{name}({x}) alwaysinline"))
