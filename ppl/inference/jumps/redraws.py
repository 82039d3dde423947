"""Stages that propose whole latents from their full conditionals in the new model.

A jump that redraws a latent from its exact conditional is accepted as if that latent were integrated out, so
it does not suffer from a vague prior, nor from old values that suit only the old model.
"""

from __future__ import annotations

from collections.abc import Sequence

from ppl.compiler.conditionals.enumerated import count_of
from ppl.compiler.parts import summed
from ppl.compiler.terms import Term, add_terms, or_impossible
from ppl.graph.code import Code, Loop, start_of
from ppl.graph.expr import ONE, ZERO, Array, Kind, const, reduce, substitute, var
from ppl.graph.model import Latent
from ppl.graph.scalar import clip, exp, log, sum_over, to_int
from ppl.inference.jumps.births import Conditional
from ppl.inference.jumps.ledger import SOURCE, Ledger
from ppl.inference.jumps.linear import Linear
from ppl.inference.jumps.move import Stage
from ppl.inference.jumps.structure import Index, Structure, localised, site_at

_MOST_LABELS = 200


class Redraws:
    """What a jump can redraw. No two of the parts share a term, so their order is free."""

    def __init__(
        self,
        structure: Structure,
        wanted: Sequence[Latent],
        labels: Sequence[Latent] = (),
        keep: Sequence[Latent] = (),
        whole: bool = False,
    ) -> None:
        """The rest of `wanted` is born first: from its prior, or if the jump is of `whole` models, from a fit."""
        self.structure = structure
        self.companions = [] if whole else [v for v in structure.neighbours(wanted) if v not in wanted]
        excluded = [*structure.controls, *keep]
        while True:
            self._choose(wanted, labels, excluded)
            # What is born earlier must not depend on what is drawn later.
            first = [v for v in wanted if v not in self.latents]
            parents = structure.limits(first) if whole else structure.parents(first)
            if not (early := [v for v in self.latents if v.array in parents]):
                break
            excluded += early

    @property
    def latents(self) -> list[Latent]:
        return [*self.labels, *(self.linear.latents if self.linear else ()), *self.conjugate]

    def _choose(self, affected: Sequence[Latent], labels: Sequence[Latent], excluded: Sequence[Latent]) -> None:
        structure = self.structure
        self.labels: dict[Latent, tuple[Index, list[Term]]] = {}
        self.conjugate: dict[Latent, Conditional] = {}
        self.linear: Linear | None = None

        def free(latents: Sequence[Latent]) -> list[Latent]:
            taken = structure.neighbours(self.latents)
            return [v for v in latents if v not in excluded and v not in taken]

        for latent in labels:
            if free([latent]) and (found := _own_terms(structure, latent)):
                self.labels[latent] = found
        self.linear = Linear.among(structure, free(affected), free(self.companions))
        for latent in sorted(affected, key=lambda v: -v.array.size):
            if free([latent]) and (conditional := Conditional.of(structure, latent)):
                self.conjugate[latent] = conditional

    def stages(self, ledger: Ledger) -> list[Stage]:
        found = [_labels(ledger, latent, *own) for latent, own in self.labels.items()]
        if self.linear:
            code = Code()
            total = self.linear.build(code).draw(code, ledger.forced, lambda x: ledger.cell(SOURCE, x))
            found.append(Stage(self.linear.latents, code.block, total, "the Gaussian conditional"))
        for latent, conditional in self.conjugate.items():
            code = Code()
            total = code.let(0.0)
            for site in latent.sites:
                with code.inside(site.scope):
                    ledger.births(total).propose(code, site, conditional)
            how = f"the {conditional.distribution.name} conditional"
            found.append(Stage((latent,), ledger.with_prelude(code), total, how))
        return found


def _own_terms(structure: Structure, latent: Latent) -> tuple[Index, list[Term]] | None:
    """The terms of one label, if labels are independent given the rest."""
    array, terms = latent.array, structure.terms_on([latent])
    single = not any(site.value.rank for site in latent.sites)
    if not single or count_of(array) > _MOST_LABELS or structure.is_hidden(terms, [array]):
        return None
    at = tuple(var("label", 0, n) for n in array.shape)
    own = [term for term in [localised(term, [array], at) for term in terms] if term]
    return (at, own) if len(own) == len(terms) else None


def _labels(ledger: Ledger, latent: Latent, at: Index, terms: list[Term]) -> Stage:
    code, array = Code(), latent.array
    low, count, z = int(array.bounds[0]), count_of(array), array[at]
    total, logs, weights = code.let(0.0), Array("logs", (count,)), Array("weights", (count,))
    loops = tuple(Loop(v, ZERO, const(n)) for v, n in zip(at, array.shape, strict=True))
    exists = sum(summed(site_at(site, at).scope, ONE) for site in latent.sites) > ZERO
    with code.inside((*loops, exists)):
        # As variables of the code, they keep `add_terms` from taking a term of data alone for a constant.
        here = {i: code.let(i, Kind.INT, i.bounds) for i in at}
        with code.loop(count) as k:
            value, density = code.let(low + k, Kind.INT, array.bounds), code.let(0.0)
            own = [term.map(lambda e: substitute(substitute(e, {z: value}), here)) for term in terms]
            add_terms(code, density, own)
            code.set(logs[k], or_impossible(density))
        j = var("j", 0, count)
        top = code.let(reduce("max", j, 0, count, logs[j]))
        with code.loop(count) as k:
            code.set(weights[k], exp(logs[k] - top))
        chosen = code.let(to_int(ledger.cell(SOURCE, z)) - low, Kind.INT)
        with code.when(~ledger.forced):
            code.set(chosen, code.call("discrete.pick", start_of(weights, writes=False), count))
        code.set(z, low + clip(chosen, 0, count - 1))
        code.add(total, logs[z - low] - top - log(sum_over(count, lambda k: weights[k])))
    return Stage((latent,), ledger.with_prelude(code), total, "the exact conditional")
