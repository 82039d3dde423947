"""The model as a graph of named random variables: Markov blankets, and a drawing with plates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from ppl.compiler.terms import Source, dependencies, through
from ppl.graph.code import scope_expressions
from ppl.graph.model import Factor, Graph, Require, Site


def _families(graph: Graph) -> Iterator[tuple[Source, set[str]]]:
    """Each statement of the log joint, and the random variables that it reads, through deterministic values."""
    stored, random = dependencies(graph), {site.name for site in graph.sites}
    for s in graph.statements:
        if isinstance(s, Site | Factor | Require):
            own = s.dist.expressions() if isinstance(s, Site) else [s.value if isinstance(s, Factor) else s.condition]
            arrays = through({a for e in (*own, *scope_expressions(s.scope)) for a in e.reads}, stored)
            yield s, {array.name for array in arrays if array not in stored} & random


def markov_blankets(graph: Graph) -> dict[str, set[str]]:
    blankets: dict[str, set[str]] = {site.name: set() for site in graph.sites}
    for statement, parents in _families(graph):
        members = parents | ({statement.name} if isinstance(statement, Site) else set())
        for name in members:
            blankets[name] |= members - {name}
    return blankets


def _quoted(text: str) -> str:
    plain = "".join(c if c.isprintable() else " " for c in text)
    return '"' + plain.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def dot(graph: Graph) -> str:
    """Graphviz source. Observed variables are shaded; a square is a `factor` or a `require`."""
    plates: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    edges: dict[str, None] = {}
    placed = set()
    for number, (s, parents) in enumerate(_families(graph)):
        name = s.name if isinstance(s, Site) else f"#{number}"
        if isinstance(s, Site):
            output = graph.outputs.get(name)
            dims, shape = (output.dims, output.shape) if output else (graph.data_dims[name], graph.data[name].shape)
            sizes = tuple(dim or str(n) for dim, n in zip(dims, shape, strict=True))[: len(shape) - s.value.rank]
            style = f"label={_quoted(name + ' ~ ' + s.dist.name)}" + ", style=filled" * (name in graph.data)
        else:
            sizes, style = (), f"label={_quoted(type(s).__name__.lower())}, shape=square"
        if name not in placed:
            plates[sizes][name] = style
            placed.add(name)
        edges |= {f"{_quoted(parent)} -> {_quoted(name)};": None for parent in sorted(parents)}

    def plate(sizes: tuple[str, ...]) -> Iterator[str]:
        yield from (f"{_quoted(name)} [{style}];" for name, style in plates.get(sizes, {}).items())
        for inner in dict.fromkeys(key[: len(sizes) + 1] for key in plates if key[: len(sizes)] == sizes != key):
            yield f"subgraph {_quoted('cluster ' + ' '.join(inner))} {{"
            yield f"  label={_quoted(inner[-1])}; labelloc=b; labeljust=r; style=rounded;"
            yield from ("  " + line for line in plate(inner))
            yield "}"

    return "\n".join(["digraph model {", *["  " + line for line in (*plate(()), *edges)], "}"])
