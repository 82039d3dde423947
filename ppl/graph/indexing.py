"""NumPy's indexing, without its wrap-around: keys become formulas for the index into the source."""

from collections.abc import Sequence
from dataclasses import dataclass

from ppl.errors import Error
from ppl.graph import context
from ppl.graph.code import Loop
from ppl.graph.expr import ZERO, Expr, Kind
from ppl.graph.intervals import LARGEST_INT
from ppl.graph.scalar import floor, maximum, to_int
from ppl.graph.tensor import Shape, Tensor, broadcast_shapes, new_axes

NO_WRAP = "Indices run from 0 to n - 1 and never wrap around; the last element of x is x[len(x) - 1]."


@dataclass(frozen=True)
class Slice:
    start: Expr | None = None
    stop: Expr | None = None
    step: int = 1


Key = Sequence[Tensor | Slice | None]


@dataclass(frozen=True)
class Selection:
    shape: Shape
    axes: tuple[Expr, ...]
    index: tuple[Expr, ...]  # into the source, in terms of `axes`

    @property
    def loops(self) -> tuple[Loop, ...]:
        return tuple(Loop(axis, ZERO, n) for axis, n in zip(self.axes, self.shape, strict=True))


def whole_number(value: Tensor, what: str) -> Tensor:
    if value.body.kind is Kind.REAL:
        hint = "Declare the data as int, or divide with //."
        condition = floor(value.body).eq(value.body)
        context.check(condition, value.loops, what + " must be a whole number, but it is {}", value.body, hint=hint)
    if value.body.static and max(-value.body.low, value.body.high) > LARGEST_INT:
        context.check(abs(value.body) <= LARGEST_INT, value.loops, what + " is too large: {}", value.body)
    if not value.rank and value.constant and not value.body.known:
        return Tensor.scalar(int(value.numpy()))
    return value.map(to_int)


def integer(value: Tensor, what: str) -> Expr:
    return whole_number(value, what).item(what)


def consumed(key: Key) -> int:
    return sum(part is not None for part in key)


def _span(part: Slice, extent: Expr, name: str) -> tuple[Expr, Expr]:
    """A slice's first index and its length."""
    for end in (part.start, part.stop):
        if end is not None:
            context.check(end >= 0, (), f"a slice of {name} has the negative bound {{}}", end, hint=NO_WRAP)
    forward = part.step > 0
    first = part.start if part.start is not None else ZERO if forward else extent - 1
    stop = part.stop if part.stop is not None else extent if forward else ZERO - 1
    distance = stop - first if forward else first - stop
    return first, maximum((distance + (abs(part.step) - 1)) // abs(part.step), 0)


def select_from(shape: Shape, key: Key, name: str) -> Selection:
    if consumed(key) > len(shape):
        have = f"has {len(shape)} ax{'i' if len(shape) == 1 else 'e'}s" if shape else "is a single value"
        raise Error(f"too many indices: {name} {have}, but got {consumed(key)}")
    key = [*key, *[Slice()] * (len(shape) - consumed(key))]
    picks = [n for n, part in enumerate(key) if isinstance(part, Tensor)]
    picked = broadcast_shapes(*[p.shape for p in key if isinstance(p, Tensor)], what="the index arrays")
    picked_axes = new_axes(picked)
    # As in NumPy, index arrays that are apart put their axes first.
    place = picks[0] if picks and picks[-1] - picks[0] == len(picks) - 1 else 0
    extents: list[Expr] = []
    axes: list[Expr] = []
    index: list[Expr] = []
    for position, part in enumerate(key):
        if position == place:
            extents += picked
            axes += picked_axes
        if isinstance(part, Tensor):
            _refuse_mask(part, shape[len(index)], name)
            index.append(whole_number(part, f"an index of {name}").aligned(picked_axes).body)
            continue
        first, length = (ZERO, ZERO + 1) if part is None else _span(part, shape[len(index)], name)
        extents.append(length)
        axes += new_axes((ZERO,) * len(axes) + (length,))[-1:]
        if part is not None:
            index.append(first + part.step * axes[-1])
    return Selection(tuple(extents), tuple(axes), tuple(index))


def _refuse_mask(part: Tensor, extent: Expr, name: str) -> None:
    if part.body.kind is Kind.BOOL and part.rank and extent.low > 2 and part.shape[0].bounds == extent.bounds:
        raise Error(
            f"a comparison used as an index counts as 0 or 1; it cannot pick elements out of {name}",
            hint="To keep some elements, use where(condition, x, 0).",
        )


def out_of_range(name: str, rank: int) -> str:
    """A message to be filled with an index, then the shape."""
    blanks = ", ".join(["{}"] * rank)
    return f"{name}[{blanks}] is out of range: {name} has " + ("length {}" if rank == 1 else f"shape ({blanks})")


def index(source: Tensor, key: Key, name: str = "the array") -> Tensor:
    found = select_from(source.shape, key, name)
    for i, n in zip(found.index, source.shape, strict=True):
        message = out_of_range(name, source.rank)
        context.check((i >= 0) & (i < n), found.loops, message, *found.index, *source.shape, hint=NO_WRAP)
    return Tensor(found.shape, found.axes, source.at(*found.index))
