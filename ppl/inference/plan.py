"""What a plan has to work with: the latents that need Markov steps, and the terms of their target."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from ppl.codegen.native import Kernel
from ppl.compiler.forward import draw_forward, without_observed_descendants
from ppl.compiler.terms import Term, density, or_impossible
from ppl.errors import Error
from ppl.graph.model import Site
from ppl.inference.program import Program
from ppl.inference.samplers.space import Space
from ppl.inference.steps import Cycle, KernelStep, Step


def fixed_dimension(program: Program, method: str) -> None:
    for name in program.graph.varying:
        span = program.graph.latents[name].sites[0].span
        raise Error(
            f"other latents decide whether {name} exists, which {method} cannot handle", span, 'Use method="rjmcmc".'
        )


class Problem:
    """The latents in `afterwards` integrate to one, so they leave the target and are drawn forward at the end."""

    def __init__(self, program: Program, afterwards: Sequence[str] = (), terms: list[Term] | None = None) -> None:
        self.program, self.afterwards = program, tuple(afterwards)
        terms = program.terms if terms is None else terms
        self.terms = [
            t
            for t in terms
            if not (isinstance(t.source, Site) and not t.source.observed and t.source.name in afterwards)
        ]
        latents = {name: v for name, v in program.graph.latents.items() if name not in afterwards}
        self.names = tuple(latents)
        self.discrete = tuple(name for name, v in latents.items() if v.discrete)
        self.continuous = tuple(name for name, v in latents.items() if not v.discrete)

    @cached_property
    def density(self) -> Kernel:
        """The log density of the target, on the latents' own scales."""
        if self.terms == self.program.terms:
            return self.program.log_joint
        block, result = density(self.program.graph, self.terms)
        return self.program.kernel(block, or_impossible(result[()]))

    def space(self, names: Sequence[str]) -> Space:
        return self.program.cached((self, "space", *names), lambda: Space(self.program, names, self.terms))

    def gibbs(self, names: Sequence[str], style: str = "gibbs", scan: str = "deterministic") -> list[Step]:
        """Steps that update these latents, each on its Markov blanket."""
        if not names:
            return []
        from ppl.inference.samplers.gibbs import sweep  # most gradient runs never need it

        key = (self, "gibbs", style, scan, *names)
        return list(self.program.cached(key, lambda: sweep(self, names, style, scan)))

    def cycle(self, steps: Sequence[Step]) -> Step:
        """The steps in turn, and then the forward draws."""
        if not self.afterwards:
            return steps[0] if len(steps) == 1 else Cycle(steps)
        kernel = self.program.cached(
            (self, "forward"), lambda: self.program.kernel(draw_forward(self.program.graph, self.afterwards))
        )
        how = "drawn forward, since nothing observed depends on it"
        return Cycle([*steps, KernelStep(kernel, [((name,), how) for name in self.afterwards])])


def problem_of(program: Program, forward: bool = False) -> Problem:
    """Missing data that nothing depends on are always drawn forward; with `forward`, all such latents are."""

    def make() -> Problem:
        candidates = [name for name, latent in program.graph.latents.items() if forward or latent.imputed]
        return Problem(program, without_observed_descendants(program.graph, candidates) if candidates else ())

    return program.cached(("problem", forward), make)
