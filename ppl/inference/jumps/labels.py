"""Stages that draw discrete labels from their exact conditional: one by one, or as Markov chains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ppl.compiler.conditionals.chains import chain_structure
from ppl.compiler.conditionals.enumerated import count_of
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.parts import guards_first, summed
from ppl.compiler.rewrites.summed_out import SummedOut
from ppl.compiler.terms import Term, or_impossible
from ppl.graph.code import Code, Loop, Scope, start_of
from ppl.graph.expr import ONE, ZERO, Array, Expr, Kind, const, reduce, substitute, var
from ppl.graph.model import Latent
from ppl.graph.scalar import INF, clip, exp, log, logsumexp, select, sum_over, to_int
from ppl.inference.jumps.ledger import SOURCE, Ledger
from ppl.inference.jumps.move import Stage
from ppl.inference.jumps.structure import Index, Structure, localised, site_at

_MOST_VALUES, _LARGEST_TABLE = 200, 2**22


@dataclass(frozen=True)
class Labels:
    latent: Latent

    @staticmethod
    def of(structure: Structure, latent: Latent) -> Labels | None:
        array, terms = latent.array, structure.terms_on([latent])
        single = not any(site.value.rank for site in latent.sites)
        if not single or not array.size or count_of(array) > _MOST_VALUES or structure.is_hidden(terms, [array]):
            return None
        at = tuple(var("label", 0, n) for n in array.shape)
        own = [term for term in [localised(term, [array], at) for term in terms] if term]
        if len(own) == len(terms):
            return _Independent(latent, at, own)
        blanket = Blanket(structure.graph, structure.problem.terms, [latent])
        chains = chain_structure(blanket) if array.size * count_of(array) ** 2 <= _LARGEST_TABLE else None
        return _Chained(latent, chains[0], SummedOut(blanket, chains[1])) if chains else None

    def stage(self, ledger: Ledger) -> Stage:
        code = Code()
        self._emit(code, ledger, total := code.let(0.0))
        return Stage((self.latent,), ledger.with_prelude(code), total, "the exact conditional")

    def _emit(self, code: Code, ledger: Ledger, total: Expr) -> None:
        raise NotImplementedError

    def _exists(self, at: Index) -> Expr:
        return sum((summed(site_at(site, at).scope, ONE) for site in self.latent.sites), ZERO) > 0

    def _choose(self, code: Code, ledger: Ledger, total: Expr, at: Index, weigh: Callable[[Expr], Expr]) -> None:
        """`weigh` gives the log weight of each value, counted from 0."""
        array = self.latent.array
        low, count, z = int(array.bounds[0]), count_of(array), array[at]
        logs, weights, j = Array("logs", (count,)), Array("weights", (count,)), var("j", 0, count)
        with code.loop(count) as k:
            code.set(logs[k], or_impossible(weigh(k)))
        top = code.let(reduce("max", j, 0, count, logs[j]))
        with code.loop(count) as k:
            code.set(weights[k], exp(logs[k] - top))
        chosen = code.let(to_int(ledger.cell(SOURCE, z)) - low, Kind.INT)
        with code.when(~ledger.forced):
            code.set(chosen, code.call("discrete.pick", start_of(weights, writes=False), count))
        code.set(z, low + clip(chosen, 0, count - 1))
        code.add(total, logs[z - low] - top - log(sum_over(count, lambda k: weights[k])))


@dataclass(frozen=True)
class _Independent(Labels):
    at: Index
    terms: list[Term]  # of the one label at that index

    def _emit(self, code: Code, ledger: Ledger, total: Expr) -> None:
        array, at = self.latent.array, self.at
        table = Array("table", (count_of(array), *array.shape))
        scope: Scope = (*[Loop(v, ZERO, const(n)) for v, n in zip(at, array.shape, strict=True)], self._exists(at))
        uppers = {site.dist.support().upper for site in self.latent.sites}
        upper = next(iter(uppers)) if len(uppers) == 1 and not any(e.free for e in uppers) else INF
        # With the values outermost, what a component's density needs, such as an inverse, is computed once.
        with code.loop(count_of(array)) as k:
            value, cell = int(array.bounds[0]) + k, table[(k, *at)]
            with code.inside(scope[:-1]):
                code.set(cell, select(value <= upper, 0.0, -INF))
            for term in [term.map(lambda e: substitute(e, {array[at]: value})) for term in self.terms]:
                with code.inside(guards_first((value <= upper, *scope, *term.scope))):
                    code.add(cell, term.log_value)
        with code.inside(scope):
            self._choose(code, ledger, total, at, lambda k: table[(k, *at)])


@dataclass(frozen=True)
class _Chained(Labels):
    """Backward messages, then forward draws."""

    axis: int
    weights: SummedOut

    def _emit(self, code: Code, ledger: Ledger, total: Expr) -> None:
        array, axis = self.latent.array, self.axis
        count, length, low = count_of(array), array.shape[axis], int(array.bounds[0])
        single, pair = self.weights.table(code, 1), self.weights.table(code, 2)
        ahead, following, j = Array("ahead", (length, count)), Array("following", (count,)), var("j", 0, count)
        with code.elements(array.shape[:axis] + array.shape[axis + 1 :]) as chain:

            def at(t: Expr) -> Index:
                return (*chain[:axis], t, *chain[axis:])

            code.fill(following)
            with code.loop(length, backward=True) as t:
                with code.loop(count) as i:
                    onward = logsumexp(j, 0, count, or_impossible(pair[(i, j, *at(t))] + following[j]))
                    code.set(ahead[t, i], single[(i, *at(t))] + onward)
                with code.loop(count) as i:
                    code.set(following[i], ahead[t, i])
            with code.loop(length) as t, code.when(self._exists(at(t))):
                before = code.let(array[at(t - 1)] - low, Kind.INT)

                def weigh(k: Expr) -> Expr:
                    return ahead[t, k] + select(t > 0, pair[(before, k, *at(t - 1))], 0.0)

                self._choose(code, ledger, total, at(t), weigh)
