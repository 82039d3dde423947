"""Finite discrete latents, summed out of the target: labels one by one, a change point in one pass, chains forward.

The code is single-assignment, so that it can be differentiated. After a step on the marginal, the latent
must be drawn from its joint conditional before anything else reads it; `summable` admits only those that Gibbs
steps draw in that way.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from ppl.compiler.conditionals.chains import chain_structure
from ppl.compiler.conditionals.enumerated import Enumerate, count_of
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.conditionals.views import Element
from ppl.compiler.parts import Part, parts_of
from ppl.compiler.terms import Term, or_impossible
from ppl.graph.code import Code, Loop, Scope, loops_in
from ppl.graph.expr import Array, Expr, substitute
from ppl.graph.scalar import clip, logsumexp, total

Index = tuple[Expr, ...]
_MOST_VALUES, _LARGEST_TABLE = 200, 2**24


def _log_sum(count: int, body: Array, *index: Expr) -> Expr:
    k = Loop.over(count, name="k").var
    return logsumexp(k, 0, count, or_impossible(body[(k, *index)]))


class SummedOut:
    """Elements that are independent given the other latents."""

    how = "summed out element by element"

    def __init__(self, blanket: Blanket, links: Sequence[tuple[Part, list[Index]]]) -> None:
        self.blanket, self.links = blanket, links
        self.array, self.name = blanket.arrays[0], blanket.latents[0].name
        self.count, self.low = count_of(self.array), int(self.array.bounds[0])
        self.reads = frozenset(blanket.reads) - {self.array}

    def others(self, terms: Sequence[Term]) -> list[Term]:
        """What is left of a target once `emit` stands for all that reads the latent."""
        parts = [p for p in parts_of(self.blanket.terms, [self.array], whole=True) if self.array not in p.core.reads]
        rest = [Term(part.scope, part.value, part.source, part.required) for part in parts]
        return [term for term in terms if term not in self.blanket.terms] + rest

    def table(self, code: Code, order: int) -> Array:
        """The log weights from the parts that read `order` elements: an axis for each one's value, then the index."""
        table = code.zeros("weights", (self.count,) * order + self.array.shape)
        groups: dict[tuple[Scope, tuple[Index, ...]], list[Expr]] = defaultdict(list)
        for part, read in self.links:
            if len(read) == order:
                groups[part.scope, tuple(read)].append(part.log_value)
        for (scope, indices), parts in groups.items():
            with code.inside(scope), code.elements((self.count,) * order) as values:
                known = {self.array[index]: self.low + value for index, value in zip(indices, values, strict=True)}
                code.add(table[(*values, *indices[0])], substitute(total(parts), known))
        return table

    def emit(self, code: Code, result: Expr) -> None:
        table = self.table(code, 1)
        with code.elements(self.array.shape) as index:
            code.add(result, _log_sum(self.count, table, *index))


class _ChangePoint(SummedOut):
    how = "summed out in one pass"

    def __init__(self, blanket: Blanket, enumerated: Enumerate) -> None:
        super().__init__(blanket, [])
        self.enumerated = enumerated

    def emit(self, code: Code, result: Expr) -> None:
        count, table = self.count, code.zeros("weights", (self.count,))
        for view, parts in self.enumerated.others:
            with code.inside(view.scope), code.loop(count) as k:
                code.add(table[k], substitute(total(p.log_value for p in parts), {self.enumerated.x: self.low + k}))
        starting, ending = code.zeros("starting", (count + 1,)), code.zeros("ending", (count + 1,))
        for view, _, edge, after, before in self.enumerated.steps:
            with code.inside(view.scope):
                code.add(starting[clip(edge - self.low, 0, count)], after)
                code.add(ending[clip(edge - self.low, 0, count)], before)
        started, not_ended = Array("started", (count + 1,)), Array("not_ended", (count + 1,))
        code.set(started[0], 0.0)
        code.set(not_ended[count], 0.0)
        with code.loop(count) as k:
            code.set(started[k + 1], started[k] + starting[k])
        with code.loop(count, backward=True) as k:
            code.set(not_ended[k], not_ended[k + 1] + ending[k + 1])
        with code.loop(count) as k:
            code.add(table[k], started[k + 1] + not_ended[k])
        code.add(result, _log_sum(count, table))


class _Chains(SummedOut):
    how = "summed out by the forward algorithm"

    def __init__(self, blanket: Blanket, axis: int, links: Sequence[tuple[Part, list[Index]]]) -> None:
        super().__init__(blanket, links)
        self.axis = axis

    def emit(self, code: Code, result: Expr) -> None:
        single, pair = self.table(code, 1), self.table(code, 2)
        count, shape, axis = self.count, self.array.shape, self.axis
        others, length = shape[:axis] + shape[axis + 1 :], shape[axis]
        # The copy of each step's weights shows that the next step's values do not depend on each other.
        forward, before = (Array(name, (*others, length, count)) for name in ("forward", "before"))
        i = Loop.over(count).var
        with code.elements(others) as chain:

            def at(t: Expr | int) -> tuple[Expr | int, ...]:
                return (*chain[:axis], t, *chain[axis:])

            with code.loop(count) as j:
                code.set(forward[(*chain, 0, j)], single[(j, *at(0))])
            with code.loop(length, 1) as t:
                with code.loop(count) as j:
                    code.set(before[(*chain, t, j)], forward[(*chain, t - 1, j)])
                with code.loop(count, lanes=True) as j:
                    ways = or_impossible(before[(*chain, t, i)] + pair[(i, j, *at(t - 1))])
                    code.set(forward[(*chain, t, j)], single[(j, *at(t))] + logsumexp(i, 0, count, ways))
            code.add(result, logsumexp(i, 0, count, or_impossible(forward[(*chain, length - 1, i)])))


def summable(blanket: Blanket) -> SummedOut | None:
    """How to sum out the one latent of this blanket, if that is affordable."""
    array = blanket.arrays[0]
    count = count_of(array)
    if blanket.hidden_by or not array.size or array.size * count > _LARGEST_TABLE:
        return None
    enumerated = None if array.shape else Enumerate(blanket)
    if enumerated and enumerated.steps and not any(loops_in(view.scope) for view, _ in enumerated.others):
        return _ChangePoint(blanket, enumerated)
    if count > _MOST_VALUES:
        return None
    if Element(blanket).independent:
        return SummedOut(blanket, [(part, part.indices([array]) or []) for part in blanket.parts])
    structure = chain_structure(blanket)
    return structure and _Chains(blanket, *structure)
