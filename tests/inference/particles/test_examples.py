"""The gallery's state-space models, against answers derived another way."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.inference.particles.linear import assert_filter_matches, forward_backward, kalman
from tests.inference.particles.series import smc

MODELS = Path(__file__).parents[3] / "models"
# The Poisson likelihood of an intensity is a gamma density with shape y + 1. The log intensity's would have
# shape y, which is improper when the count is zero.
INTENSITIES = """
data y: int[T]
rate[0] ~ LogNormal(1, 1)
for t in range(1, T):
    rate[t] ~ LogNormal(log(rate[t - 1]), 1)
y ~ Poisson(rate)
level = log(rate)
"""
FROM_THE_LIKELIHOOD = "data y: int[T]\nrate[:T] ~ Gamma(y + 1, 1)"


def table(name):
    return np.loadtxt(MODELS / f"{name}.csv", delimiter=",", skiprows=1)


def on_a_grid(grid, first, later, likelihoods):
    width = grid[1] - grid[0]
    return forward_backward(first.pdf(grid) * width, later(grid[:, None]).pdf(grid) * width, likelihoods, grid)


def drifting(y, step):
    grid = np.linspace(-7, 5, 600)
    likelihoods = stats.poisson.pmf(y[:, None], np.exp(grid))
    return on_a_grid(grid, stats.norm(1, 1), lambda old: stats.norm(old, step), likelihoods)


def test_the_nile():
    y = table("nile")[:, 1]
    exact = kalman(y, 1000, 200**2, 1, 1469.1, 1, 15099)
    assert exact.log_evidence == pytest.approx(-638.95, abs=0.005)
    assert_filter_matches(smc(MODELS / "nile.ppl", {"y": y}, proposal="optimal"), exact, "level", smoothed=False)


@pytest.mark.long
@pytest.mark.parametrize("proposal", [None, MODELS / "coal_drift_proposal.ppl"])
def test_the_drifting_intensity(proposal):
    y = table("coal")[:, 1]
    post = smc(MODELS / "coal_drift.ppl", {"y": y}, proposal=proposal, particles=50_000)
    assert_filter_matches(post, drifting(y, 0.2), "level")


@pytest.mark.long
def test_the_likelihood_as_the_proposal():
    y = table("coal")[:10, 1]
    post = smc(INTENSITIES, {"y": y}, proposal=ppl.parse(FROM_THE_LIKELIHOOD), particles=200_000)
    assert_filter_matches(post, drifting(y, 1.0), "level")


@pytest.mark.long
@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
def test_tracking(proposal):
    y, dt, eye = table("tracking"), 0.04, np.eye(2)
    move, jostle = np.kron([[1, dt], [0, 0.99]], eye), np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], eye)
    exact = kalman(y, np.zeros(4), np.eye(4), move, jostle, np.eye(2, 4), 0.25 * eye)
    post = smc(MODELS / "tracking.ppl", {"y": y}, proposal=proposal, particles=400_000)
    assert_filter_matches(post, exact, smoothed=False)


@pytest.mark.long
def test_volatility():
    y, grid = table("volatility"), np.linspace(-6, 4, 500)
    first, likelihoods = stats.norm(-1, 0.2 / np.sqrt(1 - 0.95**2)), stats.norm.pdf(y[:, None], 0, np.exp(grid / 2))
    exact = on_a_grid(grid, first, lambda old: stats.norm(-1 + 0.95 * (old + 1), 0.2), likelihoods)
    assert_filter_matches(smc(MODELS / "volatility.ppl", {"y": y}, particles=50_000), exact)


@pytest.mark.long
def test_lorenz_is_calibrated_on_the_coordinates_that_it_never_sees():
    truth = ppl.simulate(MODELS / "lorenz.ppl", {"T": 100}, draws=60, seed=1)
    errors = []
    for seed, (x, y) in enumerate(zip(truth["x"][0], truth["y"][0], strict=True)):
        filtered = smc(MODELS / "lorenz.ppl", {"y": y}, particles=5000, seed=seed).filtered
        errors.append((((filtered.mean("x") - x) / filtered.sd("x"))[:, 1:] ** 2).mean())
    assert abs(np.mean(errors) - 1) < 4.5 * stats.sem(errors) < 0.5
