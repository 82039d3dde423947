"""Exact answers for state-space models: the Kalman filter and smoother, and the forward-backward algorithm."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Exact:
    """Arrays are (step, component)."""

    log_evidence: float
    mean: np.ndarray
    sd: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_sd: np.ndarray


def kalman(y, start, spread, move, noise, view, error, push=None):
    """x[0] ~ N(start, spread); x[t] ~ N(move x[t - 1] + push[t], noise); y[t] ~ N(view x[t], error). NaN is missing."""
    y = np.asarray(y, float).reshape(len(y), -1)
    spread, move, noise, view, error = map(np.atleast_2d, (spread, move, noise, view, error))
    m, p, total, ahead, filtered = np.atleast_1d(start) * 1.0, spread, 0.0, [], []
    for t, row in enumerate(y):
        if t:
            m, p = move @ m + (0 if push is None else push[t]), move @ p @ move.T + noise
        ahead.append((m, p))
        if (seen := ~np.isnan(row)).any():
            h = view[seen]
            s, residual = h @ p @ h.T + error[np.ix_(seen, seen)], row[seen] - h @ m
            total -= 0.5 * (np.linalg.slogdet(2 * np.pi * s)[1] + residual @ np.linalg.solve(s, residual))
            gain = np.linalg.solve(s, h @ p).T
            m, p = m + gain @ residual, p - gain @ h @ p
        filtered.append((m, p))
    smoothed = [filtered[-1]]
    for (m, p), (next_m, next_p) in zip(filtered[-2::-1], ahead[:0:-1], strict=True):
        gain = p @ move.T @ np.linalg.pinv(next_p)
        smoothed.append((m + gain @ (smoothed[-1][0] - next_m), p + gain @ (smoothed[-1][1] - next_p) @ gain.T))

    def moments(steps):
        return np.array([m for m, _ in steps]), np.sqrt([np.maximum(np.diag(p), 0) for _, p in steps])

    return Exact(total, *moments(filtered), *moments(smoothed[::-1]))


def forward_backward(start, transition, likelihoods, values=None):
    """`likelihoods` is (step, state). The moments are those of `values`, or of the state's number."""
    forward, total = [], 0.0
    for t, row in enumerate(likelihoods):
        joint = (forward[-1] @ transition if t else start) * row
        total += np.log(joint.sum())
        forward.append(joint / joint.sum())
    smoothed = [forward[-1]]
    for p in forward[-2::-1]:
        smoothed.append(p * (transition @ (smoothed[-1] / np.maximum(p @ transition, 1e-300))))
    values = np.reshape(np.arange(len(start)) if values is None else values, (len(start), -1))

    def moments(p):
        return (mean := p @ values), np.sqrt(np.maximum(p @ values**2 - mean**2, 0))

    return Exact(total, *moments(np.array(forward)), *moments(np.array(smoothed[::-1])))


def assert_filter_matches(post, exact, name="x", component=slice(None), smoothed=True):
    """The evidence within its own standard error, and each moment within a tenth of an sd at every step."""
    assert post.log_evidence_se < 0.2
    assert abs(post.log_evidence - exact.log_evidence) <= 5 * post.log_evidence_se + 1e-9
    pairs = [(post.filtered.mean(name), post.filtered.sd(name), exact.mean, exact.sd, 0.1)]
    pairs += [(post.mean(name), post.sd(name), exact.smoothed_mean, exact.smoothed_sd, 0.15)] if smoothed else []
    for mean, sd, exact_mean, exact_sd, allowed in pairs:
        exact_mean, exact_sd = (a[:, component].reshape(mean.shape) for a in (exact_mean, exact_sd))
        scale = allowed * np.maximum(exact_sd, exact_sd.mean(0)) + 1e-9
        assert np.max(np.abs(mean - exact_mean) / scale) < 1
        assert np.max(np.abs(sd - exact_sd) / scale) < 1
