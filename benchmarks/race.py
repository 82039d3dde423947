"""Effective draws per CPU second, warm-up included, beside the fastest peers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import ppl
from benchmarks import peers
from benchmarks.measure import Chain, effective_draws_per_second, repeated, side_by_side, timed
from benchmarks.peers import jags
from benchmarks.workloads import WORKLOADS, Data, Workload


@dataclass(frozen=True)
class Outcome:
    workload: Workload
    ours: dict[str, float]  # by method
    theirs: dict[str, float]  # by peer

    def ratio(self, method: str = "auto") -> float:
        return self.ours[method] / max(self.theirs.values())

    @property
    def fastest_peer(self) -> str:
        return max(self.theirs, key=self.theirs.__getitem__)


def our_speed(workload: Workload, data: Data, method: str) -> float:
    compiled = ppl.compile(workload.model, data)
    options = {"method": method, "chains": 1, "progress": False}
    ppl.infer(compiled, draws=20, warmup=20, seed=0, **options)  # compiles, and makes auto's plan

    def chain(seed: int) -> Chain:
        post, seconds = timed(lambda: ppl.infer(compiled, draws=workload.draws, seed=seed, **options))
        return Chain(side_by_side([post[name][0] for name in workload.names]), seconds)

    return effective_draws_per_second(repeated(chain))


def peer_speed(workload: Workload, data: Data, peer: str) -> float:
    if peer == "jags":
        model = jags.MODELS[workload.name]
        chains = repeated(lambda seed: jags.chain(model, data, workload.names, seed, workload.draws))
    else:
        chains = peers.run_script(peer, workload.name, data, workload.names)
    return effective_draws_per_second(chains)


def _row(outcome: Outcome) -> str:
    auto, *plain = [f"{speed:,.0f} ({outcome.ratio(method):.3g}x)" for method, speed in outcome.ours.items()]
    theirs = ", ".join(f"{peer} {speed:,.0f}" for peer, speed in outcome.theirs.items())
    method = list(outcome.ours)[1]
    return f"| {outcome.workload.name} | {theirs} | {auto} | {outcome.workload.target:g}x | `{method}` {plain[0]} |"


def run(folder: Path, names: Iterable[str] = WORKLOADS) -> list[Outcome]:
    print("| Posterior | Peers | `auto` | Target | Without rewrites |\n| --- | --- | --- | --- | --- |")
    outcomes = []
    for workload in (WORKLOADS[name] for name in names):
        data, plain = workload.read(folder), "gibbs" if "jags" in workload.peers else "nuts"
        ours = {method: our_speed(workload, data, method) for method in ("auto", plain)}
        outcomes.append(Outcome(workload, ours, {peer: peer_speed(workload, data, peer) for peer in workload.peers}))
        print(_row(outcomes[-1]), flush=True)
    return outcomes
