"""Stages that propose whole latents from their full conditionals in the new model.

A jump that redraws a latent from its exact conditional is accepted as if that latent were integrated out, so
it does not suffer from a vague prior, nor from old values that suit only the old model.
"""

from __future__ import annotations

from collections.abc import Sequence

from ppl.graph.code import Code
from ppl.graph.model import Latent
from ppl.inference.jumps.births import Conditional
from ppl.inference.jumps.labels import Labels
from ppl.inference.jumps.ledger import SOURCE, Ledger
from ppl.inference.jumps.linear import Linear
from ppl.inference.jumps.move import Stage
from ppl.inference.jumps.structure import Structure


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
        self.labels: dict[Latent, Labels] = {}
        self.conjugate: dict[Latent, Conditional] = {}
        self.linear: Linear | None = None

        def free(latents: Sequence[Latent]) -> list[Latent]:
            taken = structure.neighbours(self.latents)
            return [v for v in latents if v not in excluded and v not in taken]

        for latent in labels:
            if free([latent]) and (found := Labels.of(structure, latent)):
                self.labels[latent] = found
        self.linear = Linear.among(structure, free(affected), free(self.companions))
        for latent in sorted(affected, key=lambda v: -v.array.size):
            if free([latent]) and (conditional := Conditional.of(structure, latent)):
                self.conjugate[latent] = conditional

    def stages(self, ledger: Ledger) -> list[Stage]:
        found = [labels.stage(ledger) for labels in self.labels.values()]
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
