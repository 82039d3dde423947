"""States to a result. Only latents are stored; everything else is computed from them when asked for."""

from functools import partial

import numpy as np

from ppl.inference.program import Program
from ppl.results.posterior import Posterior, Variable


def posterior_of(program: Program, states: np.ndarray, method: str) -> Posterior:
    """`states` is (chain, draw, state)."""
    graph = program.graph
    variables = {}
    for name, output in graph.outputs.items():
        latent = graph.latents.get(name)
        role = (
            "constant"
            if output.constant is not None
            else "imputed"
            if latent and latent.imputed
            else "latent"
            if latent
            else "deterministic"
        )
        shown = latent.positions if latent and latent.imputed else None
        variables[name] = Variable(output.shape, output.dims, role, partial(program.values, name, states), shown)
    post = Posterior(variables, states.shape[:2], method, graph.labels)
    post._origin = (program, states)
    return post


def columns_of(program: Program) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each latent that always exists: its name, its columns of the state, and their flat positions in it."""
    return [(v.name, v.offset + v.slots, v.positions) for v in program.graph.latents.values() if not v.output.varying]
