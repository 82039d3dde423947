"""Every model of the gallery runs, by the commands that its own comments give."""

import re
import shlex
from pathlib import Path

import pytest

from ppl.cli import main

ROOT = Path(__file__).parent.parent
MODELS = sorted((ROOT / "models").glob("*.ppl"))
SHORT = {"--draws": 100, "--warmup": 100, "--particles": 200, "--replications": 20}
WEIGHTED = {"is", "rejection", "smc"}


def commands_of(path):
    return [shlex.split(line) for line in re.findall(r"^# Run: ppl (.*)$", path.read_text(encoding="utf-8"), re.M)]


COMMANDS = [pytest.param(words, id=f"{p.stem}-{k}") for p in MODELS for k, words in enumerate(commands_of(p))]


def shortened(words):
    if words[0] != "run":
        return words
    words = list(words)
    if not WEIGHTED & set(words):
        for flag, value in (("--draws", 100), ("--warmup", 100), ("--chains", 2)):
            words += [] if flag in words else [flag, str(value)]
    for flag, most in SHORT.items():
        if flag in words and not (flag == "--draws" and WEIGHTED & set(words)):
            place = words.index(flag) + 1
            words[place] = str(min(int(float(words[place])), most))
    return words


def printed(words, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    status = main(words)
    output = capsys.readouterr()
    assert status == 0, output.err
    assert re.search(r"\d", output.out)
    assert not re.search(r"\bnan\b", output.out)
    return output.out


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_command_uses_each_model(path):
    assert any(f"models/{path.name}" in words for model in MODELS for words in commands_of(model))


@pytest.mark.parametrize("words", COMMANDS)
def test_a_short_run_of_each_command(words, capsys, monkeypatch):
    printed(shortened(words), capsys, monkeypatch)


@pytest.mark.long
@pytest.mark.parametrize("words", COMMANDS)
def test_each_command_as_written(words, capsys, monkeypatch):
    printed(words, capsys, monkeypatch)
