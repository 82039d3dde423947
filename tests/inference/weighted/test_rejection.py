import math

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.inference.weighted import rejection
from tests.exact import assert_moments
from tests.inference.weighted.known import KNOWN, NORMAL, Y, assert_calibrated, normal_mean, varying_dimension

pytestmark = pytest.mark.filterwarnings("error::ppl.InferenceWarning")


def reject(model, proposal=None, **options):
    proposal = proposal and ppl.parse(proposal)
    return ppl.infer(ppl.parse(model), method="rejection", proposal=proposal, **{"seed": 1, **options})


@pytest.mark.parametrize("name", KNOWN)
def test_from_the_prior_with_a_bound_of_its_own(name):
    post = KNOWN[name].infer("rejection", draws=3000)
    KNOWN[name].check(post)
    assert np.all(post.log_weights == 0)


def test_varying_dimension():
    known = varying_dimension()
    post = known.infer("rejection")
    known.check(post)
    assert post.log_bound == pytest.approx(stats.norm.logpdf(0), abs=0.01)


def test_the_bound_is_the_largest_likelihood():
    post = KNOWN["conjugate"].infer("rejection", draws=777)
    assert 0 <= post.log_bound - stats.norm(Y.mean()).logpdf(Y).sum() < 0.01
    assert len(np.unique(post["mu"])) == post["mu"].size == 777


def test_the_bound_is_found_where_no_draw_lands():
    post = reject("x ~ Normal(0, 1)\nfactor 2 * (x > 6)")
    assert post.log_bound in (0, pytest.approx(2, abs=0.01))
    post = reject("x ~ Normal(0, 1)\nfactor -(x - 8)**2 / 100")
    assert post.log_bound == pytest.approx(0, abs=0.01)


def test_a_mixture_as_proposal():
    known = KNOWN["conjugate"]
    known.check(known.infer("rejection", proposal=[ppl.parse("mu ~ Uniform(1, 2.5)"), "prior"]))


def test_standard_errors_cover():
    compiled, (evidence, mean, _) = ppl.compile(ppl.parse(NORMAL), {"y": Y}), normal_mean(Y)
    posts = [ppl.infer(compiled, method="rejection", draws=500, log_bound=-7, seed=seed) for seed in range(150)]
    assert_calibrated([p.log_evidence for p in posts], [p.log_evidence_se for p in posts], evidence)
    assert_calibrated([p.mean("mu") for p in posts], [p.mcse("mu") for p in posts], mean)


def test_a_given_bound_that_is_exceeded():
    with pytest.raises(ppl.Error, match=r"the bound 1\.4 was exceeded.* 1\.(5|49)"):
        reject("x ~ Beta(2, 2)", "x ~ Uniform(0, 1)", bound=1.4)


def test_a_found_bound_that_is_exceeded_is_never_used(monkeypatch):
    search, too_low = rejection.find_log_bound, [0.0]
    monkeypatch.setattr(rejection, "find_log_bound", lambda *args: too_low.pop() if too_low else search(*args))
    post = reject("x ~ Beta(2, 2)", "x ~ Uniform(0, 1)")
    assert post.log_bound == pytest.approx(math.log(1.5), abs=0.01)
    assert_moments(post, "x", 0.5, math.sqrt(0.05))
    too_low += [0.0] * 10
    with pytest.raises(ppl.Error, match="was exceeded"):
        reject("x ~ Beta(2, 2)", "x ~ Uniform(0, 1)")


@pytest.mark.parametrize(
    ("model", "proposal", "message"),
    [
        ("x ~ Cauchy(0, 1)", "x ~ Normal(0, 1)", "may have none|no bound"),
        ("x ~ Beta(0.5, 0.5)", "x ~ Uniform(0, 1)", "may have none|no bound"),
        ("x ~ Normal(0, 1)", "x ~ Uniform(-3, 3)", "never draws"),
        ("x ~ Normal(0, 1)\nrequire x > 9", None, r"(?s)none of .* proposals.*x > 9"),
        ("x ~ Normal(0, 1)\nfactor -x**2 * 1e12", None, "max_tries"),
        ("x ~ Flat()\nfactor -x**2", None, "improper prior"),
    ],
)
def test_it_never_loops_for_ever(model, proposal, message):
    with pytest.raises(ppl.Error, match=message):
        reject(model, proposal)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"bound": 0}, "bound must be"), ({"bound": 1, "log_bound": 0}, "not both"), ({"max_tries": 0.5}, "max_tries")],
)
def test_bad_options(options, message):
    with pytest.raises(ppl.Error, match=message):
        reject("x ~ Normal(0, 1)", **options)
