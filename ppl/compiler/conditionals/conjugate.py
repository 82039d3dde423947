"""An element's blanket collected into sufficient statistics: a closed form if they are a family's.

If they are not, a slice step still needs only one pass over each plate that could be collected.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator

from ppl.compiler.algebra import CONSTANT, LINEAR, SQUARE, Collector, Statistic, log_of, tidy
from ppl.compiler.conditionals.elementwise import Elementwise, plain_bounds
from ppl.compiler.conditionals.families import Natural, family_of
from ppl.compiler.conditionals.update import Blanket, Formula, Run
from ppl.compiler.conditionals.views import View
from ppl.compiler.forward import within_bounds
from ppl.compiler.parts import Part, summed
from ppl.distributions.derived import Truncated
from ppl.distributions.discrete import Poisson
from ppl.graph.code import Code, Statement, Store, loops_in, nest
from ppl.graph.distribution import Distribution
from ppl.graph.expr import REDUCTIONS, TRUE, ZERO, Array, Expr, Kind, apply, const, is_number, substitute, walk
from ppl.graph.scalar import INF, exp, log, mul0, select, sqrt, to_int, total

Contribution = tuple[View, Expr]
_OPS = {"max": "maximum", "min": "minimum"}


class Collected(Elementwise):
    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        self.collect = Collector(self.x)
        self._collect_all(expand=True)
        if self.family is None:
            self.obstacle, self.rival = self._misfit()
            self._collect_all(expand=False)
        self.exact = self.family is not None
        if self.family:
            truncated = isinstance(self.formulas()[0].distribution, Truncated)
            which = f"{'truncated ' * truncated}{self.family.name} conditional"
            power = "square" if self.family.power == 2 else f"power {self.family.power:g}"
            self.how = "exact draws from " + (
                f"its {which}" if self.family.power == 1 else f"the {which} of its {power}"
            )
        else:
            self.how = "slice sampling on " + ("its blanket" if self.left_over else "its sufficient statistics")

    def _collect_all(self, expand: bool) -> None:
        self.coefficients: dict[Statistic, list[Contribution]] = defaultdict(list)
        self.limits: dict[str, list[Contribution]] = {"max": [], "min": []}  # lower bounds, and upper ones
        self.left_over: list[tuple[View, list[Part]]] = []
        self.statistics_of: dict[Part, set[Statistic]] = {}
        for view in self.element.views:
            rest = [part for part in view.parts if not self._absorb(view, part, expand)]
            self.left_over += [(view, rest)] if rest else []
        self._cancel()
        self.bounded = (bool(self.limits["max"]) or self.x.low > 1e-300, bool(self.limits["min"]))
        self.family = None if self.left_over else family_of(self.x, set(self.coefficients), self.bounded)

    def _cancel(self) -> None:
        """Drop each statistic whose coefficients sum to zero in every view."""
        for statistic, found in list(self.coefficients.items()):
            sums = [total(c for other, c in found if other is view) for view in dict(found)]
            if statistic.atoms and all(is_number(tidy(value), 0) for value in sums):
                del self.coefficients[statistic]

    def _misfit(self) -> tuple[Part | None, Part | None]:
        """A part that no family has; failing that, the first that rules out what an earlier one allows, and that."""

        def fit(*parts: Part) -> bool:
            if any(part not in self.statistics_of for part in parts):
                return False
            statistics = {s for part in parts for s in self.statistics_of[part] if s in self.coefficients}
            return family_of(self.x, statistics, self.bounded, proper=False) is not None

        parts = [part for view in self.element.views for part in view.parts]
        for part in parts:
            if not fit(part):
                return part, None
        for count, part in enumerate(parts):
            if not fit(*parts[: count + 1]):
                return part, next((other for other in parts[:count] if not fit(other, part)), None)
        return parts[-1] if parts else None, None

    def _absorb(self, view: View, part: Part, expand: bool) -> bool:
        if part.required:
            bounds = self._bounds_from(part.core)
            for side, value in bounds or ():
                self.limits[side].append((view, value))
            if bounds is not None:
                self.statistics_of[part] = set()
            return bounds is not None
        polynomial = {s: c for s, c in self.collect(part.value).items() if s != CONSTANT}
        variables = {loop.var for loop in loops_in(view.scope)}
        if any(atom.free & variables for s in polynomial for atom in s.atoms):
            return False
        # A small residual is a difference of large statistics. Only a quadratic can be centred to keep its digits.
        residual = len(polynomial) > 1 and any(e.op == "pow" and self.x.attr in e.reads for e in walk(part.core))
        if residual and not expand and not set(polynomial) <= {LINEAR, SQUARE}:
            return False
        self.statistics_of[part] = set(polynomial)
        for statistic, coefficient in polynomial.items():
            self.coefficients[statistic].append((view, coefficient))
        return True

    def _bounds_from(self, condition: Expr) -> list[tuple[str, Expr]] | None:
        negated = condition.op == "not"
        comparison = condition.args[0] if negated else condition
        if comparison.op not in ("lt", "le"):
            return self._bounds_by_case(condition)
        small, large = comparison.args[:: -1 if negated else 1]
        if small.high == -INF.low and set(self.collect(large)) <= {CONSTANT, log_of(self.x)}:
            return []  # a positive multiple of a positive-definite matrix is one too
        gap = self.collect(large - small)
        if len(gap) == 1 and self.x.low > 0 and not next(iter(gap)).atoms:
            return []  # only the sign of a coefficient matters
        strict = (comparison.op == "lt") != negated
        if not set(gap) <= {CONSTANT, LINEAR} or (self.x.kind is not Kind.REAL and strict):
            return None
        slope = gap.get(LINEAR, ZERO)
        edge = tidy(-gap.get(CONSTANT, ZERO) / slope)
        sides = [("max", select(slope > 0, edge, -INF)), ("min", select(slope < 0, edge, INF))]
        return [(side, value) for side, value in sides if not (value.known and abs(value.low) == INF.low)]

    def _bounds_by_case(self, condition: Expr) -> list[tuple[str, Expr]] | None:
        """For a condition in which something else decides which comparison must hold: `(x > 0) == y`."""
        inner = condition.args[0] if condition.op == "not" else condition
        others = [arg for arg in inner.args if self.x.attr not in arg.reads]
        if inner.op not in ("eq", "or") or not others or others[0].kind is Kind.REAL or others[0].bounds != (0, 1):
            return None
        bounds = []
        for value in (0, 1):
            case = substitute(condition, {others[0]: value})
            found = self._bounds_from(case) if self.x.attr in case.reads else []
            if found is None:
                return None
            bounds += [(side, select(others[0].eq(value), edge, REDUCTIONS[side])) for side, edge in found]
        return bounds

    def _symbolic(self, start: Expr, contributions: list[Contribution], op: str = "sum") -> Expr:
        for view, value in contributions:
            start = apply(_OPS.get(op, "add"), start, summed(view.scope, value, op))
        return tidy(start)

    def _wanted(self, naturals: list[Natural]) -> Iterator[tuple[Expr, list[Contribution], str]]:
        """Each parameter, then each bound, as a starting value and what to combine with it."""
        for p in naturals:
            yield const(p.offset), [(view, p.scale * c) for view, c in self.coefficients.get(p.statistic, [])], "sum"
        for op, start in zip(_OPS, plain_bounds(self.array), strict=True):
            yield start, self.limits[op], op

    def formulas(self) -> list[Formula]:
        if self.family is None:
            return []
        *values, low, high = [self._symbolic(*wanted) for wanted in self._wanted(self.family.naturals)]
        return [Formula(self.current**self.family.power, self.family.build(values, low, high))]

    def _gatherer(self, code: Code, naturals: list[Natural]) -> Callable[[Code], list[Expr]]:
        """Scatter now, in one pass, what is indexed by data or latents. The result finishes one element's values."""
        wanted, scattered = list(self._wanted(naturals)), defaultdict(list)
        tables: dict[int, Array] = {}

        def combine(target: Expr, value: Expr, op: str) -> Statement:
            return Store(target, value, add=True) if op == "sum" else Store(target, apply(_OPS[op], target, value))

        for number, (start, contributions, op) in enumerate(wanted):
            for view, value in [c for c in contributions if c[0].index is not None]:
                if number not in tables:
                    tables[number] = Array("statistic", self.array.shape)
                    code.fill(tables[number], 0.0 if op == "sum" else start)
                scattered[view].append(combine(tables[number][view.index], tidy(value), op))
        code.extend(nest([(view.whole, stores) for view, stores in scattered.items()]))
        looped = {v: None for _, found, _ in wanted for v, _ in found if v.index is None and loops_in(v.scope)}
        quick = {view: self.element.quick(code, view) for view in looped}

        def finish(body: Code) -> list[Expr]:
            values, stores = [], defaultdict(list)
            for number, (start, contributions, op) in enumerate(wanted):
                value = self._symbolic(start, [c for c in contributions if not loops_in(c[0].scope)], op)
                if number in tables:
                    value = apply(_OPS.get(op, "add"), value, tables[number][self.element.index])
                values.append(
                    value
                    if value.known and not any(c[0] in quick for c in contributions)
                    else body.let(value, Kind.REAL)
                )
                for view, term in [c for c in contributions if c[0] in quick]:
                    stores[view].append(combine(values[-1], substitute(tidy(term), quick[view][1]), op))
            body.extend(nest([(quick[view][0], block) for view, block in stores.items()]))
            return values

        return finish

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        naturals = self.family.naturals if self.family else [Natural(s, 0, 1) for s in self.coefficients]
        finish, rest = self._gatherer(code, naturals), self.density(code, self.left_over)
        symbolic = [self._symbolic(*wanted) for wanted in self._wanted(naturals)]
        surely_valid = self.family is not None and self.family.valid(symbolic[:-2], *symbolic[-2:]) is TRUE
        with self.each(code, run, lanes=surely_valid) as body:
            *values, low, high = finish(body)
            valid = TRUE if surely_valid else ~TRUE
            if self.family:
                valid = valid if surely_valid else body.let(self.family.valid(values, low, high))
                with body.when(valid):
                    self._draw(body, run, self.family.build(values, low, high), power=self.family.power)
            # A closed form that is improper for these values (no rate, say) may still be proper between its bounds.
            with body.when(~valid):
                weights = {p.statistic: (v - p.offset) / p.scale for p, v in zip(naturals, values, strict=True)}
                origin = body.let(self.current)

                def density(code: Code, x: Expr) -> Expr:
                    return select((x >= low) & (x <= high), self._at(weights, x, origin) + rest(code, x), -INF)

                self.slice(body, run, density)

    def _at(self, weights: dict[Statistic, Expr], x: Expr, origin: Expr) -> Expr:
        """Powers are taken as differences from the origin, so that large values do not cancel."""
        values = {s: substitute(s.of(self.x), {self.x: x}) for s in weights}
        terms = {s: mul0(weight, values[s]) for s, weight in weights.items()}
        if SQUARE in terms:
            slope = weights.get(LINEAR, ZERO) + 2 * weights[SQUARE] * origin
            terms |= {SQUARE: (x - origin) * (slope + weights[SQUARE] * (x - origin)), LINEAR: ZERO}
        return total(terms.values())

    def _draw(self, code: Code, run: Run, dist: Distribution, shift: Expr = ZERO, power: float = 1) -> None:
        """`dist` is the distribution of `(x - shift) ** power`."""
        drawn = code.let(dist.draw(code))  # which forgets the bounds of the formula: rounding can overstep them
        drawn = sqrt(drawn) if power == 2 else drawn ** (1 / power)
        drawn = drawn if self.x.kind is Kind.REAL else to_int(drawn) + shift
        new = code.let(within_bounds(self.array, drawn), bounds=self.array.bounds)

        def log_density(x: Expr) -> Expr:
            return getattr(dist, "base", dist).log_density((x - shift) ** power) + (power - 1) * log(x)

        with code.when(run.checking):
            code.add(run.change, log_density(new) - log_density(self.current))
        code.set(self.current, new)


class ShiftedPoisson(Collected):
    """A Poisson count with a binomial child: the count that the child missed is Poisson again."""

    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        direct = not self.left_over and not any(loops_in(view.scope) for view in self.element.views)
        totals = {s: self._symbolic(ZERO, found) for s, found in self.coefficients.items()} if direct else {}
        self.log_rate = totals.pop(LINEAR, None)
        others = [(s, c) for s, c in totals.items() if c.bounds != (0, 0)]
        self.exact = False
        if (
            self.log_rate is not None
            and len(others) == 1
            and others[0][1].bounds == (-1, -1)
            and not self.limits["min"]
        ):
            atoms = others[0][0].atoms
            if len(atoms) == 1 and atoms[0].op == "lgamma":
                self.seen = self.x + 1 - atoms[0].args[0]
                bounds = [value for _, value in self.limits["max"]]
                self.exact = self.x.attr not in self.seen.reads and self.x.bounds == (0, 2**53) and self.seen.low >= 0
                self.exact &= all(tidy(b - self.seen).bounds == (0, 0) for b in bounds)
        self.how, self.obstacle, self.rival = "exact draws from its shifted Poisson conditional", None, None

    def formulas(self) -> list[Formula]:
        assert self.log_rate is not None
        return [Formula(self.current - self.seen, Poisson(exp(self.log_rate)))]

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        with self.each(code, run) as body:
            self._draw(body, run, self.formulas()[0].distribution, self.seen)
