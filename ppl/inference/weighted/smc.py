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
    if one_of("algorithm", algorithm, ALGORITHMS) != "tempering":
        from ppl.inference.particles.structure import is_state_space

        if algorithm == "filter" or is_state_space(program):
            from ppl.inference.particles.filter import particle_filter

            check_options("the particle filter", options, particle_filter)
            return particle_filter(program, settings, **options)
    from ppl.inference.weighted.sampler import tempered

    if "proposal" in options:
        hint = 'The tempered sampler starts from the prior. To weight draws from a proposal, use method="is".'
        raise Error(
            "proposal= guides a particle filter, which needs every latent to be a state of one time loop", hint=hint
        )
    check_options("the SMC sampler", options, tempered)
    return tempered(program, settings, **options)
