"""Birth and death at any position of the arrays that share a length k, and split and merge.

All four are one edit between a small state, with k, and a large one, with k + 1. Its log ratio is written for
the way up; the way down computes the same quantities from the large state and changes the sign.

A birth inserts an empty place, which the stages fill. A simplex gets a weight v ~ Beta(1, n) there, and its n
other weights shrink by 1 - v: the Jacobian is (1 - v)^(n - 1).

A split (Richardson and Green, 1997) makes two elements of one. A share a of the weight w goes to the new one,
with Jacobian w. On its free scale each value x becomes x - a d and x + (1 - a) d, which keeps the weighted mean
and has Jacobian 1. For components a ~ Beta(2, 2); for segments it is the new one's share of the length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from ppl.compiler.forward import within_bounds
from ppl.graph.code import Code, Loop, Scope, guards_in
from ppl.graph.expr import ZERO, Expr, Kind, reduce, var
from ppl.graph.model import Latent
from ppl.graph.scalar import INF, all_of, clip, exp, log, maximum, minimum, select, sqrt, sum_over
from ppl.graph.tensor import Tensor
from ppl.inference.jumps.births import from_free, in_bounds, pick, to_free, uniform
from ppl.inference.jumps.changes import claim
from ppl.inference.jumps.ledger import ORIGIN, SURVIVES, TAG, Ledger
from ppl.inference.jumps.lists import Lists, Member
from ppl.inference.jumps.move import Edit
from ppl.inference.jumps.structure import extent_of

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


def _at(index: tuple[Expr, ...], axis: int, i: Expr) -> tuple[Expr, ...]:
    return (*index[:axis], i, *index[axis + 1 :])


class Growth:
    """`redrawn` latents are proposed whole by a stage, so the edit leaves them alone."""

    def __init__(self, ledger: Ledger, lists: Lists, redrawn: Collection[Latent], split: bool) -> None:
        self.ledger, self.lists, self.split, self.redrawn = ledger, lists, split, redrawn
        self.members = [m for m in lists.members if m.latent not in redrawn]
        self.leader = lists.leader if lists.leader in self.members else None
        self.divided = [m for m in self.members if split and lists.splittable(m)]
        self.shortest = lists.shortest
        self.code = Code()

    def edit(self, tries: int = 1) -> Edit:
        code, k, control = self.code, self.lists.k, self.lists.control
        self.gain, self.valid = code.let(0.0), code.let(True)
        self.up = code.let(uniform(code) < 0.5)
        wanted = code.let(k + select(self.up, 1, -1), Kind.INT)
        self.small = code.let(minimum(k, wanted), Kind.INT, control.array.bounds)
        self.count = self.small + self.shortest
        fewest = int(self.split and not self.lists.segments)
        with code.when(in_bounds(control.array, wanted) & (self.count >= fewest)):
            code.set(self.ledger.kind, select(self.up, 0, 1))
            claim(code, self.ledger, control, k)
            self._choose()
            with code.when(self.up):
                self._shift()
            code.set(k, self.small + 1)
            self._convert()
            with code.when(~self.up):
                self._shift()
            self._relabel()
            code.set(k, wanted)
        ratio = select(self.valid, select(self.up, self.gain, -self.gain), -INF)
        kinds = [f"{kind} ({control.name})" for kind in (("split", "merge") if self.split else ("birth", "death"))]
        return Edit.of(kinds, self.ledger.structure.program.kernel(self.ledger.with_prelude(code), ratio), tries)

    def _choose(self) -> None:
        """Where the new element is in the large state; for a split, where its partner is, and its share."""
        code, leader = self.code, self.leader
        self.place = code.let(pick(code, self.count + 1), Kind.INT)
        self.rank = code.let(self.place, Kind.INT)
        self.side = pick(code, 2)
        self.spread = code.let(exp(3 * uniform(code) - 2.5))
        self.share = code.let(0.5)
        if leader and leader not in self.divided:
            self._lead(leader)
        if self.split and not self.lists.segments:
            self.partner = code.let(pick(code, self.count), Kind.INT)
            if leader:
                code.set(self.place, self.partner + 1)
                code.set(self.rank, self.place)
            code.set(self.partner, self.partner + (self.partner >= self.place))

    def _lead(self, leader: Member) -> None:
        code, array = self.code, leader.latent.array
        self.value = code.let(array[self.place], array.kind, array.bounds)
        with code.inside(tuple(guards_in(leader.site.scope))):
            with code.when(self.up):
                code.set(self.value, within_bounds(array, leader.base.draw(code)))
            j = var("j", 0, array.size)

            def over_others(op: str, body: Expr, otherwise: Expr) -> Expr:
                other = select(self.up, j < self.count, j.ne(self.place))
                return reduce(op, j, 0, self.count + 1, select(other, body, otherwise))

            code.set(self.rank, over_others("sum", array[j] < self.value, ZERO))
            code.add(self.gain, -leader.base.log_density_anywhere(Tensor.scalar(self.value)))
            if leader.is_ordered:
                code.set(self.place, select(self.up, self.rank, self.place))
                code.add(self.gain, -log(self.count + 1))
            if self.split and math.isfinite(array.bounds[1] - array.bounds[0]):
                left = maximum(over_others("max", select(array[j] < self.value, array[j], -INF), -INF), array.bounds[0])
                right = minimum(over_others("min", select(array[j] > self.value, array[j], INF), INF), array.bounds[1])
                before = clip((self.value - left) / maximum(right - left, 1e-300), 0.01, 0.99)
                code.set(self.share, select(self.side.eq(0), before, 1 - before))

    def _new(self, member: Member, axis: int) -> Expr:
        """The index of the new element. A longer array has it on either side of the shortest one's."""
        more = member.axes[axis] - self.shortest
        if member in self.lists.segments and self.leader:
            return self.rank + (self.side if more > 0 else 0)
        return self.place + self.side * more if more > 0 and not self.split else self.place

    def _partner(self, member: Member) -> Expr:
        return self.rank + 1 - self.side if self.lists.segments else self.partner

    def _shift(self) -> None:
        """Opens the new places on the way up, and closes them on the way down."""
        code, ledger = self.code, self.ledger
        for member in self.members:
            array = member.latent.array
            for axis in member.axes:
                last, new = array.shape[axis] - 1, self._new(member, axis)
                with code.elements(_at(array.shape, axis, 1)) as index:  # type: ignore[arg-type]
                    with code.loop(maximum(last - new, 0)) as step:
                        i = select(self.up, last - step, new + step)
                        to, source = array[_at(index, axis, i)], array[_at(index, axis, i + select(self.up, -1, 1))]
                        code.set(to, source)
                        for row in (TAG, ORIGIN):
                            code.set(ledger.cell(row, to), ledger.cell(row, source))
                    with code.when(new <= last):
                        emptied = array[_at(index, axis, select(self.up, new, last))]
                        code.set(ledger.cell(TAG, emptied), 0)
                        code.set(ledger.cell(ORIGIN, emptied), -1)

    @contextmanager
    def _rows(self, member: Member, axis: int) -> Iterator[tuple[Expr, ...]]:
        """Each line of the member along this axis that exists in both states."""
        index = member.site.value.body.args
        frames: Scope = tuple(f for f in extent_of(member.site) if not (isinstance(f, Loop) and f.var is index[axis]))
        old = [index[other].ne(self._new(member, other)) for other in member.axes if other != axis]
        with self.code.inside((*frames, all_of(old))):
            yield index

    def _settle(self, element: Expr, tag: Expr) -> None:
        """The edit itself accounts for this element, so that no stage proposes it in either direction."""
        code, ledger = self.code, self.ledger
        code.set(ledger.cell(TAG, element), tag)
        with code.when(~self.up):
            code.set(ledger.fate_of_origin(element), SURVIVES)

    def _convert(self) -> None:
        """The arrays are laid out as in the large state here."""
        code, leader = self.code, self.leader
        weights = [m for m in self.members if m.is_simplex]
        vectors = [m for m in weights if len(m.latent.array.shape) == 1 and self.split and not self.lists.segments]
        shared = next(iter(vectors), None)
        for member in weights:
            self._resize(member, member is shared)
        for member in self.divided:
            self._divide(member)
        if leader and leader not in self.divided:
            with self._rows(leader, 0):
                code.set(leader.latent.array[self.place], self.value)
                self._settle(leader.latent.array[self.place], self.ledger.tag_of(leader.latent, leader.site))
        if leader and leader.is_ordered:
            with self._rows(leader, 0) as index:
                self._retag(leader, index)

    def _retag(self, member: Member, index: tuple[Expr, ...]) -> None:
        tag = self.ledger.tag_of(member.latent, member.site) - select(self.up, 0, self.ledger.unit)
        with self.code.loop(member.site.value.shape[0]) as j:
            self.code.set(self.ledger.cell(TAG, member.latent.array[(*index[:-1], j)]), tag)

    def _resize(self, member: Member, split: bool) -> None:
        code, array = self.code, member.latent.array
        axis = len(array.shape) - 1
        with self._rows(member, axis) as index:
            n, place = self.small + member.axes[axis], self._new(member, axis)
            new = array[_at(index, axis, place)]
            if split:
                partner = array[_at(index, axis, self._partner(member))]
                whole = code.let(partner + select(self.up, 0.0, new))
                code.set(self.share, new / whole)
                with code.when(self.up):
                    a, b = code.call("random.gamma", 2.0), code.call("random.gamma", 2.0)
                    code.set(self.share, a / (a + b))
                code.set(new, within_bounds(array, whole * self.share))
                code.set(partner, within_bounds(array, select(self.up, whole * (1 - self.share), whole)))
                code.add(self.gain, self.weight_split_jacobian(whole) - log(6 * self.share * (1 - self.share)))
            else:
                others = sum_over(n + 1, lambda j: select(j.eq(place), 0.0, array[_at(index, axis, j)]))
                rest = code.let(select(self.up, exp(log(uniform(code)) / n), others))
                with code.loop(n + 1) as j:
                    weight = array[_at(index, axis, j)]
                    code.set(weight, within_bounds(array, select(self.up, weight * rest, weight / rest)))
                code.set(new, within_bounds(array, 1 - rest))
                code.add(self.gain, self.weight_birth_jacobian(rest, n) - log(n) - (n - 1) * log(rest))
            self._settle(new, ZERO)
            self._retag(member, index)

    def _divide(self, member: Member) -> None:
        code, array, (axis,) = self.code, member.latent.array, member.axes
        with self._rows(member, axis) as index:
            new, partner = (array[_at(index, axis, i)] for i in (self._new(member, axis), self._partner(member)))
            sd = code.let(self.spread * self._scale(member, index, axis))
            kept, gap = code.let(to_free(array, partner)), code.let(to_free(array, new) - to_free(array, partner))
            whole = code.let(select(self.up, kept, kept + self.share * gap))
            with code.when(self.up):
                z = code.call("random.normal")
                code.set(gap, sd * (abs(z) if member.is_ordered else z))
            one, old, young = (from_free(array, whole + step * gap) for step in (0, -self.share, 1 - self.share))
            code.set(partner, within_bounds(array, select(self.up, old.value, one.value)))
            code.set(new, within_bounds(array, young.value))
            code.add(self.gain, self.value_split_jacobian(one.log_jacobian, old.log_jacobian, young.log_jacobian))
            code.add(self.gain, 0.5 * (gap / sd) ** 2 + log(sd) + _HALF_LOG_TAU - math.log(2) * member.is_ordered)
            self._settle(new, self.ledger.tag_of(member.latent, member.site))

    def _scale(self, member: Member, index: tuple[Expr, ...], axis: int) -> Expr:
        """How far apart the elements were in warm-up."""
        array, fits = member.latent.array, self.ledger.fits
        n = array.shape[axis]

        def cells(j: Expr) -> Expr:
            return array[_at(index, axis, j)]

        def average(f: Callable[[Expr], Expr]) -> Expr:
            count = sum_over(n, lambda j: fits.known(cells(j)))
            return sum_over(n, lambda j: select(fits.known(cells(j)), f(cells(j)), 0.0)) / maximum(count, 1)

        centre = self.code.let(average(fits.mean))
        variance = self.code.let(average(lambda x: fits.sd(x) ** 2 + (fits.mean(x) - centre) ** 2))
        return select(variance > 0, sqrt(variance), 1.0)

    def _relabel(self) -> None:
        """Labels follow their components. One that is in use cannot die."""
        code = self.code
        for latent in [v for v in self.lists.labels if v not in self.redrawn]:
            for site in latent.sites:
                with code.inside(extent_of(site)):
                    z = site.value.body
                    moved = code.let(z + select(z >= self.place, select(self.up, 1, -1), 0), Kind.INT)
                    with code.when(~in_bounds(site.array, moved) | (~self.up & z.eq(self.place))):
                        code.set(self.valid, False)
                    code.set(z, within_bounds(site.array, moved))

    @staticmethod
    def weight_birth_jacobian(rest: Expr, n: Expr) -> Expr:
        return (n - 1) * log(rest)

    @staticmethod
    def weight_split_jacobian(whole: Expr) -> Expr:
        return log(whole)

    @staticmethod
    def value_split_jacobian(one: Expr, old: Expr, young: Expr) -> Expr:
        """From the log Jacobians of the three values' own maps from the free scale."""
        return old + young - one
