"""Judging draws by a distribution function."""

import numpy as np

import ppl

FALSE_ALARM = 1e-6
DRAWS = 20_000


def draws_of(model, name="x", count=DRAWS):
    return ppl.simulate(model, draws=count, seed=1)[name][0]


def assert_follows(draws, cdf, discrete):
    """The Dvoretzky-Kiefer-Wolfowitz bound, which holds with atoms too."""
    points = np.unique(draws if discrete else np.quantile(draws, np.linspace(0, 1, 201), method="lower"))
    observed = np.searchsorted(np.sort(draws), points, side="right") / len(draws)
    assert np.abs(observed - cdf(points)).max() < np.sqrt(np.log(2 / FALSE_ALARM) / (2 * len(draws)))
