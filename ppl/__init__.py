"""A small probabilistic programming language. Write a model once; `infer` runs it as native code."""

import importlib
from typing import TYPE_CHECKING, Any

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
from ppl.frontend.own import Custom, Transformed
from ppl.frontend.python import (
    array,
    asarray,
    deterministic,
    external,
    factor,
    logpdf,
    logsumexp,
    model,
    observe,
    require,
    sample,
    softmax,
    when,
)
from ppl.frontend.python import range_ as range
from ppl.frontend.text import load, parse

if TYPE_CHECKING:
    from ppl import kernels
    from ppl.data.sources import read_data
    from ppl.inference.calibration.calibrate import calibrate
    from ppl.inference.calibration.geweke import geweke
    from ppl.inference.compiled import Compiled, compile
    from ppl.inference.finite.chain import MarkovChain
    from ppl.inference.infer import extend, infer
    from ppl.inference.optimize import optimize
    from ppl.inference.particles.forecast import forecast
    from ppl.inference.particles.online import Filter
    from ppl.inference.prediction.pointwise import compare_loo, log_likelihood, loo
    from ppl.inference.prediction.predict import predict
    from ppl.inference.prediction.simulate import simulate
    from ppl.inference.running.batches import infer_each
    from ppl.inference.weighted.comparison import compare
    from ppl.inference.weighted.updating import update
    from ppl.reporting import report
    from ppl.results.calibration import Calibration
    from ppl.results.optimum import Optimum
    from ppl.results.posterior import Posterior
    from ppl.results.storage import read

# Each of these names is imported from its module when first used, so `import ppl` loads no compiler or sampler.
_LAZY = {
    "Calibration": "results.calibration",
    "Compiled": "inference.compiled",
    "MarkovChain": "inference.finite.chain",
    "Optimum": "results.optimum",
    "Filter": "inference.particles.online",
    "Posterior": "results.posterior",
    "calibrate": "inference.calibration.calibrate",
    "compare": "inference.weighted.comparison",
    "compare_loo": "inference.prediction.pointwise",
    "compile": "inference.compiled",
    "extend": "inference.infer",
    "forecast": "inference.particles.forecast",
    "geweke": "inference.calibration.geweke",
    "infer": "inference.infer",
    "infer_each": "inference.running.batches",
    "log_likelihood": "inference.prediction.pointwise",
    "loo": "inference.prediction.pointwise",
    "optimize": "inference.optimize",
    "predict": "inference.prediction.predict",
    "read": "results.storage",
    "read_data": "data.sources",
    "report": "reporting",
    "simulate": "inference.prediction.simulate",
    "update": "inference.weighted.updating",
}

__version__ = "0.1.0"
__all__ = [
    "LKJ",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Calibration",
    "Categorical",
    "Cauchy",
    "Censored",
    "ChiSquared",
    "Compiled",
    "Custom",
    "Dirichlet",
    "DiscreteUniform",
    "Error",
    "Exponential",
    "Filter",
    "Flat",
    "Gamma",
    "Geometric",
    "Gumbel",
    "HalfCauchy",
    "HalfFlat",
    "HalfNormal",
    "HalfStudentT",
    "InferenceWarning",
    "InverseGamma",
    "InverseWishart",
    "Laplace",
    "LogNormal",
    "Logistic",
    "MarkovChain",
    "Mixture",
    "Model",
    "Multinomial",
    "MvNormal",
    "MvStudentT",
    "NegativeBinomial",
    "Normal",
    "Optimum",
    "Ordered",
    "OrderedLogistic",
    "Pareto",
    "Poisson",
    "Posterior",
    "StudentT",
    "Transformed",
    "Truncated",
    "Uniform",
    "VonMises",
    "Weibull",
    "Wishart",
    "array",
    "asarray",
    "calibrate",
    "compare",
    "compare_loo",
    "compile",
    "deterministic",
    "extend",
    "external",
    "factor",
    "forecast",
    "geweke",
    "infer",
    "infer_each",
    "kernels",
    "load",
    "log_likelihood",
    "logpdf",
    "logsumexp",
    "loo",
    "model",
    "observe",
    "optimize",
    "parse",
    "predict",
    "range",
    "read",
    "read_data",
    "report",
    "require",
    "sample",
    "simulate",
    "softmax",
    "update",
    "when",
]


if not TYPE_CHECKING:  # a type checker would accept any name if it saw this

    def __getattr__(name: str) -> Any:
        if name == "kernels":
            return importlib.import_module("ppl.kernels")
        if name not in _LAZY:
            raise AttributeError(f"module 'ppl' has no attribute '{name}'")
        globals()[name] = value = getattr(importlib.import_module(f"ppl.{_LAZY[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "kernels"]
