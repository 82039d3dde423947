"""Distributions built from others."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

from ppl.distributions import constraints as must
from ppl.distributions.continuous import LOG_2, Normal, uniform
from ppl.distributions.discrete import draw_index
from ppl.distributions.multivariate import scratch
from ppl.errors import Error
from ppl.graph.code import Code, Loop
from ppl.graph.distribution import Condition, Distribution, Parameter, Support
from ppl.graph.expr import ONE, Expr, Kind, const, reduce, substitute
from ppl.graph.functions import sort
from ppl.graph.intervals import LARGEST_INT
from ppl.graph.scalar import (
    INF,
    choose,
    clip,
    expm1,
    floor,
    lgamma,
    log,
    log1mexp,
    log1p,
    logsumexp,
    maximum,
    minimum,
    select,
    sum_over,
)
from ppl.graph.tensor import Shape, Tensor, broadcast_shapes, is_one, same_extent, show

_REJECTION_TRIES = 8


def _distribution(value: Any, user: str) -> Distribution:
    if not isinstance(value, Distribution):
        raise Error(f"{user} needs a distribution, such as Normal(0, 1), but got {type(value).__name__}")
    return value


def _not_nan(what: str, value: Tensor) -> Iterator[Condition]:
    if value.body.static:
        yield Condition((), abs(value.body) <= INF, f"{what} must be a number, but it is {{}}", (value.body,))


class Wrapper(Distribution):
    base: Distribution

    def wrap(self, base: Any) -> None:
        self.base = _distribution(base, self.name)
        self.proper = base.proper
        if base.event_shape or isinstance(base, Ordered):
            raise Error(f"{self.name} needs a distribution of single values, but {base.name} is multivariate")

    def at(self, index: Sequence[Expr]) -> Self:
        one = super().at(index)
        one.base = self.base.at(index)
        return one

    def map(self, f: Callable[[Expr], Expr]) -> Self:
        other = super().map(f)
        other.base = self.base.map(f)
        return other

    def validity(self) -> Iterator[Condition]:
        yield from self.base.validity()
        yield from super().validity()


class _Bounded(Wrapper):
    PARAMETERS = (Parameter("lower", _not_nan), Parameter("upper", _not_nan))
    LEADING = ("D",)

    def __init__(self, base: Any = None, *args: Any, **named: Any) -> None:
        self.wrap(base)
        defaults = list({"lower": -math.inf, "upper": math.inf}.items())[len(args) :]
        super().__init__(*args, **{**dict(defaults), **{k: v for k, v in named.items() if v is not None}})
        self.batch_shape = broadcast_shapes(self.batch_shape, base.batch_shape, what=f"{base.name} and its bounds")

    def validity(self) -> Iterator[Condition]:
        yield from super().validity()
        support = self.support()
        low, high = bounds = (support.lower, support.upper)
        if low.high > -math.inf and high.low < math.inf:
            message = f"the bounds of {self.name} leave nothing between {{}} and {{}}"
            yield Condition((), low <= high if support.integer else low < high, message, bounds)

    def support(self) -> Support:
        base = self.base.support()
        lower, upper = (
            (-floor(-self["lower"]), floor(self["upper"])) if base.integer else (self["lower"], self["upper"])
        )
        lower = (
            base.lower
            if lower.high == -math.inf
            else lower
            if base.lower.high == -math.inf
            else maximum(base.lower, lower)
        )
        upper = (
            base.upper if upper.low == math.inf else upper if base.upper.low == math.inf else minimum(base.upper, upper)
        )
        return replace(base, lower=lower, upper=upper, excludes_lower=base.excludes_lower and lower is base.lower)


class Truncated(_Bounded):
    def log_mass(self, below: Expr, upper: Expr) -> Expr:
        """log P(below < X <= upper), from whichever tail is the smaller."""
        base = self.base
        if not base.proper:
            if self.support().lower.high > -math.inf and self.support().upper.low < math.inf:
                raise Error(f"{base.name} between two bounds is Uniform(lower, upper)")
            return const(0.0)
        if below.high == -math.inf or upper.low == math.inf:
            return base.log_cdf(upper) if below.high == -math.inf else base.log_sf(below)
        left = base.log_cdf(upper) + log1mexp(base.log_cdf(below) - base.log_cdf(upper))
        right = base.log_sf(below) + log1mexp(base.log_sf(upper) - base.log_sf(below))
        return select(base.log_cdf(below) < -LOG_2, left, right)

    @property
    def below(self) -> Expr:
        return self["lower"] if self["lower"].high == -math.inf else self.base.just_below(self["lower"])

    @property
    def log_total(self) -> Expr:
        return self.log_mass(self.below, self["upper"])

    def log_density(self, x: Expr) -> Expr:
        return self.base.log_density(x) - self.log_total

    def cdf_inside(self, x: Expr) -> Expr:
        return self.log_mass(self.below, x) - self.log_total

    def sf_inside(self, x: Expr) -> Expr:
        return self.log_mass(x, self["upper"]) - self.log_total

    def draw(self, code: Code) -> Expr:
        support, base = self.support(), self.base
        low, high = support.lower, support.upper
        if not base.proper:
            return low + abs(base.draw(code)) if low.high > -math.inf else minimum(high, 2.0) - abs(base.draw(code))
        if type(base) is Normal:
            mean, sd = base["mean"], base.sd
            return clip(
                mean + sd * code.call("random.truncated_normal", (low - mean) / sd, (high - mean) / sd), low, high
            )
        x, tries = code.let(math.nan), code.let(0, Kind.INT)
        with code.while_(~((x >= low) & (x <= high)) & (tries < _REJECTION_TRIES)):
            code.set(x, base.draw(code))
            code.set(tries, tries + 1)
        with code.when(~((x >= low) & (x <= high))):
            code.set(x, clip(invert(code, self, support), low, high))
        return x


def invert(code: Code, dist: Distribution, support: Support) -> Expr:
    """A draw by bisection on the distribution function, on a scale that spans every float."""

    def stretch(t: Expr) -> Expr:
        return t if support.integer else select(t < 0, -expm1(-t), expm1(t))

    def squeeze(x: Expr) -> Expr:
        return (
            clip(x, -LARGEST_INT / 2, LARGEST_INT / 2)
            if support.integer
            else clip(select(x < 0, -log1p(-x), log1p(x)), -700.0, 700.0)
        )

    target = code.let(log(uniform(code)))
    low, high = (
        code.let(squeeze(support.lower) - int(support.integer), Kind.REAL),
        code.let(squeeze(support.upper), Kind.REAL),
    )
    middle = floor((low + high) / 2) if support.integer else (low + high) / 2
    with code.while_((low < middle) & (middle < high)):
        point = code.let(middle)
        reached = code.let(dist.log_cdf(stretch(point)) >= target)
        code.set(high, select(reached, point, high))
        code.set(low, select(reached, low, point))
    return stretch(high)


class Censored(_Bounded):
    def support(self) -> Support:
        support = super().support()
        return replace(support, atoms=not support.integer)

    def log_density(self, x: Expr) -> Expr:
        density = self.base.log_density(x)
        if self["upper"].low < math.inf:
            density = select(x >= self["upper"], self.base.log_sf(self.base.just_below(self["upper"])), density)
        if self["lower"].high > -math.inf:
            density = select(x <= self["lower"], self.base.log_cdf(self["lower"]), density)
        return density

    def validity(self) -> Iterator[Condition]:
        yield from Wrapper.validity(self)
        bounds = (self["lower"], self["upper"])
        yield Condition(
            (), bounds[0] < bounds[1], "the lower bound of Censored, {}, must be below its upper, {}", bounds
        )
        for bound in bounds if self.base.support().integer else ():
            yield from must.whole_or_infinite("a bound of a censored count", Tensor.scalar(bound))

    def cdf_inside(self, x: Expr) -> Expr:
        return self.base.log_cdf(x)

    def sf_inside(self, x: Expr) -> Expr:
        return self.base.log_sf(x)

    def draw(self, code: Code) -> Expr:
        return clip(self.base.draw(code), self["lower"], self["upper"])


class Ordered(Wrapper):
    def __init__(self, base: Any = None, *extra: Any, **named: Any) -> None:
        self.wrap(base)
        if extra or named:
            raise Error("Ordered takes one distribution", hint="The form is x[:K] ~ Ordered(D).")
        super().__init__()
        if base.support().integer or base.support().atoms:
            raise Error("Ordered needs a continuous distribution")
        if base.batch_shape and not is_one(base.batch_shape[-1]):
            hint = "For elements with different distributions, use `require x[0] < x[1]`."
            raise Error(
                f"Ordered sorts draws of one distribution, but this has shape {show(base.batch_shape)}", hint=hint
            )
        self.batch_shape = base.batch_shape[:-1]

    def filling(self, shape: Shape) -> tuple[Distribution, int]:
        if not shape:
            raise Error("Ordered needs a length", hint="The form is x[:K] ~ Ordered(D).")
        sized = copy.copy(self)
        sized.event_shape = shape[-1:]
        return sized, 1

    def at(self, index: Sequence[Expr]) -> Self:
        return super().at((*index, const(0)))

    def support(self) -> Support:
        return replace(self.base.support(), form="ordered")

    def membership(self, x: Tensor) -> Iterator[Condition]:
        yield from super().membership(x)
        yield from must.increasing("it", x)

    def log_density(self, x: Tensor) -> Expr:
        return lgamma(x.shape[0] + 1) + sum_over(x.shape[0], lambda k: self.base.log_density(x.at(k)))

    def draw(self, code: Code) -> Tensor:
        array, values = scratch(self.event_shape)
        with code.loop(self.event_shape[0]) as k:
            code.set(array[k], self.base.draw(code))
        return sort(values)


class Mixture(Distribution):
    """`parts` is a list of components, or one distribution whose last batch axis is the component."""

    PARAMETERS = (Parameter("w", must.simplex, 1),)

    def __init__(self, w: Any = None, components: Any = None, *extra: Any, **named: Any) -> None:
        if w is None or components is None or extra or named:
            raise Error(
                "Mixture takes weights and components", hint="The form is Mixture(w, D) or Mixture(w, [D1, D2])."
            )
        self.listed = isinstance(components, list | tuple)
        self.parts = [_distribution(part, "Mixture") for part in (components if self.listed else [components])]
        super().__init__(w)
        self.k = Loop.over(self.count, name="k")  # after `at`, the components' formulas are in terms of it
        shapes = [part.batch_shape for part in self.parts]
        count = const(len(self.parts)) if self.listed else (ONE, *shapes[0])[-1]
        if self.listed or not is_one(count):
            message = f"Mixture has weights of shape {show(self.params['w'].shape)}, but {count.high:.0f} components"
            same_extent(self.count, count, message)
        shapes = shapes if self.listed else [shapes[0][:-1]]
        self.batch_shape = broadcast_shapes(self.batch_shape, *shapes, what="the weights and components of Mixture")
        self.event_shape = broadcast_shapes(*[part.event_shape for part in self.parts], what="the components")
        kinds = {(len(p.event_shape), p.support().integer, p.support().form) for p in self.parts}
        if len(kinds) != 1 or any(not part.proper or isinstance(part, Ordered) for part in self.parts):
            raise Error(
                "the components of a Mixture must be proper, and all discrete or all continuous, with one shape"
            )
        if any(part.support().atoms for part in self.parts):
            hint = "Censor the mixture as a whole: Censored(Mixture(w, [D1, D2]), ...)."
            raise Error("a component of a Mixture cannot have atoms", hint=hint)

    @property
    def count(self) -> Expr:
        return self.params["w"].shape[-1]

    def at(self, index: Sequence[Expr]) -> Self:
        one = super().at(index)
        one.parts = [part.at(index if self.listed else (*index, self.k.var)) for part in self.parts]
        return one

    def map(self, f: Callable[[Expr], Expr]) -> Self:
        other = super().map(f)
        other.parts = [part.map(f) for part in self.parts]
        return other

    def expressions(self) -> list[Expr]:
        return [*super().expressions(), self.count]

    def _over(self, op: Callable[..., Expr], f: Callable[[Distribution], Expr], weighted: bool = False) -> Expr:
        k = self.k
        weight = log(self.params["w"].at(k.var)) if weighted else 0
        return op(k.var, k.start, k.stop, weight + choose(k.var, [f(part) for part in self.parts]))

    def validity(self) -> Iterator[Condition]:
        yield from super().validity()
        for part in self.parts:
            for c in part.validity():
                yield c if self.listed else replace(c, loops=(self.k, *c.loops))

    def support(self) -> Support:
        supports = [part.support() for part in self.parts]

        def end(side: str, op: str) -> Expr:
            ends = [getattr(support, side) for support in supports]
            if all(e.known for e in ends):
                return (min if op == "min" else max)(ends, key=lambda e: e.low)
            return self._over(lambda *args: reduce(op, *args), lambda part: getattr(part.support(), side))

        return replace(supports[0], lower=end("lower", "min"), upper=end("upper", "max"), excludes_lower=False)

    def log_density(self, x: Any) -> Expr:
        value = x if isinstance(x, Tensor) else Tensor.scalar(x)
        return self._over(logsumexp, lambda part: part.log_density_anywhere(value), weighted=True)

    def cdf_inside(self, x: Expr) -> Expr:
        return self._over(logsumexp, lambda part: part.log_cdf(x), weighted=True)

    def sf_inside(self, x: Expr) -> Expr:
        return self._over(logsumexp, lambda part: part.log_sf(x), weighted=True)

    def draw(self, code: Code) -> Any:
        k = draw_index(code, self.count, self.params["w"].at)
        if not self.listed:
            return self.parts[0].map(lambda e: substitute(e, {self.k.var: k})).draw(code)
        array, result = scratch(self.event_shape)
        for number, part in enumerate(self.parts):
            with code.when(k.eq(number)):
                value = part.draw(code)
                with code.elements(self.event_shape) as index:
                    code.set(array[index], value.at(*index) if self.event_shape else value)
        return result if self.event_shape else result.body
