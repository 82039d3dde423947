"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), by any kernel or by Langevin steps.

The chain targets the joint density to the power 1 / temperature. It is the density on the latents' own scales
that is raised, and not a sampler's Jacobian, so the chain closes in on the mode itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.errors import Error
from ppl.graph.scalar import maximum
from ppl.inference.kernels.base import as_kernel, automatic, completed, deciders, in_turn
from ppl.inference.kernels.tempering import is_prior, raised, with_power
from ppl.inference.optimize.mode import ITERATIONS, ascend, finish
from ppl.inference.optimize.search import Search
from ppl.inference.optimize.stepping import Stepper
from ppl.inference.options import flag, tabulated
from ppl.inference.plan import Problem, problem_of
from ppl.inference.running.initial import Starter
from ppl.inference.running.progress import Progress
from ppl.inference.samplers.langevin import Langevin
from ppl.inference.settings import between, one_of, whole
from ppl.inference.steps import Chain, Generated, Step, Transition
from ppl.results.optimum import Optimum
from ppl.runtime.jit import KERNEL, floats, integers, routine, run_kernel
from ppl.runtime.vectors import Pointer, copy

_STATE, _SIZE, _MOVE, _DENSITY, _COUNT, _TEMPERATURES, _HEIGHTS, _BEST = range(1, 9)
_SCHEDULES = ("geometric", "linear", "sqrt", "logarithmic")
_STAGES = 10  # the best state of each is a candidate


@routine(KERNEL)
def _cool(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    """The state ends with the power, and the best state with its log joint."""
    state, size, best, t = floats(c[_STATE]), c[_SIZE], floats(c[_BEST]), n + c[_COUNT]
    state[size] = 1 / floats(c[_TEMPERATURES])[t]
    run_kernel(integers(c[_MOVE]), statistics, unused, n)
    floats(c[_HEIGHTS])[t] = height = run_kernel(integers(c[_DENSITY]), unused, unused, 0)
    if best[size] < height < math.inf:
        copy(best, state, size)
        best[size] = height
    return 0.0


class _Cooling(Step):
    """It runs as one long warm-up, so that its step keeps adapting as the target narrows."""

    def __init__(self, problem: Problem, move: Step, temperatures: np.ndarray) -> None:
        self.problem, self.move, self.temperatures, self.statistics = problem, move, temperatures, move.statistics
        self.heights, self.best = np.zeros(len(temperatures)), np.zeros(problem.program.graph.state_size + 1)

    def start(self, chain: Chain) -> Transition:
        parts = [self.move.start(chain), Generated(self.problem.density, chain)]
        entries = [chain.state, len(chain.state) - 1, *parts, len(self.heights), self.temperatures, self.heights]
        return Transition.of(_cool, [*entries, self.best], parts=parts)


def _spread(search: Search) -> float:
    """How much the log joint differs between random points: a temperature at which a chain roams freely."""
    starter = Starter(search.program, search.start(with_init=False))
    heights = np.array([starter.attempt(radius) for radius in (0.0, 2.0) * 50])
    finite = heights[np.isfinite(heights)]
    return (float(np.ptp(np.quantile(finite, [0.5, 0.95]))) if len(finite) else 0.0) or 1.0


def _temperatures(search: Search, schedule: Any, count: int, hottest: Any, coldest: Any, limit: float) -> np.ndarray:
    name = "a function" if callable(schedule) else one_of("schedule", schedule, _SCHEDULES)
    for option, value in (("hottest", None if isinstance(schedule, str) else hottest), ("coldest", coldest)):
        if value is not None and name not in _SCHEDULES[:2]:
            raise Error(f"{option}= has no effect when the schedule is {name}")
    if callable(schedule):
        return tabulated(schedule, count)
    if name in ("sqrt", "logarithmic"):
        first, t = 1.0 if hottest is None else between("hottest", hottest), np.arange(count)  # they cool slowly
        return first / (np.sqrt(1 + t) if name == "sqrt" else np.log(math.e + t))
    spread = _spread(search)
    first = min(max(spread, 10.0), limit) if hottest is None else between("hottest", hottest)
    last = 0.003 * min(spread, first, 1) if coldest is None else between("coldest", coldest)
    first = max(first, last) if hottest is None else first
    if last > first:
        raise Error(f"coldest is {last:g}, which is above hottest, {first:g}")
    return (np.geomspace if name == "geometric" else np.linspace)(first, last, count)


def _heated(problem: Problem, whole_priors: bool) -> Problem:
    """A prior that is flattened may become improper, so `whole_priors` only ever sharpens them."""
    program, power = with_power(problem.program)
    moving = [term for term in problem.terms if not term.required and not all(e.static for e in term.expressions)]
    gentle = maximum(power, 1.0) if whole_priors and not all(map(is_prior, moving)) else power
    return Problem(program, problem.afterwards, [raised(t, gentle if is_prior(t) else power) for t in problem.terms])


def _run(search: Search, move: Step, temperatures: np.ndarray, starts: Any, polish: Any, first_power: float) -> Optimum:
    problem, count, polish = problem_of(search.program), whole("starts", starts), flag("polish", polish)
    cooling, length = _Cooling(problem, move, temperatures), len(temperatures)
    heights, best, best_height = np.zeros((count, length)), None, -math.inf
    with Progress(search.method, count * _STAGES, search.progress) as progress:
        for n in range(count):
            start = search.start()
            chain = replace(start, state=aligned_zeros(len(start.state) + 1), warmup=length)
            chain.state[:-1], chain.state[-1] = start.state, first_power
            stepper = Stepper(cooling, chain)
            for stage, steps in enumerate(np.diff(np.linspace(0, length, _STAGES + 1).astype(int))):
                cooling.best[:-1], cooling.best[-1] = start.state, -math.inf
                stepper.advance(int(steps))
                candidate = replace(start, state=cooling.best[:-1].copy())
                height = ascend(problem, candidate) if polish else problem.density.bind(candidate.state)()
                if best is None or height > best_height:
                    best, best_height = candidate, height
                progress.show(n * _STAGES + stage + 1)
            heights[n] = cooling.heights
    assert best is not None
    return finish(search, best, {"log_joint": heights, "temperature": temperatures}, ITERATIONS * polish)


def anneal(
    search: Search,
    *,
    iterations: int = 5000,
    schedule: str | Callable[[int], float] = "geometric",
    hottest: float | None = None,
    coldest: float | None = None,
    starts: int = 4,
    kernel: Any = None,
    polish: bool = True,
) -> Optimum:
    temperatures = _temperatures(search, schedule, whole("iterations", iterations, 1, 10**8), hottest, coldest, 1e6)
    problem = _heated(problem_of(search.program), whole_priors=True)
    if kernel is not None:
        steps = completed(problem, as_kernel(kernel))
    else:  # a metric that NUTS learnt at one temperature would be wrong at the next
        steps = automatic(problem, problem.names) if deciders(problem.program.graph) else problem.gibbs(problem.names)
    return _run(search, in_turn(steps), temperatures, starts, polish, 1 / temperatures[0])


def langevin(
    search: Search,
    *,
    iterations: int = 20_000,
    step_size: float | None = None,
    schedule: str | Callable[[int], float] = "geometric",
    hottest: float | None = None,
    coldest: float | None = None,
    starts: int = 4,
    polish: bool = True,
) -> Optimum:
    """A step of `step_size * temperature` on the raised density is `step_size` times the gradient, with less noise."""
    if search.program.graph.varying:
        raise Error("langevin cannot move between dimensions", hint='Use method="anneal".')
    temperatures = _temperatures(search, schedule, whole("iterations", iterations, 1, 10**8), hottest, coldest, 10.0)
    problem = _heated(problem_of(search.program), whole_priors=False)
    if not problem.continuous:
        raise Error("langevin needs a continuous latent, and this model has none", hint='Use method="anneal".')
    size = None if step_size is None else between("step_size", step_size)
    step = Langevin(problem.space(problem.continuous), size, temperatures, climbs=search.init is None)
    return _run(search, in_turn([*problem.gibbs(problem.discrete), step]), temperatures, starts, polish, 1.0)
