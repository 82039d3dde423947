"""Draws from the prior, observed variables included."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.compiler.forward import MOST_ROWS, ROWS, draw_forward
from ppl.compiler.terms import density
from ppl.data.sources import gather
from ppl.errors import Error
from ppl.graph.builder import Options
from ppl.graph.code import Code, argument, flat_index, possible
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Kind
from ppl.graph.model import Factor
from ppl.inference.compiled import Compiled, as_model, held_values, program_of
from ppl.inference.posterior import posterior_of
from ppl.inference.program import Program
from ppl.inference.settings import Seed, seed_sequence, streams, whole
from ppl.results.posterior import Posterior

_MOST_TRIES = 100_000  # for one draw


def unobserved(program: Program) -> Program:
    """The same model with every element that has a `~` latent, but for those held by `given=`."""
    masks: dict[str, np.ndarray] = {}
    for site in program.graph.sites:
        if site.observed and site.name not in program.options.given:
            mask = masks.setdefault(site.name, np.zeros(program.graph.data[site.name].shape, bool))
            element = site.value.body.args[2] if site.value.body.op == "select" else site.value.body
            mask.reshape(-1)[Instances(possible(site.scope + site.value.loops)).positions(element)] = True
    return Program(program.model, program.source_data, replace(program.options, unobserved=masks)) if masks else program


def _sampler(program: Program) -> Any:
    """A kernel that fills `n` rows of `b`. It returns 0 if the requirements were too hard to meet."""
    graph = program.graph
    for site in graph.sites:
        if not site.observed and not site.dist.proper:
            raise Error(
                f"{site.name} has an improper prior, so it cannot be simulated",
                site.span,
                "Give it a proper one, or hold it with given=.",
            )
    for statement in graph.statements:
        if isinstance(statement, Factor):
            hint = "A factor weights the draws; ppl.infer takes it into account."
            raise Error("a model with a factor cannot be simulated forward", statement.span, hint)
    conditions = [term for term in program.terms if term.required]
    code, rows = Code(), argument("b", (MOST_ROWS, graph.state_size))
    tries = code.let(0, Kind.INT)
    with code.inside((ROWS,)):
        valid = code.let(False)
        with code.while_(~valid & (tries < _MOST_TRIES)):
            code.extend(draw_forward(graph, graph.latents))
            block, result = density(graph, conditions)
            code.set(result[()], 0.0)
            code.extend(block)
            code.set(valid, result[()] > -math.inf)
            code.set(tries, (tries + 1) * ~valid)
        for latent in graph.latents.values():
            with code.elements(latent.array.shape) as index:
                code.set(rows[ROWS.var, latent.offset + flat_index(index, latent.array.shape)], latent.array[index])
    return program.kernel(code.block, tries < _MOST_TRIES)


def draw_prior(program: Program, count: int, seed: np.random.SeedSequence) -> np.ndarray:
    """`count` states, a row each. Draws that break a `require` are drawn again."""
    states = np.empty((count, program.graph.state_size))
    bound = program.cached("prior draws", lambda: _sampler(program)).bind(program.blank_state(), streams(seed)[0])
    for first in range(0, count, 4096):
        if not bound(None, states[first:], min(count - first, 4096)):
            raise Error(
                f"none of {_MOST_TRIES:,} draws met the model's requirements",
                hint="ppl.infer can sample under hard ones.",
            )
    program.check(states)
    return states


def simulate(
    model: Any, data: Any = None, *, draws: int = 1000, seed: Seed = None, given: Mapping[str, Any] | None = None
) -> Posterior:
    """Draw from the prior, observed variables included. An absent one needs its sizes in `data`: `{"T": 100}`."""
    if isinstance(model, Compiled):
        program = program_of(model, data, given)
    else:
        program = Program(as_model(model), gather(data), Options(held_values(given), simulating=True))
    program = unobserved(program)
    post = posterior_of(program, draw_prior(program, whole("draws", draws), seed_sequence(seed))[None], "simulate")
    post.plan.append("Every variable was drawn forward from its distribution.")
    return post
