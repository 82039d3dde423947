"""The one accept step of a general jump.

An *edit* changes a copy of the state and returns the log of its own share of the ratio: the densities of its
choices, and its Jacobian. *Stages* then propose whatever the edit left open, and return the log density q of
what they drew. Replaying the same stages, from the survivors and forced to the current values, gives the
density q' of the way back. The jump is accepted with probability

    min(1, exp(edit) * p(proposal) * q' / (p(current) * q)),

where p sums only the terms that read something which the jump can change.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppl.codegen.native import Kernel, aligned_zeros
from ppl.compiler.terms import density, or_impossible
from ppl.graph.code import Block, Code
from ppl.graph.expr import Expr
from ppl.graph.model import Latent
from ppl.inference.jumps.ledger import FATE, KIND, MUST_SURVIVE, ORIGIN, ROWS, SOURCE, SURVIVES, TAG, Ledger
from ppl.inference.jumps.structure import names_of
from ppl.inference.steps import Chain, Generated, Step, Transition
from ppl.runtime.jit import KERNEL, floats, helper, integers, routine, run_kernel, shifted, stream
from ppl.runtime.random import draw_exponential
from ppl.runtime.vectors import Pointer, copy, fill

WARNING = "Warning: "  # a note that starts with this is issued as a warning
_STREAM, _SIZE, _STATE, _PROPOSAL, _REPLAY, _BLANK, _LEDGER, _TAGS, _LEARNT = range(1, 10)
_TAGGING, _LEARNING, _CURRENT, _PROPOSED, _STATISTICS, _STAGES, _EDITS = range(10, 17)


@dataclass(frozen=True)
class Edit:
    kinds: tuple[str, ...]  # it writes which of these it chose
    start: Callable[[Chain], Transition]  # on a chain whose state is the proposal
    tries: int = 1  # in each iteration

    @staticmethod
    def of(kinds: Sequence[str], kernel: Kernel, tries: int = 1) -> Edit:
        return Edit(tuple(kinds), lambda chain: Generated(kernel, chain), tries)


@dataclass(frozen=True)
class Stage:
    """Code that proposes every element of some latents afresh, and its log density."""

    latents: tuple[Latent, ...]
    block: Block
    total: Expr
    how: str


def counters(kinds: Sequence[str]) -> tuple[str, ...]:
    """The names of the statistics that count moves of these kinds."""
    return tuple(f"{what} {kind}" for kind in kinds for what in ("proposed", "accepted"))


@helper
def _run(c: Pointer, address: int, n: int) -> float:
    return run_kernel(integers(address), floats(c[_LEDGER]), floats(c[_LEARNT]), n)


@helper
def _stages(c: Pointer, state: Pointer, replay: int) -> float:
    """What the stages will propose is blanked first, so that neither direction can see it early."""
    blank, stages, total = floats(c[_BLANK]), integers(c[_STAGES]), 0.0
    for i in range(c[_SIZE]):
        state[i] = blank[i] if blank[i] == blank[i] else state[i]
    for k in range(stages[0]):
        total += _run(c, stages[1 + 2 * k + replay], replay)
    return total


@helper
def _attempt(c: Pointer, edit: int, current: float, statistics: Pointer) -> float:
    """Returns the log density of the state that it leaves."""
    size, ledger, tags = c[_SIZE], floats(c[_LEDGER]), floats(c[_TAGS])
    state, proposal, replay = floats(c[_STATE]), floats(c[_PROPOSAL]), floats(c[_REPLAY])
    copy(proposal, state, size)
    for i in range(size):
        ledger[TAG * size + i], ledger[ORIGIN * size + i], ledger[FATE * size + i] = tags[i], i, 0.0
    ledger[KIND * size] = -1.0
    ratio = _run(c, edit, 0)
    kind = int(ledger[KIND * size])
    if kind < 0:
        return current
    statistics[2 * kind] += 1
    if not ratio > -np.inf:
        return current
    ratio -= _stages(c, proposal, 0)
    proposed = _run(c, c[_PROPOSED], 0)
    if not -np.inf < proposed < np.inf:
        return current
    for i in range(size):
        fate = ledger[FATE * size + i]
        if fate == MUST_SURVIVE:
            return current
        ledger[TAG * size + i], ledger[ORIGIN * size + i] = tags[i] * (fate == SURVIVES), -1.0
        ledger[SOURCE * size + i] = replay[i] = state[i]
    ratio += _stages(c, replay, 1)
    if not proposed - current + ratio > -draw_exponential(stream(c[_STREAM])):
        return current
    statistics[2 * kind + 1] += 1
    copy(state, proposal, size)
    _tag(c)
    return proposed


@helper
def _tag(c: Pointer) -> None:
    fill(floats(c[_TAGS]), 0.0, c[_SIZE])
    run_kernel(integers(c[_TAGGING]), floats(c[_TAGS]), floats(0), 0)


@routine(KERNEL, announce="the reversible jump sampler")
def _jump(c: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    fill(statistics, 0.0, c[_STATISTICS])
    if n < 0:
        _run(c, c[_LEARNING], 0)
    _tag(c)
    edits, current = integers(c[_EDITS]), _run(c, c[_CURRENT], 0)
    for k in range(edits[0]):
        for _ in range(edits[2 + 3 * k]):
            current = _attempt(c, edits[1 + 3 * k], current, shifted(statistics, edits[3 + 3 * k]))
    return 0.0


class Jump(Step):
    """Edits that share their stages. With `reconcile` false, the edits propose everything themselves."""

    def __init__(
        self,
        ledger: Ledger,
        edited: Sequence[Latent],
        edits: Sequence[Edit],
        stages: Sequence[Stage] = (),
        reconcile: bool = True,
    ) -> None:
        structure, program = ledger.structure, ledger.structure.program
        self.ledger, self.edits, self.stages, self.edited = ledger, list(edits), list(stages), list(edited)
        self.redrawn = [latent for stage in stages for latent in stage.latents]
        affected = structure.affected(edited)
        self.latents = names_of([*edited, *affected, *self.redrawn])
        self.statistics = counters([kind for edit in edits for kind in edit.kinds])
        # A control that is itself a dependent is gone through too, to see that it survives.
        reconciled = [v for v in structure.dependents if v in affected or v in edited]
        programs = [ledger.reconciling(reconciled, self.redrawn)] * reconcile
        programs += [(stage.block, stage.total) for stage in stages]
        self.kernels = [program.kernel(block, total) for block, total in programs]
        block, result = density(ledger.graph, structure.terms_on([*edited, *affected, *self.redrawn]))
        self.density = program.kernel(block, or_impossible(result[()]))
        self.tagging = program.kernel(ledger.tagging())
        ledger.fits.learn(code := Code(), [v for v in structure.latents if v in affected or v in edited])
        self.learning = program.kernel(code.block)

    def start(self, chain: Chain) -> Jumper:
        return Jumper(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        kinds = dict.fromkeys(kind.partition(" (")[0] for edit in self.edits for kind in edit.kinds)
        how = [f"{', '.join(names_of(stage.latents))} from {stage.how}" for stage in self.stages]
        text = f"reversible jumps ({', '.join(kinds)})" + f", proposing {' and '.join(how)}" * bool(how)
        return [(names_of([v for v in self.edited if v in self.ledger.structure.controls] or self.edited), text)]


class Jumper(Transition):
    def __init__(self, step: Jump, chain: Chain) -> None:
        size, program = len(chain.state), step.ledger.structure.program
        proposal, replay = (Chain(aligned_zeros(size), chain.stream, chain.generator, chain.warmup) for _ in range(2))
        blank, placeholders = np.full(size, np.nan), program.blank_state()
        for latent in step.redrawn:
            blank[latent.place] = placeholders[latent.place]
        self.learnt = np.zeros(step.ledger.learnt.size)
        stages = [Generated(kernel, on) for kernel in step.kernels for on in (proposal, replay)]
        edits = [edit.start(proposal) for edit in step.edits]
        own = [Generated(kernel, chain) for kernel in (step.tagging, step.learning, step.density)]
        own.append(Generated(step.density, proposal))
        offsets = np.cumsum([0, *[2 * len(edit.kinds) for edit in step.edits]])
        schedule = [(e.context.ctypes.data, edit.tries, at) for e, edit, at in zip(edits, step.edits, offsets)]  # noqa: B905
        self.tables = [
            np.array([len(step.kernels), *[stage.context.ctypes.data for stage in stages]], np.int64),
            np.array([len(edits), *np.ravel(schedule)], np.int64),
        ]
        self.scratch = [proposal.state, replay.state, blank, aligned_zeros(ROWS * size), aligned_zeros(size)]
        entries = [chain.stream, size, chain.state, *self.scratch, self.learnt, *own, len(step.statistics)]
        super().__init__(Transition.of(_jump, [*entries, *self.tables]).context, [self.learnt], own + stages + edits)
