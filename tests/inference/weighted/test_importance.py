import math

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.exact import assert_moments
from tests.inference.weighted.known import (
    KNOWN,
    LIMIT,
    NORMAL,
    Y,
    assert_calibrated,
    assert_evidence,
    normal_mean,
    varying_dimension,
)

pytestmark = pytest.mark.filterwarnings("error::ppl.InferenceWarning")
STANDARD = ppl.parse("x ~ Normal(0, 1)\nbeyond = x > 3\n")


def weigh(model, data=None, **options):
    return ppl.infer(ppl.parse(model) if isinstance(model, str) else model, data, "is", **{"seed": 1, **options})


@pytest.mark.parametrize("name", KNOWN)
def test_the_prior_as_proposal(name):
    KNOWN[name].check(KNOWN[name].infer("is", draws=40_000))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("conjugate", "data y: real[N]\nmu ~ StudentT(4, mean(y), 0.5)"),
        ("factor", "x ~ Cauchy(3, 1)"),  # reaches outside the model's support
        ("require", "x ~ Truncated(Normal(0, 1), lower=0.8)"),
        ("missing", "mu ~ Normal(1, 1)"),
        ("given", "data top: real\nmu ~ Normal(top, 1.5)"),
        ("simplex", "p ~ Dirichlet([3, 1, 2])"),
        ("moving_bounds", "b ~ Uniform(0.9, 3)"),  # its parent comes from the prior
        ("change_point", "tau ~ DiscreteUniform(-1, 8)\nlate ~ Exponential(1)"),
        ("unbounded_count", "n ~ Geometric(0.1)"),
        ("spins", "s[0] ~ Bernoulli(0.7)\nfor i in range(1, 4):\n    s[i] ~ Bernoulli(0.3 + 0.4 * s[i - 1])"),
    ],
)
def test_a_model_as_proposal(name, text):
    KNOWN[name].check(KNOWN[name].infer("is", draws=40_000, proposal=ppl.parse(text)))


def test_a_python_model_and_a_path_as_proposals(tmp_path):
    @ppl.model
    def near(y):
        ppl.sample("mu", ppl.Normal(np.mean(y), 1))

    (tmp_path / "q.ppl").write_text("mu ~ Normal(2, 1)\n")
    for proposal in (near, tmp_path / "q.ppl", str(tmp_path / "q.ppl")):
        KNOWN["conjugate"].check(KNOWN["conjugate"].infer("is", proposal=proposal))


def test_a_mixture_whose_parts_cover_only_together():
    halves = [(ppl.parse("x ~ Exponential(1)"), 1), (ppl.parse("x ~ Truncated(Normal(0, 2), upper=0)"), 3)]
    post = weigh(STANDARD, proposal=halves)
    x = post.particles("x")
    density = 0.25 * stats.expon.pdf(x) + 0.75 * (x < 0) * 2 * stats.norm(0, 2).pdf(x)
    np.testing.assert_allclose(post.log_weights, stats.norm.logpdf(x) - np.log(density), atol=1e-9)
    assert_evidence(post, 0)
    assert_moments(post, "x", 0, 1)


def test_a_mixture_whose_parts_propose_different_latents():
    parts = [ppl.parse("tau ~ DiscreteUniform(1, 3)"), ppl.parse("early ~ Gamma(7, 2)\nlate ~ Gamma(2, 2)"), "prior"]
    KNOWN["change_point"].check(KNOWN["change_point"].infer("is", draws=40_000, proposal=parts))


def test_varying_dimension():
    known = varying_dimension()
    known.check(known.infer("is"))
    post = known.infer("is", proposal=ppl.parse("k ~ Categorical([0.1, 0.2, 0.3, 0.4])"))
    known.check(post)
    assert abs(post.mean("b")[2] - 2.5 / 4) < LIMIT * post.mcse("b")[2] < 0.2
    for proposal in (ppl.parse("b[:3] ~ Normal(0, 1)"), "adaptive"):
        with pytest.raises(ppl.Error, match="rjmcmc"):
            known.infer("is", proposal=proposal)


def test_evidence_is_unbiased_and_standard_errors_cover():
    compiled, (evidence, mean, _) = ppl.compile(ppl.parse(NORMAL), {"y": Y}), normal_mean(Y)
    posts = [weigh(compiled, draws=1000, seed=seed) for seed in range(300)]
    ratios = np.exp([post.log_evidence - evidence for post in posts])
    assert_calibrated(ratios, ratios * [post.log_evidence_se for post in posts], 1)
    assert_calibrated([post.mean("mu") for post in posts], [post.mcse("mu") for post in posts], mean)
    scale = math.exp(evidence)
    assert_calibrated([p.plain_mean("mu") / scale for p in posts], [p.plain_mcse("mu") / scale for p in posts], mean)


def test_weights_stay_in_logs():
    post = weigh("x ~ Normal(0, 1)\nfactor -50000 + x\n")
    assert_evidence(post, -50000 + 0.5)
    assert_moments(post, "x", 1, 1)


def test_resampled_draws_follow_the_weights_and_the_seed():
    post = KNOWN["conjugate"].infer("is")
    assert post["mu"].shape == (1, 10_000)
    assert abs(post["mu"].mean() - post.mean("mu")) < LIMIT * post.sd("mu") / 100
    assert np.array_equal(post["mu"], KNOWN["conjugate"].infer("is")["mu"])
    assert "Pareto k" in str(post)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x ~ Exponential(1)", r"x = -.* about (4[7-9]|5[0-3])%"), ("x ~ Uniform(-1, 1)", "about 3.%")],
)
def test_a_proposal_that_misses_much_is_refused(text, message):
    with pytest.raises(ppl.Error, match="never draws.*" + message):
        weigh(STANDARD, proposal=ppl.parse(text))


@pytest.mark.parametrize(
    ("model", "proposal"),
    [
        ("x ~ Normal(0, 1)", "x ~ Uniform(-5, 5)"),  # no draw from the prior lands in the gap
        ("x ~ Normal(0, 1e6)\nfactor -(x - 5)**2 * 1e4", "x ~ Uniform(4.9, 5)"),  # nor here, where it is half
        ("x ~ Flat()\nfactor -x**2", "x ~ Exponential(1)"),
        ("k ~ Poisson(1)", "k ~ DiscreteUniform(0, 9)"),
        ("k ~ Categorical([0.5, 0.001, 0.499])", "k ~ Categorical([0.5, 0, 0.5])"),
    ],
)
def test_a_gap_that_the_prior_hardly_reaches_is_found(model, proposal):
    with pytest.warns(ppl.InferenceWarning, match="never draws"):
        weigh(model, proposal=ppl.parse(proposal))


def test_a_gap_where_the_aim_is_zero_leaves_the_plain_estimate():
    with pytest.warns(ppl.InferenceWarning, match="plain_mean"):
        post = weigh(STANDARD, proposal=ppl.parse("x ~ Truncated(Exponential(3), lower=3)"), aim="beyond")
    assert abs(post.plain_mean("beyond") - stats.norm.sf(3)) < LIMIT * post.plain_mcse("beyond") < 3e-5


def test_few_effective_draws_are_reported():
    with pytest.warns(ppl.InferenceWarning, match="ESS"):
        weigh("x ~ Normal(0, 100)\nfactor -x**2 * 100")


def test_an_improper_prior_has_no_evidence():
    text = "data y: real[N]\nmu ~ Flat()\ny ~ Normal(mu, 1)\n"
    with pytest.raises(ppl.Error, match=r"(?s)mu has an improper prior.*evidence.*Flat\(\)"):
        weigh(text, {"y": Y})
    for proposal in (ppl.parse("mu ~ Normal(2, 1)"), "adaptive"):
        post = weigh(text, {"y": Y}, proposal=proposal)
        assert_moments(post, "mu", Y.mean(), 6**-0.5)
        assert "evidence" not in str(post)
        with pytest.raises(ppl.Error, match="improper prior"):
            _ = post.log_evidence


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("x ~ Normal(0, 1)\nrequire x > 9", r"(?s)weight of zero.*requirement fails.*x > 9"),
        ("data y: real = 9\nb ~ HalfNormal(1)\ny ~ Uniform(0, b)", "y = 9 has no finite log density under Uniform"),
        ("k ~ Bernoulli(0.5)\nfactor -log(k)", "infinite weight"),
        ("k ~ DiscreteUniform(0, 3)\nv = [1, 2, 3]\nfactor v[k]", "3"),
    ],
)
def test_useless_weights_are_explained(model, message):
    with pytest.raises(ppl.Error, match=message):
        weigh(model)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        ("mux ~ Normal(0, 1)", "Did you mean 'mu'"),
        ("mu ~ Poisson(2)", "continuous in the model, but discrete"),
        ("mu[:2] ~ Normal(0, 1)", r"shape \(\) in the model"),
        ("mu ~ Normal(0, 1)\nrequire mu > 0", "cannot have a `require`"),
        ("mu ~ Normal(0, 1)\nfactor mu", "cannot have a `factor`"),
        ("mu ~ Flat()", "improper"),
        ("mu ~ Censored(Normal(0, 1), lower=0)", "atoms"),
        ("data z: real\nmu ~ Normal(z, 1)", "in the proposal: the data have no 'z'"),
        ("a = 1", "draws nothing"),
        (NORMAL, "observes y"),
    ],
)
def test_a_proposal_that_does_not_fit(proposal, message):
    with pytest.raises(ppl.Error, match=message):
        weigh(NORMAL, {"y": Y}, proposal=ppl.parse(proposal))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proposal": "adaptve"}, "Did you mean 'adaptive'"),
        ({"proposal": 3}, "not int"),
        ({"proposal": []}, "a mixture is"),
        ({"proposal": [("prior", -1)]}, "share"),
        ({"proposal": ["prior", "adaptive"]}, "cannot be part of a mixture"),
        ({"aim": "beyon"}, "Did you mean 'beyond'"),
        ({"draws": 10**12}, "memory"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ppl.Error, match=message):
        weigh(STANDARD, **options)


def test_part_of_a_vector_cannot_be_proposed():
    with pytest.raises(ppl.Error, match="as a whole"):
        weigh("x ~ MvNormal(zeros(2), eye(2))", proposal=ppl.parse("x[0] ~ Normal(0, 1)"))


def test_settings_of_chains_are_not_ignored_silently():
    with pytest.warns(ppl.InferenceWarning, match="warmup="):
        weigh(STANDARD, warmup=10)
