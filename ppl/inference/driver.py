"""The one driver of Markov chains: seeds, starting points, threads and progress.

Chains advance in slices of a few hundredths of a second, so that the bar moves and Ctrl-C is heard.
Where the slices fall changes no draw.
"""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.errors import Error
from ppl.inference.initial import Starter
from ppl.inference.posterior import columns_of, posterior_of
from ppl.inference.program import Program
from ppl.inference.progress import Progress
from ppl.inference.settings import Settings, streams
from ppl.inference.steps import Chain, Step
from ppl.results.advice import advise
from ppl.results.posterior import Posterior
from ppl.runtime.jit import floats, routine, run_kernel, shifted
from ppl.runtime.vectors import Pointer, copy

_SLICE_SECONDS = 0.05


@routine("d:qppipiiii")
def _iterate(
    context: Pointer,
    state: Pointer,
    draws: Pointer,
    size: int,
    statistics: Pointer,
    count: int,
    first: int,
    stop: int,
    thin: int,
) -> float:
    for n in range(first, stop):
        row = max(n, 0) // thin
        run_kernel(context, shifted(statistics, row * count), floats(0), n)
        if n >= 0 and (n + 1) % thin == 0:
            copy(shifted(draws, row * size), state, size)
    return 0.0


class Runner:
    """One chain. Its iterations are numbered from minus the warm-up."""

    def __init__(
        self, program: Program, step: Step, chain: Chain, draws: np.ndarray, statistics: np.ndarray, thin: int
    ) -> None:
        self.program, self.chain, self.draws, self.statistics, self.thin = program, chain, draws, statistics, thin
        self.transition = step.start(chain)
        self.pauses = sorted(self.transition.pauses)
        self.n, self.end, self.pace = -chain.warmup, len(draws) * thin, 4

    @property
    def finished(self) -> bool:
        return self.n >= self.end

    def advance(self) -> Runner:
        first, started = self.n, time.perf_counter()
        while not self.finished and time.perf_counter() - started < _SLICE_SECONDS:
            if self.n in self.pauses:
                self.transition.adapt(self.n)
            stop, before = (
                min(self.n + self.pace, self.end, *[n for n in self.pauses if n > self.n]),
                time.perf_counter(),
            )
            arrays = (self.chain.state, self.draws, self.draws.shape[1], self.statistics, self.statistics.shape[1])
            _iterate(self.transition.context, *arrays, self.n, stop, self.thin)
            rate = (stop - self.n) / max(time.perf_counter() - before, 1e-7)
            self.n, self.pace = stop, int(min(max(rate * _SLICE_SECONDS / 2, 1), 8 * self.pace, 2**24))
            self.transition.raise_failure()
        self.program.check(self.draws[max(first, 0) // self.thin : max(self.n, 0) // self.thin])
        return self


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _given_starts(program: Program, init: object, chains: int) -> list[np.ndarray | None]:
    if init is None:
        return [None] * chains
    each = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(each, list | tuple) or len(each) != chains:
        raise Error(f"init must map latents to values, or be a list of {chains} such mappings, one for each chain")
    starts = [program.pack(values, "init") for values in each]
    for start in starts:
        for latent in program.graph.latents.values():
            own, (low, high) = start[latent.place], latent.array.bounds
            wrong = (own < low) | (own > high) | np.isinf(own) | (latent.discrete & (np.floor(own) < own))
            if wrong.any():
                raise Error(f"init gives {latent.name} the value {own[wrong][0]:g}, which is not inside its support")
    return list(starts)


def start_chain(program: Program, seed: np.random.SeedSequence, warmup: int, given: np.ndarray | None = None) -> Chain:
    chain = Chain(aligned_zeros(program.graph.state_size), *streams(seed), warmup)
    Starter(program, chain, given).find()
    return chain


def _run(runners: list[Runner], workers: int, progress: Progress) -> None:
    def show() -> None:
        progress.show(sum(runner.n + runner.chain.warmup for runner in runners))

    if workers == 1:
        while waiting := [runner for runner in runners if not runner.finished]:
            for runner in waiting:
                runner.advance()
                show()
        return
    with ThreadPoolExecutor(workers) as pool:
        pending = {pool.submit(runner.advance) for runner in runners}
        while pending:
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            pending |= {pool.submit(runner.advance) for future in done if not (runner := future.result()).finished}
            show()


def sample(program: Program, step: Step, settings: Settings) -> Posterior:
    """Run the chains of a step that updates every latent."""
    forgotten = set(program.graph.latents) - set(step.latents)
    assert not forgotten, f"the plan has no update for {forgotten}"
    count, chains = settings.draws or 1000, settings.chains or 4
    warmup = 1000 if settings.warmup is None else settings.warmup
    try:
        draws, statistics = (
            np.empty((chains, count, program.graph.state_size)),
            np.zeros((chains, count, len(step.statistics))),
        )
    except (MemoryError, ValueError):
        raise Error(
            "the draws would not fit in memory", hint="Ask for fewer, with thin= to keep the run as long."
        ) from None
    starts = zip(settings.seed.spawn(chains), _given_starts(program, settings.init, chains), strict=True)
    runners = [
        Runner(program, step, start_chain(program, seed, warmup, given), draws[n], statistics[n], settings.thin)
        for n, (seed, given) in enumerate(starts)
    ]
    with Progress(settings.method, chains * (warmup + count * settings.thin), settings.progress) as progress:
        _run(runners, min(chains, settings.workers or cores()), progress)
    post = posterior_of(program, draws, settings.method)
    post.stats.update({name: statistics[..., n] for n, name in enumerate(step.statistics)})
    post.plan += [f"{', '.join(names)}: {how}" for names, how in step.describe()]
    post.plan += dict.fromkeys(note for runner in runners for note in runner.transition.notes())
    if not settings.is_pilot:
        advise(post, draws, program.cached("columns", lambda: columns_of(program)))
    return post
