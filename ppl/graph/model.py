"""A model with its data bound: a list of statements, each inside its loops and branches."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.errors import Span
from ppl.graph.code import Scope
from ppl.graph.context import Check
from ppl.graph.distribution import Condition, Distribution
from ppl.graph.expr import Array, Expr, Kind
from ppl.graph.tensor import Tensor


@dataclass(frozen=True, eq=False)
class Site:
    """`name[index] ~ dist`, for each instance of the scope. A latent's `value` is a load from its storage."""

    scope: Scope
    name: str
    index: tuple[Expr, ...]
    dist: Distribution
    value: Tensor
    observed: bool
    conditions: tuple[Condition, ...]  # the density is zero unless they hold
    span: Span | None

    @property
    def array(self) -> Array:
        return self.value.body.attr


@dataclass(frozen=True, eq=False)
class Define:
    """An element of a stored deterministic array. Most are not stored, but substituted where they are read."""

    scope: Scope
    target: Expr
    value: Expr


@dataclass(frozen=True, eq=False)
class Factor:
    scope: Scope
    value: Expr
    span: Span | None


@dataclass(frozen=True, eq=False)
class Require:
    scope: Scope
    condition: Expr
    span: Span | None


@dataclass(frozen=True, eq=False)
class Piece:
    """Some elements of a named array: `name[index]` is `value` for each instance of the scope."""

    scope: Scope
    index: tuple[Expr, ...]
    value: Expr
    span: Span | None = None


@dataclass(eq=False)
class Output:
    """A named array that results can hold."""

    name: str
    shape: tuple[int, ...]
    kind: Kind
    pieces: list[Piece]
    dims: tuple[str | None, ...]  # the name of each axis's size, where it has one
    varying: bool = False  # latents decide which elements exist
    constant: np.ndarray | None = None


@dataclass(eq=False)
class Latent:
    """A latent's place in the state vector. Entry `slots[n]` of its storage is element `positions[n]` of it."""

    output: Output
    array: Array
    slots: np.ndarray
    positions: np.ndarray
    offset: int = 0
    sites: list[Site] = field(default_factory=list)
    imputed: bool = False  # the missing entries of an observed variable

    @property
    def name(self) -> str:
        return self.output.name

    @property
    def discrete(self) -> bool:
        return self.array.kind is not Kind.REAL

    @property
    def place(self) -> slice:
        return slice(self.offset, self.offset + self.array.size)


ModelStatement = Site | Define | Factor | Require | Check


@dataclass(eq=False)
class Graph:
    statements: list[ModelStatement]
    latents: dict[str, Latent]
    outputs: dict[str, Output]
    data: dict[str, Any]  # as read; labels as their codes, and missing entries as NaN
    labels: dict[str, np.ndarray]  # by name of the size
    marks: list[Array]  # scratch for the checks: which elements are defined so far
    inputs: tuple[Array, ...] = ()  # a method's own arrays, after the latents in the state: a temperature, say
    labelled: dict[str, str] = field(default_factory=dict)  # for each input of labels, the name of their size
    data_dims: dict[str, tuple[str | None, ...]] = field(default_factory=dict)  # as `Output.dims`, for each input
    unread: list[str] = field(default_factory=list)  # arrays of data whose values no statement uses
    warnings: list[str] = field(default_factory=list)  # on what is valid, but probably not meant

    @property
    def state_size(self) -> int:
        return sum(array.size for array in self.offsets)

    @property
    def offsets(self) -> dict[Array, int]:
        arrays = [*[latent.array for latent in self.latents.values()], *self.inputs]
        return dict(zip(arrays, itertools.accumulate([a.size for a in arrays], initial=0), strict=False))

    @property
    def sites(self) -> list[Site]:
        return [s for s in self.statements if isinstance(s, Site)]

    @property
    def varying(self) -> list[str]:
        return [name for name, latent in self.latents.items() if latent.output.varying]

    def memory(self, state: np.ndarray) -> dict[Array, Any]:
        """Views of a state vector, by array."""
        return {a: state[first : first + a.size].reshape(a.shape) for a, first in self.offsets.items()}
