"""A user's Python functions where the graph calls for functions of tensors: their own distributions, above all."""

from collections.abc import Callable
from typing import Any

from ppl.distributions import custom, transformed
from ppl.errors import Error
from ppl.frontend import caller
from ppl.frontend.traced import wrap
from ppl.graph.distribution import Distribution


def on_tensors(function: Any) -> Any:
    """The function, taking tensors where it expects traced values. Anything else stays as it is."""

    def call(*args: Any, **named: Any) -> Any:
        try:
            return function(*map(wrap, args), **{key: wrap(value) for key, value in named.items()})
        except (Error, RecursionError):
            raise
        except Exception as error:
            message = f"{getattr(function, '__name__', 'a function')} raised {type(error).__name__}: {error}"
            raise Error(message, caller.raised_at(error.__traceback__)) from error

    return call if callable(function) else function


def Custom(logpdf: Callable[..., Any], *params: Any, **options: Any) -> Distribution:
    """A distribution of single values whose log density is `logpdf(x, *params)`, written with NumPy.

    `lower=` and `upper=` bound it. `discrete=True` puts it on the integers, and `atoms=[...]` lists values at which
    `logpdf` is a log probability. `normalize=True` finds its constant by quadrature. It is drawn by
    `quantile=`, by rejection from `proposal=` (under `bound=`), by inverting `cdf=`, or else numerically.
    `check=False` skips the test that these agree with the density and that it integrates to 1.
    """
    return custom.Custom(on_tensors(logpdf), *params, **{key: on_tensors(value) for key, value in options.items()})


def Transformed(
    base: Distribution | list[Distribution],
    function: Callable[..., Any],
    *params: Any,
    inverse: Callable[..., Any] | None = None,
) -> Distribution:
    """The distribution of `function(x, *params)`, which is one to one, when x has the distribution `base`.

    For a function of a vector, `base` is multivariate, or a list of independent distributions.
    The Jacobian is derived, and so is `inverse(y, *params)` if x occurs once in the formula.
    """
    return transformed.Transformed(base, on_tensors(function), *params, inverse=on_tensors(inverse))
