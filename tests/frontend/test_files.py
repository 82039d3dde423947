"""Files as people save them, the habits of other languages, the limits, and that a file is only a model."""

import codecs

import pytest

import ppl
from ppl.graph import limits

TEXT = """# Café
data y: real[N]
μ ~ Normal(0, 1)  # a mean

for i in range(N):
    if i > 0:
        y[i] ~ Normal(
            μ, 2,
        )
"""
SAVED = {
    "a byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big end first": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "tabs": TEXT.replace("    ", "\t").encode(),
    "trailing spaces": TEXT.replace("\n", " \t\n").encode(),
    "no last newline": TEXT.rstrip().encode(),
    "a last comment": (TEXT + "      # done").encode(),
    "a comment in Latin-1": TEXT.encode().replace("é".encode(), b"\xe9"),
    "a continued line": TEXT.replace("μ ~ ", "μ ~ \\\n  ").encode(),
}


def load(raw, folder):
    (path := folder / "model.ppl").write_bytes(raw)
    return ppl.load(path)


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(form, tmp_path):
    models = (load(SAVED[form], tmp_path), ppl.parse(TEXT))
    found, clean = (ppl.compile(model, {"y": [9, 1]}).log_joint({"μ": 0.5}) for model in models)
    assert found == clean


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ("é ~ Flat()".encode("latin-1"), "not UTF-8"),
        ("x ~ Flat()".encode("utf-16-le"), "not UTF-8"),
        (b"", "is empty"),
        (b"\x1b[32mx ~ Flat()", "invisible character"),
        (b"if 1:\n\tx = 1\n        y = 2", "tabs or with spaces"),
    ],
)
def test_an_ambiguous_file_is_refused(raw, words, tmp_path):
    with pytest.raises(ppl.Error, match=words):
        load(raw, tmp_path)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("x ~ Normal(\u22121, 1)", "Type - in its place"),
        ("x \u223c Normal(0, 1)", "Type ~ in its place"),
        ("x ~ Normal(0,\u00a01)", "no-break space"),
        ("s = 2\nx = s\u00b2", "Type **2"),
        ("mu <- a + b", "defined with ="),
        ("for i in range(3):\n    mu[i] <- 1", "defined with ="),
        ("x ~ dnorm(0, 0.001)", "Normal(mean, prec=tau)"),
        ("x ~ dbin(0.5, 3)", "with n first"),
        ("x ~ Normal(0, 1) T(0,)", "Truncated("),
        ("for (i in 1:N) {", "for i in range(N):"),
        ("for i in 1:N:\n    x[i] = 1", "for i in range(N):"),
        ("for i in range(3) {\n}", "no braces"),
        ("model {\n}", "no blocks"),
        ("data {\n  int N;\n}", "no blocks"),
        ("real<lower=0> sigma;", "needs no declaration"),
        ("x ~ Normal(0, 1);", "semicolon"),
        ("x ~ normal(0, 1)", "Did you mean 'Normal'"),
        ("target += 1", "factor"),
        ("// prior", "starts with #"),
        ("x = 2 ^ 3", "**"),
        ("x = inv_logit(1)", "expit(x)"),
        ("x = np.exp(1)", "bare names"),
        ("tau.c ~ Gamma(1, 1)", "underscore"),
        ("logit(p) = 1", "expit"),
    ],
)
def test_a_habit_gets_its_own_hint(text, hint):
    with pytest.raises(ppl.Error) as raised:
        ppl.parse(text)
    assert hint in str(raised.value)


def test_indices_from_one_are_caught():
    with pytest.raises(ppl.Error, match="from 0 to n - 1"):
        ppl.compile(ppl.parse("data y: real[N]\nfor i in range(1, N + 1):\n    y[i] ~ Normal(0, 1)"), {"y": [1, 2]})


def doubling_defs(count):
    defs = [f"def f{n + 1}(a):\n    return f{n}(a) + f{n}(a + 1)\n" for n in range(count)]
    return "def f0(a):\n    return a\n" + "".join(defs) + f"x = f{count}(1)"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#" * (limits.FILE_BYTES + 1), "longer than the limit"),
        ("x = " + "-" * (limits.NESTING + 1) + "1", "nested more than 1,000 deep"),
        ("x = " + "[" * 17 + "1" + "]" * 17, "more than 16 axes"),
        ("".join(f"{' ' * n}for i{n} in range(1):\n" for n in range(17)) + " " * 17 + "factor 1", "the limit is 16"),
        ("v0 ~ Flat()\n" + "".join(f"v{n + 1} = sin(sin(sin(v{n})))\n" for n in range(700)), "2,000 operations deep"),
        pytest.param(doubling_defs(40), "more than 10,000 times", marks=pytest.mark.long),
        ("x[:10**12] ~ Flat()", "the limit is 268,435,456"),
        ("x[10**15] ~ Flat()", "the limit is 268,435,456"),
        ("x[1e308:1] ~ Flat()", "too large"),
        ("data x: real[10**15] = 0", "the limit is 268,435,456"),
        ("x = eye(100000)", "the limit is 268,435,456"),
        ("for i in range(10**5):\n    for j in range(10**5):\n        factor 1", "the limit is 268,435,456"),
        ("x = sum(i for i in range(10**12))", "the limit is 268,435,456"),
    ],
    ids=lambda text: text[:30],
)
def test_past_a_limit_a_model_is_refused(text, words):
    with pytest.raises(ppl.Error, match=words):
        ppl.compile(ppl.parse(text))


@pytest.mark.parametrize(
    "statement", ["w ~ Categorical(phi[z])", "for n in range(N):\n    w[n] ~ Categorical(phi[z[n]])"]
)
def test_rows_that_are_only_looked_up_do_not_count_towards_the_limit(statement):
    text = f"data w: int[N]\nphi[:2] ~ Dirichlet(ones(5000))\nz[:N] ~ Bernoulli(0.5)\n{statement}"
    assert "phi, z" in repr(ppl.compile(ppl.parse(text), {"w": [7] * 100_000}))


def test_a_long_formula_within_the_limits_runs():
    compiled = ppl.compile(ppl.parse("a ~ Flat()\nfactor " + " + ".join(["a"] * (limits.NESTING - 10))))
    assert compiled.grad({"a": 1.0})["a"] == limits.NESTING - 10


@pytest.mark.parametrize(
    "text",
    [
        "import os",
        "x = __import__(1)",
        "x = open(1)",
        "x = eval(1)",
        "x = 'text'",
        "x = ones(2).__class__",
        "x = Normal.__init__",
        "x = (lambda: 1)",
        "x ~ Custom(print)",
        "x ~ Transformed(Normal(0, 1), exec)",
        "x ~ Truncated(self=1)",
        "x ~ Transformed(cls=1)",
    ],
)
def test_a_file_cannot_reach_python(text):
    with pytest.raises(ppl.Error):
        ppl.compile(ppl.parse(text))


def test_only_the_functions_that_the_caller_supplies_are_python():
    model = ppl.parse("factor twice(2)", functions={"twice": lambda x: 2 * x})
    assert ppl.compile(model).log_joint({}) == 4
