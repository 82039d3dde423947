import io
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ppl
from ppl.inference.running import driver, memory, progress, runner, stragglers
from ppl.inference.samplers import methods
from ppl.inference.settings import Settings, seed_sequence
from tests.runs import assert_same_draws, fitted, groups

CHAIN_METHODS = ["auto", "nuts", "hmc", "mala", "mh", "slice", "gibbs"]


def run(method="nuts", **arguments):
    return ppl.infer(groups(), method=method, **{"seed": 1, "draws": 200, "warmup": 150, **arguments})


@pytest.fixture
def interrupt_at(monkeypatch):
    """Makes every slice seven iterations long, and presses Ctrl-C once a chain passes an iteration."""

    def arrange(n):
        advance, pressed = runner.Runner.advance, []

        def short(self):
            end, self.end = self.end, min(self.end, self.n + 7)
            advance(self)
            self.end = end
            if self.n >= n and not pressed:
                pressed.append(n)
                signal.raise_signal(signal.SIGINT)

        monkeypatch.setattr(runner.Runner, "advance", short)

    return arrange


@pytest.mark.parametrize("workers", [1, 2, 7])
def test_draws_do_not_depend_on_the_number_of_workers(workers):
    assert_same_draws(ppl.infer(groups(), method="nuts", seed=1, workers=workers), fitted())


def test_chains_and_seeds_have_streams_of_their_own():
    assert len(np.unique([run(seed=seed)["mu"][:, -1] for seed in (1, 2, None, None)])) == 16
    np.testing.assert_array_equal(run(chains=2)["mu"], run()["mu"][:2])


def test_a_pilot_has_streams_of_its_own():
    settings = Settings("mh", seed_sequence(1), thin=5, keep=("mu",))
    pilots = [settings.pilot(10, 10, key=key) for key in (0, 1)]
    seeds = [seed for each in (settings, *pilots) for seed in each.seed.spawn(2)]
    assert len({int(seed.generate_state(1)[0]) for seed in seeds}) == 6
    assert (pilots[0].thin, pilots[0].keep, pilots[0].progress) == (1, None, False)


def test_thinning_keeps_one_draw_in_so_many():
    thinned, whole = run(draws=50, thin=4), run()
    np.testing.assert_array_equal(thinned["alpha"], whole["alpha"][:, 3::4])
    np.testing.assert_array_equal(thinned.stats["energy"], whole.stats["energy"][:, 3::4])


def test_infer_runs_from_several_threads_at_once():
    def job(seed):
        fresh = ppl.parse(f"data y: real\nm ~ Normal({seed % 3}, 1)\ny ~ Normal(m, 1)")
        return run(seed=seed), ppl.infer(fresh, {"y": 1.0}, "nuts", seed=seed, draws=100, warmup=100)

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(job, range(6)))
    for seed, pair in enumerate(together):
        for threaded, alone in zip(pair, job(seed), strict=True):
            assert_same_draws(threaded, alone)


def test_the_bar_shows_on_a_terminal_only(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setenv("TERM", "xterm")
    for stream, wanted, shown in ((Terminal(), True, True), (Terminal(), False, False), (io.StringIO(), True, False)):
        monkeypatch.setattr(sys, "stderr", stream)
        run(progress=wanted)
        assert ("nuts" in stream.getvalue()) == shown


def test_a_notebook_gets_a_line_that_is_wiped(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    run()
    *shown, wiped, last = capsys.readouterr().out.split("\r")
    assert shown[-1].startswith("nuts") and shown[-1].endswith("%") and wiped.isspace() and not last


def test_a_rescue_is_the_same_however_the_run_is_broken_up(interrupt_at, tmp_path, monkeypatch):
    def rescue(program, states):
        moved = not np.array_equal(states[0], states[1])
        states[0][:] = states[1]
        return ["Chain 0 was moved."] * moved

    def rescued(**arguments):
        return run(**{"warmup": 200, "draws": 50, **arguments})

    monkeypatch.setattr(methods, "sample", lambda *args, **_: driver.sample(*args, rescue=True))
    monkeypatch.setattr(stragglers, "rescue", rescue)
    whole = rescued()
    with ThreadPoolExecutor(2) as pool:
        others = [rescued(executor=pool), ppl.extend(rescued(draws=20), 30)]
    for n in (-190, stragglers.meeting(200, 4), -100):
        interrupt_at(n)
        with pytest.raises(KeyboardInterrupt):
            rescued(checkpoint=tmp_path / "run", workers=1)
    for other in (*others, rescued(checkpoint=tmp_path / "run")):
        assert_same_draws(other, whole)
        assert other.plan == whole.plan and other.plan.count("Chain 0 was moved.") == 1
    assert "Chain 0 was moved." not in rescued(init={"mu": 0}).plan


@pytest.mark.parametrize("method", CHAIN_METHODS)
def test_an_extended_run_is_an_unbroken_one(method):
    first = run(method, draws=70, thin=2)
    before = first["mu"].copy()
    assert_same_draws(ppl.extend(ppl.extend(first, 30)), run(method, thin=2))
    assert_same_draws(ppl.extend(first, 130), run(method, thin=2))
    np.testing.assert_array_equal(first["mu"], before)


def test_ctrl_c_returns_the_draws_so_far(interrupt_at, tmp_path):
    whole = run(thin=3)
    interrupt_at(100)
    with pytest.warns(ppl.InferenceWarning) as caught:
        post = run(thin=3, workers=1)
    count = post["mu"].shape[1]
    assert post.partial and 25 < count < 40 and "partial" in str(post) and "interrupted" in str(caught[0].message)
    np.testing.assert_array_equal(post["alpha"], whole["alpha"][:, :count])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    post.save(tmp_path / "post.nc")
    assert ppl.read(tmp_path / "post.nc").partial
    finished = ppl.extend(post)
    assert not finished.partial
    assert_same_draws(finished, whole)


@pytest.mark.parametrize("method", CHAIN_METHODS)
def test_ctrl_c_in_warm_up_is_raised_and_the_checkpoint_goes_on(method, interrupt_at, tmp_path):
    whole = run(method)
    interrupt_at(-80)
    with pytest.raises(KeyboardInterrupt):
        run(method, checkpoint=tmp_path / "run", workers=1)
    assert_same_draws(run(method, checkpoint=tmp_path / "run"), whole)


def test_a_run_goes_on_until_its_target():
    post = run("mh", target_ess=500)
    table = post.summary("mu", "alpha", "y")
    assert 500 <= table[["ess_bulk", "ess_tail"]].min().min() < 1500
    assert post["mu"].shape[1] > 200
    assert_same_draws(post, run("mh", draws=post["mu"].shape[1]))
    assert_same_draws(ppl.extend(run("mh"), target_ess=500), post)
    assert run(target_ess=10)["mu"].shape == (4, 200)


def test_a_target_out_of_reach_stops_at_max_draws():
    post = run("mh", target_ess=1e6, max_draws=333)
    assert post["mu"].shape == (4, 333) and "max_draws=333" in post.warnings[0]


def test_keep_stores_only_some_variables(monkeypatch):
    monkeypatch.setattr(runner, "_BUFFER_FLOATS", 50)
    kept, whole = run(keep=["spread", "above", "y"], thin=2), run(thin=2)
    assert set(kept) == {"spread", "above", "y"} and kept._call.runners[0].rows.shape == (200, 9)
    for name in kept:
        np.testing.assert_array_equal(kept[name], whole[name], strict=True)
    assert_same_draws(ppl.extend(run(keep="mu", draws=100)), run(keep="mu"))
    with pytest.raises(ppl.Error, match="no draws of the latent"):
        ppl.predict(kept)


def test_draws_that_cannot_fit_are_refused_before_the_run(monkeypatch):
    assert 0 < memory.available() < np.inf
    with pytest.raises(ppl.Error, match=r"(?s)GB are needed.*thin=.*keep="):
        run(draws=10**12)
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    wide = ppl.compile(ppl.parse("x[:5000] ~ Normal(0, 1)\ntotal = sum(x)"))
    with pytest.raises(ppl.Error, match="would not fit"):
        ppl.infer(wide, method="gibbs")
    assert ppl.infer(wide, method="gibbs", warmup=0, keep="total")["total"].shape == (4, 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 10**400}, "draws must be a whole number"),
        ({"thin": 1.5}, "thin must be"),
        ({"chains": "4"}, "chains must be"),
        ({"warmup": float("nan")}, "warmup must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"checkpont": "x"}, "Did you mean 'checkpoint'"),
        ({"keep": ["alpah"]}, "Did you mean 'alpha'"),
        ({"keep": []}, "one or more"),
        ({"max_draws": 5}, "target_ess"),
        ({"target_ess": 0}, "target_ess must be"),
        ({"executor": 4}, "workers="),
        ({"checkpoint": True}, "must be the path"),
        ({"method": "is", "checkpoint": "x"}, "no Markov chains"),
        ({"init": [{}]}, "one for each chain"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ppl.Error, match=message):
        run(**arguments)


def test_only_chains_can_be_extended():
    with pytest.raises(ppl.Error, match="checkpoint="):
        ppl.extend(ppl.simulate(groups(), draws=5))
