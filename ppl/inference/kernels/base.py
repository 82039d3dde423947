"""A kernel as the user states it, before it meets a model; and the plan that fills in what it leaves out."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ppl.compiler.terms import dependencies, through
from ppl.errors import Error
from ppl.graph.code import scope_expressions
from ppl.graph.model import Graph
from ppl.inference.plan import Problem, problem_of
from ppl.inference.planning.auto import steps_for
from ppl.inference.program import Program
from ppl.inference.steps import Cycle, Step


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """A Markov kernel, from a function of `ppl.kernels`. Pass it to `infer` as `method=`."""

    _label: str  # the call that made it
    _build: Callable[..., Step]  # takes the problem, the names and then the arguments
    _names: tuple[str, ...] = ()
    _arguments: dict[str, Any] = field(default_factory=dict)
    _parts: tuple[Kernel, ...] = ()
    _sees_all: bool = False  # it may read any latent, so none can be left out of the target

    def _step(self, problem: Problem) -> Step:
        for name in self._names:
            problem.program.latent(name)
        return self._build(problem, self._names, **self._arguments, **({"parts": self._parts} if self._parts else {}))

    def _needs_any(self, names: Iterable[str]) -> bool:
        return self._sees_all or any(n in self._names for n in names) or any(p._needs_any(names) for p in self._parts)

    def __repr__(self) -> str:
        arguments = [f"{key}={_shown(value)}" for key, value in self._arguments.items() if value is not None]
        return f"{self._label}({', '.join([*map(repr, self._parts + self._names), *arguments])})"


def _shown(value: Any) -> str:
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else repr(value)


def as_kernel(value: Any) -> Kernel:
    """A list stands for a cycle."""
    if isinstance(value, list | tuple) and value:
        return Kernel("cycle", cycle_step, _parts=tuple(map(as_kernel, value)))
    if not isinstance(value, Kernel):
        hint = "Make one with a function of ppl.kernels, such as ppl.kernels.mh('x')."
        if callable(value):
            ours = getattr(value, "__module__", None) == "ppl.kernels"
            hint = (
                f"Call it: ppl.kernels.{value.__name__}()." if ours else "Wrap it: ppl.kernels.custom(function, 'x')."
            )
        raise Error(f"expected a kernel, but got {value!r}", hint=hint)
    return value


def in_turn(steps: Sequence[Step]) -> Step:
    return steps[0] if len(steps) == 1 else Cycle(steps)


def cycle_step(problem: Problem, names: Sequence[str], parts: Sequence[Kernel]) -> Step:
    return in_turn([part._step(problem) for part in parts])


def deciders(graph: Graph) -> list[str]:
    """The latents that decide whether others exist."""
    sites = [site for name in graph.varying for site in graph.latents[name].sites]
    frames = [e for s in sites for e in (*scope_expressions(s.scope + s.value.loops), *s.value.body.args)]
    arrays = through({array for e in frames for array in e.reads}, dependencies(graph))
    return [name for name, latent in graph.latents.items() if latent.array in arrays]


def refuse_deciders(problem: Problem, names: Sequence[str], what: str) -> None:
    for name in deciders(problem.program.graph):
        if name in names:
            hint = "Name only other latents; reversible jumps then update this one."
            raise Error(f"{name} decides which latents exist, so {what} cannot update it", hint=hint)


def _holding_the_rest(problem: Problem, names: Sequence[str]) -> Problem:
    if set(names).issuperset(problem.names):
        return problem
    part = copy.copy(problem)
    part.names, part.discrete, part.continuous = (
        tuple(name for name in each if name in names) for each in (problem.names, problem.discrete, problem.continuous)
    )
    return part


def automatic(problem: Problem, names: Sequence[str]) -> list[Step]:
    """The compiler's own steps for these latents. Jumps also update those that they create."""
    if any(name in names for name in deciders(problem.program.graph)):
        from ppl.inference.jumps.plan import steps  # only models of varying dimension need it

        return list(steps(_holding_the_rest(problem, [*names, *problem.program.graph.varying])))
    return steps_for(problem, names) if names else []


def completed(problem: Problem, kernel: Kernel) -> list[Step]:
    """The kernel's step, then steps for every latent that it does not update."""
    step = kernel._step(problem)
    return [step, *automatic(problem, [name for name in problem.names if name not in step.latents])]


def whole_step(program: Program, kernel: Kernel) -> Step:
    problem = problem_of(program)
    if problem.afterwards and kernel._needs_any(problem.afterwards):
        problem = Problem(program)
    return problem.cycle(completed(problem, kernel))


def within(step: Step) -> list[Step]:
    """A step and all the steps that it is made of."""
    return [step, *[inner for part in getattr(step, "steps", ()) for inner in within(part)]]
