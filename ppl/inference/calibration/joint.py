"""A model's joint distribution of latents and observations, and the quantities whose ranks are tested."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import MOST_ROWS, ROWS, each_state
from ppl.compiler.terms import density, dependencies, through
from ppl.errors import Error
from ppl.graph.code import Code, argument, scope_expressions
from ppl.graph.model import Site
from ppl.inference.posterior import posterior_of
from ppl.inference.prediction.simulate import draw_prior, unobserved
from ppl.inference.program import Program

LOG_LIKELIHOOD = "log-likelihood"  # no variable can have this name
_ROUNDING = 1e-12


class Joint:
    """States are those of `program`, in which every observed variable is latent."""

    def __init__(self, bound: Program, rank_observations: bool = False) -> None:
        self.bound, self.program = bound, unobserved(bound)
        graph = self.program.graph
        self.observed = {name: latent for name, latent in graph.latents.items() if latent.imputed}
        gaps = {name: np.isnan(bound.graph.data[name]).ravel() for name in self.observed}
        self.missing = {name: np.flatnonzero(mask) for name, mask in gaps.items() if mask.any() and not mask.all()}
        self.positions: dict[str, np.ndarray] = {}  # of each variable's elements that are ranked
        for name, output in graph.outputs.items():
            if name in self.observed:
                if rank_observations or name in self.missing:
                    self.positions[name] = self.observed[name].positions if rank_observations else self.missing[name]
            elif output.constant is None:
                self.positions[name] = np.arange(math.prod(output.shape))
        if len(graph.latents) == len(self.observed) and not self.missing:
            raise Error("this model has no latents, so there is no sampler to check")

    @property
    def has_random_shapes(self) -> bool:
        """Whether observations decide which latents exist."""
        graph = self.program.graph
        sites = [site for name in graph.varying for site in graph.latents[name].sites]
        frames = [e for s in sites for e in (*scope_expressions(s.scope + s.value.loops), *s.value.body.args)]
        reads = through({array for e in frames for array in e.reads}, dependencies(graph))
        return any(latent.array in reads for latent in self.observed.values())

    def draw(self, count: int, seed: np.random.SeedSequence) -> np.ndarray:
        return draw_prior(self.program, count, seed)

    def elements(self) -> list[tuple[str, str]]:
        """Each quantity's variable, and its own name."""
        blank = posterior_of(self.program, self.program.blank_state()[None, None], "simulate")
        named = [(name, blank._element(name, p)) for name, positions in self.positions.items() for p in positions]
        return named + [(LOG_LIKELIHOOD, LOG_LIKELIHOOD)] * bool(self.observed)

    @cached_property
    def _likelihood(self) -> Kernel:
        graph, body = self.program.graph, Code()
        terms = [t for t in self.program.terms if isinstance(t.source, Site) and t.source.name in self.observed]
        block, result = density(graph, terms)
        body.set(result[()], 0.0)
        body.extend(block)
        body.set(argument("b", (MOST_ROWS,))[ROWS.var], result[()])
        each_state(graph, code := Code(), body.block)
        return self.program.kernel(code.block)

    def quantities(self, states: np.ndarray) -> np.ndarray:
        """(state, quantity). The log-likelihood is among them, or a sampler that ignored the data would pass."""
        columns = [
            self.program.values(name, states).reshape(len(states), -1)[:, p] for name, p in self.positions.items()
        ]
        if self.observed:
            columns.append(np.empty((len(states), 1)))
            self._likelihood.bind(self.program.blank_state())(states, columns[-1], len(states))
        return np.concatenate(columns, axis=1, dtype=float)

    def with_draws(self, truth: np.ndarray, draws: Mapping[str, Any], count: int) -> np.ndarray:
        """`count` copies of a state, with these draws, (draw, *shape) by name, in place of its own values."""
        states = np.tile(truth, (count, 1))
        for name, values in draws.items():
            latent = self.program.graph.latents[name]
            whole = np.full((count, *latent.output.shape), np.nan)
            whole[tuple(map(slice, values.shape))] = values
            found, columns = whole.reshape(count, -1)[:, latent.positions], latent.offset + latent.slots
            states[:, columns] = np.where(np.isnan(found), states[:, columns], found)
        return states


def fractional_ranks(values: np.ndarray, others: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Of each value among the `others` (a further first axis) in which it exists, with ties broken at random.

    If all are exchangeable, the result is exactly uniform on (0, 1). It is NaN where the value does not exist.
    """
    with np.errstate(invalid="ignore"):
        tied = np.isclose(others, values, rtol=_ROUNDING, atol=0)  # a simplex sums to 1 only up to rounding
    below, count = ((others < values) & ~tied).sum(0), (others == others).sum(0)
    ranks = (below + generator.random(values.shape) * (tied.sum(0) + 1)) / (count + 1)
    return np.where(np.isnan(values), np.nan, ranks)
