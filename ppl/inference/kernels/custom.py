"""A user's own kernel in Python, called from the native loop."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.compiler.autodiff import differentiate
from ppl.compiler.terms import density
from ppl.errors import Error, did_you_mean
from ppl.graph.code import kept
from ppl.inference.kernels.tempering import power_of
from ppl.inference.plan import Problem
from ppl.inference.prediction.observing import data_in
from ppl.inference.program import State
from ppl.inference.steps import Chain, Step, Transition
from ppl.runtime.jit import KERNEL, prototype


class Context:
    """What a custom kernel is given beside the state. Each chain has its own.

    `rng` is its NumPy generator. `memory` holds the arrays that last between calls, and `stats` what this call
    records. `warming_up` says whether the kernel may still adapt.
    """

    def __init__(self, step: Custom, chain: Chain) -> None:
        self.rng, self.warming_up = chain.generator, True
        self.memory: dict[str, Any] = {}
        self.stats: dict[str, float] = {}
        self._step, self._state, self._trial = step, chain.state, chain.state.copy()
        self._program = step.problem.program
        self._density = step.problem.density.bind(self._trial)
        self._equalities = self._program.log_joint.bind(self._trial) if step.has_equalities else None
        self._asked = False  # whether the kernel has ever looked at its target

    @property
    def power(self) -> float:
        """The power on the likelihood: 1 unless the kernel runs inside `tempering` or annealing."""
        self._asked = True
        return power_of(self._program, self._state)

    @property
    def data(self) -> dict[str, Any]:
        """The data that the target is conditioned on. A calibration check changes them between calls."""
        return data_in(self._program, self._state)

    def _values(self, state: np.ndarray) -> dict[str, Any]:
        return {name: np.array(self._program.values(name, state[None])[0])[()] for name in self._program.graph.latents}

    def _try(self, changes: State) -> bool:
        """Put the state with these changes in `_trial`; False if that is outside the latents' bounds."""
        given = self._program.pack(changes, "a custom kernel's state")
        self._trial[:] = self._state
        for name in changes:
            latent = self._program.latent(name)
            slots, (low, high) = latent.offset + latent.slots, latent.array.bounds
            new = np.where(latent.output.varying & np.isnan(given[slots]), self._state[slots], given[slots])
            if not (np.isfinite(new) & (new >= low) & (new <= high)).all() or (latent.discrete and (new % 1).any()):
                return False
            self._trial[slots] = new
        return self._equalities is None or self._equalities() > -math.inf

    def log_density(self, changes: State | None = None) -> float:
        """The log density of the target, up to a constant, at the current state with these latents changed."""
        self._asked = True
        return self._density() if self._try(changes or {}) else -math.inf

    def grad(self, changes: State | None = None) -> dict[str, Any]:
        """Its gradient by each continuous latent, on that latent's own scale; NaN outside the support."""
        self._asked, inside = True, self._try(changes or {})
        kernel, gradients = self._step.gradient()
        (bound := kernel.bind(self._trial))()
        result = {}
        for name, array in gradients.items():
            latent = self._program.latent(name)
            whole = np.zeros(latent.output.shape)
            whole.reshape(-1)[latent.positions] = bound.view(array).ravel()[latent.slots] if inside else np.nan
            result[name] = whole[()]
        return result


class _Calling(Transition):
    def __init__(self, step: Custom, chain: Chain) -> None:
        self.step, self.state, self.given = step, chain.state, Context(step, chain)
        self.kept = {key: value.copy() for key, value in step.memory.items()}
        self.failure: BaseException | None = None
        self.entry = prototype(KERNEL)(self._call)
        address = ctypes.cast(self.entry, ctypes.c_void_p).value
        super().__init__(np.array([address], np.int64), [array.reshape(-1) for array in self.kept.values()])

    def _call(self, context: int, statistics: int, unused: int, n: int) -> float:
        try:
            if self.failure is None:
                recorded = self._update(n)
                (ctypes.c_double * len(recorded)).from_address(statistics or 0)[:] = [*recorded]
        except BaseException as error:  # it cannot pass through native code, so it waits for `raise_failure`
            self.failure = error
        return 0.0

    def _update(self, n: int) -> list[float]:
        step, given = self.step, self.given
        given.warming_up, given.memory, given.stats = n < 0, dict(self.kept), {}
        before = given._values(self.state)
        changes = step.function(given._values(self.state), given)
        for what, used, declared in (("memory", given.memory, self.kept), ("stats", given.stats, step.statistics)):
            for key in [key for key in used if key not in declared]:
                hint = did_you_mean(key, declared, f"Declare it with {what}= in ppl.kernels.custom.")
                raise Error(f"{step.name} set context.{what}[{key!r}], which it does not have", hint=hint)
        for key, value in given.memory.items():
            self.kept[key][...] = value
        if changes is not None:
            self._apply(changes, before)
        return [float(given.stats.get(name, math.nan)) for name in step.statistics]

    def _apply(self, changes: Any, before: dict[str, Any]) -> None:
        step, given = self.step, self.given
        if not isinstance(changes, Mapping):
            hint = f"Return {{'{step.latents[0]}': new value}}, or None to stay."
            raise Error(f"{step.name} returned a {type(changes).__name__}", hint=hint)
        for name in changes:
            step.problem.program.latent(name)
            if name not in step.latents and not np.array_equal(changes[name], before[name], equal_nan=True):
                raise Error(f"{step.name} changed {name}, but it was given only {', '.join(step.latents)} to update")
        own = {name: value for name, value in changes.items() if name in step.latents}
        if not (given._try(own) and math.isfinite(given._density())):
            hint = "Accept or reject each move with context.log_density."
            raise Error(f"{step.name} moved to a state of zero density: {own}", hint=hint)
        if not given._asked and power_of(step.problem.program, self.state) != 1:
            hint = "Weigh its moves with context.log_density, or allow for context.power."
            raise Error(f"{step.name} ignores the temperature, so it would sample the wrong target", hint=hint)
        self.state[:] = given._trial

    def raise_failure(self) -> None:
        error, self.failure = self.failure, None
        if isinstance(error, Exception) and not isinstance(error, Error):
            raise Error(f"{self.step.name} raised {type(error).__name__}: {error}") from error
        if error is not None:
            raise error


class Custom(Step):
    def __init__(
        self,
        problem: Problem,
        names: Sequence[str],
        function: Callable[..., Any],
        memory: Mapping[str, np.ndarray] | None,
        stats: Sequence[str] | None,
    ) -> None:
        self.problem, self.function, self.memory = problem, function, memory or {}
        self.latents, self.statistics = tuple(names or problem.names), tuple(stats or ())
        self.name = f"the kernel {getattr(function, '__name__', type(function).__name__)}"
        program = problem.program
        self.has_equalities = len(program.whole_terms) > len(program.terms)

    def gradient(self) -> Any:
        def make() -> Any:
            block, result = density(program.graph, self.problem.terms)
            latents = [program.latent(name) for name in self.problem.continuous]
            wanted = {v.name: kept(v.name + "_bar", v.array.shape) for v in latents}
            return program.kernel(differentiate(block, result, {v.array: wanted[v.name] for v in latents})), wanted

        program = self.problem.program
        return program.cached((self.problem, "own gradient"), make)

    def start(self, chain: Chain) -> Transition:
        return _Calling(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [(self.latents, f"{self.name}, in Python")]
