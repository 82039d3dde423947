"""Reverse-mode differentiation of single-assignment code: run the loops backward.

Each term of the result is computed in the same loop as its gradient. An adjoint travels with the
condition under which it counts, so the side of a branch that is not taken cannot contribute a NaN.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

from ppl.compiler.staging import RoutineCall, stage
from ppl.graph.code import Address, Block, Call, Code, For, If, Loop, Statement, Store, operands, statements, written
from ppl.graph.expr import REDUCTIONS, TRUE, Array, Expr, Kind, apply, const, in_order, reduce, rename_bound, walk
from ppl.graph.scalar import (
    cos,
    digamma,
    exp,
    expit,
    floor,
    lgamma,
    log,
    log1p,
    log_beta,
    mul0,
    select,
    sin,
    sum_over,
    total,
)


def _by_differences(e: Expr, position: int, scale: Expr | None = None) -> Expr:
    """For shape parameters of the incomplete gamma and beta functions, which have no simple derivative."""
    step = 1e-5 * (e.args[position] if scale is None else scale)
    ends = [apply(e.op, *[a + sign * step if n == position else a for n, a in enumerate(e.args)]) for sign in (1, -1)]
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
    "log_gammainc": lambda g, e, a, x: (g * _by_differences(e, 0), g * _gamma_density(e, a, x)),
    "log_gammaincc": lambda g, e, a, x: (g * _by_differences(e, 0), -g * _gamma_density(e, a, x)),
    "log_betainc": lambda g, e, *a: (g * _by_differences(e, 0), g * _by_differences(e, 1), g * _beta_density(e, *a)),
    "log_vonmises_cdf": lambda g, e, *a: tuple(
        g * _by_differences(e, n, a[1] if n == 1 else const(0.1)) for n in range(3)
    ),
}
# When each operand counts.
_GUARDS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "select": lambda c, a, b: (TRUE, c, ~c),
    "mul0": lambda a, b: (TRUE, a.ne(0)),
    "minimum": lambda a, b: (a <= b, ~(a <= b)),
    "maximum": lambda a, b: (a >= b, ~(a >= b)),
}


def _reduction_partial(e: Expr) -> tuple[Expr, Expr]:
    """When one term of a reduction counts, and the derivative by it."""
    (variable,), (start, stop, body) = e.attr, e.args
    if e.op == "sum":
        return TRUE, const(1)
    if e.op == "prod":
        nonzero = select(body.eq(0), 1.0, body)
        others_zero = reduce("sum", variable, start, stop, body.eq(0)) - body.eq(0)
        return others_zero.eq(0), reduce("prod", variable, start, stop, nonzero) / nonzero
    ties = abs(body - e) <= 1e-14 * abs(e)  # vector and scalar code may round the same formula differently
    return ties, 1 / reduce("sum", variable, start, stop, ties)


class _Reverser:
    def __init__(self, result: Array, adjoints: dict[Array, Array]) -> None:
        self.result, self.adjoints, self.code = result, adjoints, Code()

    def active(self, e: Expr) -> bool:
        return (
            e.kind is Kind.REAL
            and e.op not in ("detach", "floor", "floordiv")
            and not e.reads.isdisjoint(self.adjoints)
        )

    def propagate(self, root: Expr, seed: Expr, guard: Expr, stored: Expr | None = None) -> None:
        reached = [root] if self.active(root) else []
        order = list(walk(*reached, enter=self.active))
        arriving: dict[Expr, dict[Expr, list[Expr]]] = defaultdict(lambda: defaultdict(list))
        arriving[root][guard].append(seed)
        for e in reversed(order):
            if e not in arriving:
                continue
            parts = {when: total(values) for when, values in arriving.pop(e).items()}
            when, g = next(iter(parts.items()))
            for other, value in list(parts.items())[1:]:
                when, g = when | other, select(when, g, 0.0) + select(other, value, 0.0)
            if e.op == "load":
                self.code.add(self.adjoints[e.attr][e.args], select(when, g, 0.0))
            elif e.op in REDUCTIONS:
                inner = rename_bound(e) if e.attr[0] in g.free | when.free else e
                counts, partial = _reduction_partial(inner)
                with self.code.inside((Loop(inner.attr[0], inner.args[0], inner.args[1]),)):
                    self.propagate(inner.args[2], g * partial, when & counts)
            else:
                values = RULES[e.op](g, stored if e is root and stored is not None else e, *e.args)
                guards = _GUARDS[e.op](*e.args) if e.op in _GUARDS else (TRUE,) * len(values)
                for arg, value, counts in zip(e.args, values, guards, strict=True):
                    arriving[arg][when & counts].append(value)

    def reverse(self, block: Block) -> None:
        for s in reversed(block):
            match s:
                case Store(target, value) if target.attr is self.result:
                    self.code.add(target, value)
                    self.propagate(value, const(1.0), TRUE)
                case Store(target, value, add) if target.attr in self.adjoints:
                    seed = self.code.let(self.adjoints[target.attr][target.args])
                    self.propagate(value, seed, seed.ne(0), None if add else target)
                case For() | If():
                    outer, self.code = self.code, Code()
                    self.reverse(s.body)
                    body, self.code = self.code.block, outer
                    flipped = {"backward": not s.backward} if isinstance(s, For) else {}
                    self.code.extend([replace(s, body=body, **flipped)] if body else [])  # type: ignore[arg-type]
                case Call(RoutineCall() as function, (Address(x), Address(y), *rest)) if y.attr in self.adjoints:
                    y_bar, x_bar = self.adjoints[y.attr], self.adjoints[x.attr]
                    pointers = [*[Address(e, writes=False) for e in (x, y, y_bar[y.args])], Address(x_bar[x.args])]
                    with self.code.when(sum_over(y.attr.shape[-1], lambda j: y_bar[(*y.args[:-1], j)].ne(0)) > 0):  # noqa: B023
                        self.code.extend([Call(replace(function, adjoint=True), (*pointers, *rest))])


def _without(block: Iterable[Statement], result: Array) -> Block:
    kept = [replace(s, body=_without(s.body, result)) if isinstance(s, For | If) else s for s in block]
    return tuple(
        s
        for s in kept
        if (s.body if isinstance(s, For | If) else not (isinstance(s, Store) and s.target.attr is result))
    )


def differentiate(block: Block, result: Array, gradients: dict[Array, Array]) -> Block:
    """Code that runs `block`, and sets `gradients[x]` to the gradient by `x` of what it adds to `result`."""
    block = stage(block, reversible=True)
    adjoints = dict(gradients)
    flows = [
        ({a for e in operands(s) for a in e.reads}, written([s]))
        for s in statements(block)
        if isinstance(s, Store | Call)
    ]
    count = -1
    while count != len(adjoints):
        count = len(adjoints)
        for sources, targets in flows:
            for array in in_order(targets) if not sources.isdisjoint(adjoints) else ():
                if array.kind is Kind.REAL and array is not result and array not in adjoints and array.name != "work":
                    adjoints[array] = Array(array.name + "_bar", array.shape)
    reverser = _Reverser(result, adjoints)
    reverser.code.extend(_without(block, result))
    for array in adjoints.values():
        reverser.code.fill(array)
    reverser.reverse(block)
    return reverser.code.block
