"""A Gibbs sweep: every derived update in one kernel, checked against the log joint before it is trusted."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ppl.compiler.conditionals.choose import Chooser, Free, generic
from ppl.compiler.conditionals.update import Run, Update
from ppl.errors import warn
from ppl.graph.code import Code, argument, kept
from ppl.graph.scalar import floor, select
from ppl.inference.samplers.walks import Walk
from ppl.inference.settings import streams
from ppl.inference.steps import Chain, Cycle, KernelStep, Step, Transition
from ppl.runtime.jit import KERNEL, floats, integers, routine, run_kernel
from ppl.runtime.vectors import Pointer

if TYPE_CHECKING:
    from ppl.inference.plan import Problem

_CHECKED_SWEEPS, _HEAD_START = 3, 30
_TOLERANCE = 1e-3  # in log density; rounding alone nears it where latents are a billion sds from zero


class Sweep(Step):
    def __init__(self, problem: Problem, updates: Sequence[Update], random_scan: bool = False) -> None:
        self.problem, self.updates, self.random_scan = problem, list(updates), random_scan
        self.latents = tuple(dict.fromkeys(name for update in updates for name in update.names))
        self._checked: Step | None = None
        self._lock = threading.Lock()

    def _compile(self) -> None:
        """`only` is 1 + the number of the one update to run and check, or 0 for a sweep."""
        self.derived = [update for update in self.updates if not isinstance(update, Free)]
        self.only, self.change = kept("only", ()), kept("change", ())
        code, count = Code(), len(self.derived)
        only = code.let(self.only[()])
        run = Run(argument("n")[()] < 0, only > 0, self.change[()], self.random_scan)
        code.set(run.change, 0.0)
        with code.loop(select(run.checking, 1, count) if self.random_scan else 1):
            turn = (
                code.let(select(run.checking, only, 1 + floor(count * code.call("random.uniform"))))
                if self.random_scan
                else only
            )
            for number, update in enumerate(self.derived, 1):
                with code.when(turn.eq(0) | turn.eq(number)):
                    update.emit(code, run)
        self.kernel = self.problem.program.kernel(code.block)

    def _mismatches(self, start: np.ndarray) -> list[Update]:
        """The updates whose own account of a move disagrees with the log joint, on a copy of a state."""
        state = start.copy()
        sweep, log_joint = (
            self.kernel.bind(state, streams(np.random.SeedSequence(0))[0]),
            self.problem.density.bind(state),
        )
        wrong: list[Update] = []
        for number, update in list(enumerate(self.derived, 1)) * _CHECKED_SWEEPS:
            before, old = state.copy(), log_joint()
            sweep.view(self.only)[...] = number
            sweep(n=-1)
            new = log_joint()
            agrees = abs(new - old - sweep.view(self.change)) <= _TOLERANCE + 1e-7 * (abs(old) + abs(new)) < np.inf
            if not agrees:
                state[:] = before
                wrong += [update] * (update not in wrong and bool(np.isfinite(old)))
        return wrong

    def _check(self, state: np.ndarray) -> Step:
        self._compile()
        wrong = self._mismatches(state)
        for update in wrong:
            names = ", ".join(update.names)
            warn(f"The conditional derived for {names} does not match the log joint, so a generic step replaces it.")
            chooser = Chooser(self.problem.program.graph, self.problem.terms)
            self.updates.remove(update)
            self.updates += [generic(chooser.blanket([latent])) for latent in update.blanket.latents]
        if wrong:
            self._compile()
        free = [Walk(self.problem.space(u.names), slices=True) for u in self.updates if isinstance(u, Free)]
        return _WithWalks([*free, KernelStep(self.kernel, [])]) if free else KernelStep(self.kernel, [])

    def start(self, chain: Chain) -> Transition:
        with self._lock:
            self._checked = self._checked or self._check(chain.state)
        return self._checked.start(chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [(update.names, update.how) for update in self.updates]


class _WithWalks(Cycle):
    """Walks, whose statistics go to scratch, and last the derived updates.

    Warm-up begins with the walks alone. Otherwise random effects make up for wild starting coefficients, and then
    hold them there.
    """

    def start(self, chain: Chain) -> Transition:
        inner, scratch = super().start(chain), np.zeros(len(self.statistics))
        entries = [inner, scratch, -chain.warmup, len(inner.parts) - 1, *inner.parts[:-1]]
        return Transition.of(_with_walks, entries, [scratch], [inner])


@routine(KERNEL)
def _with_walks(context: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    for turn in range(_HEAD_START * context[4] if n == context[3] < 0 else 0):
        run_kernel(integers(context[5 + turn % context[4]]), floats(context[2]), unused, n)
    return run_kernel(integers(context[1]), floats(context[2]), unused, n)


def sweep(problem: Problem, names: Sequence[str], style: str, scan: str) -> list[Step]:
    graph = problem.program.graph
    whole = set(names) == set(problem.names) and not (graph.inputs or graph.varying)
    updates = Chooser(graph, problem.terms, metropolis=style == "metropolis").updates(names, learn=whole)
    return [Sweep(problem, updates, scan == "random")]
