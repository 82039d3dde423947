"""Jumps of an array of controls, each of which decides on the rows of its own index: add, drop and swap.

They work in place, and weigh only the instances of terms that read that index. A term that reads every index
through a sum, such as a linear predictor, keeps the sum in a table that a jump corrects by one summand.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ppl.compiler.terms import Term, add_terms, or_impossible, prelude
from ppl.graph.code import Code, Loop, Scope, argument, kept, loops_in, nest, possible
from ppl.graph.expr import FALSE, TRUE, Array, Expr, Kind, substitute, walk
from ppl.graph.model import Latent
from ppl.graph.scalar import to_int
from ppl.inference.jumps.births import FIT_ROWS, Births, Conditional, Fits
from ppl.inference.jumps.linear import all_below
from ppl.inference.jumps.move import counters
from ppl.inference.jumps.structure import Index, Structure, arrays_of, localised, names_of, site_at, sole_index
from ppl.inference.jumps.sweeps import Sweep, kinds_of
from ppl.inference.steps import Chain, Generated, Step, Transition

_LARGEST_TABLE = 2**24


@dataclass(frozen=True)
class _Sum:
    """A sum over the control's index, for each pass of some loops: as it is now, and as it is proposed."""

    whole: Expr
    scope: Scope
    current: Expr
    proposed: Expr

    def correct(self, code: Code, at: Index, sign: int) -> None:
        start, stop, body = self.whole.args
        with code.inside(self.scope), code.when((at[0] >= start) & (at[0] < stop)):
            code.add(self.proposed, sign * substitute(body, {self.whole.attr[0]: at[0]}))

    def copy(self, code: Code, target: Expr, source: Expr) -> None:
        with code.inside(self.scope):
            code.set(target, source)


def _tabulated(term: Term, arrays: Sequence[Array], sums: list[_Sum]) -> Term:
    scope, values = tuple(loops_in(possible(term.scope))), {}
    variables = {loop.var for loop in scope}
    for e in walk(term.value, enter=lambda e: not e.reads.isdisjoint(arrays)):
        if e.op != "sum" or not e.free <= variables or not all(end.reads.isdisjoint(arrays) for end in e.args[:2]):
            continue
        index = tuple(loop.var - int(loop.var.low) for loop in scope if loop.var in e.free)
        shape, own = tuple(int(i.high) + 1 for i in index), tuple(loop for loop in scope if loop.var in e.free)
        closed = all(loop.start.free | loop.stop.free <= e.free for loop in own)
        alone = sole_index((Loop(e.attr[0], *e.args[:2]),), [e.args[2]], arrays, 1) == e.attr
        if alone and closed and Array("", shape).size <= _LARGEST_TABLE:
            known = next((found for found in sums if found.whole is e and found.scope == own), None)
            if known is None:
                sums.append(known := _Sum(e, own, Array("sum", shape)[index], Array("sum", shape)[index]))
            values[e] = known.proposed if e.kind is Kind.REAL else to_int(known.proposed)
    return Term(term.scope, substitute(term.value, values), term.source, term.required)


class Indicators(Step):
    def __init__(self, structure: Structure, control: Latent, dependents: Sequence[Latent]) -> None:
        self.structure, self.control, self.dependents = structure, control, list(dependents)
        self.latents, self.statistics = names_of([control]), counters(kinds_of(control))
        self.arrays, graph = arrays_of([control, *dependents]), structure.graph
        self.conditional = Conditional.of(structure, dependents[0]) if len(dependents) == 1 else None
        self.fits = Fits(graph, kept("fits", (FIT_ROWS * graph.state_size,)))
        self.code = code = Code()
        self.sweep = Sweep(code, structure, control)
        terms, probe = structure.terms_on([control, *dependents]), self.sweep.index(self.sweep.places[0])
        self.own = [term for term in terms if localised(term, self.arrays, probe)]
        self.sums: list[_Sum] = []
        self.shared = [
            _tabulated(term, self.arrays, self.sums) if len(probe) == 1 else term
            for term in terms
            if term not in self.own
        ]
        code.extend(prelude(graph, {array for term in terms for array in term.reads}))
        with code.when(argument("n")[()] < 0):
            self.fits.learn(code, dependents)
        self._emit()
        self.kernel = structure.program.kernel(code.block)

    def _total(self, terms: Sequence[Term | None]) -> Expr:
        value = self.code.let(0.0)
        add_terms(self.code, value, [term for term in terms if term])
        return self.code.let(or_impossible(value))

    def _rows(self, turn: Expr, at: Index, saving: bool) -> None:
        for latent, saved in zip(self.dependents, self.saved, strict=True):
            with self.code.when(all_below(at, latent.array.shape)), self.code.elements(saved.shape[1:]) as index:
                pair = saved[(turn, *index)], latent.array[(*at, *index)]
                self.code.set(*(pair if saving else pair[::-1]))

    def _weigh(self, at: Index, gain: Expr, leaving: bool) -> None:
        """Adds log(p / q) of the rows that are born, or takes away that of the rows that die."""
        code, sign = self.code, -1 if leaving else 1
        proposal = code.let(0.0)
        births = Births(self.fits, TRUE if leaving else FALSE, lambda element: element, proposal)
        blocks = []
        for site in self.structure.graph.sites:
            if not site.observed and site.array in self.arrays[1:]:
                one = site_at(site, at)
                births.propose(inner := Code(), one, self.conditional)
                blocks.append((one.scope, inner.block))
        code.extend(nest(blocks))
        code.add(gain, sign * (self._total([localised(term, self.arrays, at) for term in self.own]) - proposal))
        for table in self.sums:
            table.correct(code, at, sign)

    def _emit(self) -> None:
        code, sweep, rank = self.code, self.sweep, len(self.control.array.shape)
        self.saved = [
            Array("saved", (2, *v.array.shape[rank:]), v.array.kind, bounds=v.array.bounds) for v in self.dependents
        ]
        for table in self.sums:
            table.copy(code, table.current, table.whole)
            table.copy(code, table.proposed, table.current)
        current = self._total(self.shared)
        with sweep.attempts():
            gain = code.let(0.0)
            with sweep.each() as (turn, at):
                self._rows(turn, at, saving=True)
                self._weigh(at, gain, leaving=True)
                sweep.change(turn, at)
                self._weigh(at, gain, leaving=False)
            proposed = self._total(self.shared)
            accepted = sweep.accept(gain + proposed - current)
            with code.when(accepted):
                code.set(current, proposed)
                for table in self.sums:
                    table.copy(code, table.current, table.proposed)
            with code.when(~accepted):
                with sweep.each(undoing=True) as (turn, at):
                    sweep.restore(turn, at)
                    self._rows(turn, at, saving=False)
                for table in self.sums:
                    table.copy(code, table.proposed, table.current)

    def start(self, chain: Chain) -> Transition:
        return Generated(self.kernel, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        source = "its conditional" if self.conditional else "a fit from warm-up and the prior"
        born = ", ".join(names_of(self.dependents))
        return [(self.latents, f"reversible jumps, each on the terms of one element, proposing {born} from {source}")]
