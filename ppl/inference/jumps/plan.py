"""Which jumps each control gets, and which steps update the rest within a model."""

from __future__ import annotations

from ppl.graph.model import Latent
from ppl.inference.jumps import changes
from ppl.inference.jumps.collapsed import Collapsed, collapses
from ppl.inference.jumps.growth import Growth
from ppl.inference.jumps.indicators import Indicators
from ppl.inference.jumps.ledger import Ledger
from ppl.inference.jumps.lists import Lists
from ppl.inference.jumps.move import Jump
from ppl.inference.jumps.redraws import Redraws
from ppl.inference.jumps.structure import Structure, local_dependents, names_of
from ppl.inference.plan import Problem
from ppl.inference.steps import Step

_GROWTH_TRIES = 2


class Planner:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, Structure(problem)
        self.ledger = Ledger(self.structure)
        self.lists = {control: Lists(self.structure, control) for control in self.structure.controls}
        self.drawn: list[Latent] = []  # those that the jumps already draw from their exact conditional

    def redraws(self, control: Latent) -> Redraws:
        lists = self.lists[control]
        return Redraws(self.structure, [control], lists.labels, [lists.leader.latent] if lists.leader else [])

    def jumps(self) -> list[Step]:
        structure, found = self.structure, []
        waiting = list(structure.controls)
        while waiting:
            control = waiting.pop(0)
            redraws = self.redraws(control)
            if redraws.linear and not self.lists[control].labels and collapses(structure, redraws.linear, control):
                others = [v for v in waiting if collapses(structure, redraws.linear, v) and not self.lists[v].labels]
                waiting = [v for v in waiting if v not in others]
                found.append(Collapsed(structure, redraws.linear, [control, *others]))
                self.drawn += redraws.linear.latents
            else:
                found += self._general(control, redraws)
        return found + self._tied()

    def _general(self, control: Latent, redraws: Redraws) -> list[Step]:
        ledger, lists = self.ledger, self.lists[control]
        dependents = local_dependents(self.structure, control)
        if dependents is not None:
            return [Indicators(self.structure, control, dependents)]
        edits = [changes.change(ledger, control, "resize" if lists.members else "switch")]
        if control.discrete and control.array.size > 1:
            edits.append(changes.swap(ledger, control))
        if lists.members:
            edits.append(Growth(ledger, lists, redraws.latents, split=False).edit(_GROWTH_TRIES))
            splits = Growth(ledger, lists, redraws.latents, split=True)
            edits += [splits.edit(_GROWTH_TRIES)] if splits.divided and lists.has_modes else []
        return [Jump(ledger, [control, *lists.labels], edits, redraws.stages(ledger))]

    def _tied(self) -> list[Step]:
        """Controls that share a term which can rule values out may have to move together."""
        structure, found = self.structure, []
        groups: list[list[Latent]] = []
        for term in [term for term in structure.terms_on(structure.controls) if term.required]:
            reads = structure.reads([term.value])
            tied = [control for control in structure.controls if control.array in reads]
            if len(tied) > 1 and tied not in groups:
                groups.append(tied)
        for tied in groups:
            stages = Redraws(structure, tied).stages(self.ledger)
            found.append(Jump(self.ledger, tied, [changes.change_two(self.ledger, tied)], stages))
        return list(found)

    def within(self) -> list[Step]:
        done = [*self.structure.controls, *self.drawn]
        return self.problem.gibbs(names_of(v for v in self.structure.latents if v not in done))


def steps(problem: Problem) -> list[Step]:
    """Every step of an iteration, for the target `problem.terms`: the jumps, then the updates within a model."""

    def make() -> list[Step]:
        planner = Planner(problem)
        return planner.jumps() + planner.within()

    return list(problem.program.cached((problem, "jumps"), make))
