"""Updates of one element at a time, each costing only that element's blanket."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from ppl.compiler.conditionals.running import with_running_sums
from ppl.compiler.conditionals.update import Blanket, Run, Update, existence, exists
from ppl.compiler.conditionals.views import Element, View
from ppl.compiler.forward import within_bounds
from ppl.compiler.parts import Part
from ppl.compiler.terms import or_impossible
from ppl.compiler.transforms import from_interval, to_interval
from ppl.graph.code import (
    Address,
    Block,
    Call,
    Code,
    For,
    If,
    Scope,
    Statement,
    Store,
    kept,
    map_block,
    nest,
    start_of,
    statements,
)
from ppl.graph.expr import Array, Expr, Kind, const, substitute
from ppl.graph.intervals import BELOW_ONE, TINY
from ppl.graph.scalar import clip, floor, log, maximum, select, to_int, total

Density = Callable[..., Expr]  # (code, a value for each latent) to the log density, up to a constant
_SLICE_MEMORY = 16
_IN_BULK = {"random.uniform": "random.uniforms", "random.normal": "random.normals"}


def plain_bounds(array: Array) -> tuple[Expr, Expr]:
    low, high = array.bounds
    return const(0 if low == TINY else low), const(1 if high == BELOW_ONE else high)


def _drawn_ahead(code: Code, block: Block, element: Expr) -> Block:
    """The block with its uniform and normal variates taken from arrays that `code` fills, one for each element."""
    result: list[Statement] = []
    for s in block:
        if isinstance(s, Call) and s.function in _IN_BULK and s.result is not None:
            variates = Array("variates", element.attr.shape)
            code.call(_IN_BULK[s.function], start_of(variates), variates.size)
            result.append(Store(s.result[()], variates[element.args]))
        else:
            result.append(replace(s, body=_drawn_ahead(code, s.body, element)) if isinstance(s, If) else s)
    return tuple(result)


class Elementwise(Update):
    def __init__(self, blanket: Blanket) -> None:
        super().__init__(blanket)
        self.element = Element(blanket)
        self.array, self.x = blanket.arrays[0], self.element.unknowns[0]
        self.current = self.array[self.element.index]

    @contextmanager
    def each(self, code: Code, run: Run, lanes: bool = False) -> Iterator[Code]:
        """The code for one element. It is repeated for all, or under a random scan for as many random ones."""
        mask, body = existence(code, self.blanket.latents[0]), Code()
        with body.when(exists(mask, self.element.index)):
            yield body
        loops, block = self.element.loops, body.block
        if not self.element.independent and len(self.names) == 1:
            block = with_running_sums(code, block, self.current)
        if run.random_scan and not self.element.independent and loops:
            with code.loop(self.array.size):
                picks = [floor(code.call("random.uniform") * n) for n in self.array.shape]
                index = [
                    code.let(to_int(pick), bounds=(0, n - 1)) for pick, n in zip(picks, self.array.shape, strict=True)
                ]
                code.extend(
                    map_block(block, lambda e: substitute(e, dict(zip(self.element.index, index, strict=True))))
                )
            return
        longest = max(loops, key=lambda loop: loop.most, default=None)
        if lanes and self.element.independent and longest is not None and longest.most >= 8:
            block = _drawn_ahead(code, block, self.current)
            block, loops = (For(longest, block, lanes=True),), tuple(loop for loop in loops if loop is not longest)
        elif lanes and self._can_alternate(block):
            block, loops = self._alternating(_drawn_ahead(code, block, self.current)), loops[:-1]
        code.extend(nest([(loops, block)]))

    def _can_alternate(self, block: Block) -> bool:
        cheap = all(s.function in _IN_BULK for s in statements(block) if isinstance(s, Call))
        whole = len(self.names) == 1 and existence(Code(), self.blanket.latents[0]) is None
        return cheap and whole and self.element.alternates and self.array.shape[-1] >= 8

    def _alternating(self, block: Block) -> Block:
        """A row's even elements at once, and then its odd ones, as on a chessboard."""
        code, row, drawn = Code(), self.element.loops[-1], Array("drawn", self.array.shape)
        with code.loop(2) as parity:
            turn = Array.of("", [n % 2 for n in range(self.array.shape[-1])])[row.var].eq(parity)
            code.extend([For(row, (If(turn, map_block(block, lambda e: e, {self.array: drawn})),), lanes=True)])
            with code.inside((row, turn)):
                code.set(self.current, drawn[self.element.index])
        return code.block

    def density(self, code: Code, chosen: list[tuple[View, list[Part]]] | None = None) -> Density:
        """The element's blanket, or these parts of it, as a function. Its set-up goes into `code`."""
        if self.blanket.hidden_by:
            return self._whole_density
        sums: list[tuple[Scope, Expr]] = []
        for view, parts in [(view, view.parts) for view in self.element.views] if chosen is None else chosen:
            scope, values = self.element.quick(code, view)
            sums.append((scope, substitute(total(part.log_value for part in parts), values)))

        def at(code: Code, *values: Expr) -> Expr:
            result, known = code.let(0.0), dict(zip(self.element.unknowns, values, strict=True))
            code.extend(nest([(scope, [Store(result, substitute(value, known), add=True)]) for scope, value in sums]))
            return or_impossible(result)

        return at

    def _whole_density(self, code: Code, *values: Expr) -> Expr:
        for array, value in zip(self.blanket.arrays, values, strict=True):
            code.set(array[self.element.index], value)
        return self.blanket.whole_density(code)

    def slice(self, code: Code, run: Run, density: Density) -> None:
        """A slice step (Neal, 2003) on the free scale of the element's bounds, with a width learnt in warm-up."""
        array, discrete = self.array, self.array.kind is not Kind.REAL
        (low, high), old = plain_bounds(array), code.let(self.current)
        machine, widths = Array("slice", (_SLICE_MEMORY,)), kept("width", array.shape, 4.0 if discrete else 1.0)
        width = widths[self.element.index]
        if discrete:
            start, ends = code.let(old + code.call("random.uniform")), (low, high + 1)
        else:
            start, reach = (
                code.let(from_interval(old, low, high)),
                math.inf if high.low == -low.low == math.inf else 701.0,
            )
            ends = (const(-reach), const(reach))
        going = code.let(code.call("slices.begin", Address(machine[0]), start, width, *ends))
        value, first, last = code.let(old, array.kind, array.bounds), code.let(math.nan), code.let(0.0)
        with code.while_(going > 0):
            mapped = to_interval(machine[0], low, high)
            proposed = within_bounds(array, to_int(floor(machine[0])) if discrete else mapped.value)
            code.set(value, select(machine[0].eq(start), old, proposed))
            code.set(last, density(code, value))
            code.set(first, select(first.eq(first), first, last))
            code.set(
                going, code.call("slices.go_on", Address(machine[0]), last + (0 if discrete else mapped.log_jacobian))
            )
        stayed = machine[0].eq(start)
        code.set(self.current, select(stayed, old, value))
        with code.when(run.adapting):
            ratio = clip(4 * abs(machine[0] - start) / width, 0.05, 20.0)
            code.set(width, clip(width * ratio**0.25, 2.0 if discrete else 1e-200, 1e200))
        with code.when(run.checking):
            code.add(run.change, select(stayed, 0.0, last - first))


class Slice(Elementwise):
    how, exact = "slice sampling on its blanket", False

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        density = self.density(code)
        with self.each(code, run) as body:
            self.slice(body, run, density)


class Metropolis(Elementwise):
    """For integers: a symmetric step whose size is learnt in warm-up, or now and then a jump to any value."""

    how, exact = "Metropolis on its blanket", False

    def emit(self, code: Code, run: Run) -> None:
        self.blanket.prepare(code)
        density, sizes = self.density(code), kept("step", self.array.shape, 2.0)
        low, high = map(int, self.array.bounds)
        with self.each(code, run) as body:
            old, size = body.let(self.current, bounds=self.array.bounds), sizes[self.element.index]
            jumps = body.let(body.call("random.uniform") < (1.0 if high - low < 8 else 0.2 * (high - low < 1e6)))
            z, u = body.call("random.normal"), body.call("random.uniform")
            step = select(z < 0, -1, 1) * (1 + floor(abs(z) * size))
            wanted = body.let(select(jumps, low + floor(u * (high - low + 1)), old + step))
            new = body.let(within_bounds(self.array, to_int(wanted)), bounds=self.array.bounds)
            before = body.let(density(body, old))
            gain = body.let(density(body, new) - before)
            accepted = body.let(new.eq(wanted) & (log(body.call("random.uniform")) < gain))
            body.set(self.current, select(accepted, new, old))
            with body.when(run.adapting & ~jumps):
                body.set(size, maximum(size * select(accepted, 1.12, 0.93), 0.5))
            with body.when(run.checking):
                body.add(run.change, select(accepted, gain, 0.0))
