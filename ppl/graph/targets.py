"""The left side of `~` and `=`: which elements a statement defines, and how far that makes their array reach."""

from dataclasses import dataclass

from ppl.errors import Error
from ppl.graph import context
from ppl.graph.code import Loop, Scope, guards_in, loops_in, possible
from ppl.graph.evaluate import Instances
from ppl.graph.expr import ZERO, Expr, const, substitute
from ppl.graph.indexing import NO_WRAP, Key, Slice, select_from
from ppl.graph.scalar import maximum
from ppl.graph.simplify import linear
from ppl.graph.tensor import Shape, Tensor, new_axes
from ppl.graph.variable import Variable


@dataclass(frozen=True)
class Target:
    shape: Shape
    loops: tuple[Loop, ...]  # one for each axis of `shape`
    offsets: tuple[Expr, ...]  # the position along each axis, counted from 0
    index: tuple[Expr, ...]


def resolve(variable: Variable, key: Key, value_shape: Shape, appended: int) -> Target:
    """The elements that `name[key]` stands for, given a value whose last `appended` axes are its own."""
    name = variable.name
    if any(part is None for part in key):
        raise Error(f"None cannot be used in the index of {name} on the left of a statement")
    if variable.shape is not None and (variable.fixed or variable.pieces):
        missing = len(variable.shape) - len(key)
        # A variable that grows takes its unnamed axes from the value, where that has them.
        own = 0 if variable.fixed else max(min(missing, max(appended, len(value_shape) * _all_single(key))), 0)
        own_axes = [n if n.high > 1 or appended else old for n, old in _last(own, value_shape, variable.shape)]
        shape = (*variable.shape[: len(variable.shape) - own], *own_axes)
    else:
        tail = value_shape if _all_single(key) else value_shape[len(value_shape) - appended :]
        if any(isinstance(part, Slice) and part.stop is None for part in key):
            shape = _open_shape(name, key, value_shape)
        else:
            shape = (ZERO,) * len(key) + tail
    found = select_from(shape, key, name)
    loops, offsets, index = list(found.loops), list(found.axes), found.index
    for position, axis in enumerate(found.axes):
        # Loop over the index itself, so that only the loop's bounds can depend on a latent.
        for i in index:
            start = i - axis
            if axis in i.free and not start.static and axis not in start.free:
                stops = (p.stop for p in key if isinstance(p, Slice) and p.start is start)
                stop = next(stops, start + loops[position].stop)
                loops[position] = loop = Loop.over(shape[index.index(i)] if stop is None else stop, start, axis.attr)
                offsets[position] = loop.var - start
                index = tuple(substitute(j, {axis: offsets[position]}) for j in index)
                break
    if not all(i.static for i in index):
        raise Error(
            f"which element of {name} is defined cannot depend on a latent",
            hint="Loop over the elements, and choose with `if`.",
        )
    return Target(found.shape, tuple(loops), tuple(offsets), index)


def _last(count: int, *shapes: Shape) -> list[tuple[Expr, ...]]:
    return list(zip(*[shape[len(shape) - count :] for shape in shapes], strict=True))


def _all_single(key: Key) -> bool:
    return all(isinstance(part, Tensor) and not part.rank for part in key)


def _open_shape(name: str, key: Key, value_shape: Shape) -> Shape:
    """A new array's shape when its slices have no ends: the value's shape fills them."""
    slices = [part for part in key if isinstance(part, Slice)]
    if len(value_shape) < len(slices):
        raise Error(f"the length of {name} is not known here", hint=f"Give each slice an end, as in {name}[:N].")
    extents = iter(value_shape)
    shape = [next(extents) + (part.start or ZERO) if isinstance(part, Slice) else ZERO for part in key]
    return (*shape, *extents)


def grow(variable: Variable, scope: Scope, index: tuple[Expr, ...]) -> None:
    """Extend the variable's shape to hold these elements."""
    name = variable.name
    for i in index:
        message = f"{name}[{', '.join(['{}'] * len(index))}] is out of range"
        check = context.Check(scope, i >= 0, message, index, context.current().span, NO_WRAP)
        context.current().submit(check)
    reach = tuple(_reach(scope, i) for i in index)
    new_axes(reach)  # refuses a length without a bound
    if variable.shape is None or not variable.pieces:
        variable.stale |= variable.shape is not None and len(variable.shape) != len(reach)
        variable.shape = reach
    else:
        variable.shape = tuple(a if a is b else maximum(a, b) for a, b in zip(variable.shape, reach, strict=True))


def _reach(scope: Scope, i: Expr) -> Expr:
    """One more than the largest value of the index; in the model's own sizes where that is plain."""
    loops = loops_in(scope)
    always = not any(g.static for g in guards_in(scope))
    always &= all(not (loop.start.free or loop.stop.free) and (loop.most > 0 or loop.var in i.free) for loop in loops)
    if always and not i.free:
        return i + 1
    for loop in loops if always else ():
        if i.free == {loop.var} and linear(i)[0].get(loop.var) == 1 and not (i - loop.var).free:
            return maximum(loop.stop + (i - loop.var), 0) if loop.most > 0 else ZERO
    values = Instances(possible(scope))(i)
    largest = int(values.max(initial=-1)) + 1
    return next((loop.stop for loop in loops if loop.stop.known and loop.stop.low == largest), const(largest))
