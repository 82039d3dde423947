"""The algebra behind conjugacy: an expression as a sum of coefficients times statistics of a latent."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ppl.compiler.parts import Arrays, summands
from ppl.graph.code import Scope, renamed
from ppl.graph.expr import (
    ONE,
    ZERO,
    Expr,
    Kind,
    apply,
    const,
    in_order,
    is_number,
    rebuild,
    reduce,
    rewriter,
    substitute,
    walk,
)
from ppl.graph.scalar import exp, lgamma, log, log1p, mul0, select


class Statistic(NamedTuple):
    """x to a power, times any other functions of x."""

    power: float = 0
    atoms: tuple[Expr, ...] = ()

    def times(self, other: Statistic) -> Statistic:
        return Statistic(self.power + other.power, tuple(in_order(self.atoms + other.atoms)))

    def of(self, x: Expr) -> Expr:
        return math.prod(self.atoms, start=x**self.power)


CONSTANT, LINEAR, SQUARE, INVERSE = Statistic(0), Statistic(1), Statistic(2), Statistic(-1)
Polynomial = dict[Statistic, Expr]
_MOST_STATISTICS, _MOST_SWITCHES = 12, 3


def log_of(x: Expr) -> Statistic:
    return Statistic(0, (log(x),))


def log_complement_of(x: Expr) -> Statistic:
    return Statistic(0, (log1p(-x),))


def _sum(*polynomials: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for polynomial in polynomials:
        for statistic, coefficient in polynomial.items():
            result[statistic] = result.get(statistic, ZERO) + coefficient
    return {s: c for s, c in result.items() if not is_number(c, 0)}


def _each(f: Callable[[Expr], Expr], polynomial: Polynomial) -> Polynomial:
    return {statistic: f(coefficient) for statistic, coefficient in polynomial.items()}


def _product(a: Polynomial, b: Polynomial, times: Callable[[Expr, Expr], Expr] = Expr.__mul__) -> Polynomial:
    return _sum(*[{s.times(t): times(c, d)} for s, c in a.items() for t, d in b.items()])


def _squared(a: Polynomial) -> Polynomial:
    items = list(a.items())
    crossed = [{s.times(t): 2 * (c * d)} for n, (s, c) in enumerate(items) for t, d in items[n + 1 :]]
    return _sum(*[{s.times(s): (c.args[0] if c.op == "neg" else c) ** 2} for s, c in items], *crossed)


def _rounded(power: float) -> float:
    """3 * (1 / 3) must count as the first power."""
    return round(power) if math.isfinite(power) and abs(power - round(power)) < 1e-14 else power


class Collector:
    """Collects expressions in the single value `x`. What has no rule becomes a statistic of its own."""

    def __init__(self, x: Expr) -> None:
        self.x = x
        self.done: dict[Expr, Polynomial] = {x: {LINEAR: ONE}}

    def __call__(self, e: Expr) -> Polynomial:
        if self.x.attr not in e.reads:
            return _sum({CONSTANT: e})
        if e not in self.done:
            found = self._by_rule(e)
            self.done[e] = {Statistic(0, (e,)): ONE} if found is None or len(found) > _MOST_STATISTICS else found
        return self.done[e]

    def _by_rule(self, e: Expr) -> Polynomial | None:
        a, b = e.args[0], e.args[-1]
        free_of_x = [self.x.attr not in arg.reads for arg in e.args]
        match e.op:
            case "add":
                return _sum(self(a), self(b))
            case "sub" | "neg":
                return _sum(self(a) if e.op == "sub" else {}, _each(Expr.__neg__, self(b)))
            case "mul" | "mul0":
                return _product(self(a), self(b), mul0 if e.op == "mul0" else Expr.__mul__)
            case "div" if free_of_x[1]:
                return _each(lambda c: c / b, self(a))
            case "div":
                inverse = self._power(b, -1)
                return None if inverse is None else _product(self(a), inverse)
            case "pow" if b.bounds == (2, 2):
                return _squared(self(a))
            case "pow" | "sqrt" if e.op == "sqrt" or b.known:
                return self._power(a, 0.5 if e.op == "sqrt" else b.low)
            case "abs" if self.x.low > 0 and (found := self._monomial(self(a))):
                return {Statistic(found[0]): abs(found[1])}
            case "exp" if self.x.low > 0:
                return self._exp(self(a))
            case "lgamma" if self.x.kind is Kind.REAL and self.x.low > 0:
                if {s: c.bounds for s, c in self(a).items()} == {CONSTANT: (1, 1), LINEAR: (1, 1)}:
                    return {Statistic(0, (lgamma(self.x),)): ONE, log_of(self.x): ONE}
            case "select" if free_of_x[0]:
                yes, no = self(e.args[1]), self(b)
                return {s: select(a, yes.get(s, ZERO), no.get(s, ZERO)) for s in yes | no}
            case "sum" if all(free_of_x[:2]):
                inner = self(b)
                if not any(e.attr[0] in atom.free for statistic in inner for atom in statistic.atoms):
                    return _each(lambda c: reduce("sum", e.attr[0], a, e.args[1], c), inner)
            case "log" | "log1p" if a.op == "select" and self.x.attr not in a.args[0].reads:
                return self(select(a.args[0], apply(e.op, a.args[1]), apply(e.op, a.args[2])))
            case "log" if a.op == "mul" and min(factor.low for factor in a.args) >= 0:
                return _sum(*[self(log(factor)) for factor in a.args])
            case "log" if a.op == "prod" and a.args[2].low >= 0:
                return self(reduce("sum", a.attr[0], a.args[0], a.args[1], log(a.args[2])))
            case "log" | "log1p":
                return self._log(_sum(self(a), {CONSTANT: ONE} if e.op == "log1p" else {})) or self._switched(e)
        return None

    def _switched(self, e: Expr) -> Polynomial | None:
        """A log in which a branch, or an integer that is 0 or 1, switches x on and off: `Bernoulli(z * p)`."""
        operands = [arg for part in walk(e, enter=lambda part: self.x.attr in part.reads) for arg in part.args]
        binary = [arg for arg in dict.fromkeys(operands) if arg.kind is not Kind.REAL and arg.bounds == (0, 1)]
        switches = [arg for arg in binary if self.x.attr not in arg.reads and arg.free <= e.free]
        for switch in switches if len(switches) <= _MOST_SWITCHES else ():
            on, off = (self(substitute(e, {switch: value})) for value in (1, 0))
            if set(on | off) <= {CONSTANT, log_of(self.x), log_complement_of(self.x)}:
                return {s: select(switch.eq(1), on.get(s, ZERO), off.get(s, ZERO)) for s in on | off}
        return None

    def _exp(self, inner: Polynomial) -> Polynomial | None:
        """exp(a + p log x) is a power of x, if p is a fixed number."""
        if not set(inner) <= {CONSTANT, log_of(self.x)} or not (power := tidy(inner.get(log_of(self.x), ZERO))).known:
            return None
        return {Statistic(_rounded(power.low)): exp(inner.get(CONSTANT, ZERO))}

    def _monomial(self, polynomial: Polynomial) -> tuple[float, Expr] | None:
        if len(polynomial) != 1:
            return None
        ((statistic, coefficient),) = polynomial.items()
        return None if statistic.atoms else (statistic.power, coefficient)

    def _power(self, base: Expr, exponent: float) -> Polynomial | None:
        found = self._monomial(self(base))
        if found is None or (exponent % 1 and self.x.low < 0):
            return None
        return {Statistic(_rounded(found[0] * exponent)): 1 / found[1] if exponent == -1 else found[1] ** exponent}

    def _log(self, inner: Polynomial) -> Polynomial | None:
        found = self._monomial(inner)
        if set(inner) <= {CONSTANT}:
            return {CONSTANT: log(inner.get(CONSTANT, ZERO))}
        if found is not None and self.x.low > 0:
            return _sum({CONSTANT: log(found[1]), log_of(self.x): const(found[0])})
        if set(inner) == {CONSTANT, LINEAR} and is_number(tidy(inner[CONSTANT] + inner[LINEAR]), 0) and self.x.high < 1:
            return _sum({CONSTANT: log(inner[CONSTANT]), log_complement_of(self.x): ONE})
        return None


@dataclass(frozen=True)
class Monomial:
    """A coefficient times one or two elements of latents, summed over some loops and branches."""

    scope: Scope
    coefficient: Expr
    elements: tuple[Expr, ...]


class NotPolynomial(Exception):
    pass


def _at_zero(e: Expr, arrays: Arrays) -> Expr:
    return rewriter(lambda part: const(0.0) if part.op == "load" and part.attr in arrays else None)(e)


def _copy(m: Monomial) -> Monomial:
    scope, names = renamed(m.scope)
    return Monomial(scope, substitute(m.coefficient, names), tuple(substitute(e, names) for e in m.elements))


def monomials(e: Expr, arrays: Arrays, degree: int) -> list[Monomial]:
    """`e` as a polynomial of at most this degree in the elements of `arrays`, without its constant."""
    found = []
    for scope, scale, core in summands(e, arrays):
        a, b = (core.args[0], core.args[-1]) if core.args else (core, core)
        if core.op == "load" and core.attr in arrays and all(i.reads.isdisjoint(arrays) for i in core.args):
            inner = [Monomial((), ONE, (core,))]
        elif core.op == "mul0" and a.reads.isdisjoint(arrays):
            inner = monomials(a * b, arrays, degree)
        elif degree == 2 and core.op == "pow" and is_number(b, 2):
            inner = _square(monomials(a, arrays, 1), _at_zero(a, arrays))
        elif degree == 2 and core.op == "mul":
            left, right = monomials(a, arrays, 1), monomials(b, arrays, 1)
            inner = [_pair(m, n) for m in left for n in right]
            inner += _scaled(left, _at_zero(b, arrays)) + _scaled(right, _at_zero(a, arrays))
        else:
            raise NotPolynomial
        found += [Monomial(scope + m.scope, scale * m.coefficient, m.elements) for m in inner]
    return found


def _scaled(terms: list[Monomial], factor: Expr) -> list[Monomial]:
    return [] if is_number(factor, 0) else [Monomial(m.scope, m.coefficient * factor, m.elements) for m in terms]


def _pair(m: Monomial, n: Monomial) -> Monomial:
    n = _copy(n)
    return Monomial(m.scope + n.scope, m.coefficient * n.coefficient, m.elements + n.elements)


def _square(terms: list[Monomial], constant: Expr) -> list[Monomial]:
    crossed = [_pair(m, n) for position, m in enumerate(terms) for n in terms[position + 1 :]]
    return [_pair(m, m) for m in terms] + _scaled(crossed, const(2)) + _scaled(terms, 2 * constant)


def factors(e: Expr) -> tuple[float, list[Expr], list[Expr]]:
    """A product as a number, the factors above the line and those below."""
    if e.op == "const" and math.isfinite(e.attr):
        return e.attr, [], []
    if e.op == "neg":
        number, above, below = factors(e.args[0])
        return -number, above, below
    if e.op in ("mul", "div"):
        (m, a, b), (n, c, d) = factors(e.args[0]), factors(e.args[1])
        if e.op == "mul":
            return m * n, a + c, b + d
        if n:
            return m / n, a + d, b + c
    return 1, [e], []


def product(number: float, above: list[Expr], below: list[Expr]) -> Expr:
    above, below = list(above), list(below)
    for factor in [f for f in below if f.low > 0 or f.high < 0]:
        if factor in above:
            above.remove(factor)
            below.remove(factor)
    above = [f ** above.count(f) for f in dict.fromkeys(above)]
    result = math.prod(above, start=const(int(number) if abs(number) < 1e15 and number == int(number) else number))
    return result / math.prod(below, start=ONE) if below else result


def _combination(e: Expr) -> dict[Expr, float]:
    """Numbers times products that have none, with ONE for the constant."""
    result: dict[Expr, float] = defaultdict(float)
    if e.op in ("add", "sub"):
        for sign, arg in zip((1, 1 if e.op == "add" else -1), e.args, strict=True):
            for core, number in _combination(arg).items():
                result[core] += sign * number
        return result
    number, above, below = factors(e)
    if len(above) == 1 and not below and above[0].op in ("add", "sub"):
        return {core: number * n for core, n in _combination(above[0]).items()}
    more, above, under = factors(math.prod(map(_tidy_factor, above), start=ONE))
    return {product(1, above, under + [tidy(f) for f in below]): number * more}


def _is_finite(e: Expr) -> bool:
    return not e.known or math.isfinite(e.low)


def _tidy_factor(e: Expr) -> Expr:
    """Move what does not vary out of a sum or a one-sided branch."""
    if e.op in ("add", "sub"):
        return tidy(e)
    e = rebuild(e, [a if a.op in ("routine", "packed") else tidy(a) for a in e.args])
    if e.op == "sum":
        number, above, below = factors(e.args[2])
        inside, outside = (
            [[f for f in side if (e.attr[0] in f.free) is moves] for side in (above, below)] for moves in (True, False)
        )
        return product(number, *outside) * reduce("sum", e.attr[0], e.args[0], e.args[1], product(1, *inside))
    if e.op == "select" and all(map(_is_finite, e.args[1:])) and any(is_number(side, 0) for side in e.args[1:]):
        taken, value = (e.args[0], e.args[1]) if is_number(e.args[2], 0) else (~e.args[0], e.args[2])
        number, above, below = factors(value)
        fixed = [[f for f in side if f.op == "load" and not f.args] for side in (above, below)]
        rest = [[f for f in side if f not in out] for side, out in zip((above, below), fixed, strict=True)]
        return product(number, *fixed) * select(taken, product(1, *rest), 0)
    return e


def tidy(e: Expr) -> Expr:
    """The same value with like terms collected: `1 + (a - 1)` is `a`, exactly, however small a is."""
    if not e.args or e.op == "load":
        return e
    terms = [(core, number) for core, number in _combination(e).items() if number]
    result = ZERO
    for core, number in sorted(terms, key=lambda term: term[1] < 0):
        _, above, below = factors(core)
        if result is ZERO or number > 0:
            result = result + product(number, above, below)
        else:
            result = result - product(-number, above, below)
    return result
