"""The rule that every element is defined once, and before it is read; and the finished graph.

What data decide is checked here. What latents decide becomes a `Check`, run on each draw.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.errors import Error, Span
from ppl.graph.code import Scope, guards_in, is_static, loops_in, possible, with_static_loops
from ppl.graph.context import Check, Context
from ppl.graph.evaluate import Instances
from ppl.graph.expr import ONE, ZERO, Array, Expr, const
from ppl.graph.indexing import NO_WRAP, out_of_range
from ppl.graph.model import Define, Graph, Latent, Output, Piece, Site
from ppl.graph.occurrences import occurrences
from ppl.graph.tensor import Tensor
from ppl.graph.variable import Variable

_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Access:
    scope: Scope
    variable: Variable
    index: tuple[Expr, ...]
    measured: dict[int, int]  # the extents that the read took to be final, by axis
    span: Span | None


@dataclass(frozen=True, eq=False)
class Use:
    """The formulas of one statement. Unlike an access, they show which reads a `where` leaves out."""

    scope: Scope
    formulas: tuple[Expr, ...]
    span: Span | None


@dataclass(frozen=True, eq=False)
class Definition:
    scope: Scope
    variable: Variable
    piece: Piece
    random: bool


def ever(scope: Scope) -> bool:
    return Instances(possible(scope)).count > 0


def range_checks(variable: Variable, scope: Scope, index: tuple[Expr, ...], span: Span | None) -> Iterator[Check]:
    sizes = tuple(map(const, variable.sizes))
    for i, n in zip(index, sizes, strict=True):
        yield Check(scope, (i >= 0) & (i < n), out_of_range(variable.name, len(index)), index + sizes, span, NO_WRAP)


def element_name(name: str, shape: tuple[int, ...], position: Any) -> str:
    return name + (f"[{', '.join(map(str, np.unravel_index(position, shape)))}]" if shape else "")


def _schedule(items: list[Any], depth: int, now: Expr, times: dict[Any, Expr]) -> int:
    """Give each item the time at which it runs, as a formula in its loop variables. Returns the time taken."""
    elapsed = 0
    for loop, group in itertools.groupby(items, lambda item: next(iter(loops_in(item.scope)[depth:]), None)):
        members = list(group)
        if loop is None:
            times.update({item: now + (elapsed + n) for n, item in enumerate(members)})
            elapsed += len(members)
        else:
            length = _schedule(members, depth + 1, ZERO, times)
            start = now + elapsed + length * (loop.var - int(loop.var.low))
            times.update({item: start + times[item] for item in members})
            elapsed += length * (int(loop.var.high - loop.var.low) + 1)
    return elapsed


class _Coverage:
    """When each element of one variable is first defined, and whether it surely is."""

    def __init__(self, variable: Variable, found: list[Definition], times: dict[Any, Expr]) -> None:
        self.variable, self.grid = variable, Array("", variable.sizes)
        self.time = np.full(self.grid.size, _NEVER)
        self.random = np.zeros(self.grid.size, bool)
        self.dynamic = not all(is_static(d.scope) for d in found)
        self.positions: dict[Definition, np.ndarray] = {}
        owner = np.full(self.grid.size, -1)
        for number, d in enumerate(found):
            instances = Instances(possible(d.scope))
            positions = self.positions[d] = instances.positions(self.grid[d.piece.index])
            if is_static(d.scope):
                earlier = owner[positions]
                owner[positions] = np.arange(len(positions))
                twice = (earlier >= 0) | (owner[positions] != np.arange(len(positions)))
                owner[positions] = number
                if twice.any():
                    first = found[max(earlier[np.argmax(twice)], 0) if earlier.max() >= 0 else number].piece.span
                    hint = f"It is first defined on line {first.line}." if first and first != d.piece.span else None
                    raise Error(f"{self.element(positions[np.argmax(twice)])} is defined twice", d.piece.span, hint)
            np.minimum.at(self.time, positions, instances(times[d]))
            self.random[positions] |= d.random
        steered = [(tuple(g for g in guards_in(with_static_loops(d.scope)) if not g.static), d) for d in found]
        self.sure = self._sure(steered)

    def element(self, position: Any) -> str:
        return element_name(self.variable.name, self.grid.shape, position)

    def _sure(self, steered: list[tuple[tuple[Expr, ...], Definition]]) -> np.ndarray:
        """The elements that are defined on both sides of every branch on a latent."""
        sure = np.zeros(self.grid.size, bool)
        arms = defaultdict(list)
        for guards, d in steered:
            if guards:
                arms[guards[0]].append((guards[1:], d))
            else:
                sure[self.positions[d]] = True
        for guard in [g for g in arms if ~g in arms and g.serial < (~g).serial]:
            sure |= self._sure(arms[guard]) & self._sure(arms[~guard])
        return sure

    def check_complete(self) -> None:
        v, holes = self.variable, self.time == _NEVER
        span = v.pieces[0].span if v.pieces else v.span
        if v.missing is not None and (holes & v.missing.values.ravel()).any():
            position = np.argmax(holes & v.missing.values.ravel())
            hint = (
                "Only an element with a `~` can be missing: it is then imputed. Fill it in, or give it a distribution."
            )
            raise Error(f"the data {self.element(position)} is missing", v.span, hint)
        if v.data is None and holes.any():
            raise Error(f"{self.element(np.argmax(holes))} is never defined", span)

    def check_read(self, access: Access, time: Expr) -> None:
        instances = Instances(access.scope)
        positions = instances.positions(self.grid[access.index])
        early = self.time[positions] > instances(time)
        if self.variable.missing is not None:
            early &= self.variable.missing.values.ravel()[positions] != 0
        if early.any():
            name = self.element(positions[np.argmax(early)])
            what = "is missing, and is" if self.variable.missing is not None else "is"
            raise Error(f"{name} {what} read before it is defined", access.span)


def _template(variable: Variable) -> str:
    return variable.name + (f"[{', '.join(['{}'] * len(variable.sizes))}]" if variable.sizes else "")


def finish(items: list[Any], variables: dict[str, Variable], data: dict[str, Any], labels: dict[str, Any]) -> Graph:
    events = [item for item in items if isinstance(item, Access | Definition)]
    times: dict[Any, Expr] = {}
    _schedule(events, 0, ZERO, times)
    definitions = defaultdict(list)
    for event in events:
        if isinstance(event, Definition):
            definitions[event.variable].append(event)
        elif not event.variable.pieces and event.variable.data is None:
            raise Error(f"{event.variable.name} is read, but never defined", event.span)
    # Complete data can break one rule only: two statements for one element.
    tracked = [v for v in variables.values() if not v.alias and (v.pieces or v.missing or (v.data is None and v.fixed))]
    tracked = [v for v in tracked if not _observed_once(v, definitions[v])]
    coverage = {v: _Coverage(v, definitions[v], times) for v in tracked}
    for found in coverage.values():
        if found.variable.missing is not None:
            found.check_complete()
    marks = {v: Array("defined_" + v.name, v.sizes) for v in _needing_marks(events, coverage, definitions)}
    result = Context()
    for item in items:
        if isinstance(item, Access):
            _finish_access(item, coverage[item.variable], definitions[item.variable], marks, times, result)
        elif isinstance(item, Use):
            by_storage = {v.storage: v for v in marks if v.data is None and not v.formulas}
            for frames, e in occurrences(item.formulas, by_storage):
                result.submit(_defined(by_storage[e.attr], marks, item.scope + frames, e.args, item.span))
        elif isinstance(item, Definition):
            v, piece = item.variable, item.piece
            if v in marks:
                message = _template(v) + " is defined twice"
                result.submit(Check(item.scope, marks[v][piece.index].eq(0), message, piece.index, piece.span))
                result.statements.append(Define(item.scope, marks[v][piece.index], ONE))
            if v.stored:
                result.statements.append(Define(item.scope, v.store[piece.index], piece.value))
        else:
            result.statements.append(item)
    for found in coverage.values():
        found.check_complete()
    outputs = {v.name: _output(v, coverage.get(v), labels) for v in variables.values() if v.pieces}
    latents = _latents(result.statements, coverage, outputs)
    outputs = {name: o for name, o in outputs.items() if variables[name].data is None or name in latents}
    return Graph(result.statements, latents, outputs, data, labels, list(marks.values()))


def _observed_once(v: Variable, found: list[Definition]) -> bool:
    """Whether one statement visits each element of complete data at most once: its index is its loop variables."""
    if v.data is None or v.missing is not None or len(found) != 1:
        return False
    return {loop.var for loop in loops_in(found[0].scope)} <= set(found[0].piece.index)


def _overlaps(access: Access, found: list[Definition], times: dict[Any, Expr]) -> bool:
    """Whether some definition may run after this read."""
    return any(times[d].high >= times[access].low for d in reversed(found))


def _is_static(access: Access) -> bool:
    return is_static(access.scope) and all(i.static for i in access.index)


def _needing_marks(events: list[Any], coverage: dict[Variable, _Coverage], definitions: Any) -> list[Variable]:
    needed = {v: None for v, found in coverage.items() if found.dynamic}
    last = {event.variable: position for position, event in enumerate(events) if isinstance(event, Definition)}
    for position, event in enumerate(events):
        if isinstance(event, Access) and not _is_static(event) and event.variable.data is None:
            loops = set(loops_in(event.scope))
            own_pass = [d for d in definitions[event.variable] if d.piece.index != event.index]
            if position < last[event.variable] or any(loops & set(loops_in(d.scope)) for d in own_pass):
                needed[event.variable] = None
    return list(needed)


def _finish_access(
    access: Access, coverage: _Coverage, found: list[Definition], marks: Any, times: dict[Any, Expr], result: Context
) -> None:
    v = access.variable
    for check in range_checks(v, access.scope, access.index, access.span):
        result.submit(check)
    if any(v.sizes[axis] != size and not coverage.dynamic for axis, size in access.measured.items()):
        raise Error(f"{v.name} is read whole before all of it is defined", access.span)
    if _is_static(access) and _overlaps(access, found, times):
        coverage.check_read(access, times[access])
    if v in marks and v.formulas:
        result.submit(_defined(v, marks, access.scope, access.index, access.span))


def _defined(v: Variable, marks: Any, scope: Scope, index: tuple[Expr, ...], span: Span | None) -> Check:
    hint = "Read an element only after, and under the condition of, the statement that defines it."
    return Check(scope, marks[v][index].eq(1), _template(v) + " is read where it is not defined", index, span, hint)


def size_name(n: Expr) -> str | None:
    return n.attr.name if n.op == "load" and n.known and not n.args else None


def dims_of(v: Variable, labels: dict[str, Any]) -> tuple[str | None, ...]:
    assert v.shape is not None
    dims = [size_name(n) for n in v.shape]
    for axis, size in v.label_axes.items():
        dims[axis] = size if v.sizes[axis] == len(labels[size]) else dims[axis]
    return tuple(dims)


def _output(v: Variable, coverage: _Coverage | None, labels: dict[str, Any]) -> Output:
    assert v.shape is not None
    pieces = v.pieces
    if v.data is not None:
        whole = Tensor.build(v.shape, lambda *index: v.element(index))
        pieces = [Piece(whole.loops, whole.axes, whole.body)]
    varying = not all(n.known for n in v.shape) if coverage is None else v.data is None and not coverage.sure.all()
    constant = v.alias.numpy() if v.alias and v.alias.constant else None
    return Output(v.name, v.sizes, max(p.value.kind for p in pieces), pieces, dims_of(v, labels), varying, constant)


def _latents(
    statements: list[Any], coverage: dict[Variable, _Coverage], outputs: dict[str, Output]
) -> dict[str, Latent]:
    by_name = {v.name: found for v, found in coverage.items()}
    latents: dict[str, Latent] = {}
    offset = 0
    for site in [s for s in statements if isinstance(s, Site) and not s.observed]:
        if site.name not in latents:
            v = by_name[site.name].variable
            positions = np.flatnonzero(by_name[site.name].random if v.missing is None else v.missing.values)
            slots = positions if v.missing is None else np.arange(len(positions))
            latents[v.name] = Latent(
                outputs[v.name], v.storage, slots, positions, offset, imputed=v.missing is not None
            )
            offset += v.storage.size
        latents[site.name].sites.append(site)
    return latents
