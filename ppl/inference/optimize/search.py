"""What every optimiser shares: its arguments, its starting points, and the making of its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.compiler.terms import dependencies, through
from ppl.errors import Error, warn
from ppl.graph.code import scope_expressions
from ppl.inference.optimize.peak import Peak
from ppl.inference.program import Program
from ppl.inference.running.driver import _given_starts
from ppl.inference.running.runner import start_chain
from ppl.inference.steps import Chain
from ppl.results.optimum import Estimate, Optimum

_FLOATS_AT_ONCE = 2**22


@dataclass(eq=False)
class Search:
    program: Program
    method: str
    names: Sequence[str]  # the latents to maximise over
    seed: np.random.SeedSequence
    init: Mapping[str, Any] | None
    progress: bool
    warnings: list[str] = field(default_factory=list)

    def start(self, with_init: bool = True) -> Chain:
        """A chain at a new valid point."""
        if self.init is not None and not isinstance(self.init, Mapping):
            raise Error(f"init must map latents to values, but it is a {type(self.init).__name__}")
        (given,) = _given_starts(self.program, self.init if with_init else None, 1)
        return start_chain(self.program, self.seed.spawn(1)[0], 0, given)

    def _known_outputs(self) -> list[str]:
        """Those that depend on no latent that was integrated out."""
        graph = self.program.graph
        hidden, stored = {v.array for name, v in graph.latents.items() if name not in self.names}, dependencies(graph)
        known = []
        for name, output in graph.outputs.items():
            parts = [e for piece in output.pieces for e in (piece.value, *scope_expressions(piece.scope))]
            reads = through({array for e in parts for array in e.reads}, stored)
            if name in self.names or (name not in graph.latents and reads.isdisjoint(hidden)):
                known.append(name)
        return known

    def _errors(self, name: str, value: np.ndarray, peak: Peak) -> np.ndarray:
        """The delta method: how far the variable moves along each axis of the peak."""
        program, latent = self.program, self.program.graph.latents.get(name)
        if not peak.is_measured or value.dtype.kind != "f" or (latent and latent.discrete):
            return np.full(value.shape, np.nan)
        count = max(_FLOATS_AT_ONCE // max(value.size, len(peak.state), 1), 1)
        variance, loose = np.zeros(value.shape), np.zeros(value.shape)
        for total, axes in ((variance, peak.axes), (loose, peak.loose_axes)):
            for first in range(0, len(axes), count):
                ahead, behind = (
                    program.values(name, peak.states_along(s * axes[first : first + count])) for s in (1, -1)
                )
                total += (((ahead - behind) / (2 * peak.NUDGE)) ** 2).sum(0)
        return np.where((loose > 1e-8 * variance) | (variance == 0), np.nan, np.sqrt(variance))

    def result(self, peak: Peak, log_joint: float | Callable[[], float], trace: Mapping[str, np.ndarray]) -> Optimum:
        program, graph, estimates = self.program, self.program.graph, {}
        state = peak.state.copy()
        program.check(state[None])
        for name in self._known_outputs():
            output, latent = graph.outputs[name], graph.latents.get(name)
            value = np.array(program.values(name, state[None])[0])
            shown = latent.positions if latent and latent.imputed else np.flatnonzero(value == value)
            labels = [graph.labels.get(dim) if dim else None for dim in output.dims]
            with np.errstate(all="ignore"):
                errors = self._errors(name, value, peak)
            estimates[name] = Estimate(value, errors, shown if output.constant is None else shown[:0], labels)
        messages = self.warnings + peak.warnings
        for message in messages:
            warn(message)
        left_out = tuple(name for name in graph.outputs if name not in estimates)
        return Optimum(self.method, estimates, log_joint, left_out, dict(trace), messages)
