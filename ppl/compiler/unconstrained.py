"""The density of some continuous latents in free coordinates, with the other latents held as they are.

Under varying dimension, each element that might exist has its coordinates. Those of an element that does
not exist now are independent standard normals, so that every sampler sees one space of fixed size.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from ppl.compiler import terms as term_list
from ppl.compiler.autodiff import differentiate
from ppl.compiler.forward import MOST_ROWS, ROWS
from ppl.compiler.rewrites.noncentred import FIT_ROWS, SURVEY_ROWS, Standardised
from ppl.compiler.rewrites.squares import on_squares
from ppl.compiler.terms import Term, add_terms, dependencies, terms_on, through
from ppl.compiler.transforms import TRANSFORMS, Box, Event, Mapped
from ppl.distributions.derived import Censored
from ppl.errors import Error
from ppl.graph.code import (
    Block,
    Code,
    Store,
    argument,
    flat_index,
    is_static,
    kept,
    loops_in,
    map_block,
    nest,
    possible,
    pruned,
    read,
)
from ppl.graph.evaluate import Instances, check_size
from ppl.graph.expr import Array, Expr, const, rewriter
from ppl.graph.model import Define, Graph, Site
from ppl.graph.scalar import sum_over
from ppl.graph.tensor import Tensor


def refuse_atoms(site: Site) -> None:
    if isinstance(site.dist, Censored) and not site.dist.support().integer:
        hint = "Give the latent the uncensored distribution, and cut it off with minimum or maximum."
        raise Error(
            f"the latent {site.name} is censored, so it has atoms that this method cannot sample", site.span, hint
        )


def _store(code: Code, element: Expr, mapped: Mapped) -> None:
    code.set(element, mapped.value)


class Marginal(Protocol):
    """A part of the target that takes code to compute, and not just a formula."""

    reads: frozenset[Array]

    def emit(self, code: Code, result: Expr) -> None: ...


class Unconstrained:
    def __init__(
        self,
        graph: Graph,
        names: Collection[str],
        terms: list[Term] | None = None,
        sums: Sequence[Marginal] = (),
        standardised: Collection[Site] = (),
    ) -> None:
        """`terms` replaces the model's own, and `sums` add to them. Sites in `standardised` are non-centred."""
        self.graph, self.sums = graph, sums
        self.sites = [s for s in graph.sites if not s.observed and s.name in names]
        self.arrays = {graph.latents[name].array for name in names}
        self.terms = terms_on(graph, self.arrays, terms)
        self.size = 0
        self.first: dict[Site, Expr] = {}
        self.ranges: dict[Site, slice] = {}
        for site in self.sites:
            refuse_atoms(site)
            self._allot(site)
        self.varying = not all(is_static(s.scope + s.value.loops) for s in self.sites)
        self.position, self.gradient = argument("a", (self.size,)), argument("b", (self.size,))
        self.result = Array("log_density", ())
        self.reads = frozenset().union(*[part.reads for part in (*self.terms, *sums)])  # type: ignore[attr-defined]
        self.fit = kept("fit", (FIT_ROWS, self.size))
        self.standardised = {site: Standardised(site, self.fit) for site in self.sites if site in standardised}

    def transform(self, site: Site) -> Box:
        return self.standardised.get(site) or TRANSFORMS[site.dist.support().form]

    def _allot(self, site: Site) -> None:
        """Give each possible instance of the site its own run of coordinates."""
        width = int(TRANSFORMS[site.dist.support().form].size(*[const(int(n.high)) for n in site.value.shape]).low)
        scope, loops = possible(site.scope), loops_in(site.scope)
        index = tuple(loop.var - int(loop.var.low) for loop in loops)
        grid = Array("", tuple(int(i.high) + 1 for i in index))
        if len(scope) == len(loops) and all(loop.fixed and loop.most for loop in loops_in(scope)):
            count, number = grid.size, flat_index(index, grid.shape)
        else:
            check_size(grid.size, site.name)
            instances, numbers = Instances(scope), np.zeros(grid.size, int)
            numbers[instances.positions(grid[index])] = np.arange(instances.count)
            count, number = instances.count, Array.of("", numbers.reshape(grid.shape))[index]
        self.first[site], self.ranges[site] = self.size + width * number, slice(self.size, self.size + width * count)
        self.size += width * count

    def _event(self, site: Site, keep: Callable[[Code, Expr, Mapped], None]) -> Event:
        lead = tuple(loop.var - int(loop.var.low) for loop in loops_in(site.scope))

        def scratch(*shape: Expr) -> Tensor:
            array = Array("scratch", (*[int(i.high) + 1 for i in lead], *[int(n.high) for n in shape]))
            return Tensor.build(shape, lambda *index: array[(*lead, *index)])

        return Event(site.dist.support(), site.value, lambda k: self.position[self.first[site] + k], scratch, keep)

    def _in_order(self, site_code: Callable[[Code, Site], None], also: Collection[Array] = ()) -> Block:
        """Code for each site, among the stored deterministic values that it or the arrays `also` need."""
        blocks = {}
        for site in self.sites:
            site_code(code := Code(), site)
            blocks[site] = code.block
        own = nest([(site.scope, block) for site, block in blocks.items()])
        needed = through({*read(own), *also}, dependencies(self.graph))
        items = []
        for s in self.graph.statements:
            if s in blocks:
                items.append((s.scope, blocks[s]))  # type: ignore[index]
            elif isinstance(s, Define) and s.target.attr in needed:
                items.append((s.scope, (Store(s.target, s.value),)))
        if read(own).isdisjoint(needed & dependencies(self.graph).keys()):
            # No bound needs a recurrence, so the sites get loops of their own, which can be vectorised.
            return own + term_list.prelude(self.graph, also)
        return nest(items)

    def _constrain(self, site: Site, code: Code, keep: Callable[[Code, Expr, Mapped], None]) -> None:
        self.transform(site).constrain(code, self._event(site, keep))

    def constrain(self) -> Block:
        """Sets the latents from the coordinates `a`."""
        return self._in_order(lambda code, site: self._constrain(site, code, _store))

    def unconstrain(self) -> Block:
        """Sets the coordinates `a` from the latents."""
        code = Code()
        with code.loop(self.size * self.varying) as k:
            code.set(self.position[k], code.call("random.normal"))

        def site_code(code: Code, site: Site) -> None:
            self.transform(site).unconstrain(code, self._event(site, lambda *_: None))

        return code.block + self._in_order(site_code)

    def density(self) -> Block:
        """Adds to `result` the log density at the coordinates `a`. It leaves the state as it is."""
        copies = {array: Array(array.name, array.shape, bounds=array.bounds) for array in self.arrays}
        logs: dict[tuple[Array, str], Array | None] = {}

        def keep(code: Code, element: Expr, mapped: Mapped) -> None:
            code.set(element, mapped.value)
            code.add(self.result[()], mapped.log_jacobian)
            for form, value in (("log", mapped.log_value), ("log1p", mapped.log_complement)):
                table = logs.setdefault((copies[element.attr], form), Array(form, element.attr.shape))
                if value is None or table is None:
                    logs[copies[element.attr], form] = None
                else:
                    code.set(table[element.args], value)

        def site_code(code: Code, site: Site) -> None:
            self._constrain(site, code, keep)
            if self.varying:
                count = self.transform(site).size(*site.value.shape)
                code.add(self.result[()], 0.5 * sum_over(count, lambda k: self.position[self.first[site] + k] ** 2))

        code = Code()
        code.extend(self._in_order(site_code, self.reads))
        if self.varying:
            code.add(self.result[()], -0.5 * sum_over(self.size, lambda k: self.position[k] ** 2))
        exact = {site: transform.without_cancellation for site, transform in self.standardised.items()}
        add_terms(code, self.result[()], [exact[t.source](t) if t.source in exact else t for t in self.terms])
        for marginal in self.sums:
            marginal.emit(code, self.result[()])
        block = map_block(code.block, rewriter(partial(_on_copies, copies, logs)), copies)
        return pruned(on_squares(block), {self.result})

    def survey(self) -> Block:
        """Sets `b[row]` to what `Standardised.survey` finds at each of the `n` positions and gradients `a[row]`."""
        points, found = argument("a", (MOST_ROWS, 2, self.size)), argument("b", (MOST_ROWS, SURVEY_ROWS, self.size))

        def site_code(code: Code, site: Site) -> None:
            event = self._event(site, _store)
            self.transform(site).constrain(code, event)
            if site in self.standardised:
                self.standardised[site].survey(
                    code, event, lambda k: points[ROWS.var, 1, k], lambda row, k: found[ROWS.var, row, k]
                )

        def in_row(e: Expr) -> Expr | None:
            return points[ROWS.var, 0, e.args[0]] if e.op == "load" and e.attr is self.position else None

        return nest([((ROWS,), map_block(self._in_order(site_code), rewriter(in_row)))])

    def density_and_gradient(self) -> Block:
        """As `density`, and sets `b` to the gradient."""
        return differentiate(self.density(), self.result, {self.position: self.gradient})


def _on_copies(copies: dict[Array, Array], logs: dict[tuple[Array, str], Array | None], e: Expr) -> Expr | None:
    if e.op == "load" and e.attr in copies:
        return copies[e.attr][e.args]
    inner = e.args[0] if e.op == "log" else e.args[0].args[0] if e.op == "log1p" and e.args[0].op == "neg" else e
    table = logs.get((inner.attr, e.op)) if inner is not e and inner.op == "load" else None
    return None if table is None else table[inner.args]
