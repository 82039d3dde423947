"""Finite discrete latents: weigh every value, then draw one."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl.compiler.algebra import CONSTANT, LINEAR, SQUARE, Collector, Polynomial, Statistic
from ppl.compiler.conditionals.elementwise import Elementwise
from ppl.compiler.conditionals.update import Blanket, Run, Update
from ppl.compiler.conditionals.views import View
from ppl.compiler.forward import within_bounds
from ppl.compiler.parts import Part
from ppl.compiler.terms import or_impossible
from ppl.graph.code import Code, Scope, Store, flat_index, loops_in, nest, start_of
from ppl.graph.evaluate import tabulate
from ppl.graph.expr import FALSE, TRUE, ZERO, Array, Expr, Kind, const, reduce, rewriter, substitute, var, walk
from ppl.graph.scalar import choose, clip, exp, floor, log, maximum, select, to_int, total

_UNROLLED = 8  # up to this many values are written out, so that the loop over elements can be vectorised


def count_of(array: Array) -> int:
    return int(array.bounds[1] - array.bounds[0]) + 1


def draw_from_logs(code: Code, logs: Array) -> Expr:
    """An index in proportion to exp(logs); -1 if none has any weight."""
    weights, count = Array("weights", logs.shape), logs.size
    k = var("k", 0, count)
    top = code.let(reduce("max", k, 0, count, logs[k]))
    with code.loop(count) as j:
        code.set(weights[j], exp(logs[j] - top))
    return code.let(to_int(code.call("discrete.pick", start_of(weights, writes=False), count)), bounds=(-1, count - 1))


def digits(number: Expr, arrays: list[Array]) -> list[Expr]:
    """The values, one within each array's bounds, that a number stands for."""
    values = []
    for array in arrays[:0:-1]:
        values.append(int(array.bounds[0]) + number % count_of(array))
        number = number // count_of(array)
    return [int(arrays[0].bounds[0]) + number, *values[::-1]]


def number_of(values: list[Expr], arrays: list[Array]) -> Expr:
    return flat_index([v - int(a.bounds[0]) for v, a in zip(values, arrays, strict=True)], list(map(count_of, arrays)))


class Stepped(NamedTuple):
    """A part that is `before` while x is below the edge, and `after` from there on."""

    view: View
    part: Part
    edge: Expr
    after: Expr
    before: Expr


def _plain_tests(x: Expr, e: Expr) -> Expr | None:
    """Rewrites towards comparisons of x itself."""
    if x.attr in e.reads and e.op in ("maximum", "minimum"):
        small, large = e.args if e.op == "maximum" else e.args[::-1]
        return select(small < large, *e.args[::-1])
    for side in e.args if e.op in ("lt", "le") else ():
        if side.op == "select" and x in side.args[1:]:  # one of several change points
            return select(side.args[0], *[substitute(e, {side: value}) for value in side.args[1:]])
    return None


class Enumerate(Elementwise):
    """The same element of one or several latents. A change point costs one pass for all of its values.

    `steps` are constant in x on each side of their edge, and `others` are all the remaining parts.
    Of those, `ramps` are at most quadratic on each side, and `weighed` must be evaluated for every value.
    """

    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        self.count = math.prod(map(count_of, blanket.arrays))
        found = [s for view in self.element.views for part in view.parts if (s := self._as_step(view, part))]
        self.steps = [s for s in found if self.x.attr not in s.after.reads | s.before.reads]
        self.ramps = [s for s in found if not any(s is step for step in self.steps)]
        self.others, self.weighed = self._without(self.steps), self._without(found)
        self.how = f"exact draws, by weighing {'its' if len(self.names) == 1 else 'their'} {self.count:,} values"
        self.how += " in one pass" * (bool(found) and self.one_pass)

    def _without(self, steps: list[Stepped]) -> list[tuple[View, list[Part]]]:
        taken = {step.part for step in steps}
        left = [(view, [part for part in view.parts if part not in taken]) for view in self.element.views]
        return [(view, parts) for view, parts in left if parts]

    @property
    def one_pass(self) -> bool:
        return not self.blanket.hidden_by and not any(loops_in(view.scope) for view, _ in self.weighed)

    def _as_step(self, view: View, part: Part) -> Stepped | None:
        if len(self.names) > 1 or self.count <= _UNROLLED or self.blanket.hidden_by or not loops_in(view.scope):
            return None
        value = rewriter(functools.partial(_plain_tests, self.x))(part.log_value)
        tests = [e for e in walk(value) if e.op in ("lt", "le") and self.x.attr in e.reads and e.free <= value.free]
        found = {test: self._threshold(test) for test in tests}
        edges = {edge for edge, _ in filter(None, found.values())}
        if len(edges) != 1:
            return None
        rising = {test: outcome[1] for test, outcome in found.items() if outcome}
        after, before = (
            substitute(value, {t: TRUE if up is reached else FALSE for t, up in rising.items()})
            for reached in (True, False)
        )
        quadratic = set(self._powers(after) | self._powers(before)) <= {CONSTANT, LINEAR, SQUARE}
        return Stepped(view, part, edges.pop(), after, before) if quadratic else None

    def _powers(self, e: Expr) -> Polynomial:
        """Of the distance from the current value, so that they do not cancel where the mass is."""
        distance = Array("distance", ())[()]
        return Collector(distance)(substitute(e, {self.x: self.current + distance}))

    def _threshold(self, test: Expr) -> tuple[Expr, bool] | None:
        """The least x on the far side of a comparison, and whether the comparison holds there."""
        gap = Collector(self.x)(test.args[1] - test.args[0])
        if not set(gap) <= {CONSTANT, LINEAR} or gap.get(LINEAR, ZERO).bounds not in ((1, 1), (-1, -1)):
            return self._threshold_in_table(test)
        rising = gap[LINEAR].low > 0
        tie = -gap.get(CONSTANT, ZERO) if rising else gap.get(CONSTANT, ZERO)
        return to_int(-floor(-tie) if (test.op == "le") == rising else floor(tie) + 1), rising

    def _threshold_in_table(self, test: Expr) -> tuple[Expr, bool] | None:
        """For a comparison of data with data that rise with x: `year[t] < year[x]`."""
        rising, value = self.x.attr in test.args[1].reads, var("x", int(self.x.low), int(self.x.high) + 1)
        other, own = (substitute(side, {self.x: value}) for side in test.args[:: 1 if rising else -1])
        if not (own.static and other.static) or own.free != {value} or value in other.free or len(other.free) != 1:
            return None
        (row,), table = other.free, tabulate(own, [value]).astype(float)
        if not (np.diff(table) >= 0).all():
            return None
        places = np.searchsorted(table, tabulate(other, [row]), "left" if (test.op == "le") == rising else "right")
        return Array.of("", places + int(self.x.low))[row - int(row.low)], rising

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        density = self.density(code, self.weighed)
        quick = [self.element.quick(code, step.view) for step in self.steps + self.ramps]
        arrays, short = self.blanket.arrays, self.count <= _UNROLLED and not self.blanket.hidden_by
        with self.each(code, run, lanes=short) as body:
            old = body.let(number_of([array[self.element.index] for array in arrays], arrays))
            if short:
                logs = [body.let(density(body, *digits(const(k), arrays))) for k in range(self.count)]
                new, log_at = _draw_unrolled(body, logs), lambda k: choose(k, logs)
            else:
                table = Array("logs", (self.count,))
                with body.loop(self.count) as k:
                    body.set(table[k], density(body, *digits(k, arrays)))
                if quick:
                    self._add_steps(body, table, quick)
                new, log_at = draw_from_logs(body, table), table.__getitem__  # type: ignore[assignment]
            _settle(body, run, [array[self.element.index] for array in arrays], old, new, log_at)

    def _add_steps(self, code: Code, table: Array, quick: list[tuple[Scope, dict[Expr, Expr]]]) -> None:
        """Running sums from each end. They are never subtracted, so an infinite term does no harm."""
        low, count = int(self.array.bounds[0]), self.count
        items, sums = [], dict[tuple[bool, Statistic], Array]()
        for step, (scope, values) in zip(self.steps + self.ramps, quick, strict=True):
            place = clip(substitute(step.edge, values) - low, 0, count)
            for backward, side in ((False, step.after), (True, step.before)):
                for statistic, coefficient in self._powers(side).items():
                    if (backward, statistic) not in sums:
                        sums[backward, statistic] = code.zeros("steps", (count + 1,))
                    target = sums[backward, statistic][place]
                    items.append((scope, [Store(target, substitute(coefficient, values), add=True)]))
        code.extend(nest(items))
        running = {key: code.let(0.0) for key in sums}
        with code.loop(count) as k:
            for (backward, statistic), array in sums.items():
                here = array[count - k if backward else k]
                code.set(running[backward, statistic], running[backward, statistic] + here)
                code.set(here, running[backward, statistic])
        with code.loop(count) as k:
            distance = k + low - self.current
            gained = total(array[k + int(backward)] * s.of(distance) for (backward, s), array in sums.items())
            code.set(table[k], or_impossible(table[k] + gained))


def _draw_unrolled(code: Code, logs: list[Expr]) -> Expr:
    if len(logs) == 2:
        odds, u = code.let(exp(logs[0] - logs[1])), code.call("random.uniform")
        return code.let(select(odds >= 0, u * odds < 1 - u, -1), Kind.INT)
    top = code.let(functools.reduce(maximum, logs))
    reached = [code.let(weight) for weight in itertools.accumulate(exp(value - top) for value in logs)]
    threshold = code.let(code.call("random.uniform") * reached[-1])
    return code.let(select(threshold > 0, total(r < threshold for r in reached[:-1]), -1), Kind.INT)


def _settle(code: Code, run: Run, elements: list[Expr], old: Expr, new: Expr, log_at: Callable[[Expr], Expr]) -> None:
    chosen = code.let(select(new < 0, old, new))
    with code.when(run.checking):
        code.add(run.change, log_at(chosen) - log_at(old))
    for element, value in zip(elements, digits(chosen, [e.attr for e in elements]), strict=True):
        code.set(element, value)


def elements_of(blanket: Blanket) -> list[Expr]:
    found = [(v.array, np.unravel_index(slot, v.array.shape)) for v in blanket.latents for slot in v.slots]
    return [array[tuple(map(int, index))] for array, index in found]


class Joint(Update):
    """Every element of a few latents at once, so that no constraint between them can trap the chain."""

    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        self.elements = elements_of(blanket)
        self.count = math.prod(count_of(e.attr) for e in self.elements)
        self.how = f"exact joint draws, by weighing all {self.count:,} combinations"

    def emit(self, code: Code, run: Run) -> None:
        arrays, table = [e.attr for e in self.elements], Array("logs", (self.count,))
        old = code.let(number_of(self.elements, arrays))
        with code.loop(self.count) as k:
            for element, value in zip(self.elements, digits(k, arrays), strict=True):
                code.set(element, value)
            code.set(table[k], self.blanket.whole_density(code))
        _settle(code, run, self.elements, old, draw_from_logs(code, table), table.__getitem__)


class Pairs(Update):
    """Metropolis moves of two elements at once, for latents that an equality ties but that are too many to weigh."""

    how, exact = "Metropolis moves of pairs of elements, since a constraint ties them", False

    def _pick(self, code: Code) -> Expr:
        size = sum(array.size for array in self.blanket.arrays)
        return code.let(to_int(floor(code.call("random.uniform") * size)), bounds=(0, size - 1))

    def _step(self, code: Code) -> Expr:
        length = to_int(floor(code.call("random.uniform") ** -0.7))
        return code.let(length * select(code.call("random.uniform") < 0.5, 1, -1))

    def _places(self, position: Expr) -> list[tuple[Expr, Expr]]:
        """For each latent: whether the position is in it, and the element there."""
        places, first = [], 0
        for array in self.blanket.arrays:
            strides = [math.prod(array.shape[axis + 1 :]) for axis in range(len(array.shape))]
            index = tuple((position - first) // stride % n for stride, n in zip(strides, array.shape, strict=True))
            places.append(((position >= first) & (position < first + array.size), array[index]))
            first += array.size
        return places

    def _write(self, code: Code, position: Expr, value: Expr) -> None:
        for inside, element in self._places(position):
            with code.when(inside):
                code.set(element, within_bounds(element.attr, value))

    def _read(self, code: Code, position: Expr) -> Expr:
        return code.let(total(select(inside, element, 0) for inside, element in self._places(position)))

    def emit(self, code: Code, run: Run) -> None:
        before = code.let(self.blanket.whole_density(code))
        with code.loop(min(4 * sum(array.size for array in self.blanket.arrays), 400)):
            a, b = self._pick(code), self._pick(code)
            x, y, kind = self._read(code, a), self._read(code, b), code.call("random.uniform")
            step, other = self._step(code), self._step(code)
            new_x = code.let(select(kind < 0.25, y, x + step))
            new_y = code.let(select(kind < 0.25, x, y + select(kind < 0.7, -step, select(kind < 0.8, step, other))))
            self._write(code, a, new_x)
            self._write(code, b, new_y)
            gain = code.let(self.blanket.whole_density(code) - before)
            whole = a.ne(b) & self._read(code, a).eq(new_x) & self._read(code, b).eq(new_y)
            accepted = code.let(whole & (log(code.call("random.uniform")) < gain))
            with code.when(~accepted):
                self._write(code, a, x)
                self._write(code, b, y)
            code.set(before, before + select(accepted, gain, 0.0))
            code.add(run.change, select(accepted, gain, 0.0))
