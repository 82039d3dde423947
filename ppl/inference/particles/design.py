"""A filter's options, and the kernels that it compiles from them."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.graph.code import Block
from ppl.graph.expr import Array, Expr
from ppl.inference.compiled import as_model
from ppl.inference.options import flag
from ppl.inference.particles import guide
from ppl.inference.particles.emit import Stage
from ppl.inference.particles.proposals import Bootstrap, Guided
from ppl.inference.particles.running_sums import with_recurrences
from ppl.inference.particles.structure import Structure, filter_statements
from ppl.inference.particles.tracks import Track, longest_plate, time_axes
from ppl.inference.program import Program
from ppl.inference.settings import one_of, whole
from ppl.runtime.resampling import SCHEMES

PROPOSALS = ("bootstrap", "optimal")
MOST_PARTICLES = 2**31


@dataclass(frozen=True)
class Tuning:
    """The options that need no new code."""

    particles: int
    resampling: str = "systematic"
    threshold: float = 0.5
    moves: int = 0
    lookahead: bool = False

    @staticmethod
    def checked(particles: Any, resampling: Any, threshold: Any, moves: Any, lookahead: Any) -> Tuning:
        if isinstance(threshold, bool) or not isinstance(threshold, numbers.Real) or not 0 <= float(threshold) <= 1:
            hint = "It is the share of the particles below which the ESS brings resampling: 0 is never, 1 always."
            raise Error(f"threshold must be a number from 0 to 1, but it is {threshold!r}", hint=hint)
        if not threshold and (flag("lookahead", lookahead) or moves):
            raise Error("lookahead and moves are part of resampling, which threshold=0 turns off")
        count, scheme = whole("particles", particles, 1, MOST_PARTICLES), one_of("resampling", resampling, SCHEMES)
        return Tuning(count, scheme, float(threshold), whole("moves", moves, 0), flag("lookahead", lookahead))

    def describe(self) -> str:
        when = "at every step" if self.threshold == 1 else f"when the ESS falls below {100 * self.threshold:g}%"
        parts = [f"{self.resampling} resampling {when}" if self.threshold else "no resampling"]
        return ", ".join(parts + ["looking ahead"] * self.lookahead + [f"moves={self.moves}"] * bool(self.moves))


def proposal_of(proposal: Any) -> str | Model:
    if proposal is None:
        return "bootstrap"
    if isinstance(proposal, str) and (
        proposal in PROPOSALS or not (proposal.endswith(".ppl") or os.path.isfile(proposal))
    ):
        return one_of("proposal", proposal, PROPOSALS)
    return as_model(proposal)


def derived_proposal(name: str, stage: Stage, pins: bool = False) -> Bootstrap:
    if name == "optimal":
        from ppl.inference.particles.optimal import Optimal

        return Optimal(stage, pins)
    return Bootstrap(stage, pins)


def columns_of(tracks: list[Track]) -> np.ndarray:
    """The first row, width and depth of each value that these tracks hold for one step."""
    columns = [(track.first_row + k, track.width, track.depth) for track in tracks for k in range(track.width)]
    return np.array(columns, np.int64).reshape(-1, 3)


class Design:
    """`offsets` places in the state vector whatever the steps read besides data and particles."""

    def __init__(self, proposal: Bootstrap, offsets: Mapping[Array, int]) -> None:
        self.proposal, self.structure, self.offsets = proposal, proposal.structure, offsets
        self.latents = columns_of(self.structure.held("latent"))
        self.reported = columns_of(list(self.structure.reported.values()))
        self.horizon = self.structure.horizon

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(track.name for track in self.structure.held("latent"))

    def describe(self, tuning: Tuning) -> str:
        return f"{tuning.particles:,} particles, {self.proposal.name}, {tuning.describe()}"

    def by_name(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Each reported value's own columns and steps, from a row for each step."""
        found, first = {}, 0
        for name, track in self.structure.reported.items():
            found[name] = rows[: track.length, first : first + track.width].reshape(-1, *track.step_shape)
            first += track.width
        return found

    def _kernel(self, write: Callable[[], tuple[Block, Expr]]) -> Kernel:
        block, result = write()
        return Kernel(block, self.offsets, result)

    @cached_property
    def step(self) -> Kernel:
        return self._kernel(self.proposal.step)

    @cached_property
    def guess(self) -> Kernel:
        return self._kernel(self.proposal.guess)

    @cached_property
    def density(self) -> Kernel:
        return self._kernel(self.proposal.density)

    @cached_property
    def blame(self) -> Kernel:
        return self._kernel(self.proposal.blame)

    @cached_property
    def places(self) -> np.ndarray:
        """The entry of the model's state vector for each step and latent column; -1 where there is none."""
        parts = []
        for track in self.structure.held("latent"):
            latent, places = self.structure.graph.latents[track.name], np.full(track.shape, -1)
            places.reshape(-1)[latent.positions] = latent.offset + latent.slots
            places = (places if track.axis is None else np.moveaxis(places, track.axis, 0)).reshape(-1, track.width)
            parts.append(np.pad(places, [(0, self.structure.steps - len(places)), (0, 0)], constant_values=-1))
        return np.ascontiguousarray(np.concatenate(parts, axis=1), np.int64)


def design_of(program: Program, proposal: Any, *, dropped: tuple[str, ...] | None = None, pins: bool = False) -> Design:
    """For the filter itself; or, given the latents that are `dropped` from the target, for particle MCMC."""
    chosen = proposal_of(proposal)

    def make() -> Design:
        graph = with_recurrences(program.graph)
        statements = filter_statements(graph, dropped or ())
        axes = time_axes(graph, statements) or longest_plate(graph)
        structure = Structure(graph, statements, with_parameters=dropped is not None, axes=axes)
        guiding, offsets = (
            ([], {}) if isinstance(chosen, str) else guide.attach(structure, guide.bind_proposal(program, chosen))
        )
        structure.schedule(guiding).report(list(graph.outputs.values()) if dropped is None else [])
        stage = Stage(structure)
        if isinstance(chosen, str):
            return Design(derived_proposal(chosen, stage, pins), graph.offsets)
        usable = guide.usable_steps(structure, guide.missing_in(program))
        return Design(Guided(stage, pins, usable), graph.offsets | offsets)

    return program.cached(("particles", chosen, dropped, pins), make)
