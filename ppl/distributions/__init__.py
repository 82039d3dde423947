"""Each family once: its parameters and their constraints, support, density, distribution function and draw."""

from ppl.distributions import continuous, custom, derived, discrete, multivariate, transformed
from ppl.graph.distribution import Distribution

FAMILIES: dict[str, type[Distribution]] = {
    name: family
    for module in (continuous, discrete, multivariate, derived, custom, transformed)
    for name, family in vars(module).items()
    if isinstance(family, type) and family.__module__ == module.__name__ and not name.startswith("_")
    if family is not derived.Wrapper
}
