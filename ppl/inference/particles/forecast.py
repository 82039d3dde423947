"""Forecasts: the model is bound to a longer series, and each draw of a result is carried on through it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ppl.data.arrays import Coded, to_labels, to_numbers
from ppl.data.sources import gather
from ppl.errors import Error, did_you_mean
from ppl.graph.builder import Options
from ppl.inference.particles.structure import filter_statements
from ppl.inference.particles.tracks import time_axes
from ppl.inference.posterior import bound_data
from ppl.inference.prediction.rebinding import draws_of, inputs_behind, program_behind
from ppl.inference.prediction.simulate import forward_sampler, unobserved
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.inference.settings import Seed, seed_sequence, whole
from ppl.results.posterior import Inputs, Posterior, Variable


def _along_time(program: Program, inputs: Inputs) -> dict[str, int]:
    """The time axis of each input that has one. Without a recurrence to go by, it is the observations' first axis."""
    found = time_axes(program.graph, filter_statements(program.graph))
    axes = {array.name: axis for array, axis in found.items() if array.name in inputs.data}
    if not axes.keys() & inputs.observed:
        series = [name for name in inputs.observed if inputs.data[name].ndim]
        if not series:
            raise Error("this model observes no series, so there is nothing to forecast")
        length = max(len(inputs.data[name]) for name in series)
        axes |= {name: 0 for name, values in inputs.data.items() if values.shape[:1] == (length,)}
    sizes = {inputs.dims[name][axis] for name, axis in axes.items()} - {None}
    return axes | {name: n for name, dims in inputs.dims.items() for n, dim in enumerate(dims) if dim in sizes}


def _next_values(post: Posterior, name: str, new: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    if name not in new:
        raise Error(f"a forecast needs the next values of {name}", hint=f"Pass them as new_data, with shape {shape}.")
    if size := inputs_behind(post).labelled.get(name):
        (codes, labels), known = to_labels(name, new[name]), post._labels[size].tolist()
        for label in [label for label in labels.tolist() if label not in known] + ["missing"] * np.isnan(
            codes
        ).any().item():
            raise Error(f"the new data give {name} the label '{label}', which the fitted data do not have")
        values = np.array([known.index(label) for label in labels.tolist()])[codes.astype(int)]
    else:
        values = to_numbers(name, new[name])
    if values.shape != shape:
        raise Error(f"the next values of {name} must have shape {shape}, but they have shape {values.shape}")
    return values


def _longer_data(post: Posterior, fitted: Program, steps: int, new: Mapping[str, Any]) -> dict[str, Any]:
    inputs = inputs_behind(post)
    data, axes = bound_data(inputs, post._labels), _along_time(fitted, inputs)
    covariates = [name for name in axes if name not in inputs.observed]
    if new and not any(name in new for name in covariates):
        hint = did_you_mean(next(iter(new)), covariates, f"Its covariates are: {', '.join(covariates) or 'none'}.")
        raise Error("the new data have no covariate of the model", hint=hint)
    for name, axis in axes.items():
        old = inputs.data[name]
        shape = (*old.shape[:axis], steps, *old.shape[axis + 1 :])
        more = _next_values(post, name, new, shape) if name in covariates else np.full(shape, np.nan)
        longer = np.concatenate([old, more], axis)
        data[name] = Coded(longer, post._labels[inputs.labelled[name]]) if name in inputs.labelled else longer
        if (size := inputs.dims[name][axis]) and size in inputs.data:
            data[size] = inputs.data[size] + steps
    return data


def forecast(post: Posterior, steps: int, new_data: Any = None, *, seed: Seed = None, model: Any = None) -> Posterior:
    """Draw the next `steps` steps of everything that runs along time, once for each draw of `post`.

    `new_data` holds the covariates of those steps. `model` is needed only for a Python model whose result was
    read from a file.
    """
    fitted, data = program_behind(post, model), inputs_behind(post).data
    longer = _longer_data(post, fitted, whole("steps", steps), gather(new_data))
    program = unobserved(Program(fitted.model, longer, Options(fitted.options.given)))
    count, graph, growing = post._shape[0] * post._shape[1], program.graph, []
    states = reserve((count, graph.state_size), "the forecast", "Ask for fewer steps or draws.")
    states[:] = program.blank_state()
    for name, latent in graph.latents.items():
        old = draws_of(post, name) if name in fitted.graph.latents else data[name][None]
        widths = [(0, now - before) for before, now in zip(old.shape[1:], latent.output.shape, strict=True)]
        values = np.pad(old.astype(float), [(0, 0), *widths], constant_values=np.nan).reshape(len(old), -1)
        values, columns = values[:, latent.positions], latent.offset + latent.slots
        if old.shape[1:] != latent.output.shape:
            growing.append(name)
            for site in latent.sites:
                if any(widths[n][1] and i.free & set(site.value.axes) for n, i in enumerate(site.value.body.args)):
                    hint = "Fit the model to the longer series, with the future observations missing."
                    raise Error(f"{site.dist.name} draws all steps of {name} at once", site.span, hint)
        states[:, columns] = values if name in growing else np.where(np.isnan(values), states[:, columns], values)
    forward_sampler(program, seed_sequence(seed), growing, growing)(states)

    def future(name: str, part: tuple[slice, ...]) -> np.ndarray:
        return program.values(name, states.reshape(*post._shape, -1))[(slice(None), slice(None), *part)].copy()

    variables = {}
    for name, output in graph.outputs.items():
        before = fitted.graph.outputs[name].shape if name in fitted.graph.outputs else data[name].shape
        if before != output.shape and output.constant is None:
            part = tuple(slice(old * (old != now), now) for old, now in zip(before, output.shape, strict=True))
            dims = tuple(None if own.start else dim for dim, own in zip(output.dims, part, strict=True))
            shape = tuple(own.stop - own.start for own in part)
            variables[name] = Variable(shape, dims, "predicted", partial(future, name, part))
    return Posterior(variables, post._shape, "forecast", post._labels)
