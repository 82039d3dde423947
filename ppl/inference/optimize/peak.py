"""The shape of a peak: free coordinates that add no Jacobian, and the Laplace approximation in them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ppl.compiler.transforms import Mapped
from ppl.compiler.unconstrained import Unconstrained
from ppl.graph.code import Code
from ppl.graph.expr import Expr, const
from ppl.graph.model import Site
from ppl.inference.plan import Problem
from ppl.inference.samplers.space import Space
from ppl.inference.samplers.surface import Function, Surface
from ppl.inference.steps import Chain

MOST_COORDINATES = 2000  # for a dense Hessian
_PROBE = 0.03  # standard errors: how far out a peak is compared with its parabola
_FLAT = 1e-9  # an eigenvalue of the Hessian, once that is scaled to a unit diagonal


class _WithoutJacobian(Unconstrained):
    def _constrain(self, site: Site, code: Code, keep: Callable[[Code, Expr, Mapped], None]) -> None:
        super()._constrain(site, code, lambda code, x, mapped: keep(code, x, replace(mapped, log_jacobian=const(0.0))))


def plain_space(problem: Problem, names: Sequence[str]) -> Space:
    """Its density at a point is that of the latents on their own scales, so the two peak together."""

    def make() -> Space:
        space = Space(problem.program, names, problem.terms)
        space.free = _WithoutJacobian(problem.program.graph, names, problem.terms)
        return space

    return problem.program.cached((problem, "plain space", *names), make)


def is_parabola(function: Function, position: np.ndarray, axis: np.ndarray) -> bool:
    """Whether one `axis` is about one standard error. At a bound or a kink, the Hessian gives some other length."""
    here, ahead, behind = (function(position + distance * axis)[0] for distance in (0, _PROBE, -_PROBE))
    return 0.7 < (2 * here - ahead - behind) / _PROBE**2 < 1.4


class Peak:
    """The chain's state, and how precisely the density places it.

    Each row of `axes` is one standard error along an independent direction of the free coordinates. Along
    `loose_axes` the density has no smooth peak, so whatever moves with them has no standard error.
    """

    NUDGE = 1e-4

    def __init__(self, space: Space, chain: Chain) -> None:
        self.space, self.state = space, chain.state.copy()
        self._scratch = Surface(space, replace(chain, state=self.state.copy()))
        self.position = self._scratch.read()
        self.axes = self.loose_axes = np.zeros((0, space.size))
        self.is_measured = False
        self.warnings: list[str] = []

    def states_along(self, axes: np.ndarray) -> np.ndarray:
        states = np.empty((len(axes), len(self.state)))
        for state, axis in zip(states, axes, strict=True):
            self._scratch.write(self.position + self.NUDGE * axis)
            state[:] = self._scratch.chain.state
        return states

    def measure(self, information: np.ndarray, holds: Callable[[np.ndarray], bool]) -> None:
        """`information` is minus the Hessian, and `holds` says whether it can be trusted along an axis."""
        unit, diagonal = np.eye(len(information)), np.diag(information)
        with np.errstate(all="ignore"):
            smooth = np.array(
                [0 < d < math.inf and holds(e / math.sqrt(d)) for e, d in zip(unit, diagonal, strict=True)], bool
            )
            smooth[smooth] = np.isfinite(information[np.ix_(smooth, smooth)]).all(1)
            scale = diagonal[smooth] ** -0.5
            values, vectors = np.linalg.eigh(scale[:, None] * information[np.ix_(smooth, smooth)] * scale)
            directions = np.zeros((len(values), len(unit)))
            directions[:, smooth] = vectors.T * scale
            axes = directions / np.sqrt(values)[:, None]
            firm = np.array([v > _FLAT and holds(axis) for v, axis in zip(values, axes, strict=True)], bool)
        self.axes, self.loose_axes = axes[firm], np.vstack([unit[~smooth], directions[~firm]])
        self.is_measured = True

    def loose_names(self) -> list[str]:
        """The latents that move along a loose axis."""
        variance, loose = (self.axes**2).sum(0), (self.loose_axes**2).sum(0)
        moves = loose > 1e-8 * variance
        names = [site.name for site, place in self.space.free.ranges.items() if moves[place].any()]
        return list(dict.fromkeys(names))

    def distance(self, gradient: np.ndarray) -> float:
        """To the top of the parabola, in standard errors."""
        return float(np.linalg.norm(self.axes @ np.nan_to_num(gradient)))
