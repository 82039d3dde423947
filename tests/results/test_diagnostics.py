import numpy as np
import pytest
from rich.cells import cell_len

import ppl
from ppl.results import diagnostics
from ppl.results.advice import Watched, advise
from ppl.results.posterior import Posterior, Variable
from ppl.results.table import Table
from tests.exact import assert_moments
from tests.runs import fitted, groups, output_of, python


def autoregression(rho, chains=4, draws=1000, seed=0):
    x = np.random.default_rng(seed).normal(size=(chains, draws))
    for t in range(1, draws):
        x[:, t] = rho * x[:, t - 1] + np.sqrt(1 - rho**2) * x[:, t]
    return x


def result(**series):
    variables = {name: Variable((), (), "latent", x.copy) for name, x in series.items()}
    return Posterior(variables, next(iter(series.values())).shape, "mh", {})


def warnings_about(x):
    """With healthy series beside it, among which the screen must find it."""
    series = {f"fine{n}": autoregression(0.0, *x.shape, seed=100 + n) for n in range(12)} | {"x": x}
    post = result(**series)
    watched = Watched.of([(name, np.array([n]), np.array([0])) for n, name in enumerate(series)])
    advise(post, np.stack(list(series.values()), axis=2), watched)
    return post.warnings


SERIES = {
    "independent": autoregression(0.0),
    "antithetic": autoregression(-0.6),
    "slow": autoregression(0.9),
    "very slow": autoregression(0.995),
    "odd length": autoregression(0.5, 3, 101),
    "short": autoregression(0.3, 2, 9),
    "heavy tails": np.tan(np.pi * (np.random.default_rng(1).random((4, 500)) - 0.5)),
    "ties": np.floor(autoregression(0.7)),
    "one chain apart": autoregression(0.2) + np.array([[0], [0], [0], [1.0]]),
    "one chain wide": autoregression(0.2) * np.array([[1], [1], [1], [3.0]]),
    "tiny": 1e-8 * autoregression(0.5),
}


@pytest.mark.parametrize("name", SERIES)
def test_summary_agrees_with_arviz(name):
    az = pytest.importorskip("arviz")
    x = SERIES[name]
    row, data = result(x=x).summary().loc["x"], result(x=x).to_arviz()
    expected = {
        "mean": x.mean(),
        "sd": x.std(ddof=1),
        **{f"q{q}": np.quantile(x, q / 100) for q in (5, 50, 95)},
        "mcse": az.mcse(data, method="mean")["x"],
        "ess_bulk": az.ess(data, method="bulk")["x"],
        "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95))["x"],
        "r_hat": az.rhat(data)["x"],
    }
    assert row.to_dict() == pytest.approx({key: float(value) for key, value in expected.items()}, rel=1e-6, abs=0)


def test_effective_size_of_an_autoregression_is_the_textbook_one():
    ess = diagnostics.ess_bulk(autoregression(0.6, 4, 20_000)[None])
    assert ess == pytest.approx(80_000 * 0.4 / 1.6, rel=0.1)


def test_elements_that_sometimes_exist_are_estimated_where_they_do():
    x = np.where(autoregression(0.0, seed=5) > 0, 3 + autoregression(0.0), np.nan)
    post = result(x=x, never=np.full(x.shape, np.nan))
    assert_moments(post, "x", 3, 1)
    assert post.mcse("x") == pytest.approx(1 / np.sqrt(2000), rel=0.15)
    assert post.summary().loc["x", "q50"] == pytest.approx(np.nanmedian(x))
    assert post.summary().loc["never"].isna().all()


def test_the_helper_for_exact_answers_can_fail():
    post = result(x=autoregression(0.0))
    for mean, sd in ((0.15, 1), (0, 1.15)):
        with pytest.raises(AssertionError, match="exactly"):
            assert_moments(post, "x", mean, sd)
    with pytest.raises(AssertionError, match="worth fewer"):
        assert_moments(result(x=autoregression(0.999)), "x", 0)


@pytest.mark.parametrize("name", ["independent", "antithetic", "tiny", "ties", "heavy tails"])
def test_healthy_chains_get_no_warning(name):
    assert warnings_about(SERIES[name]) == []


@pytest.mark.parametrize(
    "x",
    [
        SERIES["one chain apart"],
        SERIES["one chain wide"],
        SERIES["heavy tails"] + np.array([[0], [0], [0], [2.0]]),
        autoregression(0.0) + np.linspace(0, 1.5, 1000),
        np.repeat([[0.0], [0], [0], [1]], 1000, axis=1),
    ],
)
def test_chains_that_disagree_are_named(x):
    assert any("R-hat" in message and "for x," in message and "Try" in message for message in warnings_about(x))


def test_a_nearly_constant_label_gets_no_warning():
    """One chain leaves the usual value once, for 45 draws."""
    x = np.zeros((4, 1000))
    x[2, 100:145] = 1
    assert diagnostics.r_hat(x[None]) > 1.01 and diagnostics.ess_bulk(x[None]) < 400
    assert warnings_about(x) == warnings_about(1 - x) == []
    x[2, 100:400] = 1
    assert len(warnings_about(x)) == 2


def test_swapped_labels_get_one_warning_that_says_so():
    text = "data y: real[N]\nmu[:2] ~ Normal(0, 10)\nz[:N] ~ Bernoulli(0.5)\ny ~ Normal(mu[z], 1)"
    mixture = ppl.compile(ppl.parse(text), {"y": np.repeat([-8.0, 8.0], 10)})
    one, other = ({"mu": [-8 * sign, 8 * sign], "z": np.repeat([sign < 0, sign > 0], 10)} for sign in (1, -1))
    (message,) = ppl.infer(mixture, method="gibbs", init=[one, other] * 2, seed=1).warnings
    assert "mu in different orders" in message and "z[" not in message
    assert ppl.infer(mixture, method="gibbs", init=one, seed=1).warnings == []


def test_a_small_mean_that_is_known_well_is_printed_in_full():
    table = Table(["mean", "sd", "mcse"])
    table.add(["rare"], {"mean": np.array([9.87e-10]), "sd": np.array([3.1e-5]), "mcse": np.array([2.2e-11])})
    assert "9.870e-10" in str(table)


def test_what_another_method_would_give_names_that_method():
    assert not hasattr(fitted(), "log_evidence") and not hasattr(fitted(), "anything")
    with pytest.raises(ppl.Error, match="smc"):
        fitted().log_evidence  # noqa: B018
    assert list(fitted().summary(["mu", "spread"]).index) == ["mu", "spread"]


def test_labels_stay_text_and_line_up():
    labels = ["\x1b[2J", "two\nlines", "東京"]
    post = ppl.simulate(ppl.parse("data g: label[N] of J\na[:J] ~ Normal(0, 1)"), {"g": labels}, seed=1)
    _, *lines = str(post).splitlines()
    assert len(lines) == 4 and "\x1b" not in str(post)
    assert len({cell_len(line) for line in lines}) == 1


def test_slow_chains_and_slow_tails_are_named():
    slow = autoregression(0.99)
    sticky_tail = np.where(slow > 1.5, 5 + slow, autoregression(0.0, seed=3))
    for x in (SERIES["slow"], sticky_tail):
        assert any("ESS" in message and "for x;" in message for message in warnings_about(x))


def test_warnings_follow_the_exact_diagnostics_near_the_limits():
    for seed, rho in enumerate(np.linspace(0.7, 0.9, 24)):
        x = autoregression(rho, seed=seed)
        row, found = result(x=x).summary().loc["x"], " ".join(warnings_about(x))
        assert ("ESS" in found) == (min(row.ess_bulk, row.ess_tail) < 400)
        assert ("R-hat" in found) == (row.r_hat > 1.01) or abs(row.r_hat - 1.01) < 0.002


def test_divergences_are_counted_with_what_to_try():
    funnel = ppl.parse("v ~ Normal(0, 3)\nx[:3] ~ Normal(0, exp(v))")
    with pytest.warns(ppl.InferenceWarning) as caught:
        post = ppl.infer(funnel, method="nuts", seed=1, step_size=1.0, draws=300, warmup=50)
    assert f"{post.stats['diverging'].sum():.0f} of 1200 transitions diverged" in post.warnings[0]
    assert "non-centred" in post.warnings[0]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("draws", [1, 3, 4, 5, 21])
def test_very_short_runs_print_and_warn(draws):
    post = ppl.infer(groups(), method="nuts", draws=draws, warmup=20, chains=1, seed=1)
    assert "alpha[c]" in str(post)
    assert post.warnings


def test_printed_summary_has_labels_and_imputed_values():
    text = str(fitted())
    assert "4 chains of 1,000 draws" in text and "alpha[b]" in text and "y[4]" in text and "y[3]" not in text
    assert "Imputed: 1 of 7 values of y." in text and "Warning" not in text


def test_printing_imports_nothing_heavy():
    code = "import sys; from tests.runs import fitted; print(fitted()); print('modules', *sys.modules)"
    modules = output_of(python(code)).split("modules")[1].split()
    assert "numpy" in modules
    assert not {"pandas", "scipy.stats", "xarray", "matplotlib", "arviz", "h5py", "dask"} & set(modules)
