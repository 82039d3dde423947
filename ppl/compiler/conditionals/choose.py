"""Which update each latent gets: the largest exact one that the algebra finds, else a generic step."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from contextlib import suppress

from ppl.compiler.algebra import NotPolynomial
from ppl.compiler.conditionals.chains import Chains, chain_structure
from ppl.compiler.conditionals.conjugate import Collected, ShiftedPoisson
from ppl.compiler.conditionals.elementwise import Metropolis, Slice
from ppl.compiler.conditionals.enumerated import Enumerate, Joint, Pairs, count_of
from ppl.compiler.conditionals.events import DirichletConjugate, EventConjugate, Forward, WishartConjugate
from ppl.compiler.conditionals.gaussian import GaussianBlock
from ppl.compiler.conditionals.quadratic import Quadratic
from ppl.compiler.conditionals.update import Blanket, Update
from ppl.compiler.conditionals.views import Element
from ppl.compiler.parts import Part
from ppl.compiler.staging import work_of
from ppl.compiler.terms import Term, density, dependencies, through
from ppl.compiler.unconstrained import refuse_atoms
from ppl.graph.code import loops_in
from ppl.graph.expr import walk
from ppl.graph.model import Graph, Latent

_MOST_VALUES, _MOST_VALUES_ALONE, _MOST_IN_ONE_PASS = 200, 2000, 10**7
_MOST_DIRECTIONS, _SMALL_EFFECT = 16, 50
_MOST_COMBINATIONS, _JOINT_WORK, _TIED_WORK = 5000, 5e4, 5e6


class Free(Update):
    """No derived code: a simplex or a matrix with no closed form is sliced in free coordinates."""

    how, exact = "slice sampling in free coordinates, on its blanket", False

    def __init__(self, blanket: Blanket, obstacle: Part | None = None) -> None:
        super().__init__(blanket)
        self.obstacle = obstacle


class Directions(Free):
    """A few latents that all the rows of a plate read, and which are therefore likely to be correlated."""

    how = "slice sampling along directions learnt in warm-up, on the blanket"


def _reads_a_whole_plate(update: Update) -> bool:
    """Whether a slice step for one element costs as much as one for all."""
    if update.blanket.hidden_by or not isinstance(update, Collected):
        return not update.exact
    shared = not (update.array.shape and update.element.independent)
    return shared and any(loops_in(view.scope) for view, _ in update.left_over)


def forms_of(latent: Latent) -> set[str]:
    return {site.dist.support().form for site in latent.sites}


def _ties(terms: list[Term]) -> list[Term]:
    """Requirements that may forbid every change of one element: an equality, or a total held from both sides."""
    required = [term for term in terms if term.required]
    bounds = [term.value.args for term in required if term.value.op in ("lt", "le")]
    held = {e for e in {small for small, _ in bounds} & {large for _, large in bounds} if e.op in ("add", "sub", "sum")}
    return [
        t for t in required if held & set(t.value.args) or any(e.op == "eq" and not e.static for e in walk(t.value))
    ]


def generic(blanket: Blanket) -> Update:
    """An update that relies on no algebra: every step weighs all the terms."""
    blanket.hidden_by = blanket.hidden_by or ["a failed check"]
    return Slice(blanket) if forms_of(blanket.latents[0]) <= {"box", "ordered", "counts"} else Free(blanket)


def single(blanket: Blanket, metropolis: bool = False) -> Update:
    """The best update of one latent, element by element or row by row."""
    latent, forms = blanket.latents[0], forms_of(blanket.latents[0])
    if Forward.fits(blanket) and not (metropolis and forms == {"box"}):
        return Forward(blanket)
    if latent.discrete:
        return Metropolis(blanket) if metropolis else _discrete(blanket)
    for site in latent.sites:
        refuse_atoms(site)
    if forms <= {"box", "ordered"}:
        return Slice(blanket) if blanket.hidden_by else Collected(blanket)
    tries: list[EventConjugate] = []
    if forms == {"simplex"} and not blanket.hidden_by:
        tries = [DirichletConjugate(blanket)]
    elif forms == {"covariance"} and not blanket.hidden_by:
        inverse = latent.sites[0].dist.name == "InverseWishart"
        tries = [WishartConjugate(blanket, inverse)]
    return next((t for t in tries if t.obstacle is None), Free(blanket, tries[0].obstacle if tries else None))


def _discrete(blanket: Blanket) -> Update:
    array = blanket.arrays[0]
    if count_of(array) <= _MOST_IN_ONE_PASS:
        update = Enumerate(blanket)
        if update.count <= (_MOST_VALUES if array.size > 4 else _MOST_VALUES_ALONE) or (
            (update.steps or update.ramps) and update.one_pass
        ):
            return update
    if blanket.hidden_by:
        return Slice(blanket)
    shifted = ShiftedPoisson(blanket)
    return shifted if shifted.exact else Slice(blanket)


class Chooser:
    def __init__(self, graph: Graph, terms: list[Term], metropolis: bool = False) -> None:
        self.graph, self.terms, self.metropolis = graph, terms, metropolis
        stored = dependencies(graph)
        self.reads = {term: through(term.reads, stored) for term in terms}

    def blanket(self, latents: Sequence[Latent]) -> Blanket:
        return Blanket(self.graph, self.terms, latents)

    def updates(self, names: Collection[str], learn: bool = False) -> list[Update]:
        """`learn` allows steps that adapt to a whole chain's history, which suits a target that stays as it is."""
        latents = [v for name, v in self.graph.latents.items() if name in names]
        empty = [v for v in latents if not len(v.slots)]
        latents = [v for v in latents if v not in empty]
        found = [u for group in self.linked([v for v in latents if v.discrete]) for u in self._discrete_group(group)]
        continuous = [v for v in latents if not v.discrete]
        found += self.gaussian_blocks(continuous)
        done = {name for u in found for name in u.names if not (isinstance(u, GaussianBlock) and name in u.creeping)}
        singles = [single(self.blanket([v])) for v in continuous if v.name not in done]
        return (
            found + (self._with_directions(singles) if learn else singles) + [Forward(self.blanket([v])) for v in empty]
        )

    def _with_directions(self, singles: list[Update]) -> list[Update]:
        wide = [
            u.blanket.latents[0]
            for u in singles
            if u.blanket.arrays[0].size <= _MOST_DIRECTIONS and _reads_a_whole_plate(u)
        ]
        groups = [group for group in self.linked(wide) if 2 <= sum(len(v.slots) for v in group) <= _MOST_DIRECTIONS]
        taken = {v.name for group in groups for v in group}
        return [u for u in singles if u.names[0] not in taken] + [Directions(self.blanket(group)) for group in groups]

    def linked(self, latents: Sequence[Latent], terms: Sequence[Term] | None = None) -> list[list[Latent]]:
        """The latents in groups, such that no term reads two groups."""
        groups = [[latent] for latent in latents]
        for term in self.terms if terms is None else terms:
            touched = [g for g in groups if any(v.array in self.reads[term] for v in g)]
            if len(touched) > 1:
                groups = [g for g in groups if g not in touched] + [
                    [v for v in latents if any(v in g for g in touched)]
                ]
        return sorted(groups, key=lambda group: latents.index(group[0]))

    def gaussian_blocks(self, latents: Sequence[Latent]) -> list[Update]:
        candidates = [v for v in latents if self._is_quadratic([v]) and not Forward.fits(self.blanket([v]))]
        candidates.sort(key=lambda v: v.imputed)
        blocks: list[Update] = []
        while candidates:
            block = candidates[:1]
            # A second pass takes those that only a later member links in. Missing data come last,
            # so that a missing covariate does not part a slope from its intercept.
            for imputed in (False, False, True):
                for other in [v for v in candidates if v not in block and v.imputed == imputed]:
                    if len(self.linked([*block, other])) == 1 and self._is_quadratic([*block, other]):
                        block.append(other)
            candidates = [v for v in candidates if v not in block]
            blocks += self._gaussian(block) or (self._in_parts(block) if len(block) > 1 else [])
        return blocks

    def _in_parts(self, block: list[Latent]) -> list[Update]:
        """Crossed effects are too costly together. Each is drawn with the small latents, an intercept say."""
        small = [v for v in block if v.array.size <= _SMALL_EFFECT]
        large = [v for v in block if v not in small]
        found = [u for v in large if len(large) > 1 for u in self._gaussian([*small, v])]
        done = {name for u in found for name in u.names}
        if small and small[0].name not in done and large:
            found += self._gaussian(small)
        return found + [u for v in large if v.name not in done and small for u in self._gaussian([v])]

    def _is_quadratic(self, latents: list[Latent]) -> bool:
        with suppress(NotPolynomial):
            return all(forms_of(v) == {"box"} for v in latents) and bool(Quadratic(self.blanket(latents)))
        return False

    def _gaussian(self, latents: list[Latent]) -> list[Update]:
        with suppress(NotPolynomial):
            if Quadratic(blanket := self.blanket(latents)).couples:
                return [GaussianBlock(blanket)]
        return []

    def _discrete_group(self, group: list[Latent]) -> list[Update]:
        blanket = self.blanket(group)
        ties = _ties(blanket.terms)
        if len(group) == 1:
            alone = single(blanket, self.metropolis)
            if isinstance(alone, Forward) or (not blanket.hidden_by and Element(blanket).independent):
                return [alone]
            if (structure := chain_structure(blanket)) and (ties or not self.metropolis):
                return [Chains(blanket, *structure)]
        if (ties or not self.metropolis) and (together := self._together(blanket, bool(ties))):
            return [together]
        updates = [u for v in group for u in self._discrete_group([v])] if len(group) > 1 else [alone]
        for tied in self.linked([v for v in group if any(v.array in self.reads[t] for t in ties)], ties):
            if len(tied) > 1 or len(group) == 1:
                inner = self.blanket(tied)
                updates.append(self._together(inner, True) or Pairs(inner))
        return updates

    def _together(self, blanket: Blanket, tied: bool) -> Update | None:
        arrays = blanket.arrays
        if any(latent.output.varying for latent in blanket.latents):
            return None
        in_step = (
            len(arrays) > 1 and arrays[0].size > 1 and len({a.shape for a in arrays}) == 1 and not blanket.hidden_by
        )
        few = math.prod(map(count_of, arrays)) <= (_MOST_COMBINATIONS if tied else 64)
        whole = all(len(v.slots) == v.array.size for v in blanket.latents)
        if in_step and few and whole and Element(blanket).independent:
            return Enumerate(blanket)
        log_count = sum(len(v.slots) * math.log(count_of(v.array)) for v in blanket.latents)
        if log_count > math.log(_MOST_COMBINATIONS * (20 if tied else 1)):
            return None
        work = math.exp(log_count) * work_of(density(self.graph, blanket.terms)[0])
        return Joint(blanket) if work <= (_TIED_WORK if tied else _JOINT_WORK) or log_count < math.log(65) else None
