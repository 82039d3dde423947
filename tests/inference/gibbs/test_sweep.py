"""The sweep as a whole: its check against the log joint, its scans, and what it costs."""

import numpy as np
import pytest

import ppl
from ppl.compiler.conditionals.conjugate import Collected
from ppl.compiler.conditionals.enumerated import Enumerate
from ppl.compiler.conditionals.events import DirichletConjugate
from ppl.compiler.conditionals.gaussian import GaussianBlock
from ppl.compiler.conditionals.update import Blanket, Run
from ppl.compiler.staging import stage, work_of
from ppl.graph.code import Code
from ppl.graph.expr import FALSE, Array
from ppl.inference.plan import problem_of
from tests.exact import assert_moments


def parsed(text):
    return ppl.parse(text.replace("; ", "\n"))


def gibbs(text, **options):
    model = parsed("data k: int[N]; " + text)
    return ppl.infer(model, {"k": [1, 4, 5]}, method="gibbs", seed=1, progress=False, **options)


PLANTED = [
    (Collected, "x ~ Gamma(2, rate=1); k ~ Poisson(x)", 3, np.sqrt(12) / 4),
    (GaussianBlock, "x[:2] ~ Normal(0, 1); k ~ Normal(x[0] + x[1], 1)", 10 / 7, np.sqrt(4 / 7)),
    (DirichletConjugate, "x ~ Dirichlet([1, 1]); factor log(x) * k[:2]", [2 / 7, 5 / 7], np.sqrt(10 / 392)),
    (Enumerate, "x[:N] ~ Bernoulli(0.5); factor x * log(3)", 0.75, np.sqrt(3) / 4),
    (Enumerate, "x ~ Bernoulli(0.1); factor x * log(81)", 0.9, 0.3),
]


@pytest.mark.parametrize(("kind", "text", "mean", "sd"), PLANTED, ids=[row[1] for row in PLANTED])
def test_a_planted_error_is_caught_and_a_generic_step_gives_the_answer(kind, text, mean, sd, monkeypatch):
    derive = kind.__init__

    def from_the_prior_alone(self, blanket):
        prior = [term for term in blanket.terms if term.source in blanket.latents[0].sites]
        derive(self, Blanket(blanket.graph, prior, blanket.latents))

    monkeypatch.setattr(kind, "__init__", from_the_prior_alone)
    with pytest.warns(ppl.InferenceWarning, match="derived for x does not match the log joint"):
        post = gibbs(text, draws=3000)
    assert "slice sampling" in post.plan[0]
    assert_moments(post, "x", mean, sd)


@pytest.mark.parametrize("scan", ["deterministic", "random"])
def test_each_scan_finds_the_normal_gamma_posterior(scan):
    post = gibbs("t ~ Gamma(3, rate=2); m ~ Normal(0, prec=t); k ~ Normal(m, prec=t)", scan=scan, draws=3000)
    shape, rate = 4.5, 2 + (42 - 25) / 2
    assert_moments(post, "t", shape / rate, np.sqrt(shape) / rate)
    assert_moments(post, "m", 2.5, np.sqrt(rate / (shape - 1) / 4))
    assert (np.diff(post["m"]) == 0).any() == (scan == "random")


def test_an_unknown_scan_is_refused():
    with pytest.raises(ppl.Error, match="scan"):
        gibbs("x ~ Gamma(2, rate=1); k ~ Poisson(x)", scan="backward")


def work_of_a_sweep(text, size):
    data = {"y": np.arange(size * size) % 3, "g": np.arange(size * size) % (size * size // 4), "J": size * size // 4}
    data |= {"image": np.ones((size, size))}
    declared = "data y: int[N]; data g: int[N]; data J: int; data image: real[H, W]; "
    problem, code = problem_of(ppl.compile(parsed(declared + text), data)._program), Code()
    for update in problem.gibbs(problem.names)[0].updates:
        update.emit(code, Run(FALSE, FALSE, Array("change", ())[()], False))
    return work_of(stage(code.block))


@pytest.mark.parametrize(
    "text",
    [
        "a[:J] ~ Gamma(1, rate=1); y ~ Poisson(a[g])",
        "m ~ Normal(0, 1); t ~ Gamma(1, rate=1); a[:J] ~ Normal(m, prec=t); y ~ Normal(a[g], 1)",
        "w ~ Dirichlet(ones(3)); z[:N] ~ Categorical(w); a[:3] ~ Gamma(1, rate=1); y ~ Poisson(a[z])",
        "c ~ DiscreteUniform(0, N); a ~ Gamma(1, rate=1); y ~ Poisson(where(arange(N) < c, a, 1))",
        "x[:H, :W] ~ Bernoulli(0.5); image ~ Normal(x, 1); "
        "factor sum(x[1:] == x[:H - 1]) + sum(x[:, 1:] == x[:, :W - 1])",
    ],
)
def test_the_operations_in_a_sweep_grow_linearly(text):
    assert 14 < work_of_a_sweep(text, 128) / work_of_a_sweep(text, 32) < 17
