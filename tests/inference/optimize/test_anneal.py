import itertools

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl import kernels as k

RUGGED = ppl.parse("x ~ Uniform(-1, 1)\nfactor (cos(50 * x) + sin(20 * x)) ** 2 * exp(-5 * x**2)")
GRID = np.linspace(-1, 1, 2_000_001)
TOP = GRID[np.argmax((np.cos(50 * GRID) + np.sin(20 * GRID)) ** 2 * np.exp(-5 * GRID**2))]
GAMMA = ppl.parse("x ~ Gamma(3, 2)")


@pytest.mark.parametrize("schedule", ["geometric", "linear", "sqrt", "logarithmic", lambda t: 0.998**t])
def test_each_schedule_finds_the_global_peak_without_polishing(schedule):
    best = ppl.optimize(RUGGED, method="anneal", schedule=schedule, polish=False, starts=1, init={"x": 0.9}, seed=1)
    assert best["x"] == pytest.approx(TOP, abs=1e-3)


def test_a_random_walk_of_the_user_s_own():
    options = {"kernel": k.mh(scale=0.1), "schedule": "sqrt", "hottest": 1}
    best = ppl.optimize(RUGGED, method="anneal", seed=1, **options)
    assert best["x"] == pytest.approx(TOP, abs=1e-5)
    assert best.trace["temperature"] == pytest.approx((1 + np.arange(5000)) ** -0.5)


@pytest.mark.parametrize("method", ["anneal", "langevin"])
def test_the_chain_itself_closes_in_on_the_mode_with_no_jacobian(method):
    best = ppl.optimize(GAMMA, method=method, polish=False, seed=1)
    assert best.log_joint - best.trace["log_joint"][:, -100:].mean() < 0.01  # at the mode of log x it would be 0.19


def test_langevin_has_its_known_variance_at_a_fixed_temperature():
    options = {"step_size": 3.0, "schedule": lambda t: 0.1, "polish": False, "starts": 1}
    best = ppl.optimize(ppl.parse("x ~ Normal(3, 2)"), method="langevin", seed=1, **options)
    squares = 8 * (stats.norm.logpdf(0, 0, 2) - best.trace["log_joint"][0, 100:])
    assert squares.mean() == pytest.approx(0.1 * 2 * 2**4 / (2 * 2**2 - 3), rel=4.5 * np.sqrt(2.3 / squares.size))


@pytest.mark.parametrize("method", ["anneal", "langevin"])
def test_leaving_the_lower_of_two_modes(method):
    model = ppl.parse("x ~ Flat()\nfactor log(0.3 * exp(-0.2 * x**2) + 0.7 * exp(-0.2 * (x - 10) ** 2))")
    best = ppl.optimize(model, method=method, init={"x": 0}, polish=False, seed=1)
    assert best["x"] == pytest.approx(10, abs=0.01)


def test_a_spin_glass():
    couplings = np.triu(np.random.default_rng(0).normal(0, 30, size=(16, 16)))
    model = ppl.parse("data J: real[N, N]\ns[:N] ~ Bernoulli(0.5)\nfactor (2 * s - 1) @ J @ (2 * s - 1) + s[0]")
    spins = np.array(list(itertools.product((0, 1), repeat=16)))
    heights = np.einsum("ni,ij,nj->n", 2 * spins - 1, couplings, 2 * spins - 1) + spins[:, 0]
    best = ppl.optimize(model, {"J": couplings}, starts=10, iterations=500, seed=1)
    assert best["s"].tolist() == spins[heights.argmax()].tolist()
    assert best.log_joint == pytest.approx(heights.max() + 16 * np.log(0.5))


def test_a_change_point_with_its_rates():
    y = ppl.read_data("models/coal.csv")["y"]
    total, left = np.cumsum(np.asarray(y, float)), np.arange(1, 113)
    early, late = (1 + total) / (1 + left), (1 + total[-1] - total) / (1 + left[::-1] - 1)
    tau = np.argmax((1 + total) * np.log(early) + (1 + total[-1] - total) * np.log(late))
    best = ppl.optimize("models/coal.ppl", {"y": y}, iterations=500, seed=1)
    assert (best["tau"], best["early"], best["late"]) == pytest.approx((tau, early[tau], late[tau]), rel=1e-5)


def test_the_best_dimension_and_its_coefficients():
    model = ppl.parse("""
    data X: real[N, K]
    data y: real[N]
    n ~ DiscreteUniform(1, K)
    beta[:n] ~ Normal(0, 3)
    for i in range(N):
        y[i] ~ Normal(sum(beta[j] * X[i, j] for j in range(n)), 0.3)
    """)
    x = np.vander(np.linspace(-1, 1, 40), 6, increasing=True)
    y = x[:, :3] @ [1, -1, 2] + np.random.default_rng(0).normal(0, 0.3, 40)
    fits = [np.linalg.solve(x[:, :n].T @ x[:, :n] + 0.01 * np.eye(n), x[:, :n].T @ y) for n in range(1, 7)]
    heights = [stats.norm.logpdf(b, 0, 3).sum() + stats.norm.logpdf(y, x[:, : len(b)] @ b, 0.3).sum() for b in fits]
    best, fit = ppl.optimize(model, {"X": x, "y": y}, iterations=1000, seed=1), fits[np.argmax(heights)]
    assert (best["n"], best.warnings) == (len(fit), [])
    assert best["beta"][: len(fit)] == pytest.approx(fit, rel=1e-4)
    assert np.isnan(best["beta"][len(fit) :]).all()
    assert best.log_joint == pytest.approx(max(heights) - np.log(6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "fast"}, "unknown schedule"),
        ({"schedule": lambda t: 0}, r"schedule\(0\) must be"),
        ({"hottest": 1, "coldest": 2}, "above hottest"),
        ({"schedule": "sqrt", "coldest": 0.1}, "no effect"),
        ({"kernel": k.tempering()}, "again"),
        ({"method": "langevin", "step_size": 100}, "blew up"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ppl.Error, match=message):
        ppl.optimize(GAMMA, **{"method": "anneal", "seed": 1} | options)
