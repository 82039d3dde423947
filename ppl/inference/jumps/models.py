"""A list of models as one model: a latent picks the member, and each member's statements are a branch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.data.arrays import to_numbers
from ppl.distributions.discrete import Categorical
from ppl.errors import Error, warn
from ppl.frontend.model import Model, bind
from ppl.graph.builder import Options, build
from ppl.graph.expr import Expr
from ppl.graph.model import Factor, Graph, Output, Require, Site
from ppl.inference.jumps.rjmcmc import run
from ppl.inference.posterior import bound_data, inputs_of
from ppl.inference.prediction.simulate import covered
from ppl.inference.program import Program
from ppl.inference.settings import Settings
from ppl.results.jumps import SELECTOR
from ppl.results.posterior import Posterior


def _names(programs: Sequence[Program]) -> list[str]:
    """A member goes by its file's or function's name, if that tells it from the others."""
    own = [program.model.name for program in programs]
    usable = [own.count(name) == 1 and name.replace("-", "_").replace("_", "").isalnum() for name in own]
    names = [name if ok else f"model{k}" for k, (name, ok) in enumerate(zip(own, usable, strict=True))]
    return names if len(set(names)) == len(names) else [f"model{k}" for k in range(len(names))]


def _weights(weights: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(weights, Mapping):
        if set(weights) != set(names):
            raise Error(f"weights names {', '.join(map(str, weights))}, but the models are {', '.join(names)}")
        weights = [weights[name] for name in names]
    values = np.ones(len(names)) if weights is None else to_numbers("weights", weights).astype(float)
    if values.shape != (len(names),):
        raise Error(f"weights must hold a number for each of the {len(names)} models, but it is {weights!r}")
    if not ((values > 0) & (values < np.inf)).all():
        raise Error(f"weights must be finite and above 0, but they are {values.tolist()}")
    values = values / values.max()
    return values / values.sum()


def _check_comparable(programs: Sequence[Program], names: Sequence[str]) -> None:
    """The probabilities of models compare the densities of one and the same set of observations."""
    for name, program in zip(names, programs, strict=True):
        if any(isinstance(s, Require) for s in program.graph.statements):
            warn(
                f"A require in {name} does not rescale its prior, so the prior mass that it rules out counts against "
                "that model. Truncated and Ordered do rescale."
            )
    seen = []
    for program in programs:
        values = np.concatenate([np.zeros(0), *[program.graph.data[n][mask] for n, mask in covered(program).items()]])
        seen.append(np.sort(values[~np.isnan(values)]))
    for name, values in zip(names, seen, strict=True):
        if not np.array_equal(values, seen[0]):
            message = f"{names[0]} and {name} observe different data ({len(seen[0]):,} and {len(values):,} values)"
            if not any(isinstance(s, Factor) for program in programs for s in program.graph.statements):
                hint = "Let them observe the same values on the same scale: LogNormal for y, not Normal for log(y)."
                raise Error(f"{message}, so they cannot be compared", hint=hint)
            return warn(f"The models {message}. Unless a factor makes up for that, their probabilities mean nothing.")


def _differs(a: np.ndarray, b: np.ndarray) -> bool:
    return not np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")


def _clashes(mappings: Sequence[Mapping[str, np.ndarray]]) -> set[str]:
    first: dict[str, np.ndarray] = {}
    return {name for each in mappings for name, v in each.items() if _differs(first.setdefault(name, v), v)}


def _shared(name: str, outputs: Sequence[Output]) -> Output | None:
    """One variable for the members' variables of one name. It is as large as the largest."""
    if len({len(output.shape) for output in outputs}) > 1:
        return None
    shape = tuple(max(sizes) for sizes in zip(*[output.shape for output in outputs], strict=True))
    dims = tuple(own[0] if len(set(own)) == 1 else None for own in zip(*[o.dims for o in outputs], strict=True))
    pieces = [piece for output in outputs for piece in output.pieces]
    return Output(name, shape, max(output.kind for output in outputs), pieces, dims, varying=True)


class Alternatives(Model):
    """Member `m`'s variable `x` is `m.x`. Inputs in which the members differ stay with each member."""

    def __init__(self, programs: Sequence[Program], names: Sequence[str], weights: np.ndarray) -> None:
        self.names, self.weights, self.name = list(names), weights, " or ".join(names)
        self.source = "\n".join(f"# {name}\n{p.model.source}" for name, p in zip(names, programs, strict=True))
        self.unshared = _clashes([program.graph.data for program in programs])
        self.unlabelled = _clashes([program.graph.labels for program in programs])
        self.unshared |= {n for p in programs for n, size in p.graph.labelled.items() if size in self.unlabelled}
        self.members = [(p.model, bound_data(inputs_of(p), p.graph.labels), p.options.given) for p in programs]

    def _bind(self, data: Mapping[str, Any], options: Options | None = None) -> Graph:
        whole = build(lambda builder: builder.sample(SELECTOR, (), Categorical(self.weights)))
        by_name: dict[str, list[Output]] = defaultdict(list)
        changes = {name: values for name, values in data.items() if name not in self.unshared}
        for k, (model, own, given) in enumerate(self.members):
            graph = bind(model, {**own, **changes}, replace(options or Options(), given=given))
            self._add(whole, graph, self.names[k], whole.latents[SELECTOR].array[()].eq(k))
            for name in graph.outputs:
                by_name[name].append(whole.outputs[f"{self.names[k]}.{name}"])
        for name, outputs in by_name.items():
            if name not in whole.outputs and (shared := _shared(name, outputs)):
                whole.outputs[name] = shared
        return whole

    def _add(self, whole: Graph, graph: Graph, member: str, chosen: Expr) -> None:
        def dims(own: tuple[str | None, ...]) -> tuple[str | None, ...]:
            return tuple(None if dim in self.unlabelled else dim for dim in own)

        for name, output in graph.outputs.items():
            pieces = [replace(piece, scope=(chosen, *piece.scope)) for piece in output.pieces]
            own = Output(f"{member}.{name}", output.shape, output.kind, pieces, dims(output.dims), varying=True)
            whole.outputs[own.name] = own
        for name, latent in graph.latents.items():
            output = whole.outputs[f"{member}.{name}"]
            whole.latents[output.name] = replace(latent, output=output, offset=whole.state_size, sites=[])
        for statement in graph.statements:
            s = replace(statement, scope=(chosen, *statement.scope))
            if isinstance(s, Site) and not s.observed:
                s = replace(s, name=f"{member}.{s.name}")
                whole.latents[s.name].sites.append(s)
            whole.statements.append(s)
        whole.marks += graph.marks
        whole.labels |= {size: labels for size, labels in graph.labels.items() if size not in self.unlabelled}
        for name in [name for name in graph.data if name not in self.unshared]:
            whole.data[name], whole.data_dims[name] = graph.data[name], dims(graph.data_dims[name])
            whole.labelled |= {name: graph.labelled[name]} if name in graph.labelled else {}


def across_models(programs: Sequence[Program], settings: Settings, *, weights: Any = None) -> Posterior:
    names = _names(programs)
    prior = _weights(weights, names)
    if len(programs) < 2:
        raise Error("a list needs two or more models to compare", hint="For one model, pass it without the list.")

    def make() -> Program:
        _check_comparable(programs, names)
        return Program(Alternatives(programs, names, prior), {}, programs[0].options)

    # Kept, so that `extend` finds the same compiled steps.
    program = programs[0].cached(("list", *programs, *prior), make)
    post = run(program, settings, members=names)
    for name, variable in post._variables.items():
        if name != SELECTOR and name.partition(".")[0] not in names:
            variable.shown = np.zeros(0, int)  # a summary lists it under each member's name
    return post
