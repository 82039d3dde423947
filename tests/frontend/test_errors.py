"""Each kind of mistake in a file or its data: what the message says, and what its caret points at."""

import re

import numpy as np
import pytest

import ppl

X = "x[:3] ~ Normal(0, 1); "
# A model, with the text that the caret should mark between « and »; and what the message says.
WITHOUT_DATA = [
    ("x ~ Normal(0, 1) «y»", "syntax error: did not expect 'y'"),
    ("x ~ Normal«(»0, 1; y = 2", "never closed"),
    ("for i in range(3):; «x»[i] = 1", "must be indented"),
    ("x = 1;   «y = 2»", "did not expect an indent"),
    ("scale = 1; x ~ Normal(0, «scael»)", "unknown name 'scael'.*Did you mean 'scale'"),
    ("if 0:;  x = «nowhere»", "unknown name 'nowhere'"),
    ("x ~ «Nromal»(0, 1)", "unknown distribution 'Nromal'.*Did you mean 'Normal'"),
    ("x = «sqr»(2)", "unknown function 'sqr'.*Did you mean 'sqrt'"),
    ("x ~ «Gamma(1, rat=1)»", "no parameter 'rat'.*Did you mean 'rate'"),
    ("x ~ «Normal(0, 1, var=1)»", "both 'sd' and 'var'"),
    ("x ~ «Normal(0)»", r"needs its parameter 'sd'.*Normal\(mean, sd \| var \| prec\)"),
    ("x = «sum([1], axes=0)»", "Did you mean 'axis'"),
    ("x = «max(1, 2)»", r"maximum\(a, b\)"),
    ("data y: «reel»[N]", "Did you mean 'real'"),
    ("for i in «[1, 2]»:;  factor i", "a loop runs over range"),
    ("def f(a):;  «b ~ Flat()»;  return a", "a def holds assignments"),
    ("«log(x)» ~ Normal(0, 1)", "left side must be a name"),
]
WITH_DATA = [
    ("x ~ «3»", "must be a distribution"),
    ("x ~ «Truncated(Normal(0, 1), low=2)»", r"Did you mean 'lower'.*Truncated\(D, lower, upper\)"),
    (X + "z = «x + ones(2)»", r"do not match: \(3,\) and \(2,\)"),
    ("data y: real[N]; m[:N] ~ Flat(); «y ~ Normal(m[:, None], 1)»", r"y has shape \(3,\) here.*\(3, 1\)"),
    (X + "z = «x[3]»", r"x\[3\] is out of range: x has length 3"),
    (X + "z = «x[-1]»", "never wrap around"),
    (X + "z = «x[0.5]»", "whole number, but it is 0.5"),
    (X + "z = «x[0, 0]»", "too many indices"),
    (X + "data k: int[N]; z = «x[k]»", r"x\[-1\] is out of range"),
    ("for t in range(3):;  x[t] ~ Normal(«x[t - 1]», 1)", r"x\[-1\] is out of range"),
    (X + "«x[1] ~ Flat()»", r"x\[1\] is defined twice.*line 1"),
    ("data y: real[N]; for i in range(2):;  «y ~ Normal(0, 1)»", r"y\[0\] is defined twice"),
    ("s = 0; for i in range(3):;  «s = s + 1»", r"s is defined twice.*sum\(\.\.\.\)"),
    ("«x[0] ~ Flat()»; x[2] ~ Flat()", r"x\[1\] is never defined"),
    ("for t in range(3):;  x[t] ~ Normal(«x[t]», 1)", r"x\[0\] is read before it is defined"),
    ("z = «x»; x ~ Flat()", "x is read before it is defined.*line 2"),
    ("for i in range(3):;  s = i; z = «s»", "only inside its loop"),
    ("«data yy: real[N]»", "the data have no 'yy'.*Did you mean 'y'"),
    ("«data y: int[N]»", r"y\[1\] is 2.5"),
    ("«data word: real[N]»", r"word\[0\] is 'a', which is not a number.*label"),
    ("«data y: real[N, K]»", r"2 axes, but the data have shape \(3,\)"),
    ("data y: real[«4»]", "3 entries along this axis, not 4"),
    ("data y: real[N]; «data short: real[N]»", r"N is 3 \(from y\)"),
    ("«data gap: real[N]»", r"gap\[1\] is missing"),
    ("data k: int[N]; «k ~ Poisson(1)»", r"k\[2\] is outside the support of Poisson: -1 is below 0"),
    ("data y: real[N]; «y ~ Poisson(1)»", r"y\[1\].*2.5 is not a whole number"),
    ("data s: real = 5; b ~ Uniform(0, 2); «s ~ Uniform(0, b)»", "5 is above any value from 0 to 2"),
    ("data y: real[N]; «x[:N] ~ Normal(0, 2 - y)»", r"x\[1\]: the sd of Normal must be positive.*-0.5"),
    ("«x ~ Categorical([0.5, 0.6])»", "must sum to 1, but the sum is 1.1"),
    ("«x ~ MvNormal(0, [[1, 2], [2, 1]])»", "positive definite"),
    ("x ~ Uniform(0, 1); «require x > 2»", "can never hold"),
    ("x = «1 // 0»", "divided by 0"),
    ("k ~ Poisson(3); «b[:k] ~ Flat()»", "needs an upper bound.*Truncated"),
    (X + "if «x > 0»:;  factor 1", r"single value.*where\("),
    ("def f(a):;  return «f(a)»; x = f(1)", "calls itself"),
]
WHEN_RUN = [
    (X + "k ~ DiscreteUniform(0, 3); z ~ Normal(«x[k]», 1)", r"x\[3\] is out of range"),
    ("m ~ Bernoulli(0.5); if m:;  b ~ Normal(0, 1); «z ~ Normal(b, 1)»", "b is read where it is not defined"),
    ("p[:2] ~ Uniform(0, 1); «z ~ Categorical(p)»", "must sum to 1"),
    ("data y: real[N]; b ~ Normal(0, 1); «y ~ Normal(b * log(y - 2), 1)»", r"no valid starting point.*y\[0\] ~ Normal"),
]
DATA = {"y": [1, 2.5, 3], "k": [0, 2, -1], "word": ["a"], "gap": [1, np.nan], "short": [1]}


def assert_reported(marked, words, folder, act):
    lines = marked.replace("; ", "\n").split("\n")
    (path := folder / "model.ppl").write_text(re.sub("[«»]", "", "\n".join(lines)), encoding="utf-8")
    with pytest.raises(ppl.Error, match=f"(?s){words}") as raised:
        act(path)
    number, line = next((n, line) for n, line in enumerate(lines, 1) if "«" in line)
    before, marked, after = re.split("[«»]", line.lstrip())
    shown = f"{path}:{number}\n    {before}{marked}{after}\n    {' ' * len(before)}{'^' * len(marked)}"
    assert shown + "\n" in str(raised.value) + "\n"


@pytest.mark.parametrize(("text", "words"), WITHOUT_DATA)
def test_found_on_loading(text, words, tmp_path):
    assert_reported(text, words, tmp_path, ppl.load)


@pytest.mark.parametrize(("text", "words"), WITH_DATA)
def test_found_with_the_data(text, words, tmp_path):
    assert_reported(text, words, tmp_path, lambda path: ppl.compile(path, DATA))


@pytest.mark.parametrize(("text", "words"), WHEN_RUN)
def test_found_when_latents_have_values(text, words, tmp_path):
    assert_reported(text, words, tmp_path, lambda path: ppl.infer(path, DATA, seed=1, progress=False))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: ppl.infer(m, method="gibs"), "Did you mean 'gibbs'"),
        (lambda m: ppl.infer(m, method="nuts", target_acept=0.9), "Did you mean 'target_accept'"),
        (lambda m: ppl.compile(m, given={"rat": 1}), "Did you mean 'rate'"),
        (lambda m: ppl.compile(m).log_joint({"rat": 1}), "Did you mean 'rate'"),
        (lambda m: ppl.load("no/such.ppl"), "cannot read the model no/such.ppl"),
        (lambda m: ppl.load("x ~ Flat()"), r"ppl\.parse"),
    ],
)
def test_a_wrong_call(call, words):
    with pytest.raises(ppl.Error, match=words):
        call(ppl.parse("rate ~ Exponential(1)"))
