"""The evidence, against the Kalman filter and the forward algorithm."""

import numpy as np
import pytest

from ppl.inference.particles.cloud import Cloud
from ppl.inference.particles.design import Tuning, design_of
from ppl.inference.settings import streams
from ppl.runtime.resampling import SCHEMES
from tests.inference.particles.linear import assert_filter_matches
from tests.inference.particles.series import case, smc

SERIES = pytest.mark.parametrize("series", ["ar", "gaps", "hmm"])
PROPOSALS = pytest.mark.parametrize("proposal", ["bootstrap", "own", "optimal"])
MODES = [{"threshold": 0}]
MODES += [{"threshold": share, "resampling": scheme} for share in (0.6, 1) for scheme in SCHEMES]
MODES += [{"threshold": share, **more} for share in (0.6, 1) for more in ({"lookahead": True}, {"moves": 2})]
MODES += [{"threshold": 1, "lookahead": True, "moves": 1}]


def estimates(series, proposal, tuning, count):
    """Of the evidence, over its exact value."""
    compiled, exact, own = case(series)
    design = design_of(compiled._program, own if proposal == "own" else proposal)
    cloud = Cloud(design, tuning, compiled._program.blank_state(), streams(np.random.SeedSequence(1))[0])
    logs = np.empty(count)
    for k in range(count):
        cloud.rewind()
        logs[k] = cloud.log_evidence()
    return np.exp(logs - exact.log_evidence)


@SERIES
@PROPOSALS
def test_the_evidence_is_unbiased_in_every_mode(series, proposal):
    """With so few particles, an estimate that was only consistent would be off by many errors."""
    for mode in MODES:
        ratios = estimates(series, proposal, Tuning(6 if mode["threshold"] else 200, **mode), 5000)
        error = ratios.std() / np.sqrt(len(ratios))
        assert error < 0.04, mode
        assert abs(ratios.mean() - 1) < 4.5 * error, mode


def test_the_log_of_the_evidence_would_fail_that_test():
    logs = np.log(estimates("ar", "bootstrap", Tuning(6), 5000))
    assert logs.mean() < -10 * logs.std() / np.sqrt(len(logs))


@SERIES
@PROPOSALS
@pytest.mark.parametrize("threshold", [0, 0.5, 1], ids=["never", "sometimes", "always"])
def test_evidence_and_moments(series, proposal, threshold):
    compiled, exact, own = case(series)
    options = {"proposal": own if proposal == "own" else proposal, "particles": 20_000 if threshold else 300_000}
    post = smc(compiled, threshold=threshold, **options)
    assert_filter_matches(post, exact, smoothed=threshold > 0)
    resampled = post.filtered.resampled[1:]
    assert not resampled.any() if threshold == 0 else resampled.all() == (threshold == 1)


@SERIES
@pytest.mark.parametrize("more", [{"lookahead": True}, {"moves": 2}, {"lookahead": True, "moves": 1}], ids=str)
def test_moments_with_look_ahead_and_moves(series, more):
    compiled, exact, _ = case(series)
    assert_filter_matches(smc(compiled, threshold=0.9, **more), exact)


@pytest.mark.parametrize("series", ["ar", "hmm"])
def test_the_optimal_proposal_with_look_ahead_is_fully_adapted(series):
    post = smc(case(series)[0], particles=500, proposal="optimal", lookahead=True, threshold=1)
    np.testing.assert_allclose(post.filtered.ess, 500, rtol=1e-9)


def test_better_proposals_lower_the_variance():
    plain, own, optimal = (estimates("ar", p, Tuning(50), 2000).var() for p in ("bootstrap", "own", "optimal"))
    assert optimal < own < plain


@pytest.mark.parametrize(("particles", "chains"), [(200, 1), (4000, 1), pytest.param(300, 4, marks=pytest.mark.long)])
def test_the_standard_errors_match_the_spread_between_runs(particles, chains):
    compiled, exact, _ = case("ar")
    posts = [smc(compiled, particles=particles, chains=chains, draws=200, seed=seed) for seed in range(25)]
    evidence = [(post.log_evidence - exact.log_evidence) / post.log_evidence_se for post in posts]
    means = [(post.mean("x") - exact.smoothed_mean[:, 0]) / post.mcse("x") for post in posts]
    assert 0.55 < np.sqrt(np.mean(np.square(evidence))) < 1.6  # 3 to 4 errors of an sd from 25 values
    assert 0.75 < np.sqrt(np.mean(np.square(means))) < 1.3
