"""`ppl.optimize`: modes of the posterior, and of its marginals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ppl.errors import Error
from ppl.inference.compiled import program_of
from ppl.inference.optimize import anneal, em, mode, same
from ppl.inference.optimize.marginal import Marginal
from ppl.inference.optimize.search import Search
from ppl.inference.options import names_in
from ppl.inference.plan import problem_of
from ppl.inference.settings import Seed, check_options, one_of, seed_sequence
from ppl.results.optimum import Optimum

JOINT: dict[str, Callable[..., Optimum]] = {"map": mode.map_, "anneal": anneal.anneal, "langevin": anneal.langevin}
MARGINAL: dict[str, Callable[..., Optimum]] = {
    "mcem": em.mcem,
    "sem": em.sem,
    "saem": em.saem,
    "fisher": em.fisher,
    "same": same.same,
}


def optimize(
    model: Any,
    data: Any = None,
    method: str = "auto",
    *,
    over: str | Iterable[str] | None = None,
    seed: Seed = None,
    init: Mapping[str, Any] | None = None,
    given: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> Optimum:
    """Find the highest point of the joint density; or, with `over`, of the marginal density of those latents.

    For the first, `method` is "map", "anneal" or "langevin"; for the second, "mcem", "sem", "saem", "fisher" or
    "same". `init` gives starting values and `given` holds latents fixed. Other keywords are options of the method.
    """
    one_of("method", method, ["auto", *JOINT, *MARGINAL])
    program = program_of(model, data, given)
    problem = problem_of(program)
    if not problem.names:
        raise Error("this model has no latent to optimise")
    names = problem.names if over is None else names_in("over", over)
    if not names:
        raise Error("over= names no latent")
    for name in names:
        program.latent(name)
    if over is None and method in MARGINAL:
        raise Error(f"{method} needs over=, the latents to maximise over", hint="The rest are integrated out.")
    hidden = [name for name in problem.names if name not in names]
    if hidden and method in JOINT:
        hint = f"To integrate {', '.join(hidden)} out, use one of: {', '.join(MARGINAL)}."
        raise Error(f"{method} maximises over every latent, so it cannot go with this over=", hint=hint)
    if method == "auto":
        is_smooth = not set(names) & set(problem.discrete)
        if hidden:
            method = "mcem" if is_smooth and Marginal.moving_wall(program, names) is None else "same"
        else:
            method = "map" if is_smooth and not program.graph.varying else "anneal"
    function = (JOINT | MARGINAL)[method]
    check_options(method, options, function)
    best = function(Search(program, method, names, seed_sequence(seed), init, progress), **options)
    best.warnings[:0] = program.graph.warnings
    return best
