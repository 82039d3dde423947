"""The product where it is installed and used in awkward ways. Each test has processes of its own."""

import shutil
import sys

import pytest

from tests.runs import ROOT, output_of, python

pytestmark = pytest.mark.long
FIT = """
import ppl
model = ppl.parse("data y: int[N]\\nrate ~ Gamma(2, rate=1)\\ny ~ Poisson(rate)")
print(ppl.infer(model, {"y": [3, 5]}, "gibbs", seed=1).mean("rate"), ppl.__file__)
"""


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def assert_fitted(output):
    assert float(output.split()[0]) == pytest.approx(10 / 3, abs=4.5 * (10 / 9 / 4000) ** 0.5)


def test_a_read_only_installation_with_no_home_runs_and_writes_nothing(tmp_path, monkeypatch):
    """Permissions do not bind a superuser, so the files are compared too."""
    site, home = tmp_path / "site", tmp_path / "not a folder"
    shutil.copytree(ROOT / "ppl", site / "ppl", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "grammar" / "ppl.lark", site / "ppl" / "frontend")
    home.touch()
    monkeypatch.chdir(site)
    before, paths = files_in(tmp_path), [site, *site.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    try:
        places = {"PYTHONPATH": site, "HOME": home, "XDG_CACHE_HOME": "", "PPL_CACHE_DIR": ""}
        process = python(FIT, PYTHONDONTWRITEBYTECODE=1, **places)
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
        for path in paths:
            path.chmod(0o755)
    assert "PPL_CACHE_DIR" in errors and "Traceback" not in errors
    assert_fitted(output)
    assert str(site) in output and files_in(tmp_path) == before


def test_two_processes_fill_the_cache_at_once(tmp_path):
    first, second = (output_of(p) for p in [python(FIT, PPL_CACHE_DIR=tmp_path) for _ in range(2)])
    assert_fitted(first)
    cached = files_in(tmp_path)
    assert first == second == output_of(python(FIT, PPL_CACHE_DIR=tmp_path))
    assert cached and files_in(tmp_path) == cached, "the third process compiled again"


def test_threads_that_start_together_in_a_new_process_agree_with_one_thread():
    """They race to import, to compile and to fill the caches of one compiled model."""
    code = """
import sys, warnings
from concurrent.futures import ThreadPoolExecutor
import ppl
from tests.runs import GROUP_DATA, GROUPS
sys.setswitchinterval(1e-5)
def fit(job):
    seed, method = job
    own = ppl.parse(GROUPS.replace("0.5", f"0.{seed + 1}"))
    shared = ppl.infer(compiled, method=method, seed=seed, draws=300)
    alone = ppl.infer(own, GROUP_DATA, method, seed=seed, draws=300)
    return str(shared) + str(alone) + str(ppl.predict(shared, seed=1).mean("y"))
jobs = list(enumerate(["auto", "nuts", "gibbs", "mh"] * 2))
for threads in map(int, sys.argv[1:]):
    compiled = ppl.compile(ppl.parse(GROUPS), GROUP_DATA)
    with ThreadPoolExecutor(threads) as pool:
        print(*pool.map(fit, jobs), end="\\f")
"""
    together, alone, _ = output_of(python(code, 8, 1)).split("\f")
    assert together == alone and "alpha[c]" in alone


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_thousand_compilations_do_not_grow_memory():
    code = """
import gc, os, warnings, ppl
warnings.simplefilter("ignore")
for n in range(1000):
    model = ppl.parse(f"data y: real[N]\\nm ~ Normal({n}, 1 + {n})\\ns ~ HalfNormal(1)\\ny ~ Normal(m, s)")
    ppl.infer(model, {"y": [n + 0.5, n - 1.0]}, "nuts", draws=10, warmup=10, chains=1, seed=n)
    if n % 200 == 199:
        gc.collect()
        print(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20)
"""
    megabytes = list(map(float, output_of(python(code)).split()))
    assert len(megabytes) == 5 and megabytes[-1] - megabytes[0] < 8, megabytes
