"""Comparing a result with an exact answer, within its own Monte Carlo error."""

import math

import numpy as np

ERRORS = 4.5
_ROUNDING = 1e-9


def assert_mean_of(post, name, f, exact, errors=ERRORS):
    """The posterior mean of `f(x)` is `exact`. `f` works element by element: `lambda k: k == 2`.

    The allowance widens with the number of elements, so that a false alarm stays as rare as for one.
    It holds for weighted results too, and counts only the draws in which an element exists.
    """
    shape = post[name].shape[2:]
    exact, columns = np.broadcast_to(exact, shape).ravel(), post._columns
    estimate, error = np.empty((2, exact.size))
    for position in range(exact.size):

        def values(x, position=position):
            result = f(x[..., None])  # a parameter of f for each element lies along the last axis
            result = result[..., position if result.shape[-1] > 1 else 0]
            return np.where(np.isnan(x), np.nan, result)

        statistics = {key: lambda x, key=key, values=values: columns[key](values(x)) for key in ("mean", "mcse")}
        found = post._each(name, statistics, np.array([position]))
        estimate[position], error[position] = found["mean"][0], found["mcse"][0]
    allowed = math.sqrt(errors**2 + 2 * math.log(max(exact.size, 1))) * error + _ROUNDING * np.abs(exact) + 1e-300
    wrong = ~(np.abs(estimate - exact) <= allowed)
    at = int(np.argmax(wrong))
    assert not wrong.any(), (
        f"{post._element(name, at)}: {estimate[at]:.6g} with Monte Carlo error {error[at]:.2g}, "
        f"but exactly {exact[at]:.6g} ({wrong.sum()} of {wrong.size} elements are off)"
    )
    return error.reshape(shape)


def assert_moments(post, name, mean, sd=None, errors=ERRORS, least_ess=50):
    """The mean, and the sd if given, are within `errors` Monte Carlo errors of the exact ones.

    A run worth fewer than `least_ess` draws fails, since its errors would be wide enough to pass anything.
    """
    shape = post[name].shape[2:]
    error = assert_mean_of(post, name, lambda x: x, mean, errors)
    spread = post.sd(name) if sd is None else np.broadcast_to(sd, shape)
    assert np.all(error * math.sqrt(least_ess) <= spread + _ROUNDING * np.abs(mean)), (
        f"{name} is worth fewer than {least_ess} draws: error {error}, sd {spread}"
    )
    if sd is not None:
        centre = np.broadcast_to(mean, shape).ravel()
        # Squares are skewed, so their estimated error is too small just when their mean is: allow one more.
        assert_mean_of(post, name, lambda x: (x - centre) ** 2, np.square(spread), errors + 1)
