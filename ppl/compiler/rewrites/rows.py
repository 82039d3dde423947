"""The instances of a term as rows of a table: what differs between them, and which of them are alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl.graph.code import Loop, Scope, loops_in
from ppl.graph.evaluate import Evaluator, Instances
from ppl.graph.expr import ONE, Array, Expr, Kind, in_order, is_number, rename_bound, substitute

_CHUNK = 2**18  # entries evaluated at once
_SAMPLE = 4096  # if no two of this many rows are alike, few of all of them are
_WIDEST_KEY = 4096


@dataclass(frozen=True)
class Column:
    """`data * unknown`, summed over `loops`. Data alone decide the first factor."""

    loops: tuple[Loop, ...]
    data: Expr
    unknown: Expr

    @property
    def width(self) -> int:
        return math.prod(int(loop.most) for loop in self.loops)


@dataclass(frozen=True)
class Groups:
    of_row: np.ndarray
    first: np.ndarray  # a row of each group

    def __len__(self) -> int:
        return len(self.first)


class Rows:
    def __init__(self, scope: Scope) -> None:
        self.instances = Instances(scope)
        self.count = self.instances.count
        self.variables = frozenset(loop.var for loop in loops_in(scope))

    def columns(self, e: Expr) -> list[Column]:
        """`e` as a sum of columns, with as much of what differs between rows as possible in their data."""
        if e.static:
            return [Column((), e, ONE)]
        found = None if e.free.isdisjoint(self.variables) else self._by_rule(e)
        return [Column((), ONE, e)] if found is None else found

    def _by_rule(self, e: Expr) -> list[Column] | None:
        a, b = e.args[0], e.args[-1]
        if e.op in ("add", "sub", "neg"):
            second = [c if e.op == "add" else replace(c, data=-c.data) for c in self.columns(b)]
            return second if e.op == "neg" else self.columns(a) + second
        if e.op == "sum" and a.known and e.args[1].known:
            e = rename_bound(e)
            loop = Loop(e.attr[0], a, e.args[1])
            return [replace(c, loops=(loop, *c.loops)) for c in self.columns(e.args[2])]
        if e.op == "mul0" and a.static:
            return [Column((), a, b)]
        if e.op in ("mul", "div"):
            for many, one in [(a, b), (b, a)][: 1 + (e.op == "mul")]:
                if single := self._single(one):
                    combine = Expr.__mul__ if e.op == "mul" else Expr.__truediv__
                    return [
                        Column(c.loops, combine(c.data, single.data), combine(c.unknown, single.unknown))
                        for c in self.columns(many)
                    ]
        if e.op == "pow" and is_number(b, 2) and (single := self._single(a)):
            return [Column((), single.data**2, single.unknown**2)]
        return None

    def _single(self, e: Expr) -> Column | None:
        first, *others = self.columns(e)
        return None if others or first.loops else first

    def keys(self, *roots: Expr) -> frozenset[Expr]:
        """The largest parts of these expressions that data alone decide and that differ between rows."""
        found, seen, pending = set(), set(), list(roots)
        while pending:
            e = pending.pop()
            if e not in seen and not e.free.isdisjoint(self.variables):
                seen.add(e)
                if e.static and e.op not in ("packed", "routine"):
                    found.add(e)
                else:
                    pending += e.args
        return frozenset(found)

    def table(self, e: Expr, inner: Sequence[Expr], which: np.ndarray | None = None) -> np.ndarray:
        """The values of `e`: a line for each row, and a column for each value of the `inner` variables."""
        shape = [int(v.high - v.low) + 1 for v in inner]
        grid = np.indices(shape).reshape(len(shape), math.prod(shape))
        which = np.arange(self.count) if which is None else which
        result = np.empty((len(which), grid.shape[1]))
        step = max(_CHUNK // grid.shape[1], 1)
        for first in range(0, len(which), step):
            env = {v: values[which[first : first + step], None] for v, values in self.instances.env.items()}
            env |= {v: int(v.low) + values[None] for v, values in zip(inner, grid, strict=True)}
            result[first : first + step] = Evaluator(env)(e)
        return result

    def groups(self, keys: Iterable[Expr], most: float) -> Groups | None:
        """Rows are in one group if every key is the same in them. None if there are more than `most` groups."""
        keys = in_order(keys)
        if self.variables <= set(keys) or any(self._width(key) > _WIDEST_KEY for key in keys):
            return None
        if keys and self.count > 4 * _SAMPLE:
            sample = np.random.default_rng(0).choice(self.count, _SAMPLE, replace=False)
            if self._codes(keys, sample, _SAMPLE - 1) is None:
                return None
        codes = self._codes(keys, np.arange(self.count), most)
        if codes is None:
            return None
        first = np.zeros(codes.max() + 1, int)
        first[codes] = np.arange(self.count)
        return Groups(codes, first)

    def _width(self, key: Expr) -> float:
        return math.prod(v.high - v.low + 1 for v in key.free - self.variables)

    def _codes(self, keys: list[Expr], which: np.ndarray, most: float) -> np.ndarray | None:
        codes = np.zeros(len(which), int)
        for key in keys:
            for values in self.table(key, in_order(key.free - self.variables), which).T:
                distinct, own = np.unique(values, return_inverse=True)
                codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1] if codes.any() else own
                if codes.max() >= most:
                    return None
        return codes if most >= 1 else None

    def in_group(self, e: Expr, groups: Groups, group: Expr) -> Expr:
        """`e`, whose keys are the same throughout each group, for the group of this number."""
        values = {v: Array.of("", self.instances.env[v][groups.first])[group] for v in self.variables}
        for key in self.keys(e):
            if key.kind is Kind.INT and key.free <= self.variables:
                offset = self.table(key, [], groups.first)[:, 0] - np.arange(len(groups))
                if (offset == offset[0]).all():  # the usual case, which needs no gather
                    values[key] = group + int(offset[0])
        return substitute(e, values)
