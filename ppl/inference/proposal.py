"""A user's model as a proposal for some latents of another: code that draws from it, and code for its density.

Compiled code assumes that every latent lies within its own model's bounds. So the proposal works on scratch
copies, and each value is checked as it crosses from one model to the other.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import draw_forward, within_bounds
from ppl.compiler.terms import add_terms, or_impossible, prelude
from ppl.compiler.unconstrained import refuse_atoms
from ppl.errors import Error, did_you_mean
from ppl.graph.code import Block, Code, map_block
from ppl.graph.definitions import element_name
from ppl.graph.expr import Array, Expr, rewriter
from ppl.graph.model import Factor, Latent, Require, Site
from ppl.graph.scalar import INF, select
from ppl.inference.compiled import as_model
from ppl.inference.program import Program

# Densities can be compared only on spaces of one dimension.
_SPACES = {"simplex": "a simplex", "covariance": "a covariance matrix", "correlation": "a correlation matrix"}


def bind_proposal(program: Program, model: Any) -> Program:
    """The proposal with the model's data. Latents that `given=` holds are data to it too."""
    model, held = as_model(model), program.options.given
    try:
        return Program(model, {**program.source_data, **held} if held else program.source_data)
    except Error as error:
        raise Error(f"in the proposal: {error.message}", error.span, error.hint) from None


def _kind_of(latent: Latent) -> str:
    spaces = sorted({_SPACES.get(site.dist.support().form, "continuous") for site in latent.sites})
    return "discrete" if latent.discrete else " and ".join(spaces)


class ModelProposal:
    """`covered` has, for each latent that is proposed, a mask of the entries of its storage that are."""

    def __init__(self, program: Program, proposal: Any) -> None:
        """`proposal` is a model, the path of one, or one that is bound already."""
        self.program = program
        self.own = proposal if isinstance(proposal, Program) else bind_proposal(program, proposal)
        self.name = self.own.model.name
        self._refuse_weights()
        self.covered: dict[str, np.ndarray] = {}
        self._slots: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # the proposal's own, and the model's
        for latent in self.own.graph.latents.values():
            self._match(latent)
        if not self.covered:
            hint = f"The latents are: {', '.join(program.graph.latents) or 'none'}."
            raise Error(f"the proposal {self.name} draws nothing", hint=hint)
        self.names = tuple(self.covered)

    def _refuse_weights(self) -> None:
        for s in self.own.graph.statements:
            if isinstance(s, Factor | Require):
                word = type(s).__name__.lower()
                hint = "Its density must integrate to one. To restrict a value, use Truncated."
                raise Error(f"a proposal cannot have a `{word}`", s.span, hint)
            if isinstance(s, Site) and s.observed and s.name not in self.program.graph.latents:
                hint = "A proposal may read the data, but only latents can have a `~` in it."
                raise Error(f"the proposal observes {s.name}", s.span, hint)
            if isinstance(s, Site) and not s.observed:
                if not s.dist.proper:
                    raise Error(f"the proposal for {s.name} is improper, so it cannot be drawn from", s.span)
                refuse_atoms(s)

    def _match(self, own: Latent) -> None:
        name, span, latents = own.name, own.sites[0].span, self.program.graph.latents
        if name in self.program.options.given and name not in latents:
            hint = f"Leave it out of the proposal, which can read it as data: `data {name}: real`."
            raise Error(f"the proposal draws {name}, which given= holds fixed", span, hint)
        if name not in latents:
            close = did_you_mean(name, latents, f"The latents are: {', '.join(latents) or 'none'}.")
            raise Error(f"the proposal draws {name}, which is not a latent of the model", span, close)
        target = latents[name]
        if own.output.varying or target.output.varying:
            hint = 'Leave it out of the proposal, so that it comes from the prior, or use method="rjmcmc".'
            raise Error(f"other latents decide whether {name} exists, so a proposal cannot draw it", span, hint)
        for site in target.sites:
            refuse_atoms(site)
        if _kind_of(own) != _kind_of(target):
            raise Error(f"{name} is {_kind_of(target)} in the model, but {_kind_of(own)} in the proposal", span)
        shape, wanted = own.output.shape, target.output.shape
        if len(shape) != len(wanted) or any(np.greater(shape, wanted)):
            raise Error(f"{name} has shape {wanted} in the model, but {shape} in the proposal", span)
        positions = np.ravel_multi_index(np.unravel_index(own.positions, shape), wanted) if shape else own.positions
        extra = positions[~np.isin(positions, target.positions)]
        if len(extra):
            element = element_name(name, wanted, extra[0])
            raise Error(f"the proposal draws {element}, which is not latent in the model", span)
        slots = target.slots[np.searchsorted(target.positions, positions)]
        self._slots[name] = (own.slots, slots)
        self.covered[name] = np.isin(np.arange(target.array.size), slots).reshape(target.array.shape)

    def _scratch(self) -> dict[Array, Array]:
        arrays = [latent.array for latent in self.own.graph.latents.values()]
        return {a: Array(a.name, a.shape, a.kind, bounds=a.bounds) for a in arrays}

    @staticmethod
    def _on(copies: dict[Array, Array], block: Block) -> Block:
        moved = rewriter(lambda e: copies[e.attr][e.args] if e.op == "load" and e.attr in copies else None)
        return map_block(block, moved, copies)

    def _cross(self, code: Code, copies: dict[Array, Array], outward: bool) -> Expr:
        """Copy the values to the state, or from it. Returns whether all were within their new bounds."""
        outside = code.let(0.0)
        for name, (own_slots, slots) in self._slots.items():
            own, target = copies[self.own.graph.latents[name].array], self.program.graph.latents[name].array
            with code.loop(len(slots)) as k:
                source, place = (_entry(own, own_slots, k), _entry(target, slots, k))[:: 1 if outward else -1]
                low, high = place.attr.bounds
                code.add(outside, ~((source >= low) & (source <= high) & (abs(source) < INF)))
                code.set(place, within_bounds(place.attr, source))
        return outside.eq(0)

    def _density(self, code: Code, copies: dict[Array, Array]) -> Expr:
        terms = [t for t in self.own.whole_terms if isinstance(t.source, Site) and not t.source.observed]
        inner, total = Code(), code.let(0.0)
        inner.extend(prelude(self.own.graph, {array for term in terms for array in term.reads}))
        add_terms(inner, total, terms)
        code.extend(self._on(copies, inner.block))
        return or_impossible(total)

    def draw(self, code: Code) -> Expr:
        """Write a draw to the model's state, and return its log density.

        Minus infinity marks a draw that the model cannot hold. The state is then safe to read, but must be rejected.
        """
        copies = self._scratch()
        code.extend(self._on(copies, draw_forward(self.own.graph, self.names)))
        inside = self._cross(code, copies, outward=True)
        return code.let(select(inside, self._density(code, copies), -INF))

    def log_density(self, code: Code) -> Expr:
        """The log density of the values that the model's state holds, minus infinity outside the support."""
        copies = self._scratch()
        inside = self._cross(code, copies, outward=False)
        return code.let(select(inside, self._density(code, copies), -INF))

    @cached_property
    def draw_kernel(self) -> Kernel:
        result = self.draw(code := Code())
        return self.program.kernel(code.block, result)

    @cached_property
    def density_kernel(self) -> Kernel:
        result = self.log_density(code := Code())
        return self.program.kernel(code.block, result)

    def check(self, states: np.ndarray) -> None:
        """Raise the error of any mistake, such as an index out of range, that the proposal makes in these states."""
        own = np.tile(self.own.blank_state(), (len(states), 1))
        for name, (own_slots, slots) in self._slots.items():
            mine, theirs = self.own.graph.latents[name], self.program.graph.latents[name]
            own[:, mine.offset + own_slots] = np.clip(states[:, theirs.offset + slots], *mine.array.bounds)
        self.own.check(own)


def _entry(array: Array, slots: np.ndarray, k: Expr) -> Expr:
    """The element of an array at the flat position `slots[k]`."""
    if len(array.shape) == 1 and np.array_equal(slots, np.arange(len(slots))):
        return array[k]
    return (
        array[tuple(Array.of("", axis)[k] for axis in np.unravel_index(slots, array.shape))]
        if array.shape
        else array[()]
    )
