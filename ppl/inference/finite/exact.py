"""The transition matrix of a kernel on a small discrete model, from the very steps that `infer` would run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ppl.compiler.conditionals.chains import Chains
from ppl.compiler.conditionals.enumerated import Enumerate, Joint
from ppl.compiler.conditionals.events import Forward
from ppl.compiler.conditionals.update import Update
from ppl.compiler.forward import ROWS, each_state
from ppl.compiler.terms import density, or_impossible
from ppl.errors import Error
from ppl.graph.code import Code, argument
from ppl.graph.model import Latent
from ppl.inference.kernels.base import Kernel, as_kernel, completed
from ppl.inference.kernels.hastings import Hastings
from ppl.inference.kernels.mixture import Mixture
from ppl.inference.kernels.standard import gibbs_step
from ppl.inference.plan import Problem
from ppl.inference.program import Program
from ppl.inference.samplers.gibbs import Sweep
from ppl.inference.steps import Cycle, Step

Move = Callable[[np.ndarray], np.ndarray]  # distributions in rows, to the same after one step
_MOST_STATES, _MOST_COMBINATIONS, _MOST_PROPOSALS = 4096, 2**20, 2**29
_SINGLE_SITE = Kernel("gibbs", gibbs_step, (), {"scan": "deterministic", "blocks": False})


def _grid(latents: Sequence[Latent], blank: np.ndarray, limits: dict[str, tuple[float, float]]) -> np.ndarray:
    """A row for every combination of values, in lexicographic order."""
    columns, ranges = [], []
    for latent in latents:
        low, high = limits.get(latent.name, latent.array.bounds)
        if not latent.discrete or high - low > _MOST_COMBINATIONS:
            what = "has too many values to list" if latent.discrete else "is continuous"
            hint = "A transition matrix needs finitely many states. Hold it with given=, or bound it with Truncated."
            raise Error(f"{latent.name} {what}", latent.sites[0].span, hint)
        columns += list(latent.offset + latent.slots)
        ranges += [np.arange(low, high + 1)] * len(latent.slots)
    count = math.prod(map(len, ranges))
    if count > _MOST_COMBINATIONS:
        names = ", ".join(latent.name for latent in latents)
        raise Error(f"{names} can take about 1e{math.log10(count):.0f} combinations of values, too many to list")
    rows, repeats = np.tile(blank, (count, 1)), count
    for column, values in zip(columns, ranges, strict=True) if count else ():
        repeats //= len(values)
        rows[:, column] = values[np.arange(count) // repeats % len(values)]
    return rows


def _in_turn(moves: Sequence[Move], chances: np.ndarray) -> np.ndarray:
    return reduce(lambda rows, move: move(rows), moves, chances)


def _mixed(moves: Sequence[Move], weights: Any, chances: np.ndarray) -> np.ndarray:
    return sum((w * move(chances) for w, move in zip(weights, moves, strict=True)), np.zeros(chances.shape))


def _scan(moves: Sequence[Move], random: bool) -> Move:
    """Each in turn, or as many as there are, chosen at random."""
    if random and moves:
        moves = [partial(_mixed, moves, np.full(len(moves), 1 / len(moves)))] * len(moves)
    return partial(_in_turn, moves)


class Listing:
    """The states of positive probability."""

    def __init__(self, program: Program) -> None:
        self.program, graph = program, program.graph
        for name in graph.varying:
            raise Error(f"other latents decide whether {name} exists, so the model has no fixed list of states")
        if not graph.latents:
            raise Error("the model has no latents, so it has no states")
        rows = _grid(list(graph.latents.values()), program.blank_state(), {})
        block, result = density(graph, program.whole_terms)
        body, logs = Code(), np.zeros(len(rows))
        body.set(result[()], 0.0)
        body.extend(block)
        body.set(argument("b", (len(rows),))[ROWS.var], or_impossible(result[()]))
        each_state(graph, code := Code(), body.block)
        program.kernel(code.block).bind(program.blank_state())(rows, logs, len(rows))
        possible = np.isfinite(logs)
        if not 0 < possible.sum() <= _MOST_STATES:
            raise Error(f"the model has {possible.sum():,} possible states, and a matrix needs 1 to {_MOST_STATES:,}")
        self.rows, self.logs = rows[possible], logs[possible]
        program.check(self.rows)
        # A state's place in the grid is linear in its entries.
        self.numbers, self.strides, stride = np.where(possible, np.cumsum(possible) - 1, -1), np.zeros(len(rows.T)), 1
        for column in reversed(range(len(rows.T))):
            self.strides[column], stride = stride, stride * (np.ptp(rows[:, column]) + 1)
        self.origin = rows[0]

    def names(self) -> list[dict[str, Any]]:
        values = {name: self.program.values(name, self.rows).tolist() for name in self.program.graph.latents}
        return [dict(zip(values, state, strict=True)) for state in zip(*values.values(), strict=True)]

    def move(self, step: Step) -> Move:
        if isinstance(step, Mixture):
            return partial(_mixed, list(map(self.move, step.steps)), step.weights)
        if isinstance(step, Cycle):
            return partial(_in_turn, list(map(self.move, step.steps)))
        if isinstance(step, Sweep):
            return _scan([self._update(update, step.random_scan) for update in step.updates], step.random_scan)
        if isinstance(step, Hastings):
            matrix = self._hastings(step)
            return lambda chances: chances @ matrix
        raise _no_matrix(*step.describe()[0])

    def _update(self, update: Update, random: bool) -> Move:
        columns = [latent.offset + latent.slots for latent in update.blanket.latents]
        if isinstance(update, Joint | Chains | Forward):
            return self._conditional(np.concatenate(columns))
        if not isinstance(update, Enumerate):
            raise _no_matrix(update.names, update.how)
        latents = update.blanket.latents
        moves = [
            self._conditional(np.array([v.offset + slot for v in latents])) for slot in range(latents[0].array.size)
        ]
        return _scan(moves, random and not update.element.independent)

    def _conditional(self, columns: np.ndarray) -> Move:
        """A joint draw of these entries, given the rest."""
        rest = (self.rows - self.origin) @ np.where(np.isin(np.arange(len(self.strides)), columns), 0, self.strides)
        group, size = np.unique(rest, return_inverse=True)[1], len(self.rows)
        top = np.full(group.max() + 1, -np.inf)
        np.maximum.at(top, group, self.logs)
        weights = np.exp(self.logs - top[group])
        weights /= np.bincount(group, weights)[group]
        members = sparse.csr_array((np.ones(size), (np.arange(size), group)))
        return lambda chances: (chances @ members)[:, group] * weights

    def _hastings(self, step: Hastings) -> Any:
        own, target = step.proposal.latents, self.program.graph.latents
        limits = {}
        for name in step.drawn:  # a proposal beyond the target's bounds is refused, so it need not be listed
            lows, highs = zip(own[name].array.bounds, target[name].array.bounds, strict=True)
            limits[name] = max(lows), min(highs)
        proposals = _grid(list(own.values()), np.zeros(step.proposal.state_size), limits)
        size, state = len(self.rows), self.program.blank_state()
        if size * len(proposals) > _MOST_PROPOSALS:
            raise Error(f"{size:,} states with {len(proposals):,} proposals each are too many to weigh")
        weigh = step.weighing(len(proposals), limits, self.strides).bind(state)
        matrix, found = np.zeros((size, size)), np.zeros((len(proposals), 2))
        for n, row in enumerate(self.rows):
            state[:] = row
            weigh(proposals, found)
            chances, places = found[found[:, 0] > 0].T
            ends = self.numbers[(places - self.origin @ self.strides).astype(int)]
            matrix[n] = np.bincount(ends[ends >= 0], chances[ends >= 0], size)
            matrix[n, n] += rest if (rest := 1 - matrix[n].sum()) > 1e-14 else 0  # rounding must not hide a period
        return sparse.csr_array(matrix) if np.count_nonzero(matrix) < 0.05 * matrix.size else matrix


def _no_matrix(names: Sequence[str], how: str) -> Error:
    hint = "Use gibbs, or mh with proposal= or scale=, alone or in cycles and mixtures."
    return Error(f"the step for {', '.join(names)} ({how}) has no fixed transition matrix", hint=hint)


def transition_matrix(program: Program, kernel: Any) -> tuple[np.ndarray, list[dict[str, Any]]]:
    listing = Listing(program)
    steps = completed(Problem(program), _SINGLE_SITE if kernel is None else as_kernel(kernel))
    return _in_turn(list(map(listing.move, steps)), np.eye(len(listing.rows))), listing.names()
