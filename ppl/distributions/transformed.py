"""The distribution of a monotone function of another variable."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from ppl.distributions.custom import formula_of, spot_check, unconstrained
from ppl.distributions.derived import Wrapper
from ppl.distributions.numerical import Integral
from ppl.distributions.transformed_vector import TransformedVector
from ppl.errors import Error
from ppl.graph.code import Code
from ppl.graph.derivatives import derivative
from ppl.graph.distribution import Condition, Distribution, Parameter, Support
from ppl.graph.expr import Array, Expr, Kind, const, substitute, walk
from ppl.graph.scalar import (
    INF,
    atan2,
    clip,
    detach,
    exp,
    expit,
    expm1,
    log,
    log1mexp,
    log1p,
    logit,
    maximum,
    minimum,
    select,
    tan,
)
from ppl.graph.tensor import broadcast_shapes

_FAR = 1e150
_NOT_INVERTIBLE = {"floor", "floordiv", "mod", "minimum", "maximum", "to_int"}


def _root(y: Expr, power: Expr, base: Expr) -> Expr:
    return y ** (1 / power) if base.low >= 0 else select(y < 0, -((-y) ** (1 / power)), y ** (1 / power))


# For an operation and the position of the operand that holds x: that operand, from the result y and all the operands.
_UNDO: dict[tuple[str, int], Callable[..., Expr]] = {
    ("add", 0): lambda y, a, b: y - b,
    ("add", 1): lambda y, a, b: y - a,
    ("sub", 0): lambda y, a, b: y + b,
    ("sub", 1): lambda y, a, b: a - y,
    ("mul", 0): lambda y, a, b: y / b,
    ("mul", 1): lambda y, a, b: y / a,
    ("div", 0): lambda y, a, b: y * b,
    ("div", 1): lambda y, a, b: a / y,
    ("pow", 0): lambda y, a, b: _root(y, b, a),
    ("pow", 1): lambda y, a, b: log(y) / log(a),
    ("atan2", 0): lambda y, a, b: b * tan(y),
    ("neg", 0): lambda y, a: -y,
    ("exp", 0): lambda y, a: log(y),
    ("expm1", 0): lambda y, a: log1p(y),
    ("log", 0): lambda y, a: exp(y),
    ("log1p", 0): lambda y, a: expm1(y),
    ("sqrt", 0): lambda y, a: y**2,
    ("expit", 0): lambda y, a: logit(y),
    ("softplus", 0): lambda y, a: y + log1mexp(-y),
    ("tanh", 0): lambda y, a: 0.5 * (log1p(y) - log1p(-y)),
    ("tan", 0): lambda y, a: atan2(y, 1.0),
}


def _solve(e: Expr, x: Expr, y: Expr) -> Expr:
    """x, where the formula `e` of it equals y."""
    while e is not x:
        holders = [n for n, arg in enumerate(e.args) if x.attr in arg.reads]
        if e.op == "sub" and e.args[0].op == "log" and e is logit(e.args[0].args[0]):
            e, y = e.args[0].args[0], expit(y)
        elif len(holders) == 1 and (e.op, holders[0]) in _UNDO:
            e, y = e.args[holders[0]], _UNDO[e.op, holders[0]](y, *e.args)
        else:
            raise Error("the inverse of this function cannot be derived", hint="Give it: Transformed(D, f, inverse=g).")
    return y


class Transformed(Wrapper):
    """Of `function(x, *params)`, where x has the distribution `base`."""

    def __new__(cls, base: Any = None, function: Any = None, *params: Any, inverse: Any = None, **extra: Any) -> Any:
        for name in extra:
            raise Error(f"Transformed has no parameter '{name}'", hint="The form is Transformed(D, f, ..., inverse=g).")
        if isinstance(base, list | tuple) or (isinstance(base, Distribution) and base.event_shape):
            return TransformedVector(
                base if isinstance(base, list | tuple) else [base], function, params, inverse, _solve
            )
        return super().__new__(cls)

    def __init__(self, base: Any = None, function: Any = None, *params: Any, inverse: Any = None) -> None:
        self.wrap(base)
        support = base.support()
        if support.integer or support.atoms:
            raise Error(
                "Transformed needs a continuous distribution", hint="For counts, use Custom with discrete=True."
            )
        self.x, self.y = Array("x", (), bounds=(support.lower.low, support.upper.high))[()], Array("y", ())[()]
        forward = formula_of(function, self.x, "the second argument of Transformed", params)
        moving = [e.op for e in walk(forward.body, enter=lambda e: self.x.attr in e.reads)]
        if not moving or _NOT_INVERTIBLE.intersection(moving):
            raise Error(
                "the function of Transformed must be strictly monotone", hint="To cut values off, use Censored."
            )
        if inverse is None:
            backward = forward.map(lambda e: _solve(e, self.x, self.y))
        else:
            backward = formula_of(inverse, self.y, "the inverse of Transformed", params)
        self.params = {"function": forward, "inverse": backward}
        self.specs = {name: Parameter(name, unconstrained) for name in self.params}
        self.batch_shape = broadcast_shapes(base.batch_shape, forward.shape, backward.shape, what="Transformed's parts")
        self.event_shape = ()

    def _forward(self, x: Expr) -> Expr:
        return substitute(self["function"], {self.x: x})

    def _backward(self, y: Expr) -> Expr:
        return substitute(self["inverse"], {self.y: y})

    def _slope(self, y: Expr) -> Expr:
        return substitute(derivative(self["inverse"], self.y), {self.y: y})

    def _limit(self, end: Expr, inward: int) -> Expr:
        """The function at an end of the base's support. Arithmetic on infinities can give NaN, and has no gradient."""
        exact = self._forward(end)
        near = self._forward(const(inward / _FAR) if end.bounds == (0, 0) else clip(end, -_FAR, _FAR))
        if exact.known or exact is near:
            return exact
        guess = select(near > _FAR**0.5, INF, select(near < -(_FAR**0.5), -INF, near))
        exact = detach(exact)
        return select(abs(exact) < INF, exact + (near - detach(near)), select(exact.eq(exact), exact, guess))

    def _ends(self) -> tuple[Expr, Expr]:
        support = self.base.support()
        return self._limit(support.lower, 1), self._limit(support.upper, -1)

    def support(self) -> Support:
        ends, (least, most) = self._ends(), self["function"].bounds
        least = 0.0 if 0 < least < 1e-300 else least
        lower, upper = minimum(*ends), maximum(*ends)
        return Support(maximum(lower, least) if least > -math.inf else lower, upper if most > 1 else minimum(upper, 1))

    def validity(self) -> Iterator[Condition]:
        yield from self.base.validity()
        inner, outer = self.base.support(), self.support()

        def is_wrong(x: Expr) -> Expr:
            y = self._forward(x)
            blur = 1e-12 * abs(y) / abs(substitute(derivative(self["function"], self.x), {self.x: x}))
            returns = abs(self._backward(y) - x) <= 1e-6 * (1 + abs(x)) + blur
            rounded_off = (blur > 1e-4 * (1 + abs(x))) | (abs(y) < 1e-300) | abs(y).eq(INF)
            slack = 1e-12 * abs(y)
            return ~((returns | rounded_off) & ~(y < outer.lower - slack) & ~(y > outer.upper + slack))

        density = self.base.log_density if self.base.proper else lambda x: -abs(x)
        where = Integral(density, inner.lower, inner.upper).highest(lambda x: select(is_wrong(x), x, -INF))
        message = "the function of Transformed must be monotone, and undone by its inverse, but it is not near {}"
        yield spot_check(where.eq(-INF), message, where)

    def log_density(self, y: Expr) -> Expr:
        return self.base.log_density(self._backward(y)) + log(abs(self._slope(y)))

    def _tails(self, y: Expr, rising: Callable[[Expr], Expr], falling: Callable[[Expr], Expr]) -> Expr:
        first, last = self._ends()
        return select(first < last, rising(self._backward(y)), falling(self._backward(y)))

    def cdf_inside(self, y: Expr) -> Expr:
        return self._tails(y, self.base.log_cdf, self.base.log_sf)

    def sf_inside(self, y: Expr) -> Expr:
        return self._tails(y, self.base.log_sf, self.base.log_cdf)

    def draw(self, code: Code) -> Expr:
        return self._forward(code.let(self.base.draw(code), Kind.REAL))
