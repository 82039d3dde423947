import subprocess
import sys

import pytest

import ppl


def test_every_public_name_resolves():
    assert [name for name in ppl.__all__ if not hasattr(ppl, name)] == []
    assert set(ppl._LAZY) <= set(ppl.__all__) <= set(dir(ppl))


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'infre'"):
        ppl.infre  # noqa: B018


def test_importing_loads_nothing_heavy():
    code = "import sys, ppl; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"numba", "llvmlite", "scipy", "pandas", "xarray", "matplotlib", "autograd", "lark"}.isdisjoint(loaded)
