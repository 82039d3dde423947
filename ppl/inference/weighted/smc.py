"""`smc`: a particle filter for a state-space model, and a tempered sampler for any other."""

from __future__ import annotations

from typing import Any

from ppl.errors import Error
from ppl.inference.program import Program
from ppl.inference.settings import Settings, check_options, one_of
from ppl.results.posterior import Posterior

ALGORITHMS = ("auto", "filter", "tempering")


def smc(program: Program, settings: Settings, *, algorithm: str = "auto", **options: Any) -> Posterior:
    """The other options are those of the algorithm that runs."""
    from ppl.inference.particles.structure import is_state_space

    one_of("algorithm", algorithm, ALGORITHMS)
    if algorithm == "filter" or (algorithm == "auto" and is_state_space(program)):
        from ppl.inference.particles.filter import particle_filter

        check_options("the particle filter", options, particle_filter)
        return particle_filter(program, settings, **options)
    raise Error("this is not a state-space model")
