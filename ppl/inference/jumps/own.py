"""The user's own moves: pairs of models that undo each other, checked before the run."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.graph.definitions import element_name
from ppl.inference.compiled import as_model
from ppl.inference.jumps import bijections as b
from ppl.inference.jumps.halves import Half, bind_half
from ppl.inference.jumps.ledger import ROWS, Ledger
from ppl.inference.jumps.move import WARNING, Edit, Jump
from ppl.inference.jumps.structure import forms_of
from ppl.inference.program import Program
from ppl.inference.running.initial import Starter
from ppl.inference.settings import streams
from ppl.inference.steps import Chain, Generated, Transition

_TRIES = 2  # in each iteration; half of them may pick a direction that does not apply
_CHECKED_STATES, _TRIES_PER_STATE = 200, 4
_ROUNDING_FAILURES = 2  # so many failed round trips may be due to rounding
_LARGEST_JACOBIAN = 2000


@dataclass(frozen=True)
class Pair:
    name: str
    models: tuple[Model, Model]

    def jump(self, ledger: Ledger) -> Jump:
        move = Move(ledger.structure.program, self)
        move.check()
        latents = [v for v in ledger.structure.latents if any(v in half.assigned for half in move.halves)]
        kinds = (f"{self.name} forward", f"{self.name} back")
        return Jump(ledger, latents, [Edit(kinds, lambda chain: Mover(move, chain), _TRIES)], reconcile=False)


def own_moves(moves: Any) -> list[Pair]:
    hint = 'The form is moves={"split": (forward, back)}, where both are models or paths of .ppl files.'
    if isinstance(moves, list | tuple):
        pairs = moves if all(isinstance(pair, list | tuple) for pair in moves) else [moves]
        moves = {"move" + f" {k}" * (len(pairs) > 1): pair for k, pair in enumerate(pairs)}
    if not isinstance(moves, Mapping) or not moves:
        raise Error(f"moves must hold one or more pairs of models, but it is {moves!r}", hint=hint)
    for name, pair in moves.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise Error(f"the move {name} must be a pair of models, one for each direction", hint=hint)
    return [Pair(str(name), (as_model(pair[0]), as_model(pair[1]))) for name, pair in moves.items()]


class Move:
    def __init__(self, program: Program, pair: Pair) -> None:
        self.program, self.name = program, pair.name
        target, graphs = program.graph, [bind_half(program, model) for model in pair.models]
        self.latents = [v for graph in (target, *graphs) for v in graph.latents.values()]
        arrays = [*target.offsets, *graphs[0].offsets, *graphs[1].offsets]
        *firsts, self.size = itertools.accumulate([array.size for array in arrays], initial=0)
        self.offsets = dict(zip(arrays, firsts, strict=True))
        self.halves = [Half(target, graphs[k], graphs[1 - k], self.offsets) for k in range(2)]
        self.kernels = [kernel for half in self.halves for kernel in half.kernels()]
        changed = {v for half in self.halves for v in (*half.assigned, *half.graph.latents.values())}
        changed |= {v for v in self.latents if v.output.varying or "simplex" in forms_of(v)}
        self.width = sum(v.array.size for v in changed if not v.discrete)
        if self.width > _LARGEST_JACOBIAN:
            raise Error(f"the Jacobian of the move {self.name} could have {self.width:,} rows, which is too many")

    def element(self, place: float) -> str:
        latent = next(v for v in reversed(self.latents) if v.array.size and self.offsets[v.array] <= place)
        return element_name(latent.name, latent.array.shape, int(place) - self.offsets[latent.array])

    def error(self, outcome: int, report: np.ndarray) -> Error:
        _, direction, place, first, second = report[outcome]
        way, element = f"going {('forward', 'back')[int(direction)]}", self.element(place)
        message, hint = {
            b.UNSET: (
                f"the dimensions do not match: {way}, {element} comes to exist, but gets no value",
                "Assign every element that the move adds, and every auxiliary variable of the other direction.",
            ),
            b.UNEQUAL: (
                f"the dimensions do not match: {way}, it takes {first:.0f} real numbers and gives {second:.0f}",
                "Auxiliary variables count on both sides, and a simplex counts one fewer than its length.",
            ),
            b.NO_RETURN: (
                f"the directions are not inverses: {way} and returning turns {element} = {first:.6g} into {second:.6g}",
                "Each must undo the other for every value of its auxiliary variables. An angle needs atan2.",
            ),
            b.NO_SIMPLEX: (f"{way}, the simplex that ends in {element} sums to {first:.6g}", None),
            b.OUT_OF_RANGE: (f"{way}, it assigns more of {element.partition('[')[0]} than can exist", None),
            b.SINGULAR: (f"{way}, its Jacobian is zero or not finite", "The map must be smooth and one to one."),
            b.NO_WAY_BACK: (
                f"after {way}, the other direction never applies",
                "Check its require, and that its auxiliary variables can take the values assigned to them.",
            ),
        }[outcome]
        return Error(f"in the move {self.name}, {message}", hint=hint)

    def check(self) -> None:
        """Tries the move from states in many models, with the discrete latents drawn from their priors."""
        size = self.program.graph.state_size
        chain = Chain(aligned_zeros(size), *streams(np.random.SeedSequence(0)), 0)
        starter, mover, ledger = Starter(self.program, chain), Mover(self, chain), np.zeros(ROWS * size)
        starter.find()
        for _ in range(_CHECKED_STATES):
            start = chain.state.copy()
            for _ in range(_TRIES_PER_STATE):
                b.attempt(mover.context, ledger, None, 0)
                chain.state[:] = start
            mover.raise_failure()
            if starter.attempt(2.0) == -np.inf:
                chain.state[:] = start
        counts = mover.report[:, 0]
        for outcome in (b.NO_RETURN, b.SINGULAR):
            if counts[outcome] > _ROUNDING_FAILURES:
                raise self.error(outcome, mover.report)
        if not counts[b.FINE] and counts[b.NO_WAY_BACK] > _CHECKED_STATES / 2:
            raise self.error(b.NO_WAY_BACK, mover.report)


class Mover(Transition):
    def __init__(self, move: Move, chain: Chain) -> None:
        self.move, program = move, move.program
        rows = aligned_zeros(b.ROW_COUNT * move.size).reshape(b.ROW_COUNT, move.size)
        rows[b.BLANK, : len(chain.state)] = program.blank_state()
        for latent in move.latents:
            place = slice(move.offsets[latent.array], move.offsets[latent.array] + latent.array.size)
            low, high = latent.array.bounds
            rows[b.LOW, place], rows[b.HIGH, place], rows[b.WHOLE, place] = low, high, latent.discrete
            rows[b.BLANK, place] = rows[b.HERE, place] = np.clip(0 if latent.discrete else 0.5, low, high)
        sides = [Chain(rows[row], chain.stream, chain.generator, chain.warmup) for row in (b.HERE, b.THERE)]
        parts = [Generated(kernel, side) for kernel in move.kernels for side in sides]
        self.table = np.array([part.context.ctypes.data for part in parts], np.int64)
        target = Generated(program.log_joint, sides[b.THERE])
        self.matrix, self.report = np.zeros(move.width**2 + 1), np.zeros((b.OUTCOMES, b.REPORT_WIDTH))
        latent_size = sum(latent.array.size for latent in program.graph.latents.values())
        entries = [chain.stream, chain.state, latent_size, len(chain.state), move.size, rows, self.table, target]
        context = Transition.of(b.attempt, [*entries, self.matrix, self.report]).context
        super().__init__(context, [rows, self.report], [*parts, target])

    def raise_failure(self) -> None:
        super().raise_failure()
        for outcome in (b.UNSET, b.UNEQUAL, b.NO_SIMPLEX, b.OUT_OF_RANGE):
            if self.report[outcome, 0]:
                raise self.move.error(outcome, self.report)

    def notes(self) -> list[str]:
        failures = self.report[b.NO_RETURN, 0]
        often = failures > _ROUNDING_FAILURES + 0.001 * self.report[b.FINE, 0]
        return [f"{WARNING}Some round trips of the move {self.move.name} failed, and were rejected."] if often else []
