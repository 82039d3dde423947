"""Latents that are drawn together, and discrete ones that are weighed."""

import numpy as np
import pytest

from ppl.compiler.conditionals.sparse import eliminate
from ppl.inference.settings import streams
from ppl.runtime.gaussian import polya_gamma
from tests.inference.gibbs.harness import SIGMAS, Held

RNG = np.random.default_rng(0)
SERIES = {"y": RNG.normal(size=30).cumsum()}
GROUPS = {"y": RNG.normal(size=60), "u": RNG.normal(size=60), "g": RNG.integers(20, size=60), "h": np.arange(60) % 4}
GROUPED = "data y: real[N]; data u: real[N]; data g: int[N]; data h: int[N]; "
WALK = "data y: real[T]; x[0] ~ Normal(0, 5); for t in range(1, T):\n    x[t] ~ Normal(0.9 * x[t - 1], 0.5); "


def gaussian(shape, text, data, names=("x",), **state):
    return pytest.param(shape, text, data, names, state, id=text.replace("\n", " ")[-70:])


GAUSSIAN = [
    gaussian(
        "dense",
        "data X: real[N, K]; data y: real[N]; a ~ Flat(); x[:K] ~ Normal(1, 3); y ~ Normal(a + X @ x, 0.7)",
        {"X": RNG.normal(size=(40, 15)) + 1, "y": RNG.normal(size=40)},
        ("a", "x"),
    ),
    gaussian(
        "dense",
        "data X: real[N, K]; data y: real[N]; x[:K] ~ Normal(0, 3); y ~ Normal(X @ x, 1 + y**2)",
        {"X": RNG.normal(size=(700, 13)), "y": RNG.normal(size=700)},
    ),
    gaussian(
        "dense",
        "data X: real[N, K]; data y: real[N]; z[:K] ~ Bernoulli(0.5); x[:K] ~ Normal(0, 3); y ~ Normal(X @ (z * x), 1)",
        {"X": RNG.normal(size=(9, 4)), "y": RNG.normal(size=9)},
        z=[1, 0, 1, 1],
    ),
    gaussian("banded", WALK + "y ~ Normal(x, 1)", SERIES),
    gaussian("banded", WALK + "y ~ Normal(x, 1)", {"y": np.where(np.arange(30) % 4, SERIES["y"], np.nan)}),
    gaussian(
        "banded",
        "data y: real[T]; x[:T] ~ Flat(); factor -4 * (x[2:] - 2 * x[1:T - 1] + x[:T - 2])**2; y ~ Normal(x, 1)",
        SERIES,
    ),
    gaussian(
        "banded",
        "data y: real[T]; A = [[1, 0.3], [0, 0.8]]; x[0] ~ MvNormal(0, eye(2)); for t in range(1, T):\n"
        "    x[t] ~ MvNormal(A @ x[t - 1], [[1, 0.2], [0.2, 0.5]]); y ~ Normal(x[:, 0], 1)",
        SERIES,
    ),
    gaussian("sparse", WALK + "a ~ Normal(0, 9); y ~ Normal(a + x, 1)", SERIES, ("x", "a")),
    gaussian(
        "sparse",
        GROUPED + "m ~ Normal(0, 5); s ~ HalfNormal(1); x[:20] ~ Normal(m, s); c[:4] ~ Normal(0, 1); b ~ Flat(); "
        "y ~ Normal(x[g] + c[h] + b * u, 2 * s)",
        GROUPS,
        ("m", "x", "c", "b"),
    ),
    gaussian(
        "sparse",
        "data y: real[H, W]; x[:H, :W] ~ Flat(); factor -(x[1:] - x[:H - 1])**2; "
        "factor -(x[:, 1:] - x[:, :W - 1])**2; y ~ Normal(x, 1)",
        {"y": RNG.normal(size=(6, 7))},
    ),
    gaussian(
        "dense",
        GROUPED + "z[:N] ~ Bernoulli(0.5); x[:2, :2] ~ Normal(0, 2); y ~ Normal(x[z, 0] + x[z, 1] * u, 1)",
        GROUPS,
        z=np.arange(60) % 3 == 0,
    ),
    gaussian(
        "banded",
        GROUPED + "z[:N] ~ DiscreteUniform(0, 11); x[:12, :2] ~ Normal(0, 2); y ~ Normal(x[z, 0] + x[z, 1] * u, 1)",
        GROUPS,
        z=np.arange(60) % 11,
    ),
    gaussian(
        "sparse",
        GROUPED + "z[:N] ~ DiscreteUniform(0, 24); x[:25] ~ Normal(0, 2); b ~ Flat(); y ~ Normal(x[z] + b * u, 1)",
        GROUPS,
        ("x", "b"),
        z=np.arange(60) % 23,
    ),
    gaussian(
        "sparse",
        GROUPED + "X = g[:, None] == arange(20); x[:20] ~ Normal(0, 2); b ~ Flat(); y ~ Normal(X @ x + b * u, 1)",
        GROUPS,
        ("x", "b"),
    ),
    gaussian(
        "dense",
        GROUPED + "x[:4] ~ Normal(0, 2); for i in range(N):\n    y[i] ~ Normal(sum(x[:h[i] + 1]), 1)",
        GROUPS,
    ),
]


@pytest.mark.parametrize(("shape", "text", "data", "names", "state"), GAUSSIAN)
def test_a_gaussian_block_draws_independently_from_the_joint_conditional(shape, text, data, names, state):
    model = Held(text, data, state, names)
    assert len(model.sweep.describe()) == 1 and f"{shape} Cholesky" in model.how
    places = [place for _, place in model.places]
    steps = np.eye(len(model.vector))[places]
    origin, single = model.log_joints(model.vector[None]), model.log_joints(model.vector + steps)
    precision = single + single[:, None] - origin - model.log_joints(model.vector + steps + steps[:, None])
    mean = model.vector[places] + np.linalg.solve(precision, single - origin + np.diag(precision) / 2)
    states = model.draws(4000)
    model.assert_printed_formulas_match_the_log_joint(states)
    white = (states[:, places] - mean) @ np.linalg.cholesky(precision)
    error, identity = 5.5 / np.sqrt(len(white)), np.eye(len(places))  # over a thousand entries are compared
    assert np.abs(white.mean(axis=0)).max() < error
    assert (np.abs(white.T @ white / len(white) - identity) < error * np.sqrt(1 + identity)).all()
    assert np.abs((white[1:] * white[:-1]).mean(axis=0)).max() < error


@pytest.mark.parametrize("shape", [(3000, 1), (50, 60)])
def test_a_large_pattern_holds_all_of_its_fill(shape):
    grid = np.arange(3000).reshape(shape)
    a = np.concatenate([grid[1:].ravel(), grid[:, 1:].ravel(), grid.ravel()])
    b = np.concatenate([grid[:-1].ravel(), grid[:, :-1].ravel(), np.full(3000, 3000)])
    pattern = eliminate(3001, a, b, 1e8)
    assert sorted(pattern.rank) == list(range(3001)) and len(pattern.rows) < 25 * 3000
    assert (pattern.rows[pattern.slots(a, b)] == np.maximum(pattern.rank[a], pattern.rank[b])).all()
    columns = [rows.tolist() for rows in np.split(pattern.rows, pattern.starts[1:-1])]
    assert all(rows[0] == n and set(rows[1:]) <= set(columns[rows[1]]) for n, rows in enumerate(columns[:-1]))
    assert eliminate(3001, a, b, 1e4) is None


def test_crossed_effects_too_large_for_one_block_are_each_drawn_with_the_intercept(monkeypatch):
    monkeypatch.setattr("ppl.compiler.conditionals.gaussian._LARGEST_DENSE", 100)
    data = {"g": np.arange(3600) // 60, "h": np.arange(3600) % 60, "y": np.sin(np.arange(3600))}
    text = "data y: real[N]; data g: int[N]; data h: int[N]; m ~ Normal(0, 1); a[:60] ~ Normal(0, 1); "
    model = Held(text + "b[:60] ~ Normal(0, 1); y ~ Normal(m + a[g] + b[h], 1)", data, names=("m", "a", "b"))
    assert [names for names, _ in model.sweep.describe()] == [("m", "a"), ("m", "b")]
    m = model.draws(3000, thin=3)[:, 0]
    assert abs(m.var() - 1 / 31) < SIGMAS * np.sqrt(2 / len(m)) / 31  # against the two means, of variance 1 / 60 each


def test_correlated_coefficients_with_no_closed_form_are_sliced_along_learnt_directions():
    data = {"u": np.linspace(8, 12, 20), "k": np.arange(20) // 4}
    model = Held("data u: real[N]; data k: int[N]; x[:2] ~ Normal(0, 10); k ~ Poisson(exp(x[0] + x[1] * u))", data)
    assert "directions" in model.how
    slope = model.assert_draws_follow_the_log_joint(thin=3)[:, 1]
    assert np.corrcoef(slope[1:], slope[:-1])[0, 1] < 0.5  # one at a time, it is above 0.9


def test_latents_that_multiply_each_other_are_not_one_block():
    model = Held(GROUPED + "a ~ Normal(1, 1); x ~ Normal(1, 1); y[:3] ~ Normal(a * x, 1)", GROUPS, names=("a", "x"))
    assert [names for names, _ in model.sweep.describe()] == [("a",), ("x",)]
    model.assert_draws_follow_the_log_joint(thin=10)


def test_a_block_with_no_cholesky_factor_still_moves_along_what_is_identified():
    model = Held(GROUPED + "x[:2] ~ Flat(); y ~ Normal(x[0] + x[1], 1)", GROUPS)
    total = model.draws(4000).sum(axis=1)
    assert abs(total.mean() - GROUPS["y"].mean()) < SIGMAS / np.sqrt(60 * len(total))


TRIALS = {
    "u": [-1.5, -0.5, 0, 0.7, 1.2, 2],
    "b": [0, 1, 0, 1, 1, 1],
    "k": [1, 0, 4, 9, 30, 2],
    "n": [9, 0, 7, 20, 40, 2],
}
LOGISTIC = "data u: real[N]; data b: int[N]; data k: int[N]; data n: int[N]; x[:2] ~ Normal(0, 3); "


@pytest.mark.parametrize(
    "child",
    [
        "b ~ Bernoulli(logit=x[0] + x[1] * u)",
        "b ~ Bernoulli(expit(x[0] + x[1] * u - 1))",
        "k ~ Binomial(n, logit=x[0] + x[1] * u); u ~ Normal(x[1], 4)",
        "k ~ NegativeBinomial(3, expit(x[0] + x[1] * u))",
        "k ~ Binomial(1000 * n, logit=x[0] + x[1] * u - 6)",
    ],
)
def test_logistic_regressions_get_polya_gamma_blocks(child):
    model = Held(LOGISTIC + child, TRIALS)
    assert "Pólya-Gamma" in model.how
    model.assert_draws_follow_the_log_joint(thin=10)


@pytest.mark.parametrize("trials", [1, 5, 13, 2000])
@pytest.mark.parametrize("eta", [0, 0.01, 1.5, -3.2, 12, 300])
def test_polya_gamma_draws_have_the_right_laplace_transform(trials, eta):
    stream = streams(np.random.SeedSequence(1))[0]
    draws = np.array([polya_gamma(stream, trials, eta) for _ in range(6000)])
    for t in np.array([0.1, 1, 3]) / draws.mean():
        half = abs(eta) / 2, np.sqrt(eta**2 / 4 + t / 2)
        exact = np.exp(trials * (np.logaddexp(half[0], -half[0]) - np.logaddexp(half[1], -half[1])))
        values = np.exp(-t * draws)
        assert abs(values.mean() - exact) < SIGMAS * values.std() / np.sqrt(len(values))


HIDDEN = "data y: real[T]; data P: real[K, K]; x[0] ~ Categorical(P[0]); for t in range(1, T):\n"
OBSERVED = "; y ~ Normal(x, 0.8)"
MOVES = {"y": [0.2, 1.9, 0.7, 1.4], "P": [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.1, 0.6]]}
ONE_WAY = [[0.6, 0.4, 0], [0, 0.5, 0.5], [0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "data"),
    [
        (HIDDEN + "    x[t] ~ Categorical(P[x[t - 1]])" + OBSERVED, MOVES),
        (HIDDEN + "    x[t] ~ Categorical(P[x[t - 1]])" + OBSERVED, MOVES | {"P": ONE_WAY}),
        (HIDDEN + "    x[t] ~ Categorical(logits=P[x[t - 1]] * y[t - 1] * 3)" + OBSERVED, MOVES),
        (HIDDEN + "    x[t] ~ Categorical(P[0])\n    require x[t] >= x[t - 1] - (t == 2)" + OBSERVED, MOVES),
        (HIDDEN + "    x[t] ~ Categorical(P[x[t - 1]] if t != 2 else P[1])" + OBSERVED, MOVES),
        ("x[:2, :3] ~ Bernoulli(0.3); factor [[1], [-2]] * (x[:, 1:] == x[:, :2])", {}),
        ("x[:3, :2] ~ DiscreteUniform(-1, 0); factor x[1:] * (1 + x[:2])", {}),
    ],
)
def test_a_discrete_chain_is_drawn_whole(text, data):
    model = Held(text, data)
    assert "forward filtering" in model.how
    model.assert_frequencies_match()


def test_the_forward_filter_keeps_a_state_whose_weight_underflows():
    text = HIDDEN + "    x[t] ~ Categorical(P[x[t - 1]]); y ~ Normal(60 * x, 1)"
    model = Held(text, {"y": [60, 0, 30], "P": [[0.5, 0.5], [0, 1]]})  # either 60 sds now, or 60 sds later
    model.assert_frequencies_match()


def test_a_long_chain_does_not_underflow():
    y = np.repeat([0.0, 20.0], 1000)
    model = Held(
        HIDDEN + "    x[t] ~ Categorical(P[x[t - 1]]); y ~ Normal(20 * x, 1)", {"y": y, "P": [[0.999, 0.001]] * 2}
    )
    assert (model.draws(3) == y / 20).all()


@pytest.mark.parametrize(
    ("how", "text", "state"),
    [
        ("all 36", "x ~ DiscreteUniform(1, 6); z ~ Binomial(5, 0.3); require x + z == 7", {"x": 4, "z": 3}),
        ("all 8", "x[:2] ~ Bernoulli(0.2); z ~ Bernoulli(0.9 if x[0] or x[1] else 0)", {}),
        ("all 4", "x ~ Bernoulli(0.2); z ~ Bernoulli(0.6); factor log(x != z)", {"x": 1}),
        ("their 4", "x[:3] ~ Bernoulli(0.3); z[:3] ~ Bernoulli(0.6); require x + z == 1", {"x": [1, 1, 1]}),
    ],
)
def test_a_small_tied_set_is_enumerated_jointly(how, text, state):
    model = Held(text, state=state, names=("x", "z"))
    assert how in model.how
    model.assert_frequencies_match()


def test_latent_counts_with_a_fixed_total_are_enumerated_jointly():
    model = Held("x ~ Multinomial(4, [0.2, 0.3, 0.5]); factor x[0] * x[1] / 2", state={"x": [2, 1, 1]})
    model.assert_frequencies_match()


def test_counts_tied_with_unequal_weights_move_by_unequal_steps():
    model = Held(
        "x ~ Poisson(5); z ~ Poisson(3); require 2 * x + 3 * z == 11", state={"x": 1, "z": 3}, names=("x", "z")
    )
    high, odds = model.draws(2000, thin=500)[:, 0] == 4, (5**4 / 24 * 3) / (5 * 3**3 / 6)
    assert abs(high.mean() - odds / (1 + odds)) < SIGMAS * 0.5 / np.sqrt(len(high))


def test_a_logit_far_out_does_not_creep():
    model = Held("data b: int[N]; x ~ Normal(0, 100); b ~ Bernoulli(logit=x)", {"b": [0] * 12})
    draws = model.assert_draws_follow_the_log_joint(thin=5, count=3000)[:, 0]
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] < 0.2


@pytest.mark.parametrize("total", ["sum(x) == 45", "45 <= sum(x) < 46"])
def test_a_large_tied_set_moves_in_pairs(total):
    model = Held(f"x[:30] ~ Poisson(1 + arange(30) % 2); require {total}", state={"x": [45] + [0] * 29})
    assert "pairs" in model.how
    states = model.draws(2000, thin=5)
    assert (states.sum(axis=1) == 45).all()
    odd = states[:, 1::2].sum(axis=1)  # Binomial(45, 2 / 3)
    assert abs(odd.mean() - 30) < SIGMAS * np.sqrt(10 / len(odd))


COUNTS = {"y": np.concatenate([RNG.poisson(3, 12), RNG.poisson(2, 13)])}
CHANGE = "data y: int[T]; x ~ DiscreteUniform(0, T - 1); "


@pytest.mark.parametrize(
    "child",
    [
        "for t in range(T):\n    y[t] ~ Poisson(3 if t <= x else 2)",
        "y ~ Poisson(where(arange(T) < x, 3, 2))",
        "rate = [3, 2]; y ~ Poisson(rate[arange(T) >= x])",
        "y[:x] ~ Poisson(3); y[x:] ~ Poisson(2)",
        "y ~ Poisson(exp(1 - 0.4 * (1851.5 + arange(T) > 1851 + x)))",
        "year = arange(T)**1.5 // 3; y ~ Poisson(where(year < year[x], 3, 2))",
        "year = arange(T)**1.5 // 3; y ~ Poisson(where(year[x] < year, 2, 3))",
        "y ~ Poisson(where(arange(T) <= 0.7 * x, 3, 2))",
        "y ~ Binomial(where(arange(T) < x, 9, 4), 0.4)",
        "y ~ Normal(3 - 0.1 * maximum(arange(T) - x, 0), 1.5)",
        "z ~ DiscreteUniform(0, T); for t in range(T):\n    y[t] ~ Poisson(3 if t < x else 2 if t < z else 1)",
    ],
)
def test_every_value_of_a_change_point_is_weighed_in_one_pass(child):
    model = Held(CHANGE + child, COUNTS, {"x": 24} | ({"z": 20} if "z ~" in child else {}))
    assert "in one pass" in model.how and model.sweep.updates[0].one_pass
    model.assert_frequencies_match()


def test_each_of_several_change_points_is_weighed_in_one_pass():
    text = "data y: int[T]; x[:2] ~ DiscreteUniform(0, 11); require x[0] < x[1]; rate = [3, 5, 2]; "
    model = Held(text + "for t in range(T):\n    y[t] ~ Poisson(rate[sum(t >= x)])", COUNTS, {"x": [2, 7]})
    assert "in one pass" in model.how
    model.assert_draws_follow_the_log_joint(thin=8)


@pytest.mark.parametrize("values", [2, 3, 12])
def test_labels_are_weighed_element_by_element(values):
    model = Held(f"data y: real[N]; x[:N] ~ Binomial({values - 1}, 0.4); y ~ Normal(x, 1)", {"y": np.arange(11) / 4})
    assert f"its {values} values" in model.how
    model.assert_draws_follow_the_log_joint()


IMAGE = (
    "data y: real[H, W]; x[:H, :W] ~ Bernoulli(0.5); s = 2 * x - 1; "
    "factor 0.3 * (sum(s[1:] * s[:H - 1]) + sum(s[:, 1:] * s[:, :W - 1])); y ~ Normal(s, 1.5)"
)


@pytest.mark.parametrize("scan", ["deterministic", "random"])
def test_pixels_are_updated_from_their_neighbours(scan):
    model = Held(IMAGE, {"y": RNG.normal(size=(3, 11))}, scan=scan)
    assert "its 2 values" in model.how
    model.assert_draws_follow_the_log_joint(thin=10)


def test_sites_of_a_graph_are_updated_from_their_edges():
    edges = {"a": [*range(14), 3, 5, 5], "b": [*range(1, 14), 0, 9, 5, 6]}
    model = Held(
        "data a: int[E]; data b: int[E]; x[:14] ~ Categorical([0.5, 0.3, 0.2]); factor 0.7 * (x[a] == x[b])", edges
    )
    assert "its 3 values" in model.how
    model.assert_draws_follow_the_log_joint(thin=8)


@pytest.mark.parametrize(
    ("text", "scan"),
    [
        ("x[:K] ~ Laplace(0, 1); y ~ Normal(X @ x, 1)", "deterministic"),
        ("x[:K] ~ HalfNormal(1); y ~ Normal(X[:, 1:] @ x[1:] - x[0], 1)", "random"),
        ("x[:K] ~ Normal(0, 1); factor y * (X @ x) - exp(X @ x / 3)", "deterministic"),
        ("x[:K] ~ Bernoulli(0.4); y ~ Normal(X @ (0.3 * x), 1)", "deterministic"),
    ],
)
def test_coefficients_are_updated_one_by_one_from_a_running_predictor(text, scan):
    data = {"X": np.random.default_rng(1).normal(size=(9, 6)), "y": np.linspace(-1, 1, 9)}
    Held("data X: real[N, K]; data y: real[N]; " + text, data, scan=scan).assert_draws_follow_the_log_joint(thin=15)
