"""The SMC sampler: independent runs of adaptive tempering, pooled by their evidence."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.plan import fixed_dimension
from ppl.inference.program import Program
from ppl.inference.running.progress import Progress
from ppl.inference.running.workers import spread
from ppl.inference.settings import Settings, between, one_of, whole
from ppl.inference.weighted.bridge import Bridge
from ppl.inference.weighted.moves import MOVES
from ppl.inference.weighted.outcome import result_of
from ppl.inference.weighted.rows import Rows
from ppl.inference.weighted.target import require_proper
from ppl.inference.weighted.tempering import Population, Run, Sampler, Shape
from ppl.results.tempered import TemperedPosterior
from ppl.results.weights import LogWeights, excess_limit

_RUNS, _FEWEST_CHAINS = 4, 50
_MORE = "Try more particles, a larger chain_length or other moves."
_LARGE_ERROR, _FEWEST_SURVIVORS = 0.5, 100


def tempered(
    program: Program,
    settings: Settings,
    *,
    particles: int = 8000,
    moves: str = "auto",
    chain_length: int = 8,
    ess_share: float = 0.5,
) -> TemperedPosterior:
    """`particles` are shared among `settings.chains` independent runs."""
    options: dict[str, Any] = {
        "particles": whole("particles", particles, 4),
        "moves": one_of("moves", moves, MOVES),
        "chain_length": whole("chain_length", chain_length, 2),
        "ess_share": between("ess_share", ess_share, 0, 1),
    }
    if program.graph.varying:
        try:
            fixed_dimension(program, "the SMC sampler")
        except Error as error:
            raise Error(error.message, error.span, 'Use method="rjmcmc", or method="is" for the evidence.') from None
    require_proper(program, "smc")
    runs = settings.chains or min(max(options["particles"] // (_FEWEST_CHAINS * options["chain_length"]), 1), _RUNS)
    shape = shape_of(options, runs)
    bridge = program.cached(("bridge", moves), lambda: Bridge(program, moves))
    found = run_all(bridge, settings, shape, runs)
    return pooled(bridge, settings, found, options)


def shape_of(options: dict[str, Any], runs: int) -> Shape:
    particles, length = options["particles"], options["chain_length"]
    if particles < 2 * runs * length:
        hint = f"Ask for {2 * runs * length} or more, or for a smaller chain_length."
        raise Error(
            f"{particles} particles are too few for {runs} run{'s' * (runs > 1)} of two chains of {length}", hint=hint
        )
    return Shape(math.ceil(particles / (runs * length)), length, options["ess_share"])


def run_all(
    bridge: Bridge, settings: Settings, shape: Shape, runs: int, starts: Sequence[Population] | None = None
) -> list[Run]:
    seeds, powers, ended = settings.seed.spawn(runs), np.zeros(runs), threading.Event()
    with Progress(settings.method, runs, settings.progress) as progress:

        def work(number: int) -> Run:
            def show(power: float) -> None:
                if ended.is_set():
                    raise KeyboardInterrupt
                powers[number] = power**0.25  # powers tend to rise geometrically
                progress.show(powers.sum())

            start = starts[number] if starts else None
            try:
                return Sampler(bridge, Rows(bridge.program, seeds[number]), shape, show).run(start)
            except KeyboardInterrupt:
                ended.set()  # only one thread hears Ctrl-C
                raise

        return spread(settings, runs, work)


def _evidence(runs: Sequence[Run], earlier_variance: float) -> tuple[float, float, bool]:
    """The log of the runs' mean evidence, its standard error, and whether they differ by more than they should."""
    logs = np.array([run.log_evidence for run in runs])
    weights, count = LogWeights(logs), len(runs)
    within = np.mean([run.variance for run in runs]) + count * earlier_variance
    between = logs.var(ddof=1) if count > 1 else 0.0
    error = math.sqrt((between if between > excess_limit(count) * within else within) / count)
    return weights.log_mean, error, bool(between > excess_limit(count, 8) * within and error > 0.05)


def _advice(runs: Sequence[Run], error: float, disagree: bool) -> list[str]:
    found = []
    if disagree:
        values = ", ".join(f"{run.log_evidence:.2f}" for run in runs[:8])
        found.append(
            f"The independent runs disagree on the log evidence ({values}), so some may have missed a mode. {_MORE}"
        )
    elif error > _LARGE_ERROR:
        found.append(
            f"The log evidence has a standard error of {error:.2g}; at that size it also tends to be too low. {_MORE}"
        )
    if (stickiness := max(run.stickiness for run in runs)) > 0.7:
        found.append(f"The moves mix slowly: the ends of a chain have a correlation of {stickiness:.2f}. {_MORE}")
    survivors = sum(run.survivors for run in runs)
    if survivors < min(_FEWEST_SURVIVORS, sum(len(run.states) for run in runs) / 10):
        found.append(f"At one step, only {survivors} particles met the model's conditions. Try more particles.")
    if clipped := sorted(set().union(*[run.clipped for run in runs])):
        found.append(
            f"Many draws of {', '.join(clipped)} are too small or too large for a float, so the evidence may be off by "
            "more than its standard error says. Use a less vague prior."
        )
    divergences, total = sum(run.divergences for run in runs), sum(len(run.states) for run in runs)
    if divergences > total / 100:
        found.append(
            f"{divergences} of the last {total} moves diverged, so the particles may miss part of the posterior. "
            'Try moves="gibbs", or a non-centred form (x = mean + sd * raw); a hard `require` also causes divergences.'
        )
    return found


def _disagreement(program: Program, states: np.ndarray, weights: LogWeights) -> list[str]:
    """Whether the runs' means of some latent differ by far more than each run's own error."""
    if weights.runs == 1 or not states.size:
        return []
    with np.errstate(all="ignore"):
        states = states - states[0]  # so that a constant has no offset from rounding
        offsets = (states - weights.normalised @ states).T
        within, between = weights.errors_of_sum(offsets * weights.normalised)
        limit = excess_limit(weights.runs, 8 + math.log(len(offsets)))
        apart = (between**2 > limit * within**2) & (between**2 > 0.01 * (offsets**2 @ weights.normalised))
    names = [name for name, v in program.graph.latents.items() if apart[v.offset + v.slots].any()]
    message = f"The independent runs disagree on {', '.join(names)}, so some may have missed a mode. {_MORE}"
    return [message] if names else []


def pooled(
    bridge: Bridge, settings: Settings, runs: Sequence[Run], options: dict[str, Any], earlier_variance: float = 0.0
) -> TemperedPosterior:
    log_evidence, error, disagree = _evidence(runs, earlier_variance)
    firsts = np.cumsum([0, *[run.families.max() + 1 for run in runs]])
    families = np.concatenate([run.families + first for run, first in zip(runs, firsts, strict=False)])
    weights = LogWeights(np.repeat([run.log_evidence for run in runs], len(runs[0].states)), families, len(runs))
    plan = bridge.describe()
    if levels := max(int((run.powers == 0).sum()) for run in runs):
        plan.append(f"Few draws from the prior meet the conditions, so {levels} steps of splitting came first.")
    rows, states = Rows(bridge.model, settings.seed), np.concatenate([run.states for run in runs])
    warnings = _advice(runs, error, disagree) or _disagreement(bridge.model, states, weights)
    post = result_of(TemperedPosterior, rows, settings, states, weights, (log_evidence, error), plan, warnings)
    post.temperatures, post._options = [run.powers for run in runs], options
    return post
