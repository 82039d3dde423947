"""The one driver of Markov chains: seeds, starting points, threads, progress, Ctrl-C and how long to run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ppl.errors import Error
from ppl.inference.posterior import Layout
from ppl.inference.program import Program
from ppl.inference.running import stragglers
from ppl.inference.running.call import Prepared
from ppl.inference.running.memory import check_room, reserve
from ppl.inference.running.progress import Progress
from ppl.inference.running.runner import Runner, start_chain
from ppl.inference.running.workers import cores, interruptions, take_turns
from ppl.inference.settings import Settings
from ppl.inference.steps import Step, Transition
from ppl.results.advice import advise
from ppl.results.posterior import Posterior

__all__ = ["Run", "cores", "run_chains", "sample", "start_chain"]
DRAWS, WARMUP, CHAINS = 1000, 1000, 4
_MOST_ROUNDS_OF_DRAWS = 100  # the default of max_draws, in units of draws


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


class Run:
    """The chains of one step. With `keep=`, `states` holds the kept values and not states."""

    def __init__(self, program: Program, step: Step, settings: Settings, rescue: bool = False) -> None:
        self.program, self.step, self.settings, self.call = program, step, settings, settings.call
        self.checkpoint = self.call and self.call.checkpoint
        self.layout = program.cached(("layout", settings.keep), lambda: Layout(program, settings.keep))
        self.chains, self.goal = settings.chains or CHAINS, settings.draws or DRAWS
        self.warmup = WARMUP if settings.warmup is None else settings.warmup
        self.partial = False
        self.meeting = stragglers.meeting(self.warmup, self.chains) if rescue and settings.init is None else None
        self.notes: list[str] = self.checkpoint.notes if self.checkpoint else list(self.call.notes if self.call else ())
        self.remarks: list[str] = []
        self.runners: list[Runner] = []
        earlier = [runner.snapshot() for runner in self.call.runners] if self.call else []
        saved = self.checkpoint.snapshots if self.checkpoint else []
        self._make_room(max([self.goal, *[len(snapshot.statistics) for snapshot in earlier + saved]]))
        given = _given_starts(program, settings.init, self.chains)
        self.starts = [(seed, self.warmup, given[n]) for n, seed in enumerate(settings.seed.spawn(self.chains))]
        for n, start in enumerate(self.starts):
            self.runners.append(Runner(program, step, start_chain(program, *start), self.layout, settings.thin))
            self.runners[n].record_in(self._rows[n], self._statistics[n])
        for runner, snapshot in zip(self.runners, earlier, strict=False):
            if not runner.fits(snapshot):
                raise Error(f"this run of {settings.method} cannot be extended", hint="Run it again with more draws.")
            runner.restore(snapshot)
        if self.checkpoint:
            self.checkpoint.resume(self.runners)

    def _make_room(self, draws: int) -> None:
        recorded = len(self.step.statistics)
        check_room(self.chains * draws * (self.layout.width + recorded))
        rows, statistics = reserve((self.chains, draws, self.layout.width)), reserve((self.chains, draws, recorded))
        statistics.fill(0)
        self._rows, self._statistics = rows, statistics
        for n, runner in enumerate(self.runners):
            runner.record_in(rows[n], statistics[n])

    def _reach_goal(self, heard: list[float]) -> None:
        runners, checkpoint, end = self.runners, self.checkpoint, self.goal * self.settings.thin
        with Progress(self.settings.method, self.chains * (self.warmup + end), self.settings.progress) as progress:

            def advance(runner: Runner) -> bool:
                runner.advance()
                return not runner.finished

            def go_on() -> bool:
                if progress.wanted:
                    progress.show(sum(runner.n + self.warmup for runner in runners))
                return not heard and not (checkpoint and checkpoint.due)

            def tick() -> bool:
                if not go_on() and not heard:
                    checkpoint.save(runners)
                return not heard

            def run_to(stop: int) -> bool:
                for runner in runners:
                    runner.end = stop
                if self.call and self.call.executor is not None:
                    from ppl.inference.running.remote import run_remotely

                    run_remotely(self.call, runners, self.starts, tick)
                while (waiting := [runner for runner in runners if not runner.finished]) and tick():
                    take_turns(sorted(waiting, key=lambda r: r.n), advance, self.settings.workers or cores(), go_on)
                return not waiting

            if (
                self.meeting is not None
                and max(runner.n for runner in runners) <= self.meeting
                and run_to(self.meeting)
            ):
                self.notes += stragglers.rescue(self.program, [runner.chain.state for runner in runners])
            self.partial = not run_to(end)
        if checkpoint:
            checkpoint.save(runners)

    def _raise_goal(self) -> bool:
        """Whether to run on towards `target_ess`. The draws alone decide, so resuming changes nothing."""
        target = self.settings.target_ess
        if target is None or (ess := self.layout.watched.smallest_ess(self._rows[:, : self.goal])) >= target:
            return False
        most = self.settings.max_draws or _MOST_ROUNDS_OF_DRAWS * (self.settings.draws or DRAWS)
        missed = f"The smallest ESS is {ess:.0f}, short of target_ess={target:g}"
        if self.goal >= most:
            self.remarks.append(f"{missed}, at max_draws={most}. Try another method, thin=, or a larger max_draws.")
            return False
        goal = min(math.ceil(self.goal * min(max(1.1 * target / max(ess, 1), 1.2), 4)), most)
        if goal > self._rows.shape[1]:
            try:
                self._make_room(goal)
            except Error:
                self.remarks.append(f"{missed}, but more draws would not fit in memory. Try thin= or keep=.")
                return False
        self.goal = goal
        return True

    def finish(self) -> None:
        with interruptions() as heard:
            self._reach_goal(heard)
            while not self.partial and self._raise_goal():
                self._reach_goal(heard)
        if self.call:
            self.call.runners, self.call.goal, self.call.notes = self.runners, self.goal, self.notes
        if self.checkpoint and self.checkpoint.failure:
            self.remarks.append(
                f"The checkpoint {self.checkpoint.path} is behind this result: {self.checkpoint.failure}. "
                "What it held is intact. Save the result somewhere else."
            )
        if heard and (self.settings.is_pilot or not any(runner.done for runner in self.runners)):
            raise KeyboardInterrupt

    def _trimmed(self, array: np.ndarray) -> np.ndarray:
        """As many draws as every chain has. After Ctrl-C, chains that are still warming up are left out."""
        if not self.partial and array.shape[1] == self.goal:
            return array
        begun = [n for n, runner in enumerate(self.runners) if runner.done]
        return array[begun, : min(self.goal, *[self.runners[n].done for n in begun])]

    @cached_property
    def states(self) -> np.ndarray:
        return self._trimmed(self._rows)

    @cached_property
    def statistics(self) -> dict[str, np.ndarray]:
        values = self._trimmed(self._statistics)
        return {name: values[..., n] for n, name in enumerate(self.step.statistics)}

    @property
    def transitions(self) -> list[Transition]:
        return [runner.transition for runner in self.runners]

    def posterior(self) -> Posterior:
        post = self.layout.posterior(self.program, self.states, self.settings.method)
        post.partial, post.stats = self.partial, dict(self.statistics)
        post.plan += [f"{', '.join(names)}: {how}" for names, how in self.step.describe()]
        post.plan += dict.fromkeys(note for transition in self.transitions for note in transition.notes())
        post.plan += self.notes
        if self.partial:
            post._warn(
                f"The run was interrupted, so this result is partial: {post._shape[1]:,} of {self.goal:,} draws. "
                "ppl.extend(post) finishes it."
            )
        if not self.settings.is_pilot:
            for remark in self.remarks:
                post._warn(remark)
            advise(post, self.states, self.layout.watched)
        return post


def run_chains(program: Program, step: Step, settings: Settings, *, rescue: bool = False) -> Run:
    """Run the chains of a step that updates every latent. With `rescue`, see `stragglers`."""
    forgotten = set(program.graph.latents) - set(step.latents)
    assert not forgotten, f"the plan has no update for {forgotten}"
    if settings.call and settings.call.preparing:
        raise Prepared(program, step, settings)
    run = Run(program, step, settings, rescue)
    run.finish()
    return run


def sample(program: Program, step: Step, settings: Settings, *, rescue: bool = False) -> Posterior:
    return run_chains(program, step, settings, rescue=rescue).posterior()
