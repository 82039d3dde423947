"""Small models with proper priors, between them reaching every kernel and jump. Each is its text and its sizes."""

import ppl

X = [[0.5, -1.0, 0.3], [1.5, 0.2, -0.4], [-0.7, 0.9, 1.1], [0.1, -0.3, -1.2]]
WALK = """
data y: real[T]
x[0] ~ Normal(0, 1)
for t in range(1, T):
    x[t] ~ Normal(0.8 * x[t - 1], s)
"""
MODELS = {
    "normal": ("data y: real[N]\nm ~ Normal(0, 1)\nt ~ Gamma(3, rate=2)\ny ~ Normal(m, prec=t)", {"N": 3}),
    "robust": ("data y: real[N]\nm ~ Normal(0, 1)\ny ~ StudentT(3, m, 1)", {"N": 3}),
    "rate": ("data y: int[N]\nrate ~ Gamma(3, rate=2)\ny ~ Poisson(rate)", {"N": 2}),
    "constrained": (
        """
data y: real[2]
data c: int[3]
a ~ Beta(2, 3)
b ~ Uniform(0, 1 - a)
w ~ Dirichlet(2 * ones(3))
cuts[:2] ~ Ordered(Normal(0, 1))
R ~ LKJ(2, 3)
S ~ InverseWishart(8, 5 * eye(2))
k ~ Binomial(3, a)
y ~ MvNormal(cuts + b + k / 2, S + R)
c ~ Multinomial(4, w)
""",
        {},
    ),
    "conjugate": (
        """
data heads: int
data u: real[N]
data v: real[N]
data c: int[N]
data z: real[N, 2]
p ~ Beta(2, 2)
heads ~ Binomial(4, p)
top ~ Pareto(4, 1)
u ~ Uniform(0, top)
g ~ LogNormal(0, 0.5)
s2 ~ InverseGamma(4, 3)
v ~ LogNormal(log(g), var=s2)
w ~ Dirichlet(ones(3))
c ~ Categorical(w)
Q ~ Wishart(5, eye(2) / 5)
m ~ MvNormal(zeros(2), eye(2))
for i in range(N):
    z[i] ~ MvNormal(m, prec=Q)
""",
        {"N": 2},
    ),
    "groups": (
        """
data g: label[N] of J
data y: real[N]
mu ~ Normal(0, 1)
s ~ HalfNormal(1)
a[:J] ~ Normal(mu, s)
y ~ StudentT(5, a[g], 1)
""",
        {"g": list("abcdea")},
    ),
    "regression": (
        "data X: real[N, K]\ndata y: real[N]\nb[:K] ~ Normal(0, 1)\nv ~ InverseGamma(4, 3)\ny ~ Normal(X @ b, var=v)",
        {"X": X},
    ),
    "logistic": ("data X: real[N, K]\ndata y: int[N]\nb[:K] ~ Normal(0, 1.5)\ny ~ Bernoulli(logit=X @ b)", {"X": X}),
    "robust line": (
        "data X: real[N, K]\ndata y: real[N]\na ~ Normal(0, 1)\nb ~ Normal(0, 1)\ny ~ StudentT(4, a + b * X[:, 0], 1)",
        {"X": X},
    ),
    "mixture": (
        """
data y: real[N]
w ~ Dirichlet(2 * ones(2))
mu[:2] ~ StudentT(6, [-1, 1], 1)
z[:N] ~ Categorical(w)
y ~ Normal(mu[z], 1)
""",
        {"N": 4},
    ),
    "change point": (
        """
data y: int[T]
at ~ DiscreteUniform(0, T - 1)
rates[:2] ~ Gamma(2, rate=1)
for t in range(T):
    y[t] ~ Poisson(rates[0] if t <= at else rates[1])
""",
        {"T": 5},
    ),
    "hidden chain": (
        """
data y: real[T]
P[:2] ~ Dirichlet(2 * ones(2))
gap ~ HalfNormal(2)
z[0] ~ Bernoulli(0.5)
for t in range(1, T):
    z[t] ~ Categorical(P[z[t - 1]])
y ~ Normal(gap * z, 1)
""",
        {"T": 4},
    ),
    "counts": ("data y: int[N]\nn ~ Poisson(6)\np ~ Beta(3, 3)\ny ~ Binomial(n, p)", {"N": 2}),
    "thinned count": ("data y: int\nn ~ Poisson(6)\np ~ Beta(3, 3)\ny ~ Binomial(n, p)\nnext ~ Normal(p, 1)", {}),
    "causes": ("data y: real\na ~ Bernoulli(0.3)\nb ~ Binomial(2, 0.2 + a / 2)\ny ~ Normal(a + b, 1)", {}),
    "tied dice": ("data y: real\nd[:10] ~ DiscreteUniform(1, 6)\nrequire sum(d) == 33\ny ~ Normal(d[0], 1)", {}),
    "feedback": (
        "data y: real[2]\nm ~ Normal(0, 1)\ny[0] ~ Normal(m, 1)\nh ~ Normal(y[0], 1)\ny[1] ~ Normal(h, 1)\n"
        "require m + y[1] > -1",
        {},
    ),
    "walk": ("s = 0.7" + WALK + "y ~ Normal(x, 1)", {"T": 5}),
    "unknown walk": ("s ~ Uniform(0.3, 2)" + WALK + "y ~ Normal(x, 1)", {"T": 5}),
    "volatility": ("s ~ Uniform(0.3, 1)" + WALK + "y ~ Normal(0, exp(x / 2))", {"T": 5}),
    "nested terms": (
        """
data X: real[N, K]
data y: real[N]
k ~ DiscreteUniform(0, K)
v ~ InverseGamma(4, 3)
b[:k] ~ Normal(0, var=v)
for i in range(N):
    y[i] ~ Normal(sum(b[j] * X[i, j] for j in range(k)), var=v)
""",
        {"X": X},
    ),
    "selection": (
        """
data X: real[N, K]
data y: real[N]
for j in range(K):
    used[j] ~ Bernoulli(0.4)
    if used[j]:
        b[j] ~ Normal(0, 1)
    effect[j] = b[j] if used[j] else 0
y ~ Normal(X @ effect, 1)
""",
        {"X": X},
    ),
    "logistic selection": (
        """
data X: real[N, K]
data y: int[N]
for j in range(K):
    used[j] ~ Bernoulli(0.4)
    if used[j]:
        b[j] ~ Laplace(0, 1)
    effect[j] = b[j] if used[j] else 0
y ~ Bernoulli(logit=X @ effect)
""",
        {"X": X},
    ),
    "components": (
        """
data y: real[N]
k ~ DiscreteUniform(1, 3)
w ~ Dirichlet(2 * ones(k))
mu[:k] ~ Normal(0, 2)
s[:k] ~ Gamma(4, rate=4)
y ~ Mixture(w, Normal(mu[:k], s[:k]))
""",
        {"N": 3},
    ),
    "labelled components": (
        """
data y: real[N]
k ~ DiscreteUniform(1, 3)
w ~ Dirichlet(ones(k))
mu[:k] ~ Ordered(Normal(0, 2))
z[:N] ~ Categorical(w)
y ~ Normal(mu[z], 1)
""",
        {"N": 3},
    ),
    "steps": (
        """
data y: int[T]
k ~ Binomial(3, 0.4)
at[:k] ~ Uniform(0, T)
level[:k + 1] ~ Gamma(3, rate=1)
for t in range(T):
    y[t] ~ Poisson(level[sum(at[:k] <= t)])
""",
        {"T": 4},
    ),
    "branches": (
        """
data y: real[N]
m ~ Bernoulli(0.3)
if m == 0:
    s ~ Gamma(3, rate=3)
    y ~ Normal(0, s)
else:
    c ~ Normal(0, 1)
    d ~ Uniform(0.5, 2)
    y ~ Laplace(c, d)
""",
        {"N": 2},
    ),
    "tied sizes": (
        """
data y: real
j ~ DiscreteUniform(0, 2)
k ~ DiscreteUniform(0, 2)
require j + k == 2 or j + k == 3
a[:j] ~ Exponential(1)
b[:k] ~ Laplace(0, 1)
y ~ StudentT(5, sum(a) - sum(b), 1)
""",
        {},
    ),
}


def model(name):
    """A new one each time, so that nothing compiled with a planted fault is used again."""
    text, data = MODELS[name]
    return ppl.parse(text), data
