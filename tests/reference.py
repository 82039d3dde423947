"""What a `.ppl` file means, worked out by running it as Python with NumPy and SciPy. It shares no code with `ppl`."""

import ast
import functools
import re
import textwrap

import numpy as np
from scipy import special, stats


class Family:
    """One of SciPy's distributions with its parameters. Freezing it would take a millisecond."""

    def __init__(self, family, *args, **named):
        self.family, self.args, self.named = family, args, named
        self.discrete = hasattr(family, "logpmf")

    def __getattr__(self, method):
        method = "logpmf" if method == "logpdf" and self.discrete else method
        return lambda *x: getattr(self.family, method)(*x, *self.args, **self.named)


class Finite:
    """On 0, 1, ..., with the last axis of `p` for the value."""

    discrete = True

    def __init__(self, p):
        self.p = np.asarray(p, float)

    def logpdf(self, x):
        return np.log(np.sum(self.p * (np.arange(self.p.shape[-1]) == np.asarray(x)[..., None]), axis=-1))

    def logcdf(self, x):
        return np.log(np.sum(self.p * (np.arange(self.p.shape[-1]) <= np.asarray(x)[..., None]), axis=-1))

    def logsf(self, x):
        return np.log(np.sum(self.p * (np.arange(self.p.shape[-1]) > np.asarray(x)[..., None]), axis=-1))


class Density:
    discrete = False

    def __init__(self, logpdf):
        self.logpdf = logpdf


class Truncated:
    def __init__(self, base, lower=-np.inf, upper=np.inf):
        self.base, self.lower, self.upper, self.discrete = base, lower, upper, base.discrete
        self.below = np.ceil(lower) - 1 if base.discrete else lower

    def _mass(self, a, b):
        left = self.base.logcdf(b) + np.log1p(-np.exp(self.base.logcdf(a) - self.base.logcdf(b)))
        right = self.base.logsf(a) + np.log1p(-np.exp(self.base.logsf(b) - self.base.logsf(a)))
        return np.where(a < b, np.where(self.base.logcdf(a) < -0.7, left, right), -np.inf)

    def logpdf(self, x):
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, self.base.logpdf(x) - self._mass(self.below, self.upper), -np.inf)

    def logcdf(self, x):
        return self._mass(self.below, np.minimum(x, self.upper)) - self._mass(self.below, self.upper)

    def logsf(self, x):
        return self._mass(np.maximum(x, self.below), self.upper) - self._mass(self.below, self.upper)


class Censored(Truncated):
    def logpdf(self, x):
        value = np.where(x == self.upper, self.base.logsf(self.upper - self.discrete), self.base.logpdf(x))
        value = np.where(x == self.lower, self.base.logcdf(self.lower), value)
        return np.where((x >= self.lower) & (x <= self.upper), value, -np.inf)

    def logcdf(self, x):
        return np.where(x < self.lower, -np.inf, np.where(x >= self.upper, 0.0, self.base.logcdf(x)))

    def logsf(self, x):
        return np.where(x < self.lower, 0.0, np.where(x >= self.upper, -np.inf, self.base.logsf(x)))


class Mixture:
    def __init__(self, w, parts):
        self.w, self.parts = np.asarray(w), parts
        self.discrete = (parts[0] if isinstance(parts, list) else parts).discrete

    def __getattr__(self, method):
        def mixed(x):
            if isinstance(self.parts, list):
                values = np.stack(np.broadcast_arrays(*[getattr(part, method)(x) for part in self.parts]), axis=-1)
            else:
                values = getattr(self.parts, method)(np.asarray(x)[..., None])
            return np.logaddexp.reduce(values + np.log(self.w), axis=-1)

        return mixed


def _sd(sd=None, var=None, prec=None):
    return sd if sd is not None else np.sqrt(var if var is not None else 1 / np.asarray(prec))


def _chance(p=None, logit=None):
    return p if logit is None else special.expit(logit)


def _by_rows(logpdf, ranks, *params):
    """SciPy takes one vector or matrix at a time. `ranks` are those of the value and of each parameter."""
    signature = ",".join(f"({','.join('n' * rank)})" for rank in ranks) + "->()"
    return Density(lambda x: np.vectorize(logpdf, signature=signature)(x, *params))


def _mv_normal(mean, cov=None, prec=None, chol=None):
    cov = cov if cov is not None else np.linalg.inv(prec) if chol is None else chol @ np.swapaxes(chol, -1, -2)
    return _by_rows(stats.multivariate_normal.logpdf, (1, 1, 2), mean + np.zeros(cov.shape[-1]), cov)


def _lkj(n, eta):
    """Equation 16 of Lewandowski, Kurowicka and Joe (2009)."""
    k = np.arange(1, n)
    b = eta + (n - k - 1) / 2
    log_volume = np.sum((2 * eta - 2 + n - k) * (n - k) * np.log(2) + (n - k) * special.betaln(b, b))
    return Density(lambda x: (eta - 1) * np.linalg.slogdet(x)[1] - log_volume)


def _ordered(base):
    def logpdf(x):
        value = special.gammaln(x.shape[-1] + 1) + base.logpdf(x).sum(axis=-1)
        return np.where((np.diff(x) >= 0).all(axis=-1), value, -np.inf)

    return Density(logpdf)


def _ordered_logistic(eta, cuts):
    return Finite(np.diff(special.expit(cuts - np.asarray(eta)[..., None]), prepend=0, append=1))


def _half_t(df, scale):
    return Truncated(Family(stats.t, df, 0, scale), lower=0.0)


def _von_mises(loc, kappa):
    whole = Family(stats.vonmises, kappa, loc)
    dist = Density(lambda x: np.where(np.abs(x) <= np.pi, whole.logpdf(x), -np.inf))
    dist.logcdf = lambda x: np.log(whole.cdf(np.clip(x, -np.pi, np.pi)) - whole.cdf(-np.pi))
    dist.logsf = lambda x: np.log(whole.cdf(np.pi) - whole.cdf(np.clip(x, -np.pi, np.pi)))
    return dist


DISTRIBUTIONS = {
    "Normal": lambda mean, *a, **k: Family(stats.norm, mean, _sd(*a, **k)),
    "StudentT": lambda df, loc, scale: Family(stats.t, df, loc, scale),
    "Cauchy": lambda loc, scale: Family(stats.cauchy, loc, scale),
    "Laplace": lambda loc, scale: Family(stats.laplace, loc, scale),
    "Logistic": lambda loc, scale: Family(stats.logistic, loc, scale),
    "Gumbel": lambda loc, scale: Family(stats.gumbel_r, loc, scale),
    "Flat": lambda: Density(lambda x: np.zeros(np.shape(x))),
    "HalfFlat": lambda: Density(lambda x: np.where(x >= 0, 0.0, -np.inf)),
    "HalfNormal": lambda sd: Family(stats.halfnorm, 0, sd),
    "HalfStudentT": _half_t,
    "HalfCauchy": lambda scale: Family(stats.halfcauchy, 0, scale),
    "LogNormal": lambda mean, *a, **k: Family(stats.lognorm, _sd(*a, **k), 0, np.exp(mean)),
    "Exponential": lambda rate: Family(stats.expon, 0, 1 / rate),
    "Gamma": lambda shape, rate=None, scale=None: Family(stats.gamma, shape, 0, scale if rate is None else 1 / rate),
    "InverseGamma": lambda shape, scale: Family(stats.invgamma, shape, 0, scale),
    "ChiSquared": lambda df: Family(stats.chi2, df),
    "Weibull": lambda shape, scale: Family(stats.weibull_min, shape, 0, scale),
    "Pareto": lambda shape, scale: Family(stats.pareto, shape, 0, scale),
    "Uniform": lambda lower, upper: Family(stats.uniform, lower, upper - lower),
    "Beta": lambda a, b: Family(stats.beta, a, b),
    "VonMises": _von_mises,
    "Bernoulli": lambda *a, **k: Family(stats.bernoulli, _chance(*a, **k)),
    "Binomial": lambda n, *a, **k: Family(stats.binom, n, _chance(*a, **k)),
    "BetaBinomial": lambda n, a, b: Family(stats.betabinom, n, a, b),
    "Poisson": lambda rate: Family(stats.poisson, rate),
    "Geometric": lambda p: Family(stats.geom, p, -1),
    "NegativeBinomial": lambda n, p=None, mean=None: Family(stats.nbinom, n, p if mean is None else n / (n + mean)),
    "DiscreteUniform": lambda lower, upper: Family(stats.randint, lower, upper + 1),
    "Categorical": lambda p=None, logits=None: Finite(p if logits is None else special.softmax(logits, axis=-1)),
    "OrderedLogistic": _ordered_logistic,
    "MvNormal": _mv_normal,
    "MvStudentT": lambda df, loc, scale: _by_rows(
        stats.multivariate_t.logpdf, (1, 1, 2, 0), loc + np.zeros(len(scale)), scale, df
    ),
    "Dirichlet": lambda alpha: _by_rows(stats.dirichlet.logpdf, (1, 1), alpha),
    "Multinomial": lambda n, p: _by_rows(stats.multinomial.logpmf, (1, 0, 1), n, p),
    "Wishart": lambda df, scale: _by_rows(stats.wishart.logpdf, (2, 0, 2), df, scale),
    "InverseWishart": lambda df, scale: _by_rows(stats.invwishart.logpdf, (2, 0, 2), df, scale),
    "LKJ": _lkj,
    "Truncated": Truncated,
    "Censored": Censored,
    "Mixture": Mixture,
    "Ordered": _ordered,
}
_FROM_NUMPY = """abs exp expm1 log log1p sqrt sin cos tan tanh floor minimum maximum where prod mean std min max cumsum
    dot outer transpose diag eye ones zeros arange concatenate sort pi inf"""
FUNCTIONS = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **{name: getattr(np.linalg, name) for name in ("cholesky", "solve", "inv", "norm")},
    **{name: getattr(special, name) for name in ("logit", "expit", "logsumexp", "softmax")},
    "sum": lambda x, axis=None: sum(x) if hasattr(x, "__next__") else np.sum(x, axis=axis),
    "atan2": np.arctan2,
    "lgamma": special.gammaln,
    "softplus": lambda x: np.logaddexp(0, x),
    "normal_cdf": special.ndtr,
    "logdet": lambda x: np.linalg.slogdet(x)[1],
    "logpdf": lambda dist, x: dist.logpdf(x),
}


class _AsPython(ast.NodeTransformer):
    """Lists become arrays, comparisons count as 0 or 1, and an array grows as its elements are assigned."""

    def _wrapped(self, node, function):
        return ast.Call(ast.Name(function, ast.Load()), [self.generic_visit(node)], [])

    def visit_List(self, node):
        return self._wrapped(node, "_array")

    def visit_Compare(self, node):
        return self._wrapped(node, "_count")

    def visit_UnaryOp(self, node):
        return self._wrapped(node, "_count") if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_Assign(self, node):
        target = self.generic_visit(node).targets[0]
        if not isinstance(target, ast.Subscript):
            return node
        name, key, value = target.value.id, ast.unparse(target.slice), ast.unparse(node.value)
        return ast.parse(f"{name} = _put(globals().get('{name}'), _key[{key}], {value})").body[0]

    visit_ListComp, visit_BoolOp = visit_List, visit_Compare


def _array(items):
    listed = isinstance(items[0], Family | Finite | Density | Truncated | Mixture) if items else False
    return items if listed or len({np.shape(item) for item in items}) > 1 else np.array(items)


def _put(array, key, value):
    key = key if isinstance(key, tuple) else (key,)
    reach = [part.stop if isinstance(part, slice) else part + 1 for part in key]
    if array is None:
        array = np.zeros([0] * len(key) + list(np.shape(value)[sum(isinstance(part, slice) for part in key) :]))
    reach += array.shape[len(key) :]
    array = np.pad(array, [(0, max(n - m, 0)) for n, m in zip(reach, array.shape, strict=True)])
    array[key] = value
    return array


@functools.lru_cache
def translate(text):
    text = textwrap.dedent(text)
    text = re.sub(r"^data .*$", "", re.sub(r"#.*", "", text), flags=re.M)
    text = re.sub(r"^( *)(.+?) ~ (.+)$", r"\1_terms.append((\3).logpdf(\2))", text, flags=re.M)
    text = re.sub(r"^( *)factor (.+)$", r"\1_terms.append(\2)", text, flags=re.M)
    text = re.sub(r"^( *)require (.+)$", r"\1_terms.append(0.0 if _all(\2) else -inf)", text, flags=re.M)
    return compile(ast.fix_missing_locations(_AsPython().visit(ast.parse(text))), "<model>", "exec")


def _as_given(value):
    """Whole numbers may serve as indices, even where NaN stands for the elements that do not exist."""
    value = np.asarray(value)
    whole = np.isnan(value).any() and not (np.nan_to_num(value) % 1).any()
    return (np.nan_to_num(value).astype(int) if whole else value)[()]


def run(text, values):
    """Every name of the model, given its data and latents; and the log joint as "log_joint"."""
    names = {**DISTRIBUTIONS, **FUNCTIONS, **{name: _as_given(value) for name, value in values.items()}}
    for name, sizes in re.findall(r"^\s*data (\w+): \w+\[(.*?)\]", text, flags=re.M):
        found = zip(sizes.split(", "), np.shape(values[name]), strict=True)
        names |= {size: n for size, n in found if size.isidentifier()}
    names |= {"_terms": [], "_array": _array, "_put": _put, "_key": np.s_, "_all": np.all}
    names["_count"] = lambda truth: (np.asarray(truth) != 0) * 1
    with np.errstate(all="ignore"):
        exec(translate(text), names)
        total = float(sum(np.sum(term) for term in names["_terms"]))
    return names | {"log_joint": -np.inf if np.isnan(total) else total}


def log_joint(text, values):
    return run(text, values)["log_joint"]


def distribution(text, values):
    return run(f"_made = {text}", values)["_made"]


def gradient(text, values, name, step=1e-6):
    """By central differences."""
    value = np.array(values[name], float)
    result = np.zeros(value.shape)
    for position in np.ndindex(value.shape):
        move = np.zeros(value.shape)
        move[position] = step * (abs(value[position]) or 1)
        above, below = (log_joint(text, {**values, name: value + m}) for m in (move, -move))
        result[position] = (above - below) / (2 * move[position])
    return result
