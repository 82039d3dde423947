"""A list of models, against exact evidences."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.exact import assert_mean_of, assert_moments
from tests.inference.jumps.cases import CASES, H_WEIGHTS

COUNTS = np.array([0, 3, 1, 6, 2, 0, 1, 4, 2, 2, 7, 1])
POISSON = "data y: int[N]\nrate ~ Gamma(2, 1)\ny ~ Poisson(rate)\nmean = rate"
GEOMETRIC = "data y: int[N]\np ~ Beta(1, 1)\ny ~ Geometric(p)\nmean = (1 - p) / p"


def poisson_evidence(y, shape=2, rate=1):
    total = shape + y.sum()
    own = shape * math.log(rate) - math.lgamma(shape) + math.lgamma(total) - total * math.log(rate + len(y))
    return own - special.gammaln(y + 1).sum()


def geometric_evidence(y):
    return special.betaln(1 + len(y), 1 + y.sum())


def compare(texts, data, **options):
    options = {"draws": 3000, "warmup": 300, "seed": 1, "progress": False} | options
    return ppl.infer([ppl.parse(text) for text in texts], data, "rjmcmc", **options)


def assert_probabilities(post, log_evidences, weights=1.0):
    for k, probability in enumerate(special.softmax(np.array(log_evidences) + np.log(weights))):
        assert assert_mean_of(post, "model", lambda x, k=k: x == k, probability) < 0.02


@functools.cache
def counts():
    return compare([POISSON, GEOMETRIC], {"y": COUNTS}, weights=[1, 3])


def test_probabilities_follow_the_evidence_and_the_weights():
    assert_probabilities(counts(), [poisson_evidence(COUNTS), geometric_evidence(COUNTS)], [1, 3])
    table = counts().model_probabilities()
    assert list(table.index) == ["model0", "model1"]
    assert table.loc["model1", "probability"] == counts().mean("model")
    assert table.loc["model1", "mcse"] == pytest.approx(counts().mcse("model"))
    assert not counts().warnings


def test_estimates_within_a_member_and_over_all():
    post, within = counts(), [(2 + COUNTS.sum()) / (1 + len(COUNTS)), (1 + COUNTS.sum()) / len(COUNTS)]
    assert_moments(post.within("model0"), "rate", within[0])
    assert_moments(post.within(1), "mean", within[1])
    assert list(post.within(1).summary().index) == ["p", "mean"]
    share = special.softmax([poisson_evidence(COUNTS), geometric_evidence(COUNTS) + math.log(3)])
    assert_moments(post, "mean", share @ within)
    assert list(post.summary().index) == ["model", "model0.rate", "model0.mean", "model1.p", "model1.mean"]
    with pytest.raises(ppl.Error, match="no model 'model2'"):
        post.within("model2")


def test_predictions_and_the_log_likelihood_average_over_the_list():
    post = counts()
    predicted = ppl.predict(post, seed=1)["y"]
    assert predicted.shape == (4, 3000, len(COUNTS))
    assert abs((predicted.mean(2) - post["mean"]).mean()) < 5 * predicted.std() / math.sqrt(predicted.size)
    rate, p = post["rate"][..., None], post["p"][..., None]
    expected = np.where(np.isnan(p), stats.poisson.logpmf(COUNTS, rate), stats.nbinom.logpmf(COUNTS, 1, p))
    np.testing.assert_allclose(ppl.log_likelihood(post)["y"], expected, rtol=1e-9)


def test_a_list_saves_and_reads_back(tmp_path):
    counts().save(tmp_path / "list.nc")
    again = ppl.read(tmp_path / "list.nc")
    assert str(again) == str(counts())
    assert again.within("model1").mean("p") == counts().within("model1").mean("p")


@pytest.mark.long
def test_without_data_the_weights_come_back():
    hierarchical = (
        "data y: int[N]\nh ~ HalfNormal(1)\nw ~ Dirichlet(ones(3))\nrate ~ Gamma(2, 1 + h)\ny ~ Poisson(rate)"
    )
    post = compare([POISSON, GEOMETRIC, hierarchical], {"y": []}, weights=[1, 2, 5])
    assert_probabilities(post, np.zeros(3), [1, 2, 5])
    assert_moments(post, "h", math.sqrt(2 / math.pi))


@pytest.mark.long
def test_vague_priors_with_no_closed_form_and_data_far_from_the_origin():
    y = np.random.default_rng(3).logistic(500, 4, 150)
    prior = "data y: real[N]\nmu ~ Normal(0, 1000)\ns ~ LogNormal(0, 5)\n"
    mu, s = np.linspace(495, 505, 200)[:, None], np.exp(np.linspace(0.5, 3, 200))
    evidences = [
        special.logsumexp(
            sum(family.logpdf((value - mu) / s) - np.log(s) for value in y)
            + stats.norm.logpdf(np.log(s), 0, 5)
            - mu**2 / 2e6
        )
        for family in (stats.logistic, stats.norm, stats.t(5))
    ]
    texts = [prior + f"y ~ {name}" for name in ("Logistic(mu, s)", "Normal(mu, s)", "StudentT(5, mu, s)")]
    weights = special.softmax(-np.array(evidences))
    assert_probabilities(compare(texts, {"y": y}, weights=weights), evidences, weights)


@pytest.mark.long
@pytest.mark.parametrize("likelihood", ["y ~ Mixture(w, Poisson(r))", "z[:N] ~ Categorical(w)\ny ~ Poisson(r[z])"])
def test_every_mode_of_a_mixture_counts(likelihood):
    y = np.array([0, 1, 0, 14, 17, 15, 60, 66])

    def evidence(k):
        terms = []
        for z in itertools.product(range(k), repeat=len(y)):
            groups = [y[np.array(z) == j] for j in range(k)]
            labels = math.lgamma(k) - math.lgamma(k + len(y)) + sum(math.lgamma(1 + len(g)) for g in groups)
            terms.append(labels + sum(poisson_evidence(g, 1, 0.05) for g in groups))
        return special.logsumexp(terms)

    texts = [f"data y: int[N]\nw ~ Dirichlet(ones({k}))\nr[:{k}] ~ Gamma(1, 0.05)\n{likelihood}" for k in (2, 3)]
    evidences = [evidence(2), evidence(3)]
    weights = special.softmax(-np.array(evidences))
    assert_probabilities(compare(texts, {"y": y}, weights=weights, draws=6000), evidences, weights)


@pytest.mark.long
@pytest.mark.parametrize("names", [("list", "mixture"), ("selection", "order")])
def test_members_of_varying_dimension(names):
    data = CASES[names[0]].data(True)
    # The joint of "order" leaves out its uniform prior on four values.
    joints = [np.array(list(CASES[name].joint(**data))) / (4 if name == "order" else 1) for name in names]
    post = compare([CASES[name].text for name in names], data, draws=5000)
    assert_probabilities(post, [math.log((joint @ H_WEIGHTS).sum()) for joint in joints])


@pytest.mark.long
def test_many_random_effects_a_covariance_and_missing_data():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(40), 3)
    y = rng.normal(0, 0.3, 40)[g] + rng.normal(2, 1, 120)
    y[5], head = np.nan, "data y: real[N]\ndata g: int[N]\nmu ~ Normal(0, 10)\n"
    pooled = head + "S ~ InverseWishart(4, eye(2))\nR ~ LKJ(3, 2)\nn ~ Poisson(40)\ny ~ Normal(mu, 1)"
    grouped = head + "tau ~ HalfNormal(1)\na[:40] ~ Normal(mu, tau)\ny ~ Normal(a[g], 1)"
    seen, taus = ~np.isnan(y), (np.arange(150) + 0.5) / 100

    def evidence(tau):
        cov = 100 + tau**2 * (g[:, None] == g) + np.eye(120)
        return stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(y[seen])

    evidences = [evidence(0), special.logsumexp([evidence(t) for t in taus], b=stats.halfnorm.pdf(taus) / 100)]
    assert_probabilities(compare([pooled, grouped], {"y": y, "g": g}), evidences)


@pytest.mark.long
def test_python_models_go_by_their_names_and_compiled_ones_keep_their_data():
    @ppl.model
    def counted(y, shape=2.0):
        ppl.observe(y, ppl.Poisson(ppl.sample("rate", ppl.Gamma(shape, 1))))

    members = [ppl.compile(counted, {"y": COUNTS, "shape": shape}) for shape in (2.0, 6.0)]
    post = ppl.infer(members, seed=1, progress=False)
    assert_probabilities(post, [poisson_evidence(COUNTS), poisson_evidence(COUNTS, 6)])
    named = ppl.infer([counted, ppl.parse(GEOMETRIC)], {"y": COUNTS}, draws=50, warmup=50, seed=1, progress=False)
    assert list(named.model_probabilities().index) == ["counted", "model1"]


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        ([POISSON], {}, "two or more"),
        ([POISSON, GEOMETRIC], {"weights": [1, 2, 3]}, "a number for each of the 2 models"),
        ([POISSON, GEOMETRIC], {"weights": [1, 0]}, "above 0"),
        ([POISSON, GEOMETRIC], {"weights": {"a": 1}}, "the models are model0, model1"),
        ([POISSON, GEOMETRIC.replace("y ~", "y[1:] ~")], {}, r"different data \(12 and 11 values\)"),
        ([POISSON.replace("Gamma(2, 1)", "HalfFlat()"), GEOMETRIC], {}, "model0.rate has an improper prior"),
    ],
)
def test_lists_that_cannot_be_compared(texts, options, message):
    with pytest.raises(ppl.Error, match=message):
        compare(texts, {"y": COUNTS}, **options)
