"""Which jumps each control gets, and which steps update the rest within a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ppl.errors import Error
from ppl.graph.model import Latent
from ppl.inference.jumps import changes
from ppl.inference.jumps.collapsed import Collapsed, collapses
from ppl.inference.jumps.coordinates import Coordinates
from ppl.inference.jumps.expansion import Expansion, nearly_gaussian
from ppl.inference.jumps.growth import Growth
from ppl.inference.jumps.indicators import Indicators
from ppl.inference.jumps.leaps import Leap
from ppl.inference.jumps.ledger import Ledger
from ppl.inference.jumps.lists import Lists
from ppl.inference.jumps.move import Jump
from ppl.inference.jumps.pilots import Component, Model, Pilots
from ppl.inference.jumps.redraws import Redraws
from ppl.inference.jumps.structure import Structure, local_dependents, names_of
from ppl.inference.jumps.switches import EachModel, Tuned, exists_in, models_of
from ppl.inference.plan import Problem
from ppl.inference.planning.candidates import Candidates
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from ppl.inference.samplers.walks import Walk
from ppl.inference.steps import Step

if TYPE_CHECKING:
    from ppl.inference.jumps.own import Pair

_GROWTH_TRIES, _LEAP_TRIES = 2, 2
_MIXTURE_TRIES, _SMALL_DATA = 10, 1000  # few births of a component succeed; more values than this get fewer tries
_FEW_ELEMENTS = 4  # up to this many without a closed form are sliced, which needs no gradient
_MOST_SLICED = 30  # and up to this many, where gradient steps diverge
_MOST_SHARED, _MOST_FITTED = 30, 1000  # elements that a leap proposes although they always exist; and in one model


def _size(latents: Sequence[Latent]) -> int:
    return sum(len(latent.slots) for latent in latents)


class Planner:
    """`steps` is one iteration. If the model is `listed`, its first latent picks a member of a list."""

    def __init__(
        self, problem: Problem, listed: bool = False, own: Sequence[Pair] = (), automatic: bool = True
    ) -> None:
        self.problem, self.structure, self.listed = problem, Structure(problem), listed
        self.ledger = Ledger(self.structure)
        self.lists = {control: Lists(self.structure, control) for control in self.structure.controls}
        self.drawn: list[Latent] = []  # those that the jumps already draw from their exact conditional
        self.reasons: list[str] = []
        self.warnings: list[str] = []
        given = [pair.jump(self.ledger) for pair in own]
        taken = [] if automatic else [latent for jump in given for latent in jump.edited]
        self.jumps = self._jumps([v for v in self.structure.controls if v not in taken])
        self.steps: list[Step] = [*given, *self.jumps, *self._within()]

    def _redraws(self, control: Latent) -> Redraws:
        lists, affected = self.lists[control], self.structure.affected([control])
        return Redraws(self.structure, affected, lists.labels, [lists.leader.latent] if lists.leader else [])

    def _jumps(self, controls: Sequence[Latent]) -> list[Collapsed | Indicators | Jump]:
        structure, waiting = self.structure, list(controls)
        found: list[Collapsed | Indicators | Jump] = []
        unfitted = []  # controls whose dependents have no exact proposal
        while waiting:
            control = waiting.pop(0)
            redraws = self._redraws(control)
            if redraws.linear and not self.lists[control].labels and collapses(structure, redraws.linear, control):
                others = [v for v in waiting if collapses(structure, redraws.linear, v) and not self.lists[v].labels]
                waiting = [v for v in waiting if v not in others]
                found.append(Collapsed(structure, redraws.linear, [control, *others]))
                self.drawn += redraws.linear.latents
                continue
            found += self._general(control, redraws)
            exact = all(latent in redraws.latents for latent in structure.affected([control]))
            lists = self.lists[control]
            in_place = isinstance(found[-1], Indicators) and not found[-1].conditional
            if control.discrete and (in_place or not exact) and not (lists.has_modes or lists.is_exchangeable):
                unfitted.append(control)
        self.switches, self.models = models_of([v for v in unfitted if not v.array.shape], self.listed)
        for control in [v for v in unfitted if v not in self.switches]:
            found += [Expansion(structure, control, block)] if (block := nearly_gaussian(structure, control)) else []
        return found + self._tied(controls)

    def _general(self, control: Latent, redraws: Redraws) -> list[Indicators | Jump]:
        ledger, lists = self.ledger, self.lists[control]
        dependents = local_dependents(self.structure, control)
        if dependents is not None:
            return [Indicators(self.structure, control, dependents)]
        edits = [changes.change(ledger, control, "resize" if lists.members else "switch")]
        if control.discrete and control.array.size > 1:
            edits.append(changes.swap(ledger, control))
        if lists.members:
            values = max([_SMALL_DATA, *[np.size(array) for array in self.structure.graph.data.values()]])
            tries = max(lists.is_mixture * _MIXTURE_TRIES * _SMALL_DATA // values, _GROWTH_TRIES)
            edits.append(Growth(ledger, lists, redraws.latents, split=False).edit(tries))
            splits = Growth(ledger, lists, redraws.latents, split=True)
            edits += [splits.edit(tries)] if splits.divided and lists.has_modes else []
        return [Jump(ledger, [control, *lists.labels], edits, redraws.stages(ledger))]

    def _tied(self, controls: Sequence[Latent]) -> list[Jump]:
        """Controls that share a term which can rule values out may have to move together."""
        structure, found = self.structure, []
        groups: list[list[Latent]] = []
        for term in [term for term in structure.terms_on(controls) if term.required]:
            reads = structure.reads([term.value])
            tied = [control for control in controls if control.array in reads]
            if len(tied) > 1 and tied not in groups:
                groups.append(tied)
        for tied in groups:
            stages = Redraws(structure, structure.affected(tied)).stages(self.ledger)
            found.append(Jump(self.ledger, tied, [changes.change_two(self.ledger, tied)], stages))
        return found

    def _within(self) -> list[Step]:
        """Exact draws where there are any. A sampler that adapts gets only latents whose elements stay the same."""
        structure = self.structure
        rest = [v for v in structure.latents if v not in structure.controls and v not in self.drawn]
        switches, models = self.switches, self.models
        unsettled = structure.affected([v for v in structure.controls if v not in switches])
        steady = Candidates(self.problem, names_of(v for v in rest if v not in unsettled), Tuning())
        adaptive = [v for v in rest if v.name in steady.inexact]
        if switches:
            return self._with_leaps(switches, models, rest, adaptive)
        if _size(adaptive) <= _FEW_ELEMENTS or steady.walled:
            return self.problem.gibbs(names_of(rest))
        return [*self.problem.gibbs(names_of(v for v in rest if v not in adaptive)), self._sampler(adaptive)]

    def _sampler(self, latents: Sequence[Latent]) -> Step:
        space = self.problem.space(names_of(latents))
        if space.size <= _FEW_ELEMENTS or Candidates(self.problem, space.names, Tuning()).walled:
            return Walk(space, slices=True)
        return Hamiltonian(space, "nuts", Tuning())

    def _leaping(self, switches: Sequence[Latent]) -> list[Latent]:
        """What a leap proposes: the models' own latents, and a few that they share."""
        structure = self.structure
        own = [*switches, *structure.affected(switches)]
        shared: list[Latent] = []
        for latent in sorted(structure.neighbours(own), key=lambda v: len(v.slots)):
            free = latent not in own and latent not in structure.controls and latent not in structure.dependents
            shared += [latent] if free and _size([*shared, latent]) <= _MOST_SHARED else []
        return [latent for latent in structure.latents if latent in own or latent in shared]

    def _with_leaps(
        self, switches: Sequence[Latent], models: Sequence[Model], rest: Sequence[Latent], adaptive: Sequence[Latent]
    ) -> list[Step]:
        structure, leaping = self.structure, self._leaping(switches)
        redraws = Redraws(structure, leaping, [v for v in leaping if v.discrete], whole=True)
        fitted = [latent for latent in leaping if latent not in redraws.latents]
        if any(_size([v for v in fitted if exists_in(v, model) is not False]) > _MOST_FITTED for model in models):
            return self.problem.gibbs(names_of(rest))
        coordinates = Coordinates(structure, fitted, switches)
        steps = self.problem.gibbs(names_of(v for v in rest if v not in adaptive))
        inner = [jump for jump in self.jumps if not any(switch.name in jump.latents for switch in switches)]
        pilots = Pilots(self.problem, coordinates, [*inner, *steps])
        components: list[Component] = []
        tuned, unreached = [], False
        for model in models:
            present = [latent for latent in adaptive if exists_in(latent, model) is not False]
            own = [self._sampler(present)] if present else []
            try:
                if own and _size(present) <= _MOST_SLICED and pilots.diverges(model, own):
                    own = [Walk(self.problem.space(names_of(present)), slices=True)]
                survey = pilots.survey(model, own)
            except Error:  # most often the model is impossible; if it is faulty, the chain that reaches it says so
                if self.listed and len(model) == 1:
                    raise
                unreached = True
                continue
            components += survey.components
            tuned += [Tuned(model, step, survey.tuned) for step in own]
            if not survey.complete:
                label = ", ".join(f"{switch.name}={value}" for switch, value in model.items())
                self.warnings.append(
                    f"The model with {label} has at least {survey.modes} modes, and the jumps may miss others, which "
                    "would make its probability too low. If labels can swap, order them with Ordered."
                )
        steps += [EachModel(self.problem.program, tuned)] if tuned else []
        left = adaptive if unreached else [v for v in adaptive if not any(v.name in t.step.latents for t in tuned)]
        steps += self.problem.gibbs(names_of(left))
        if not components:
            return steps
        edit = Leap(self.ledger, coordinates, components).edit(switches, _LEAP_TRIES + len(models) // 2)
        stages = redraws.stages(self.ledger)
        self.reasons.append(f"Leaps propose {', '.join(names_of(fitted))} from fits to short runs in each model.")
        return [Jump(self.ledger, fitted, [edit], stages, reconcile=False), *steps]


def planner_of(problem: Problem, listed: bool = False) -> Planner:
    if problem.program.graph.inputs:  # they stand for data that change from run to run, and the fits with them
        return Planner(problem, listed)
    return problem.program.cached((problem, "jumps"), lambda: Planner(problem, listed))


def steps(problem: Problem) -> list[Step]:
    """Every step of an iteration, for the target `problem.terms`: the jumps, then the updates within a model."""
    return list(planner_of(problem).steps)
