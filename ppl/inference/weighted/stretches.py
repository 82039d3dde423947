"""A Metropolis step that multiplies an element by a random factor.

A heavy-tailed sum is large because one term is, and that term is far beyond the scale that the other moves learn.
Particles that could not move it would die out, and with them whole modes of the event.
"""

from __future__ import annotations

from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.forward import within_bounds
from ppl.distributions.continuous import Cauchy, StudentT
from ppl.graph.code import Code
from ppl.graph.scalar import exp, log, select
from ppl.inference.plan import Problem
from ppl.inference.steps import KernelStep, Step

_TRIES, _SPREAD = 3, 1.5


def stretches(problem: Problem) -> list[Step]:
    """A step for the latents with heavy tails on both sides, if there are any; the rest move on a log scale already."""
    graph, code = problem.program.graph, Code()
    latents = [graph.latents[name] for name in problem.continuous]
    heavy = [v for v in latents if all(isinstance(site.dist, Cauchy | StudentT) for site in v.sites)]
    heavy = [v for v in heavy if len(v.slots) == v.array.size]
    for latent in heavy:
        blanket = Blanket(graph, problem.terms, [latent])
        current = code.let(blanket.whole_density(code))
        with code.elements(latent.array.shape) as index, code.loop(_TRIES):
            old, log_factor = code.let(latent.array[index]), code.let(_SPREAD * code.call("random.normal"))
            code.set(latent.array[index], within_bounds(latent.array, old * exp(log_factor)))
            proposed = blanket.whole_density(code)
            accepted = code.let(log(code.call("random.uniform")) < proposed - current + log_factor)
            code.set(latent.array[index], select(accepted, latent.array[index], old))
            code.set(current, select(accepted, proposed, current))
    names = tuple(latent.name for latent in heavy)
    return [KernelStep(problem.program.kernel(code.block), [(names, "random stretches")])] if heavy else []
