"""What every derived update has in common, and the blanket that it is derived from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ppl.compiler.parts import Part, parts_of
from ppl.compiler.terms import Term, add_terms, dependencies, or_impossible, prelude, terms_on, through
from ppl.graph.code import Code, Store, nest
from ppl.graph.distribution import Distribution
from ppl.graph.expr import ONE, TRUE, Array, Expr
from ppl.graph.model import Graph, Latent


class Blanket:
    """The terms of the target that some latents appear in."""

    def __init__(self, graph: Graph, terms: list[Term], latents: Sequence[Latent]) -> None:
        self.graph, self.latents = graph, list(latents)
        self.arrays = [latent.array for latent in latents]
        self.terms = terms_on(graph, self.arrays, terms)
        self.reads = {array for term in self.terms for array in term.reads}
        stored = dependencies(graph)
        # A stored value hides which of the latents' elements a term depends on.
        self.hidden_by = [
            a.name for a in stored if a in self.reads and not through([a], stored).isdisjoint(self.arrays)
        ]

    @cached_property
    def parts(self) -> list[Part]:
        return parts_of(self.terms, self.arrays)

    def prepare(self, code: Code) -> None:
        code.extend(prelude(self.graph, self.reads))

    def whole_density(self, code: Code) -> Expr:
        """The sum of all the terms, in the state as it is at this point of the code."""
        self.prepare(code)
        total = code.let(0.0)
        add_terms(code, total, self.terms)
        return code.let(or_impossible(total))


def existence(code: Code, latent: Latent) -> Array | None:
    """A mask of the elements of a latent's storage that are in use now; None if all always are."""
    if not latent.output.varying and len(latent.slots) == latent.array.size:
        return None
    mask = code.zeros("exists", latent.array.shape)
    code.extend(nest([(s.scope + s.value.loops, [Store(mask[s.value.body.args], ONE)]) for s in latent.sites]))
    return mask


def exists(mask: Array | None, index: tuple[Expr, ...]) -> Expr:
    return TRUE if mask is None else mask[index] > 0


@dataclass(frozen=True)
class Run:
    """What the code of an update can ask about the sweep that it is part of.

    While `checking`, an update adds to `change` what its own formulas say that the log joint has gained.
    """

    adapting: Expr
    checking: Expr
    change: Expr
    random_scan: bool


@dataclass(frozen=True)
class Formula:
    """`element | rest ~ distribution`, for showing."""

    element: Expr
    distribution: Distribution


class Update:
    """Code that updates some latents and leaves their full conditional invariant."""

    how = ""  # in plain words
    exact = True  # it draws from the conditional itself
    obstacle: Part | None = None  # the part that rules out a closed form
    rival: Part | None = None  # the part that it clashes with, if each would fit some family alone

    def __init__(self, blanket: Blanket) -> None:
        self.blanket = blanket
        self.names = tuple(latent.name for latent in blanket.latents)

    def emit(self, code: Code, run: Run) -> None:
        raise NotImplementedError

    def formulas(self) -> list[Formula]:
        return []
