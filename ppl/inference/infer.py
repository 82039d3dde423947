"""`infer`: the table of methods, and the checks of its arguments."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ppl.errors import Error
from ppl.inference.compiled import program_of
from ppl.inference.running.call import Call
from ppl.inference.running.workers import as_executor
from ppl.inference.settings import Seed, Settings, between, check_options, one_of, seed_sequence, whole
from ppl.results.posterior import Posterior

# Each is `function(program, settings, **options)` in a module of this package, imported when first used.
METHODS = {
    "auto": "planning.auto.auto",
    "nuts": "samplers.methods.nuts",
    "hmc": "samplers.methods.hmc",
    "mala": "samplers.methods.mala",
    "mh": "samplers.methods.mh",
    "slice": "samplers.methods.slice_",
    "gibbs": "samplers.methods.gibbs",
    "ula": "samplers.langevin.ula",
    "sgld": "samplers.langevin.sgld",
    "is": "weighted.importance.importance",
    "rejection": "weighted.rejection.rejection",
    "smc": "weighted.smc.smc",
    "pmmh": "particles.pmmh.pmmh",
    "pgibbs": "particles.pgibbs.pgibbs",
    "rjmcmc": "jumps.rjmcmc.rjmcmc",
}
NOT_CHAINS = ("is", "rejection", "smc")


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
    keep: str | Iterable[str] | None = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of a model, a `.ppl` file or a compiled model.

    A Markov chain method runs `chains` chains (4) on up to `workers` threads, or on `executor`. Each adapts for
    `warmup` iterations (1000), then keeps `draws` draws (1000), one in every `thin`. With `target_ess` it goes
    on until every ESS reaches that, or to `max_draws`. `init` gives starting values, `given` holds latents fixed,
    and `keep` names the only variables to store. A run saves itself to `checkpoint` as it goes, and the same
    call continues from there. Other keywords are options of the method.
    """
    counts = {"draws": draws, "warmup": warmup, "chains": chains, "workers": workers, "max_draws": max_draws}
    checked: dict[str, Any] = {k: whole(k, n, int(k != "warmup")) for k, n in counts.items() if n is not None}
    name = method_name(method)
    if name in NOT_CHAINS and (checkpoint is not None or target_ess is not None):
        option = "target_ess" if checkpoint is None else "checkpoint"
        raise Error(
            f"{name} runs no Markov chains, so it takes no {option}=", hint='Use one that does, such as "auto".'
        )
    checked |= {"thin": whole("thin", thin), "keep": _names(keep), "target_ess": _target(target_ess, max_draws)}
    settings = Settings(name, seed_sequence(seed), init=init, progress=progress, **checked)
    call = call_of(model, data, given, method, settings, options)
    call.executor = as_executor(executor)
    if checkpoint is not None:
        from ppl.inference.running.checkpoint import Checkpoint

        call.checkpoint = Checkpoint(checkpoint, call, seeded=seed is not None)
    return call.run()


def extend(
    post: Posterior,
    draws: int | None = None,
    *,
    target_ess: float | None = None,
    max_draws: int | None = None,
    executor: Any = None,
) -> Posterior:
    """Run a result's chains on for `draws` more draws, or until `target_ess`, exactly as an unbroken run would.

    With neither, it finishes a partial run and doubles a whole one. `post` itself stays as it is.
    """
    if not isinstance(post, Posterior):
        raise Error(f"extend takes a result of infer, not a {type(post).__name__}")
    call: Call | None = post._call
    if call is None or not call.runners:
        raise Error(
            "only Markov chains that ran in this process can be extended",
            hint="To go on in another process, give infer checkpoint=, and later repeat the call with more draws.",
        )
    total, target = post._shape[1], _target(target_ess, max_draws)
    most = None if max_draws is None else whole("max_draws", max_draws)
    if draws is not None:
        total += whole("draws", draws)
    elif post.partial and target is None:
        total, target, most = call.settings.draws or call.goal, call.settings.target_ess, call.settings.max_draws
    elif target is None:
        total *= 2
    settings = replace(call.settings, draws=total, target_ess=target, max_draws=most)
    return replace(call, settings=settings, executor=as_executor(executor)).run()


def method_name(method: Any) -> str:
    return one_of("method", method, list(METHODS)) if method is None or isinstance(method, str) else "kernel"


def call_of(
    model: Any,
    data: Any,
    given: Mapping[str, Any] | None,
    method: Any,
    settings: Settings,
    options: Mapping[str, Any],
) -> Call:
    name, several = settings.method, isinstance(model, list | tuple)
    if several:
        if name not in ("auto", "rjmcmc"):
            raise Error(f"{name} cannot move between the models of a list", hint='Use method="rjmcmc".')
        if not model:
            raise Error("the list of models is empty")
        function = _function("jumps.models.across_models", "rjmcmc", options)
    elif name == "kernel":
        function = _function("kernels.run", "a kernel", options)
    else:
        function = _function(METHODS[name], name, options)
    programs = [program_of(each, data, given) for each in (model if several else [model])]
    return Call(function, programs, several, settings, (method,) if name == "kernel" else (), options)


def _function(path: str, method: str, options: Mapping[str, Any]) -> Callable[..., Posterior]:
    module, _, name = path.rpartition(".")
    function: Callable[..., Posterior] = getattr(importlib.import_module(f"ppl.inference.{module}"), name)
    check_options(method, options, function)
    return function


def _names(keep: Any) -> tuple[str, ...] | None:
    if keep is None:
        return None
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not names or not all(isinstance(name, str) for name in names):
        raise Error(f"keep must list the names of one or more variables, but it is {keep!r}")
    return tuple(sorted(set(names)))


def _target(target_ess: Any, max_draws: Any) -> float | None:
    if target_ess is None and max_draws is not None:
        raise Error("max_draws limits a run with target_ess=, but there is none", hint="Use draws=.")
    return None if target_ess is None else between("target_ess", target_ess)
