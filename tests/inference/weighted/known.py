"""Models whose evidence and posterior moments are known exactly. Each shows one feature of the language."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, special, stats

import ppl
from tests.exact import assert_moments

LIMIT = 4.5
Y = np.array([1.9, 0.4, 2.6, 1.1, 3.0, 1.7])
NORMAL = "data y: real[N]\nmu ~ Normal(0, 2)\ny ~ Normal(mu, 1)\n"


@dataclass
class Known:
    text: str
    log_evidence: float
    moments: dict
    data: dict = field(default_factory=dict)
    given: dict | None = None

    def infer(self, method, **options):
        return ppl.infer(ppl.parse(self.text), self.data, method, given=self.given, **{"seed": 1, **options})

    def check(self, post, largest_error=0.1):
        assert_evidence(post, self.log_evidence, largest_error)
        for name, (mean, sd) in self.moments.items():
            assert_moments(post, name, mean, sd)


def assert_evidence(post, exact, largest_error=0.1):
    assert post.log_evidence_se < largest_error
    assert abs(post.log_evidence - exact) <= LIMIT * post.log_evidence_se + 1e-9, (post.log_evidence, exact)


def normal_mean(y, prior_mean=0.0, prior_sd=2.0):
    """The log evidence, and the posterior mean and sd of `mu`."""
    precision = 1 / prior_sd**2 + len(y)
    evidence = stats.multivariate_normal(np.full(len(y), prior_mean), np.eye(len(y)) + prior_sd**2).logpdf(y)
    return evidence, (prior_mean / prior_sd**2 + np.sum(y)) / precision, precision**-0.5


def by_quadrature(density, low, high):
    total, first, second = (integrate.quad(lambda x, k=k: x**k * density(x), low, high)[0] for k in range(3))
    return math.log(total), (first / total, math.sqrt(second / total - (first / total) ** 2))


def by_enumeration(values, masses):
    values, masses = np.array(values, float), np.array(masses)
    mean = masses @ values / masses.sum()
    return math.log(masses.sum()), (mean, np.sqrt(masses @ (values - mean) ** 2 / masses.sum()))


def _conjugate():
    evidence, *moments = normal_mean(Y)
    return Known(NORMAL, evidence, {"mu": moments}, {"y": Y})


def _factor():
    evidence, moments = by_quadrature(lambda x: stats.gamma(2).pdf(x) * math.exp(3 - 2 * abs(x - 3)), 0, 30)
    return Known("x ~ Gamma(2, 1)\nfactor 3 - 2 * abs(x - 3)\n", evidence, {"x": moments})


def _require():
    evidence, moments = by_quadrature(lambda x: stats.norm.pdf(x) * stats.norm.pdf(0.5 - x), 0.8, 10)
    text = "data y: real\nx ~ Normal(0, 1)\nrequire x > 0.8\ny ~ Normal(x, 1)\n"
    return Known(text, evidence, {"x": moments}, {"y": 0.5})


def _missing():
    evidence, mean, sd = normal_mean(Y[1:])
    moments = {"mu": (mean, sd), "gap": (mean, math.hypot(sd, 1))}
    return Known(NORMAL + "gap = y[0]\n", evidence, moments, {"y": [None, *Y[1:]]})


def _missing_in_row():
    """Only the first column is observed in the last row; the correlation of the columns is 0.6."""
    text = (
        "data y: real[N, 2]\nmu ~ Normal(0, 2)\nfor i in range(N):\n"
        "    y[i] ~ MvNormal([mu, mu], [[1, 0.6], [0.6, 1]])\ngap = y[2, 1]\n"
    )
    covariance, seen = np.kron(np.eye(3), [[1, 0.6], [0.6, 1]]) + 4, Y[:5]
    gain = np.linalg.solve(covariance[:5, :5], covariance[:5, 5])
    moments = {"gap": (gain @ seen, math.sqrt(covariance[5, 5] - gain @ covariance[:5, 5]))}
    evidence = stats.multivariate_normal(cov=covariance[:5, :5]).logpdf(seen)
    return Known(text, evidence, moments, {"y": np.append(seen, np.nan).reshape(3, 2)})


def _given():
    evidence, *moments = normal_mean(Y, 0.7)
    text = "data y: real[N]\ntop ~ Normal(0, 1)\nmu ~ Normal(top, 2)\ny ~ Normal(mu, 1)\n"
    return Known(text, evidence + stats.norm.logpdf(0.7), {"mu": moments}, {"y": Y}, {"top": 0.7})


def _simplex():
    counts, alpha = np.array([5, 0, 2]), np.array([1.0, 2.0, 1.5])
    text = "data c: int[3]\np ~ Dirichlet([1, 2, 1.5])\nc ~ Multinomial(7, p)\n"
    posterior = stats.dirichlet(alpha + counts)
    evidence = stats.dirichlet_multinomial.logpmf(counts, alpha, 7)
    return Known(text, evidence, {"p": (posterior.mean(), np.sqrt(posterior.var()))}, {"c": counts})


def _moving_bounds():
    """The largest observation bounds `b` from below, and `a` bounds it from above."""
    evidence, moments = by_quadrature(lambda b: math.log(3 / b) / 3 / b**2, 0.9, 3)
    text = "data y: real[2]\na ~ Uniform(0, 3)\nb ~ Uniform(0, a)\ny ~ Uniform(0, b)\n"
    return Known(text, evidence, {"b": moments}, {"y": [0.3, 0.9]})


def _change_point():
    y = np.array([4, 5, 3, 1, 0, 1, 0])

    def marginal(part):
        return special.gamma(2 + part.sum()) / (1 + len(part)) ** (2 + part.sum()) / special.factorial(part).prod()

    evidence, moments = by_enumeration(range(7), [marginal(y[: k + 1]) * marginal(y[k + 1 :]) / 7 for k in range(7)])
    text = (
        "data y: int[T]\ntau ~ DiscreteUniform(0, T - 1)\nearly ~ Gamma(2, 1)\nlate ~ Gamma(2, 1)\n"
        "for t in range(T):\n    y[t] ~ Poisson(early if t <= tau else late)\n"
    )
    return Known(text, evidence, {"tau": moments}, {"y": y})


def _unbounded_count():
    n = np.arange(7, 80)
    evidence, moments = by_enumeration(n, stats.poisson(6).pmf(n) * stats.binom(n, 0.5).pmf(7))
    return Known("data y: int\nn ~ Poisson(6)\ny ~ Binomial(n, 0.5)\n", evidence, {"n": moments}, {"y": 7})


def _spins():
    states = np.array(list(itertools.product([0, 1], repeat=6)))
    energy = 0.9 * (states[:, 1:] == states[:, :-1]).sum(1) + 0.8 * (states[:, 0] == states[:, -1]) + states[:, 0]
    evidence, moments = by_enumeration(states, np.exp(energy) / 64)
    text = "s[:6] ~ Bernoulli(0.5)\nfactor 0.9 * (s[1:] == s[:5])\nfactor 0.8 * (s[0] == s[5]) + s[0]\n"
    return Known(text, evidence, {"s": moments})


KNOWN = {
    make.__name__[1:]: make()
    for make in (
        _conjugate, _factor, _require, _missing, _missing_in_row, _given, _simplex, _moving_bounds, _change_point,
        _unbounded_count, _spins,
    )
}  # fmt: skip


def varying_dimension():
    """`k` standard normal terms are summed, and the sum is seen with noise."""
    text = "data y: real\nk ~ DiscreteUniform(0, 3)\nb[:k] ~ Normal(0, 1)\ny ~ Normal(sum(b[:k]), 1)\n"
    k = np.arange(4)
    evidence, moments = by_enumeration(k, stats.norm(0, np.sqrt(1 + k)).pdf(2.5) / 4)
    return Known(text, evidence, {"k": moments}, {"y": 2.5})


def assert_calibrated(estimates, errors, exact):
    """Over repeated runs, estimates are unbiased and their standard errors are the size of their scatter."""
    estimates, count = np.array(estimates), len(estimates)
    assert abs(estimates.mean() - exact) < LIMIT * estimates.std(ddof=1) / math.sqrt(count)
    ratio = np.mean((estimates - exact) ** 2) / np.mean(np.square(errors))
    assert stats.chi2(count).ppf(1e-5) / count < ratio < stats.chi2(count).isf(1e-5) / count, ratio
