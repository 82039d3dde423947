"""From a result back to its model and its states. It goes by names, so results read from a file work too."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.frontend.text import TextModel
from ppl.graph.builder import Options
from ppl.inference.compiled import Compiled, as_model
from ppl.inference.posterior import bound_data
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.results.posterior import Inputs, Posterior


def inputs_behind(post: Any) -> Inputs:
    if not isinstance(post, Posterior):
        raise Error(f"expected a result of ppl.infer, but got {type(post).__name__}")
    if post._inputs is None:
        raise Error("this result is not of one model and its data")
    return post._inputs


def model_behind(post: Posterior, model: Any = None) -> Model:
    inputs = inputs_behind(post)
    if model is not None:
        return model._program.model if isinstance(model, Compiled) else as_model(model)
    if inputs.model is None:
        if not inputs.is_text:
            raise Error(
                f"{inputs.name} is a Python model, and a saved result holds no code to run",
                hint=f"Pass it: model={inputs.name}.",
            )
        inputs.model = TextModel(inputs.source, f"{inputs.name}.ppl")
    found: Model = inputs.model
    return found


def program_behind(post: Posterior, model: Any = None) -> Program:
    inputs = inputs_behind(post)
    for name in [name for name, raw in inputs.others.items() if raw is None]:
        raise Error(f"the model's argument {name} is not an array, so it was not saved with this result")
    return Program(model_behind(post, model), bound_data(inputs, post._labels), Options(inputs.given))


def draws_of(post: Posterior, name: str) -> np.ndarray:
    """(draw, *shape), with the chains end to end."""
    if name not in post:
        raise Error(f"the result has no draws of the latent {name}", hint="Run it without keep=, or keep every latent.")
    return post[name].reshape(post._shape[0] * post._shape[1], *post[name].shape[2:])


def states_behind(post: Posterior, program: Program) -> np.ndarray:
    """(draw, state), with the chains end to end."""
    states = reserve((post._shape[0] * post._shape[1], program.graph.state_size))
    states[:] = program.blank_state()
    for latent in program.graph.latents.values():
        draws = draws_of(post, latent.name)
        if draws.shape[1:] != latent.output.shape:
            raise Error(
                f"{latent.name} has shape {latent.output.shape} in the model, but {draws.shape[1:]} in the result"
            )
        values, columns = draws.reshape(len(states), -1)[:, latent.positions], latent.offset + latent.slots
        states[:, columns] = np.where(np.isnan(values), states[:, columns], values)
    return states
