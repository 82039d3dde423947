"""What a user should know about a prediction for new data."""

from collections.abc import Iterator, Mapping

import numpy as np

from ppl.compiler.terms import dependencies, through
from ppl.data.arrays import gist
from ppl.data.text import quoted
from ppl.errors import notice
from ppl.graph.code import scope_expressions
from ppl.graph.model import Graph, Latent
from ppl.results.posterior import Posterior

_MOST_NAMED = 5


def _listed(words: list[str]) -> str:
    return ", ".join(words[:_MOST_NAMED]) + f" and {len(words) - _MOST_NAMED:,} more" * (len(words) > _MOST_NAMED)


def remark_on_new_groups(result: Posterior, inputs: str, new: np.ndarray, fitted: np.ndarray) -> None:
    """A notice; and a warning for labels that look like slips for fitted ones."""
    named = _listed([quoted(label) for label in new.tolist()])
    notice(f"{inputs}: {named} {'is a new group' if len(new) == 1 else 'are new groups'}, not among those fitted")
    known = {gist(label): label for label in fitted.tolist() if isinstance(label, str)}
    near = [(label, known[gist(label)]) for label in new.tolist() if known and gist(label) in known]
    if near:
        pairs = _listed([f"{quoted(label)} is not the fitted {quoted(match)}" for label, match in near])
        result._warn(f"In {inputs}, {pairs}. A label that is spelt differently is predicted as a new group.")


def _depends_on_itself(graph: Graph, latent: Latent) -> bool:
    """Whether some elements are drawn given others, directly or through other variables."""
    parents = dependencies(graph)
    for other in graph.latents.values():
        formulas = [e for site in other.sites for e in (*site.dist.expressions(), *scope_expressions(site.scope))]
        parents[other.array] = frozenset().union(*[e.reads for e in formulas])
    ancestors = parents[latent.array]
    while ancestors != (more := through(ancestors, parents)):
        ancestors = more
    return latent.array in ancestors


def restarted_series(graph: Graph, shapes: Mapping[str, tuple[int, ...]]) -> Iterator[str]:
    """Warnings for those observed variables, given with their fitted shapes, that are longer autoregressions now."""
    for name, before in shapes.items():
        if latent := graph.latents.get(name):
            axes = zip(latent.output.dims, before, latent.output.shape, strict=True)
            if any(now > old and dim not in graph.labels for dim, old, now in axes) and _depends_on_itself(
                graph, latent
            ):
                yield (
                    f"{name} depends on its own past, and predict draws the whole series again, so its new steps do "
                    "not follow on from the observed values. To continue from those, use ppl.forecast(post, steps)."
                )
