"""`infer`: the table of methods, and the checks of its arguments."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from ppl.errors import Error, did_you_mean
from ppl.inference.compiled import program_of
from ppl.inference.settings import Settings, one_of, seed_sequence, whole
from ppl.results.posterior import Posterior

# Each is `function(program, settings, **options)` in a module of this package, imported when first used.
METHODS = {
    "auto": "auto.auto",
    "nuts": "methods.nuts",
    "hmc": "methods.hmc",
    "mala": "methods.mala",
    "mh": "methods.mh",
    "slice": "methods.slice_",
    "gibbs": "methods.gibbs",
    "ula": "langevin.ula",
    "sgld": "langevin.sgld",
    "is": "weighted.importance.importance",
    "rejection": "weighted.rejection.rejection",
    "smc": "weighted.smc.smc",
    "pmmh": "particles.pmmh.pmmh",
    "pgibbs": "particles.pgibbs.pgibbs",
    "rjmcmc": "jumps.rjmcmc.rjmcmc",
}


def infer(
    model: Any,
    data: Any = None,
    method: str = "auto",
    *,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    thin: int = 1,
    seed: int | None = None,
    init: Any = None,
    given: Mapping[str, Any] | None = None,
    progress: bool = True,
    workers: int | None = None,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of a model, a `.ppl` file or a compiled model.

    A Markov chain method runs `chains` chains (4) on up to `workers` threads. Each adapts for `warmup`
    iterations (1000), then keeps `draws` draws (1000), one in every `thin`. `init` gives starting values
    and `given` holds latents fixed. Other keywords are options of the method.
    """
    module, _, name = METHODS[one_of("method", method, list(METHODS))].rpartition(".")
    function = getattr(importlib.import_module(f"ppl.inference.{module}"), name)
    own = [p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]
    for option in options:
        if option not in own:
            known = [*own, *inspect.signature(infer).parameters]
            raise Error(
                f"{method} has no option '{option}'",
                hint=did_you_mean(option, known, f"Its options are: {', '.join(own) or 'none'}."),
            )
    counts = {"draws": (draws, 1), "warmup": (warmup, 0), "chains": (chains, 1), "workers": (workers, 1)}
    checked = {key: whole(key, value, least) for key, (value, least) in counts.items() if value is not None}
    settings = Settings(method, seed_sequence(seed), thin=whole("thin", thin), init=init, progress=progress, **checked)
    return function(program_of(model, data, given), settings, **options)  # type: ignore[no-any-return]
