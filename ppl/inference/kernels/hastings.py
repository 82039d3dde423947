"""Metropolis-Hastings with a model as the proposal, as one piece of generated code.

The proposal draws into storage of its own. Exchanging that with the target's storage is its own inverse, and
turns the proposal's density of the move into that of the reverse move. So the log ratio is what the exchange
adds to log target + log proposal (Hastings, 1970; Tierney, 1998).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.forward import draw_forward
from ppl.compiler.terms import Term, add_terms, dependencies, or_impossible, prelude, terms_of, terms_on
from ppl.errors import Error
from ppl.frontend.model import Model
from ppl.graph.code import Block, Code, argument, flat_index, map_block
from ppl.graph.expr import TRUE, Array, Expr, Kind, rewriter
from ppl.graph.model import Graph
from ppl.graph.scalar import INF, exp, log, maximum, minimum, select
from ppl.inference.kernels.base import refuse_deciders
from ppl.inference.kernels.proposals import RandomWalk, bind_proposal, slots_in
from ppl.inference.plan import Problem
from ppl.inference.steps import Chain, Generated, Step, Transition


def _sum_of(code: Code, graph: Graph, terms: list[Term]) -> Expr:
    code.extend(prelude(graph, {array for term in terms for array in term.reads}))
    total = code.let(0.0)
    add_terms(code, total, [term for term in terms if not (term.required and term.value is TRUE)])
    return code.let(or_impossible(total))


def _outside(value: Expr, array: Array) -> Expr:
    """Bounds are promises that generated code relies on, so they are checked before a value is stored."""
    return ~((value >= array.bounds[0]) & (value <= array.bounds[1]) & (abs(value) < INF))


class Hastings(Step):
    statistics = ("acceptance_rate",)

    def __init__(self, problem: Problem, model: Model, data: Mapping[str, Any]) -> None:
        self.problem, self.name, self.target = problem, model.name, problem.program.graph
        self.proposal = bind_proposal(problem.program, model, data)
        self.drawn = tuple(name for name in self.proposal.latents if name in self.target.latents)
        refuse_deciders(problem, self.drawn, "a proposal")
        self.slots = {name: slots_in(self.target.latents[name], self.proposal.latents[name]) for name in self.drawn}
        self.latents = tuple(n for n in self.drawn if len(self.slots[n]) == len(self.target.latents[n].slots))

    def _each_pair(self, code: Code) -> Any:
        """Inside the loops over what was drawn: an element of the proposal, and the same one of the target."""
        for site in self.proposal.sites:
            if site.name in self.drawn:
                with code.inside(site.scope + site.value.loops):
                    yield site.value.body, self.target.latents[site.name].array[site.value.body.args]

    def count_misfits(self, code: Code) -> Expr:
        misfits = code.let(0.0)
        for proposed, current in self._each_pair(code):
            code.add(misfits, _outside(proposed, current.attr) | _outside(current, proposed.attr))
        return misfits

    def exchange(self, code: Code) -> None:
        for proposed, current in self._each_pair(code):
            old = code.let(current)
            code.set(current, proposed)
            code.set(proposed, old)

    def log_proposal(self, code: Code) -> Expr:
        return _sum_of(code, self.proposal, terms_of(self.proposal.statements))

    def _log_both(self, code: Code) -> Expr:
        program, arrays = self.problem.program, [self.target.latents[name].array for name in self.drawn]
        counts = [array for array in arrays if array.kind is not Kind.REAL]  # a proposal's may have another total
        equalities = [t for t in program.whole_terms[len(program.terms) :] if not t.reads.isdisjoint(counts)]
        blanket = terms_on(self.target, arrays, self.problem.terms + equalities)
        return code.let(_sum_of(code, self.target, blanket) + self.log_proposal(code))

    def move(self, code: Code) -> tuple[Expr, Expr]:
        """Exchanges the two if it can. Gives whether it did, and the probability of accepting that."""
        before, acceptance = self._log_both(code), code.let(0.0)
        fits = code.let(self.count_misfits(code).eq(0) & (abs(before) < INF))
        with code.when(fits):
            self.exchange(code)
            after = self._log_both(code)
            code.set(acceptance, select(abs(after) < INF, exp(minimum(after - before, 0.0)), 0.0))
        return fits, acceptance

    def _in_scratch(self, block: Block) -> Block:
        copies = {a: Array(a.name, a.shape, a.kind, bounds=a.bounds) for a in self.proposal.offsets}
        moved = rewriter(lambda e: copies[e.attr][e.args] if e.op == "load" and e.attr in copies else None)
        return map_block(block, moved, copies)

    @cached_property
    def kernel(self) -> Kernel:
        code = Code()
        code.extend(draw_forward(self.proposal, self.proposal.latents))
        fits, acceptance = self.move(code)
        accepted = code.let(log(code.call("random.uniform")) < log(acceptance))
        with code.when(fits & ~accepted):
            self.exchange(code)
        code.set(argument("a", (1,))[0], acceptance)
        return self.problem.program.kernel(self._in_scratch(code.block))

    def weighing(self, count: int, limits: Mapping[str, tuple[float, float]], strides: np.ndarray) -> Kernel:
        """For each of `count` proposals in the rows of `a`, a row of `b`: the probability of proposing and accepting
        it, and the new state's inner product with `strides`. An element that is not drawn must be at its lower limit.
        """
        code, table = Code(), Array.of("strides", strides)
        rows, found = argument("a", (count, self.proposal.state_size)), argument("b", (count, 2))
        with code.loop(count) as row:
            undrawn, place = code.let(0.0), code.let(0.0)
            for latent in self.proposal.latents.values():
                low = limits.get(latent.name, latent.array.bounds)[0]
                with code.elements(latent.array.shape) as index:
                    value = rows[row, latent.offset + flat_index(index, latent.array.shape)]
                    code.set(latent.array[index], maximum(value, low))
                with code.loop(len(latent.slots)) as k:
                    code.add(undrawn, rows[row, Array.of("slots", latent.offset + latent.slots)[k]] - low)
            code.extend(prelude(self.proposal, dependencies(self.proposal)))
            for site in self.proposal.sites:
                with code.inside(site.scope + site.value.loops):
                    code.add(undrawn, limits.get(site.name, site.array.bounds)[0] - site.value.body)
            chance = code.let(select(undrawn.eq(0), exp(self.log_proposal(code)), 0.0))
            code.set(found[row, 0], 0.0)
            with code.when(chance > 0):
                fits, acceptance = self.move(code)
                for array, offset in self.target.offsets.items():
                    with code.elements(array.shape) as index:
                        code.add(place, array[index] * table[offset + flat_index(index, array.shape)])
                code.set(found[row, 0], chance * acceptance)
                code.set(found[row, 1], place)
                with code.when(fits):
                    self.exchange(code)
        return self.problem.program.kernel(self._in_scratch(code.block))

    def start(self, chain: Chain) -> Transition:
        return Generated(self.kernel, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        return [(self.drawn, f"Metropolis-Hastings, proposing from {self.name}")]

    def reach(self, name: str) -> tuple[float, float]:
        """The bounds of what it can propose."""
        return self.proposal.latents[name].array.bounds


def hastings_step(problem: Problem, names: Sequence[str], proposal: Model, data: Mapping[str, Any] | None) -> Step:
    step = Hastings(problem, proposal, data or {})
    if names and set(names) != set(step.drawn):
        hint = "Leave the names out: a proposal updates what it draws."
        raise Error(f"mh names {', '.join(names)}, but its proposal draws {', '.join(step.drawn)}", hint=hint)
    return step


def fixed_walk_step(problem: Problem, names: Sequence[str], scale: float) -> Step:
    latents = [problem.program.latent(name) for name in names or problem.names]
    return Hastings(problem, RandomWalk(latents, scale), {})
