"""Each family once: its parameters and their constraints, support, density, distribution function and draw."""

from ppl.distributions import continuous, derived, discrete, multivariate
from ppl.graph.distribution import Distribution

FAMILIES: dict[str, type[Distribution]] = {
    name: family
    for module in (continuous, discrete, multivariate, derived)
    for name, family in vars(module).items()
    if isinstance(family, type) and family.__module__ == module.__name__ and not name.startswith("_")
}
