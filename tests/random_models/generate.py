"""Small random models from the whole grammar, each written twice: with loops, and with arrays."""

import re
from dataclasses import dataclass

import numpy as np

import ppl

HEADER = "data x: real[N]\ndata g: int[N]\ndata X: real[N, K]\n"
LOOP_VARIABLE = {"N": "i", "K": "j"}
# `{real}` stands for a random formula of that type. A family is listed under the type of its values.
FAMILIES = {
    "real": [
        *["Normal({real}, {positive})"] * 4,
        "Normal({real}, var={positive})",
        "Normal({real}, prec={positive})",
        "StudentT(3 + {positive}, {real}, {positive})",
        "Laplace({real}, {positive})",
        "Logistic({real}, {positive})",
        "Gumbel({real}, 1 + {positive})",
        "Uniform(-{positive}, {positive})",
        "Truncated(Normal({real}, {positive}), lower={real})",
        "Truncated(Logistic({real}, {positive}), lower=-1, upper={positive})",
        "Mixture([0.3, 0.7], [Normal({real}, 1), Laplace(0, {positive})])",
    ],
    "positive": [
        *["Gamma(4, 2 * {positive})"] * 2,
        "Gamma(3 + {positive}, scale=0.3)",
        "InverseGamma(5, 4 * {positive})",
        "LogNormal(tanh({real}), 0.4)",
        "Weibull(2 + {positive}, {positive})",
        "Pareto(4 + {positive}, 0.7)",
        "Truncated(Exponential({positive}), lower=0.4, upper=3)",
        "Truncated(Gamma(2, {positive}), lower=0.5)",
        "Truncated(HalfNormal({positive}), lower=0.3)",
    ],
    "unit": ["Beta(2, 3)", "Beta(1 + {positive}, 2)", "Uniform(0, 1)", "Uniform(0.5 * {unit}, 1)"],
    "bit": ["Bernoulli({unit})", "Bernoulli(logit={real})"],
    "index": [
        *["Categorical({simplex})"] * 2,
        "DiscreteUniform(0, K - 1)",
        "Binomial(K - 1, {unit})",
        "BetaBinomial(K - 1, {positive}, 2)",
        "Truncated(Poisson({positive}), upper=K - 1)",
        "OrderedLogistic({real}, arange(K - 1) - 0.5)",
    ],
    "count": [
        *["Poisson({positive})"] * 2,
        "Geometric(0.3 + 0.6 * {unit})",
        "NegativeBinomial(2, mean={positive})",
        "Binomial(4, {unit})",
        "Binomial({index} + 2, logit={real})",
    ],
}
ONLY_OBSERVED = {
    "real": ["Censored(Normal({real}, {positive}), lower=-0.5, upper=1)"],
    "count": ["Censored(Poisson({positive}), upper=2)"],
}
# The type of each one's elements, its own axes, and its form.
MULTIVARIATE = [
    ("simplex", "K", "Dirichlet(2 * ones(K))"),
    ("simplex", "K", "Dirichlet(1 + {positive} + arange(K))"),
    ("real", "K", "MvNormal({real} * ones(K), {matrix})"),
    ("real", "K", "MvNormal(zeros(K), prec={matrix})"),
    ("real", "K", "MvNormal({vector}, chol=cholesky({matrix}))"),
    ("real", "K", "MvStudentT(5, {vector}, {matrix})"),
    ("matrix", "KK", "Wishart(K + 4, {matrix} / 5)"),
    ("matrix", "KK", "InverseWishart(K + 5, 4 * {matrix})"),
    ("matrix", "KK", "LKJ(K, 2 + {positive})"),
]
# A pair gives the form with loops, then the form with arrays.
FORMULAS = {
    "real": [
        *["({real} + {real})", "({real} - {real} * {real})", "(0.5 * {real} + {index})", "(-{real} / {positive})"] * 2,
        "tanh({real})", "sin({real})", "log({positive})", "logit({unit})", "atan2({real}, {positive})", "{positive}",
        "minimum({real}, {real} + 0.1)", "({unit} ** 2)", "(({count} // 2) - {count} % 2)", "({bit} * {real})",
        ("({real} if {bit} else {real})", "where({1}, {0}, {2})"),
    ],
    "positive": [
        *["({positive} * {positive})", "(0.5 + {count})", "(1 / {positive})", "sqrt({positive})"] * 2,
        "exp(tanh({real}))", "(0.3 + softplus({real}))", "(0.5 + abs({real}))", "({positive} ** {unit})",
        "({positive} + {positive})", "maximum({positive}, 0.9)", "(0.5 + {unit})",
        ("({positive} if {bit} else {positive})", "where({1}, {0}, {2})"),
    ],
    "unit": [
        "expit({real})", "(1 - {unit})", "({unit} * {unit})", "normal_cdf(tanh({real}))",
        ("({unit} if {bit} else {unit})", "where({1}, {0}, {2})"),
    ],
    "bit": [
        "({real} > 0.13)", "({index} == {index})", "({index} <= {index})", "({count} != 1)", "(1 - {bit})",
        ("({bit} and {bit})", "({0} * {1})"), ("({bit} or {bit})", "maximum({0}, {1})"), ("(not {bit})", "({0} == 0)"),
        ("(-0.47 < {real} < 0.83)", "((-0.47 < {0}) * ({0} < 0.83))"),
    ],
    "index": ["(K - 1 - {index})", "(({index} + {count}) % K)", "{bit}", "minimum({count}, K - 1)"],
    "count": ["({count} + {index})", "{index}", "({bit} * {count})"],
}  # fmt: skip
# These have no axes but their own.
WHOLE = {
    "real": [
        "sum({vector})", "mean({vector})", "logsumexp({vector})", "max({vector})", "({vector} @ {simplex})",
        "cumsum({vector})[{index}]", "sort({vector})[{index}]", "logdet({matrix})", "sum({vector}[:{index}])",
        "sum({vector}[{index}:])", "prod(tanh({vector}))", "concatenate([{vector}, [{real}]])[{index} + 1]",
        "[{real}, {real}][{bit}]",
    ],
    "vector": [
        "(arange(K) - 0.6)", "({real} * {simplex})", "solve({matrix}, {vector})", "({matrix} @ {simplex})",
        "({vector} + {real})", "diag({matrix})", "{vector}[::-1]",
    ],
    "simplex": ["(ones(K) / K)", "softmax(tanh({vector}))", "(0.5 * {simplex} + 0.5 / K)"],
    "matrix": ["eye(K)", "({positive} * {matrix})", "(eye(K) + outer({simplex}, ones(K)) * eye(K) + 0.3)"],
}  # fmt: skip
LITERALS = {
    "real": ["0", "0.7", "-0.4"], "positive": ["1", "0.6", "1.7"], "unit": ["0.3", "0.65"],
    "bit": ["1", "0"], "index": ["0", "1"], "count": ["2", "0"],
}  # fmt: skip
DISCRETE = ("bit", "index", "count")
ALSO = {"real": ("unit",), "unit": ("simplex",), "index": ("bit",), "count": ("index",)}


@dataclass(frozen=True)
class Variable:
    name: str
    type: str
    axes: str
    observed: bool = False


class Writer:
    """`finite` keeps to a few latents with finitely many values; `varying` lets latents decide what exists."""

    def __init__(self, random, finite=False, varying=True):
        self.random, self.finite, self.varying = random, finite, varying
        self.variables = [Variable("x", "real", "N"), Variable("g", "index", "N"), Variable("X", "real", "NK")]
        self.extras = {}  # formulas that need more than a name, by type
        self.loops, self.arrays, self.weights, self.open_loop = [], [], [], None

    def chance(self, p):
        return self.random.randint(0, 99) >= 100 * (1 - p)

    def recent(self, items):
        return items[-1 - min(self.random.randint(0, len(items) - 1), self.random.randint(0, len(items) - 1))]

    def fill(self, template, axes, depth):
        loop, array = template if isinstance(template, tuple) else (template, None)
        parts = [self.formula(kind, axes, depth) for kind in re.findall(r"\{(\w+)\}", loop)]
        loop = re.sub(r"\{\w+\}", "{}", loop)
        return loop.format(*[part[0] for part in parts]), (array or loop).format(*[part[1] for part in parts])

    def formula(self, kind, axes, depth):
        if kind not in FORMULAS:
            return self.whole(kind, axes, depth)
        if depth > 0 and self.chance(0.35):
            if kind in WHOLE and self.chance(0.3):
                return self.fill(self.random.choice(WHOLE[kind]), "", depth - 1)
            return self.fill(self.random.choice(FORMULAS[kind]), axes, depth - 1)
        if kind in self.extras and self.chance(0.4):
            loop, array, needs = self.recent(self.extras[kind])
            if needs in ("", axes):
                return loop, array
        found = [v for v in self.variables if v.type in (kind, *ALSO.get(kind, ()))]
        found = [v for v in found if "N" in axes or "N" not in v.axes]
        if found and not self.chance(0.12):
            return self.element(self.recent(found), axes, depth)
        return (self.random.choice(LITERALS[kind]),) * 2

    def element(self, v, axes, depth):
        name = v.name
        if v.axes == axes or not v.axes or (v.axes, axes) == ("K", "NK"):
            return name + subscript(v.axes), name
        if v.axes == "N":
            return f"{name}[i]", f"{name}[:, None]"
        if axes == "N" and v.axes == "K" and v.type == "real" and self.chance(0.3):
            return f"sum(X[i, k] * {name}[k] for k in range(K))", f"(X @ {name})"
        if v.axes == "NK":
            loop, array = self.formula("index", "N", depth - 1)
            return f"{name}[i, {loop}]", f"{name}[arange(N), {array} + 0 * g]"
        picks = [self.formula("index", axes, depth - 1) if depth > -2 else ("0", "0") for _ in v.axes]
        spread = {"": "", "N": " + 0 * g"}.get(axes, " + 0 * arange(K)")  # a comparison alone would be a mask
        return f"{name}[{', '.join(p[0] for p in picks)}]", f"{name}[{', '.join(p[1] + spread for p in picks)}]"

    def whole(self, kind, axes, depth):
        wanted = {"vector": ("real", "K"), "simplex": ("simplex", "K"), "matrix": ("matrix", "KK")}[kind]
        rows = [v for v in self.variables if (v.type, v.axes) == (wanted[0], "KK") and kind != "matrix"]
        if rows and self.chance(0.7):
            name, (loop, array) = self.recent(rows).name, self.formula("index", axes * (kind == "simplex"), depth - 1)
            return f"{name}[{loop}]", f"{name}[{array}{' + 0 * g' * (axes == 'N' and kind == 'simplex')}]"
        found = [v for v in self.variables if (v.type, v.axes) == wanted]
        if found and not self.chance(0.2):
            return (self.recent(found).name,) * 2
        return self.fill(self.random.choice(WHOLE[kind]) if depth > 0 else WHOLE[kind][0], "", depth - 1)

    def family(self, kind, axes, observed=False):
        return self.fill(self.random.choice(FAMILIES[kind] + ONLY_OBSERVED.get(kind, []) * observed), axes, 2)

    def write(self, axes, loop_lines, array_lines=None):
        """Neighbouring statements over the rows may share one loop."""
        shared = axes[:1] == "N" == self.open_loop and self.chance(0.5)
        self.loops += in_loops(axes, loop_lines)[shared:]
        self.arrays += in_loops(axes, loop_lines) if array_lines is None else array_lines
        self.open_loop = axes[:1]

    def add(self, kind, axes, observed=False):
        self.variables.append(Variable(self.next_name(), kind, axes, observed))

    def next_name(self):
        return f"v{len(self.variables)}"

    def pick(self, observed):
        if observed:
            return self.random.choice(["real", *FAMILIES]), self.random.choice(["N", "N", "N", "", "NK"])
        if self.finite:
            return self.random.choice(["index", "bit"]), self.random.choice(["", "N", "K"])
        return self.random.choice(["real", "positive", *FAMILIES]), self.random.choice(["", "", "K", "K", "N", "NK"])

    def plate(self, observed):
        (kind, axes), name = self.pick(observed), self.next_name()
        loop, array = self.family(kind, axes, observed)
        self.write(axes, [f"{name}{subscript(axes)} ~ {loop}"], [f"{name}{slices(axes)} ~ {array}"])
        self.add(kind, axes, observed)

    def branch(self, observed):
        (kind, axes), name = self.pick(observed), self.next_name()
        heads = [f"{word} {self.formula('bit', axes, 2)[0]}:" for word in ("if", "elif")[: self.random.randint(1, 2)]]
        lines = [(head, f"    {name}{subscript(axes)} ~ {self.family(kind, axes)[0]}") for head in (*heads, "else:")]
        self.write(axes, [line for pair in lines for line in pair])
        self.add(kind, axes, observed)

    def recurrence(self, observed):
        kind, name = self.pick(observed)[0], self.next_name()
        computed = not observed and not self.finite and kind == "real" and self.chance(0.5)
        first = self.formula(kind, "", 1)[0] if computed else self.family(kind, "")[0]
        before, self.extras = self.extras, {**self.extras, kind: [(f"{name}[i - 1]", "", "N")]}
        later = f"0.5 * {name}[i - 1] + {self.formula(kind, 'N', 2)[0]}" if computed else self.family(kind, "N")[0]
        sign, self.extras = "=" if computed else "~", before
        if self.chance(0.5):
            self.write("N", ["if i == 0:", f"    {name}[i] {sign} {first}", "else:", f"    {name}[i] {sign} {later}"])
        else:
            self.write("", [f"{name}[0] {sign} {first}", "for i in range(1, N):", f"    {name}[i] {sign} {later}"])
        self.add(kind, "N", observed)

    def multivariate(self, observed):
        kind, own, template = self.random.choice(MULTIVARIATE[: 6 if observed else None])
        axes = "N" if observed else self.random.choice(["", "", "K"]) if own == "K" else ""
        name, family = self.next_name(), self.fill(template, "", 1)[0]
        self.write(axes, [f"{name}{subscript(axes)} ~ {family}"], [f"{name}{slices(axes)} ~ {family}"])
        self.add("unit" if axes == "N" and kind == "simplex" else kind, axes + own, observed)

    def ordered(self, _):
        kind = self.random.choice(["real", "positive", "unit"])
        self.write("", [f"{self.next_name()}[:K] ~ Ordered({self.family(kind, '')[0]})"])
        self.add(kind, "K")

    def value(self, _):
        kind, name = self.random.choice(["real", "positive", "unit"]), self.next_name()
        axes = self.random.choice(["", "K", "N"])
        loop, array = self.fill(self.random.choice(FORMULAS[kind]), axes, 2)
        self.write(axes, [f"{name}{subscript(axes)} = {loop}"], [f"{name}{slices(axes)} = {array}"])
        self.add(kind, axes)

    def pieces(self, observed):
        """One array from two statements, and so perhaps with two supports."""
        kind, name = self.pick(observed)[0], self.next_name()
        kinds = [kind, self.random.choice(["real", "positive", "unit"]) if kind == "real" else kind]
        first, rest = (self.family(each, "")[0] for each in kinds[:: self.random.choice([1, -1])])
        self.write(
            "",
            [f"{name}[0] ~ {first}", "for j in range(1, K):", f"    {name}[j] ~ {rest}"],
            [f"{name}[0] ~ {first}", f"{name}[1:K] ~ {rest}"],
        )
        self.add(kind, "K", observed)

    def neighbours(self, _):
        """A factor on pairs of one array's elements, through a def and a loop whose bound is another's variable."""
        v, name = self.recent([v for v in self.variables if v.axes in ("N", "K")]), self.next_name()
        pair = self.random.choice(["0.4 * (a > b)", "-0.2 * (a - b) ** 2", "-0.3 * abs(a + b)"])
        head = [f"def {name}(a, b):", f"    return {pair}"]
        inner = self.random.choice(["range(j)", "range(j - 1, j)"])
        loops = [
            f"for j in range(1, {v.axes}):",
            f"    for k in {inner}:",
            f"        factor {name}({v.name}[j], {v.name}[k])",
        ]
        self.write("", head + loops)
        self.add("hidden", "")

    def change_point(self, _):
        name = self.next_name()
        self.write("", [f"{name} ~ DiscreteUniform(0, N)"])
        self.add("place", "")
        self.extras.setdefault("bit", []).append((f"(i < {name})", f"(arange(N) < {name})", "N"))

    def optional(self, _):
        """A latent that exists only on a branch, or a list of latent length."""
        kind = self.random.choice(["bit", "index"] if self.finite else ["real", "real", "positive"])
        name, family = self.next_name(), self.family(kind, "")[0]
        if self.chance(0.5):
            self.write("", [f"m{name} ~ {self.family('bit', '')[0]}", f"if m{name} == 1:", f"    {name} ~ {family}"])
            use = (f"({name} if m{name} == 1 else 1)", f"where(m{name} == 1, {name}, 1)")
        else:
            self.write("", [f"k{name} ~ {self.family('index', '')[0]}"])
            self.write("", [f"for j in range(k{name}):", f"    {name}[j] ~ {family}"], [f"{name}[:k{name}] ~ {family}"])
            use, kind = (f"(1 + sum({name}[:k{name}]))",) * 2, "count" if self.finite else kind
        self.add("hidden", "")
        self.extras.setdefault(kind, []).append((*use, ""))

    def weight(self, _):
        axes = self.random.choice(["", "K"])
        template = self.random.choice(["factor tanh({real})", "factor -{unit} * {bit}", "require {real} < 0.93"])
        loop, array = self.fill(template, axes, 2)
        self.write(axes, [loop], [array.replace("factor ", "factor ones(K) * ") if axes else array])

    def model(self):
        plain = [self.plate] * 5 + [self.branch, self.recurrence, self.pieces]
        latent = plain + [self.value, self.weight, self.change_point, self.neighbours] + [self.optional] * self.varying
        continuous = [] if self.finite else [self.multivariate, self.multivariate, self.ordered]
        self.plate(False)
        for _ in range(self.random.randint(0, 3 if self.finite else 4)):
            self.random.choice(latent + continuous)(False)
        for _ in range(self.random.randint(1, 2)):
            self.random.choice(plain + continuous[:1])(True)
        observed = [v for v in self.variables if v.observed]
        sizes = {v: f"[{', '.join(v.axes)}]" * bool(v.axes) for v in observed}
        header = HEADER + "".join(
            f"data {v.name}: {'int' if v.type in DISCRETE else 'real'}{sizes[v]}\n" for v in sizes
        )
        return header + "\n".join(self.loops) + "\n", header + "\n".join(self.arrays) + "\n", observed


def subscript(axes):
    return f"[{', '.join(LOOP_VARIABLE[axis] for axis in axes)}]" * bool(axes)


def slices(axes):
    return f"[{', '.join(':' + axis for axis in axes)}]" * bool(axes)


def in_loops(axes, lines):
    for axis in reversed(axes):
        lines = [f"for {LOOP_VARIABLE[axis]} in range({axis}):", *["    " + line for line in lines]]
    return lines


@dataclass
class Case:
    loops: str
    arrays: str
    data: dict
    states: list  # prior draws; the first is the one that gave the data

    def __repr__(self):
        data = {name: np.asarray(value).tolist() for name, value in self.data.items()}
        return f"{self.loops}\n# the same with arrays:\n{self.arrays}\ndata = {data}".replace("nan", "None")


def case(random, rows=(1, 2, 3, 5, 19), **options):
    loops, arrays, observed = Writer(random, **options).model()
    n, k, rng = random.choice(rows), random.choice([2, 3]), np.random.default_rng(random.randint(0, 2**16))
    data = {"x": rng.normal(size=n).round(2), "g": rng.integers(k, size=n), "X": rng.normal(size=(n, k)).round(2)}
    forward = re.sub(r"(factor|require) .*", "require 1", loops)
    prior = ppl.simulate(ppl.parse(forward), data, draws=4, seed=rng)
    latents = set(re.findall(r"(\w+)(?:\[.*?\])? ~", loops)) - {v.name for v in observed}
    states = [{name: prior[name][0, draw] for name in sorted(latents)} for draw in range(4)]
    for v in observed:
        values = np.array(prior[v.name][0, 0], float)
        can_lack = v.axes[:1] == "N" and not re.search(rf"{v.name}\S* ~ Censored", loops.replace(", j]", "]"))
        if can_lack and (v.type in ("bit", "index") or not options.get("finite")) and random.randint(0, 2) == 2:
            row = random.randint(0, n - 1)
            for draw, state in enumerate(states):
                state[v.name] = prior[v.name][0, 0].copy()
                state[v.name][row] = prior[v.name][0, draw][row]
            values[row] = np.nan
        data[v.name] = values if np.isnan(values).any() else prior[v.name][0, 0]
    return Case(loops, arrays, data, states)
