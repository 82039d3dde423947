"""Draws from the prior, observed variables included."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import MOST_ROWS, ROWS, draw_site, in_model_order
from ppl.compiler.terms import Term, density, terms_on
from ppl.data.sources import gather
from ppl.errors import Error
from ppl.graph.builder import Options
from ppl.graph.code import Code, argument, flat_index, possible
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Expr, Kind
from ppl.graph.model import Factor, Latent
from ppl.graph.scalar import select
from ppl.inference.compiled import Compiled, as_model, held_values, program_of
from ppl.inference.posterior import inputs_of, posterior_of
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.inference.settings import Seed, seed_sequence, streams, whole
from ppl.results.posterior import Posterior

_MOST_TRIES = 100_000  # for one draw
_FLOATS_AT_ONCE = 2**20  # so that Ctrl-C is heard


def element_of(value: Expr) -> Expr:
    """The load of an observed site's data. A partly missing row chooses between that and its imputed entries."""
    return value.args[2] if value.op == "select" else value


def covered(program: Program) -> dict[str, np.ndarray]:
    """For each observed variable, a mask of its known elements that have a `~`. Those in `given=` are left out."""
    masks: dict[str, np.ndarray] = {}
    for site in program.graph.sites:
        if site.observed and site.name not in program.options.given:
            mask = masks.setdefault(site.name, np.zeros(program.graph.data[site.name].shape, bool))
            instances = Instances(possible(site.scope + site.value.loops))
            mask.reshape(-1)[instances.positions(element_of(site.value.body))] = True
    return masks


@contextmanager
def replicating() -> Iterator[None]:
    """For binding a model that has been bound before, now with its observations missing."""
    try:
        yield
    except Error as error:
        element, early, _ = error.message.partition(" is missing, and is read before")
        if not early:
            raise
        hint = "Give what is read here as data of its own: the total, say, or the times of censoring."
        raise Error(f"{element} cannot be simulated, since the model reads it before its ~", error.span, hint) from None


def unobserved(program: Program, names: Collection[str] | None = None) -> Program:
    """The same model with every element that has a `~` latent: in these variables, or in all."""
    masks = {name: mask for name, mask in covered(program).items() if names is None or name in names}
    options = replace(program.options, unobserved=masks)
    with replicating():
        return Program(program.model, program.source_data, options) if masks else program


def _conditions(program: Program, drawn: Collection[str]) -> list[Term]:
    """What a forward draw of these latents must satisfy. Anything that would weight it is refused."""
    graph = program.graph
    for site in graph.sites:
        if not site.observed and site.name in drawn and not site.dist.proper:
            raise Error(
                f"{site.name} has an improper prior, so it cannot be simulated",
                site.span,
                "Give it a proper one, or hold it with given=.",
            )
    terms = terms_on(graph, [graph.latents[name].array for name in drawn], program.terms)
    for term in terms:
        if isinstance(term.source, Factor):
            hint = "A factor weights the draws; ppl.infer takes it into account."
            raise Error("a model with a factor cannot be simulated forward", term.source.span, hint)
    return [term for term in terms if term.required]


def _sampler(program: Program, drawn: Collection[str], partly: Collection[str]) -> Kernel:
    """Completes `n` rows of `b`, and returns 0 if the requirements were too hard to meet."""
    graph, code, rows = program.graph, Code(), argument("b", (MOST_ROWS, program.graph.state_size))
    conditions, blocks = _conditions(program, drawn), {}

    def stored(latent: Latent, index: Sequence[Expr]) -> Expr:
        return rows[ROWS.var, latent.offset + flat_index(tuple(index), latent.array.shape)]

    for site in graph.sites:
        if not site.observed and site.name in drawn:
            draw_site(own := Code(), site)
            if site.name in partly:
                with own.inside(site.value.loops):
                    held = stored(graph.latents[site.name], site.value.body.args)
                    own.set(site.value.body, select(held.eq(held), held, site.value.body))
            blocks[site] = own.block
    tries = code.let(0, Kind.INT)
    with code.inside((ROWS,)):
        for latent in graph.latents.values():
            if latent.name not in drawn:
                with code.elements(latent.array.shape) as index:
                    code.set(latent.array[index], stored(latent, index))
        valid = code.let(False)
        with code.while_(~valid & (tries < _MOST_TRIES)):
            code.extend(in_model_order(graph, blocks))
            block, result = density(graph, conditions)
            code.set(result[()], 0.0)
            code.extend(block)
            code.set(valid, result[()] > -math.inf)
            code.set(tries, (tries + 1) * ~valid)
        for name in drawn:
            with code.elements(graph.latents[name].array.shape) as index:
                code.set(stored(graph.latents[name], index), graph.latents[name].array[index])
    return program.kernel(code.block, tries < _MOST_TRIES)


def forward_sampler(
    program: Program, seed: np.random.SeedSequence, drawn: Collection[str], partly: Collection[str] = ()
) -> Callable[[np.ndarray], None]:
    """A function that draws these latents into states, a row each, given the others.

    Of the latents in `partly`, it draws only the entries that are NaN. Draws that break a `require` are drawn again.
    """
    kernel = program.cached(("forward draws", *drawn, None, *partly), lambda: _sampler(program, drawn, partly))
    bound = kernel.bind(program.blank_state(), streams(seed)[0])
    step = max(_FLOATS_AT_ONCE // (program.graph.state_size + 100), 1)

    def complete(states: np.ndarray) -> None:
        for first in range(0, len(states), step):
            if not bound(None, states[first:], min(len(states) - first, step)):
                raise Error(
                    f"none of {_MOST_TRIES:,} draws met the model's requirements and gave valid parameters",
                    hint="ppl.infer can sample under hard requirements.",
                )
        program.check(states)

    return complete


def draw_prior(program: Program, count: int, seed: np.random.SeedSequence) -> np.ndarray:
    """`count` states, a row each."""
    complete = forward_sampler(program, seed, tuple(program.graph.latents))
    states = reserve((count, program.graph.state_size), hint="Ask for fewer draws.")
    for array, first in program.graph.offsets.items():
        if array in program.graph.inputs:
            states[:, first : first + array.size] = program.blank_state()[first : first + array.size]
    complete(states)
    return states


def bind_for_simulation(model: Any, data: Any, given: Mapping[str, Any] | None) -> Program:
    """Observed variables may be absent from the data."""
    if isinstance(model, Compiled):
        return program_of(model, data, given)
    return Program(as_model(model), gather(data), Options(held_values(given), simulating=True))


def generative(model: Any, data: Any, given: Mapping[str, Any] | None) -> Program:
    """The model with all of its observations latent."""
    return unobserved(bind_for_simulation(model, data, given))


def simulate(
    model: Any, data: Any = None, *, draws: int = 1000, seed: Seed = None, given: Mapping[str, Any] | None = None
) -> Posterior:
    """Draw from the prior, observed variables included. An absent one needs its sizes in `data`: `{"T": 100}`."""
    program = unobserved(bound := bind_for_simulation(model, data, given))
    post = posterior_of(program, draw_prior(program, whole("draws", draws), seed_sequence(seed))[None], "simulate")
    post._inputs = inputs_of(bound)  # with the observations, for plots to compare with
    post.plan.append("Every variable was drawn forward from its distribution.")
    return post
