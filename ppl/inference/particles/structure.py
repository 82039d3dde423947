"""A model as a sequence of time steps: in which step each statement runs, and how far back it reads.

A statement that defines a state runs in that state's step. Any other runs as soon as all that it reads
exists, or in the step of the element that it observes.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.compiler.terms import dependencies, through
from ppl.errors import Error, Span
from ppl.graph.code import Loop, Scope, loops_in, map_scope, possible, solve_index, with_static_loops
from ppl.graph.context import Check
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Array, Expr, Kind, Space, const, substitute, var
from ppl.graph.model import Define, Graph, ModelStatement, Output, Site
from ppl.graph.occurrences import occurrences
from ppl.inference.particles.engine import FIRST_STATE
from ppl.inference.particles.running_sums import with_recurrences
from ppl.inference.particles.tracks import (
    Track,
    arrays_read,
    formulas,
    hidden_arrays,
    index_of,
    own_element,
    spread,
    time_axes,
)
from ppl.inference.program import Program

_INSTANCE = var("instance", 0, 2**40)
_LONGEST_DELAY = 64  # an observation waits for its own step if that is at most this far ahead
_FEW_STEPS = 3
_NO_STEP = -(2**40)
ENDLESS = 2**40
ELSEWHERE = 'method="auto" works on every model.'


class NotStateSpace(Error):
    def __init__(self, message: str, span: Span | None = None, hint: str | None = ELSEWHERE) -> None:
        super().__init__(message, span, hint)


@dataclass(eq=False)
class Item:
    """The instances of a statement that run in one step: those of `scope`, with `values` for its variables."""

    source: ModelStatement
    role: str  # draw, fill (the gaps in a row), assign, weigh or check
    guides: bool  # it comes from the proposal
    scope: Scope = ()
    values: dict[Expr, Expr] = field(default_factory=dict)
    loop: Loop | None = None  # the loop that became the step, which is its variable plus `offset`
    offset: int = 0
    only_step: int | None = None
    lags: dict[Track, tuple[int, int]] = field(default_factory=dict)  # the least and the greatest

    @property
    def span(self) -> Span | None:
        return getattr(self.source, "span", None)

    @property
    def defines(self) -> bool:
        return self.role in ("draw", "fill", "assign")


def role_of(s: ModelStatement, tracks: Collection[Array]) -> str:
    if isinstance(s, Site):
        if s.observed:
            return "fill" if s.value.body.op == "select" else "weigh"
        return "draw" if s.array in tracks else "weigh"
    return "assign" if isinstance(s, Define) else "check" if isinstance(s, Check) else "weigh"


def filter_statements(graph: Graph, dropped: Collection[str] = ()) -> list[ModelStatement]:
    """Without the bookkeeping of which elements exist, and without the placeholders for gaps in a row."""
    gaps = {s.name for s in graph.sites if s.observed and s.value.body.op == "select"}
    return [
        s
        for s in graph.statements
        if arrays_read(s).isdisjoint(graph.marks)
        if not (
            isinstance(s, Site) and not s.observed and (s.name in dropped or (s.name in gaps and not s.dist.proper))
        )
    ]


class Structure:
    """`fixed` holds the statements that belong to no step, and `parameters` the latents that are not states."""

    def __init__(
        self,
        graph: Graph,
        statements: Sequence[ModelStatement],
        *,
        with_parameters: bool = False,
        axes: Mapping[Array, int] | None = None,
        endless_from: int | None = None,
    ) -> None:
        """A loop that goes beyond step `endless_from` never ends."""
        self.graph, self.statements, self.endless_from = graph, list(statements), endless_from
        self.axes = dict(axes or {}) | time_axes(graph, statements)
        spread(statements, self.axes)
        self.tracks: dict[Array, Track] = {}
        self.items: list[Item] = []
        self.fixed: list[ModelStatement] = []
        self.reported: dict[str, Track] = {}
        self._find_tracks(with_parameters)
        self.steps = max(track.length for track in self.tracks.values())
        last = max(self.steps + _LONGEST_DELAY, ENDLESS if endless_from else 0)
        self.t = Array("n", (), Kind.INT, Space.ARGUMENT, (0.0, float(last)))[()]

    def _find_tracks(self, with_parameters: bool) -> None:
        used = {array for s in self.statements for array in arrays_read(s)}
        latents = {v.array: v for v in self.graph.latents.values() if v.array in used}
        if latents.keys().isdisjoint(self.axes):
            hint = f"A state depends on the step before, as in x[t] ~ Normal(x[t - 1], 1). {ELSEWHERE}"
            raise NotStateSpace("this is not a state-space model: no latent is a state of a time loop", None, hint)
        for name in self.graph.varying:
            span = self.graph.latents[name].sites[0].span
            raise NotStateSpace(f"other latents decide whether {name} exists", span, 'Use method="rjmcmc".')
        self.parameters = [v.name for array, v in latents.items() if array not in self.axes and with_parameters]
        for array, v in latents.items():
            if v.name not in self.parameters:
                self.tracks[array] = Track(v.name, array, v.output.shape, self.axes.get(array), "latent")
        stored = dependencies(self.graph)
        for array in sorted(hidden_arrays(self.graph, self.statements) - latents.keys(), key=lambda a: a.serial):
            if array in used and (array in self.axes or not through([array], stored).isdisjoint(self.tracks)):
                self.tracks[array] = Track(array.name, array, array.shape, self.axes.get(array), "stored")

    def schedule(self, guiding: Sequence[ModelStatement] = ()) -> Structure:
        """Find the items. `guiding` are a proposal's statements, on arrays that `tracks` already has."""
        for guides, statements in ((True, guiding), (False, self.statements)):
            items = []
            for s in statements:
                own = own_element(s)
                if arrays_read(s).isdisjoint(self.tracks) and not (own is not None and own.attr in self.axes):
                    self.fixed += [s] * (not guides)
                elif item := self._item(s, guides):
                    items.append(item)
            self.items += self._in_order(items)
        for item in self.items:
            for track, (_, most) in item.lags.items():
                track.lag = max(track.lag, most)
        self._check_first_step()
        self.allot()
        return self

    def _check_first_step(self) -> None:
        reach = max(1, *[track.lag for track in self.tracks.values() if track.axis is not None])
        for track in self.tracks.values():
            if track.axis is None and track.lag > reach:
                span = next(item.span for item in self.items if track in item.lags)
                hint = 'Use method="pmmh" or "pgibbs", or hold it at a value with given=.'
                raise NotStateSpace(f"{track.name} is a parameter, not a state of the time loop", span, hint)

    def allot(self) -> None:
        self.rows = FIRST_STATE
        for track in self.held():
            track.first_row, self.rows = self.rows, self.rows + track.depth * track.width

    def held(self, role: str | None = None) -> list[Track]:
        """The tracks that particles hold."""
        tracks = dict.fromkeys(self.tracks.values())
        return [track for track in tracks if track.role == role or (role is None and track.role != "input")]

    def reads(
        self, s: ModelStatement, instances: Instances, arrays: Collection[Array]
    ) -> Iterator[tuple[Expr, Instances]]:
        """Each element of `arrays` that the statement reads, and the instances of the reading."""
        for loops, formula in formulas(s):
            for frames, element in occurrences([formula], arrays):
                if (inner := instances.extended(possible(loops + frames))).count:
                    yield element, inner

    @staticmethod
    def numbers(inner: Instances) -> np.ndarray:
        """The instance of the statement to which each instance of a reading belongs."""
        return inner.env[_INSTANCE]

    def instances(self, s: ModelStatement) -> tuple[Instances, np.ndarray]:
        """A statement's instances, and the step of each."""
        instances = Instances(possible(s.scope))
        instances.env[_INSTANCE] = np.arange(instances.count)
        own = own_element(s)
        if own is not None and role_of(s, self.tracks) in ("draw", "fill", "assign"):
            return instances, instances(self._time(own, s))
        latest = np.full(instances.count, _NO_STEP)
        for element, inner in self.reads(s, instances, self.tracks):
            np.maximum.at(latest, self.numbers(inner), inner(self._time(element, s)))
        if own is not None and own.attr in self.axes:
            time = index_of(own)[self.axes[own.attr]]
            if time.static and time.free <= instances.env.keys():
                waits = (instances(time) - latest <= _LONGEST_DELAY) | (latest == _NO_STEP)
                waits &= instances(time) < self.steps + _LONGEST_DELAY
                latest = np.where(waits, np.maximum(latest, instances(time)), latest)
        if isinstance(s, Check) and (reading := latest != _NO_STEP).any() and not reading.all():
            for passes in [instances.env[loop.var] for loop in loops_in(s.scope)]:
                if np.ptp(offsets := (latest - passes)[reading]) == 0 and np.ptp(latest[reading]):
                    latest = passes + max(offsets[0], -passes.min())  # so that every step has the same code
        return instances, np.clip(latest, 0, int(self.t.high))

    def _time(self, element: Expr, s: ModelStatement) -> Expr:
        track = self.tracks[element.attr]
        time = track.split(element)[0]
        if not time.static:
            raise NotStateSpace(f"a latent decides which step of {track.name} is read", getattr(s, "span", None))
        if element is own_element(s) and not time.free <= {loop.var for loop in loops_in(s.scope)}:
            raise NotStateSpace(f"several steps of {track.name} are drawn at once", getattr(s, "span", None))
        return time

    def _item(self, s: ModelStatement, guides: bool) -> Item | None:
        item = Item(s, role_of(s, self.tracks), guides)
        if not Instances(possible(s.scope)).count:
            return None
        instances, steps = self.instances(s)
        for element, inner in self.reads(s, instances, self.tracks):
            track, lags = self.tracks[element.attr], steps[self.numbers(inner)] - inner(self._time(element, s))
            if lags.min() < 0 and track.role != "input":
                raise NotStateSpace(f"this reads {track.name} at a later step than the one that it defines", item.span)
            least, most = item.lags.get(track, (ENDLESS, -ENDLESS))
            item.lags[track] = min(least, int(lags.min())), max(most, int(lags.max()))
        self.steps = max(self.steps, int(steps.max()) + 1)
        self._place(item, instances, steps)
        return item

    def _place(self, item: Item, instances: Instances, steps: np.ndarray) -> None:
        scope = with_static_loops(item.source.scope)
        for loop in sorted(loops_in(scope), key=lambda loop: -loop.most):
            offsets = steps - instances.env[loop.var]
            if (offsets == offsets[0]).all():
                item.loop, item.offset = loop, int(offsets[0])
                if self.endless_from and loop.stop.low > self.endless_from:
                    scope = tuple(Loop(f.var, f.start, const(2 * ENDLESS)) if f is loop else f for f in scope)
                item.scope, item.values = solve_index(scope, [loop.var + item.offset], [self.t])
                return
        if (steps == steps[0]).all():
            item.only_step = int(steps[0])
            item.scope = (self.t.eq(item.only_step), *scope)
            return
        order = np.argsort(steps, kind="stable")
        first = Array.of("", np.searchsorted(steps[order], np.arange(steps.max() + 3)))
        table = Loop.over(first[self.t + 1], first[self.t], "k")
        item.values = {loop.var: Array.of("", instances.env[loop.var][order])[table.var] for loop in loops_in(scope)}
        guards = tuple(frame for frame in scope if isinstance(frame, Expr) and not frame.static)
        item.scope = (table, *map_scope(guards, lambda e: substitute(e, item.values)))

    def _in_order(self, items: list[Item]) -> list[Item]:
        """The order in which the model ran them: within one loop, a statement that writes ahead comes first."""
        first = {item.loop: n for n, item in reversed(list(enumerate(items))) if item.loop}
        defining = [(n, item) for n, item in enumerate(items) if item.defines]
        defining.sort(key=lambda pair: (first[pair[1].loop], -pair[1].offset) if pair[1].loop else (pair[0], 0))
        ordered = [item for _, item in defining]
        self._check_order(ordered)
        return ordered + [item for item in items if not item.defines]

    def _check_order(self, ordered: list[Item]) -> None:
        defined_by: dict[Array, np.ndarray] = {}
        for rank, item in enumerate(ordered):
            own = own_element(item.source)
            assert own is not None
            loops = item.source.value.loops if isinstance(item.source, Site) else ()
            ranks = defined_by.setdefault(own.attr, np.full(own.attr.size, -1))
            ranks[Instances(possible(item.source.scope + loops)).positions(own)] = rank
        for rank, item in enumerate(ordered):
            instances, steps = self.instances(item.source)
            for element, inner in self.reads(item.source, instances, defined_by):
                if all(i.static for i in element.args):
                    now = inner(self._time(element, item.source)) == steps[self.numbers(inner)]
                    for other in np.unique(defined_by[element.attr][inner.positions(element)[now]]):
                        together = item.loop and (ordered[other].loop, ordered[other].offset) == (
                            item.loop,
                            item.offset,
                        )
                        if other > rank and not together and role_of(ordered[other].source, self.tracks) != "fill":
                            raise NotStateSpace("the statements of one time step cannot be put in order", item.span)

    def report(self, outputs: Sequence[Output]) -> Structure:
        """Give the filter each of these to summarise that runs along time, and reads only what particles hold."""
        for output in outputs:
            latent = self.graph.latents.get(output.name)
            if latent and not latent.imputed and latent.array in self.tracks and len(latent.slots) == latent.array.size:
                if self.tracks[latent.array].axis is not None:
                    self.reported[output.name] = self.tracks[latent.array]
            elif output.constant is None and output.shape:
                self._derive(output)
        self.allot()
        return self

    def _derive(self, output: Output) -> None:
        array = Array(output.name, output.shape, output.kind)
        defines = [Define(piece.scope, array[piece.index], piece.value) for piece in output.pieces]
        axes = dict(self.axes)
        spread(defines, axes)
        if array not in axes or output.shape[axes[array]] > self.steps:
            return
        track = self.tracks[array] = Track(output.name, array, output.shape, axes[array], "derived")
        try:
            items = [item for s in defines if (item := self._item(s, guides=False))]
        except NotStateSpace:
            items = []
        lags = [(source, lags) for item in items for source, lags in item.lags.items() if source.axis is not None]
        if items and all(least >= 0 and most < source.depth for source, (least, most) in lags):
            self.items += [replace(item, role="report") for item in items]
            self.reported[output.name] = track
        else:
            del self.tracks[array]

    def memories(self) -> dict[Item, int]:
        """How many steps back each item's value depends on latents, through recurrences too."""
        items = [item for item in self.items if not item.guides and item.role not in ("report", "check")]
        through_stored: dict[Track, int] = {}

        def memory(item: Item) -> int:
            lags = [most + through_stored.get(t, 0) for t, (_, most) in item.lags.items() if t.role != "input"]
            return min(max(lags, default=0), self.steps)

        assigns = [(self.tracks[i.source.target.attr], i) for i in items if isinstance(i.source, Define)]
        for round_ in range(2 * len(assigns) + 2):
            for track, item in assigns:
                if memory(item) > through_stored.get(track, 0):  # one that still grows is on a cycle
                    through_stored[track] = memory(item) if round_ <= len(assigns) else self.steps
        return {item: memory(item) for item in items}

    @property
    def horizon(self) -> int:
        """How many later steps a state affects, given the states in between."""
        return max([memory for item, memory in self.memories().items() if item.role != "assign"], default=0)


def is_state_space(program: Program) -> bool:
    """Whether a filter suits the model: each latent is a state, and no observation waits for the whole series."""

    def decide() -> bool:
        try:
            graph = with_recurrences(program.graph)
            structure = Structure(graph, filter_statements(graph)).schedule()
        except NotStateSpace:
            return False
        waits = [most for item in structure.items if item.role == "weigh" for _, most in item.lags.values()]
        return structure.steps <= _FEW_STEPS or max(waits, default=0) < structure.steps - 1

    return program.cached("is state space", decide)
