"""States to a result. Only latents are stored; everything else is computed from them when asked for."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from ppl.data.arrays import Coded
from ppl.errors import Error, did_you_mean
from ppl.frontend.text import TextModel
from ppl.graph.expr import Kind
from ppl.inference.program import Program
from ppl.inference.running.memory import check_room
from ppl.results.advice import Watched
from ppl.results.posterior import Inputs, Posterior, Variable


def inputs_of(program: Program) -> Inputs:
    def make() -> Inputs:
        graph, model, source, given = program.graph, program.model, program.source_data, dict(program.options.given)
        data = {name: values for name, values in graph.data.items() if name not in given}
        dims = {name: graph.data_dims[name] for name in data}
        observed = list(dict.fromkeys(site.name for site in graph.sites if site.name in data))
        is_text = isinstance(model, TextModel)
        arguments = inspect.signature(model).parameters if callable(model) else ()
        others = {name: source[name] for name in arguments if name not in data and name in source}
        return Inputs(model.name, model.source, is_text, data, dims, graph.labelled, observed, given, others, model)

    return program.cached("inputs", make)


def bound_data(inputs: Inputs, labels: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The data as they were when the model was bound, in a form that can be bound again."""
    return inputs.others | {
        name: Coded(values, labels[inputs.labelled[name]]) if name in inputs.labelled else values
        for name, values in inputs.data.items()
    }


def _log_likelihood(post: Posterior) -> Posterior:
    from ppl.inference.prediction.pointwise import log_likelihood

    return log_likelihood(post)


def result_of(
    program: Program,
    values: Callable[[str], np.ndarray],
    shape: tuple[int, ...],
    method: str,
    names: Collection[str] | None = None,
) -> Posterior:
    """`values` gives a variable's draws when they are first asked for."""
    graph, variables = program.graph, {}
    for name, output in graph.outputs.items():
        if names is None or name in names:
            latent, role, shown = graph.latents.get(name), "deterministic", None
            if output.constant is not None:
                role = "constant"
            elif latent and latent.imputed:
                role, shown = "predicted" if method in ("simulate", "predict") else "imputed", latent.positions
            elif latent:
                role = "latent"
            variables[name] = Variable(output.shape, output.dims, role, partial(values, name), shown)
    post = Posterior(variables, shape, method, graph.labels)
    post._inputs, post._pointwise = inputs_of(program), _log_likelihood
    return post


def posterior_of(program: Program, states: np.ndarray, method: str) -> Posterior:
    """`states` is (chain, draw, state)."""

    def values(name: str) -> np.ndarray:
        output, latent = program.graph.outputs[name], program.graph.latents.get(name)
        if output.constant is None and (not latent or latent.imputed):
            size = math.prod(states.shape[:2] + output.shape)
            check_room(size, f"the draws of {name}", "Run with fewer draws, and thin= to keep the run as long.")
        return program.values(name, states)

    post = result_of(program, values, states.shape[:2], method)
    post._origin = (program, states)
    return post


def check_kept(keep: Collection[str], known: Collection[str]) -> None:
    for name in keep:
        if name not in known:
            hint = did_you_mean(name, known, f"It has: {', '.join(known)}.")
            raise Error(f"keep= names '{name}', which is neither a latent nor a deterministic value", hint=hint)


class Layout:
    """What a stored row holds: a whole state, or with `keep`, the values of those variables side by side."""

    def __init__(self, program: Program, keep: tuple[str, ...] | None) -> None:
        graph, self.keep = program.graph, keep
        self.places: dict[str, slice] = {}
        if keep is None:
            self.width = graph.state_size
            columns = [(v.name, v.offset + v.slots, v.positions) for v in graph.latents.values()]
        else:
            check_kept(keep, graph.outputs)
            self.width, columns = 0, []
            for name in keep:
                positions = np.arange(math.prod(graph.outputs[name].shape))
                columns.append((name, self.width + positions, positions))
                self.places[name] = slice(self.width, self.width + len(positions))
                self.width += len(positions)
        discrete = [name for name, output in graph.outputs.items() if output.kind is not Kind.REAL]
        self.watched = Watched.of([entry for entry in columns if not graph.outputs[entry[0]].varying], discrete)

    def fill(self, program: Program, rows: np.ndarray, states: np.ndarray) -> None:
        for name, place in self.places.items():
            rows[:, place] = program.values(name, states).reshape(rows[:, place].shape)

    def posterior(self, program: Program, rows: np.ndarray, method: str) -> Posterior:
        if self.keep is None:
            return posterior_of(program, rows, method)

        def values(name: str) -> np.ndarray:
            output = program.graph.outputs[name]
            found = rows[..., self.places[name]].reshape(rows.shape[:2] + output.shape)
            return found if output.kind is Kind.REAL or output.varying else found.astype(np.int64)

        return result_of(program, values, rows.shape[:2], method, self.keep)
