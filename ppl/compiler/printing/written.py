"""The model as it was written. Binding splits a statement by what is missing, and inlines deterministic values."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

from ppl.graph.code import Loop, map_scope
from ppl.graph.expr import BINDERS, Array, Expr, Space, loads_of, rewriter, substitute, walk
from ppl.graph.model import Define, Factor, Graph, Latent, ModelStatement, Output, Require, Site

_LARGEST_NAMED = 200  # nodes in a formula that is worth looking for


def _mapped(graph: Graph, statements: list[ModelStatement], f: Callable[[Expr], Expr]) -> Graph:
    result: list[ModelStatement] = []
    for s in statements:
        if isinstance(s, Site):
            conditions = tuple(replace(c, holds=f(c.holds)) for c in s.conditions)
            s = replace(s, dist=s.dist.map(f), value=s.value.map(f), conditions=conditions)
        elif isinstance(s, Factor | Define):
            s = replace(s, value=f(s.value))
        elif isinstance(s, Require):
            s = replace(s, condition=f(s.condition))
        result.append(replace(s, scope=map_scope(s.scope, f)))
    sites = [s for s in result if isinstance(s, Site) and not s.observed]
    latents = {name: replace(v, sites=[s for s in sites if s.name == name]) for name, v in graph.latents.items()}
    return replace(graph, statements=result, latents=latents)


def with_whole_arrays(graph: Graph) -> Graph:
    """Data with missing entries become one latent array each, with one site for each statement."""
    whole: dict[Array, Array] = {}
    latents: dict[str, Latent] = dict(graph.latents)
    masks = set()
    for name, latent in [(name, v) for name, v in graph.latents.items() if v.imputed]:
        array = replace(latent.array, shape=latent.output.shape)
        value = latent.output.pieces[0].value
        if value.op == "select":  # the stored entry if it is missing, else the given one
            masks.add(value.args[0].attr)
            whole |= {value.args[1].attr: array, value.args[2].attr: array}
            array.bounds = value.bounds if latent.discrete else array.bounds
            latents[name] = replace(latent, array=array, slots=latent.positions)

    def rule(e: Expr) -> Expr | None:
        if e.op == "load" and e.attr in whole:
            return whole[e.attr][e.args[0].args if e.attr.space is Space.STATE and e.args[0].reads else e.args]
        return e.args[2] if e.op == "select" and e.args[0].op == "load" and e.args[0].attr in masks else None

    def stored_as_given(e: Expr) -> Expr:
        tests = {load: False for mask in masks for load in loads_of(mask, e)}
        return rewriter(rule)(substitute(e, tests))

    statements: dict[object, ModelStatement] = {}
    for s in graph.statements:
        if not isinstance(s, Site) or s.name not in latents or latents[s.name] is graph.latents[s.name]:
            statements[s] = s
        elif not s.dist.name.startswith("_"):  # the sites of one statement share their distribution
            own = [f for f in s.scope if isinstance(f, Loop) or not any(a.name == "missing_" + s.name for a in f.reads)]
            statements[s.dist] = replace(s, scope=tuple(own), observed=False)
    return _mapped(replace(graph, latents=latents), list(statements.values()), stored_as_given) if whole else graph


def _match(pattern: Expr, e: Expr, found: dict[Expr, Expr], variables: Collection[Expr]) -> bool:
    if pattern in variables or pattern in found:
        return found.setdefault(pattern, e) is e
    if pattern.op in BINDERS and e.op == pattern.op and len(e.attr) == len(pattern.attr):
        found |= dict(zip(pattern.attr, e.attr, strict=True))
    elif not pattern.args or (pattern.op, pattern.attr, len(pattern.args)) != (e.op, e.attr, len(e.args)):
        return pattern is e
    return all(_match(a, b, found, variables) for a, b in zip(pattern.args, e.args, strict=True))


class Names:
    """Puts the names of deterministic values back where their formulas stand."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.arrays = graph, dict[Output, Array]()
        for name, output in graph.outputs.items():
            piece, value = output.pieces[0], output.pieces[0].value
            if len(output.pieces) > 1 or name in graph.latents or value.static or value.op == "load":
                continue
            whole = piece.index == tuple(frame.var if isinstance(frame, Loop) else None for frame in piece.scope)
            if whole and value.free == set(piece.index) and len(list(walk(value))) <= _LARGEST_NAMED:
                self.arrays[output] = Array(name, output.shape, value.kind, Space.STATE, value.bounds)

    def namer(self, keeping: Array | None = None, but: Output | None = None) -> Callable[[Expr], Expr]:
        """Formulas that read the array `keeping` stay as they are, and so does that of `but` and any later one."""
        patterns: list[tuple[Output, Expr]] = []

        def rule(e: Expr) -> Expr | None:
            for output, pattern in patterns:
                found, index = dict[Expr, Expr](), output.pieces[0].index
                if pattern.op == e.op and _match(pattern, e, found, index):
                    inner = {v for old, v in found.items() if old not in index}
                    if all(found[v].free.isdisjoint(inner) for v in index):
                        return self.arrays[output][tuple(found[v] for v in index)]
            return None

        for output in self.arrays:
            if output is but:
                break
            pattern = rewriter(rule)(output.pieces[0].value)
            if keeping not in output.pieces[0].value.reads and pattern.op != "load":
                patterns.append((output, pattern))
        return rewriter(rule)

    def graph_around(self, latent: Latent) -> Graph:
        return _mapped(self.graph, self.graph.statements, self.namer(latent.array))
