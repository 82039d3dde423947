"""`map`: L-BFGS from several starts, and the Laplace approximation at the best end."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ppl.errors import Error
from ppl.inference.optimize.peak import MOST_COORDINATES, Peak, is_parabola, plain_space
from ppl.inference.optimize.search import Search
from ppl.inference.plan import Problem, problem_of
from ppl.inference.running.progress import Progress
from ppl.inference.samplers.surface import Surface, climb, hessian
from ppl.inference.settings import whole
from ppl.inference.steps import Chain
from ppl.results.optimum import Optimum

ITERATIONS = 2000
_CLOSE = 0.01  # standard errors from the top
_REFINEMENTS = 4


def ascend(problem: Problem, chain: Chain, iterations: int = ITERATIONS) -> float:
    """Move the continuous latents uphill, and give the log joint there."""
    density = problem.density.bind(chain.state)
    before, start = density(), chain.state.copy()
    if problem.continuous:
        surface = Surface(plain_space(problem, problem.continuous), chain)
        surface.write(climb(surface, surface.read(), iterations)[0])
    if not before <= density() < math.inf:  # rounding can put a point that is near a bound onto it
        chain.state[:] = start
    return density()


def _refine(problem: Problem, chain: Chain, peak: Peak, iterations: int) -> None:
    """Climb on in the peak's own axes, where the scales no longer differ."""
    surface, density = Surface(peak.space, chain), problem.density.bind(chain.state)
    axes, before = np.vstack([peak.axes, peak.loose_axes]), density()

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = surface(peak.position + z @ axes)
        return value, axes @ gradient

    surface.write(peak.position + climb(whitened, np.zeros(len(axes)), iterations)[0] @ axes)
    if not before <= density() < math.inf:
        chain.state[:] = peak.state


def _measured(problem: Problem, chain: Chain, iterations: int) -> Peak:
    space = plain_space(problem, problem.continuous)
    surface = Surface(space, chain)
    for left in reversed(range(_REFINEMENTS)):
        peak = Peak(space, chain)
        peak.measure(-hessian(surface, peak.position), partial(is_parabola, surface, peak.position))
        distance = peak.distance(surface(peak.position)[1])
        if not (left and iterations) or (distance < 1e-5 and (left < _REFINEMENTS - 1 or not len(peak.loose_axes))):
            break
        _refine(problem, chain, peak, iterations)
    if names := peak.loose_names():
        peak.warnings.append(
            f"The density has no smooth peak in {', '.join(names)}, so some standard errors are missing. The point is "
            "on a bound, a kink or a ridge, or the density rises without end. If a scale has gone to zero, "
            "integrate out the latents below it, with over=."
        )
    elif distance > _CLOSE:
        peak.warnings.append(f"The search stopped about {distance:.2g} standard errors short of a peak.")
    return peak


def finish(search: Search, chain: Chain, trace: Mapping[str, np.ndarray], iterations: int = ITERATIONS) -> Optimum:
    """The result at the chain's state, which is refined further unless `iterations` is 0."""
    problem = problem_of(search.program)
    space = plain_space(problem, problem.continuous)
    if space.size > MOST_COORDINATES or not space.size:
        peak = Peak(space, chain)
        if space.size:
            peak.warnings.append(
                f"With over {MOST_COORDINATES:,} continuous values, the curvature is not measured: there are no "
                "standard errors, and nothing has checked that this point is a peak."
            )
    else:
        peak = _measured(problem, chain, iterations)
    return search.result(peak, problem.density.bind(peak.state)(), trace)


def map_(search: Search, *, starts: int | None = None, iterations: int = ITERATIONS) -> Optimum:
    problem, most = problem_of(search.program), whole("iterations", iterations)
    count = (1 if search.init else 8) if starts is None else whole("starts", starts)
    for name in (*problem.discrete, *search.program.graph.varying):
        what = "is discrete" if name in problem.discrete else "does not always exist"
        hint = 'Use method="anneal", or integrate it out by naming the other latents in over=.'
        raise Error(f"map follows gradients, but {name} {what}", search.program.latent(name).sites[0].span, hint)
    heights, best = np.zeros(count), None
    with Progress("map", count, search.progress) as progress:
        for n in range(count):
            chain = search.start(with_init=n == 0)
            heights[n] = ascend(problem, chain, most)
            if best is None or heights[n] > heights[:n].max():
                best = chain
            progress.show(n + 1)
    assert best is not None
    if count > 2 and np.sum(heights > heights.max() - 1e-3) == 1:
        search.warnings.append(
            f"Only one of {count} starts reached this height, so a higher peak may exist. Try more starts=."
        )
    return finish(search, best, {"log_joint": heights}, most)
