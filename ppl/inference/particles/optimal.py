"""The locally optimal proposal: a step's states given the past and the step's own observations.

States are drawn a group at a time, each from the product of its own density and the observations that keep it
in closed form. The weight is always the model's density over the proposal's, at the values drawn. So whatever
a group cannot take in stays in the weight, and costs variance only.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

from ppl.compiler.algebra import CONSTANT, Collector, Monomial, NotPolynomial, monomials, tidy
from ppl.compiler.conditionals.elementwise import plain_bounds
from ppl.compiler.conditionals.families import Family, family_of
from ppl.compiler.forward import within_bounds
from ppl.distributions.continuous import LOG_2PI, Normal
from ppl.distributions.discrete import draw_index
from ppl.distributions.multivariate import MvNormal
from ppl.graph.code import Block, Code, Store, nest, scope_expressions
from ppl.graph.expr import ZERO, Array, Expr, Kind, const, rewriter
from ppl.graph.model import Site
from ppl.graph.scalar import INF, exp, log, maximum, select, sqrt, sum_over, total
from ppl.inference.particles.emit import Stage, log_density
from ppl.inference.particles.local import Local, LocalTerm, NoClosedForm
from ppl.inference.particles.proposals import Bootstrap
from ppl.inference.particles.tracks import Track

_MOST_DIMENSIONS, _MOST_VALUES = 64, 256


class _Group:
    """States that are drawn together, given the terms that are `taken` in."""

    def __init__(self, proposal: Optimal, tracks: Sequence[Track]) -> None:
        self.proposal, self.local, self.stage, self.tracks = proposal, proposal.local, proposal.stage, list(tracks)
        self.own = self.local.own(tracks)
        self.taken: list[LocalTerm] = []

    def fits(self, terms: Sequence[LocalTerm]) -> bool:
        """Whether the group's own terms with these give a closed form."""
        raise NotImplementedError

    def emit(self) -> Block:
        """Sets the states, and takes their log density under the proposal from the gains."""
        raise NotImplementedError

    def cell(self, track: Track, column: Expr) -> Expr:
        return self.stage.cell(track, self.stage.t, column)

    def settled(self, e: Expr, value: Callable[[Track, Expr], Expr] | None = None) -> Expr:
        """With the earlier groups' states read from the particle, and this one's from `value`."""
        tracks = {array: track for track, array in self.local.now.items()}

        def rule(part: Expr) -> Expr | None:
            if part.op != "load" or (track := tracks.get(part.attr)) is None:
                return None
            if track not in self.tracks:
                return self.cell(track, part.args[0])
            return value(track, part.args[0]) if value else None

        return rewriter(rule)(e)

    def keep(self, code: Code, track: Track, column: Expr, value: Expr) -> Expr:
        value = within_bounds(track.array, code.let(value))
        if self.proposal.pins:
            value = select(self.stage.is_pinned, self.stage.pin(track, column), value)
        code.set(cell := self.cell(track, column), value)
        return cell


class _Gaussian(_Group):
    """Any normal states, by the Cholesky factor L of their joint precision."""

    def _monomials(self, terms: Sequence[LocalTerm]) -> list[Monomial]:
        arrays = [self.local.now[track] for track in self.tracks]
        return [m for term in terms for m in monomials(self.settled(self.local.smooth(term)), arrays, 2)]

    def fits(self, terms: Sequence[LocalTerm]) -> bool:
        families = {type(term.item.source.dist) for term in self.own if isinstance(term.item.source, Site)}
        try:
            self._monomials([*self.own, *terms])
        except NotPolynomial:
            return False
        # A factor may be convex, and would then leave no density to draw from.
        proper = all(isinstance(term.item.source, Site) for term in terms)
        return proper and families <= {Normal, MvNormal} and sum(v.width for v in self.tracks) <= _MOST_DIMENSIONS

    def _column(self, element: Expr) -> Expr:
        position = [self.local.now[track] for track in self.tracks].index(element.attr)
        return sum(track.width for track in self.tracks[:position]) + element.args[0]

    def _factorise(self, squares: list[Monomial], lower: Array, drawn: Array) -> Block:
        """An element that this step does not draw has no precision, and stands as an independent standard normal."""
        code, (size,) = Code(), drawn.shape
        code.fill(lower)
        for m in squares:
            i, j = map(self._column, m.elements)
            code.extend(nest([(m.scope, [Store(lower[pair], -m.coefficient, add=True) for pair in ((i, j), (j, i))])]))
        with code.loop(size) as j:
            code.set(drawn[j], lower[j, j].ne(0))
            pivot = lower[j, j] - sum_over(j, lambda k: lower[j, k] ** 2)
            code.set(lower[j, j], select(drawn[j] > 0, sqrt(pivot), 1.0))
            with code.loop(size, j + 1) as i:
                code.set(lower[i, j], (lower[i, j] - sum_over(j, lambda k: lower[i, k] * lower[j, k])) / lower[j, j])
        return code.block

    def emit(self) -> Block:
        found, size = self._monomials([*self.own, *self.taken]), sum(track.width for track in self.tracks)
        lower, drawn = Array("lower", (size, size)), Array("drawn", (size,))
        shift, x = Array("shift", (size,)), Array("x", (size,))
        squares = [m for m in found if len(m.elements) == 2]
        factor, code = self._factorise(squares, lower, drawn), Code()
        parts = [e for m in squares for e in (m.coefficient, *scope_expressions(m.scope), *m.elements)]
        shared = all(self.stage.p not in self.stage.on_rows(e).free for e in parts)
        code.extend(() if shared else factor)
        code.fill(shift)
        linear = [m for m in found if len(m.elements) == 1]
        code.extend(
            nest([(m.scope, [Store(shift[self._column(*m.elements)], m.coefficient, add=True)]) for m in linear])
        )
        with code.loop(size) as i:  # L shift = the linear coefficients
            code.set(shift[i], (shift[i] - sum_over(i, lambda k: lower[i, k] * shift[k])) / lower[i, i])

        def later(i: Expr) -> Expr:
            return sum_over(size, lambda k: lower[k, i] * x[k], i + 1)

        with code.loop(size, backward=True) as i:  # L' x = shift + noise
            code.set(x[i], (shift[i] + code.call("random.normal") - later(i)) / lower[i, i])
        for track in self.tracks:
            with code.loop(track.width) as k, code.when(drawn[i := self._column(self.local.now[track][k])] > 0):
                code.set(x[i], self.keep(code, track, k, x[i]))
        with code.loop(size) as i:
            noise = lower[i, i] * x[i] + later(i) - shift[i]
            code.add(self.stage.gain, select(drawn[i] > 0, 0.5 * (noise**2 + LOG_2PI) - log(lower[i, i]), 0.0))
        return (self.stage.relocated(factor) if shared else ()) + self.stage.each(code.block)


class _Enumerated(_Group):
    """Discrete states with few values: every combination is weighed."""

    @property
    def sizes(self) -> list[float]:
        return [v.array.bounds[1] - v.array.bounds[0] + 1 for v in self.tracks for _ in range(v.width)]

    def fits(self, terms: Sequence[LocalTerm]) -> bool:
        return all(v.array.kind is not Kind.REAL for v in self.tracks) and math.prod(self.sizes) <= _MOST_VALUES

    def emit(self) -> Block:
        code, sizes = Code(), [int(size) for size in self.sizes]
        count, first = math.prod(sizes), {v: sum(u.width for u in self.tracks[:n]) for n, v in enumerate(self.tracks)}
        digits = [[k // math.prod(sizes[:n]) % size for n, size in enumerate(sizes)] for k in range(count)]
        table = Array.of("", digits)

        def value(k: Expr) -> Callable[[Track, Expr], Expr]:
            return lambda track, column: int(track.array.bounds[0]) + table[k, first[track] + column]

        logs, top = Array("logs", (count,)), code.let(-INF)
        with code.loop(count) as k:
            joint = code.let(total(self.settled(term.value, value(k)) for term in [*self.own, *self.taken]))
            code.set(logs[k], select(joint.eq(joint), joint, -INF))
            code.set(top, maximum(top, logs[k]))
        weights = Array("weights", (count,))
        with code.loop(count) as k:
            code.set(weights[k], exp(logs[k] - top))
        chosen = code.let(draw_index(code, const(count), weights.__getitem__), bounds=(0, count - 1))
        for track in self.tracks:
            with code.when(self.settled(self.local.count(track), value(chosen)) > 0), code.loop(track.width) as column:
                self.keep(code, track, column, value(chosen)(track, column))
        # An element that the step does not draw multiplies the sum, and not the joint density.
        joint = total(self.settled(term.value, self.cell) for term in [*self.own, *self.taken])
        spare = total(
            (v.width - self.settled(self.local.count(v), self.cell)) * math.log(sizes[first[v]]) for v in self.tracks
        )
        code.add(self.stage.gain, top + log(sum_over(count, weights.__getitem__)) - spare - joint)
        return self.stage.each(code.block)


class _Conjugate(_Group):
    """One continuous value whose terms have the statistics of a family: gamma with Poisson, say."""

    def _family(self, terms: Sequence[LocalTerm]) -> tuple[Family | None, list[Expr]]:
        array = self.tracks[0].array
        x = Array(array.name, (), bounds=array.bounds)[()]
        collect = Collector(x)
        found = [collect(self.settled(self.local.smooth(term), lambda *_: x)) for term in [*self.own, *terms]]
        family = family_of(x, {s for each in found for s in each} - {CONSTANT}, (False, False))
        if family is None or family.power != 1:
            return None, []
        sums = [total(each.get(natural.statistic, ZERO) for each in found) for natural in family.naturals]
        return family, [tidy(n.offset + n.scale * value) for n, value in zip(family.naturals, sums, strict=True)]

    def fits(self, terms: Sequence[LocalTerm]) -> bool:
        sites = [term.item.source for term in [*self.own, *terms]]
        held = {track.array for track in self.stage.structure.held()}
        plain = all(
            isinstance(site, Site) and all(c.of_parameters or c.holds.reads.isdisjoint(held) for c in site.conditions)
            for site in sites
        )
        scalar = [(v.width, v.array.kind) for v in self.tracks] == [(1, Kind.REAL)]
        return plain and scalar and self._family(terms)[0] is not None

    def emit(self) -> Block:
        code, (track,), (family, values) = Code(), self.tracks, self._family(self.taken)
        assert family is not None
        with code.when(self.settled(self.local.count(track)) > 0):
            dist = family.build([code.let(value, Kind.REAL) for value in values], *plain_bounds(track.array))
            code.add(self.stage.gain, -dist.log_density(self.keep(code, track, ZERO, dist.draw(code))))
        return self.stage.each(code.block)


class Optimal(Bootstrap):
    def __init__(self, stage: Stage, pins: bool = False) -> None:
        super().__init__(stage, pins)
        self.local = Local(self.structure)
        self.order = self.local.order()
        observations = [t for t in self.local.terms if t.item.role != "draw" and t.reads]
        self.groups = {group.tracks[-1]: group for group in self._groups(observations)}
        taken = [term for group in self.groups.values() for term in group.taken]
        if not taken:
            names = ", ".join(v.name for v in self.order if not self.structure.graph.latents[v.name].imputed)
            raise NoClosedForm(
                f"no observation is conjugate to {names}", observations[0].item if observations else None
            )
        derived = [track for group in self.groups.values() for track in group.tracks]
        self.name = f"the locally optimal proposal for {', '.join(track.name for track in derived)}"
        if len(self.groups) == 1 and all(term in taken and term.reads <= set(derived) for term in observations):
            self.defence = 0.0  # the look-ahead is exact

    def _groups(self, observations: list[LocalTerm]) -> Iterator[_Group]:
        """From the last state back: each group reaches as far as its closed form does."""
        states = [track for track in self.order if not self.structure.graph.latents[track.name].imputed]
        imputed = [track for track in self.order if track not in states]
        while states:
            known = set(states) | {v for v in imputed if self.order.index(v) < self.order.index(states[-1])}
            candidates: list[_Group] = []
            for first in range(len(states)):
                tracks = states[first:]
                between = self.order[self.order.index(tracks[0]) : self.order.index(tracks[-1])]
                if any(not term.reads.isdisjoint(set(between) - set(tracks)) for term in self.local.own(tracks)):
                    continue
                for group in (kind(self, tracks) for kind in (_Gaussian, _Enumerated, _Conjugate)):
                    usable = (known - set(between)) | set(tracks)
                    for term in observations if group.fits([]) else ():
                        if term.reads <= usable and not term.reads.isdisjoint(tracks):
                            group.taken += [term] * group.fits([*group.taken, term])
                    candidates += [group] * bool(group.taken)
            best = max(candidates, key=lambda group: len(group.taken), default=None)
            del states[-len(best.tracks) if best else -1 :]
            yield from [best] if best else []

    def draws(self) -> Block:
        """Stored values are computed again after each group: they can read any state of the step."""
        code, derived = Code(), {track for group in self.groups.values() for track in group.tracks}
        assigns = nest([self.plain(item) for item in self.items if item.role == "assign"])
        code.extend(assigns)
        for track in self.order:
            own = [item for item in self.items if self.local.drawn_by(item) is track]
            if track in self.groups:
                code.extend(self.groups[track].emit() + assigns)
            elif track not in derived:
                code.extend(nest([self.plain(item) for item in own]) + assigns)
        drawn = [item for item in self.items if self.local.drawn_by(item) in derived]
        return code.block + nest([self.stage.weigh(item, log_density(item)) for item in drawn])
