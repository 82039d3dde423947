import math
import pickle

import numpy as np
import pytest

import ppl
from tests.inference.weighted.known import KNOWN, LIMIT, NORMAL, Y, assert_calibrated, normal_mean

pytestmark = pytest.mark.filterwarnings("error::ppl.InferenceWarning")
NEAR, FAR = (ppl.compile(ppl.parse(NORMAL.replace("0, 2", f"{m}, 2")), {"y": Y}) for m in (2, -1))
FACTOR = normal_mean(Y, -1)[0] - normal_mean(Y, 2)[0]


def test_bayes_factors_and_probabilities():
    posts = {"far": ppl.infer(FAR, method="is", seed=1), "near": ppl.infer(NEAR, method="smc", seed=2)}
    table = ppl.compare(posts)
    assert list(table.index) == ["near", "far"]
    far = table.loc["far"]
    assert abs(math.log(far.bayes_factor) - FACTOR) < LIMIT * math.hypot(*table.se) < 0.2
    assert far.log_evidence == posts["far"].log_evidence
    weighted = ppl.compare(posts, prior={"near": 1, "far": 9})
    assert weighted.probability["far"] / weighted.probability["near"] == pytest.approx(9 * far.bayes_factor)
    assert list(ppl.compare(list(posts.values()), prior=[9, 1]).probability) == list(weighted.probability)


def test_the_error_of_a_probability_covers():
    rows = [
        ppl.compare([ppl.infer(m, method="is", draws=2000, seed=2 * seed + n) for n, m in enumerate((FAR, NEAR))]).loc[
            0
        ]
        for seed in range(100)
    ]
    assert_calibrated([r.probability for r in rows], [r.probability_se for r in rows], 1 / (1 + math.exp(-FACTOR)))


def test_other_observations_get_a_warning():
    other = ppl.infer(ppl.parse(NORMAL), {"y": Y[:3]}, "is", seed=1)
    with pytest.warns(ppl.InferenceWarning, match="do not observe the same"):
        ppl.compare([ppl.infer(NEAR, method="is", seed=1), other])


@pytest.mark.filterwarnings("ignore::ppl.InferenceWarning")
def test_refusals():
    good = ppl.infer(NEAR, method="is", seed=1)
    flat = ppl.infer(ppl.parse("x ~ Flat()\nfactor -x**2"), method="is", proposal=ppl.parse("x ~ Cauchy(0, 1)"), seed=1)
    for arguments, message in (
        (({"a": good, "b": flat},), "in model 'b', x has an improper prior"),
        (([good, ppl.infer(NEAR, method="gibbs", seed=1)],), "gives no evidence"),
        ((good,), "a mapping from names"),
        (([good, 3],), "entry 1"),
        (([good, good], [1]), "for each model"),
        (([good, good], [1, -1]), "above 0"),
    ):
        with pytest.raises(ppl.Error, match=message):
            ppl.compare(*arguments)


@pytest.mark.parametrize(
    ("method", "own"), [("is", ["pareto_k"]), ("rejection", ["acceptance_rate", "log_bound"]), ("smc", [])]
)
def test_results_are_saved_whole(method, own, tmp_path):
    post = KNOWN["missing"].infer(method)
    post.save(tmp_path / "post.nc")
    for again in (ppl.read(tmp_path / "post.nc"), pickle.loads(pickle.dumps(post))):
        assert str(again) == str(post)
        assert np.array_equal(again["mu"], post["mu"])
        for name in ("log_evidence", "log_evidence_se", "ess", *own):
            assert getattr(again, name) == getattr(post, name)
        assert ppl.compare([again, post]).probability.tolist() == [0.5, 0.5]
