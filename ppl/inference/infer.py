"""`infer`: the table of methods, and the checks of its arguments."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from ppl.errors import Error
from ppl.inference.compiled import program_of
from ppl.inference.settings import Seed, Settings, check_options, one_of, seed_sequence, whole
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
    method: Any = "auto",
    *,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    thin: int = 1,
    seed: Seed = None,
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
    counts = {"draws": (draws, 1), "warmup": (warmup, 0), "chains": (chains, 1), "workers": (workers, 1)}
    checked = {key: whole(key, value, least) for key, (value, least) in counts.items() if value is not None}
    name = one_of("method", method, list(METHODS)) if method is None or isinstance(method, str) else "kernel"
    settings = Settings(name, seed_sequence(seed), thin=whole("thin", thin), init=init, progress=progress, **checked)
    if isinstance(model, list | tuple):
        if name not in ("auto", "rjmcmc"):
            raise Error(f"{name} cannot move between the models of a list", hint='Use method="rjmcmc".')
        if not model:
            raise Error("the list of models is empty")
        programs = [program_of(each, data, given) for each in model]
        return _function("jumps.models.across_models", "rjmcmc", options)(programs, settings, **options)
    if name == "kernel":
        return _function("kernels.run", "a kernel", options)(
            program_of(model, data, given), settings, method, **options
        )
    return _function(METHODS[name], name, options)(program_of(model, data, given), settings, **options)


def _function(path: str, method: str, options: Mapping[str, Any]) -> Callable[..., Posterior]:
    module, _, name = path.rpartition(".")
    function = getattr(importlib.import_module(f"ppl.inference.{module}"), name)
    check_options(method, options, function)
    return function
