"""The distribution of a one-to-one function of a short vector: `Transformed`, in several dimensions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from ppl.distributions.custom import formula_of, spot_check, unconstrained
from ppl.distributions.multivariate import store
from ppl.errors import Error
from ppl.graph.code import Code
from ppl.graph.derivatives import derivative
from ppl.graph.distribution import Condition, Distribution, Parameter, Support
from ppl.graph.expr import Array, Expr, const, substitute
from ppl.graph.functions import slogdet
from ppl.graph.scalar import INF, all_of, by_ends, select, total
from ppl.graph.tensor import Tensor, as_tensor, broadcast_shapes, show

LONGEST = 16  # the Jacobian is written out entry by entry
_TRIAL_POINTS = 6


def _near(a: Expr, b: Expr) -> Expr:
    return abs(a - b) <= 1e-6 * (1e-3 + abs(b))


class TransformedVector(Distribution):
    """`parts` are distributions whose values, end to end, make the function's argument."""

    def __init__(self, parts: Sequence[Any], function: Any, params: Sequence[Any], inverse: Any, solve: Any) -> None:
        for part in parts:
            support = part.support() if isinstance(part, Distribution) else None
            if support is None or support.integer or support.atoms or support.form != "box":
                raise Error("Transformed needs continuous distributions, whose elements are not tied to each other")
        self.parts, self.proper = list(parts), all(part.proper for part in parts)
        self.widths = [part.event_shape[0].high if part.event_shape else 1 for part in parts]
        n = int(sum(self.widths))
        if n > LONGEST or not all(length.known for part in parts for length in part.event_shape):
            raise Error(f"Transformed takes vectors of a fixed length, up to {LONGEST}")
        self.x, self.y = ([Array(name, ())[()] for _ in range(n)] for name in "xy")
        forward = self._formulas(function, self.x, "the second argument of Transformed", params)
        if inverse is not None:
            backward = self._formulas(inverse, self.y, "the inverse of Transformed", params)
        else:
            backward = [solve(e, x, y) for e, x, y in zip(forward, self.x, self.y, strict=True)]
            if any(x.attr in e.reads for x in self.x for e in backward):
                raise Error(
                    "the inverse of this function cannot be derived", hint="Give it: Transformed(D, f, inverse=g)."
                )
        formulas = {f"{side}{k}": e for side, each in (("f", forward), ("g", backward)) for k, e in enumerate(each)}
        self.params = {name: Tensor.scalar(e) for name, e in formulas.items()}
        self.specs = {name: Parameter(name, unconstrained) for name in self.params}
        self.batch_shape = broadcast_shapes(*[part.batch_shape for part in parts], what="Transformed's parts")
        self.event_shape = (const(n),)

    @property
    def name(self) -> str:
        return "Transformed"

    @staticmethod
    def _formulas(function: Any, argument: list[Expr], what: str, params: Sequence[Any]) -> list[Expr]:
        result, n = formula_of(function, as_tensor(argument), what, params), len(argument)
        if [length.bounds for length in result.shape] != [(n, n)]:
            raise Error(f"{what} must give a vector of length {n}, but it gives shape {show(result.shape)}")
        return [result.at(k) for k in range(n)]

    def at(self, index: Sequence[Expr]) -> Self:
        one = super().at(index)
        one.parts = [part.at(index) for part in self.parts]
        return one

    def map(self, f: Callable[[Expr], Expr]) -> Self:
        other = super().map(f)
        other.parts = [part.map(f) for part in self.parts]
        return other

    def _apply(self, side: str, values: Sequence[Expr]) -> list[Expr]:
        given = dict(zip(self.x if side == "f" else self.y, values, strict=True))
        return [substitute(self[f"{side}{k}"], given) for k in range(len(values))]

    def support(self) -> Support:
        """A box around the range. Within it, the density says which values the function reaches."""
        images = [self[f"f{k}"] for k in range(len(self.x))]
        low, high = min(e.low for e in images), max(e.high for e in images)
        return Support(const(0.0 if 0 < low < 1e-300 else low), const(1.0 if 1 - 1e-15 < high < 1 else high))

    def validity(self) -> Iterator[Condition]:
        for part in self.parts:
            yield from part.validity()
        supports = [part.support() for part, n in zip(self.parts, self.widths, strict=True) for _ in range(int(n))]
        for trial in range(_TRIAL_POINTS):
            x = [_inside(s, 2 * math.cos(1 + trial * (1.1 + 1.3 * k))) for k, s in enumerate(supports)]
            holds = all_of(map(_near, self._apply("g", self._apply("f", x)), x))
            message = f"the inverse of Transformed does not undo its function at [{', '.join(['{}'] * len(x))}]"
            yield spot_check(holds, message, *x)

    def log_density(self, value: Tensor) -> Expr:
        y = [value.at(k) for k in range(len(self.y))]
        x, given = self._apply("g", y), dict(zip(self.y, y, strict=True))
        jacobian = [[substitute(derivative(self[f"g{k}"], by), given) for by in self.y] for k in range(len(y))]
        pieces = np.split(np.arange(len(x)), np.cumsum(self.widths[:-1], dtype=int))
        base = total(
            part.log_density_anywhere(as_tensor([x[k] for k in piece] if part.event_shape else x[piece[0]]))
            for part, piece in zip(self.parts, pieces, strict=True)
        )
        reached = all_of(map(_near, self._apply("f", x), y))
        return select(reached, base + slogdet(as_tensor(jacobian))[1].body, -INF)

    def draw(self, code: Code) -> Tensor:
        x: list[Expr] = []
        for part, n in zip(self.parts, self.widths, strict=True):
            drawn = part.draw(code)
            x += [code.let(drawn.at(k) if part.event_shape else drawn) for k in range(int(n))]
        return store(code, as_tensor(self._apply("f", x)))


def _inside(support: Support, u: float) -> Expr:
    low, high = support.lower, support.upper
    return by_ends(low, high, const(u), low + math.exp(u), high - math.exp(u), low + (high - low) / (1 + math.exp(-u)))
