"""Simulation-based calibration (Talts et al., 2018).

Draw latents and data from the model, and fit the data. If the method is right, the latents that made the data
are one more draw from the posterior, so their rank among its draws is uniform.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.data.arrays import Coded
from ppl.errors import Error
from ppl.inference.calibration.joint import Joint, fractional_ranks
from ppl.inference.compiled import Compiled
from ppl.inference.infer import NOT_CHAINS, infer
from ppl.inference.options import flag
from ppl.inference.prediction.observing import Observing
from ppl.inference.prediction.simulate import bind_for_simulation
from ppl.inference.program import Program
from ppl.inference.running.call import portable
from ppl.inference.running.progress import Progress
from ppl.inference.running.workers import as_executor, gathered, packed
from ppl.inference.settings import Seed, between, seed_sequence, whole
from ppl.results.calibration import Calibration
from ppl.results.posterior import Posterior, quietly

_FEWEST_RIVALS, _MOST_RIVALS = 9, 99  # draws that a true value is ranked among
_ELEMENTS_WATCHED = 16  # of each latent
_REPLICATIONS_IN_A_JOB = 10
_worker = threading.local()


@dataclass
class _Outcome:
    ranks: np.ndarray
    mixed: bool  # its draws were worth enough independent ones
    warning: str | None


def _effective_size(post: Posterior, joint: Joint) -> float:
    """The smallest among some elements of each latent. Labels that rarely change would say little."""
    latents = [v for v in joint.program.graph.latents.values() if v.name in post and not v.output.varying]
    columns, smallest = {key: post._columns[key] for key in ("sd", "mcse")}, np.inf
    for latent in [v for v in latents if not v.discrete or len(v.slots) == 1] or latents:
        positions = post._variable(latent.name).positions
        found = post._each(latent.name, columns, positions[:: len(positions) // _ELEMENTS_WATCHED + 1])
        with np.errstate(all="ignore"):
            smallest = np.fmin.reduce((found["sd"] / found["mcse"]) ** 2, initial=smallest)
    return float(min(smallest, post._shape[0] * post._shape[1]))


class _Replicator:
    """It serves one thread at a time."""

    def __init__(self, bound: Program, method: Any, arguments: Mapping[str, Any], recompile: bool) -> None:
        self.joint, self.method, self.arguments = Joint(bound), method, arguments
        needs_data = self.joint.missing or self.joint.has_random_shapes or "proposal" in arguments
        self.observing = None if recompile or needs_data else Observing(self.joint.program)

    def _program_for(self, truth: np.ndarray) -> Program:
        if self.observing:
            self.observing.observe(truth)
            return self.observing
        bound, data = self.joint.bound, dict(self.joint.bound.source_data)
        for name in self.joint.observed:
            values = self.joint.program.values(name, truth[None])[0, ...]
            if name in self.joint.missing:
                values = values.astype(float)
                values.reshape(-1)[self.joint.missing[name]] = np.nan
            size = bound.graph.labelled.get(name)
            data[name] = Coded(values, bound.graph.labels[size]) if size else values
        return Program(bound.model, data, bound.options)

    def _fit(self, number: int, truth: np.ndarray, seed: np.random.SeedSequence) -> Posterior:
        try:
            with quietly():
                compiled = Compiled(self._program_for(truth))
                post = infer(compiled, method=self.method, seed=seed, progress=False, **self.arguments)
        except Error as error:
            if not number:  # the call itself is at fault, most likely
                raise
            hint = f"Priors that are very vague can simulate absurd data. {error.hint or ''}".strip()
            raise Error(f"replication {number}: {error.message}", error.span, hint) from None
        if post.partial:
            raise KeyboardInterrupt
        return post

    def __call__(self, number: int, seed: np.random.SeedSequence) -> _Outcome:
        joint, (simulating, fitting, ranking) = self.joint, seed_sequence(seed).spawn(3)
        truth = joint.draw(1, simulating)[0]
        post = self._fit(number, truth, fitting)
        # Ranks are uniform only among independent draws, so these are two autocorrelation times apart.
        worth, total = _effective_size(post, joint) / 2, post._shape[0] * post._shape[1]
        count = int(min(max(worth, _FEWEST_RIVALS), _MOST_RIVALS, total))
        chosen = np.unravel_index(total - 1 - np.arange(count) * total // count, post._shape)
        draws = {name: post[name][chosen] for name in joint.program.graph.latents if name in post}
        values = joint.quantities(np.concatenate([truth[None], joint.with_draws(truth, draws, count)]))
        ranks = fractional_ranks(values[0], values[1:], np.random.default_rng(ranking))
        return _Outcome(ranks, worth >= _FEWEST_RIVALS, next(iter(post.warnings), None))


def _on_a_worker(payload: bytes, jobs: list[tuple[int, np.random.SeedSequence]]) -> list[_Outcome]:
    if getattr(_worker, "payload", None) != payload:
        parts, *others = pickle.loads(payload)
        _worker.replicator, _worker.payload = _Replicator(Program(*parts), *others), payload
    return [_worker.replicator(*job) for job in jobs]


def _remarks(outcomes: list[_Outcome]) -> list[str]:
    remarks = []
    if slow := sum(not outcome.mixed for outcome in outcomes):
        remarks.append(
            f"In {slow} of {len(outcomes)} runs the draws were worth fewer than {2 * _FEWEST_RIVALS} independent "
            "ones. That alone can fail the check: try more draws, or thin=."
        )
    if found := [outcome.warning for outcome in outcomes if outcome.warning]:
        remarks.append(f"{len(found)} of {len(outcomes)} runs gave warnings. The first: {found[0]}")
    return remarks


def calibrate(
    model: Any,
    data: Any = None,
    method: Any = "auto",
    *,
    replications: int = 200,
    seed: Seed = None,
    given: Mapping[str, Any] | None = None,
    false_alarm: float = 0.01,
    recompile: bool = False,
    executor: Any = None,
    progress: bool = True,
    **arguments: Any,
) -> Calibration:
    """Check a method on a model: fit data simulated from it, and test that the true values rank uniformly.

    `data` gives the sizes and covariates; observed values are simulated. A method that is right fails with a
    probability of at most `false_alarm`. One compilation serves all replications; with `recompile`, each binds
    its data afresh, which also tests the rewrites that depend on data. Other keywords go to `infer`.
    """
    count, level = whole("replications", replications, 2, 10**7), between("false_alarm", false_alarm, 0, 1)
    for name in {"keep", "checkpoint"} & arguments.keys():
        raise Error(f"calibrate takes no {name}=")
    if not (isinstance(method, str) and method in NOT_CHAINS):
        arguments = {"chains": 1, **arguments}
    executor, bound = as_executor(executor), bind_for_simulation(model, data, given)
    replicator = _Replicator(bound, method, arguments, flag("recompile", recompile))
    jobs = list(enumerate(seed_sequence(seed).spawn(count)))
    outcomes: list[_Outcome] = []
    with Progress("calibration", count, progress) as bar:
        if executor is not None:
            payload, step = packed((portable(bound), method, arguments, recompile)), _REPLICATIONS_IN_A_JOB
            batches = [(payload, jobs[first : first + step]) for first in range(0, count, step)]
            for batch in gathered(executor, _on_a_worker, batches, lambda done: bar.show(done * step)):
                outcomes += batch
        for job in jobs[len(outcomes) :]:
            outcomes.append(replicator(*job))
            bar.show(len(outcomes))
    ranks = np.stack([outcome.ranks for outcome in outcomes], axis=1)
    return Calibration(f"Calibration of {method}", replicator.joint.elements(), ranks, level, _remarks(outcomes))
