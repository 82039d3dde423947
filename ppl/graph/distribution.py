"""What the graph needs from a distribution. The families are in `ppl.distributions`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.graph import context
from ppl.graph.code import Code, Loop
from ppl.graph.expr import TRUE, Expr, Kind, Operand, const
from ppl.graph.intervals import BELOW_ONE, LARGEST_INT, TINY, Interval
from ppl.graph.scalar import INF, all_of, floor, log1mexp, logsumexp, minimum, select, to_int
from ppl.graph.simplify import every
from ppl.graph.tensor import Shape, Tensor, as_tensor, broadcast_shapes, show


@dataclass(frozen=True)
class Condition:
    """Holds for each pass of `loops`. `message` says what is wrong otherwise, with a `{}` for each of `values`.

    On latents, a breach makes the density zero, unless it is `structural`: no sampler can move
    along an equality such as "sums to one", so there a breach is a mistake in the model.
    """

    loops: tuple[Loop, ...]
    holds: Expr
    message: str
    values: tuple[Expr, ...] = ()
    structural: bool = False
    of_parameters: bool = False  # and not of the value

    def everywhere(self) -> Expr:
        holds = self.holds
        for loop in reversed(self.loops):
            holds = every(loop.var, loop.start, loop.stop, holds)
        return holds


@dataclass(frozen=True)
class Support:
    """Bounds on each element, and a `form` for the whole: box, ordered, simplex, covariance, correlation or counts."""

    lower: Expr = -INF
    upper: Expr = INF
    integer: bool = False
    form: str = "box"
    excludes_lower: bool = False
    atoms: bool = False  # a continuous family that gives some single values a probability

    @property
    def bounds(self) -> Interval:
        """Where a latent's elements lie whatever the parameters; one with a density never sits on 0 or 1."""
        low, high = self.lower.low, self.upper.high
        if self.integer:
            return float(np.ceil(max(low, -LARGEST_INT))), float(np.floor(min(high, LARGEST_INT)))
        if self.atoms:
            return low, high
        return low or TINY, BELOW_ONE if high == 1 and self.form == "box" else high

    def conditions(self, x: Tensor) -> Iterator[Condition]:
        value = x.body
        if self.integer and value.kind is Kind.REAL:
            yield Condition(x.loops, floor(value).eq(value), "{} is not a whole number", (value,))
        if self.lower.high > -np.inf:
            holds, word = (value > self.lower, "not above") if self.excludes_lower else (value >= self.lower, "below")
            yield Condition(x.loops, holds, f"{{}} is {word} {{}}", (value, self.lower))
        if self.upper.low < np.inf:
            yield Condition(x.loops, value <= self.upper, "{} is above {}", (value, self.upper))


@dataclass(frozen=True)
class Parameter:
    name: str
    constraint: Callable[[str, Tensor], Iterator[Condition]]
    rank: int = 0
    stretches: bool = False  # a single value stands for a whole vector


Parameters = tuple[Parameter | tuple[Parameter, ...], ...]

_OTHER_NAMES = {"mu": ("mean", "loc"), "loc": ("mean",), "sigma": ("sd", "scale"), "scale": ("sd",), "tau": ("prec",)}
_OTHER_NAMES |= {"nu": ("df",), "lam": ("rate",), "probs": ("p",)}


class Distribution:
    """A batch of distributions. `at` picks one of them; the formulas are written for that one.

    A value `x` is an `Expr` for a scalar family and a `Tensor` for a multivariate one.
    """

    # One entry for each positional argument. A tuple lists alternatives, the first being the positional one.
    PARAMETERS: ClassVar[Parameters] = ()
    LEADING: ClassVar[tuple[str, ...]] = ()  # arguments before those, which the family reads by itself
    proper = True

    def __init__(self, *args: Any, **named: Any) -> None:
        bound = self.bind_arguments(args, named)
        self.specs = {spec.name: spec for spec in bound}
        self.params: dict[str, Tensor] = {}
        for spec, raw in bound.items():
            value = as_tensor(raw)
            if spec.stretches and not value.rank:
                value = Tensor.build([1], lambda _, value=value: value.body)
            if value.rank < spec.rank:
                wanted = "a vector" if spec.rank == 1 else "a matrix"
                raise Error(f"the {spec.name} of {self.name} must be {wanted}, but it has shape {show(value.shape)}")
            self.params[spec.name] = value
        shapes = [t.shape[: t.rank - self.specs[name].rank] for name, t in self.params.items()]
        self.batch_shape: Shape = broadcast_shapes(*shapes, what=f"the parameters of {self.name}")
        self.event_shape: Shape = self.find_event_shape()

    @classmethod
    def bind_arguments(cls, args: Sequence[Any], named: Mapping[str, Any]) -> dict[Parameter, Any]:
        slots, name = [slot if isinstance(slot, tuple) else (slot,) for slot in cls.PARAMETERS], cls.__name__
        forms = [*cls.LEADING, *[" | ".join(p.name for p in slot) for slot in slots]]
        usage = f"The form is {name}({', '.join(forms)})."
        if len(args) > len(slots):
            got = len(cls.LEADING) + len(args)
            raise Error(f"{name} takes {len(forms)} argument{'s' * (len(forms) != 1)}, but got {got}", hint=usage)
        known = [p.name for slot in slots for p in slot]
        for keyword in named:
            if keyword not in known:
                meant = next((word for word in _OTHER_NAMES.get(keyword, ()) if word in known), keyword)
                hint = f"{did_you_mean(meant, known, '')} {usage}".strip()
                if keyword in ("obs", "observed"):
                    hint = "To condition on data, write ppl.observe(y, D) in Python, or `data y` and `y ~ D` in a file."
                raise Error(f"{name} has no parameter '{keyword}'", hint=hint)
        bound: dict[Parameter, Any] = {}
        for position, slot in enumerate(slots):
            given = [(slot[0], a) for a in args[position : position + 1]]
            given += [(p, named[p.name]) for p in slot if p.name in named]
            if not given:
                raise Error(f"{name} needs its parameter '{slot[0].name}'", hint=usage)
            if len(given) > 1:
                raise Error(f"{name} got both '{given[0][0].name}' and '{given[1][0].name}'", hint=usage)
            bound.update(given)
        return bound

    @property
    def name(self) -> str:
        return type(self).__name__

    def __getitem__(self, name: str) -> Expr:
        return self.params[name].body

    def __contains__(self, name: str) -> bool:
        return name in self.params

    def find_event_shape(self) -> Shape:
        return ()

    def at(self, index: Sequence[Expr]) -> Self:
        one = copy.copy(self)
        one.params = {name: t.aligned(index, self.specs[name].rank) for name, t in self.params.items()}
        one.batch_shape = ()
        return one

    def map(self, f: Callable[[Expr], Expr]) -> Self:
        """The same family with `f` applied to each parameter's formula."""
        other = copy.copy(self)
        other.params = {name: t.map(f) for name, t in self.params.items()}
        return other

    def expressions(self) -> list[Expr]:
        found: list[Expr] = list(self.event_shape)

        def note(e: Expr) -> Expr:
            found.append(e)
            return e

        self.map(note)
        return found

    def filling(self, shape: Shape) -> tuple[Distribution, int]:
        """This distribution for a target of this shape, and how many of the target's axes its event takes."""
        return self, 0

    def support(self) -> Support:
        return Support()

    def log_density(self, x: Any) -> Expr:
        """For valid parameters and `x` in the support."""
        raise NotImplementedError

    def draw(self, code: Code) -> Any:
        raise NotImplementedError

    def validity(self) -> Iterator[Condition]:
        for name, value in self.params.items():
            yield from self.specs[name].constraint(f"the {name} of {self.name}", value)

    def membership(self, x: Tensor) -> Iterator[Condition]:
        return self.support().conditions(x)

    def log_density_of(self, x: Tensor) -> Expr:
        return self.log_density(x if x.rank else to_int(x.body) if self.support().integer else x.body)

    def log_density_anywhere(self, x: Tensor) -> Expr:
        """For valid parameters: minus infinity outside the support."""
        return select(all_of(c.everywhere() for c in self.membership(x)), self.log_density_of(x), -INF)

    def cdf_inside(self, x: Expr) -> Expr:
        """log P(X <= x), for x strictly inside the support."""
        support = self.support()
        if not support.integer or support.upper.high - support.lower.low > 1e7 or self.event_shape:
            raise Error(f"{self.name} has no distribution function, so it cannot be truncated or censored")
        return self._log_sum(to_int(support.lower), x + 1)

    def sf_inside(self, x: Expr) -> Expr:
        """log P(X > x), for x strictly inside the support."""
        if type(self).cdf_inside is Distribution.cdf_inside:
            self.cdf_inside(x)
            return self._log_sum(x + 1, to_int(self.support().upper) + 1)
        return log1mexp(self.cdf_inside(x))

    def _log_sum(self, start: Expr, stop: Expr) -> Expr:
        support = self.support()
        k = Loop.over(int(support.upper.high) + 1, int(support.lower.low), "k")
        return logsumexp(
            k.var, k.start, k.stop, select((k.var >= start) & (k.var < stop), self.log_density(k.var), -INF)
        )

    def just_below(self, x: Expr) -> Expr:
        """A point at which the distribution function gives P(X < x)."""
        support = self.support()
        if support.integer:
            return -floor(-x) - 1
        return minimum(x * (1 - 2.0**-52), x * (1 + 2.0**-52)) - 1e-300 if support.atoms else x

    def _tail(self, x: Operand, inside: Callable[[Expr], Expr], below: Operand, above: Operand) -> Expr:
        x, support = const(x), self.support()
        before = x < support.lower if support.integer or support.atoms else x <= support.lower
        if before is TRUE or (x >= support.upper) is TRUE:
            return const(below if before is TRUE else above)
        return select(
            before, below, select(x >= support.upper, above, inside(to_int(floor(x)) if support.integer else x))
        )

    def log_cdf(self, x: Operand) -> Expr:
        return self._tail(x, self.cdf_inside, -INF, 0.0)

    def log_sf(self, x: Operand) -> Expr:
        return self._tail(x, self.sf_inside, 0.0, -INF)

    def log_densities(self, x: Tensor) -> Tensor:
        """The language's `logpdf`: `x` broadcasts against the batch."""
        rank = len(self.event_shape)
        if x.rank < rank:
            raise Error(f"{self.name} gives values of shape {show(self.event_shape)}, but this is {show(x.shape)}")
        dist, taken = self.filling(x.shape)
        rank = max(rank, taken)
        broadcast_shapes(x.shape[x.rank - rank :], dist.event_shape, what=f"the value and {self.name}")
        result = Tensor.build(broadcast_shapes(dist.batch_shape, x.shape[: x.rank - rank]), lambda *_: 0)
        one = dist.at(result.axes)
        valid = all_of(c.everywhere() for c in unsettled(one.validity(), result.loops))
        return replace(result, body=select(valid, one.log_density_anywhere(x.aligned(result.axes, rank)), -INF))

    def logpdf(self, x: Any) -> Any:
        """The log density at `x`, for parameters that are numbers."""
        values = self.log_densities(as_tensor(x))
        if not values.constant:
            raise Error("this value depends on a latent", hint="Inside a model, write ppl.logpdf(D, value).")
        return np.array(values.numpy())[()]


def unsettled(conditions: Iterator[Condition], loops: tuple[Loop, ...] = (), prefix: Any = ("", ())) -> list[Condition]:
    """Check now what data alone decide, and return the conditions that belong in the density."""
    left = []
    for c in conditions:
        if c.holds is TRUE:
            continue
        scope = context.current().scope + loops + c.loops
        check = context.Check(scope, c.holds, prefix[0] + c.message, (*prefix[1], *c.values), context.current().span)
        if c.structural or check.static:
            context.current().submit(check)
        elif not check.holds_regardless():
            left.append(c)
    return left
