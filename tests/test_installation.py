"""Installed away from the checkout, the package runs, grammar included. Building it needs the package index."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet"]


def from_wheel(folder):
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


def from_git(folder):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.long
@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_an_installed_copy_runs(source, tmp_path):
    target = tmp_path / "installed"
    subprocess.run([*PIP, "install", "--no-deps", "--target", target, source(tmp_path)], check=True)
    (tmp_path / "m.ppl").write_text("p ~ Beta(2, 6)")
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}, "text": True}
    where = subprocess.check_output([sys.executable, "-c", "import ppl; print(ppl.__file__)"], **elsewhere)
    assert Path(where.strip()).is_relative_to(target)
    printed = subprocess.check_output([target / "bin/ppl", "run", "m.ppl", "--seed", "1", "--json"], **elsewhere)
    row = json.loads(printed)["summary"]["p"]
    assert abs(row["mean"] - 0.25) < 4 * row["mcse"]
