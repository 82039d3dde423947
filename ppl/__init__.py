"""A small probabilistic programming language. Write a model once; `infer` runs it as native code."""

from ppl.distributions.continuous import (
    Beta,
    Cauchy,
    ChiSquared,
    Exponential,
    Flat,
    Gamma,
    Gumbel,
    HalfCauchy,
    HalfFlat,
    HalfNormal,
    HalfStudentT,
    InverseGamma,
    Laplace,
    Logistic,
    LogNormal,
    Normal,
    Pareto,
    StudentT,
    Uniform,
    VonMises,
    Weibull,
)
from ppl.distributions.derived import Censored, Mixture, Ordered, Truncated
from ppl.distributions.discrete import (
    Bernoulli,
    BetaBinomial,
    Binomial,
    Categorical,
    DiscreteUniform,
    Geometric,
    NegativeBinomial,
    OrderedLogistic,
    Poisson,
)
from ppl.distributions.multivariate import LKJ, Dirichlet, InverseWishart, Multinomial, MvNormal, MvStudentT, Wishart
from ppl.errors import Error, InferenceWarning
from ppl.frontend.model import Model
from ppl.frontend.python import array, deterministic, external, factor, logpdf, model, observe, require, sample, when
from ppl.frontend.python import range_ as range
from ppl.frontend.text import load, parse
from ppl.inference.compiled import Compiled, compile
from ppl.inference.infer import infer
from ppl.inference.simulate import simulate
from ppl.results.posterior import Posterior

__version__ = "0.1.0"
