"""Rejection sampling: a draw from the proposal q is kept with probability joint / (bound * q)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.inference.program import Program
from ppl.inference.running.progress import Progress
from ppl.inference.settings import Settings, between, whole
from ppl.inference.weighted.bound import find_log_bound
from ppl.inference.weighted.coverage import find_gap
from ppl.inference.weighted.outcome import COVER_HINT, RARE_HINT, all_vanished, check_weighted, result_of
from ppl.inference.weighted.proposals import Proposal, proposal_of
from ppl.inference.weighted.rows import Rows
from ppl.results.rejection import RejectionPosterior
from ppl.results.weights import LogWeights

DRAWS = 4000
_BATCH, _BATCH_FLOATS = 20_000, 2**21
_ROUNDING, _MOST_SEARCHES = 1e-9, 4
_ALTERNATIVES = 'Use a proposal with heavier tails that is closer to the posterior, or method="is" or "smc".'


class _Exceeded(Exception):
    """Holds the batch of states, and the log weights, in which one was above the bound."""


class _Sampler:
    def __init__(self, proposal: Proposal, rows: Rows, settings: Settings, max_tries: int) -> None:
        self.proposal, self.rows, self.settings, self.max_tries = proposal, rows, settings, max_tries
        self.wanted = settings.draws or DRAWS
        self.batch = min(_BATCH, max(_BATCH_FLOATS // max(len(rows.blank), 1), 100))
        self.tries = self.accepted = 0
        self.sums = np.zeros(2)  # of the chances of acceptance, and of their squares

    def propose(self) -> tuple[np.ndarray, np.ndarray]:
        states, logs = self.proposal.weighted(self.rows, self.batch)
        check_weighted(self.rows, states, logs)
        return states, logs

    def pilot(self) -> tuple[np.ndarray, np.ndarray]:
        """A batch in which some weight is positive."""
        tries = 0
        while not tries or tries * self.wanted < 10 * self.max_tries:
            (states, logs), tries = self.propose(), tries + self.batch
            if (logs > -np.inf).any():
                return states, logs
        raise all_vanished(self.rows, states, f"none of {tries:,} proposals could be accepted", RARE_HINT)

    def sample(self, log_bound: float, progress: Progress) -> np.ndarray:
        kept = self.rows.new(self.wanted)
        self.tries, self.accepted, self.sums = 0, 0, np.zeros(2)
        while self.accepted < self.wanted:
            states, logs = self.propose()
            if logs.max() > log_bound + _ROUNDING * (1 + abs(log_bound)):
                raise _Exceeded(states, logs)
            chances = np.exp(logs - log_bound)
            taken = states[self.rows.generator.random(len(logs)) < chances]
            kept[self.accepted : self.accepted + len(taken)] = taken[: self.wanted - self.accepted]
            self.tries, self.accepted = self.tries + len(logs), self.accepted + len(taken)
            self.sums += chances.sum(), chances @ chances
            progress.show(min(self.accepted, self.wanted))
            if self.accepted < self.wanted:
                self._give_up_if_hopeless(log_bound)
        return kept

    def _give_up_if_hopeless(self, log_bound: float) -> None:
        hopeful_rate = (self.sums[0] + 5 * math.sqrt(self.sums[0]) + 10) / self.tries
        if self.tries >= self.max_tries or self.wanted > hopeful_rate * self.max_tries:
            raise Error(
                f"rejection accepted {self.accepted:,} of {self.tries:,} proposals, so {self.wanted:,} draws would "
                f"take more than max_tries={self.max_tries:,}. The log of the bound is {log_bound:.6g}; the ratio of "
                "the joint density to the proposal's may have none",
                hint=_ALTERNATIVES,
            )

    def evidence(self, log_bound: float) -> tuple[float, float]:
        """From the chances of acceptance, which vary less than the acceptances themselves."""
        total, squares = self.sums
        return log_bound + math.log(total / self.tries), math.sqrt(max(squares / total**2 - 1 / self.tries, 0))


def _given_bound(bound: Any, log_bound: Any) -> float | None:
    if bound is not None and log_bound is not None:
        raise Error("give bound= or log_bound=, but not both")
    if log_bound is not None:
        return between("log_bound", log_bound, -math.inf)
    return None if bound is None else math.log(between("bound", bound))


def rejection(
    program: Program,
    settings: Settings,
    *,
    proposal: Any = None,
    bound: float | None = None,
    log_bound: float | None = None,
    max_tries: int = 10**8,
) -> RejectionPosterior:
    """`bound` is an M such that the joint density is at most M times the proposal's. If absent, it is searched for."""
    given, chosen, rows = _given_bound(bound, log_bound), proposal_of(program, proposal), Rows(program, settings.seed)
    sampler = _Sampler(chosen, rows, settings, whole("max_tries", max_tries))
    states, logs = sampler.pilot()
    if gap := find_gap(chosen, rows, states, LogWeights(logs)):
        message = f"no bound exists: the proposal never draws some states that the model allows, such as {gap.example}"
        raise Error(message, hint=COVER_HINT)
    with Progress(settings.method, sampler.wanted, settings.progress) as progress:
        # A bound of our own that proves too low is searched for again, and all the draws under it are dropped.
        for _ in range(_MOST_SEARCHES if given is None else 1):
            limit = find_log_bound(chosen, rows, states, logs) if given is None else given
            if limit == math.inf:
                raise Error("no bound exists: the joint density over the proposal's is infinite", hint=_ALTERNATIVES)
            try:
                kept = sampler.sample(limit, progress)
                break
            except _Exceeded as exceeded:
                states, logs = exceeded.args
        else:
            raise _exceeded(limit, logs.max(), given is not None)
    how = "was given" if given is not None else "was found by search"
    plan = [f"The proposal is {chosen.description}.", f"The bound, whose log is {limit:.6g}, {how}."]
    weights, evidence = LogWeights(np.zeros(len(kept))), sampler.evidence(limit)
    post = result_of(RejectionPosterior, rows, settings, kept, weights, evidence, plan, [])
    post.acceptance_rate, post.log_bound = sampler.accepted / sampler.tries, limit
    return post


def _exceeded(log_bound: float, log_ratio: float, given: bool) -> Error:
    bound, ratio = (f"{math.exp(x):.7g}" if abs(x) < 50 else f"exp({x:.7g})" for x in (log_bound, log_ratio))
    message = f"the bound {bound} was exceeded: at one draw, the joint density is {ratio} times the proposal's"
    return Error(
        message, hint="Raise the bound, or leave it out so that it is searched for." if given else _ALTERNATIVES
    )
