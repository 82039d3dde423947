import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import ppl
from ppl.inference.running import runner
from tests.runs import GROUP_DATA, GROUPS, assert_same_draws, groups, output_of, python

LONG = {"method": "nuts", "draws": 100, "thin": 600, "warmup": 20_000, "chains": 2, "seed": 3}
SAVING_OFTEN = f"""
import sys, ppl
from ppl.inference.running import checkpoint
from ppl.inference.running import runner
from tests.runs import groups
advance, save, unsaved = runner.Runner.advance, checkpoint.Checkpoint.save, []
def briefly(self):
    end, self.end = self.end, min(self.end, self.n + 433)
    advance(self)
    self.end = end
    unsaved.append(self)
runner.Runner.advance = briefly
checkpoint.Checkpoint.due = property(lambda self: bool(unsaved))
checkpoint.Checkpoint.save = lambda self, runners: (save(self, runners), unsaved.clear())
ppl.infer(groups(), checkpoint=sys.argv[1], workers=1, **{LONG})
"""


def run(path, model=None, data=None, **arguments):
    arguments = {"method": "nuts", "seed": 1, "draws": 100, "warmup": 100, **arguments}
    return ppl.infer(model or groups(), data, checkpoint=path, **arguments)


def kill_after_saves(process, path, saves):
    seen = set()
    while len(seen) <= saves and process.poll() is None:
        seen |= {path.stat().st_mtime_ns} if path.exists() else set()
        time.sleep(0.001)
    process.kill()
    errors = process.communicate()[1]
    assert process.returncode in (0, -signal.SIGKILL), errors
    return process.returncode


@pytest.mark.parametrize("kills", [2, pytest.param(12, marks=pytest.mark.long)])
def test_after_kill_9_the_same_call_gives_the_same_draws(kills, tmp_path):
    """The run saves every few hundred iterations, so kills fall inside writes too."""
    path, whole = tmp_path / "run.checkpoint", ppl.infer(groups(), **LONG)
    for number in range(kills):
        status = kill_after_saves(python(SAVING_OFTEN, path, PYTHONHASHSEED=number), path, 12 // kills + number % 3)
        assert status or number  # the first kill, at least, came before the end
    assert_same_draws(ppl.infer(groups(), checkpoint=path, **LONG), whole)
    assert list(tmp_path.iterdir()) == [path]


def test_a_finished_run_is_read_and_not_repeated(tmp_path, monkeypatch):
    first = run(tmp_path / "run")
    monkeypatch.setattr(runner.Runner, "advance", None)
    assert_same_draws(run(tmp_path / "run"), first)


def test_more_draws_extend_a_checkpoint_and_fewer_leave_it(tmp_path):
    path = tmp_path / "run"
    run(path, draws=30)
    assert_same_draws(run(path, workers=1), run(None))
    before = path.read_bytes()
    assert_same_draws(run(path, draws=40), run(None, draws=40))
    assert path.read_bytes() == before
    assert_same_draws(run(path, target_ess=600), run(None, target_ess=600))


def test_a_call_without_a_seed_takes_the_checkpoints(tmp_path):
    first = run(tmp_path / "run", seed=None)
    np.testing.assert_array_equal(run(tmp_path / "run", seed=None, draws=150)["mu"][:, :100], first["mu"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "another seed"),
        ({"method": "hmc"}, "another method"),
        ({"target_accept": 0.9}, "other options"),
        ({"warmup": 101}, "warmup="),
        ({"chains": 2}, "chains="),
        ({"thin": 2}, "thin="),
        ({"keep": "mu"}, "keep="),
        ({"init": {"mu": 0}}, "init="),
        ({"given": {"mu": 0}}, "other data"),
        ({"model": ppl.parse(GROUPS.replace("0.5", "0.6")), "data": GROUP_DATA}, "another model"),
        ({"model": ppl.parse(GROUPS), "data": GROUP_DATA | {"y": [1, *GROUP_DATA["y"][1:]]}}, "other data"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_intact(change, message, tmp_path):
    run(path := tmp_path / "run")
    before = path.read_bytes()
    with pytest.raises(ppl.Error, match=message):
        run(path, **change)
    assert path.read_bytes() == before


def test_a_checkpoint_of_another_kernel_is_refused(tmp_path):
    def walk(scale):
        return ppl.kernels.mixture(ppl.kernels.mh("mu", scale=scale), ppl.kernels.nuts())

    assert_same_draws(run(tmp_path / "run", method=walk(0.5)), run(tmp_path / "run", method=walk(0.5)))
    with pytest.raises(ppl.Error, match="another method"):
        run(tmp_path / "run", method=walk(2))


def test_a_python_model_that_changed_through_a_variable_is_refused(tmp_path):
    def with_centre(centre):
        return ppl.model(lambda: ppl.sample("x", ppl.Normal(centre, 1)))

    run(tmp_path / "run", with_centre(0))
    with pytest.raises(ppl.Error, match="another model"):
        run(tmp_path / "run", with_centre(5))


def test_damage_is_refused_or_harmless(tmp_path):
    whole = run(path := tmp_path / "run", chains=1)
    good, refused = path.read_bytes(), 0
    places = np.random.default_rng(0).integers(len(good), size=40)
    flipped = [good[:at] + bytes([good[at] ^ 0x55]) + good[at + 1 :] for at in places]
    for content in [b"", b"notes that matter", good[:-1], good[:5000], *flipped]:
        path.write_bytes(content)
        try:
            assert_same_draws(run(path, chains=1), whole)  # the archive has some bytes that nothing reads
        except ppl.Error as error:
            assert "damaged" in str(error) and path.read_bytes() == content
            refused += 1
    assert refused > 30


def test_a_full_disk_loses_nothing(tmp_path):
    run(path := tmp_path / "run")
    whole, before, limits = run(None, draws=500), path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        post = run(path, draws=500)
        with pytest.raises(ppl.Error, match="cannot write the checkpoint"):
            run(tmp_path / "other")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same_draws(post, whole)
    assert "is behind this result" in post.warnings[0]
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    assert_same_draws(run(path, draws=500), whole)


def test_a_real_ctrl_c_ends_a_run_of_days():
    code = """
import os, signal, threading, ppl
from ppl.inference.running.runner import Runner
from tests.runs import groups
advance, once = Runner.advance, threading.Lock()
def watched(self):
    advance(self)
    if self.done and once.acquire(blocking=False):
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()
Runner.advance = watched
signal.signal(signal.SIGINT, signal.default_int_handler)
print(ppl.infer(groups(), method="nuts", draws=10**6, thin=10**4, keep="mu"))
"""
    assert "partial: the run was interrupted" in output_of(python(code))


@pytest.mark.parametrize("method", ["nuts", "gibbs"])
def test_a_stored_checkpoint_of_format_1_goes_on(tmp_path, method):
    """Never make these files again: if this fails, users' checkpoints need a migration."""
    path = shutil.copy(Path(__file__).with_name("stored") / f"1-{method}.checkpoint", tmp_path)
    with np.load(path) as archive:
        *_, rows, _ = (archive[name] for name in archive.files if name.startswith("chain0_"))
    post = run(path, method=method, chains=1, draws=200)
    assert post["mu"].shape == (1, 200) and np.ptp(post["mu"][0, 100:]) > 0
    np.testing.assert_array_equal(post["mu"][0, :100], rows[:, 0])
