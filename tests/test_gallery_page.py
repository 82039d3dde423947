"""docs/gallery.md lists every model, and exactly the commands that the models give."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODELS = sorted((ROOT / "models").glob("*.ppl"))
PAGE = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")


def test_no_model_is_left_out():
    assert MODELS
    assert [path.name for path in MODELS if f"models/{path.name}" not in PAGE] == []


def test_the_commands_are_the_models_own():
    own = {line for path in MODELS for line in re.findall(r"^# Run: (ppl .*)$", path.read_text(encoding="utf-8"), re.M)}
    assert set(re.findall(r"`(ppl [^`]*)`", PAGE)) == own
