"""A log density in free coordinates as a Python function: climbing it, and measuring its curvature."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.inference.samplers.space import Space
from ppl.inference.steps import Chain

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a point to the value and the gradient there
_RESTARTS = 8


class Surface:
    """The density of a `Space`, with every other latent as it is in the chain's state."""

    def __init__(self, space: Space, chain: Chain) -> None:
        self.space, self.chain = space, chain
        self.gradient, self._constrain, self._unconstrain = (
            kernel.bind(chain.state, chain.stream) for kernel in (space.gradient, space.constrain, space.unconstrain)
        )

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(self.space.size)
        return self.gradient(np.ascontiguousarray(position, float), gradient), gradient

    def read(self) -> np.ndarray:
        """The coordinates of the chain's state. Those of elements that do not exist come out random, and become 0."""
        position, again = np.zeros((2, self.space.size))
        for each in (position, again):
            self._unconstrain(each, self.chain.state)
        return np.where((position != again) & self.space.free.varying, 0.0, position)

    def write(self, position: np.ndarray) -> None:
        self._constrain(np.ascontiguousarray(position, float), self.chain.state)


def climb(function: Function, start: np.ndarray, iterations: int, tolerance: float = 1e-13) -> tuple[np.ndarray, float]:
    """The best point that L-BFGS meets, and the value there.

    Its line search can give up where the density is zero, so it starts again, each time with a shorter first step.
    It also starts again after a long climb, since its tolerance is relative to the height gained.
    """
    from scipy.optimize import minimize  # slow to import

    best, height = start.copy(), function(start)[0]
    refused = False

    def loss(move: np.ndarray, origin: np.ndarray, reach: float, base: float) -> tuple[float, np.ndarray]:
        nonlocal best, height, refused
        value, gradient = function(position := origin + reach * move)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            refused = True
            return 1 + abs(height - base), np.zeros(len(move))  # worse than the origin, and mild enough to interpolate
        if value > height:
            best, height = position, value
        return base - value, -reach * gradient

    options = {"maxiter": iterations, "maxfun": 4 * iterations + 40, "ftol": tolerance, "gtol": 0, "maxcor": 20}
    reach = 1.0
    for _ in range(_RESTARTS if len(start) and math.isfinite(height) else 0):
        refused, arguments = False, (best, reach, height)
        with np.errstate(all="ignore"):
            minimize(loss, np.zeros(len(start)), arguments, "L-BFGS-B", jac=True, options=options)
        if refused:
            reach /= 10
        elif height - arguments[2] < 100:
            break
    return best, height


def hessian(function: Function, position: np.ndarray) -> np.ndarray:
    """Central differences of the gradient, each over a small part of that coordinate's own scale."""

    def row(i: int, step: float) -> np.ndarray:
        move = np.zeros(len(position))
        move[i] = (position[i] + step) - position[i]
        (above, ahead), (below, behind) = function(position + move), function(position - move)
        return (ahead - behind) / (2 * move[i]) if math.isfinite(above + below) else np.full(len(move), np.nan)

    rows = np.zeros((len(position), len(position)))
    with np.errstate(all="ignore"):
        for i, size in enumerate(np.abs(position)):
            step = 1e-5 * max(size, 1)
            rows[i] = row(i, step)
            if not abs(rows[i, i]) * step**2 < 1e-5:
                rows[i] = row(i, max(np.fmin(1e-3 / np.sqrt(abs(rows[i, i])), step / 100), 1e-12 * size, 1e-100))
        return (rows + rows.T) / 2


def largest_curvature(function: Function, position: np.ndarray, generator: np.random.Generator) -> float:
    """The Hessian's largest eigenvalue in size, roughly, by power iteration. NaN if it cannot be measured."""
    here, direction, largest = function(position)[1], generator.normal(size=len(position)), math.nan
    step = 1e-6 * max(np.abs(position).max(initial=0), 1)
    for _ in range(12):
        direction = (function(position + step * direction / np.linalg.norm(direction))[1] - here) / step
        if not 0 < (size := float(np.linalg.norm(direction))) < math.inf:
            break
        largest = size
    return largest
