"""What `ppl.compile` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.compiler.structure import markov_blankets
from ppl.data.arrays import to_numbers
from ppl.data.sources import gather
from ppl.data.text import printable
from ppl.errors import Error, warn
from ppl.frontend.model import Model
from ppl.frontend.text import load
from ppl.graph.builder import Options
from ppl.inference.program import Program, State
from ppl.inference.settings import one_of

if TYPE_CHECKING:
    from ppl.inference.explaining.conditional import Conditional


class Compiled:
    """A model with its data. A `state` maps each latent's name to its value, on its own scale."""

    def __init__(self, program: Program) -> None:
        self._program = program

    def log_joint(self, state: State) -> float:
        """The log joint density, constants included, with no Jacobian."""
        vector = self._program.complete(state)
        value = -math.inf if vector is None else self._program.log_joint.bind(vector)()
        if vector is not None and value > -math.inf:
            self._program.check(vector[None])
        return value

    def grad(self, state: State) -> dict[str, Any]:
        """The gradient of the log joint by each continuous latent; discrete ones are held fixed."""
        vector = self._valid(state)
        kernel, gradients = self._program.gradient
        bound = kernel.bind(vector)
        bound()
        result = {}
        for latent in self._program.graph.latents.values():
            if not latent.discrete:
                whole = np.zeros(latent.output.shape)
                whole.reshape(-1)[latent.positions] = bound.view(gradients[latent.array]).ravel()[latent.slots]
                result[latent.name] = whole[()]
        return result

    def markov_blanket(self, name: str) -> set[str]:
        """The names of a random variable's parents, children and co-parents, through deterministic values."""
        blankets = markov_blankets(self._program.graph)
        return blankets[name if name in blankets else self._program.latent(name).name]

    def conditional(self, name: str, state: State) -> Conditional:
        """A latent's full conditional, with `mean()`, `sd()` and `logpdf(x)`."""
        from ppl.inference.explaining.conditional import conditional

        return conditional(self._program, self._program.latent(name), self._valid(state))

    def explain(self, format: str = "text") -> str:
        """Each latent's blanket, conditional and sampler; "latex" gives the formulas, and "dot" the graph."""
        from ppl.inference.explaining.explain import FORMATS, explain

        return explain(self._program, one_of("format", format, FORMATS))

    def _valid(self, state: State) -> np.ndarray:
        vector = self._program.complete(state)
        if vector is None:
            raise Error("this state is outside the support of the model")
        return vector

    def __repr__(self) -> str:
        return (
            f"<compiled model {self._program.model.name}: latents {', '.join(self._program.graph.latents) or 'none'}>"
        )


def as_model(model: Any) -> Model:
    if isinstance(model, str | os.PathLike):
        return load(model)
    if not isinstance(model, Model):
        hint = "Decorate it with @ppl.model." if callable(model) else None
        raise Error(f"expected a model or the path of a .ppl file, but got {type(model).__name__}", hint=hint)
    return model


def held_values(given: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    if given is not None and not isinstance(given, Mapping):
        raise Error(f"given= must map names to values, but it is a {type(given).__name__}")
    return {name: to_numbers(name, value).astype(float) for name, value in (given or {}).items()}


def program_of(model: Any, data: Any = None, given: Mapping[str, Any] | None = None) -> Program:
    if not isinstance(model, Compiled):
        program = Program(as_model(model), gather(data), Options(held_values(given)))
        for message in program.graph.warnings:
            warn(printable(message))
        return program
    if data is not None:
        raise Error("a compiled model has its data already", hint="Leave data out, or pass the model itself.")
    program = model._program
    if not given:
        return program
    return Program(program.model, program.source_data, Options({**program.options.given, **held_values(given)}))


def compile(model: Any, data: Any = None, *, given: Mapping[str, Any] | None = None) -> Compiled:
    """Bind a model to its data, and check both. `given` holds latents at values."""
    return Compiled(program_of(model, data, given))
