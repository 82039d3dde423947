"""The record that the parts of one jump share: which elements of the proposal are carried over, and from where.

An element is carried over if the same statement defines it before and after the jump, as part of a value of
the same size. Whatever exists in the proposal and is not carried over is born; whatever exists now and is not
carried over dies. That rule reads the same in both directions, whatever the model.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from ppl.compiler.forward import in_model_order
from ppl.compiler.parts import summed
from ppl.compiler.terms import prelude
from ppl.graph.code import Block, Code, argument, read
from ppl.graph.expr import ONE, Expr, Kind
from ppl.graph.model import Latent, Site
from ppl.graph.scalar import to_int
from ppl.inference.jumps.births import FIT_ROWS, Births, Fits, position
from ppl.inference.jumps.structure import Structure, extent_of

# Rows, each as long as the state.
TAG = 0  # by place in the proposal: the statement and size that the carried value belongs to, or 0
ORIGIN = 1  # by place in the proposal: where the value was, or -1 if the edit made it
FATE = 2  # by place in the current state: one of the values below
SOURCE = 3  # the values that a replay is forced to take
KIND = 4  # its first entry is the kind of move that the edit chose, or -1 if it could not start
ROWS = 5
MUST_SURVIVE, DIES, SURVIVES = -1, 0, 1


class Ledger:
    """Kernels get the ledger as `a`, what warm-up has learnt as `b`, and in `n` whether they are a replay."""

    def __init__(self, structure: Structure, more_learnt: int = 0) -> None:
        self.structure, self.graph = structure, structure.graph
        self.size = self.graph.state_size
        self.rows = argument("a", (ROWS, self.size))
        self.fits_size = FIT_ROWS * self.size
        self.learnt = argument("b", (self.fits_size + more_learnt,))
        self.fits = Fits(self.graph, self.learnt)
        self.forced = argument("n")[()] > 0
        self.kind = self.rows[KIND, 0]
        self.unit = 1 + max((len(latent.sites) for latent in structure.dependents), default=0)

    def cell(self, row: int, element: Expr) -> Expr:
        return self.rows[row, position(self.graph, element)]

    def fate_of_origin(self, element: Expr) -> Expr:
        return self.rows[FATE, to_int(self.cell(ORIGIN, element))]

    def tag_of(self, latent: Latent, site: Site) -> Expr:
        return 1 + latent.sites.index(site) + self.unit * math.prod(site.value.shape, start=ONE)

    def births(self, total: Expr) -> Births:
        return Births(self.fits, self.forced, lambda element: self.cell(SOURCE, element), total)

    def with_prelude(self, code: Code) -> Block:
        return prelude(self.graph, read(code.block)) + code.block

    def tagging(self) -> Block:
        """Tags the elements that exist. The row must start as zeros."""
        code = Code()
        for latent in self.structure.dependents:
            for site in latent.sites:
                with code.inside(extent_of(site)):
                    code.set(self.cell(TAG, site.value.body), self.tag_of(latent, site))
        return self.with_prelude(code)

    def reconciling(self, latents: Sequence[Latent], later: Collection[Latent]) -> tuple[Block, Expr]:
        """Goes through the model in order, noting what is carried over and proposing what is born."""
        start = Code()
        total, blocks = start.let(0.0), {}
        for latent in [latent for latent in latents if latent not in later]:
            for site in latent.sites:
                code, x = Code(), site.value.body
                strangers = summed(site.value.loops, self.cell(TAG, x).ne(self.tag_of(latent, site)))
                carried = code.let(strangers.eq(0), Kind.BOOL)
                with code.when(carried), code.inside(site.value.loops), code.when(self.cell(ORIGIN, x) >= 0):
                    code.set(self.fate_of_origin(x), SURVIVES)
                with code.when(~carried):
                    self.births(total).propose(code, site)
                blocks[site] = code.block
        return start.block + in_model_order(self.graph, blocks), total
