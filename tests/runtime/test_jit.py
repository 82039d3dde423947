import pytest

from ppl.runtime import jit
from tests.runs import output_of, python


@jit.helper
def _twice(x):
    return 2 * x


def _affine(x, n):
    return _twice(x) + n


def fresh():
    return jit.Routine(_affine, "d:di", "a test")


def test_machine_code_is_cached_and_a_damaged_file_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("PPL_CACHE_DIR", str(tmp_path))
    assert fresh()(1.5, 4) == 7
    (file,) = tmp_path.iterdir()
    with monkeypatch.context() as patched:
        patched.setattr(jit, "_translate", lambda *_: pytest.fail("compiled again"))
        assert fresh()(2.5, 1) == 6
    size = file.stat().st_size
    file.write_bytes(file.read_bytes()[: size // 2])
    assert fresh()(1.5, 4) == 7 and file.stat().st_size > size // 2


def test_a_warm_start_imports_no_slow_library():
    code = """
import sys, ppl
str(ppl.infer(ppl.parse("x ~ Normal(0, 1)\\nfactor -x**4"), seed=1))
print(sorted({"numba", "scipy", "pandas", "xarray", "matplotlib", "autograd"} & set(sys.modules)))
"""
    output_of(python(code))
    assert output_of(python(code)).strip() == "[]"
