"""Markov kernels to compose, and to pass to `infer` as `method=`.

Each takes the names of the latents that it updates; with none, it takes all that it can. Latents that no kernel
updates get the steps that `method="auto"` would give them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ppl.data.arrays import to_numbers
from ppl.data.sources import gather
from ppl.errors import Error
from ppl.inference.compiled import as_model
from ppl.inference.kernels import standard
from ppl.inference.kernels.base import Kernel, as_kernel
from ppl.inference.kernels.custom import Context, Custom
from ppl.inference.kernels.hastings import fixed_walk_step, hastings_step
from ppl.inference.kernels.mixture import mixture_step
from ppl.inference.kernels.tempering import Tempering
from ppl.inference.options import flag, names_in
from ppl.inference.samplers.methods import METRICS
from ppl.inference.samplers.trajectories import DEEPEST
from ppl.inference.settings import between, one_of, whole

__all__ = ["Kernel", "auto", "custom", "cycle", "gibbs", "hmc", "mala", "mh", "mixture", "nuts", "slice", "tempering"]


def auto(*names: str) -> Kernel:
    """The compiler's own choice of steps."""
    return Kernel("auto", standard.auto_step, names_in("auto", names))


def gibbs(*names: str, scan: str = "deterministic", blocks: bool = True) -> Kernel:
    """Draws from full conditionals. With `blocks=False`, one latent at a time, in the order of `names`."""
    options = {"scan": one_of("scan", scan, ("deterministic", "random")), "blocks": flag("blocks", blocks)}
    return Kernel("gibbs", standard.gibbs_step, names_in("gibbs", names), options)


def slice(*names: str) -> Kernel:
    """Slice sampling in free coordinates."""
    return Kernel("slice", standard.slice_step, names_in("slice", names))


def mh(
    *names: str, proposal: Any = None, data: Any = None, scale: float | None = None, target_accept: float | None = None
) -> Kernel:
    """Metropolis-Hastings: a random walk that adapts in warm-up, one of a fixed `scale`, or your own `proposal`.

    A proposal is a model over the latents that it updates. In it, `current_x` is the value of `x` before the
    move. It reads the target's data, and any more that `data` gives.
    """
    chosen = names_in("mh", names)
    if sum(option is not None for option in (proposal, scale, target_accept)) > 1:
        raise Error("mh takes only one of proposal=, scale= and target_accept=")
    if proposal is not None:
        return Kernel("mh", hastings_step, chosen, {"proposal": as_model(proposal), "data": dict(gather(data)) or None})
    if data is not None:
        raise Error("data= is for a proposal, and mh has none")
    if scale is not None:
        return Kernel("mh", fixed_walk_step, chosen, {"scale": between("scale", scale)})
    target = None if target_accept is None else between("target_accept", target_accept, 0, 1)
    return Kernel("mh", standard.walk_step, chosen, {"target_accept": target})


def _hamiltonian(kind: str, names: Any, target_accept: float, step_size: Any, metric: str, **more: float) -> Kernel:
    options = {
        "target_accept": between("target_accept", target_accept, 0, 1),
        "step_size": None if step_size is None else between("step_size", step_size),
        "metric": one_of("metric", metric, METRICS),
    }
    return Kernel(kind, partial(standard.hamiltonian_step, kind=kind), names_in(kind, names), options | more)


def nuts(
    *names: str, target_accept: float = 0.8, max_depth: int = 10, step_size: float | None = None, metric: str = "auto"
) -> Kernel:
    """The no-U-turn sampler."""
    depth = whole("max_depth", max_depth, 1, DEEPEST)
    return _hamiltonian("nuts", names, target_accept, step_size, metric, max_depth=depth)


def hmc(
    *names: str, target_accept: float = 0.8, length: float = 2.0, step_size: float | None = None, metric: str = "auto"
) -> Kernel:
    """Hamiltonian Monte Carlo, with trajectories of about this `length`."""
    return _hamiltonian("hmc", names, target_accept, step_size, metric, length=between("length", length))


def mala(*names: str, target_accept: float = 0.574, step_size: float | None = None, metric: str = "auto") -> Kernel:
    """Metropolis-adjusted Langevin."""
    return _hamiltonian("mala", names, target_accept, step_size, metric)


def custom(
    function: Callable[[dict[str, Any], Context], Mapping[str, Any] | None],
    *names: str,
    memory: Mapping[str, Any] | None = None,
    stats: Sequence[str] = (),
) -> Kernel:
    """Your own kernel: `function(state, context)` returns new values of these latents, or None to stay.

    It must leave `context.log_density` invariant and draw only from `context.rng`. What it remembers goes in
    `context.memory`, which starts as `memory`; `stats` names what it records in `context.stats`.
    """
    if not callable(function):
        raise Error(f"custom takes a function first, but got {function!r}", hint="The form is custom(function, 'x').")
    if memory is not None and not isinstance(memory, Mapping):
        raise Error(f"memory must map names to numbers or arrays, but it is a {type(memory).__name__}")
    kept = {key: np.array(to_numbers(key, value), float, order="C") for key, value in (memory or {}).items()}
    options = {"function": function, "memory": kept or None, "stats": names_in("stats", stats) or None}
    return Kernel("custom", Custom, names_in("custom", names), options, _sees_all=True)


def _parts(what: str, kernels: Sequence[Any]) -> tuple[Kernel, ...]:
    listed = kernels[0] if len(kernels) == 1 and isinstance(kernels[0], list | tuple) else kernels
    if not listed:
        raise Error(f"{what} needs at least one kernel")
    return tuple(map(as_kernel, listed))


def cycle(*kernels: Any) -> Kernel:
    """Each kernel in turn. A list of kernels means the same."""
    return as_kernel(_parts("cycle", kernels))


def _numbers(name: str, values: Any) -> list[float]:
    numbers = to_numbers(name, values).astype(float)
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise Error(f"{name} must be a list of numbers, but it is {values!r}")
    return list(map(float, numbers))


def mixture(*kernels: Any, weights: Sequence[float] | None = None) -> Kernel:
    """One of the kernels in each iteration, chosen in proportion to `weights`. In warm-up, all of them run."""
    parts = _parts("mixture", kernels)
    shares = [1.0] * len(parts) if weights is None else _numbers("weights", weights)
    if len(shares) != len(parts):
        raise Error(f"mixture has {len(parts)} kernels, but {len(shares)} weights")
    if min(shares) < 0 or not max(shares):
        raise Error(f"weights must be 0 or more, and not all 0, but they are {shares}")
    return Kernel("mixture", mixture_step, (), {"weights": shares}, parts)


def tempering(
    kernel: Any = None,
    *,
    replicas: int | None = None,
    hottest: float | None = None,
    powers: Sequence[float] | None = None,
    prior: bool = False,
) -> Kernel:
    """Parallel tempering: replicas of a kernel on prior * likelihood ** power, which trade states.

    The powers of the `replicas` (8) fall from 1 to `hottest` (0.001), and warm-up spaces them; or `powers` fixes
    them all. With `prior=True` the priors are flattened too.
    """
    if powers is None:
        lowest = between("hottest", 0.001 if hottest is None else hottest, 0, 1)
        ladder = np.geomspace(1, lowest, whole("replicas", 8 if replicas is None else replicas, 2, 1000)).tolist()
    elif replicas is not None or hottest is not None:
        raise Error("powers= fixes every temperature, so it cannot go with replicas= or hottest=")
    else:
        ladder = sorted(set(_numbers("powers", powers)), reverse=True)
        if len(ladder) < 2 or ladder[0] != 1 or ladder[-1] <= 0:
            raise Error(f"powers must hold 1 and at least one number between 0 and 1, but they are {ladder}")
    options = {"powers": ladder, "adapt": powers is None, "prior": flag("prior", prior)}
    return Kernel("tempering", Tempering, (), options, (auto() if kernel is None else as_kernel(kernel),))
