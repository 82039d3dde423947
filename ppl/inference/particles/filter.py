"""The particle filter on a whole series.

A run keeps only its moments. Paths, quantiles and standard errors come from running it again, with the same
random stream, when they are first asked for.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.terms import density, or_impossible, terms_of
from ppl.errors import Error
from ppl.inference.particles import engine
from ppl.inference.particles.cloud import Cloud
from ppl.inference.particles.design import Design, Tuning, design_of
from ppl.inference.particles.smoothing import Smoother
from ppl.inference.posterior import result_of
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.inference.running.progress import Progress
from ppl.inference.running.workers import spread
from ppl.inference.settings import Settings, streams
from ppl.results.filtering import Arrays, Filtered, FilterPosterior, Replicates, weighted_quantiles
from ppl.results.posterior import Posterior
from ppl.results.weights import LogWeights

PARTICLES = 10_000
MOST_PATHS = 4000  # unless draws= says otherwise
_SLICE = 2**23  # values propagated between looks at the progress bar and at Ctrl-C
_REPLICATES, _SMALLER, _SMALLEST = 16, 8, 250
_FOR_EVIDENCE = 48  # small filters: its errors are skewed, so that a few understate their spread
_COLLAPSED, _FEW_PATHS = 5, 20


class Runs:
    """Independent filters, one for each seed."""

    def __init__(
        self, program: Program, design: Design, tuning: Tuning, seeds: Sequence[np.random.SeedSequence], draws: int
    ) -> None:
        self.program, self.design, self.tuning, self.seeds, self.draws = program, design, tuning, seeds, draws
        self.steps, self.state = design.structure.steps, program.blank_state()

    def cloud(self, number: int, records: int = 1) -> Cloud:
        return Cloud(self.design, self.tuning, self.state, streams(self.seeds[number])[0], records=records)

    def record(self, number: int, advanced: Callable[[int], None]) -> np.ndarray:
        """Run one filter. `advanced` hears of each further number of steps."""
        cloud = self.cloud(number, self.steps)
        start, pace = cloud.snapshot(), _SLICE // cloud.blocks.size + 1
        for first in range(0, self.steps, pace):
            cloud.reach(2 * min(first + pace, self.steps), start)
            advanced(min(pace, self.steps - first))
        return cloud.record

    def quantiles(self, names: Sequence[str], levels: Sequence[float]) -> Arrays:
        tracks = {name: self.design.structure.reported[name] for name in names}
        found = {name: np.empty((len(levels), track.length, track.width)) for name, track in tracks.items()}
        clouds = [self.cloud(number) for number in range(len(self.seeds))]
        for t in range(max(track.length for track in tracks.values())):
            for cloud in clouds:
                cloud.try_to_reach(2 * t + 2)
            weights = np.concatenate([cloud.weights() for cloud in clouds])
            for name, track in tracks.items():
                if t < track.length:
                    values = np.concatenate([cloud.values(track, t) for cloud in clouds])
                    found[name][:, t] = weighted_quantiles(values, weights, levels)
        return {name: found[name].reshape(len(levels), v.length, *v.step_shape) for name, v in tracks.items()}

    def paths(self, method: str, warn: Callable[[str], None] | None = None) -> Posterior:
        shape = (len(self.seeds), self.draws)

        @functools.cache
        def states() -> np.ndarray:
            rows = reserve((*shape, len(self.state)), "the smoothed paths", "Ask for fewer, with draws=.")
            rows[:] = self.state
            smoothers = (Smoother(self.cloud(n), rows[n], streams(seed)[1]) for n, seed in enumerate(self.seeds))
            sizes = sum(smoother.run().sizes for smoother in smoothers)
            self.program.check(rows.reshape(-1, len(self.state)))
            if warn and np.min(sizes) < min(_FEW_PATHS, math.prod(shape) / 10):
                warn(
                    f"At step {np.argmin(sizes)} the smoothed paths are worth only {np.min(sizes):.0f} distinct ones, "
                    'so their spread is too small there. Try more particles, or method="pgibbs" or "auto".'
                )
            return rows

        return result_of(self.program, lambda name: self.program.values(name, states()), shape, method)

    def replicates(self, seed: np.random.SeedSequence) -> Replicates:
        """Variances fall as one over the number of particles, so smaller filters can stand in for these."""
        n, runs, seeds = self.tuning.particles, len(self.seeds), seed.spawn(_FOR_EVIDENCE)
        for size in dict.fromkeys([max(n // _SMALLER, min(n, _SMALLEST)), n]):
            tuning, draws = replace(self.tuning, particles=size), math.ceil(self.draws * size / n)
            small = Runs(self.program, self.design, tuning, seeds[:_REPLICATES], draws)
            logs = [small.cloud(number).log_evidence() for number in range(_REPLICATES)]
            # Beyond a variance of a few, that of the log no longer follows the law.
            if not np.isfinite(logs).all() or (size < n and np.var(logs, ddof=1) > 4):
                continue
            more = Runs(self.program, self.design, tuning, seeds[_REPLICATES:] if size < n else [], draws)
            logs += [more.cloud(number).log_evidence() for number in range(len(more.seeds))]
            if np.isfinite(logs).all():
                variance = float(np.var(logs, ddof=1)) * size / n
                pooled = min(variance, math.expm1(min(variance, 700)) / runs)
                return Replicates(size / (n * runs), math.sqrt(pooled), small.paths("smc"))
        return Replicates(1.0, math.inf, None)

    def filtered(self, records: np.ndarray) -> Filtered:
        """`records` is (run, step, column)."""
        first, count = engine.MOMENTS, len(self.design.reported)
        own = records[..., first : first + count]
        with np.errstate(all="ignore"):
            means = own.mean(0)
            sds = np.sqrt((records[..., first + count :] + (own - means) ** 2).mean(0))
        so_far = np.logaddexp.reduce(records[..., engine.INCREMENT].cumsum(1), axis=0) - math.log(len(records))
        ess, resampled = records[..., engine.STEP_ESS].sum(0), records[..., engine.AFTER_RESAMPLING].sum(0) > 0
        moments = (self.design.by_name(values) for values in (means, sds))
        return Filtered(next(moments), next(moments), ess, resampled, np.diff(so_far, prepend=0), {}, self.quantiles)


def log_constant(design: Design) -> float:
    """The terms that belong to no step, such as the prior of a parameter in given=."""
    terms = terms_of(design.structure.fixed)
    if not terms:
        return 0.0
    block, result = density(design.structure.graph, terms)
    value = Kernel(block, {}, or_impossible(result[()])).bind(np.zeros(1))()
    if not math.isfinite(value):
        raise Error("a statement outside the time loop has no finite density on these data")
    return value


def _records(runs: Runs, settings: Settings) -> np.ndarray:
    done, stopped, lock = 0, threading.Event(), threading.Lock()
    with Progress(settings.method, len(runs.seeds) * runs.steps, settings.progress) as progress:

        def advanced(steps: int) -> None:
            nonlocal done
            if stopped.is_set():
                raise KeyboardInterrupt
            with lock:
                done += steps
                progress.show(done)

        def work(number: int) -> np.ndarray:
            try:
                return runs.record(number, advanced)
            except KeyboardInterrupt:  # only the main thread hears it
                stopped.set()
                raise

        return np.array(spread(settings, len(runs.seeds), work))


def particle_filter(
    program: Program,
    settings: Settings,
    *,
    particles: int = PARTICLES,
    proposal: Any = None,
    lookahead: bool = False,
    resampling: str = "systematic",
    threshold: float = 0.5,
    moves: int = 0,
) -> Posterior:
    tuning, design = Tuning.checked(particles, resampling, threshold, moves, lookahead), design_of(program, proposal)
    spare, *seeds = settings.seed.spawn(1 + (settings.chains or 1))
    runs = Runs(program, design, tuning, seeds, settings.draws or min(tuning.particles, MOST_PATHS))
    constant, records = log_constant(design), _records(runs, settings)
    post: FilterPosterior = FilterPosterior._from(runs.paths(settings.method, lambda text: post._warn(text)))
    post.filtered, post._particles = runs.filtered(records), tuning.particles
    post._log_evidence = constant + LogWeights(records[..., engine.INCREMENT].sum(1)).log_mean
    post._replicate = functools.partial(runs.replicates, spare)
    post.plan.append(f"{', '.join(design.names)}: a particle filter with {design.describe(tuning)}")
    unused = {"warmup": settings.warmup, "init": settings.init, "thin": settings.thin if settings.thin > 1 else None}
    if ignored := [f"{name}=" for name, value in unused.items() if value is not None]:
        post._warn(f"A particle filter has no use for {' or '.join(ignored)}, which it ignored.")
    if advice := collapse(records[..., engine.STEP_ESS].mean(0), tuning):
        post._warn(advice)
    return post


def collapse(ess: np.ndarray, tuning: Tuning, first: int = 0) -> str:
    """A warning, if a few particles hold all the weight in one of the steps from `first` on."""
    if ess.min() >= min(_COLLAPSED, tuning.particles / 10):
        return ""
    remedy = "more particles, or a better proposal" if tuning.threshold else "resampling (threshold=0.5)"
    return (
        f"The weights collapsed: at step {first + ess.argmin()} the ESS is {ess.min():.1f} of {tuning.particles:,} "
        f"particles. Estimates from there on, and the evidence, are unreliable. Try {remedy}."
    )
