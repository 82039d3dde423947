"""The marginal density of some latents, known only through draws of the hidden ones.

Its gradient is the mean gradient of the joint over those draws (Fisher's identity). Minus its Hessian is the
mean of minus the joint's, less the covariance of the joint's gradient (Louis, 1982).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import without_observed_descendants
from ppl.compiler.terms import Term, dependencies, through
from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.graph.model import Site
from ppl.inference.infer import infer
from ppl.inference.kernels.base import automatic, deciders, in_turn
from ppl.inference.optimize.peak import Peak, plain_space
from ppl.inference.optimize.search import Search
from ppl.inference.optimize.stepping import Stepper
from ppl.inference.plan import Problem
from ppl.inference.planning.auto import plan_of
from ppl.inference.program import Program
from ppl.inference.running.progress import Progress
from ppl.inference.samplers.surface import Function, Surface, hessian
from ppl.inference.settings import whole
from ppl.inference.steps import Cycle
from ppl.results.optimum import Optimum
from ppl.runtime.jit import routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer, copy

Course = Callable[[int, Callable[[int], None]], None]  # runs this many iterations, and reports each
MOST_FLOATS = 2**24  # in one set of draws
_PILOT, _SETTLING = 400, 200  # iterations
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES, _MOST_COORDINATES = 400, 10, 80, 200
_CLOSE, _ROUNDS = 0.1, 4  # standard errors from the top; how many ever longer runs may try to get there


@routine("d:qpipippip")
def _at_each(
    kernel: Pointer,
    state: Pointer,
    size: int,
    draws: Pointer,
    count: int,
    position: Pointer,
    gradients: Pointer,
    width: int,
    values: Pointer,
) -> float:
    for k in range(count):
        copy(state, shifted(draws, k * size), size)
        values[k] = run_kernel(kernel, position, shifted(gradients, k * width), 0)
    return 0.0


class OverDraws:
    """A kernel at one position, with the rest of the state taken from each of some draws."""

    def __init__(self, kernel: Kernel, program: Program) -> None:
        self.bound = kernel.bind(program.blank_state())

    def __call__(self, draws: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients, state = np.empty(len(draws)), np.zeros((len(draws), len(position))), self.bound.state
        point = np.ascontiguousarray(position, float)
        _at_each(self.bound.context, state, len(state), draws, len(draws), point, gradients, len(point), values)
        self.bound.raise_failure()
        return values, gradients


def _evidence(model: Model, data: Any, given: dict[str, Any], seed: np.random.SeedSequence) -> float:
    post: Any = infer(model, data, "smc", given=given, seed=seed, progress=False)
    return float(post.log_evidence)


class Marginal:
    """`position` is the estimate of the continuous latents in free coordinates, and the chain's state has it too."""

    def __init__(self, search: Search, smooth: bool = True) -> None:
        self.search, self.program = search, (program := search.program)
        self._check(smooth)
        others = [name for name in program.graph.latents if name not in search.names]
        self.problem = Problem(program, without_observed_descendants(program.graph, others))
        self.hidden = [name for name in self.problem.names if name in others]
        self.step = in_turn(automatic(self.problem, self.hidden)) if self.hidden else Cycle([])
        assert set(self.step.latents).isdisjoint(search.names)
        self.space = plain_space(self.problem, [name for name in self.problem.continuous if name in search.names])
        self.chain = search.start()
        if not all(name in (search.init or {}) for name in search.names):
            self._move_to_the_bulk()
        self.surface, self.scores = Surface(self.space, self.chain), OverDraws(self.space.gradient, program)
        self.position = self.surface.read()
        self.most_draws = max(MOST_FLOATS // len(self.chain.state), 2)
        self._course: list[np.ndarray] = []

    @staticmethod
    def moving_wall(program: Program, names: Sequence[str]) -> Term | None:
        """A condition by which these latents decide what values the others can take."""
        own = {program.graph.latents[name].array for name in names}
        others, stored = {v.array for v in program.graph.latents.values()} - own, dependencies(program.graph)
        for term in [term for term in program.terms if term.required]:
            conditions = term.source.conditions if isinstance(term.source, Site) else ()
            reads = through(term.value.reads, stored)
            if (
                reads & own
                and reads & others
                and not any(c.holds is term.value and c.of_parameters for c in conditions)
            ):
                return term
        return None

    def _check(self, smooth: bool) -> None:
        graph, names, method = self.program.graph, self.search.names, self.search.method
        others, stored = {v.array for name, v in graph.latents.items() if name not in names}, dependencies(graph)
        for name in names:
            latent, span = graph.latents[name], graph.latents[name].sites[0].span
            if latent.output.varying or name in deciders(graph):
                what = "does not always exist" if latent.output.varying else "decides which latents exist"
                hint = 'To compare dimensions with the rest integrated out, use infer with method="rjmcmc".'
                raise Error(f"{name} {what}, so it cannot be in over=", span, hint)
            if smooth and latent.discrete:
                raise Error(f"{method} follows gradients, but {name} is discrete", span, 'Use method="same".')
            ends = [end for site in latent.sites for end in (site.dist.support().lower, site.dist.support().upper)]
            if not latent.discrete and through({array for end in ends for array in end.reads}, stored) & others:
                hint = "Put that latent in over= too."
                raise Error(f"the bounds of {name} depend on a latent that is integrated out", span, hint)
        self.wall = self.moving_wall(self.program, names)
        if smooth and self.wall:
            message = (
                f"the latents in over= decide what values the others can take, so {method} would not move them right"
            )
            raise Error(message, self.wall.source.span, 'Use method="same".')

    def _move_to_the_bulk(self) -> None:
        """EM hardly moves from a scale that is far too small, but a short run on the posterior does."""
        start = self.chain.state.copy()
        stepper = Stepper(plan_of(self.program).step, replace(self.chain, warmup=_PILOT))
        stepper.advance(_PILOT)
        given = self.program.pack(self.search.init or {})
        self.chain.state[:] = np.where(np.isnan(given), self.chain.state, given)
        # Flat priors can leave the posterior improper even though the likelihood has a peak.
        if not (
            np.abs(self.chain.state).max() < 1e30 and math.isfinite(self.program.log_joint.bind(self.chain.state)())
        ):
            self.chain.state[:] = start

    def stepper(self, adapting: int = 0) -> Stepper:
        """A chain on the hidden latents that has settled, and that adapts for this many iterations more."""
        stepper = Stepper(self.step, replace(self.chain, warmup=_SETTLING + adapting))
        stepper.advance(_SETTLING)
        return stepper

    def mean_over(self, draws: np.ndarray, weights: np.ndarray | None = None) -> Function:
        """The log joint as a function of the position, averaged over these draws."""
        shares = np.full(len(draws), 1 / len(draws)) if weights is None else weights / weights.sum()

        def function(position: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = self.scores(draws, position)
            with np.errstate(all="ignore"):
                return float(shares @ values), shares @ gradients

        return function

    def move_to(self, position: np.ndarray) -> None:
        self.position = position
        self.surface.write(position)
        if not math.isfinite(self.problem.density.bind(self.chain.state)()):
            hint = "The marginal density may rise without end. Try a prior, other values of init=, or smaller steps."
            raise Error(f"{self.search.method} reached a point where the density is not finite", hint=hint)

    def _assess(self) -> tuple[Peak, bool]:
        """The peak here, and whether a longer run might get nearer to its top."""
        peak = Peak(self.space, self.chain)
        if self.wall or not 0 < self.space.size <= _MOST_COORDINATES:
            why = "they decide what values the others can take" if self.wall else "they are too many"
            unchecked = f"The estimates have no standard errors, and no check of convergence, since {why}."
            peak.warnings += [unchecked] * bool(self.space.size)
            return peak, False
        stepper, means, informations = self.stepper(), [], []
        with np.errstate(all="ignore"):
            for count in range(1, _MOST_BATCHES + 1):
                draws = stepper.draw(min(_BATCH, self.most_draws))
                gradients = self.scores(draws, self.position)[1]
                means.append(gradients.mean(0))
                informations.append(
                    -hessian(self.mean_over(draws), self.position) - gradients.T @ gradients / len(draws)
                )
                if count % _FEWEST_BATCHES == 0:
                    gradient = np.mean(means, 0)
                    batches = np.array(informations) + np.outer(gradient, gradient)
                    peak.measure(batches.mean(0), partial(_is_measured, batches))
                    if not len(peak.loose_axes) and max(_error_along(batches, axis) for axis in peak.axes) < 0.05:
                        break
        noise = float(np.sqrt((np.array(means) @ peak.axes.T).var(0, ddof=1).sum() / len(means)))
        distance = peak.distance(gradient)
        is_short = distance > _CLOSE * math.sqrt(self.space.size) + 2 * noise
        if names := peak.loose_names():
            peak.warnings.append(
                f"No peak could be measured in {', '.join(names)}, so do not rely on that estimate. It may be on a "
                "bound or a ridge, or the data may say little about it beside what the hidden latents would."
            )
        elif is_short:
            peak.warnings.append(
                f"The search ended about {distance:.1g} standard errors from the peak. Try more iterations= or draws."
            )
        return peak, is_short or bool(names)

    def solve(self, course: Course, iterations: Any, default: int) -> Optimum:
        """Unless the user set its length, a run that falls short is followed by one twice as long."""
        search, program = self.search, self.program
        counts = (
            [default * 2**k for k in range(_ROUNDS)] if iterations is None else [whole("iterations", iterations, 4)]
        )
        places = np.concatenate([np.arange(len(self.chain.state))[program.latent(name).place] for name in search.names])
        for count in counts:
            with Progress(search.method, count, search.progress) as progress:

                def report(n: int, progress: Progress = progress) -> None:
                    self._course.append(self.chain.state[places])
                    progress.show(n + 1)

                course(count, report)
            peak, is_short = self._assess()
            if not is_short:
                break
        trace = {name: np.empty((len(self._course), *program.latent(name).output.shape)) for name in search.names}
        state = peak.state.copy()
        for n, values in enumerate(self._course):
            state[places] = values
            for name, rows in trace.items():
                rows[n] = program.values(name, state[None])[0]
        if not self.hidden:
            return search.result(peak, self.problem.density.bind(peak.state)(), trace)
        given = {**program.options.given, **{name: program.values(name, peak.state[None])[0] for name in search.names}}
        return search.result(peak, partial(_evidence, program.model, program.source_data, given, search.seed), trace)


def _error_along(batches: np.ndarray, axis: np.ndarray) -> float:
    """The Monte Carlo error of the information along an axis, on which it is one."""
    return float((batches @ axis @ axis).std(ddof=1) / math.sqrt(len(batches)))


def _is_measured(batches: np.ndarray, axis: np.ndarray) -> bool:
    return _error_along(batches, axis) < 0.3
