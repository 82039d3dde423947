"""What someone probably meant, when a model has the habits of BUGS, Stan, R or a word processor."""

import re
import unicodedata

_LOOK_ALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d",
    "~": "\u223c\u02dc\uff5e\u2053",
    "*": "\u00d7\u00b7\u2217\u22c5",
    "/": "\u00f7\u2215\u2044",
    "<=": "\u2264",
    ">=": "\u2265",
    "!=": "\u2260",
    "=": "\u2190\u2254",
    "inf": "\u221e",
    "sqrt(...)": "\u221a",
    "**2": "\u00b2",
    "**3": "\u00b3",
}
_STAN_TYPES = "real|int|vector|row_vector|matrix|array|simplex|ordered|cov_matrix|corr_matrix"
# The first pattern that matches the line of a syntax error gives its hint.
_LINES = (
    (r"^\s*(//|/\*)", "A comment starts with #."),
    (
        r"^\s*(model|data|parameters|functions|transformed \w+|generated quantities)\s*(\{|$)",
        "A model has no blocks: declare inputs with `data y: real[N]`, then write the statements.",
    ),
    (
        r"^\s*for\b.*\bin\b[^\[]*\w\s*:\s*[\w(]+\s*\)?\s*[:{]?\s*$|^\s*for\s*\(",
        "A loop is `for i in range(N):`, from 0.",
    ),
    (r"^\s*[\w.]+\s*(\[.*\]|\(.*\))?\s*<-", "A value is defined with =, as in mu = a + b * x."),
    (
        rf"^\s*({_STAN_TYPES})\b\s*[<\[\w]",
        "An input is declared as `data y: real[N]`. A latent needs no declaration: its distribution gives its bounds.",
    ),
    (r"^\s*target\s*\+=", "To add to the log joint, write `factor expression`."),
    (r"\)\s*[TI]\s*[\[(]", "Write Truncated(D, lower=a, upper=b), or Censored(D, lower=a, upper=b)."),
    (r"[{}]", "Blocks have no braces: end the line with a colon, and indent the lines below."),
    (r";", "A statement ends with its line; leave out the semicolon."),
    (r"^\s*else\s+if\b", "Write `elif`."),
    (r"^\s*(for|if|elif|else|def)\b[^:]*$", "This line needs a colon at its end."),
    (r"^\s*data\b", "A declaration looks like `data y: real[N]`."),
    (r"\w\.[^\W\d]\w*\(", "Functions are called by their bare names, as in exp(x) and sum(x)."),
    (r"\^", "A power is written **."),
    (r"%\*%", "A matrix product is written @."),
    (r"\.[*/]", "* and / already work element by element; a matrix product is written @."),
    (r"[&|]|!(?!=)", "Write `and`, `or` and `not`. The arguments of logpdf are (D, value)."),
    (r"\?", "Write `a if condition else b`."),
    (r"[])\w]'(?!\w)", "A transpose is written x.T."),
    (r"[\"']", "A model has no text. For categories, declare `data g: label[N] of J`."),
    (r"\[\s*,|,\s*,|,\s*\]", "For a whole axis, write a colon, as in x[:, j]."),
    (r"[-+*/]=", "A value is defined once. To add things up, use sum(...); to add to the log joint, use `factor`."),
    (
        r"^\s*(while|import|from|class|print|with|try|lambda|pass|break|continue)\b",
        "A model has only `data`, `~`, `=`, `for`, `if`, `factor`, `require` and `def`.",
    ),
    (r"^\s*(if|elif|require)\b[^=<>!]*=[^=]", "To compare, write ==."),
    (r"(?<![\w.])[0-9.]+\s*[^\W\d]\w*\s*($|[-+*/,)])|(?<![\w.])[0-9.]+\(", "A product needs its *, as in 2 * x."),
)
_CALLS = {
    "dnorm": "Normal(mean, prec=tau): BUGS gives a precision, and Normal's second argument is an sd",
    "dlnorm": "LogNormal(mean, prec=tau)",
    "dt": "StudentT(df, loc, 1 / sqrt(tau))",
    "dmnorm": "MvNormal(mean, prec=P)",
    "dwish": "Wishart(df, inv(R))",
    "dweib": "Weibull(shape, rate ** (-1 / shape))",
    "ddexp": "Laplace(loc, 1 / tau)",
    "dlogis": "Logistic(loc, 1 / tau)",
    "dbin dbinom": "Binomial(n, p), with n first",
    "dnegbin": "NegativeBinomial(n, p), with n first",
    "dgamma": "Gamma(shape, rate)",
    "dbeta": "Beta(a, b)",
    "dunif": "Uniform(lower, upper)",
    "dexp": "Exponential(rate)",
    "dpois": "Poisson(rate)",
    "dbern": "Bernoulli(p)",
    "dcat": "Categorical(p), whose values start at 0",
    "ddirch ddirich": "Dirichlet(alpha)",
    "dmulti": "Multinomial(n, p), with n first",
    "dchisqr chi_square": "ChiSquared(df)",
    "dflat": "Flat()",
    "std_normal": "Normal(0, 1)",
    "bernoulli_logit": "Bernoulli(logit=eta)",
    "binomial_logit": "Binomial(n, logit=eta)",
    "categorical_logit": "Categorical(logits=eta), whose values start at 0",
    "poisson_log": "Poisson(exp(eta))",
    "neg_binomial_2": "NegativeBinomial(phi, mean=mu)",
    "double_exponential": "Laplace(loc, scale)",
    "multi_normal MultivariateNormal": "MvNormal(mean, cov)",
    "multi_normal_cholesky": "MvNormal(mean, chol=L)",
    "lkj_corr LKJCorr": "LKJ(n, eta)",
    "TruncatedNormal": "Truncated(Normal(mean, sd), lower=a, upper=b)",
    "N Gaussian": "Normal(mean, sd)",
    "inv_logit ilogit invlogit sigmoid plogis": "expit(x)",
    "Phi phi pnorm": "normal_cdf(x)",
    "pow power": "x ** y",
    "square": "x ** 2",
    "inprod dot_product": "a @ b",
    "step": "x >= 0",
    "equals": "a == b",
    "ifelse switch": "where(condition, a, b)",
    "sd": "std(x), which divides by n",
    "c": "an array in brackets, as in [1, 2, 3]",
    "rep rep_vector": "value * ones(n)",
    "length size rows": "len(x)",
    "inverse": "inv(x)",
    "loggam gammaln": "lgamma(x)",
    "fabs": "abs(x)",
}
_BY_NAME = {name: form for names, form in _CALLS.items() for name in names.split()}


def describe_character(character: str) -> str:
    if character.isascii() and character.isprintable():
        return f"the character '{character}'"
    shown = f" '{character}'" if character.isprintable() else ""
    return f"the character{shown} (U+{ord(character):04X} {unicodedata.name(character, 'a control code').lower()})"


def for_characters(text: str) -> str | None:
    for character in text:
        for plain, others in _LOOK_ALIKES.items():
            if character in others:
                return f"'{character}' may have been pasted from a document. Type {plain} in its place."
        if character not in " \t" and unicodedata.category(character) in ("Zs", "Zl", "Zp", "Cf", "Cc"):
            return "This invisible character may have been pasted from a document. Delete it, or type a space."
    return None


def for_line(line: str) -> str | None:
    code = line.split("#")[0]
    return next((hint for pattern, hint in _LINES if re.search(pattern, code[:500])), None)


def for_call(name: str) -> str | None:
    if name == "range":
        return "range belongs in a loop; for an array, use arange."
    if name.endswith(("_lpdf", "_lpmf")):
        return "Write logpdf(D, value), as in logpdf(Normal(0, 1), x)."
    if name.endswith("_rng"):
        return "To draw a value, write x ~ D."
    return f"Write {_BY_NAME[name]}." if name in _BY_NAME else None
