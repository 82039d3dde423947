"""The Markov chain methods: which steps each one is made of. A function's keywords are its method's options."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ppl.inference.plan import Problem, fixed_dimension, problem_of
from ppl.inference.program import Program
from ppl.inference.running.driver import sample
from ppl.inference.samplers.hamiltonian import Hamiltonian, Tuning
from ppl.inference.samplers.space import Space
from ppl.inference.samplers.trajectories import DEEPEST
from ppl.inference.samplers.walks import Walk
from ppl.inference.settings import Settings, between, check_options, one_of, whole
from ppl.inference.steps import Step
from ppl.results.posterior import Posterior

METRICS = ("auto", "diagonal", "dense")


def _run(
    program: Program, settings: Settings, continuous: Callable[[Space], Step], discrete: str = "gibbs"
) -> Posterior:
    fixed_dimension(program, settings.method)
    problem: Problem = problem_of(program)
    steps = problem.gibbs(problem.discrete, discrete)
    if problem.continuous:
        steps.append(continuous(problem.space(problem.continuous)))
    return sample(program, problem.cycle(steps), settings, rescue=True)


def _tuning(target_accept: float | None, step_size: float | None, metric: str) -> Tuning:
    size = None if step_size is None else between("step_size", step_size)
    target = None if target_accept is None else between("target_accept", target_accept, 0, 1)
    return Tuning(target, size, one_of("metric", metric, METRICS))


def nuts_tuning(
    *, target_accept: float | None = None, max_depth: int = 10, step_size: float | None = None, metric: str = "auto"
) -> Tuning:
    return replace(_tuning(target_accept, step_size, metric), max_depth=whole("max_depth", max_depth, 1, DEEPEST))


def nuts(program: Program, settings: Settings, **options: Any) -> Posterior:
    check_options("nuts", options, nuts_tuning)
    tuning = nuts_tuning(**options)
    return _run(program, settings, lambda space: Hamiltonian(space, "nuts", tuning))


def hmc(
    program: Program,
    settings: Settings,
    *,
    target_accept: float = 0.8,
    length: float = 2.0,
    step_size: float | None = None,
    metric: str = "auto",
) -> Posterior:
    tuning = replace(_tuning(target_accept, step_size, metric), length=between("length", length))
    return _run(program, settings, lambda space: Hamiltonian(space, "hmc", tuning))


def mala(
    program: Program,
    settings: Settings,
    *,
    target_accept: float = 0.574,
    step_size: float | None = None,
    metric: str = "auto",
) -> Posterior:
    tuning = _tuning(target_accept, step_size, metric)
    return _run(program, settings, lambda space: Hamiltonian(space, "mala", tuning))


def mh(program: Program, settings: Settings, *, target_accept: float | None = None) -> Posterior:
    target = None if target_accept is None else between("target_accept", target_accept, 0, 1)
    return _run(program, settings, lambda space: Walk(space, slices=False, target_accept=target), "metropolis")


def slice_(program: Program, settings: Settings) -> Posterior:
    return _run(program, settings, lambda space: Walk(space, slices=True))


def gibbs(program: Program, settings: Settings, *, scan: str = "deterministic") -> Posterior:
    fixed_dimension(program, settings.method)
    problem = problem_of(program)
    steps = problem.gibbs(problem.names, scan=one_of("scan", scan, ("deterministic", "random")))
    return sample(program, problem.cycle(steps), settings, rescue=True)
