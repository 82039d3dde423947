"""Small models that the tests of the driver and of results share, so that each is compiled once."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import ppl

ROOT = Path(__file__).parents[1]
GROUPS = """
data group: label[N] of J
data y: real[N]
mu ~ Normal(0, 2)
alpha[:J] ~ Normal(mu, 1)
y ~ Normal(alpha[group], 0.5)
spread = max(alpha) - min(alpha)
above = mu > 0
two = 2
"""
GROUP_DATA = {"group": ["b", "a", "c", "a", "b", "c", "a"], "y": [0.9, -0.4, 2.1, 0.1, None, 1.7, -0.2]}


@functools.cache
def groups():
    return ppl.compile(ppl.parse(GROUPS), GROUP_DATA)


@functools.cache
def fitted():
    return ppl.infer(groups(), method="nuts", seed=1)


def assert_same_draws(a, b):
    assert list(a) == list(b)
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], err_msg=name, strict=True)
    assert list(a.stats) == list(b.stats)
    for name in a.stats:
        np.testing.assert_array_equal(a.stats[name], b.stats[name], err_msg=name, strict=True)


def python(code, *arguments, **environment):
    """A new process that runs this code, with its output piped."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **{key: str(value) for key, value in environment.items()}}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def output_of(process):
    try:
        out, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out
