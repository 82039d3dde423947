"""Each command, as a user types it."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ppl
from ppl.cli import arguments, main
from ppl.inference.infer import METHODS

MODEL = """
data y: real[N]
data sd: real = 1.0
mu ~ Normal(0, 1)
y ~ Normal(mu, sd)
twice = 2 * mu
"""
GROUPS = "data g: label[N] of J\ndata y: real[N]\nmu[:J] ~ Normal(0, 1)\ny ~ Normal(mu[g], 1)\n"
WALK = """
data y: real[T]
sd ~ LogNormal(0, 0.3)
x[0] ~ Normal(0, 1)
for t in range(1, T):
    x[t] ~ Normal(x[t - 1], sd)
y ~ Normal(x, 1)
"""
FIT = ["run", "m.ppl", "d.csv", "--method", "gibbs", "--seed", "1"]
MEAN, SD = 1.5, 0.5  # of mu, given 1, 2 and 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"m.ppl": MODEL, "groups.ppl": GROUPS, "walk.ppl": WALK, "d.csv": "y\n1\n2\n3\n"}.items():
        Path(name).write_text(text)


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        found, output = main(words), capsys.readouterr()
        assert found == status, output.err
        return output.err if status == 2 else output.out

    return run


def assert_exact(content, mean=MEAN, sd=SD):
    row = content["summary"]["mu"]
    assert abs(row["mean"] - mean) < 4 * row["mcse"] + 1e-9
    assert row["sd"] == pytest.approx(sd, rel=0.15)


def test_run_prints_what_infer_gives(run):
    assert run(*FIT) == f"{ppl.infer('m.ppl', 'd.csv', 'gibbs', seed=1)}\n"


@pytest.mark.parametrize(
    "words",
    [
        "auto",
        "nuts --target-accept 0.9 --max-depth=6",
        "hmc --length 1.5",
        "mala",
        "mh",
        "slice",
        "gibbs --scan random",
        "ula --step-size 0.01 --thin 20",
        "sgld --step-size 0.002 --batch-size 2 --thin 100",
        "is --proposal adaptive --draws 1e4",
        "is --proposal q.ppl --proposal prior",
        "rejection --proposal q.ppl",
        "smc --particles 2000",
    ],
)
def test_each_method_and_its_options(words, run):
    Path("q.ppl").write_text("mu ~ Normal(1, 1)")
    content = json.loads(run("run", "m.ppl", "d.csv", "--seed", "1", "--json", "--method", *words.split()))
    assert content["method"] == words.split()[0]
    assert_exact(content)
    if content["method"] in ("is", "smc"):
        exact = -1.5 * np.log(2 * np.pi) - np.log(2) - 2.5
        assert abs(content["log_evidence"] - exact) < 4 * content["log_evidence_se"] + 1e-9


@pytest.mark.long
@pytest.mark.parametrize("method", ["pmmh", "pgibbs"])
def test_particle_chains(method, run):
    words = ["--method", method, "--particles", "20", "--draws", "50", "--warmup", "50", "--seed", "1", "--json"]
    post = ppl.infer("walk.ppl", "d.csv", method, particles=20, draws=50, warmup=50, seed=1)
    assert json.loads(run("run", "walk.ppl", "d.csv", *words))["summary"]["sd"]["mean"] == post.mean("sd")


def test_several_models(run):
    Path("fixed.ppl").write_text("data y: real[N]\ny ~ Normal(1, 1)")
    content = json.loads(run("run", "m.ppl", "fixed.ppl", "d.csv", "--method", "rjmcmc", "--seed", "1", "--json"))
    row = content["model_probabilities"]["fixed"]
    assert abs(row["probability"] - 2 / 3) < 4 * row["mcse"]


def test_values_on_the_command_line(run):
    assert_exact(json.loads(run(*FIT, "--set", "sd=2", "--set", "y=[4]", "--json")), 0.8, 0.8**0.5)
    held = json.loads(run("run", "walk.ppl", "d.csv", "--given", "sd=1", "--method", "gibbs", "--json", "--seed", "1"))
    assert "sd" not in held["summary"]


def test_a_messy_file_and_its_flags(run):
    Path("e.csv").write_bytes("Проба;x\n\nДлины;x\n1,0;1\n?;1\n2,0;1\n3,0;1\n".encode("cp1251"))
    flags = ["--column", "y=Длины", "--missing", "?", "--encoding", "cp1251", "--header", "3", "--decimal", ","]
    assert "Imputed: 1 of 4 values of y." in run(*FIT, "e.csv", *flags)
    content = json.loads(run(*FIT, "e.csv", *flags, "--json"))
    assert content["imputed"] == {"y": 1}
    assert_exact(content)


def test_columns_make_a_matrix(run):
    Path("x.ppl").write_text("data X: real[N, K]\nb[:K] ~ Normal(0, 1)")
    Path("x.csv").write_text("w1,w2,z\n1,2,3\n")
    for text, count in (("w*", 2), ("z,w1,w2", 3), ("z,", 1)):
        found = json.loads(run("check", "x.ppl", "x.csv", "--column", f"X={text}", "--json"))
        assert found["data"]["X"]["shape"] == [1, count]


def test_a_saved_result_prints_and_exports_again(run):
    printed = run(*FIT, "--out", "r.nc")
    assert run("summary", "r.nc") == printed
    assert "twice" not in run("summary", "r.nc", "--show", "mu", "--out", "r.csv", "--report", "r.html")
    rows = np.genfromtxt("r.csv", delimiter=",", names=True)
    assert rows.dtype.names == ("chain", "draw", "mu", "twice")
    assert rows["mu"].tolist() == ppl.read("r.nc")["mu"].ravel().tolist()
    assert "mu ~ Normal(0, 1)" in Path("r.html").read_text()


def test_long_runs(run):
    run(*FIT, "--checkpoint", "c", "--draws", "100")
    assert run(*FIT, "--checkpoint", "c", "--draws", "200") == run(*FIT, "--draws", "200")
    content = json.loads(run(*FIT, "--keep", "mu", "--draws", "100", "--target-ess", "2000", "--json"))
    assert list(content["summary"]) == ["mu"]
    assert content["summary"]["mu"]["ess_bulk"] >= 2000


def test_labels_stay_text(run):
    labels = ["=1+1", "\x1b[2Jred", "two\nlines", 'a,"b"']
    Path("g.json").write_text(json.dumps({"g": labels, "y": [1, 2, 3, 4]}))
    for command in (["run", "--out", "r.csv", "--draws", "500"], ["check"], ["explain"], ["optimize"]):
        text = run(command[0], "groups.ppl", "g.json", *command[1:])
        assert "\x1b" not in text
        assert "\nlines" not in text
    with open("r.csv", newline="") as file:
        assert next(csv.reader(file))[2:] == [f"mu[{label}]" for label in sorted(labels)]


def test_explain(run):
    compiled = ppl.compile("m.ppl", "d.csv")
    for form in ("text", "latex", "dot"):
        assert run("explain", "m.ppl", "d.csv", "--format", form) == f"{compiled.explain(form)}\n"


def test_check(run):
    assert "give its data: y." in run("check", "m.ppl")
    lines = [line.split() for line in run("check", "m.ppl", "--set", "y=[1, null, 3]").splitlines()]
    assert " ".join(lines[1]) == "observed y[3] 1 to 3; 1 missing, to be imputed"
    assert lines[-1] == ["latent", "mu", "continuous"]


def test_simulated_data_can_be_fitted(run):
    run("simulate", "m.ppl", "--set", "N=400", "--draws", "1", "--seed", "2", "--out", "fake.json")
    y = json.loads(Path("fake.json").read_text())["y"]
    assert_exact(json.loads(run(*FIT, "fake.json", "--json")), sum(y) / 401, 401**-0.5)


def test_optimize(run):
    assert "mu" in run("optimize", "m.ppl", "d.csv", "--out", "best.csv", "--seed", "1")
    with open("best.csv") as file:
        row = next(csv.DictReader(file))
    assert (row["name"], float(row["estimate"])) == ("mu", pytest.approx(MEAN, abs=1e-4))


def test_calibrate(run):
    words = ["calibrate", "m.ppl", "--set", "N=3", "--replications", "100", "--seed", "1"]
    assert json.loads(run(*words, "--method", "gibbs", "--json", "--plot", "ranks.png"))["passed"]
    assert Path("ranks.png").read_bytes().startswith(b"\x89PNG")
    assert "mu" in run(*words, "--method", "ula", "--step-size", "0.48", status=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rnu m.ppl", "Did you mean 'run'"),
        ("m.ppl", "ppl run m.ppl"),
        ("run", "MODEL.ppl"),
        ("run d.csv m.ppl", "The model comes first"),
        ("run n.ppl", "n.ppl"),
        ("run m.ppl", "the data have no 'y'"),
        ("run m.ppl e.csv", "Did you mean 'd.csv'"),
        ("run m.ppl d.csv --method nust", "Did you mean 'nuts'"),
        ("run m.ppl d.csv --draws many", "not a whole number"),
        ("run m.ppl d.csv --draws 0", "draws"),
        ("run m.ppl d.csv --reprot r.html", "Did you mean '--report'"),
        ("run m.ppl d.csv --method nuts --target-acept 0.9", "Did you mean '--target-accept'"),
        ("run m.ppl d.csv --set sdd=2", "Did you mean 'sd'"),
        ("run m.ppl d.csv --set sd", "name=value"),
        ("run m.ppl d.csv --set sd=abc", "not a number"),
        ("run m.ppl d.csv --show muu", "Did you mean 'mu'"),
        ("run m.ppl d.csv --out d.csv", "would overwrite"),
        ("run m.ppl d.csv --out r.pkl", ".nc or .csv"),
        ("run m.ppl d.csv --report nowhere/r.html", "no folder"),
        ("summary m.ppl", "not a result"),
        ("summary d.csv", "d.csv"),
        ("simulate m.ppl --set N=3 --out f.json", "--draws 1"),
        ("check m.ppl --dat d.csv", "unknown argument"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(words, message, run):
    assert message in run(*words.split(), status=2)


def test_help_and_version(run):
    assert run("--version") == f"ppl {ppl.__version__}\n"
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text()
    for command in arguments._COMMANDS:
        assert command in run("--help")
        flags = [word.rstrip(",") for word in run(command, "--help").split("\n\n", 2)[2].split() if word[:2] == "--"]
        assert [flag for flag in flags if flag.rstrip(":;.") not in manual] == []
    assert [method for method in METHODS if method not in run("run", "--help")] == []


def test_a_terminal_without_unicode():
    Path("g.csv").write_text("g,y\nZürich,1\n", encoding="utf-8")
    command = [sys.executable, "-m", "ppl", "check", "groups.ppl", "g.csv"]
    root = str(Path(ppl.__file__).parents[1])
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": root}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"Z\xfcrich" in done.stdout


def test_a_forgotten_data_line_is_reported_by_every_command_that_binds(run, capsys):
    Path("m.ppl").write_text("mu ~ Normal(0, 1)\ny ~ Normal(mu, 1)")
    message = "The data have y, but y is a latent here"
    for words in (FIT, ["check", "m.ppl", "d.csv"], ["optimize", "m.ppl", "d.csv"]):
        output = run(*words)
        assert output.count(message) == 1 and "no mistakes" not in output
        assert message in json.loads(run(*words, "--json"))["warnings"][0]
    assert main(["explain", "m.ppl", "d.csv"]) == 0 and message in capsys.readouterr().err


def test_show_takes_elements(run):
    Path("grid.ppl").write_text("m ~ Normal(0, 1)\nz[:2, :3] ~ Normal(m, 1)")
    words = ["simulate", "grid.ppl", "--seed", "1", "--json"]
    whole, part = (json.loads(run(*words, *more))["summary"] for more in ([], ["--show", "z[1, 2],m, z[0,1]"]))
    assert list(part) == ["z[1, 2]", "m", "z[0, 1]"]
    assert all(row == pytest.approx(whole[name]) for name, row in part.items())
    assert "no element 'z[2, 2]'" in run(*words, "--show", "z[2, 2]", status=2)
