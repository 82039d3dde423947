"""Forgetting to observe leaves a valid model, whose posterior is its prior."""

from collections.abc import Iterator, Mapping
from typing import Any

from ppl.compiler.forward import without_observed_descendants
from ppl.graph.builder import Options
from ppl.graph.model import Factor, Graph, Require


def forgotten(graph: Graph, data: Mapping[str, Any], options: Options, remedy: str) -> Iterator[str]:
    """Warnings. `remedy` says how to make `{name}` observed."""
    observes = any(site.observed and site.name not in options.given for site in graph.sites)
    is_prior = not observes and not any(isinstance(s, Factor | Require) for s in graph.statements)
    columns = {str(name).lower(): name for name in data}
    suspects = [name for name in graph.latents if name.lower() in columns and name not in graph.data]
    if suspects and not is_prior:
        free = without_observed_descendants(graph, graph.latents)
        suspects = [name for name in suspects if name in free and (name in data or not observes)]
    for name in suspects:
        column = name if name in data else columns[name.lower()]
        yield f"The data have {column}, but {name} is a latent here. To observe it, {remedy.format(name=name)}."
    if is_prior and graph.unread:
        yield (
            f"The model takes {', '.join(graph.unread)} but never uses the values, and it observes nothing, "
            "so its posterior is its prior. Observe data with `~` in a file, or with ppl.observe in Python."
        )
