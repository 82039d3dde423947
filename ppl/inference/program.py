"""A model bound to its data. Methods see only this; it compiles each kernel when first asked for it."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler import forward
from ppl.compiler.autodiff import differentiate
from ppl.compiler.terms import Term, density, or_impossible, terms_of
from ppl.data.arrays import to_numbers
from ppl.errors import Error, did_you_mean
from ppl.frontend.model import Model, bind
from ppl.graph.builder import Options
from ppl.graph.code import Block, kept
from ppl.graph.context import Check
from ppl.graph.definitions import element_name
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Array, Expr, Kind
from ppl.graph.model import Define, Latent

T = TypeVar("T")
State = Mapping[str, Any]


class Program:
    """The compiler's side of a compiled model. Users see it through `ppl.Compiled`."""

    def __init__(self, model: Model, data: Mapping[str, Any], options: Options | None = None) -> None:
        self.model, self.source_data, self.options = model, data, options or Options()
        self.graph = bind(model, data, options)
        self._cache: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.graph.statements)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._cache:
                self._cache[key] = make()
            return self._cache[key]  # type: ignore[no-any-return]

    def with_inputs(self, *arrays: Array) -> Program:
        """The same model with more STATE arrays, which terms may read and which no step updates."""
        other = copy.copy(self)
        other.graph, other._cache = replace(self.graph, inputs=self.graph.inputs + arrays), {}
        return other

    def kernel(self, block: Block, result: Expr | None = None) -> Kernel:
        return Kernel(block, self.graph.offsets, result)

    def latent(self, name: str) -> Latent:
        if name not in self.graph.latents:
            kind = "is data" if name in self.graph.data else "is deterministic" if name in self.graph.outputs else None
            hint = did_you_mean(
                name, self.graph.latents, f"The latents are: {', '.join(self.graph.latents) or 'none'}."
            )
            raise Error(f"{name} {kind}, not a latent" if kind else f"this model has no latent '{name}'", hint=hint)
        return self.graph.latents[name]

    def blank_state(self) -> np.ndarray:
        """Placeholders within each latent's bounds, for elements that do not exist."""
        state = np.zeros(self.graph.state_size)
        for latent in self.graph.latents.values():
            state[latent.place] = np.clip(0 if latent.discrete else 0.5, *latent.array.bounds)
        return state

    def pack(self, values: State, what: str = "the state") -> np.ndarray:
        """A state vector, with NaN for whatever `values` leaves out."""
        if not isinstance(values, Mapping):
            raise Error(f"{what} must map each latent's name to its value, but it is a {type(values).__name__}")
        state = np.full(self.graph.state_size, np.nan)
        for name, raw in values.items():
            if name not in self.graph.latents and name in self.graph.outputs:
                continue
            latent, value = self.latent(name), to_numbers(name, raw).astype(float)
            shape = latent.output.shape
            if latent.output.varying and value.ndim == len(shape) and all(np.less_equal(value.shape, shape)) and shape:
                value = np.pad(
                    value, [(0, n - m) for n, m in zip(shape, value.shape, strict=True)], constant_values=np.nan
                )
            if value.shape != shape:
                raise Error(f"{name} has shape {shape}, but in {what} it has shape {value.shape}")
            state[latent.offset + latent.slots] = value.ravel()[latent.positions]
        return state

    def complete(self, values: State) -> np.ndarray | None:
        """The state vector for a whole state; None if an element is outside its latent's bounds."""
        given = self.pack(values)
        state = np.where(np.isnan(given), self.blank_state(), given)
        memory, outside = self.graph.memory(state), False
        for latent in self.graph.latents.values():
            exists = self.existing(latent, memory) if latent.output.varying else latent.slots
            own, (low, high) = given[latent.offset + exists], latent.array.bounds
            if np.isnan(own).any():
                position = latent.positions[np.searchsorted(latent.slots, exists[np.argmax(np.isnan(own))])]
                name = (
                    element_name(latent.name, latent.output.shape, position) if latent.name in values else latent.name
                )
                raise Error(f"the state has no value for {name}")
            outside |= not ((own >= low - 1e-300) & (own <= np.nextafter(high, np.inf))).all()
            outside |= latent.discrete and bool((own % 1).any())
            state[latent.place] = np.clip(state[latent.place], low, high)
        return None if outside else state

    def existing(self, latent: Latent, memory: dict[Array, Any]) -> np.ndarray:
        """The entries of a latent's storage that exist in this state."""
        memory = self.with_stored(memory)
        found = [Instances(site.scope + site.value.loops, memory).positions(site.value.body) for site in latent.sites]
        return np.unique(np.concatenate(found))

    def with_stored(self, memory: dict[Array, Any]) -> dict[Array, Any]:
        """A state's arrays, and the stored deterministic ones that follow from them."""
        stored = [s.target.attr for s in self.graph.statements if isinstance(s, Define)]
        wanted = tuple(dict.fromkeys(a for a in stored if a not in self.graph.marks))
        if not wanted:
            return memory
        kernel, copies = self.cached("stored", lambda: self._stored_kernel(wanted))
        bound = kernel.bind(np.concatenate([np.zeros(0), *[np.ravel(memory[array]) for array in self.graph.offsets]]))
        bound()
        return memory | {array: bound.view(kept) for array, kept in copies.items()}

    def _stored_kernel(self, arrays: tuple[Array, ...]) -> tuple[Kernel, dict[Array, Array]]:
        block, copies = forward.keeping(self.graph, arrays)
        return self.kernel(block), copies

    @cached_property
    def whole_terms(self) -> list[Term]:
        """With the equalities that samplers keep by construction, but that a user's state may break."""
        latent_sites = [site for site in self.graph.sites if not site.observed]
        equalities = [(s, c) for s in latent_sites for c in s.dist.membership(s.value) if c.structural]
        return self.terms + [Term(s.scope + c.loops, c.holds, s, required=True) for s, c in equalities]

    @property
    def log_joint(self) -> Kernel:
        def make() -> Kernel:
            block, result = density(self.graph, self.whole_terms)
            return self.kernel(block, or_impossible(result[()]))

        return self.cached("log joint", make)

    @property
    def gradient(self) -> tuple[Kernel, dict[Array, Array]]:
        """A kernel for the log joint that leaves the gradient by each continuous latent in a KEPT array."""

        def make() -> tuple[Kernel, dict[Array, Array]]:
            block, result = density(self.graph, self.terms)
            wanted = {
                v.array: kept(v.name + "_bar", v.array.shape) for v in self.graph.latents.values() if not v.discrete
            }
            return self.kernel(differentiate(block, result, wanted), or_impossible(result[()])), wanted

        return self.cached("gradient", make)

    def check(self, states: np.ndarray) -> None:
        """Raise the error of the first check on latents that one of these states, a row each, fails."""
        if not len(states) or not any(isinstance(s, Check) for s in self.graph.statements):
            return

        def make() -> tuple[Kernel, Array]:
            block, flag = forward.failed_checks(self.graph)
            return self.kernel(block), flag

        kernel, flag = self.cached("checks", make)
        bound = kernel.bind(self.blank_state())
        bound(np.ascontiguousarray(states), None, len(states))
        if bound.view(flag):
            self._report(states[int(bound.view(flag)) - 1].copy())

    def _report(self, state: np.ndarray) -> None:
        memory = self.with_stored(self.graph.memory(state)) | {
            marks: np.zeros(marks.shape) for marks in self.graph.marks
        }
        for s in self.graph.statements:
            if isinstance(s, Define) and s.target.attr in self.graph.marks:
                memory[s.target.attr].reshape(-1)[Instances(s.scope, memory).positions(s.target)] = 1
            elif isinstance(s, Check):
                s.verify(memory)
        raise Error("an element is defined twice, or read before it is defined, for some values of the latents")

    def values(self, name: str, states: np.ndarray) -> np.ndarray:
        """A named array in each state. `states` has any leading axes, and the result the same ones."""
        output, lead = self.graph.outputs[name], states.shape[:-1]
        latent = self.graph.latents.get(name)
        if output.constant is not None:
            return np.broadcast_to(output.constant + 0, lead + output.shape)
        if latent and not (output.varying or latent.imputed) and len(latent.slots) == latent.array.size:
            values = states[..., latent.place].reshape(lead + output.shape)
        else:
            kernel = self.cached(("values", name), lambda: self.kernel(forward.output_values(self.graph, output)))
            values = np.full(lead + output.shape, np.nan)
            kernel.bind(self.blank_state())(np.ascontiguousarray(states), values, int(np.prod(lead)))
        return values if output.kind is Kind.REAL or output.varying else values.astype(np.int64)
