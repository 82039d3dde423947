"""The time structure is found however the model is written."""

import numpy as np
import pytest

import ppl
from ppl.inference.particles.structure import is_state_space
from tests.exact import assert_moments
from tests.inference.particles.forms import CHAIN, FORMS, SERIES
from tests.inference.particles.linear import assert_filter_matches
from tests.inference.particles.series import AR, Y, ar_exact, smc

QUICK = ["innovations", "irregular times", "two lags", "vectors", "two chains", "gamma and Poisson"]


def forms(quick=QUICK, wanted=lambda form: True):
    marked = [pytest.param(form, id=k, marks=() if k in quick else pytest.mark.long) for k, form in FORMS.items()]
    return pytest.mark.parametrize("form", [param for param in marked if wanted(*param.values)])


@forms([*QUICK, "a separate loop", "writing ahead", "a cumulative sum", "Python", "Python's own loop"])
def test_the_bootstrap_filter(form):
    assert_filter_matches(smc(form.compiled, particles=40_000, draws=2000), form.exact, component=form.component)


@forms(wanted=lambda form: form.optimal)
def test_the_optimal_proposal(form):
    post = smc(form.compiled, proposal="optimal", threshold=1)
    assert_filter_matches(post, form.exact, component=form.component, smoothed=False)
    assert post.filtered.ess.mean() > smc(form.compiled, threshold=1).filtered.ess.mean()


@forms(quick=())
def test_look_ahead_and_moves(form):
    post = smc(form.compiled, particles=40_000, lookahead=True, moves=1, threshold=0.8)
    assert_filter_matches(post, form.exact, component=form.component)


@forms(quick=QUICK[:4])
@pytest.mark.parametrize("proposal", ["bootstrap", pytest.param("optimal", marks=pytest.mark.long)])
def test_particle_gibbs(form, proposal):
    options = {"particles": 8, "proposal": proposal if form.optimal else None, "draws": 4000, "warmup": 50}
    post = ppl.infer(form.compiled, method="pgibbs", chains=2, seed=1, **options)
    assert_moments(post, "x", form.exact.smoothed_mean[:, form.component], form.exact.smoothed_sd[:, form.component])


@forms(quick=(), wanted=lambda form: form.online)
@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
def test_online(form, proposal):
    streamed = [name for name in form.data if name in ("y", "u", "seen")]
    fixed = {name: values for name, values in form.data.items() if name not in streamed}
    f = ppl.Filter(form.parsed, fixed, particles=40_000, proposal=proposal if form.optimal else None, seed=1)
    for t in range(len(form.data["y"])):
        f.update({name: form.data[name][t] for name in streamed})
        mean, sd = form.exact.mean[t, form.component], form.exact.sd[:, form.component].max(0)
        assert np.all(abs(f.mean("x") - mean) < 0.1 * sd)
    assert f.log_evidence == pytest.approx(form.exact.log_evidence, abs=0.15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("m ~ Normal(0, 1)\ny ~ Normal(m, 1)", "no latent is a state"),
        ("s ~ HalfNormal(1)\n" + CHAIN + "y ~ Normal(x, s)", "s is a parameter"),
        ("k ~ DiscreteUniform(0, T - 1)\n" + CHAIN + "y ~ Normal(x[k], 1)", "a latent decides which step"),
        (CHAIN + "z ~ MvNormal(x, eye(T))\ny ~ Normal(z, 1)", "drawn at once|later step|parameter"),
    ],
)
def test_other_models_go_to_the_tempered_sampler(text, message):
    compiled = ppl.compile(ppl.parse(SERIES + text), {"y": Y})
    assert not is_state_space(compiled._program)
    with pytest.raises(ppl.Error, match=message):
        smc(compiled, algorithm="filter")


@pytest.mark.parametrize("length", [1, 2])
def test_very_short_series(length):
    assert_filter_matches(smc(AR, {"y": Y[:length]}), ar_exact(Y[:length]))
