"""Users' own distributions, and the textbook examples of sampling by inversion, transformation and rejection."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

import ppl
from tests.agreement import on_the_twin
from tests.distributions.draws import assert_follows, draws_of
from tests.exact import assert_moments

DEFS = """
def log_exponential(x, rate):
    return log(rate) - rate * x
def exponential_cdf(x, rate):
    return -expm1(-rate * x)
def exponential_quantile(u, rate):
    return -log1p(-u) / rate
def log_cauchy(x):
    return -log(pi * (1 + x**2))
def cauchy_quantile(u):
    return tan(pi * (u - 0.5))
def log_poisson(k, rate):
    return k * log(rate) - rate - lgamma(k + 1)
def log_table(k):
    return log([0.2, 0.5, 0.3][k])
def log_parabola(x):
    return log(6 * x * (1 - x))
def log_bell(x, m, s):
    return -((x - m) / s) ** 2 / 2
def log_gamma(x, shape):
    return (shape - 1) * log(x) - x - lgamma(shape)
def log_rain(x):
    return log(0.3) if x == 0 else log(0.7) - x
def rain_cdf(x):
    return 1 - 0.7 * exp(-x)
def affine(x, a, b):
    return a * x + b
def inverse_of(x):
    return 1 / x
def cubic(x):
    return x**3
def sinh(x):
    return (exp(x) - exp(-x)) / 2
def asinh(y):
    return log(y + sqrt(1 + y**2))
def square(x):
    return x**2
def cartesian(p):
    return sqrt(p[0]) * [cos(p[1]), sin(p[1])]
def polar(z):
    return [z @ z, atan2(z[1], z[0])]
"""
TABLE = stats.rv_discrete(values=(range(3), [0.2, 0.5, 0.3]))
# Each is a worked example, or one more way to draw. `a` is 2.
EXAMPLES = {
    "discrete by inversion": ("Custom(log_table, discrete=True, lower=0, upper=2)", TABLE),
    "exponential by inversion": (
        "Custom(log_exponential, a, lower=0, quantile=exponential_quantile)",
        stats.expon(0, 0.5),
    ),
    "exponential by its cdf": ("Custom(log_exponential, a, lower=0, cdf=exponential_cdf)", stats.expon(0, 0.5)),
    "exponential from a uniform": ("Transformed(Uniform(0, 1), exponential_quantile, a)", stats.expon(0, 0.5)),
    "cauchy by inversion": ("Custom(log_cauchy, quantile=cauchy_quantile)", stats.cauchy()),
    "cauchy numerically": ("Custom(log_cauchy)", stats.cauchy()),
    "poisson by inversion": ("Custom(log_poisson, a, discrete=True, lower=0)", stats.poisson(2)),
    "beta under a box": ("Custom(log_parabola, lower=0, upper=1, proposal=Uniform(0, 1), bound=1.5)", stats.beta(2, 2)),
    "beta under a normal": ("Custom(log_parabola, lower=0, upper=1, proposal=Normal(0.5, 0.25))", stats.beta(2, 2)),
    "normal under a cauchy": ("Custom(log_bell, 0, a, normalize=True, proposal=Cauchy(0, a))", stats.norm(0, 2)),
    "gamma under an exponential": ("Custom(log_gamma, a, lower=0, proposal=Exponential(1 / a))", stats.gamma(2)),
    "narrow and far away": ("Custom(log_bell, 1000 * a, 0.01, normalize=True)", stats.norm(2000, 0.01)),
    "a pole at the bound": ("Custom(log_gamma, a / 4, lower=0)", stats.gamma(0.5)),
    "truncated": ("Truncated(Custom(log_exponential, a, lower=0), lower=30)", stats.expon(30, 0.5)),
    "uniform by an affine map": ("Transformed(Uniform(0, 1), affine, a, -1)", stats.uniform(-1, 2)),
    "normal by an affine map": ("Transformed(Normal(0, 1), affine, -a, 3)", stats.norm(3, 2)),
    "log of a gamma": ("Transformed(Gamma(a, 1), log)", stats.loggamma(2)),
    "inverse of a gamma": ("Transformed(Gamma(a, 1), inverse_of)", stats.invgamma(2)),
    "with its inverse given": ("Transformed(Normal(0, 1 / a), sinh, inverse=asinh)", stats.johnsonsu(0, 2)),
    "truncated after a falling map": (
        "Truncated(Transformed(Pareto(a, 1), inverse_of), upper=0.5)",
        stats.powerlaw(2, 0, 0.5),
    ),
}
QUICK = ("by inversion", "under a box", "cauchy numerically", "affine map", "from a uniform", "log of a gamma")


def model(text):
    return ppl.parse(DEFS + text.replace("; ", "\n"))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (not n.endswith(QUICK))) for n in EXAMPLES]
)
def test_worked_example(name):
    family, exact = EXAMPLES[name]
    discrete, points = hasattr(exact, "logpmf"), exact.ppf([0.01, 0.4, 0.9, 0.9999])
    assert_follows(draws_of(model(f"a = 2; x ~ {family}"), count=4000), exact.cdf, discrete)
    compiled = ppl.compile(model(f"data x: real[N]; a ~ HalfFlat(); x ~ {family}"), {"x": points})
    expected = (exact.logpmf if discrete else exact.logpdf)(points).sum()
    assert compiled.log_joint({"a": 2}) == pytest.approx(expected, abs=1e-7)
    slope = (compiled.log_joint({"a": 2 + 1e-7}) - compiled.log_joint({"a": 2 - 1e-7})) / 2e-7
    assert compiled.grad({"a": 2})["a"] == pytest.approx(slope, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    "how", ["", *[pytest.param(h, marks=pytest.mark.long) for h in (", cdf=rain_cdf", ", proposal=Exponential(0.5)")]]
)
def test_an_atom(how):
    family = f"Custom(log_rain, lower=0, atoms=[0]{how})"
    assert_follows(draws_of(model(f"x ~ {family}"), count=4000), lambda x: 1 - 0.7 * np.exp(-x), False)
    compiled = ppl.compile(model(f"data x: real[N]; x ~ {family}"), {"x": [0, 2]})
    assert compiled.log_joint({}) == pytest.approx(np.log(0.3 * 0.7) - 2)


def test_box_muller_gives_independent_normals():
    path = Path(__file__).parents[2] / "models" / "box_muller.ppl"
    prior = ppl.simulate(path, draws=10_000, seed=1)
    for x, y in ((prior["x"][0], prior["y"][0]), prior["z"][0].T):
        for normal in (x, y, (x + y) / 2**0.5):
            assert_follows(normal, stats.norm.cdf, False)
        assert_follows(x**2 + y**2, stats.chi2(2).cdf, False)
    compiled, state = ppl.compile(path), {"square": 1.0, "angle": 0.0, "z": np.array([-0.3, 1.2])}
    expected = stats.norm.logpdf(state["z"]).sum() + stats.expon(0, 2).logpdf(1) - np.log(2 * np.pi)
    assert compiled.log_joint(state) == pytest.approx(expected)
    np.testing.assert_allclose([compiled.grad(state)["z"], on_the_twin(compiled, state)[1]["z"]], [-state["z"]] * 2)


def test_uniform_on_a_disc():
    disc = model("x ~ Transformed([Uniform(0, 1), Uniform(-pi, pi)], cartesian, inverse=polar)")
    compiled = ppl.compile(disc)
    assert [compiled.log_joint({"x": x}) for x in ([0.1, -0.7], [0.9, 0.9])] == pytest.approx([-np.log(np.pi), -np.inf])
    assert_follows(draws_of(disc)[:, 0], stats.semicircular.cdf, False)


def test_a_multivariate_base():
    text = "data y: real[N, 2]; m ~ Flat(); y ~ Transformed(MvNormal([m, 0], [[1, 0.5], [0.5, 2]]), exp)"
    y = np.array([[0.5, 2.0], [3.0, 0.1]])
    expected = stats.multivariate_normal([0.3, 0], [[1, 0.5], [0.5, 2]]).logpdf(np.log(y)).sum() - np.log(y).sum()
    assert ppl.compile(model(text), {"y": y}).log_joint({"m": 0.3}) == pytest.approx(expected)


def test_they_go_wherever_a_built_in_family_does():
    text = """
data y: real[N]
r ~ {gamma}
c[:2] ~ Ordered({gamma})
for i in range(N):
    y[i] ~ Censored(Mixture([0.4, 0.6], [{exponential}, Exponential(c[1])]), upper=3)
factor logpdf({exponential}, c)
"""
    own = {"gamma": "Transformed(InverseGamma(2, 1), inverse_of)", "exponential": "Custom(log_exponential, r, lower=0)"}
    built_in, state = {"gamma": "Gamma(2, 1)", "exponential": "Exponential(r)"}, {"r": 0.7, "c": [0.5, 1.5]}
    first, second = (ppl.compile(model(text.format(**each)), {"y": [0.2, 3, 1.1]}) for each in (own, built_in))
    assert first.log_joint(state) == pytest.approx(second.log_joint(state))
    for name, slope in second.grad(state).items():
        np.testing.assert_allclose(first.grad(state)[name], slope, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "nuts", "gibbs", "mh", "is", "smc"])
def test_a_posterior_through_them(method):
    text = "data y: real[N]; r ~ Custom(log_gamma, 3, lower=0); y ~ Custom(log_exponential, r, lower=0)"
    post = ppl.infer(model(text), {"y": [0.5, 1.0, 0.25, None]}, method, seed=1, progress=False)
    assert_moments(post, "r", 6 / 2.75, 6**0.5 / 2.75)


def test_a_constant_that_depends_on_a_latent_is_in_the_posterior():
    text = "data y: real[N]; s ~ Uniform(0.5, 3); y ~ Custom(log_bell, 0, s, lower=-1, upper=2, normalize=True)"
    compiled, y = ppl.compile(model(text), {"y": [0.3, 1.9]}), np.array([0.3, 1.9])
    for s in (0.6, 2.5):
        mass = integrate.quad(lambda x, s=s: np.exp(-((x / s) ** 2) / 2), -1, 2)[0]
        assert compiled.log_joint({"s": s}) == pytest.approx(-np.sum((y / s) ** 2) / 2 - np.log(2.5 * mass**2))


def Kumaraswamy(a, b):
    return ppl.Custom(
        lambda x: np.log(a * b) + (a - 1) * np.log(x) + (b - 1) * np.log1p(-(x**a)),
        lower=0,
        upper=1,
        quantile=lambda u: (1 - (1 - u) ** (1 / b)) ** (1 / a),
    )


def test_one_written_in_python_serves_both_front_ends():
    @ppl.model
    def decorated(y):
        ppl.observe(y, Kumaraswamy(ppl.sample("a", ppl.Transformed(ppl.Normal(0, 1), np.exp)), np.array([1, 3])))

    text = ppl.parse("data y: real[2]\na ~ LogNormal(0, 1)\ny ~ K(a, [1, 3])", functions={"K": Kumaraswamy})
    y, b = np.array([0.2, 0.6]), np.array([1, 3])
    expected = np.log(2 * b * y * (1 - y**2) ** (b - 1)).sum() + stats.lognorm(1).logpdf(2)
    assert [ppl.compile(m, {"y": y}).log_joint({"a": 2}) for m in (decorated, text)] == pytest.approx([expected] * 2)
    assert Kumaraswamy(2, 1).logpdf(0.5) == pytest.approx(0)
    assert ppl.Transformed(ppl.Normal(0, 1), special.expit).logpdf(0.5) == pytest.approx(
        stats.norm.logpdf(0) + np.log(4)
    )


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("Custom(log_bell, 0, 1)", "integrates to 2.50.*normalize=True"),
        ("Custom(log_exponential, 1, normalize=True)", "cannot be normalised"),
        ("Custom(log_exponential, 1, lower=0, cdf=exponential_quantile)", "the cdf of Custom is"),
        ("Custom(log_exponential, 1, lower=0, quantile=exponential_cdf)", "the quantile of Custom is"),
        ("Custom(log_parabola, lower=0, upper=1, proposal=Uniform(0, 1), bound=1.3)", "above the bound"),
        ("Custom(log_cauchy, proposal=Exponential(1))", "does not cover"),
        ("Custom(log_table, discrete=True, lower=0, upper=3)", "not defined for every value"),
        ("Custom(log_cauchy, lowr=0)", "Did you mean 'lower'"),
        ("Custom(3)", "must be a function"),
        ("Custom(log_bell, 1)", r"do not match log_bell\(x, m, s\)"),
        ("Transformed(Normal(0, 1), square)", "monotone"),
        ("Transformed(Normal(0, 1), abs)", "cannot be derived"),
        ("Transformed(Normal(0, 1), sinh, inverse=cubic)", "undone by its inverse"),
        ("Transformed(Poisson(1), exp)", "continuous"),
        ("Transformed([Exponential(1), Uniform(0, 2 * pi)], cartesian, inverse=polar)", "does not undo"),
        ("Transformed([Exponential(1), Uniform(0, 1)], cartesian)", "cannot be derived"),
        ("Transformed(MvNormal(0, eye(3)), polar, inverse=cartesian)", "length 3"),
        ("Transformed(Dirichlet(ones(3)), log)", "not tied"),
    ],
)
def test_formulas_that_describe_no_distribution_are_refused(family, message):
    with pytest.raises(ppl.Error, match=message) as raised:
        ppl.compile(model(f"x ~ {family}"))
    assert raised.value.span is not None


@pytest.mark.parametrize("family", ["Custom(log_bell, 0, s)", "Transformed(Normal(s, 1), square)"])
def test_they_are_refused_when_a_latent_is_a_parameter_too(family):
    with pytest.raises(ppl.Error, match=r"integrates to|monotone"):
        ppl.simulate(model(f"s ~ Uniform(1, 2); x ~ {family}"), draws=5, seed=1)


@pytest.mark.long
def test_parameters_that_differ_from_row_to_row():
    own = model("data y: real[N]; data s: real[N]; a ~ Normal(0, 1); y ~ Custom(log_bell, a * s, s, normalize=True)")
    s = np.linspace(0.5, 3, 50)
    compiled = ppl.compile(own, {"y": 2 * s, "s": s})
    assert compiled.log_joint({"a": 1}) == pytest.approx(stats.norm.logpdf(2 * s, s, s).sum() + stats.norm.logpdf(1))
    assert compiled.grad({"a": 1})["a"] == pytest.approx(49)
    draws = ppl.simulate(own, {"s": s}, given={"a": 1}, draws=100, seed=1)["y"][0]
    assert_follows((draws / s - 1).ravel(), stats.norm.cdf, False)
