"""The derivative of each element-wise operation, as a formula."""

import math
from collections.abc import Callable

from ppl.errors import Error
from ppl.graph.expr import TRUE, ZERO, Expr, Kind, apply, const, reduce
from ppl.graph.scalar import cos, digamma, exp, expit, floor, lgamma, log, log1p, log_beta, mul0, select, sin, total


def _by_differences(op: str, args: tuple[Expr, ...], position: int, scale: Expr | None = None) -> Expr:
    """For shape parameters of the incomplete gamma and beta functions, which have no simple derivative."""
    step = 1e-5 * (args[position] if scale is None else scale)
    ends = [apply(op, *[a + sign * step if n == position else a for n, a in enumerate(args)]) for sign in (1, -1)]
    return (ends[0] - ends[1]) / (2 * step)


def _gamma_density(e: Expr, a: Expr, x: Expr) -> Expr:
    return exp(mul0(a - 1, log(x)) - x - lgamma(a) - e)


def _beta_density(e: Expr, a: Expr, b: Expr, x: Expr) -> Expr:
    return exp(mul0(a - 1, log(x)) + mul0(b - 1, log1p(-x)) - log_beta(a, b) - e)


# The adjoint of each operand, from the result's adjoint g, the result e, and the operands.
RULES: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda g, e, a, b: (g, g),
    "sub": lambda g, e, a, b: (g, -g),
    "neg": lambda g, e, a: (-g,),
    "mul": lambda g, e, a, b: (g * b, g * a),
    "mul0": lambda g, e, a, b: (g * b, g * a),
    "div": lambda g, e, a, b: (g / b, -(g / b) * e),
    "mod": lambda g, e, a, b: (g, -g * floor(a / b)),
    "pow": lambda g, e, a, b: (g * mul0(b, a ** (b - 1)), g * mul0(e, log(a))),
    "abs": lambda g, e, a: (select(a < 0, -g, select(a > 0, g, 0.0)),),
    "minimum": lambda g, e, a, b: (g, g),
    "maximum": lambda g, e, a, b: (g, g),
    "select": lambda g, e, c, a, b: (g, g, g),
    "exp": lambda g, e, a: (g * e,),
    "expm1": lambda g, e, a: (g * exp(a),),
    "log": lambda g, e, a: (g / a,),
    "log1p": lambda g, e, a: (g / (1 + a),),
    "sqrt": lambda g, e, a: (g * (0.5 / e),),
    "sin": lambda g, e, a: (g * cos(a),),
    "cos": lambda g, e, a: (-g * sin(a),),
    "tan": lambda g, e, a: (g * (1 + e**2),),
    "tanh": lambda g, e, a: (g * (1 - e**2),),
    "atan2": lambda g, e, a, b: (g * b / (a**2 + b**2), -g * a / (a**2 + b**2)),
    "softplus": lambda g, e, a: (g * expit(a),),
    "expit": lambda g, e, a: (g * (e * expit(-a)),),
    "lgamma": lambda g, e, a: (g * digamma(a),),
    "log_ndtr": lambda g, e, a: (g * exp(-0.5 * a**2 - 0.5 * math.log(2 * math.pi) - e),),
    "log_i0": lambda g, e, a: (g * apply("bessel_ratio", a),),
    "log_gammainc": lambda g, e, *a: (g * _by_differences("log_gammainc", a, 0), g * _gamma_density(e, *a)),
    "log_gammaincc": lambda g, e, *a: (g * _by_differences("log_gammaincc", a, 0), -g * _gamma_density(e, *a)),
    "log_betainc": lambda g, e, *a: (
        *[g * _by_differences("log_betainc", a, n) for n in range(2)],
        g * _beta_density(e, *a),
    ),
    "log_vonmises_cdf": lambda g, e, *a: tuple(
        g * _by_differences("log_vonmises_cdf", a, n, a[1] if n == 1 else const(0.1)) for n in range(3)
    ),
}
# When each operand counts.
GUARDS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "select": lambda c, a, b: (TRUE, c, ~c),
    "mul0": lambda a, b: (TRUE, a.ne(0)),
    "minimum": lambda a, b: (a <= b, ~(a <= b)),
    "maximum": lambda a, b: (a >= b, ~(a >= b)),
}


def derivative(root: Expr, x: Expr) -> Expr:
    """The derivative of a formula by the single value `x`, which is a load."""
    done = {x: const(1.0)}

    def visit(e: Expr) -> Expr:
        if e.kind is not Kind.REAL or x.attr not in e.reads or e.op in ("detach", "floor", "floordiv"):
            return ZERO
        if e.op == "load" and e is not x:  # a table, which x can only index
            return ZERO
        if e not in done:
            done[e] = by_rule(e)
        return done[e]

    def by_rule(e: Expr) -> Expr:
        if e.op == "sum":
            return reduce("sum", e.attr[0], e.args[0], e.args[1], visit(e.args[2]))
        if e.op not in RULES:
            raise Error(f"the derivative of {getattr(e.args[0].attr, 'name', e.op)} cannot be written as a formula")
        guards = GUARDS[e.op](*e.args) if e.op in GUARDS else (TRUE,) * len(e.args)
        partials = RULES[e.op](const(1.0), e, *e.args)
        parts = zip(e.args, partials, guards, strict=True)
        return total(select(counts, visit(arg) * partial, 0.0) for arg, partial, counts in parts)

    return visit(root)
