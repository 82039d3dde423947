"""Whole models as points: free coordinates for the elements that exist, and a mask that says which those are."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ppl.compiler.conditionals.enumerated import count_of
from ppl.compiler.forward import MOST_ROWS, ROWS, each_state, within_bounds
from ppl.compiler.terms import prelude
from ppl.compiler.transforms import Mapped
from ppl.compiler.unconstrained import Unconstrained
from ppl.graph.code import Block, Code, argument, flat_index, scope_expressions
from ppl.graph.expr import Array, Expr
from ppl.graph.model import Latent
from ppl.graph.scalar import clip, floor, to_int
from ppl.inference.jumps.births import in_bounds, uniform
from ppl.inference.jumps.structure import Structure, extent_of, names_of

_MOST_CATEGORIES = 64


class Coordinates(Unconstrained):
    """Integers with few values are `counted`, and have no coordinates. The others get uniform noise added."""

    def __init__(self, structure: Structure, latents: Sequence[Latent], switches: Sequence[Latent]) -> None:
        super().__init__(structure.graph, names_of(v for v in latents if not v.discrete), [])
        self.program, self.varying = structure.program, False  # what does not exist gets no stand-in
        self.counted = [v for v in latents if v.discrete and (v in switches or count_of(v.array) <= _MOST_CATEGORIES)]
        rounded = [v for v in latents if v.discrete and v not in self.counted]
        *firsts, self.width = itertools.accumulate([v.array.size for v in rounded], initial=self.size)
        self.rounded = dict(zip(rounded, firsts, strict=True))
        self.position = Array("free", (max(self.width, 1),))

    def existing(self, code: Code, latent: Latent) -> Iterator[Expr]:
        """Puts the code inside the loops over the latent's elements."""
        for site in latent.sites:
            code.extend(prelude(self.graph, {a for e in scope_expressions(extent_of(site)) for a in e.reads}))
            with code.inside(extent_of(site)):
                yield site.value.body

    def _cell(self, latent: Latent, element: Expr) -> Expr:
        return self.position[self.rounded[latent] + flat_index(element.args, latent.array.shape)]

    def measure(self, code: Code) -> None:
        """Sets `position` from the state, with NaN for what does not exist."""
        code.fill(self.position, np.nan)
        code.extend(self.unconstrain())
        for latent in self.rounded:
            for element in self.existing(code, latent):
                code.set(self._cell(latent, element), element + (uniform(code) - 0.5))

    def place(self, code: Code, valid: Expr) -> Expr:
        """Sets the state from `position`, which holds no NaN. Gives the log Jacobian."""
        total = code.let(0.0)
        wanted = {latent: Array("wanted", latent.array.shape) for latent in self.rounded}
        for latent, values in wanted.items():
            with code.elements(latent.array.shape) as index:
                code.set(values[index], floor(self._cell(latent, latent.array[index]) + 0.5))
                code.set(latent.array[index], within_bounds(latent.array, to_int(clip(values[index], -1e18, 1e18))))

        def keep(code: Code, element: Expr, mapped: Mapped) -> None:
            code.set(element, within_bounds(element.attr, code.let(mapped.value)))
            code.add(total, mapped.log_jacobian)

        code.extend(self._in_order(lambda code, site: self._constrain(site, code, keep)))
        for latent, values in wanted.items():
            for element in self.existing(code, latent):
                with code.when(~in_bounds(latent.array, values[element.args])):
                    code.set(valid, False)
        return self.log_jacobian(total)

    @staticmethod
    def log_jacobian(total: Expr) -> Expr:
        return total

    def _of_rows(self) -> Block:
        body, rows = Code(), argument("b", (MOST_ROWS, max(self.width, 1)))
        self.measure(body)
        with body.loop(self.width) as k:
            body.set(rows[ROWS.var, k], self.position[k])
        each_state(self.graph, code := Code(), body.block)
        return code.block

    def of(self, states: np.ndarray, stream: np.ndarray) -> np.ndarray:
        """The position of each state."""
        kernel = self.program.cached((self, "positions"), lambda: self.program.kernel(self._of_rows()))
        positions = np.empty((len(states), max(self.width, 1)))
        kernel.bind(self.program.blank_state(), stream)(np.ascontiguousarray(states), positions, len(states))
        return positions[:, : self.width]
