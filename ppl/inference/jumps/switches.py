"""Switches: single controls whose values are so few that each model can have a fit and a sampler of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.conditionals.enumerated import count_of
from ppl.graph.code import Loop, map_scope
from ppl.graph.expr import FALSE, TRUE, const, substitute
from ppl.graph.model import Latent
from ppl.graph.scalar import all_of, select
from ppl.inference.jumps.pilots import WARMUP, Model
from ppl.inference.jumps.structure import extent_of
from ppl.inference.program import Program
from ppl.inference.steps import Chain, Generated, Step, Transition
from ppl.runtime.jit import KERNEL, floats, integers, routine, run_kernel
from ppl.runtime.vectors import Pointer

_MOST_MODELS = 16


def exists_in(latent: Latent, model: Model) -> bool | None:
    """Whether any of the latent exists in this model; None if other latents have a say."""
    values = {switch.array[()]: const(value) for switch, value in model.items()}
    verdicts: list[bool | None] = []
    for site in latent.sites:
        scope = map_scope(extent_of(site), lambda e: substitute(e, values))
        tests = [frame.stop > frame.start if isinstance(frame, Loop) else frame for frame in scope]
        sure = all(test is TRUE or test.static for test in tests)
        verdicts.append(False if any(test is FALSE for test in tests) else sure or None)
    return True if True in verdicts else None if None in verdicts else False


def models_of(candidates: Sequence[Latent], listed: bool) -> tuple[list[Latent], list[Model]]:
    """As many of the candidates as give few models. The selector of a list is taken however many it gives."""
    switches: list[Latent] = []
    models: list[Model] = [{}]
    for control in candidates:
        exists, (low, high) = [exists_in(control, model) for model in models], map(int, control.array.bounds)
        count = sum(count_of(control.array) if there else 1 for there in exists)
        if None not in exists and (count <= _MOST_MODELS or (listed and not control.offset)):
            switches.append(control)
            models = [
                {**model, **more}
                for model, there in zip(models, exists, strict=True)
                for more in ([{control: value} for value in range(low, high + 1)] if there else [{}])
            ]
    return switches, models


@dataclass(frozen=True)
class Tuned:
    """One model's own step, with the memory that a pilot run left in it."""

    model: Model
    step: Step
    memory: list[np.ndarray]


@routine(KERNEL)
def _dispatch(context: Pointer, statistics: Pointer, unused: Pointer, n: int) -> float:
    which, scratch = int(run_kernel(integers(context[1]), unused, unused, 0)), floats(context[2])
    statistics[0] = 0.0
    if which >= 0:
        run_kernel(integers(context[3 + 2 * which]), scratch, unused, max(n, 0))
        if context[4 + 2 * which] >= 0:
            statistics[0] = scratch[context[4 + 2 * which]]
    return 0.0


class EachModel(Step):
    """Runs the step of the model that the chain is in. They adapt no further."""

    statistics = ("diverging",)

    def __init__(self, program: Program, tuned: Sequence[Tuned]) -> None:
        self.tuned = list(tuned)
        self.latents = tuple(dict.fromkeys(name for each in tuned for name in each.step.latents))
        which = const(-1)
        for number, each in enumerate(tuned):
            which = select(all_of(switch.array[()].eq(value) for switch, value in each.model.items()), number, which)
        self.which: Kernel = program.kernel((), which + 0.0)

    def start(self, chain: Chain) -> Transition:
        which, parts, entries = Generated(self.which, chain), [], []
        for each in self.tuned:
            parts.append(part := each.step.start(Chain(chain.state, chain.stream, chain.generator, WARMUP)))
            for own, learnt in zip(part.memory, each.memory, strict=True):
                own[...] = learnt if own.shape == learnt.shape else 0  # the history of a shorter warm-up
            names = each.step.statistics
            entries += [part, names.index("diverging") if "diverging" in names else -1]
        scratch = np.zeros(max(len(each.step.statistics) for each in self.tuned))
        return _Settled(Transition.of(_dispatch, [which, scratch, *entries]).context, [scratch], [which, *parts])

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        lines = [(names, f"{how}, tuned for each model") for t in self.tuned for names, how in t.step.describe()]
        return list(dict.fromkeys(lines))


class _Settled(Transition):
    @property
    def pauses(self) -> set[int]:
        return set()

    def notes(self) -> list[str]:
        return []
