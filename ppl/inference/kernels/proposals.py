"""A model as a Metropolis-Hastings proposal: binding it beside the target, and checking that the two fit.

In a proposal, `current_x` is the target's own storage of the latent `x`. A latent of the proposal that the
target lacks is auxiliary: the reverse move is weighed with the same value of it.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppl.compiler.terms import dependencies, terms_of, through
from ppl.compiler.unconstrained import refuse_atoms
from ppl.distributions.continuous import Normal
from ppl.distributions.discrete import DiscreteUniform
from ppl.errors import Error, did_you_mean
from ppl.frontend.model import Model
from ppl.frontend.python import FunctionModel
from ppl.frontend.traced import Named
from ppl.graph.builder import Builder, build
from ppl.graph.code import scope_expressions
from ppl.graph.expr import const
from ppl.graph.model import Factor, Graph, Latent, Require, Site
from ppl.graph.tensor import Tensor, elementwise
from ppl.inference.program import Program

_PREFIX = "current_"
_FULL_MEASURE = {"box", "ordered"}  # forms whose densities are with respect to the same measure


class RandomWalk(Model):
    """Normal steps, or for integers uniform ones, on the latents' own scales."""

    name, source = "a random walk", ""

    def __init__(self, latents: Sequence[Latent], scale: float) -> None:
        self.latents, self.scale = latents, scale

    def _record(self, builder: Builder, data: Mapping[str, Any]) -> None:
        reach = max(int(self.scale), 1)
        for latent in self.latents:
            if _form(latent) != "box" or latent.imputed or len(latent.slots) < latent.array.size:
                raise Error(f"steps of a fixed scale cannot move {latent.name}", hint="Leave scale= out.")
            here = builder.read(_PREFIX + latent.name)
            ends = [elementwise(lambda x, sign=sign: x + sign * reach, here) for sign in (-1, 1)]
            builder.sample(latent.name, (), DiscreteUniform(*ends) if latent.discrete else Normal(here, self.scale))


def _form(latent: Latent) -> str:
    return next(iter({site.dist.support().form for site in latent.sites} - _FULL_MEASURE), "box")


def _without_current_arguments(model: FunctionModel, known: Sequence[str]) -> Model:
    """The function's other arguments are data, as usual."""
    signature = inspect.signature(model._function)
    current = [name for name in signature.parameters if name in known]

    def function(**data: Any) -> Any:
        return model._function(**data, **{name: Named(name) for name in current})

    others = [p for name, p in signature.parameters.items() if name not in current]
    function.__signature__ = signature.replace(parameters=others)  # type: ignore[attr-defined]
    return FunctionModel(function)


def bind_proposal(program: Program, model: Model, data: Mapping[str, Any]) -> Graph:
    current = {_PREFIX + v.name: v.array for v in program.graph.latents.values() if not v.imputed}
    for name in re.findall(rf"^data ({_PREFIX}\w+)", model.source, re.MULTILINE):
        if name in current:
            raise Error(f"the proposal declares {name} as data", hint=f"Leave that line out: {name} is always defined.")
    if isinstance(model, FunctionModel):
        model = _without_current_arguments(model, list(current))
    held = {_PREFIX + name: value for name, value in program.options.given.items()}

    def record(builder: Builder) -> None:
        for name, array in current.items():
            builder.assign(name, (), Tensor.of(array, tuple(map(const, array.shape))))
        model._record(builder, {**held, **program.source_data, **data})

    graph = build(record)
    _check(program, graph)
    return graph


def _check(program: Program, graph: Graph) -> None:
    target, stored = program.graph.latents, dependencies(graph)
    for s in graph.statements:
        if isinstance(s, Factor | Require) or (isinstance(s, Site) and s.observed):
            hint = "Its density must be that of its draws, so it holds only `~` statements for latents."
            raise Error("a proposal cannot observe data, or use factor or require", s.span, hint)
    for name, output in graph.outputs.items():
        if name in target and name not in graph.latents and output.pieces:
            hint = f"Draw it, as in {name} ~ Normal({_PREFIX}{name}, 1), so that the move has a density."
            raise Error(f"the proposal computes {name}", output.pieces[0].span, hint)
    auxiliary = {v.array for name, v in graph.latents.items() if name not in target}
    terms = terms_of(graph.statements)
    for name, own in graph.latents.items():
        for site in own.sites:
            refuse_atoms(site)
            if not site.dist.proper:
                raise Error(f"the proposal cannot draw {name} from {site.dist.name}, which is improper", site.span)
            frames = (*scope_expressions(site.scope + site.value.loops), *site.value.body.args)
            reads = through({array for e in frames for array in e.reads if not e.static}, stored)
            if any(v.array in reads and v.array not in auxiliary for v in (*target.values(), *graph.latents.values())):
                hint = "Only data and the proposal's auxiliary latents may decide that."
                raise Error(f"the state decides which elements of {name} the proposal draws", site.span, hint)
        if name in target:
            _check_fit(own, target[name])
        elif not any(own.array in through(t.reads, stored) for t in terms if t.source not in own.sites):
            why = "is held by given=" if name in program.options.given else "is not a latent of the model"
            guess = did_you_mean(name, target, f"The latents are: {', '.join(target) or 'none'}.")
            raise Error(f"the proposal draws {name}, which {why}", own.sites[0].span, guess)
    if not any(name in target for name in graph.latents):
        raise Error("the proposal draws no latent of the model")


def _check_fit(own: Latent, target: Latent) -> None:
    name, span = own.name, own.sites[0].span
    if target.imputed or target.output.varying:
        what = "is missing data" if target.imputed else "does not always exist"
        raise Error(
            f"{name} {what}, so a proposal cannot draw it", span, "Leave it out; it then gets steps of its own."
        )
    if own.discrete != target.discrete:
        kinds = ("continuous", "discrete")
        raise Error(f"{name} is {kinds[target.discrete]}, but the proposal's is {kinds[own.discrete]}", span)
    ours, theirs = own.array.shape, target.array.shape
    events = [{tuple(n.bounds for n in site.value.shape) for site in v.sites} for v in (own, target)]
    if _form(own) != _form(target) or (_form(own) != "box" and events[0] != events[1]):
        hint = f"Draw it from a distribution with the support and the size of its {target.sites[0].dist.name}."
        raise Error(f"the proposal and the model give {name} supports of different kinds", span, hint)
    if len(ours) != len(theirs) or any(np.greater(ours, theirs)):
        raise Error(f"{name} has shape {theirs}, but in the proposal it has shape {ours}", span)
    if not np.isin(slots_in(target, own), target.slots).all():
        raise Error(f"the proposal draws elements of {name} that are not latent", span)


def slots_in(target: Latent, own: Latent) -> np.ndarray:
    """The entries of the target's storage that the proposal may draw."""
    grid = np.arange(target.array.size).reshape(target.array.shape)
    return np.ravel(grid[tuple(slice(n) for n in own.array.shape)])[own.slots]
