import math

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.exact import assert_moments
from tests.inference.weighted.known import KNOWN, NORMAL, Y, assert_calibrated, assert_evidence, normal_mean

GROUPS = "data y: real[N]\nmu ~ Normal(0, 2)\neffect[:N] ~ Normal(mu, 0.6)\ny ~ Normal(effect, 0.8)\n"


def start(text, data, **options):
    return ppl.infer(ppl.parse(text), data, "smc", algorithm="tempering", **{"seed": 1, **options})


def restarted(post):
    return any("started from the prior" in line for line in post.plan)


def check(post, y):
    evidence, mean, sd = normal_mean(y)
    assert_evidence(post, evidence)
    assert_moments(post, "mu", mean, sd)
    assert not restarted(post)


def test_batches_give_the_posterior_and_evidence_of_all_the_data():
    first = start(NORMAL, {"y": Y[:2]})
    second = ppl.update(first, {"y": Y[2:5]}, seed=1)
    third = ppl.update(second, {"y": Y[5]}, seed=1)
    for post, count in ((first, 2), (second, 5), (third, 6)):
        check(post, Y[:count])
    assert max(map(len, third.temperatures)) == 1


def test_new_latents_and_missing_values_come_with_the_batch():
    post = ppl.update(start(GROUPS, {"y": [Y[0], None, Y[1]]}), {"y": [Y[2], None, Y[3]]}, seed=1)
    check(post, Y[:4])
    assert post["effect"].shape[2:] == post["y"].shape[2:] == (6,)


def test_covariates_factors_sizes_and_given():
    text = (
        "data N: int\ndata x: real[N]\ndata y: real[N]\ntop ~ Normal(0, 1)\nmu ~ Normal(top, 2)\n"
        "for i in range(N):\n    factor logpdf(Normal(mu + x[i], 1), y[i])\n"
    )
    x = np.arange(6.0)
    first = start(text, {"N": 4, "x": x[:4], "y": (Y + x)[:4]}, given={"top": 0})
    post = ppl.update(first, {"N": 2, "x": x[4:], "y": (Y + x)[4:]}, seed=1)
    assert_evidence(post, normal_mean(Y)[0] + stats.norm.logpdf(0))
    assert not restarted(post)


def test_a_prior_that_depends_on_the_number_of_rows_starts_again():
    known = KNOWN["change_point"]
    post = ppl.update(start(known.text, {"y": known.data["y"][:2]}), {"y": known.data["y"][2:]}, seed=1)
    known.check(post)
    assert restarted(post)


def test_many_new_labels_start_again_and_a_few_do_not():
    text = "data y: real[N]\nmu ~ Normal(0, 2)\nz[:N] ~ Bernoulli(0.5)\ny ~ Normal(mu + 3 * z, 1)\n"
    y, grid = np.tile(Y, 6), np.linspace(-8, 8, 4001)
    first = start(text, {"y": y[:10]}, particles=2000)
    for count, again in ((14, False), (36, True)):
        post = ppl.update(first, {"y": y[10:count]}, seed=1)
        each = (stats.norm.pdf(y[:count, None] - grid) + stats.norm.pdf(y[:count, None] - grid - 3)) / 2
        assert_evidence(post, math.log(np.trapezoid(each.prod(0) * stats.norm(0, 2).pdf(grid), grid)))
        assert restarted(post) == again


def test_a_support_that_grows_starts_again():
    text = "data y: real[N]\nx ~ Uniform(0, 10)\nrequire x < N\ny ~ Normal(0, 1)\n"
    post = ppl.update(start(text, {"y": Y[:2]}, moves="slice"), {"y": Y[2:]}, seed=1)
    assert_evidence(post, math.log(0.6) + stats.norm.logpdf(Y).sum())


def test_a_saved_result_can_be_updated(tmp_path):
    start(NORMAL, {"y": Y[:3]}).save(tmp_path / "post.nc")
    check(ppl.update(ppl.read(tmp_path / "post.nc"), {"y": Y[3:]}, seed=1), Y)


def test_a_saved_result_of_a_python_model_needs_the_model(tmp_path):
    @ppl.model
    def normal(y):
        ppl.observe(y, ppl.Normal(ppl.sample("mu", ppl.Normal(0, 2)), 1))

    ppl.infer(normal, {"y": Y[:3]}, "smc", seed=1).save(tmp_path / "post.nc")
    with pytest.raises(ppl.Error, match="model=normal"):
        ppl.update(ppl.read(tmp_path / "post.nc"), {"y": Y[3:]})
    check(ppl.update(ppl.read(tmp_path / "post.nc"), {"y": Y[3:]}, model=normal, seed=1), Y)


@pytest.mark.long
def test_standard_errors_cover_after_updates():
    posts = []
    for seed in range(100):
        post = start(NORMAL, {"y": Y[:1]}, seed=seed, particles=2000)
        for y in Y[1:]:
            post = ppl.update(post, {"y": y}, seed=seed)
        posts.append(post)
    assert_calibrated([p.log_evidence for p in posts], [p.log_evidence_se for p in posts], normal_mean(Y)[0])


def test_refusals():
    post = start(NORMAL, {"y": Y}, particles=400)
    for batch, message in (({"yy": [1]}, "Did you mean 'y'"), ({"y": [[1, 2]]}, "cannot follow"), ({"y": ["a"]}, "y")):
        with pytest.raises(ppl.Error, match=message):
            ppl.update(post, batch)
    with pytest.raises(ppl.Error, match="a result of is"):
        ppl.update(KNOWN["conjugate"].infer("is"), {"y": [1]})


def test_batches_of_labelled_rows_from_a_file(tmp_path):
    text = "data g: label[N] of J\ndata y: real[N]\na[:J] ~ Normal(0, 2)\ny ~ Normal(a[g], 1)\n"
    first = start(text, {"g": ["b", "d", "b"], "y": Y[:3]})
    for label, again in (("e", False), ("a", True)):  # a label that sorts first changes the others' codes
        (tmp_path / "batch.csv").write_text(f"g,y\n{label},{Y[3]}\nd,{Y[4]}\n")
        post = ppl.update(first, tmp_path / "batch.csv", seed=1)
        assert_evidence(post, sum(normal_mean(Y[rows])[0] for rows in ([0, 2], [1, 4], [3])))
        assert restarted(post) == again
        assert f"a[{label}]" in str(post)
