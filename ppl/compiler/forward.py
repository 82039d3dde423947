"""Running a model forward: drawing latents from their distributions, and computing what results hold."""

import math
from collections.abc import Collection, Sequence

from ppl.compiler.terms import dependencies, prelude, terms_of, through
from ppl.graph.code import Block, Code, Loop, Scope, Statement, Store, argument, flat_index, kept, nest, read
from ppl.graph.context import Check
from ppl.graph.expr import ZERO, Array, Expr, Kind, var, walk
from ppl.graph.model import Define, Graph, Output, Site
from ppl.graph.scalar import clip

_SMALLEST = 1e-300  # a positive draw that underflows is raised to this, so that its log and inverse are finite
_DOMAINS = {"log": 0, "log1p": -1, "sqrt": 0, "pow": 0}  # where the first operand starts
MOST_ROWS = 2**32
ROWS = Loop(var("row", 0, MOST_ROWS), ZERO, argument("n")[()])


def within_bounds(array: Array, value: Expr) -> Expr:
    """The value, held to the bounds that all code assumes of a latent."""
    low, high = array.bounds
    if array.kind is not Kind.REAL:
        return clip(value, int(low), int(high))
    low = _SMALLEST if 0 < low < _SMALLEST else low
    if (low, high) == (-math.inf, math.inf):
        return value
    return clip(value, max(low, -1 / _SMALLEST), min(high, 1 / _SMALLEST))


def store_draw(code: Code, site: Site, value: object) -> None:
    with code.elements(site.value.shape) as index:
        drawn = value if isinstance(value, Expr) else value.at(*index)  # type: ignore[attr-defined]
        # A formula's own bounds ignore rounding, and would simplify the clip away.
        code.set(site.value.at(*index), within_bounds(site.array, code.let(drawn)))


def draw_site(code: Code, site: Site) -> None:
    store_draw(code, site, site.dist.draw(code))


def in_model_order(graph: Graph, blocks: dict[Site, Block]) -> Block:
    """Code for some sites, among the stored deterministic values that it needs."""
    needed = through(read(nest([(site.scope, block) for site, block in blocks.items()])), dependencies(graph))
    items: list[tuple[Scope, Sequence[Statement]]] = []
    for s in graph.statements:
        if isinstance(s, Site) and s in blocks:
            items.append((s.scope, blocks[s]))
        elif isinstance(s, Define) and s.target.attr in needed:
            items.append((s.scope, [Store(s.target, s.value)]))
    return nest(items)


def draw_forward(graph: Graph, names: Collection[str]) -> Block:
    """Draws these latents from their distributions, given their parents."""
    blocks = {}
    for site in graph.sites:
        if not site.observed and site.name in names:
            draw_site(code := Code(), site)
            blocks[site] = code.block
    return in_model_order(graph, blocks)


def _may_leave_a_domain(formulas: Sequence[Expr]) -> bool:
    """Whether latents can make a formula NaN, as a negative one does to its log."""
    for e in walk(*formulas, enter=lambda e: not e.static):
        whole_power = e.op == "pow" and (e.args[1].kind is not Kind.REAL or (e.args[1].known and not e.args[1].low % 1))
        if e.op in _DOMAINS and not whole_power and e.args[0].low < _DOMAINS[e.op]:
            return True
    return False


def without_observed_descendants(graph: Graph, among: Collection[str]) -> list[str]:
    """The latents that sum or integrate to one: no observation, factor or requirement depends on them."""
    stored, terms = dependencies(graph), terms_of(graph.statements)
    free = {
        v.array: name
        for name, v in graph.latents.items()
        if name in among and all(site.dist.proper for site in v.sites)
    }
    defines = [s for s in graph.statements if isinstance(s, Define)]
    # A parameter that can be invalid rules some values of the parents out, which is evidence about them too.
    for array, name in list(free.items()):
        sites = graph.latents[name].sites
        formulas = [e for site in sites for e in site.dist.expressions()]
        formulas += [s.value for s in defines if any(s.target.attr in through(e.reads, stored) for e in formulas)]
        if any(c.of_parameters for site in sites for c in site.conditions) or _may_leave_a_domain(formulas):
            del free[array]
    size = -1
    while size != (size := len(free)):
        for term in terms:
            if not (isinstance(term.source, Site) and not term.source.observed and term.source.array in free):
                for array in through(term.reads, stored):
                    free.pop(array, None)
    return list(free.values())


def each_state(graph: Graph, code: Code, body: Block) -> None:
    """Run `body` for each of the `n` states in the rows of `a`, with `ROWS` counting them."""
    states = argument("a", (MOST_ROWS, graph.state_size))
    with code.inside((ROWS,)):
        for latent in graph.latents.values():
            if latent.array in read(body):
                with code.elements(latent.array.shape) as index:
                    code.set(
                        latent.array[index], states[ROWS.var, latent.offset + flat_index(index, latent.array.shape)]
                    )
        code.extend(body)


def output_values(graph: Graph, output: Output) -> Block:
    """Fills row i of `b` with this output's value in state i. Elements that do not exist are left alone."""
    target = argument("b", (MOST_ROWS, *output.shape))
    body = nest([(piece.scope, [Store(target[(ROWS.var, *piece.index)], piece.value)]) for piece in output.pieces])
    each_state(graph, code := Code(), prelude(graph, read(body)) + body)
    return code.block


def keeping(graph: Graph, arrays: Sequence[Array]) -> tuple[Block, dict[Array, Array]]:
    """Computes stored deterministic arrays, and copies them to where Python can read them."""
    code, copies = Code(), {array: kept(array.name, array.shape) for array in arrays}
    code.extend(prelude(graph, arrays))
    for array, copy in copies.items():
        with code.elements(array.shape) as index:
            code.set(copy[index], array[index])
    return code.block, copies


def failed_checks(graph: Graph) -> tuple[Block, Array]:
    """Runs the checks that depend on latents on each state. Returns a flag that holds 1 + the row of a failure."""
    flag, body = kept("failed", ()), Code()
    for marks in graph.marks:
        body.fill(marks)
    failures = body.let(0.0)
    items: list[tuple[Scope, list[Store]]] = []
    needed = through(
        {a for s in graph.statements if isinstance(s, Check) for a in read(_counting(s, failures))}, dependencies(graph)
    )
    for s in graph.statements:
        if isinstance(s, Check):
            failed = ~s.condition
            if items and items[-1][0] == s.scope and (last := items[-1][1][0]).target is failures:
                failed, items = last.value | failed, items[:-1]  # in one statement, they share their costly parts
            items.append((s.scope, [Store(failures, failed, add=True)]))
        elif isinstance(s, Define) and s.target.attr in needed:
            items.append((s.scope, [Store(s.target, s.value)]))
    body.extend(nest(items))
    with body.when(failures > 0):
        body.set(flag[()], ROWS.var + 1)
    code = Code()
    code.set(flag[()], 0)
    each_state(graph, code, body.block)
    return code.block, flag


def _counting(check: Check, failures: Expr) -> Block:
    return nest([(check.scope, [Store(failures, ~check.condition, add=True)])])
