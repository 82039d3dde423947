"""The code of one time step, for one block of particles. The loop over particles is always the innermost."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from ppl.compiler.parts import summed
from ppl.compiler.terms import or_impossible, prelude, terms_of
from ppl.graph.code import (
    Address,
    Block,
    Call,
    Code,
    For,
    If,
    Loop,
    Scope,
    Statement,
    Store,
    While,
    flat_index,
    map_block,
    map_operands,
    map_scope,
    nest,
    read,
    start_of,
    statements,
    written,
)
from ppl.graph.expr import FALSE, ZERO, Array, Expr, Kind, Space, fresh, reduce, rewriter, substitute, var
from ppl.graph.intervals import ANYTHING, Interval
from ppl.graph.model import Site
from ppl.graph.scalar import INF, clip, exp, maximum, select, total
from ppl.inference.particles import engine
from ppl.inference.particles.engine import BLOCK
from ppl.inference.particles.structure import Item, Structure
from ppl.inference.particles.tracks import Track

Piece = tuple[Scope, Block]
_CONTROL_SIZE = 2**30
_IN_BULK = {"random.normal": "random.normals", "random.uniform": "random.uniforms"}


def control(entry: int | Expr, kind: Kind = Kind.REAL, bounds: Interval = ANYTHING) -> Expr:
    """Each entry is an array of its own, so that writing one does not make the code read the others again."""
    return Array("b", (_CONTROL_SIZE,), kind, Space.ARGUMENT, bounds)[entry]


def log_density(item: Item, parameters_only: bool = False) -> Expr:
    """Of one instance; or just minus infinity where a site's parameters are invalid."""
    source = item.source
    terms = terms_of([source])
    if parameters_only:
        assert isinstance(source, Site)
        terms = [term for term, c in zip(terms, source.conditions, strict=False) if c.of_parameters]
    return total(summed(term.scope[len(source.scope) :], term.log_value) for term in terms)


class Stage:
    """Turns code on the model's arrays into code on a block's rows."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.t = structure, structure.t
        self.p = var("p", 0, BLOCK)
        self.particles = Loop(self.p, ZERO, control(engine.COUNT, Kind.INT, (0, BLOCK)))
        self.is_pinned = self.p.eq(control(engine.PINNED, Kind.INT))
        self.views = {track: self._view(track.array.kind, track.array.bounds) for track in structure.held()}
        self.scaled, self.log_weight, self.gain = (
            self._view()[row, self.p] for row in (engine.SCALED, engine.LOG_WEIGHT, engine.GAIN)
        )
        widths = [track.width for track in structure.held("latent")]
        self.first_column = {track: sum(widths[:n]) for n, track in enumerate(structure.held("latent"))}
        self.on_rows = rewriter(self._read)

    def _view(self, kind: Kind = Kind.REAL, bounds: Interval = ANYTHING) -> Array:
        return Array("a", (self.structure.rows, BLOCK), kind, Space.ARGUMENT, bounds)

    def cell(self, track: Track, time: Expr, column: Expr) -> Expr:
        slot = time % track.depth if track.depth > 1 else ZERO
        return self.views[track][track.first_row + slot * track.width + column, self.p]

    def _cell_of(self, element: Expr) -> Expr:
        track = self.structure.tracks.get(element.attr)
        if track is None or track not in self.views:
            return element
        time, index = track.split(element)
        inside = [clip(i, 0, n - 1) for i, n in zip(index, track.step_shape, strict=True)]
        return self.cell(track, time, flat_index(inside, track.step_shape))

    def _read(self, e: Expr) -> Expr | None:
        return self._cell_of(e) if e.op == "load" else None

    def pin(self, track: Track, column: Expr) -> Expr:
        """The value that the pinned particle must take."""
        return control(engine.PINS + self.first_column[track] + column)

    def pinned(self, element: Expr, value: Expr) -> Expr:
        track = self.structure.tracks[element.attr]
        return select(self.is_pinned, self.pin(track, flat_index(track.split(element)[1], track.step_shape)), value)

    def relocated(self, block: Iterable[Statement]) -> Block:
        result: list[Statement] = []
        for s in block:
            new = map_operands(s, self.on_rows)
            if isinstance(new, Store):
                new = replace(new, target=self._cell_of(new.target))
            result.append(replace(new, body=self.relocated(new.body)) if isinstance(new, For | If | While) else new)
        return tuple(result)

    def _own_scratch(self, block: Block, shared: Iterable[Array]) -> Block:
        """Each lane gets its own copy of a draw's scratch, unless the loop has to run one particle at a time."""
        if any(isinstance(a, Address) for s in statements(block) if isinstance(s, Call) for a in s.args):
            return block
        scratch = {a for a in written(block) - set(shared) if a.space is Space.TEMP and a.shape}
        wider = {a: Array(a.name, (*a.shape, BLOCK), a.kind, bounds=a.bounds) for a in scratch}
        widen = rewriter(lambda e: wider[e.attr][(*e.args, self.p)] if e.op == "load" and e.attr in wider else None)

        def visit(s: Statement) -> Statement:
            if isinstance(s, Store):
                return Store(widen(s.target), widen(s.value), s.add)
            s = map_operands(s, widen)
            return replace(s, body=tuple(map(visit, s.body))) if isinstance(s, For | If | While) else s

        return tuple(map(visit, block)) if wider else block

    def each(self, block: Block, lanes: bool = True, shared: Iterable[Array] = ()) -> Block:
        """The block for each particle. `shared` is scratch that outlives it."""
        before, body = self._variates_first(self._own_scratch(self.relocated(block), shared))
        return (*before, For(self.particles, body, lanes=lanes)) if body else ()

    def _variates_first(self, block: Block) -> tuple[Block, Block]:
        """Standard variates for the whole block at once: a call inside the vector loop stalls it."""
        before, body = Code(), Code()
        for s in block:
            if isinstance(s, Call) and s.function in _IN_BULK and s.result is not None:
                variates = Array("variates", (BLOCK,))
                before.call(_IN_BULK[s.function], start_of(variates), self.particles.stop)
                body.set(s.result[()], variates[self.p])
            else:
                body.extend([s])
        return before.block, body.block

    def across(self, item: Item, block: Block, lanes: bool = True, shared: Iterable[Array] = ()) -> Piece:
        """Code for one instance of an item, run for each instance in this step and each particle."""
        block = map_block(block, lambda e: substitute(e, item.values))
        own = [frame for frame in item.scope if isinstance(frame, Expr) and self.p in self.on_rows(frame).free]
        outer = map_scope(tuple(f for f in item.scope if not any(f is guard for guard in own)), self.on_rows)
        return outer, self.each(nest([(tuple(own), block)]), lanes, shared)

    def weigh(self, item: Item, log_factor: Expr) -> Piece:
        code = Code()
        code.add(self.gain, log_factor)
        return self.across(item, code.block)

    def finished(self, body: Block) -> tuple[Block, Expr]:
        """Around `body`, which adds to the gains: the update of the weights, and the largest of their logs."""
        code = Code()
        code.extend(prelude(self.structure.graph, read(body)))
        code.extend(self.each((Store(self.gain, ZERO),)))
        code.extend(body)
        new = or_impossible(self.log_weight - control(engine.SHIFT) + self.gain)
        code.extend(self.each((Store(self.log_weight, new),)))
        q = fresh(self.p)
        top = code.let(reduce("max", q, 0, self.particles.stop, substitute(self.log_weight, {self.p: q})))
        sums, inner = (code.let(0.0), code.let(0.0)), Code()
        scaled = inner.let(exp(self.log_weight - maximum(top, -1e308)))
        inner.set(self.scaled, scaled)
        inner.add(sums[0], scaled)
        inner.add(sums[1], scaled * scaled)
        code.extend(self.each(inner.block))
        code.set(control(engine.TOTAL), sums[0])
        code.set(control(engine.SQUARES), sums[1])
        return tuple(s for s in code.block if not (isinstance(s, If) and s.condition is FALSE)), top


def unless_finite(value: Expr) -> Expr:
    """A state that overflowed has no density."""
    return ZERO if value.kind is not Kind.REAL else select(abs(value) < math.inf, 0.0, -INF)
