"""A user's own family, from its log density."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

from ppl.distributions import constraints as must
from ppl.distributions.continuous import uniform
from ppl.distributions.derived import invert
from ppl.distributions.discrete import draw_index
from ppl.distributions.numerical import Integral, Series, log_sum
from ppl.errors import Error, did_you_mean
from ppl.graph import context
from ppl.graph.code import Code, Loop, Scope
from ppl.graph.distribution import Condition, Distribution, Parameter, Support
from ppl.graph.expr import TRUE, Array, Expr, Kind, const, in_order, substitute
from ppl.graph.scalar import INF, clip, exp, floor, log, log1p, logaddexp, maximum, select, to_int
from ppl.graph.tensor import Tensor, as_tensor, broadcast_shapes

_TOLERANCE = 0.005  # of the total: quadrature across a jump in a density is no better
_ROUGHLY = 0.02  # of a probability
_MOST_PROPOSALS = 1000
_OPTIONS = ("lower", "upper", "discrete", "atoms", "normalize", "cdf", "quantile", "proposal", "bound", "check")


def formula_of(function: Any, argument: Expr | Tensor, what: str, params: Sequence[Any] = ()) -> Tensor:
    """What a user's function gives for `argument`, a placeholder for which values are substituted later."""
    if not callable(function):
        raise Error(f"{what} must be a function", hint="In a .ppl file, write it with `def` and pass its name.")
    statements = context.current().statements
    first, placeholders = len(statements), as_tensor(argument).body.reads
    result = as_tensor(function(as_tensor(argument), *params))
    for position, check in enumerate(statements[first:], first):
        if isinstance(check, context.Check):
            if placeholders & check.condition.reads:
                hint = "Give lower= and upper= that keep every index in range."
                raise Error(f"{what} is not defined for every value of the support", check.span, hint)
            frames = tuple(f for f in check.scope if isinstance(f, Loop) or not placeholders & f.reads)
            statements[position] = replace(check, scope=frames)
    return result


def spot_check(holds: Expr, message: str, *values: Expr) -> Condition:
    """A costly test of a user's formula. It is made on the first instance of each loop."""
    first = {v: int(v.low) for v in in_order(holds.free)}
    guards: Scope = tuple(guard for v, low in first.items() if (guard := v.eq(low)) is not TRUE)
    return Condition(guards, substitute(holds, first), message, values, structural=True)  # type: ignore[arg-type]


def unconstrained(what: str, value: Tensor) -> Iterator[Condition]:
    return iter(())


def _flag(value: Any, name: str) -> bool:
    tensor = as_tensor(value)
    if tensor.rank or not tensor.body.known:
        raise Error(f"{name}= of Custom must be True or False")
    return bool(tensor.body.low)


class Custom(Distribution):
    """`logpdf(x, *params)` is the log density; at each of `atoms`, and if `discrete`, it is the log probability."""

    def __init__(self, logpdf: Any = None, *params: Any, **options: Any) -> None:
        for name in options:
            if name not in _OPTIONS:
                hint = did_you_mean(name, _OPTIONS, "The density's own parameters go by position, after it.")
                raise Error(f"Custom has no parameter '{name}'", hint=hint)
        options = {name: value for name, value in options.items() if value is not None}
        defaults = {"discrete": False, "normalize": False, "check": True}
        self.discrete, self.normalize, self.checked = (_flag(options.get(k, v), k) for k, v in defaults.items())
        ends = {"lower": -math.inf, "upper": math.inf}
        self.params = {name: as_tensor(options.get(name, end)) for name, end in ends.items()}
        if self.discrete:
            self.params = {"lower": self.params["lower"].map(_ceil), "upper": self.params["upper"].map(floor)}
        bounds = Support(self["lower"], self["upper"], self.discrete, atoms=True).bounds
        self.x = Array("x", (), Kind.INT if self.discrete else Kind.REAL, bounds=bounds)[()]
        self.u = Array("u", (), bounds=(0.0, 1.0))[()]
        self.params["logpdf"] = formula_of(logpdf, self.x, "the log density of Custom", params)
        for name, argument in (("cdf", self.x), ("quantile", self.u)):
            if name in options:
                self.params[name] = formula_of(options[name], argument, f"the {name} of Custom", params)
        self.params |= {name: as_tensor(options[name]) for name in ("atoms", "bound") if name in options}
        self.specs = {name: Parameter(name, unconstrained, rank=int(name == "atoms")) for name in self.params}
        self.proposal: Distribution | None = options.get("proposal")
        self._check_options()
        shapes = [t.shape[: t.rank - self.specs[name].rank] for name, t in self.params.items()]
        shapes += [self.proposal.batch_shape] if self.proposal else []
        self.batch_shape, self.event_shape = broadcast_shapes(*shapes, what="the parts of Custom"), ()

    def _check_options(self) -> None:
        if "atoms" in self and (self.discrete or not self.params["atoms"].rank):
            raise Error("atoms= is a list of values, for a distribution that is otherwise continuous")
        proposal = self.proposal
        if proposal is None and "bound" in self:
            raise Error("bound= goes with proposal=")
        if proposal is not None:
            single = isinstance(proposal, Distribution) and proposal.proper and proposal.support().form == "box"
            if not single or proposal.event_shape or proposal.support().atoms:
                raise Error("the proposal of Custom must be a proper distribution of single values")
            if proposal.support().integer != self.discrete:
                raise Error("Custom and its proposal must be both discrete or both continuous")

    def at(self, index: Sequence[Expr]) -> Self:
        one = super().at(index)
        one.proposal = self.proposal and self.proposal.at(index)
        return one

    def map(self, f: Callable[[Expr], Expr]) -> Self:
        other = super().map(f)
        other.proposal = self.proposal and self.proposal.map(f)
        return other

    def support(self) -> Support:
        return Support(self["lower"], self["upper"], self.discrete, atoms="atoms" in self)

    def _given(self, x: Expr) -> Expr:
        return substitute(self["logpdf"], {self.x: x})

    def _spread(self, low: Expr | None = None, high: Expr | None = None) -> Integral | Series:
        """All but the atoms."""
        low, high = self["lower"] if low is None else low, self["upper"] if high is None else high
        return Series(self._given, low, high) if self.discrete else Integral(self._given, low, high)

    def _log_atoms(self, counts: Callable[[Expr], Expr] = lambda _: TRUE) -> Expr:
        atoms = self.params["atoms"]
        return log_sum(atoms.shape[0], lambda j: select(counts(atoms.at(j)), self._given(atoms.at(j)), -INF))

    def _log_mass(self, above: Expr | None = None, up_to: Expr | None = None) -> Expr:
        """Of the given density, by quadrature."""

        def counts(x: Expr) -> Expr:
            return (TRUE if above is None else x > above) & (TRUE if up_to is None else x <= up_to)

        if self.discrete:
            return Series(lambda x: select(counts(x), self._given(x), -INF), self["lower"], self["upper"]).log_value
        spread = self._spread(above, up_to).log_value
        return logaddexp(spread, self._log_atoms(counts)) if "atoms" in self else spread

    @property
    def _log_total(self) -> Expr:
        return self._log_mass() if self.normalize else const(0.0)

    def log_density(self, x: Expr) -> Expr:
        return self._given(x) - self._log_total

    def _given_cdf(self, x: Expr) -> Expr:
        return substitute(self["cdf"], {self.x: x})

    def cdf_inside(self, x: Expr) -> Expr:
        return log(self._given_cdf(x)) if "cdf" in self else self._log_mass(up_to=x) - self._log_total

    def sf_inside(self, x: Expr) -> Expr:
        if "cdf" in self and not self.checked:
            return log1p(-self._given_cdf(x))
        return self._log_mass(above=x) - self._log_total  # 1 - cdf would have no digits left in a far tail

    def _log_ratio(self, x: Expr) -> Expr:
        assert self.proposal is not None
        return self._given(x) - self.proposal.log_density_anywhere(Tensor.scalar(x))

    def validity(self) -> Iterator[Condition]:
        low, high = ends = self["lower"], self["upper"]
        message = "the bounds of Custom leave nothing between {} and {}"
        yield Condition((), low <= high if self.discrete else low < high, message, ends)
        if "atoms" in self:
            atoms = self.params["atoms"]
            inside = (atoms.body >= low) & (atoms.body <= high)
            yield Condition(atoms.loops, inside, "the atom {} is outside the bounds of Custom", (atoms.body,))
        yield from self.proposal.validity() if self.proposal else ()
        yield from must.positive("the bound of Custom", self.params["bound"]) if "bound" in self else ()
        yield from self._agreement() if self.checked else ()

    def _agreement(self) -> Iterator[Condition]:
        """Whether the user's formulas describe one distribution."""
        spread = self._spread()
        log_total = logaddexp(spread.log_value, self._log_atoms()) if "atoms" in self else spread.log_value
        if self.normalize:
            message = "the density of Custom cannot be normalised: its integral is {}. Are lower= and upper= right?"
            edges = [] if self.discrete else [spread.point(0), spread.point(1)]
            endless = [abs(x) > 1e30 for x in edges]  # the mass goes on past where the quadrature ends
            total = select(endless[0] | endless[1], INF, exp(log_total)) if endless else exp(log_total)
            holds = (abs(log_total) < INF) & ~(endless[0] | endless[1]) if endless else abs(log_total) < INF
            yield spot_check(holds, message, total)
        else:
            message = "the density of Custom integrates to {}, not 1. Add its constant, or pass normalize=True."
            yield spot_check(abs(log_total) < _TOLERANCE, message, exp(log_total))

        @functools.cache
        def below(x: Expr) -> Expr:
            atoms = exp(self._log_atoms(lambda atom: atom <= x) - log_total) if "atoms" in self else 0
            return spread.rough_mass(x, log_total) + atoms

        for x in [spread.point(f) for f in (0.5, 0.8)] if "cdf" in self else ():
            message = "the cdf of Custom is {} at {}, but its density gives {}"
            yield spot_check(abs(self._given_cdf(x) - below(x)) < _ROUGHLY, message, self._given_cdf(x), x, below(x))
        for u in (0.2, 0.7) if "quantile" in self else ():
            x = substitute(self["quantile"], {self.u: u})
            holds = (below(x) > u - _ROUGHLY) & (below(self.just_below(x)) < u + _ROUGHLY)
            yield spot_check(holds, f"the quantile of Custom is {{}} at {u}, where its density gives {{}}", x, below(x))
        if self.proposal is not None:
            ratio = spread.highest(self._log_ratio)
            yield spot_check(ratio < INF, "the proposal of Custom does not cover its support")
            if "bound" in self:
                message = "the density of Custom reaches {} times its proposal's, which is above the bound, {}"
                yield spot_check(ratio <= log(self["bound"]) + 1e-9, message, exp(ratio), self["bound"])

    def draw(self, code: Code) -> Expr:
        if "quantile" in self:
            return substitute(self["quantile"], {self.u: uniform(code)})
        if "cdf" in self and self.proposal is None:
            return self._onto_atoms(code, invert(code, self, self.support()))
        x = code.let(math.nan)
        if "atoms" in self:
            atoms, log_mass = self.params["atoms"], self._log_atoms()
            with code.when(log(uniform(code)) < log_mass - self._log_total):
                chosen = draw_index(code, atoms.shape[0], lambda j: exp(self._given(atoms.at(j)) - log_mass))
                code.set(x, atoms.at(chosen))
        if self.proposal is not None:
            self._reject(code, x, self.proposal)
        with code.when(x.ne(x)):
            code.set(x, self._spread().draw(code))
        return x

    def _reject(self, code: Code, x: Expr, proposal: Distribution) -> None:
        """Sets `x` if it is NaN, unless so many proposals fail that inversion is quicker."""
        log_bound = log(self["bound"]) if "bound" in self else self._spread().highest(self._log_ratio) + 0.05
        tries, log_bound = code.let(0, Kind.INT), code.let(log_bound)
        with code.while_(x.ne(x) & (tries < _MOST_PROPOSALS)):
            proposed = code.let(proposal.draw(code), Kind.REAL)
            inside = (proposed >= self["lower"]) & (proposed <= self["upper"])
            log_ratio = self._log_ratio(to_int(proposed) if self.discrete else proposed)
            code.set(x, select(inside & (log(uniform(code)) < log_ratio - log_bound), proposed, math.nan))
            code.set(tries, tries + 1)

    def _onto_atoms(self, code: Code, value: Expr) -> Expr:
        """Bisection ends within rounding of a jump."""
        x = code.let(clip(value, self["lower"], self["upper"]), Kind.REAL)
        if "atoms" in self:
            with code.loop(self.params["atoms"].shape[0]) as j:
                atom = self.params["atoms"].at(j)
                code.set(x, select(abs(x - atom) <= maximum(1e-13 * abs(atom), 1e-290), atom, x))
        return x


def _ceil(x: Expr) -> Expr:
    return -floor(-x)
