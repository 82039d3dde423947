"""Models of varying dimension with exact answers. Each has an unknown hyperparameter `h`, and a model index `k`.

`joint(y, h)` gives p(k, y | h) for each k and each point of a grid over h. With no data it is the prior.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

H = np.exp(np.linspace(-4, 3.5, 120))
H_WEIGHTS = stats.gamma.pdf(H, 4, scale=1 / 3) * H
HYPER = "h ~ Gamma(4, 3)\n"
X = np.exp(np.linspace(-12, 5, 600))[:, None]  # for integrals over a positive latent
DX = X * np.log(X[1] / X[0])


@dataclass(frozen=True)
class Case:
    text: str
    y: list
    joint: Callable
    lowest: int = 0
    others: dict = field(default_factory=dict)  # more data, with a row for each observation
    blank: dict | None = None  # data that say nothing, for a model whose moves are derived from its likelihood

    def _rows(self, observed):
        return {name: np.array(rows)[: None if observed else 0] for name, rows in {"y": self.y, **self.others}.items()}

    def data(self, observed):
        return self._rows(observed) if observed or not self.blank else self.blank

    def exact(self, observed):
        """The probability of each k, and the mean of h."""
        joint = np.array([np.broadcast_to(row, H.shape) for row in self.joint(**self._rows(observed))]) * H_WEIGHTS
        return joint.sum(1) / joint.sum(), joint.sum(0) @ H / joint.sum()


def poisson(y, rate):
    return np.exp(sum((stats.poisson.logpmf(count, rate) for count in y), np.zeros(np.shape(rate))))


def gamma_poisson(y, shape=2):
    """The density of counts with one rate from Gamma(shape, H)."""
    total = shape + sum(y)
    logs = shape * np.log(H) - total * np.log(H + len(y)) + math.lgamma(total) - math.lgamma(shape)
    return np.exp(logs - sum(math.lgamma(count + 1) for count in y))


def _sum_of_gammas(y):
    prior = stats.poisson.pmf(np.arange(5)[:, None], H) / stats.poisson.cdf(4, H)
    rest = [(stats.gamma.pdf(X, 2 * k, scale=1 / H) * poisson(y, 1 + X) * DX).sum(0) for k in range(1, 5)]
    return prior * np.array([np.full(len(H), poisson(y, 1.0)), *rest])


SUM = f"""data y: int[N]
{HYPER}k ~ Truncated(Poisson(h), upper=4)
x[:k] ~ Gamma(2, h)
y ~ Poisson(1 + sum(x[:k]))
"""


def _mixture(y, component=gamma_poisson):
    for k in (1, 2, 3):
        total = 0
        for z in itertools.product(range(k), repeat=len(y)):
            groups = [y[np.array(z, int) == j] for j in range(k)]
            labels = math.lgamma(2 * k) - math.lgamma(2 * k + len(y)) + sum(math.lgamma(2 + len(g)) for g in groups)
            total = total + math.exp(labels) * math.prod(map(component, groups))
        yield total / 3


def _bivariate_component(y):
    return math.prod(regression(column, np.ones((len(y), 1)), 4 * H) for column in y.T)


def _hidden_markov(y):
    for k in (1, 2, 3):
        total = 0
        for z in itertools.product(range(k), repeat=len(y)):
            moves = np.zeros((k, k))
            np.add.at(moves, (np.array(z[:-1], int), np.array(z[1:], int)), 1)
            path = (special.gammaln(1 + moves).sum(1) + math.lgamma(k) - special.gammaln(k + moves.sum(1))).sum()
            emissions = math.prod(gamma_poisson(y[np.array(z, int) == j]) for j in range(k))
            total = total + math.exp(path) / k ** bool(len(y)) * emissions
        yield total / 3


HIDDEN_MARKOV = f"""data y: int[N]
data exposure: real = 1
{HYPER}k ~ DiscreteUniform(1, 3)
P[:k] ~ Dirichlet(ones(k))
rate[:k] ~ Gamma(2, h)
z[0] ~ DiscreteUniform(0, k - 1)
for t in range(1, N):
    z[t] ~ Categorical(P[z[t - 1]])
y ~ Poisson(exposure * rate[z])
"""
BIVARIATE = f"""data y: real[N, 2]
data noise: real = 1
{HYPER}k ~ DiscreteUniform(1, 3)
w ~ Dirichlet(2 * ones(k))
mu[:k] ~ MvNormal(zeros(2), 4 * h * eye(2))
for i in range(N):
    z[i] ~ Categorical(w)
    y[i] ~ MvNormal(mu[z[i]], noise * eye(2))
"""


MIXTURE = f"""data y: int[N]
{HYPER}k ~ DiscreteUniform(1, 3)
w ~ Dirichlet(2 * ones(k))
rate[:k] ~ Gamma(2, h)
"""
SUMMED = "y ~ Mixture(w, Poisson(rate[:k]))\n"
LABELLED = "data exposure: real = 1\nz[:N] ~ Categorical(w)\ny ~ Poisson(exposure * rate[z])\n"
UNEXPOSED = {"y": [0] * 5, "exposure": 1e-200}


def _segments(y, t, level):
    """Cuts are uniform on five gaps between six times."""
    for k in range(3):
        total = 0
        for cuts in itertools.product(range(1, 6), repeat=k):
            segment = (np.array(cuts, int)[:, None] <= t).sum(0)
            total = total + math.prod(level(y[segment == j]) for j in range(k + 1)) / 5**k
        yield total / 3


def _log_normal_level(y):
    return (stats.lognorm.pdf(X, 1, scale=H) * poisson(y, X) * DX).sum(0)


SEGMENTS = f"""data y: int[N]
data t: int[N]
data exposure: real = 1
{HYPER}k ~ DiscreteUniform(0, 2)
cut[:k] ~ CUTS
rate[:k + 1] ~ LEVELS
for i in range(N):
    y[i] ~ Poisson(exposure * rate[sum(cut[:k] <= t[i])])
"""


def segments(cuts, levels, level):
    text = SEGMENTS.replace("CUTS", cuts).replace("LEVELS", levels)
    blank = {"y": [0] * 6, "t": np.arange(6), "exposure": 1e-200}
    return Case(text, [0, 1, 5, 6, 2, 1], lambda y, t: _segments(y, t, level), others={"t": range(6)}, blank=blank)


def _branches(y, share=None):
    share = H / (1 + H) if share is None else share
    geometric = special.beta(2 + len(y), 3 + sum(y)) / special.beta(2, 3)
    return (1 - share) * geometric, share * (stats.gamma.pdf(X, 2, scale=1 / H) * poisson(y, 0.5 + X) * DX).sum(0)


BRANCHES = """if k == 1:
    a ~ Gamma(2, h)
    y ~ Poisson(0.5 + a)
else:
    q ~ Beta(2, 3)
    y ~ Geometric(q)
"""


def _subsets(evidence):
    """Three indicators, each on with probability H / (1 + H)."""
    joint = np.zeros((4, len(H)))
    for on in itertools.product((False, True), repeat=3):
        joint[sum(on)] += H ** sum(on) / (1 + H) ** 3 * evidence(np.array(on))
    return joint


def _indicators(y, g, slab):
    return _subsets(lambda on: math.prod(slab(y[g == j]) if on[j] else poisson(y[g == j], 1.0) for j in range(3)))


INDICATORS = f"""data y: int[N]
data g: int[N]
{HYPER}for j in range(3):
    on[j] ~ Bernoulli(h / (1 + h))
    if on[j]:
        x[j] ~ Gamma(2, h)
    rate[j] = RATE if on[j] else 1
y ~ Poisson(rate[g])
k = sum(on)
"""


def indicators(rate, slab):
    text = INDICATORS.replace("RATE", rate)
    return Case(text, [4, 3, 1, 0, 2], lambda y, g: _indicators(y, g, slab), others={"g": [0, 0, 1, 1, 2]})


def _shifted_slab(y):
    return (stats.gamma.pdf(X, 2, scale=1 / H) * poisson(y, 0.5 + X) * DX).sum(0)


def regression(y, columns, variance):
    """The density of y, for coefficients of each of these variances and noise of variance 1."""
    values, vectors = np.linalg.eigh(columns @ columns.T)
    spread = 1 + values[:, None] * variance
    return np.exp(stats.norm.logpdf((vectors.T @ y)[:, None], 0, np.sqrt(spread)).sum(0))


DESIGN = [[1.0, 0.9, -0.3], [0.2, 0.4, 1.1], [-1.2, -1.0, 0.5], [2.0, 1.6, 0.1], [-0.4, -0.1, -1.5]]
RESPONSE = [1.9, 0.1, -1.4, 2.6, 0.4]
REGRESSION = f"data y: real[N]\ndata X: real[N, 3]\n{HYPER}"
SELECTION = """for j in range(3):
    on[j] ~ Bernoulli(h / (1 + h))
    if on[j]:
        b[j] ~ Normal(0, var=4 * h)
    effect[j] = b[j] if on[j] else 0
k = sum(on)
"""


def _logistic(y, X):
    """Gauss-Hermite quadrature over the coefficients that exist."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)

    def evidence(on):
        points = np.array(list(itertools.product(range(24), repeat=on.sum())), int).reshape(24 ** on.sum(), -1)
        eta = nodes[points] @ X[:, on].T * (2 * y - 1)
        weight = (weights[points] / weights.sum()).prod(1)
        return np.array([weight @ special.expit(eta * math.sqrt(3 * h)).prod(1) for h in H])

    return _subsets(evidence)


CASES = {
    "list": Case(SUM, [1, 4, 2], _sum_of_gammas),
    "ordered list": Case(SUM.replace("Gamma(2, h)", "Ordered(Gamma(2, h))"), [1, 4, 2], _sum_of_gammas),
    "mixture": Case(MIXTURE + SUMMED, [0, 1, 6, 8, 0], _mixture, 1),
    "ordered mixture": Case(
        MIXTURE.replace("Gamma(2, h)", "Ordered(Gamma(2, h))") + SUMMED, [0, 1, 6, 8, 0], _mixture, 1
    ),
    "labelled mixture": Case(MIXTURE + LABELLED, [0, 1, 6, 8, 0], _mixture, 1, blank=UNEXPOSED),
    "hidden Markov": Case(HIDDEN_MARKOV, [0, 1, 6, 8, 0], _hidden_markov, 1, blank=UNEXPOSED),
    "bivariate mixture": Case(
        BIVARIATE,
        [[1, 2], [2, 1.5], [-1, 0], [0, -2]],
        lambda y: _mixture(y, _bivariate_component),
        1,
        blank={"y": np.zeros((3, 2)), "noise": 1e100},
    ),
    "conjugate segments": segments("DiscreteUniform(1, 5)", "Gamma(2, h)", gamma_poisson),
    "segments": segments("DiscreteUniform(1, 5)", "LogNormal(log(h), 1)", _log_normal_level),
    "ordered segments": segments("Ordered(Uniform(0, 5))", "LogNormal(log(h), 1)", _log_normal_level),
    "branches": Case(f"data y: int[N]\n{HYPER}k ~ Bernoulli(h / (1 + h))\n{BRANCHES}", [2, 0, 5, 1], _branches),
    "threshold": Case(
        f"data y: int[N]\n{HYPER}t ~ Exponential(h)\nk = t < 1\n{BRANCHES}",
        [2, 0, 5, 1],
        lambda y: _branches(y, 1 - np.exp(-H)),
    ),
    "tied": Case(
        f"data y: int[N]\n{HYPER}k ~ Bernoulli(h / (1 + h))\nj ~ Bernoulli(0.5)\nrequire j + k == 1\n"
        + BRANCHES.replace("else:", "if j == 1:"),
        [2, 0, 5, 1],
        _branches,
    ),
    "indicators": indicators("0.5 + x[j]", _shifted_slab),
    "conjugate indicators": indicators("x[j]", gamma_poisson),
    "selection": Case(
        REGRESSION + SELECTION + "y ~ Normal(X @ effect, 1)",
        RESPONSE,
        lambda y, X: _subsets(lambda on: regression(y, X[:, on], 4 * H)),
        others={"X": DESIGN},
    ),
    "logistic selection": Case(
        REGRESSION.replace("y: real", "y: int")
        + SELECTION.replace("4 * h", "3 * h")
        + "y ~ Bernoulli(logit=X @ effect)",
        [1, 0, 0, 1, 1],
        _logistic,
        others={"X": DESIGN},
    ),
    "order": Case(
        REGRESSION + "k ~ DiscreteUniform(0, 3)\nb[:k] ~ Normal(0, var=4 * h)\ny ~ Normal(X[:, :k] @ b[:k], 1)",
        RESPONSE,
        lambda y, X: [regression(y, X[:, :k], 4 * H) for k in range(4)],
        others={"X": DESIGN},
    ),
    "shrinking order": Case(
        REGRESSION + "k ~ DiscreteUniform(0, 3)\nb[:k] ~ Normal(0, var=9 * h / k)\ny ~ Normal(X[:, :k] @ b[:k], 1)",
        RESPONSE,
        lambda y, X: [regression(y, X[:, :k], 9 * H / max(k, 1)) for k in range(4)],
        others={"X": DESIGN},
    ),
}
