"""Estimates of a metric from warm-up: scales, then orthonormal directions and the variance along each."""

import numpy as np

Metric = tuple[np.ndarray, np.ndarray, np.ndarray]
_CUTOFF = 1.6  # a direction whose variance is off by less than this factor is not worth its cost
_RIDGE = 1e-6
_LEAST_TRUST = 0.75
_MOST_DRAWS = 200  # when there are more dimensions than this, the work grows with the draws' square


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-30) ** power) @ vectors.T


def _geometric_mean(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and directions of the geometric mean of cov(x) and the inverse of cov(g).

    For a normal target it is the covariance itself, from barely more draws than dimensions.
    """
    span = np.linalg.qr(np.concatenate([x, g]).T)[0] if 2 * len(x) < x.shape[1] else None
    x, g = (a - a.mean(0) if span is None else (a - a.mean(0)) @ span for a in (x, g))
    of_draws, of_gradients = (a.T @ a / len(a) + _RIDGE * np.eye(a.shape[1]) for a in (x, g))
    lower = np.linalg.cholesky(of_gradients)
    inverse = np.linalg.inv(lower)
    values, vectors = np.linalg.eigh(inverse.T @ _matrix_power(lower.T @ of_draws @ lower, 0.5) @ inverse)
    return values, (vectors if span is None else span @ vectors).T


def _trust(x: np.ndarray, g: np.ndarray, directions: np.ndarray) -> float:
    """The power to which the variances are applied: less than 1 as far as the target is not normal along them.

    Where the curvature changes from place to place, a metric that fits its average leaves no margin in any direction.
    """
    if not len(directions):
        return 1.0
    x, g = ((a - a.mean(0)) @ directions.T for a in (x, g))
    agreement = -(x * g).sum(0) / np.sqrt((x * x).sum(0) * (g * g).sum(0) + 1e-300)
    return float(np.clip(agreement.mean(), _LEAST_TRUST, 1))


def work(draws: int, size: int) -> float:
    """Roughly what `correlations` takes, in the units in which kernels count theirs."""
    span = min(2 * min(draws, _MOST_DRAWS), size)
    return 3e6 + span**2 * (2000 + 4 * size)


def correlations(draws: np.ndarray, gradients: np.ndarray, most: int, dense: bool = False) -> Metric | None:
    """From draws and gradients. Unless `dense`, it keeps at most `most` directions, and only those that matter."""
    size = draws.shape[1]
    if size > _MOST_DRAWS:
        draws, gradients = (a[:: -(-len(a) // _MOST_DRAWS)] for a in (draws, gradients))
    with np.errstate(all="ignore"):
        scale = np.sqrt(draws.std(0) / gradients.std(0))
        x, g = draws / scale, gradients * scale
        if not (np.isfinite(x).all() and np.isfinite(g).all()):
            return None
        # With few draws many directions are noise, so draws that did not find them must confirm them.
        held_out = 0 if len(x) >= 3 * size or dense else len(x) // 3
        try:
            variances, directions = _geometric_mean(x[held_out:], g[held_out:])
        except np.linalg.LinAlgError:
            return None
        if held_out:
            confirmed = (x[:held_out] @ directions.T).std(0) / (g[:held_out] @ directions.T).std(0)
            variances = np.clip(confirmed, np.minimum(variances, 1), np.maximum(variances, 1))
        strength = np.nan_to_num(np.abs(np.log(variances)), nan=-1, posinf=-1)
    worthwhile = dense or strength.max() > np.log(1.5 * _CUTOFF)
    least = -1 if dense or (worthwhile and size <= 8) else np.log(_CUTOFF) if worthwhile else np.inf
    kept = [k for k in np.argsort(-strength)[:most] if strength[k] > least]
    return scale, directions[kept], variances[kept] ** _trust(x, g, directions[kept])


def covariance(draws: np.ndarray, effective: float) -> Metric | None:
    """From draws alone, worth about `effective` independent ones. Weak correlations are shrunk away."""
    scale, size = draws.std(0), draws.shape[1]
    if not (np.isfinite(scale).all() and scale.all()):
        return None
    if size == 1 or size > _MOST_DRAWS or effective < 2 * size:
        return scale, np.zeros((0, size)), np.zeros(0)
    variances, directions = np.linalg.eigh(np.corrcoef(draws.T))
    return scale, directions.T, np.maximum(variances, 1e-12) ** (effective / (effective + size))
