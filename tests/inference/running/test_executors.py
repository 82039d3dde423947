import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ppl
from ppl.inference.running import remote
from tests.exact import assert_moments
from tests.runs import assert_same_draws, groups

MEAN = ppl.parse("data y: real[N]\nm ~ Normal(0, 1)\ny ~ Normal(m, 1)")
SHORT = {"method": "nuts", "seed": 1, "draws": 100, "warmup": 100}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.mark.parametrize("extra", [{}, {"thin": 3, "keep": "spread"}, {"method": "gibbs"}, {"target_ess": 600}])
def test_chains_in_many_legs_give_the_same_draws(extra, threads, monkeypatch):
    monkeypatch.setattr(remote, "_LEG_FLOATS", 300)
    arguments = SHORT | extra
    assert_same_draws(ppl.infer(groups(), executor=threads, **arguments), ppl.infer(groups(), **arguments))


def test_an_executor_works_with_checkpoints_and_extend(threads, tmp_path):
    first = ppl.infer(groups(), executor=threads, checkpoint=tmp_path / "run", **SHORT)
    whole = ppl.infer(groups(), **SHORT | {"draws": 200})
    assert_same_draws(ppl.infer(groups(), checkpoint=tmp_path / "run", **SHORT | {"draws": 200}), whole)
    assert_same_draws(ppl.extend(first, executor=threads), whole)


def test_a_python_model_travels_to_another_process():
    centre = 3.0

    @ppl.model
    def local(y):
        ppl.observe(y, ppl.Normal(ppl.sample("m", ppl.Normal(centre, 1)), 1))

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        post = ppl.infer(local, {"y": [1.0, 2.0]}, executor=pool, **SHORT)
        assert_same_draws(post, ppl.infer(local, {"y": [1.0, 2.0]}, **SHORT))
        pool.submit(os._exit, 1).exception()
        with pytest.raises(ppl.Error, match="executor"):
            ppl.infer(groups(), executor=pool, **SHORT)


def test_dask_gives_the_same_draws(client):
    assert_same_draws(ppl.infer(groups(), executor=client, **SHORT), ppl.infer(groups(), **SHORT))


def test_dask_spreads_independent_smc_runs(client):
    there, here = (
        ppl.infer(MEAN, {"y": [1.0, 2.0]}, "smc", particles=200, chains=3, seed=1, executor=executor)
        for executor in (client, None)
    )
    assert_same_draws(there, here)
    assert there.log_evidence == here.log_evidence and there.warnings == here.warnings


def test_dask_spreads_data_sets(client):
    sets = {"one": {"y": [1.0]}, "three": {"y": [1.0, 2.0, 3.0]}}
    there, here = (ppl.infer_each(MEAN, sets, executor=executor, **SHORT) for executor in (client, None))
    for key in sets:
        assert_same_draws(there[key], here[key])
    assert_moments(there["three"], "m", 1.5, 0.5)
    assert ppl.predict(there["three"])["y"].shape == (4, 100, 3)
    with pytest.raises(ppl.Error, match="data set 1: the data have no 'y'"):
        ppl.infer_each(MEAN, [{"y": [1.0]}, {"z": [1.0]}], executor=client, **SHORT)


def test_a_killed_dask_worker_costs_only_time(client, monkeypatch):
    monkeypatch.setattr(remote, "LEG_SECONDS", 0.05)
    monkeypatch.setattr(remote, "_LONGEST_LEG", 0.05)
    victim, restore, once = min(client.run(os.getpid).values()), remote.Runner.restore, threading.Lock()

    def kill_once(self, snapshot):
        restore(self, snapshot)
        if once.acquire(blocking=False):
            os.kill(victim, signal.SIGKILL)

    monkeypatch.setattr(remote.Runner, "restore", kill_once)
    arguments = SHORT | {"thin": 500}
    assert_same_draws(ppl.infer(groups(), executor=client, **arguments), ppl.infer(groups(), **arguments))
    assert victim not in client.run(os.getpid).values()


def test_equal_data_sets_get_different_streams():
    first, second = ppl.infer_each(MEAN, [{"y": [1.0]}] * 2, **SHORT)
    assert not np.array_equal(first["m"], second["m"])
