"""Maximum marginal likelihood by alternating draws of the hidden latents with a move of the others.

Each method explores in the first half of its run and settles in the second, and reports an average of its last
iterates (Polyak and Juditsky, 1992).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ppl.errors import Error
from ppl.inference.optimize.marginal import Marginal
from ppl.inference.optimize.search import Search
from ppl.inference.samplers.surface import Function, climb, hessian
from ppl.inference.settings import between, whole
from ppl.results.optimum import Optimum

Update = Callable[[np.ndarray, int], np.ndarray]  # the draws and the iterations since half-way, to a new position
_GAP = 3  # sweeps after each move, before the draws that count
_M_STEP = 50  # iterations of L-BFGS
_FORGOTTEN = 1e-3  # the weight of a draw, beside the newest


def _gain(since: int) -> float:
    return 1.0 if since <= 0 else (1 + since / 5) ** -0.6


def _run(marginal: Marginal, update: Update, iterations: int | None, default: int, draws: int, grows: bool) -> Optimum:
    last = min(whole("draws", draws), marginal.most_draws)

    def course(count: int, report: Callable[[int], None]) -> None:
        half = count // 2
        sizes = np.full(count, last)
        if grows:
            sizes[:half] = np.geomspace(min(10, last), last, half)
        stepper, positions = marginal.stepper(int(sizes[:half].sum()) + _GAP * half), []
        for n, size in enumerate(sizes):
            stepper.advance(_GAP)
            marginal.move_to(update(stepper.draw(int(size)), n - half))
            positions.append(marginal.position)
            report(n)
        marginal.move_to(np.mean(positions[half:], 0))

    return marginal.solve(course, iterations, default)


def _maximise(marginal: Marginal, draws: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    return climb(marginal.mean_over(draws, weights), marginal.position, _M_STEP, 1e-9)[0]


def mcem(search: Search, *, iterations: int | None = None, draws: int = 200) -> Optimum:
    """Monte Carlo EM (Wei and Tanner, 1990). The draws in an iteration grow to `draws` by half-way."""
    marginal = Marginal(search)
    return _run(marginal, lambda new, _: _maximise(marginal, new), iterations, 150, draws, grows=True)


def sem(search: Search, *, iterations: int = 1000) -> Optimum:
    """Stochastic EM (Celeux and Diebolt, 1985). One draw leaves a bias that no longer run removes."""
    marginal = Marginal(search)
    return _run(marginal, lambda new, _: _maximise(marginal, new), iterations, iterations, 1, grows=False)


def saem(search: Search, *, iterations: int | None = None, draws: int = 10) -> Optimum:
    """Stochastic approximation EM (Delyon, Lavielle and Moulines, 1999): old draws stay, with fading weights."""
    marginal = Marginal(search)
    pool, weights = np.zeros((0, len(marginal.chain.state))), np.zeros(0)

    def update(new: np.ndarray, since: int) -> np.ndarray:
        nonlocal pool, weights
        gain = _gain(since)
        pool, weights = np.vstack([pool, new]), np.append((1 - gain) * weights, np.full(len(new), gain))
        first = max(int(np.argmax(weights > _FORGOTTEN * gain)), len(weights) - marginal.most_draws)
        pool, weights = pool[first:], weights[first:]
        return _maximise(marginal, pool, weights)

    return _run(marginal, update, iterations, 400, draws, grows=False)


def _inverse_information(function: Function, position: np.ndarray) -> np.ndarray:
    """Of the complete data, made positive definite. A full step with it is about an EM step (Lange, 1995)."""
    information = np.nan_to_num(-hessian(function, position))
    scale = np.maximum(np.abs(np.diag(information)), 1e-100) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * information * scale)
    vectors = scale[:, None] * vectors
    return vectors / np.maximum(np.abs(values), 1e-8) @ vectors.T


def fisher(
    search: Search, *, iterations: int | None = None, draws: int = 20, step_size: float | None = None
) -> Optimum:
    """Stochastic gradient ascent (Robbins and Monro, 1951). Without `step_size`, the curvature scales each step."""
    size = None if step_size is None else between("step_size", step_size)
    marginal = Marginal(search)
    scaling = np.zeros(0)

    def update(new: np.ndarray, since: int) -> np.ndarray:
        nonlocal scaling
        function, position = marginal.mean_over(new), marginal.position
        height, gradient = function(position)
        if size is None and since < 0:
            scaling = _inverse_information(function, position)
        step = _gain(since) * (scaling @ gradient if size is None else size * gradient)
        if size is not None and not function(position + step)[0] > height - 100 - abs(height):
            raise Error("the gradient steps blew up", hint=f"Try a step_size well below {size:g}, or leave it out.")
        for _ in range(60):
            # Once it settles, only an impossible point may shorten a step: any other rule would bias the mean.
            if function(position + step)[0] > (height if size is None and since < 0 else -math.inf):
                return position + step
            step = step / 2
        return position

    return _run(marginal, update, iterations, 1000, draws, grows=False)
