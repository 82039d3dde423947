"""Jumps that redraw a block of coefficients which is only nearly Gaussian, as in a logistic regression.

Warm-up expands the log density to second order in every element that could exist, with zero for those that do
not. Restricted to a model's own elements, that Gaussian proposes them all at once (Brooks, Giudici and Roberts,
2003), so the others make room for a correlated newcomer. The accept step uses the exact density.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl.compiler.autodiff import differentiate
from ppl.compiler.terms import density, or_impossible
from ppl.graph.code import Address, Code, kept
from ppl.graph.intervals import ANYTHING
from ppl.graph.model import Latent
from ppl.inference.jumps import changes
from ppl.inference.jumps.births import is_plain
from ppl.inference.jumps.ledger import SOURCE, Ledger
from ppl.inference.jumps.linear import Coefficients, Subset
from ppl.inference.jumps.move import Edit, Jump, Jumper, Stage
from ppl.inference.jumps.structure import Structure
from ppl.inference.steps import Chain

_LARGEST, _MOST_COMPANIONS, _MOST_TRIES = 300, 30, 8
_SHARES_OF_WARMUP = (0.05, 0.15, 0.4, 0.8)
_NEWTON_STEPS = 15
_STEP, _OFF_ZERO = 1e-4, 1e-3  # in conditional sds; the second keeps differences off the kink of a Laplace prior


def nearly_gaussian(structure: Structure, control: Latent) -> list[Latent]:
    """The control's dependents and a few latents beside them, if all are free real numbers."""

    def free(latent: Latent) -> bool:
        return is_plain(latent) and latent.array.bounds == ANYTHING and latent not in structure.controls

    block = structure.affected([control])
    if not control.discrete or not all(map(free, block)) or sum(v.array.size for v in block) > _LARGEST:
        return []
    others = [v for v in structure.neighbours(block) if v not in structure.dependents and not v.imputed]
    parents = structure.parents(block)
    return block + [v for v in others if free(v) and v.array.size <= _MOST_COMPANIONS and v.array not in parents]


class Expansion(Jump):
    def __init__(self, structure: Structure, control: Latent, latents: Sequence[Latent]) -> None:
        self.control, self.block = control, Coefficients(latents)
        size, program = self.block.size, structure.program
        ledger, code = Ledger(structure, size + size**2), Code()
        subset = Subset(self.block, Address(ledger.learnt[ledger.fits_size], writes=False))
        subset.factorise(code)
        total = subset.draw(code, ledger.forced, lambda x: ledger.cell(SOURCE, x))
        stage = Stage(self.block.latents, ledger.with_prelude(code), total, "a Gaussian fit from warm-up")
        (stay := Code()).set(ledger.kind, 0)
        edits = [
            changes.change(ledger, control, "refit"),
            Edit.of(["redraw within a model"], program.kernel(stay.block)),
        ]
        edits += [changes.swap(ledger, control, "swap and refit")] if control.array.size > 1 else []
        super().__init__(ledger, [control], [replace(e, tries=min(e.tries, _MOST_TRIES)) for e in edits], [stage])
        block, result = density(structure.graph, structure.terms_on(latents))
        self.slopes = {latent.array: kept(latent.name + "_bar", latent.array.shape) for latent in latents}
        self.gradient = program.kernel(differentiate(block, result, self.slopes), or_impossible(result[()]))

    def start(self, chain: Chain) -> Jumper:
        return _Expander(self, chain)


def _positive(precision: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-100))
    values, vectors = np.linalg.eigh((precision + precision.T) / 2 / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(scale, scale)


class _Expander(Jumper):
    def __init__(self, step: Expansion, chain: Chain) -> None:
        super().__init__(step, chain)
        self.step, self.chain, self.state = step, chain, chain.state.copy()
        self.gradient = step.gradient.bind(self.state)
        self.places = np.concatenate([np.arange(v.place.start, v.place.stop) for v in step.block.latents])
        self.system = self.learnt[step.ledger.fits_size :]
        self.system[step.block.size :] = -0.5 * np.eye(step.block.size).ravel()
        self.adapt(0)

    @property
    def pauses(self) -> set[int]:
        return {int(share * self.chain.warmup) - self.chain.warmup for share in _SHARES_OF_WARMUP} - {0}

    def _at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.state[self.places] = x
        height = self.gradient()
        return height, np.concatenate([self.gradient.view(slope).ravel() for slope in self.step.slopes.values()])

    def _precision(self, x: np.ndarray, sd: np.ndarray) -> np.ndarray:
        steps = np.diag(np.maximum(_STEP * sd, 1e-9 * np.abs(x)))
        rows = np.array([(self._at(x - step)[1] - self._at(x + step)[1]) / (2 * step.sum()) for step in steps])
        return _positive(np.nan_to_num(rows, posinf=0, neginf=0))

    def adapt(self, n: int) -> None:
        """Expands about the mode of the model that the chain is in, found by damped Newton steps."""
        program, control = self.step.ledger.structure.program, self.step.control
        self.state[:] = self.chain.state
        memory, exists = program.graph.memory(self.state), np.zeros(len(self.state), bool)
        for latent in self.step.block.latents:
            exists[latent.offset + program.existing(latent, memory)] = True
        own = exists[self.places]
        self.state[control.place] = control.array.bounds[1]
        x, sd = np.where(own, self.state[self.places], 0.0), np.full(len(own), 0.01)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                x[~own] = _OFF_ZERO * sd[~own]
                (height, slope), precision = self._at(x), self._precision(x, sd)
                if not (np.isfinite(height) and np.isfinite(slope).all() and np.isfinite(precision).all()):
                    return
                self.system[:] = np.concatenate([slope + precision @ x, -0.5 * precision.ravel()])
                before, sd, step = sd, np.minimum(np.diag(precision) ** -0.5, 100 * sd), np.zeros(len(x))
                step[own] = np.linalg.solve(precision[np.ix_(own, own)], slope[own])
                if step @ slope < 0.01 and (before < 10 * sd).all():
                    return
                x = next((x + step / 2**k for k in range(40) if self._at(x + step / 2**k)[0] > height), x)
