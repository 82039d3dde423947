"""The report and a notebook's display hold the whole result, and users' text stays text in both."""

import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import ppl

MARKUP = "<script>document.title=1</script>"
LABELS = [MARKUP, '"><img src=x>', "$a$ & b"]
MODEL = ppl.parse(f"""
# </pre>{MARKUP}
data g: label[N] of J
data y: real[N]
mu[:J] ~ Normal(0, 1)
y ~ Normal(mu[g], 1)
""")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def assert_inert(self):
        assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in self.tags}
        for _, attributes in self.tags:
            assert attributes.get("src", "data:").startswith("data:")
            assert attributes.get("href", "#").startswith("#")

    def images(self):
        """The text in each, by its description."""
        found = {a["alt"]: base64.b64decode(a["src"].partition(",")[2]) for tag, a in self.tags if tag == "img"}
        return {alt: "".join(ElementTree.fromstring(svg).itertext()) for alt, svg in found.items()}


@pytest.fixture(scope="module")
def post():
    return ppl.infer(MODEL, {"g": LABELS * 2, "y": [1, 2, 3, 4, None, 6]}, "gibbs", draws=20, seed=1)


@pytest.fixture(scope="module")
def path(post, tmp_path_factory):
    ppl.report(post, path := tmp_path_factory.mktemp("report") / "r.html")
    return path


def test_the_report_is_whole_and_inert(post, path):
    page = Page(path.read_text(encoding="utf-8"))
    page.assert_inert()
    parts = [MODEL.source.strip(), "| rest ~ Normal", post.warnings[0], "Imputed: 1 of 6 values of y."]
    for part in [*parts, *(f"mu[{label}]" for label in LABELS)]:
        assert part in page.text
    images = page.images()
    assert {"Traces", "Autocorrelation", "Pairs", "Marginal distributions"} <= set(images)
    assert all(f"mu[{label}]" in images["Intervals of mu."] for label in LABELS)
    assert "observed" in images["y, observed and replicated"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.long
def test_a_browser_shows_labels_as_text(path, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = Page(subprocess.check_output(["chromium", *flags, path.as_uri()], text=True, timeout=120))
    page.assert_inert()
    assert all(f"mu[{label}]" in page.text for label in LABELS)


def test_notebooks(post):
    page = Page(post._repr_html_())
    page.assert_inert()
    assert all(f"mu[{label}]" in page.text for label in LABELS)
    assert post.warnings[0] in page.text
    assert "$a$" not in post._repr_html_()  # or MathJax would typeset it
    model = Page(MODEL._repr_html_())
    model.assert_inert()
    assert MODEL.source.strip() in model.text


WALK = "data y: real[T]\nx[0] ~ Normal(0, 1)\nfor t in range(1, T):\n  x[t] ~ Normal(x[t - 1], 1)\ny ~ Normal(x, 1)"
ONE = "data y: real[N]\nmu ~ Normal(0, 1)\ny ~ Normal(mu, 1)"
SOME = "data y: real[N]\nk ~ DiscreteUniform(0, 2)\nb[:k] ~ Normal(0, 1)\ny ~ Normal(sum(b[:k]), 1)"


@pytest.mark.parametrize(
    ("models", "method", "image"),
    [
        ([WALK], "smc", "Filtered x"),
        ([ONE], "is", "y, observed and replicated"),
        pytest.param([ONE], "rejection", "y, observed and replicated", marks=pytest.mark.long),
        pytest.param([SOME], "rjmcmc", "Model probabilities.", marks=pytest.mark.long),
        ([ONE, "data y: real[N]\ny ~ Normal(1, 1)"], "rjmcmc", "Model probabilities."),
    ],
    ids=["filter", "weights", "rejection", "dimensions", "list"],
)
def test_each_kind_of_result_after_saving(models, method, image, tmp_path):
    models = [ppl.parse(text) for text in models]
    ppl.infer(models if models[1:] else models[0], {"y": [1, 2, 0]}, method, seed=1).save(tmp_path / "r.nc")
    ppl.report(ppl.read(tmp_path / "r.nc"), tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert image in page.images()
    assert "Not drawn" not in page.text
    assert "y ~ Normal(" in page.text


def test_mistakes(post, tmp_path):
    with pytest.raises(ppl.Error, match="takes a result"):
        ppl.report(MODEL, tmp_path / "r.html")
    with pytest.raises(ppl.Error, match="takes the path"):
        ppl.report(post, None)
