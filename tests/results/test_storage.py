import json
import pickle
import resource
from pathlib import Path

import h5py
import numpy as np
import pytest

import ppl
from ppl.inference.infer import METHODS
from tests.runs import GROUP_DATA, assert_same_draws, fitted, groups

STORED = Path(__file__).parent / "stored"
WALK = "data y: real[T]\nx[0] ~ Normal(0, s)\nfor t in range(1, T):\n    x[t] ~ Normal(x[t - 1], s)\ny ~ Normal(x, 1)\n"
TERMS = "data y: real\nk ~ DiscreteUniform(0, 2)\nb[:k] ~ Normal(0, 1)\ny ~ Normal(sum(b), 1)"
MEAN = "data y: real[N]\nm ~ Normal(0, 1)\ny ~ Normal(m, 1)"
SHORT = {"draws": 50, "warmup": 20, "chains": 2}
KINDS = {
    "is": (MEAN, "is", {"draws": 500}),
    "rejection": (MEAN, "rejection", {"draws": 100}),
    "tempered": (MEAN, "smc", {"particles": 200}),
    "filter": ("s = 1\n" + WALK, "smc", {"particles": 200}),
    "pmmh": ("s ~ Uniform(0.5, 2)\n" + WALK, "pmmh", {"particles": 20, **SHORT}),
    "pgibbs": ("s ~ Uniform(0.5, 2)\n" + WALK, "pgibbs", {"particles": 20, **SHORT}),
    "jumps": (TERMS, "rjmcmc", SHORT),
    "list": ([MEAN, MEAN.replace("(0, 1)", "(1, 1)")], "rjmcmc", SHORT),
}


def assert_whole(back, post):
    assert type(back) is type(post)
    assert_same_draws(back, post)
    assert str(back) == str(post)
    assert (back.method, back.plan, back.warnings, back.partial) == (
        post.method,
        post.plan,
        post.warnings,
        post.partial,
    )
    assert back.summary().equals(post.summary())


def test_a_saved_result_reads_back_whole(tmp_path):
    fitted().save(tmp_path / "post.nc")
    back = ppl.read(tmp_path / "post.nc")
    assert_whole(back, fitted())
    back.save(tmp_path / "post.nc")
    assert_whole(ppl.read(tmp_path / "post.nc"), fitted())
    assert_whole(pickle.loads(pickle.dumps(fitted())), fitted())
    assert [path.name for path in tmp_path.iterdir()] == ["post.nc"]


def run_kind(kind):
    text, method, options = KINDS[kind]
    model = [ppl.parse(each) for each in text] if isinstance(text, list) else ppl.parse(text)
    return ppl.infer(model, {"y": 1.0 if kind == "jumps" else [0.5, 1.0, 0.2]}, method, seed=1, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_reads_back_whole(kind, tmp_path):
    assert KINDS[kind][1] in METHODS
    post = run_kind(kind)
    post.save(tmp_path / "post.nc")
    back = ppl.read(tmp_path / "post.nc")
    assert_whole(back, post)
    if kind in ("is", "tempered", "filter"):
        assert back.log_evidence == post.log_evidence
        assert back.log_evidence_se == post.log_evidence_se
    if kind in ("is", "tempered"):
        np.testing.assert_array_equal(back.log_weights, post.log_weights)
    if kind == "filter":
        np.testing.assert_array_equal(back.filtered.sd("x"), post.filtered.sd("x"))
    if kind == "jumps":
        assert np.isnan(back["b"]).any()
    if kind in ("jumps", "list"):
        assert back.model_probabilities().equals(post.model_probabilities())
    az = pytest.importorskip("arviz")
    name = next(name for name in ("m", "x", "k") if name in post)
    for data in (post.to_arviz(), az.from_netcdf(tmp_path / "post.nc")):
        np.testing.assert_array_equal(data.posterior[name], post[name])
    assert np.isfinite(ppl.log_likelihood(post)["y"]).all() and np.isfinite(ppl.predict(post, seed=1)["y"]).all()


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_earlier_releases_still_open(path):
    """Never write these files again: add new ones when the format changes."""
    expected, post = json.loads((STORED / "expected.json").read_text())[path.stem], ppl.read(path)
    assert post.method == expected["method"]
    for name, mean in expected["means"].items():
        np.testing.assert_allclose(post.mean(name), np.array(mean, float), rtol=1e-12)
    assert getattr(post, "log_evidence", None) == expected["log_evidence"]
    assert post.method in str(post)


def test_arviz_gets_the_conventional_groups(tmp_path):
    az = pytest.importorskip("arviz")
    post = fitted()
    more = (ppl.predict(post, seed=1), ppl.simulate(groups(), draws=10, seed=1))
    post.save(tmp_path / "post.nc", *more, log_likelihood=True)
    for data in (post.to_arviz(*more, log_likelihood=True), az.from_netcdf(tmp_path / "post.nc")):
        assert data.posterior["alpha"].dims == ("chain", "draw", "J")
        np.testing.assert_array_equal(data.posterior["alpha"].sel(J="b"), post["alpha"][..., 1])
        assert data.sample_stats["diverging"].dtype == bool and data.sample_stats["tree_depth"].dtype.kind == "i"
        assert {"lp", "energy", "step_size", "acceptance_rate", "n_steps"} <= set(data.sample_stats.data_vars)
        np.testing.assert_array_equal(data.observed_data["y"], np.array(GROUP_DATA["y"], float))
        assert list(data.constant_data["group"].values) == GROUP_DATA["group"]
        assert data.posterior_predictive["y"].dims == ("chain", "draw", "N")
        assert data.prior["mu"].shape == (1, 10) and data.prior_predictive["y"].shape == (1, 10, 7)
        assert data.log_likelihood["y"].shape == (4, 1000, 6)
        assert data.posterior.attrs["inference_library"] == "ppl"
        assert float(az.summary(data, var_names=["mu"], round_to=6)["mean"].iloc[0]) == pytest.approx(
            post.mean("mu"), abs=1e-4
        )
        assert az.loo(data).n_data_points == 6
    assert_whole(ppl.read(tmp_path / "post.nc"), post)


def test_predictions_for_other_data_have_their_own_group():
    data = fitted().to_arviz(ppl.predict(fitted(), {"group": ["a", "z"]}, seed=1))
    assert data["predictions"]["y"].shape == (4, 1000, 2)
    assert list(data["predictions_constant_data"]["group"].values) == ["a", "z"]


def test_awkward_names_and_shapes_survive(tmp_path):
    text = """
data g: label[N] of K
data J: int
chain ~ Normal(0, 1)
draw[:J] ~ Normal(0, 1)
P[:K] ~ Dirichlet(ones(K))
μ[:0] ~ Normal(0, 1)
table = eye(K)
"""
    post = ppl.simulate(ppl.parse(text), {"g": ["é/1", "<b>", "é/1"], "J": 3}, draws=5, seed=1)
    post.save(tmp_path / "ünï.nc")
    assert_whole(ppl.read(tmp_path / "ünï.nc"), post)
    prior = post.to_arviz()["prior"]
    assert prior["P"].dims == ("chain", "draw", "K", "K_2") and list(prior["K_2"].values) == ["<b>", "é/1"]
    np.testing.assert_array_equal(prior["chain_"], post["chain"])


def test_a_data_frame_has_a_row_for_each_draw():
    frame = fitted().to_dataframe()
    assert list(frame) == ["y[4]", "mu", "alpha[a]", "alpha[b]", "alpha[c]", "spread", "above"]
    assert frame.loc[(2, 17), "alpha[c]"] == fitted()["alpha"][2, 17, 2]
    assert frame["above"].dtype.kind == "i" and list(fitted().to_dataframe("mu")) == ["mu"]


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "post.nc"
    ppl.infer(groups(), method="nuts", draws=10, seed=1).save(path)
    before, post, limits = path.read_bytes(), fitted(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 3000, 200_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(ppl.Error, match="cannot save"):
                post.save(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_bad_paths_and_files_are_refused(tmp_path):
    path = tmp_path / "post.nc"
    for place in (tmp_path / "no" / "post.nc", tmp_path, 3):
        with pytest.raises(ppl.Error):
            fitted().save(place)
        with pytest.raises(ppl.Error):
            ppl.read(place)
    fitted().save(path)
    whole = path.read_bytes()
    at = whole.index(fitted()["mu"][0, :4].tobytes())
    for content in (b"", b"y\n1\n", whole[: len(whole) // 2], whole[:at] + bytes(8) + whole[at + 8 :]):
        path.write_bytes(content)
        with pytest.raises(ppl.Error, match="damaged"):
            ppl.read(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["ppl_format"] = 99
    with pytest.raises(ppl.Error, match="format 99"):
        ppl.read(path)
    with h5py.File(path, "w"):
        pass
    with pytest.raises(ppl.Error, match="not saved by ppl"):
        ppl.read(path)


@pytest.mark.parametrize("name", ["x.csv", "x.JSON", "x.html"])
def test_a_suffix_of_another_format_is_refused(tmp_path, name):
    with pytest.raises(ppl.Error, match=r"to_dataframe\(\)"):
        fitted().save(tmp_path / name)
    assert not list(tmp_path.iterdir())
