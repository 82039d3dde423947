"""Which arrays run along time, and along which of their axes.

A recurrence (`x[t]` beside `x[t - 1]`) marks the first one. Any array that a statement indexes by the
same loop variable as one already found runs along time too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ppl.compiler.terms import terms_of
from ppl.graph.code import Loop, Scope, loops_in, scope_expressions
from ppl.graph.context import Check
from ppl.graph.expr import ZERO, Array, Expr, Space, walk
from ppl.graph.model import Define, Graph, ModelStatement, Site
from ppl.graph.simplify import linear

Axes = dict[Array, int]
Seed = tuple[float, Array, int]  # how many steps a recurrence has, its array and its axis
_FEWEST_UNROLLED = 4


@dataclass(eq=False)
class Track:
    """An array of which each particle holds the last `depth` steps, in rows from `first_row` on."""

    name: str
    array: Array
    shape: tuple[int, ...]
    axis: int | None  # None for a value that belongs to the first step
    role: str  # latent; stored (a recurrence); derived (only reported); or input (data that arrive step by step)
    lag: int = 0
    first_row: int = 0

    @property
    def depth(self) -> int:
        return 1 if self.axis is None else self.lag + 1

    @property
    def length(self) -> int:
        return 1 if self.axis is None else self.shape[self.axis]

    @property
    def step_shape(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.axis)

    @cached_property
    def width(self) -> int:
        return Array("", self.step_shape).size

    def split(self, element: Expr) -> tuple[Expr, tuple[Expr, ...]]:
        """An element's step, and its index within the step."""
        index = index_of(element)
        return ZERO if self.axis is None else index[self.axis], tuple(i for n, i in enumerate(index) if n != self.axis)


def index_of(element: Expr) -> tuple[Expr, ...]:
    """The index as the model wrote it. Missing data are stored compactly, behind a table of slots."""
    first = element.args[0] if len(element.args) == 1 else ZERO
    behind_slots = first.op == "load" and first.attr.name == "slot_" + element.attr.name
    return first.args if behind_slots and element.attr.space is Space.STATE else element.args


def own_element(s: ModelStatement) -> Expr | None:
    """What a statement defines or observes. For a row that is partly missing, the part that is missing."""
    if isinstance(s, Site):
        return s.value.body.args[1] if s.value.body.op == "select" else s.value.body
    return s.target if isinstance(s, Define) else None


def formulas(s: ModelStatement) -> Iterator[tuple[Scope, Expr]]:
    """Everything that a statement evaluates, each inside the loops that it adds to the statement's scope."""
    yield from (((), e) for e in scope_expressions(s.scope))
    if isinstance(s, Define):
        yield from (((), e) for e in (s.value, *s.target.args))
    elif isinstance(s, Check):
        yield from (((), e) for e in (s.condition, *s.values))
    else:
        yield from ((term.scope[len(s.scope) :], term.value) for term in terms_of([s]))


def arrays_read(s: ModelStatement) -> set[Array]:
    own = own_element(s)
    return {array for _, e in formulas(s) for array in e.reads} | ({own.attr} if own is not None else set())


def elements_read(s: ModelStatement) -> list[Expr]:
    own = own_element(s)
    roots = [*([own] if own is not None else []), *[e for _, e in formulas(s)]]
    return [e for e in walk(*roots) if e.op == "load" and e.args]


def moves_with(index: Expr, loop: Loop) -> bool:
    return linear(index)[0].get(loop.var) == 1 and loop.var not in (index - loop.var).free


def _axis_along(element: Expr, loop: Loop) -> int | None:
    return next((axis for axis, i in enumerate(index_of(element)) if moves_with(i, loop)), None)


def _recurrences(s: Site | Define, hidden: Collection[Array]) -> Iterator[Seed]:
    """Each array that the statement reads at a lag, with the length of the loop and the array's axis."""
    own, elements = own_element(s), elements_read(s)
    defines = isinstance(s, Define) or not s.observed
    for loop in loops_in(s.scope):
        found = [(e, axis) for e in elements if e.attr in hidden and (axis := _axis_along(e, loop)) is not None]
        for e, axis in found:
            peers = [index_of(o)[along] for o, along in found if o.attr is e.attr or (o is own and defines)]
            if any(peer is not index_of(e)[axis] for peer in peers):
                yield loop.most, e.attr, axis


def _fixed_steps(s: ModelStatement, arrays: Collection[Array]) -> list[tuple[Array, int, int]]:
    """Each index into one of the arrays that is a plain number, with its array and axis."""
    elements = [e for e in elements_read(s) if e.attr in arrays]
    return [(e.attr, axis, int(i.low)) for e in elements for axis, i in enumerate(index_of(e)) if i.known]


def _unrolled_recurrences(statements: Sequence[ModelStatement], hidden: Collection[Array]) -> list[Seed]:
    """Python's own `for` leaves a statement for each step."""
    steps = defaultdict(set)
    for s in statements:
        if (own := own_element(s)) is not None and own.attr in hidden and not getattr(s, "observed", False):
            for array, axis, step in _fixed_steps(s, [own.attr]):
                if (index := index_of(own)[axis]).known and step < index.low:
                    steps[array, axis].add(index.low)
    return [(len(found), array, axis) for (array, axis), found in steps.items() if len(found) >= _FEWEST_UNROLLED]


def _spread_unrolled(statements: Sequence[ModelStatement], hidden: Collection[Array], axes: Axes) -> None:
    """An array runs along time if, in step after step, its index is that of one that does."""
    size = -1
    while size != (size := len(axes)):
        steps: dict[tuple[Array, int], set[int]] = defaultdict(set)
        for found in [_fixed_steps(s, hidden) for s in statements]:
            times = {step for array, axis, step in found if axes.get(array) == axis}
            for array, axis, step in found:
                steps[array, axis] |= {step} & times
        longest = max(array.shape[axis] for array, axis in axes.items() if array in hidden)
        axes |= {a: axis for (a, axis), found in steps.items() if a not in axes and len(found) >= 0.8 * longest}


def time_loop(s: ModelStatement, axes: Mapping[Array, int]) -> Loop | None:
    times = [index_of(e)[axes[e.attr]] for e in elements_read(s) if e.attr in axes]
    loops = [loop for loop in loops_in(s.scope) if any(moves_with(i, loop) for i in times)]
    return max(loops, key=lambda loop: loop.most, default=None)


def spread(statements: Sequence[ModelStatement], axes: Axes) -> None:
    """Add to `axes` every array, data included, that runs along time with those already there."""
    size = -1
    while size != (size := len(axes)):
        for s in statements:
            loop = time_loop(s, axes)
            for element in elements_read(s) if loop else ():
                axis = _axis_along(element, loop)  # type: ignore[arg-type]
                if axis is not None:
                    axes.setdefault(element.attr, axis)


def hidden_arrays(graph: Graph, statements: Sequence[ModelStatement]) -> set[Array]:
    return {v.array for v in graph.latents.values()} | {s.target.attr for s in statements if isinstance(s, Define)}


def longest_plate(graph: Graph) -> Axes:
    """For a model with no recurrence: a filter can still take independent latents one at a time."""
    seeds = [
        (loop.most, site.array, axis)
        for site in graph.sites
        for loop in loops_in(site.scope)
        if not site.observed and not graph.latents[site.name].imputed
        if (axis := _axis_along(site.value.body, loop)) is not None
    ]
    return {array: axis for _, array, axis in sorted(seeds, key=lambda seed: -seed[0])[:1]}


def time_axes(graph: Graph, statements: Sequence[ModelStatement]) -> Axes:
    """The longest recurrence is time, and so is any other that is about as long."""
    hidden = hidden_arrays(graph, statements)
    seeds = [seed for s in statements if isinstance(s, Site | Define) for seed in _recurrences(s, hidden)]
    seeds += (unrolled := _unrolled_recurrences(statements, hidden))
    seeds.sort(key=lambda seed: -seed[0])
    axes: Axes = {}
    for length, array, axis in seeds:
        if array not in axes and length >= 0.8 * seeds[0][0]:
            axes[array] = axis
            spread(statements, axes)
    if any(array in axes for _, array, _ in unrolled):
        _spread_unrolled(statements, hidden, axes)
    return axes
