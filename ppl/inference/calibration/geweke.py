"""The joint-distribution test of a Markov kernel (Geweke, 2004).

A kernel that leaves the posterior invariant, alternated with fresh observations given the latents, leaves the
joint distribution invariant. Each replication starts from an exact draw of the joint, so it must end on one,
however slowly the kernel mixes. Its end is ranked among other exact draws, and no autocorrelation is estimated.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.codegen.native import aligned_zeros
from ppl.compiler.forward import draw_site, in_model_order
from ppl.compiler.terms import density, terms_on
from ppl.errors import Error
from ppl.graph.code import Code
from ppl.graph.expr import Array, Expr
from ppl.graph.model import Site
from ppl.graph.scalar import log
from ppl.inference.calibration.joint import Joint, fractional_ranks
from ppl.inference.compiled import Compiled
from ppl.inference.infer import call_of, method_name
from ppl.inference.kernels.base import within
from ppl.inference.kernels.tempering import Tempering
from ppl.inference.posterior import Layout
from ppl.inference.prediction.observing import Observing
from ppl.inference.prediction.simulate import bind_for_simulation
from ppl.inference.running.progress import Progress
from ppl.inference.running.runner import Runner
from ppl.inference.settings import Seed, Settings, between, seed_sequence, streams, whole
from ppl.inference.steps import Chain, Cycle, KernelStep, Step
from ppl.results.calibration import Calibration

_RIVALS = 31  # exact draws that each end is ranked among
_FLOATS_AT_ONCE = 2**20


def _observe_again(program: Observing) -> Step:
    """Proposes observations from their own distributions. Whatever else reads them decides whether to accept."""
    graph, code = program.graph, Code()
    names, arrays = {v.name for v in program.observed}, [v.array for v in program.observed]
    terms = terms_on(graph, arrays, program.terms)
    others = [t for t in terms if t.required or not (isinstance(t.source, Site) and t.source.name in names)]

    def weight() -> Expr:
        block, result = density(graph, others)
        code.set(result[()], 0.0)
        code.extend(block)
        return code.let(result[()])

    def copy(targets: list[Array], sources: list[Array]) -> None:
        for target, source in zip(targets, sources, strict=True):
            with code.elements(source.shape) as index:
                code.set(target[index], source[index])

    blocks, saved = {}, [Array("saved", a.shape, a.kind, bounds=a.bounds) for a in arrays]
    for site in graph.sites:
        if site.name in names:
            draw_site(own := Code(), site)
            blocks[site] = own.block
    copy(saved, arrays)
    before = weight()
    code.extend(in_model_order(graph, blocks))
    accepted = code.let(log(code.call("random.uniform")) < weight() - before)
    with code.when(~accepted):
        copy(arrays, saved)
    return KernelStep(program.kernel(code.block), [])


def _kernel(observing: Observing, method: Any, settings: Settings, options: Mapping[str, Any]) -> tuple[Any, Step]:
    name, hint = settings.method, "Check it with ppl.calibrate."
    work = None if name == "pmmh" else call_of(Compiled(observing), None, None, method, settings, options).prepare()
    if work is None or len(work) == 1 or any(isinstance(part, Tempering) for part in within(work[1])):
        raise Error(f"{method} is not a Markov kernel on the model's latents alone, so this test cannot run", hint=hint)
    return work[0], work[1]


def geweke(
    model: Any,
    data: Any = None,
    method: Any = "auto",
    *,
    replications: int = 2000,
    steps: int = 20,
    warmup: int = 500,
    seed: Seed = None,
    given: Mapping[str, Any] | None = None,
    false_alarm: float = 0.01,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Test that a kernel, or a Markov chain method, leaves the posterior invariant. It need not mix.

    The kernel adapts for `warmup` iterations. Then each replication takes `steps` turns of the kernel and of
    fresh observations. A few rows of data make the test sharpest. Other keywords are options of the method.
    """
    count, level = whole("replications", replications, 2, 10**7), between("false_alarm", false_alarm, 0, 1)
    steps, warmup = whole("steps", steps), whole("warmup", warmup, 0)
    joint = Joint(bind_for_simulation(model, data, given), rank_observations=True)
    if joint.has_random_shapes:
        raise Error("observations decide which latents exist, so this test cannot run", hint="Use ppl.calibrate.")
    planning, running, ranking, starting, drawing = seed_sequence(seed).spawn(5)
    observing, first = Observing(joint.program), joint.draw(1, starting)[0]
    observing.observe(first)
    settings = Settings(method_name(method), planning, warmup=warmup, chains=1)
    program, kernel = _kernel(observing, method, settings, options)
    step = Cycle([kernel, _observe_again(program)])
    chain, size = Chain(aligned_zeros(program.graph.state_size), *streams(running), warmup), len(first)
    chain.state[:] = program.blank_state()
    chain.state[:size] = first[observing.sources]
    runner = Runner(program, step, chain, Layout(program, None), steps)
    runner.record_in(np.empty((count, len(chain.state))), np.zeros((count, len(step.statistics))))
    runner.run_to(0)
    generator, ranks, moved = np.random.default_rng(ranking), [], False
    batch = max(_FLOATS_AT_ONCE // ((_RIVALS + 1) * size), 1)
    with Progress("joint test", count, progress) as bar:
        while left := min(count - runner.done, batch):
            states = joint.draw((_RIVALS + 1) * left, drawing.spawn(1)[0])
            for state in states[:left]:
                chain.state[:size] = start = state[observing.sources]
                runner.run_to(runner.n + steps)
                state[observing.sources] = chain.state[:size]
                moved = moved or any(
                    (start != chain.state[:size])[v.place].any() for v in program.graph.latents.values()
                )
                bar.show(runner.done)
            values = joint.quantities(states).reshape(_RIVALS + 1, left, -1)
            ranks.append(fractional_ranks(values[0], values[1:], generator))
    if not moved:
        raise Error(f"{method} never moved a latent, so the test would say nothing")
    title = f"Joint-distribution test of {method}"
    return Calibration(title, joint.elements(), np.concatenate(ranks).T, level, ranks_truth=False)
