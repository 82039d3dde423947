"""The manual's examples run, and its links lead somewhere. A block marked `shell` holds `ppl` commands to run."""

import linecache
import re
import shlex
from pathlib import Path

import pytest

from ppl.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|shell)\n(.*?)^```$", re.M | re.S)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """They see the repository's folders, but what they write stays in a scratch folder."""
    for folder in ("models", "docs", "grammar"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace = text_of(page), {"__name__": "__main__"}
    for number, block in enumerate(BLOCK.finditer(text)):
        if block[1] == "shell":
            for words in filter(None, (shlex.split(line, comments=True) for line in block[2].splitlines())):
                assert words[0] != "ppl" or main(words[1:]) == 0, words
            continue
        source, name = "\n" * text.count("\n", 0, block.start(2)) + block[2], f"<{page.name}, block {number}>"
        monkeypatch.setitem(linecache.cache, name, (len(source), None, source.splitlines(keepends=True), name))
        exec(compile(source, name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    prose = re.sub(r"^```.*?^```$|`[^`\n]*`", "", text_of(page), flags=re.M | re.S)
    targets = [target.partition("#")[0] for target in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []
