"""Matrix notation, recovered from formulas for single elements: `transpose(X) @ X`, `outer(a, b)`, `eye(K)`."""

from __future__ import annotations

import functools

from ppl.compiler.algebra import factors, product
from ppl.compiler.printing.nodes import call, is_call, shown
from ppl.graph.code import flat_index
from ppl.graph.expr import ONE, REDUCTIONS, ZERO, Expr, const, fresh, is_number, node, substitute, walk
from ppl.graph.numeric import NUMERIC
from ppl.graph.simplify import linear

Axes = tuple[tuple[Expr, Expr], ...]  # each variable, and its extent
_LONGEST_LIST = 8
_ROUTINES = {"spd_inv": "inv", "spd_logdet": "logdet"}


def in_matrix_notation(e: Expr) -> Expr:
    return _Notation().exact(e, ())


def _shape(axes: Axes) -> Expr:
    return axes[0][1] if len(axes) == 1 else shown("list", *[n for _, n in axes])


def _output_shape(routine: Expr) -> tuple[Expr, ...]:
    return () if routine.attr.name.endswith("logdet") else routine.args[-1].args[:-1]


def _unflattened(flat: Expr, columns: Expr) -> tuple[Expr, Expr]:
    """The row and column at a flat position."""
    terms, offset = linear(flat)
    if columns.known and columns.low >= 1:
        row, column = map(const, divmod(offset, int(columns.low)))
        for atom, n in terms.items():
            if atom is columns or (atom.op == "mul" and columns in atom.args):
                row += n * (ONE if atom is columns else atom.args[atom.args[0] is columns])
            else:
                row, column = row + n // int(columns.low) * atom, column + n % int(columns.low) * atom
        if column.low >= 0 and column.high < columns.low:
            return row, column
    return flat // columns, flat % columns


def _transposed(e: Expr) -> Expr:
    return e.args[0] if is_call(e, "transpose") else call("transpose", e)


def _scaled(number: float, above: list[Expr], below: list[Expr], array: Expr) -> Expr:
    if number < 0:
        return shown("neg", _scaled(-number, above, below, array))
    front = functools.reduce(lambda a, b: shown("mul", a, b), above) if above else None
    if front is not None and array.op == "matmul":
        array, front = shown("matmul", shown("mul", front, array.args[0]), array.args[1]), None
    array = array if front is None else shown("mul", front, array)
    array = array if number == 1 else shown("mul", const(number), array)
    return shown("div", array, functools.reduce(lambda a, b: shown("mul", a, b), below)) if below else array


class _Notation:
    def __init__(self) -> None:
        self.done: dict[tuple[Expr, Axes], Expr] = {}

    def exact(self, e: Expr, axes: Axes) -> Expr:
        """The array, of just this shape, whose element is `e`."""
        if (e, axes) not in self.done:
            if not axes:
                found = self._scalar(e)
            elif all(v in e.free for v, _ in axes):
                array = self._array(e, axes)
                found = self._listed(e, axes) if array is None else array
            elif any(v in e.free for v, _ in axes):
                found = self._listed(e, axes)
            elif is_number(e, 0):
                found = call("zeros", _shape(axes))
            else:
                found = call("ones", _shape(axes))
                found = found if is_number(e, 1) else shown("mul", self.exact(e, ()), found)
            self.done[e, axes] = found
        return self.done[e, axes]

    def stretched(self, e: Expr, axes: Axes) -> Expr:
        """An operand, which may broadcast."""
        used = tuple(axis for axis in axes if axis[0] in e.free)
        if used == axes[len(axes) - len(used) :]:
            return self.exact(e, used)
        index = [shown("slice") if axis in used else shown("none") for axis in axes]
        return shown("index", self.exact(e, used), *index)

    def _listed(self, e: Expr, axes: Axes) -> Expr:
        (v, n), rest = axes[0], axes[1:]
        if self._is_literal(e, axes[0]):
            return shown("list", *[self.exact(substitute(e, {v: k}), rest) for k in range(int(n.low))])
        own = fresh(v)
        if any(other.attr == v.attr for part in walk(e) if part.op in REDUCTIONS for other in part.attr):
            own.attr = "k"
        return shown("packed", self.exact(n, ()), self.exact(substitute(e, {v: own}), rest), attr=(own,))

    def _is_literal(self, e: Expr, axis: tuple[Expr, Expr]) -> bool:
        """Whether the elements were written out one by one."""
        (v, n), parts = axis, list(walk(e, enter=lambda part: axis[0] in part.free))
        if not n.known or n.low > _LONGEST_LIST or any(part.op in REDUCTIONS for part in parts):
            return False
        return any(p.op in ("lt", "le", "eq") and v in p.args and p.free == {v} and not p.reads for p in parts)

    def _scalar(self, e: Expr) -> Expr:
        if e.op == "packed":
            return self.exact(e.args[-1], tuple(zip(e.attr, e.args, strict=False)))
        if e.op == "routine":
            return self._routine(e)
        if e.op == "element":
            whole, shape = self.exact(e.args[0], ()), None if e.args[0].attr.external else _output_shape(e.args[0])
            index = _unflattened(e.args[1], shape[1]) if shape and len(shape) == 2 else e.args[1:]
            return whole if shape == () else shown("index", whole, *[self.exact(i, ()) for i in index])
        if e.op == "sum" and (found := self._contraction(e, ())) is not None:
            return found
        args = tuple(self.exact(a, ()) for a in e.args)
        return e if args == e.args else node(e.op, args, e.attr, e.kind, e.bounds)

    def _routine(self, e: Expr) -> Expr:
        name, args = _ROUTINES.get(e.attr.name, e.attr.name), [self.exact(a, ()) for a in e.args]
        if name == "solve" and is_call(args[1], "eye"):
            name, args = "inv", args[:1]
        if name == "inv" and (is_call(args[0], "inv") or is_call(args[0], "eye")):
            return args[0].args[0] if is_call(args[0], "inv") else args[0]
        return call(name, *args)

    def _array(self, e: Expr, axes: Axes) -> Expr | None:
        variables = [v for v, _ in axes]
        if e.op == "var":
            return call("arange", axes[0][1])
        if e.op == "load":
            return self._slice(e, axes)
        if e.op == "element" and e.args[0].free.isdisjoint(variables):
            whole, symmetric = self.exact(e.args[0], ()), e.args[0].attr.name == "spd_inv"
            if e.args[1] is flat_index(variables, [n for _, n in axes]):
                return whole
            if len(axes) == 2 and e.args[1] is flat_index(variables[::-1], [n for _, n in axes[::-1]]):
                return whole if symmetric else _transposed(whole)
        if e.op in ("mul", "div", "neg", "select", "eq") and (found := self._product(e, axes)) is not None:
            return found
        if e.op == "sum" and all(end.free.isdisjoint(variables) for end in e.args[:2]):
            if e.args[2].op == "select" and not e.args[2].args[0].free.isdisjoint(variables):
                return None  # counts by category read best one by one
            found, ends = self._contraction(e, axes), [self.exact(end, ()) for end in e.args[:2]]
            return shown("sum", *ends, self._summand(e.args[2], axes), attr=e.attr) if found is None else found
        operands = e.args if e.op in ("add", "sub") and len(axes) > 1 else [e]
        literal = all(any(self._is_literal(a, axis) for axis in axes) for a in operands)
        if e.op not in NUMERIC or e.op in ("and", "or", "not") or literal:
            return None
        if e.op == "select" and e.args[0].free.isdisjoint(variables):
            return shown("select", self.exact(e.args[0], ()), *[self.exact(a, axes) for a in e.args[1:]])
        args = [self.stretched(a, axes) for a in e.args]
        if any(a.op == "packed" for a in args):
            return None
        if e.op == "exp" and args[0].op == "sub" and args[0].args[1] is call("logsumexp", args[0].args[0]):
            return call("softmax", args[0].args[0])
        if e.op == "mul" and not any(a.free.isdisjoint(variables) for a in e.args):
            return shown("hadamard", *args)
        return call("where", *args) if e.op == "select" else shown(e.op, *args)

    def _summand(self, e: Expr, axes: Axes) -> Expr:
        if e.op == "select" and is_number(e.args[2], 0) and all(v not in e.args[0].free for v, _ in axes):
            return shown("select", self.exact(e.args[0], ()), self._summand(e.args[1], axes), ZERO)
        return self.exact(e, axes)

    def _slice(self, e: Expr, axes: Axes) -> Expr | None:
        extents, order, index = dict(axes), [], []
        moving = [i for i in e.args if not i.free.isdisjoint(extents)]
        for i, size in zip(e.args, e.attr.shape, strict=True):
            v = next(iter(i.free & extents.keys()), None)
            if v is None:
                index.append(self.exact(i, ()))
            elif i.free.isdisjoint(extents.keys() - {v}) and v not in (i - v).free and v not in order:
                whole = i is v and extents[v].bounds == (size, size)
                index.append(shown("slice", *[self.exact(end, ()) for end in (i - v, i - v + extents[v]) if not whole]))
                order.append(v)
            elif len(moving) == 1 and len(axes) == 1 and i.op == "load":
                index.append(self.exact(i, axes))
                order.append(v)
            else:
                return None
        while index and index[-1] is shown("slice"):
            index.pop()
        found = node("load", tuple(index), e.attr, e.kind, e.bounds)
        return found if order == list(extents) else _transposed(found) if len(axes) == 2 else None

    def _product(self, e: Expr, axes: Axes) -> Expr | None:
        """Single numbers come first; a matrix may be diagonal, or an outer product."""
        variables = [v for v, _ in axes]
        if e.op == "select" and is_number(e.args[2], 0) and e.args[0].op == "eq" and len(axes) == 2:
            e = e.args[0] * e.args[1]
        number, above, below = factors(e)
        fixed = [[self.exact(f, ()) for f in side if f.free.isdisjoint(variables)] for side in (above, below)]
        above, below = ([f for f in side if not f.free.isdisjoint(variables)] for side in (above, below))
        same = [f for f in above if len(axes) == 2 and f.op == "eq" and set(f.args) == set(variables)]
        rest = product(1, [f for f in above if f not in same], below)
        if same:
            rest = substitute(rest, {variables[1]: variables[0]})
            core = call("eye", axes[0][1]) if is_number(rest, 1) else call("diag", self.exact(rest, axes[:1]))
        elif len(axes) == 2 and not any(f.free >= set(variables) for f in above + below):
            sides = [[[f for f in side if v in f.free] for side in (above, below)] for v in variables]
            core = call("outer", *[self.exact(product(1, *s), (a,)) for s, a in zip(sides, axes, strict=True)])
        elif number != 1 or any(fixed):
            core = self.exact(rest, axes)
        else:
            return None
        return _scaled(number, fixed[0], fixed[1], core)

    def _contraction(self, e: Expr, axes: Axes) -> Expr | None:
        """A sum of products as `a @ b`, if both can be written without an index."""
        (k,), (start, stop, body) = e.attr, e.args
        number, above, below = factors(body)
        if not is_number(start, 0) or below or len(above) < 2 or len(axes) > 2 or any(k not in f.free for f in above):
            return None
        first = [f for f in above if axes[0][0] in f.free] if axes else above[:1]
        left, right = product(1, first, []), product(1, [f for f in above if f not in first], [])
        if len(first) != 1 or k not in right.free or (len(axes) == 2 and axes[1][0] in left.free):
            return None
        plain = [side.op in ("load", "element", "sum") for side in (left, right)]
        # A sum over observations stays a sum; the variable of a written `@` is called k.
        if not (all(plain[: len(axes)]) if axes else k.attr == "k" or "sum" in (left.op, right.op)):
            return None
        sides = self.exact(left, (*axes[:1], (k, stop))), self.exact(right, ((k, stop), *axes[1:]))
        if any(part.op == "packed" for part in walk(*sides)):
            return None
        return _scaled(number, [], [], shown("matmul" if axes else "dot", *sides))
