"""What there is to show: the log joint, and each latent's full conditional."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppl.compiler.algebra import tidy
from ppl.compiler.conditionals.choose import single
from ppl.compiler.conditionals.elementwise import Elementwise
from ppl.compiler.conditionals.events import EventConjugate, Forward
from ppl.compiler.conditionals.update import Blanket, Update
from ppl.compiler.conditionals.views import same
from ppl.compiler.parts import Part, parts_of, summed
from ppl.compiler.printing.matrices import in_matrix_notation
from ppl.compiler.printing.neat import cases, neat, over, plain
from ppl.compiler.printing.nodes import call, distribution, shown, symbol, value_of
from ppl.compiler.printing.normal import is_normal_vector, natural_parameters
from ppl.compiler.printing.written import Names, with_whole_arrays
from ppl.compiler.terms import Source, terms_of
from ppl.distributions.multivariate import MvNormal
from ppl.errors import Error
from ppl.graph.code import Scope, guards_in, scope_expressions, solve_index
from ppl.graph.expr import BINDERS, FALSE, ONE, TRUE, Expr, const, fresh, is_number, rewriter, substitute, var, walk
from ppl.graph.model import Factor, Graph, Latent, Require, Site
from ppl.graph.scalar import log
from ppl.graph.tensor import Tensor

_SHORT, _LONG = 6, 120  # nodes in a formula


@dataclass(frozen=True)
class Equation:
    """`relation` is "~" for a full conditional, "prior" for a plain `~`, "log p" for a log conditional, or "="."""

    left: Expr
    relation: str
    terms: tuple[Expr, ...]  # their sum is the right side
    scope: Scope = ()  # for which it holds, where that is not every element


def _size(e: Expr) -> int:
    return len(list(walk(e)))


def _log_density(s: Source) -> Expr:
    if isinstance(s, Site):
        return call("logpdf", distribution(s.dist), value_of(s.value))
    return s.value if isinstance(s, Factor) else log(s.condition)


class Equations:
    def __init__(self, graph: Graph) -> None:
        self.graph = with_whole_arrays(graph)
        self.names, self.terms = Names(self.graph), terms_of(self.graph.statements)
        self.taken = {*graph.outputs, *graph.data}
        self.named, self.index_names = self.names.namer(), dict[str, list[str]]()
        ends = [e for s in self.graph.sites for e in (*scope_expressions(s.scope), *s.value.shape)]
        self.sizes = {e.attr.name: e for e in walk(*ends) if e.op == "load" and e.known and not e.args}
        self.taken |= self.sizes.keys()

    def as_written(self, e: Expr) -> Expr:
        return in_matrix_notation(plain(self.named(e)))

    def log_joint(self) -> Iterator[Expr]:
        for s in self.graph.statements:
            if isinstance(s, Site | Factor | Require):
                yield self.as_written(summed(s.scope, _log_density(s)))

    def definitions(self, shown_so_far: list[Expr]) -> list[Equation]:
        """Of the deterministic values that these formulas name."""
        wanted, found = {array.name for e in shown_so_far for array in e.reads}, list[Equation]()
        for name, output in reversed(self.graph.outputs.items()):
            if name not in wanted or name in self.graph.latents or name in self.graph.data:
                continue
            if output.constant is not None:
                found += [] if output.shape else [Equation(symbol(name), "=", (const(output.constant.item()),))]
                continue
            for piece in reversed(output.pieces):
                value = in_matrix_notation(plain(self.names.namer(but=output)(piece.value)))
                wanted |= {array.name for array in value.reads}
                left = shown("index", symbol(name), *piece.index) if piece.index else symbol(name)
                found.append(Equation(left, "=", (value,), piece.scope * (len(output.pieces) > 1)))
        return found[::-1]

    def update(self, name: str, named: bool = False) -> Update | None:
        graph = self.names.graph_around(self.graph.latents[name]) if named else self.graph
        latent = graph.latents[name]
        try:
            terms = terms_of(graph.statements) if named else self.terms
            return single(Blanket(graph, terms, [latent])) if len(latent.slots) else None
        except Error:
            return None

    def conditional(self, update: Update) -> list[Equation]:
        """A closed form if there is a readable one; otherwise the terms of the blanket."""
        latent = update.blanket.latents[0]
        if isinstance(update, Forward):
            return [self._prior(site, latent) for site in latent.sites]
        if update.formulas():
            named = self.update(latent.name, named=True) if self.names.arrays else None
            closed = self._closed_form(named if named and named.how == update.how else update)
            if all(_size(term) < _LONG for equation in closed for term in equation.terms):
                return closed
        return self._blanket_terms(update.blanket)

    def _prior(self, site: Site, latent: Latent) -> Equation:
        right = distribution(site.dist)
        relation = "prior" if any(latent.array in e.reads for s in latent.sites for e in s.dist.expressions()) else "~"
        left, scope = self.as_written(value_of(site.value)), site.scope * (len(latent.sites) > 1)
        return Equation(left, relation, (self.as_written(right),), scope)

    def _extents(self, latent: Latent) -> list[Expr]:
        return [self.sizes.get(d or "", const(n)) for d, n in zip(latent.output.dims, latent.array.shape, strict=True)]

    def _closed_form(self, update: Update) -> list[Equation]:
        latent, formulas = update.blanket.latents[0], update.formulas()
        if isinstance(update, EventConjugate):
            found = []
            for site, formula in zip(latent.sites, formulas, strict=True):
                right, scope = neat(distribution(formula.distribution)), site.scope * (len(latent.sites) > 1)
                found.append(Equation(self.as_written(site.value.packed()), "~", (in_matrix_notation(right),), scope))
            return found
        assert isinstance(update, Elementwise)
        dist, index = formulas[0].distribution, update.element.index
        name = next(name for n in itertools.count() if (name := "precision" + "_" * n) not in self.taken)
        right, base, precision = distribution(dist), getattr(dist, "base", dist), symbol(name)
        if index and is_normal_vector(update.blanket):
            m, n, length = index[-1], fresh(index[-1]), self._extents(latent)[-1]
            if natural := natural_parameters(update.blanket, index[:-1], (m,), (n,)):
                row, shift = (Tensor((length,), (m,), e).packed() for e in (update.current, natural[0]))
                right = call("MvNormal", call("solve", precision, shift), prec=precision)
                matrix = Tensor((length, length), (m, n), natural[1]).packed()
                return self._split(latent, index[:-1], row, "~", [right], (precision, matrix))
        if "prec" not in base or base["prec"].op == "const":
            return self._split(latent, index, formulas[0].element, "~", [right])
        divided = base["mean"].op == "div" and base["mean"].args[1] is base["prec"]
        natural = base["mean"].args[0] if divided else base["mean"] * base["prec"], base["prec"]
        if base.name == "Normal" and any(
            isinstance(getattr(t.source, "dist", 0), MvNormal) for t in update.blanket.terms
        ):
            natural = natural_parameters(update.blanket, (), index, index) or natural
        normal = call(base.name, shown("quotient", natural[0], precision), prec=precision)
        right = normal if base is dist else shown("call", normal, *right.args[1:], attr=right.attr)
        return self._split(latent, index, formulas[0].element, "~", [right], (precision, natural[1]))

    def _split(
        self,
        latent: Latent,
        index: tuple[Expr, ...],
        left: Expr,
        relation: str,
        terms: list[Expr],
        helper: tuple[Expr, Expr] | None = None,
    ) -> list[Equation]:
        """An equation for each case of the index. `helper` is a name that the terms use, and its value."""
        whole = shown("bundle", left, helper[1] if helper else ONE, *terms)
        whole = substitute(whole, self._existence(latent, index))
        whole = neat(whole) if relation == "~" else plain(self.named(whole))
        self._name(latent, index, whole)
        per_row = int(np.prod(latent.array.shape[len(index) :]))
        found = []
        for case, scope in cases(whole, index, self._extents(latent)[: len(index)], np.unique(latent.slots // per_row)):
            left, value, *terms = (neat(case) if relation == "~" else case).args
            inline = helper is not None and _size(value) <= _SHORT and value.op != "packed"
            if helper and inline:
                terms = [substitute(term, {helper[0]: value}) for term in terms]
            right = tuple(in_matrix_notation(_divided(term)) for term in terms if not is_number(term, 0))
            found.append(Equation(in_matrix_notation(left), relation, right, scope))
            found += [Equation(helper[0], "=", (in_matrix_notation(value),))] if helper and not inline else []
        return found

    def _existence(self, latent: Latent, index: tuple[Expr, ...]) -> dict[Expr, Expr]:
        """An element that has a conditional exists."""
        if len(latent.sites) > 1 or not latent.output.varying:
            return {}
        site = latent.sites[0]
        left = solve_index(site.scope, site.value.body.args[: len(index)], index)[0]
        return {guard: TRUE for guard in guards_in(left) if not guard.static}

    def _name(self, latent: Latent, index: tuple[Expr, ...], formula: Expr) -> None:
        """An index takes the name of the loop that defines the latent, unless a sum needs that name."""
        used = {v.attr for e in walk(formula) if e.op in BINDERS and e.op != "packed" for v in e.attr} | self.taken
        for axis, v in enumerate(index):
            own = [i.attr for s in latent.sites for i in s.value.body.args[axis : axis + 1] if i.op == "var"]
            v.attr = next((name for name in (*own[-1:], *"kjmn") if name not in used), v.attr)
            used.add(v.attr)
        self.index_names[latent.name] = [v.attr for v in index]

    def _blanket_terms(self, blanket: Blanket) -> list[Equation]:
        latent, arrays = blanket.latents[0], blanket.arrays
        involved = {*latent.sites, *[term.source for term in blanket.terms]}
        sources = [s for s in self.graph.statements if isinstance(s, Source) and s in involved]
        parts: list[Part] = []
        for s in sources:
            if isinstance(s, Site):
                parts.append(Part(s.scope, ONE, _log_density(s), False, s))
            else:
                pieces = parts_of([t for t in blanket.terms if t.source is s], arrays)
                parts += [replace(p, core=log(p.core), required=False) if p.required else p for p in pieces]
        steered = any(latent.array in e.reads for part in parts for e in scope_expressions(part.scope))
        if not latent.array.shape or blanket.hidden_by or steered or not all(p.indices(arrays) for p in parts):
            whole = Tensor.of(latent.array).packed() if latent.array.shape else latent.array[()]
            return self._split(latent, (), whole, "log p", [summed(s.scope, _log_density(s)) for s in sources])
        index = tuple(var("i", 0, n) for n in latent.array.shape)
        terms = [term for part in parts for term in _around(part, part.indices(arrays) or [], index)]
        return self._split(latent, index, latent.array[index], "log p", terms)

    def term(self, update: Update, part: Part) -> Expr:
        """A part of an update's blanket, with the element in place of its unknown."""
        if not isinstance(update, Elementwise):
            return self.as_written(tidy(part.core))
        core = rewriter(lambda e: e.args[2] if e.op == "select" and e.args[1] is update.x else None)(part.core)
        for v, name in zip(update.element.index, self.index_names.get(update.names[0], ()), strict=False):
            v.attr = name
        return self.as_written(tidy(substitute(core, {update.x: update.current})))


def _divided(e: Expr) -> Expr:
    """A normal's mean is held apart as a "quotient", so that tidying cannot bury the precision's name."""

    def quotient(above: Expr, below: Expr) -> Expr:
        if is_number(above, 0):
            return above
        return (
            above / below if below.op in ("add", "sub", "load", "const") and above.op != "mul" else tidy(above / below)
        )

    return substitute(e, {part: quotient(*part.args) for part in walk(e) if part.op == "quotient"})


def _around(part: Part, reads: list[tuple[Expr, ...]], index: tuple[Expr, ...]) -> Iterator[Expr]:
    """The instances of a part that read one element, each counted once."""
    for number, read in enumerate(reads):
        left, values = solve_index(part.scope, read, index)
        unseen = [substitute(~same(read, earlier), values) for earlier in reads[:number]]
        if not any(frame is FALSE for frame in (*left, *unseen)):
            yield over((*left, *[test for test in unseen if test is not TRUE]), substitute(part.value, values))
