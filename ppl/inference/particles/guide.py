"""A user's proposal: a second model on the same data, whose latents stand for the first one's of the same name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.errors import Error, did_you_mean, warn
from ppl.frontend.model import Model, bind
from ppl.graph.expr import ONE, Array, Expr, Space
from ppl.graph.model import Define, Factor, Graph, Latent, ModelStatement, Require, Site
from ppl.inference.particles.structure import NotStateSpace, Structure, filter_statements
from ppl.inference.particles.tracks import Track, spread
from ppl.inference.program import Program


def _filled(values: np.ndarray) -> np.ndarray:
    """Any stand-in for a missing entry will do, since no step that reads one is guided."""
    known = values[~np.isnan(values)]
    return np.where(np.isnan(values), known[0] if known.size else 1.0, values)


def missing_in(program: Program) -> dict[str, np.ndarray]:
    data = {name: values for name, values in program.graph.data.items() if name in program.source_data}
    return {name: np.isnan(v) for name, v in data.items() if v.dtype.kind == "f" and np.isnan(v).any()}


def bind_proposal(program: Program, proposal: Model) -> Graph:
    data: dict[str, Any] = {name: v for name, v in program.options.given.items() if not np.isnan(v).any()}
    data |= {name: program.source_data[name] for name in program.source_data}
    return bind(proposal, data | {name: _filled(program.graph.data[name]) for name in missing_in(program)})


def _bounded_sides(latent: Latent) -> set[str]:
    ends = [(side, getattr(site.dist.support(), side)) for site in latent.sites for side in ("lower", "upper")]
    return {side for side, end in ends if not (end.known and np.isinf(end.low))}


def _check_pair(structure: Structure, guide: Graph, name: str) -> None:
    own, target, span = guide.latents[name], structure.graph.latents.get(name), guide.latents[name].sites[0].span
    if target is None or target.imputed:
        known = [v.name for v in structure.graph.latents.values() if not v.imputed]
        hint = did_you_mean(name, known, f"The latents are: {', '.join(known)}.")
        raise Error(f"the proposal draws {name}, which is not a latent of the model", span, hint)
    if own.output.shape != target.output.shape:
        raise Error(
            f"{name} has shape {own.output.shape} in the proposal, but {target.output.shape} in the model", span
        )
    if not np.array_equal(own.positions, target.positions):
        raise Error(f"the proposal draws other elements of {name} than the model does", span)
    if own.discrete != target.discrete:
        kinds = ("continuous", "discrete")
        raise Error(f"{name} is {kinds[target.discrete]} in the model, but {kinds[own.discrete]} in the proposal", span)
    if own.output.varying:
        raise Error(f"in the proposal, other latents decide whether {name} exists", span)
    for site in own.sites if target.array in structure.tracks else ():
        if not site.dist.proper:
            raise Error(f"the proposal for {name} is improper, so it cannot be drawn", site.span)
    narrower = _bounded_sides(own) - _bounded_sides(target)
    (low, high), (least, most) = own.array.bounds, target.array.bounds
    if target.array in structure.tracks and (narrower or low > least + 1e-300 or high < most):
        warn(f"The proposal for {name} has a narrower support than the model. What it cannot reach is left out.")


def attach(structure: Structure, guide: Graph) -> tuple[list[ModelStatement], dict[Array, int]]:
    """Let the proposal's arrays share the model's tracks.

    Returns the statements that guide, and the place in the state of each parameter that they read.
    """
    for s in guide.statements:
        if isinstance(s, Factor | Require):
            raise Error("a proposal is only drawn from, so it cannot have `factor` or `require`", s.span)
    offsets: dict[Array, int] = {}
    axes: dict[Array, int] = {}
    for name, own in guide.latents.items():
        _check_pair(structure, guide, name)
        target = structure.graph.latents[name]
        if target.array in structure.tracks:
            track = structure.tracks[own.array] = structure.tracks[target.array]
            axes |= {} if track.axis is None else {own.array: track.axis}
        else:
            offsets[own.array] = target.offset
    if all(own.array in offsets for own in guide.latents.values()):
        raise Error("the proposal draws no state of the model")
    statements = [s for s in filter_statements(guide) if not isinstance(s, Site) or s.array in structure.tracks]
    statements = [s for s in statements if not (isinstance(s, Site) and s.observed)]
    spread(statements, axes)
    for s in statements:
        if isinstance(s, Define) and (array := s.target.attr) not in structure.tracks:
            if array not in axes:
                raise NotStateSpace(f"in the proposal, the recurrence {array.name} does not run along time", hint=None)
            structure.tracks[array] = Track("proposal " + array.name, array, array.shape, axes[array], "stored")
    return statements, offsets


def usable_steps(structure: Structure, missing: Mapping[str, np.ndarray]) -> Expr:
    """Whether the proposal reads no missing entry in this step."""
    usable = np.ones(structure.steps, bool)
    for item in [item for item in structure.items if item.guides and item.role == "draw" and missing]:
        instances, steps = structure.instances(item.source)
        site = item.source
        arrays = {a for e in site.dist.expressions() for a in e.reads}  # type: ignore[union-attr]
        gappy = {a for a in arrays if a.space is Space.DATA and a.name in missing and a.shape == missing[a.name].shape}
        for element, inner in structure.reads(site, instances, gappy):
            if all(i.static for i in element.args):
                lost = missing[element.attr.name].ravel()[inner.positions(element)]
                usable[steps[structure.numbers(inner)[lost]]] = False
    return ONE if usable.all() else Array.of("", usable)[structure.t]
