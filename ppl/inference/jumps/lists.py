"""Arrays whose length a latent k sets: which they are, and the part that each plays in a birth or a split."""

from __future__ import annotations

from dataclasses import dataclass

from ppl.distributions.derived import Ordered
from ppl.graph.code import Loop, loops_in, scope_expressions
from ppl.graph.distribution import Distribution
from ppl.graph.expr import Expr, walk
from ppl.graph.model import Define, Latent, Site
from ppl.graph.occurrences import occurrences
from ppl.inference.jumps.structure import Structure, arrays_of, extent_of, forms_of


@dataclass(frozen=True, eq=False)
class Member:
    """Along each of `axes`, the latent has k + `axes[axis]` elements."""

    latent: Latent
    axes: dict[int, int]
    regular: bool  # it has one statement, which k reaches through those lengths alone

    @property
    def site(self) -> Site:
        return self.latent.sites[0]

    @property
    def extra(self) -> int:
        return min(self.axes.values())

    @property
    def grows_within(self) -> bool:
        """Whether its values themselves grow, and not only their number."""
        return bool(self.site.value.rank) and len(self.latent.array.shape) - 1 in self.axes

    @property
    def is_simplex(self) -> bool:
        return self.grows_within and forms_of(self.latent) == {"simplex"}

    @property
    def is_ordered(self) -> bool:
        return self.grows_within and forms_of(self.latent) == {"ordered"}

    @property
    def base(self) -> Distribution:
        """The distribution of one new element."""
        return self.site.dist.base if isinstance(self.site.dist, Ordered) else self.site.dist


def _offset(e: Expr) -> int | None:
    return int(e.low) if e.known else None


class Lists:
    """`leader` holds values whose order places a birth: an ordered array, or the cuts between segments."""

    def __init__(self, structure: Structure, control: Latent) -> None:
        self.structure, self.control = structure, control
        self.affected = structure.affected([control])
        self.moving = set(arrays_of([control, *self.affected]))
        self.members: list[Member] = []
        self.labels: list[Latent] = []
        self.leader: Member | None = None
        self.segments: list[Member] = []
        self.is_mixture, self.shortest = False, 0
        if control.discrete and not control.array.shape:
            self.k = control.array[()]
            self.members = [member for latent in self.affected if (member := self._member(latent))]
            self._find_roles()

    def _member(self, latent: Latent) -> Member | None:
        axes: dict[int, int] = {}
        used: list[Loop] = []
        for site in latent.sites:
            for loop in loops_in(extent_of(site)):
                extra = _offset(loop.stop - self.k) if self.k.attr in loop.stop.reads and loop.start.static else None
                for axis, i in enumerate(site.value.body.args if extra is not None else ()):
                    if (shift := _offset(i - loop.var)) is not None and loop.var in i.free:
                        axes[axis] = max(axes.get(axis, -(2**40)), (extra or 0) + shift)
                        used.append(loop)
        site, variables = latent.sites[0], {loop.var for loop in used}
        rest = scope_expressions(tuple(frame for frame in extent_of(site) if frame not in used))
        regular = (
            len(latent.sites) == 1
            and self.moving.isdisjoint(self.structure.reads(rest))
            and not any(e.free & variables for e in rest)
            and all(loop.start.bounds == (0, 0) for loop in used)
            and all(i.op == "var" or not i.free & variables for i in site.value.body.args)
        )
        member = Member(latent, axes, regular)
        if any(variables & set(s.value.axes) for s in latent.sites):
            # Of the values that themselves grow, only these two kinds can keep their elements.
            keeps = regular and variables & set(site.value.axes) == {site.value.axes[-1]}
            return member if keeps and (member.is_simplex or (member.is_ordered and self._can_lead(member))) else None
        return member if axes else None

    def _can_lead(self, member: Member) -> bool:
        """Whether a new element can be drawn before anything else about the birth is known."""
        if not member.regular or len(member.latent.array.shape) != 1 or member.latent in self.structure.controls:
            return False
        if member.site.value.rank and not member.is_ordered:
            return False
        formulas = member.base.expressions()
        return (
            self.moving.isdisjoint(self.structure.reads(formulas))
            and self.structure.stored.keys().isdisjoint(a for e in formulas for a in e.reads)
            and not any(e.free for e in formulas)
            and len(loops_in(extent_of(member.site))) == 1
        )

    def _find_roles(self) -> None:
        structure = self.structure
        roots = [e for term in structure.terms_on(m.latent for m in self.members) for e in term.expressions]
        indexed_by = {}
        for member in self.members:
            loads = [load for _, load in occurrences(roots, [member.latent.array], branches=False)]
            indices = {load.args[axis] for load in loads for axis in member.axes}
            indexed_by[member] = indices
            direct = {i.attr for i in indices if i.op == "load"}
            self.labels += [
                v
                for v in structure.latents
                if v.array in direct and v not in [*self.labels, *structure.controls, *self.affected]
            ]
        for member in filter(self._can_lead, self.members):
            cut = [m for m in self.members if any(member.latent.array in i.reads for i in indexed_by[m])]
            if cut := [m for m in cut if m is not member and self._counts(member, indexed_by[m])]:
                self.leader, self.segments = member, cut
                break
        ordered = [m for m in self.members if m.is_ordered]
        self.leader = self.leader or next(iter(ordered), None)
        self.members = [m for m in self.members if m is self.leader or m not in ordered]
        self.shortest = self.leader.extra if self.leader else min((m.extra for m in self.members), default=0)
        self.members = [m for m in self.members if not (m.is_simplex and m.extra < self.shortest)]
        self.is_mixture = bool(self.labels) or any(m.is_simplex for m in self.members)

    @staticmethod
    def _counts(cuts: Member, indices: set[Expr]) -> bool:
        return any(e.op in ("lt", "le") and cuts.latent.array in e.reads for e in walk(*indices))

    @property
    def has_modes(self) -> bool:
        """Whether the posterior within one model is too far from Gaussian for a fit or for gradients."""
        return self.is_mixture or bool(self.segments)

    @property
    def is_exchangeable(self) -> bool:
        """Whether the elements can trade places, like knots or frequencies: their index is used for nothing else."""
        arrays = {member.latent.array: member for member in self.members}
        roots = [term.value for term in self.structure.terms_on(member.latent for member in self.members)]
        roots += [s.value for s in self.structure.graph.statements if isinstance(s, Define)]
        nodes = list(walk(*roots))
        loads = [e for e in nodes if e.op == "load" and e.attr in arrays]
        indices = {e.args[axis] for e in loads for axis in arrays[e.attr].axes}
        elsewhere = {arg for e in nodes if not (e.op == "load" and e.attr in arrays) for arg in e.args}
        return bool(indices) and all(i.op == "var" for i in indices) and indices.isdisjoint(elsewhere)

    def splittable(self, member: Member) -> bool:
        if not member.regular or len(member.axes) != 1 or member.latent in self.structure.controls:
            return False
        if member is self.leader:
            return not self.segments and member.is_ordered
        if member.latent.discrete or forms_of(member.latent) != {"box"}:
            return False
        if self.segments:
            return member in self.segments and member.extra > self.shortest
        return member.extra >= self.shortest
