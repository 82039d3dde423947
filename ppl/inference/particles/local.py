"""One step's density as formulas in that step's own states, for deriving their distribution given its data."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from ppl.compiler.parts import summed
from ppl.errors import Error
from ppl.graph.code import flat_index, guards_in, loops_in, solve_index
from ppl.graph.expr import FALSE, ONE, Array, Expr, rewriter, substitute
from ppl.graph.model import Define, Site
from ppl.graph.scalar import all_of, select, total
from ppl.graph.simplify import linear
from ppl.inference.particles.emit import log_density
from ppl.inference.particles.proposals import Gaps
from ppl.inference.particles.structure import Item, Structure
from ppl.inference.particles.tracks import Track

_DEEPEST = 8  # stored values that are defined by each other within one step


class NoClosedForm(Error):
    def __init__(self, message: str, item: Item | None = None) -> None:
        hint = "Leave proposal= out for the bootstrap filter, or pass a model of your own."
        super().__init__(f"there is no locally optimal proposal: {message}", item.span if item else None, hint)


@dataclass(frozen=True, eq=False)
class LocalTerm:
    """An item's log density, summed over its instances in the step. `reads` are the states of that step in it."""

    item: Item
    value: Expr
    reads: frozenset[Track]


class Local:
    """In `terms`, the step's own value of a state is `now[track][column]`."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.items = structure, [item for item in structure.items if not item.guides]
        latents = structure.held("latent")
        self.now = {v: Array(v.name, (v.width,), v.array.kind, bounds=v.array.bounds) for v in latents}
        self.terms = [self._term(item) for item in self.items if item.role in ("draw", "fill", "weigh")]

    def drawn_by(self, item: Item) -> Track | None:
        if item.role not in ("draw", "fill") or not isinstance(site := item.source, Site):
            return None
        return self.structure.tracks[self.structure.graph.latents[site.name].array]

    def own(self, tracks: Collection[Track]) -> list[LocalTerm]:
        return [term for term in self.terms if self.drawn_by(term.item) in tracks]

    def order(self) -> list[Track]:
        """Each state after those that it depends on within a step."""
        parents = {v: [u for term in self.own([v]) for u in self.now if u in term.reads - {v}] for v in self.now}
        try:
            return list(TopologicalSorter(parents).static_order())
        except CycleError:
            raise NoClosedForm("the states of a step are drawn in an order that changes") from None

    def _is_now(self, item: Item, element: Expr, inlined: bool) -> Expr:
        track, t = self.structure.tracks[element.attr], self.structure.t
        if not inlined and item.lags.get(track, (0, 0))[0] > 0:
            return FALSE
        slopes, offset = linear((t if item.only_step is None else item.only_step) - track.split(element)[0])
        return total([offset, *[slope * atom for atom, slope in slopes.items()]]).eq(0)

    def _defined(self, item: Item, element: Expr) -> Expr:
        """A stored value's formula, which shows how it depends on the step's states."""
        value = None
        for s in self.structure.statements:
            if isinstance(s, Define) and s.target.attr is element.attr:
                left, values = solve_index(s.scope, s.target.args, element.args)
                if loops_in(left):
                    raise NoClosedForm(f"{element.attr.name} hides how this depends on the states", item)
                formula = substitute(s.value, values)
                value = formula if value is None else select(all_of(guards_in(left)), formula, value)
        assert value is not None
        return value

    def _localised(self, item: Item, e: Expr, depth: int = 0) -> Expr:
        def rule(part: Expr) -> Expr | None:
            track = self.structure.tracks.get(part.attr) if part.op == "load" else None
            if track is None or track.role == "input" or (is_now := self._is_now(item, part, depth > 0)) is FALSE:
                return None
            if track in self.now:
                return select(is_now, self.now[track][flat_index(track.split(part)[1], track.step_shape)], part)
            if depth == _DEEPEST:
                raise NoClosedForm(f"{track.name} hides how this depends on the states", item)
            return select(is_now, self._localised(item, self._defined(item, part), depth + 1), part)

        return rewriter(rule)(e)

    def _term(self, item: Item) -> LocalTerm:
        site = item.source
        value = Gaps(site).log_marginal() if item.role == "fill" and isinstance(site, Site) else log_density(item)
        value = self._localised(item, summed(item.scope, substitute(value, item.values)))
        return LocalTerm(item, value, frozenset(v for v, array in self.now.items() if array in value.reads))

    def smooth(self, term: LocalTerm) -> Expr:
        """The term without its conditions on the support, which the weights still hold."""
        item, site = term.item, term.item.source
        if not isinstance(site, Site) or item.role == "fill":
            return term.value
        return self._localised(item, summed(item.scope, substitute(site.dist.log_density_of(site.value), item.values)))

    def count(self, track: Track) -> Expr:
        """How many elements of a state this step draws."""
        sites = [(term.item, site) for term in self.own([track]) if isinstance(site := term.item.source, Site)]
        counts = [(item, substitute(summed(site.value.loops, ONE), item.values)) for item, site in sites]
        return total(self._localised(item, summed(item.scope, count)) for item, count in counts)
