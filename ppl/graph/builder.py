"""The one builder. Both front ends replay a model into it, statement by statement, with the data at hand."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.errors import Error, Span, did_you_mean, located
from ppl.graph import definitions, label_axes, limits, targets
from ppl.graph.code import Code, Loop, Scope, loops_in
from ppl.graph.context import Check, Context
from ppl.graph.definitions import Access, Definition, Use
from ppl.graph.distribution import Distribution, Support, unsettled
from ppl.graph.evaluate import check_size
from ppl.graph.expr import FALSE, TRUE, ZERO, Array, Expr, Kind, const, truth
from ppl.graph.indexing import Key, Slice, index, select_from
from ppl.graph.model import Factor, Graph, Piece, Require, Site
from ppl.graph.scalar import all_of
from ppl.graph.simplify import every
from ppl.graph.tensor import Shape, Tensor, fit, new_axes, same_extent, show
from ppl.graph.variable import Foresight, Variable

_MOST_PASSES = 12
_RECURSION_LIMIT = 20_000  # formulas nest as deeply as a Python loop makes them


@dataclass(frozen=True)
class Options:
    given: Mapping[str, np.ndarray] = field(default_factory=dict)  # latents held at values
    unobserved: Mapping[str, np.ndarray] = field(default_factory=dict)  # masks of data entries to treat as missing
    simulating: bool = False  # an observed variable may be absent from the data


def build(
    record: Callable[[Builder], None], options: Options | None = None, make: Callable[..., Builder] | None = None
) -> Graph:
    """Replay a model until nothing that it read has changed since: a recurrence takes more than one pass."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION_LIMIT))
    foresight: dict[str, Foresight] = defaultdict(Foresight)
    for _ in range(_MOST_PASSES):
        builder = (make or Builder)(foresight, options or Options())
        try:
            with builder.active():
                record(builder)
        except RecursionError:
            hint = "Write long recurrences as loops over an array (in Python, with ppl.range)."
            raise Error("an expression is nested too deeply", builder.span, hint) from None
        for variable in builder.variables.values():
            variable.foresight.shape = None if variable.shape is None else variable.sizes
        if not any(v.stale and v.pieces for v in builder.variables.values()):
            return builder.finish()
    raise Error("the shapes and ranges of this model's variables do not settle")


class _Imputed(Distribution):
    """A missing element of a row whose other elements are observed. The row's own site holds the density."""

    proper = False

    def log_density(self, x: Expr) -> Expr:
        return const(0.0)

    def draw(self, code: Code) -> Expr:
        return code.call("random.normal")


class Builder(Context):
    def __init__(self, foresight: dict[str, Foresight], options: Options) -> None:
        super().__init__()
        self.foresight, self.options = foresight, options
        self.variables: dict[str, Variable] = {}
        self.data: dict[str, np.ndarray] = {}
        self.labels: dict[str, np.ndarray] = {}
        self.size_of_labels: dict[Array, str] = {}
        self.names_read: set[str] = set()
        self.warnings: dict[str, Span | None] = {}  # each with the first place that gave it
        self.open_loops: list[object] = []  # for a front end that cannot use `with`

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            variable = self.variables[name] = Variable(name, self.foresight[name])
            if name in self.options.given:
                values = self.options.given[name]
                whole = not (values[~np.isnan(values)] % 1).any()
                self._hold(variable, values, Kind.INT if whole else Kind.REAL, tuple(map(const, values.shape)))
        return self.variables[name]

    def declare_data(self, name: str, values: np.ndarray, kind: Kind, shape: Shape | None = None) -> Variable:
        if name in self.variables:
            raise Error(f"{name} is defined twice")
        if name in self.options.given:
            raise Error(f"{name} is data, so it cannot be in given=", hint="Pass it with the data.")
        variable = self.variable(name)
        if name in self.options.unobserved:
            values = np.where(self.options.unobserved[name], np.nan, values)
        self._hold(variable, values, kind, tuple(map(const, values.shape)) if shape is None else shape)
        return variable

    def _hold(self, variable: Variable, values: np.ndarray, kind: Kind, shape: Shape) -> None:
        variable.hold(values, kind, shape)
        variable.span = self.span
        self.data[variable.name] = values

    def declare_labels(self, variable: Variable, size: str, labels: np.ndarray) -> None:
        assert variable.data is not None
        self.labels[size], self.size_of_labels[variable.data] = labels, size

    def declare_array(self, name: str, shape: Shape) -> None:
        if name in self.variables:
            raise Error(f"{name} is defined twice")
        variable = self.variable(name)
        if variable.data is None:
            new_axes(shape)
            variable.shape, variable.fixed, variable.span = shape, True, self.span

    def read(self, name: str, key: Key = ()) -> Tensor:
        variable = self.variable(name)
        self.names_read.add(name)
        if variable.alias or (variable.data is not None and variable.missing is None):
            whole = variable.alias or Tensor.of(variable.data, variable.shape)  # type: ignore[arg-type]
            if not key:
                return whole
            self._note_index(variable, key)
            return index(whole, key, name)
        if variable.shape is None:  # read ahead of its definition, later in this loop
            foreseen = variable.foresight.shape
            variable.shape = tuple(map(const, foreseen)) if foreseen else (ZERO + 1,) * len(key)
            variable.stale |= foreseen is None
        found = select_from(variable.shape, key, name)
        self._note_index(variable, key)
        for axis, i in enumerate(found.index):
            if i.op == "load" and i.attr in self.size_of_labels:
                variable.label_axes[axis] = self.size_of_labels[i.attr]
        parts = [part for part in key if part is not None] + [Slice()] * len(variable.shape)
        open_ended = [isinstance(part, Slice) and part.stop is None for part in parts]
        measured = {n: size for n, size in enumerate(variable.sizes) if open_ended[n]}
        self.statements.append(Access(self.scope + found.loops, variable, found.index, measured, self.span))
        return Tensor(found.shape, found.axes, variable.element(found.index, self.scope))

    def _note_index(self, variable: Variable, key: Key) -> None:
        at = tuple(part.body if isinstance(part, Tensor) else ZERO for part in key if part is not None)
        self._warn(label_axes.wrong_index(self, variable, at))

    def pair(self, a: Expr, b: Expr) -> None:
        self._warn(label_axes.wrong_pairing(self, a, b))

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            self.warnings.setdefault(message, self.span)

    def assign(self, name: str, key: Key, value: Tensor) -> None:
        variable = self._definable(name)
        if variable.data is not None:
            what = "in given=, which holds latents only" if name in self.options.given else "data"
            raise Error(f"{name} is {what}, so it cannot be assigned")
        limits.check_value(replace(value, body=ZERO), self.scope)
        self.use(value.loops, value.body)
        if not key and not self.scope and variable.shape is None:
            if value.constant:
                array = Array.of(name, value.numpy())
                value = Tensor.of(array, value.shape)
            variable.alias, variable.shape = value, value.shape
            variable.pieces.append(Piece(value.loops, value.axes, value.body, self.span))
            return
        target = targets.resolve(variable, key, value.shape, 0)
        message = (
            f"cannot assign a value of shape {show(value.shape)} to elements of {name} of shape {show(target.shape)}"
        )
        fit(value.shape, target.shape, message)
        limits.check_value(Tensor(target.shape, target.offsets, ZERO), self.scope)
        scope = self.scope + target.loops
        self._cover(variable, scope, target.index)
        self._define(variable, Piece(scope, target.index, value.aligned(target.offsets).body, self.span), random=False)

    def sample(self, name: str, key: Key, dist: Distribution) -> None:
        variable = self._definable(name)
        target = targets.resolve(variable, key, dist.batch_shape + dist.event_shape, len(dist.event_shape))
        dist, rank = dist.filling(target.shape)
        rank = max(rank, len(dist.event_shape))
        split = len(target.shape) - rank
        message = f"{name} has shape {show(target.shape)} here, but {dist.name} has shape "
        message += show(dist.batch_shape + dist.event_shape)
        if split < 0:
            raise Error(message)
        fit(dist.batch_shape, target.shape[:split], message)
        for n, wanted in zip(target.shape[split:], dist.event_shape, strict=True):
            same_extent(n, wanted, message)
        limits.check_value(Tensor(target.shape, target.offsets, ZERO), self.scope)
        self._cover(variable, self.scope + target.loops, target.index)
        one = dist.at(target.offsets[:split])
        event = Tensor(target.shape[split:], tuple(loop.var for loop in target.loops[split:]), ZERO)
        if any(loop.start is not ZERO for loop in target.loops[split:]):
            raise Error(f"the slice of {name} that {dist.name} fills cannot start at a latent")
        whole = self.scope + target.loops
        missing = variable.is_missing(target.index) if variable.data is not None else TRUE
        with self.inside(*target.loops[:split]):
            self.use((), one.log_density_of(replace(event, body=Array("", ())[()])))
            if missing is not FALSE:
                self._widen(variable, one.support())
            self._sites(variable, target.index, one, event, missing)
        value = variable.latent(target.index) if variable.data is None else ZERO
        self._define(variable, Piece(whole, target.index, value, self.span), random=True)

    def _sites(self, v: Variable, at: tuple[Expr, ...], dist: Distribution, event: Tensor, missing: Expr) -> None:
        """A site for the instances that are latent, and one for those that are observed in whole or in part."""
        all_missing, none_missing = missing, ~missing
        for loop in reversed(event.loops):
            all_missing, none_missing = (every(loop.var, loop.start, loop.stop, c) for c in (all_missing, none_missing))
        if missing is TRUE or missing is FALSE:
            all_missing, none_missing = missing, ~missing
        partly = all_of([~all_missing, ~none_missing]) if event.rank else FALSE
        if self._ever(all_missing):
            with self.inside(all_missing):
                self._site(v.name, at, dist, replace(event, body=v.latent(at)), observed=False)
        if self._ever(partly):
            if dist.support() != Support():
                raise Error(f"a row of {v.name} is partly missing; with {dist.name}, only whole rows can be")
            with self.inside(partly):
                with self.inside(*event.loops, missing):
                    self._site(v.name, at, _Imputed(), Tensor.scalar(v.latent(at)), observed=False)
                self._site(v.name, at, dist, replace(event, body=v.element(at)), observed=True)
        if self._ever(none_missing):
            assert v.data is not None
            with self.inside(none_missing):
                self._site(v.name, at, dist, replace(event, body=v.data[at]), observed=True)

    def _ever(self, condition: Expr) -> bool:
        return condition is TRUE or (condition is not FALSE and definitions.ever((*self.scope, condition)))

    def _site(self, name: str, at: tuple[Expr, ...], dist: Distribution, value: Tensor, observed: bool) -> None:
        lead = tuple(i for i in at if i.free.isdisjoint(value.axes))
        element = name + (f"[{', '.join(['{}'] * len(lead))}]" if lead else "")
        conditions = [replace(c, of_parameters=True) for c in unsettled(dist.validity(), prefix=(f"{element}: ", lead))]
        members = (c for c in dist.membership(value) if observed or not c.structural)
        conditions += unsettled(members, prefix=(f"{element} is outside the support of {dist.name}: ", lead))
        if observed and value.body.static and not (np.isfinite(value.body.bounds).all() or dist.name == "Censored"):
            finite = abs(value.body) < np.inf
            self.submit(Check(self.scope + value.loops, finite, f"{element} is {{}}", (*lead, value.body), self.span))
        self.statements.append(Site(self.scope, name, lead, dist, value, observed, tuple(conditions), self.span))

    def _widen(self, variable: Variable, support: Support) -> None:
        kind = Kind.INT if support.integer else Kind.REAL
        if variable.forms and kind is not variable.storage.kind:
            raise Error(f"{variable.name} cannot have both discrete and continuous elements")
        variable.forms.add(support.form)
        variable.storage.simplex = variable.forms == {"simplex"} and variable.data is None
        variable.widen(variable.storage, kind, support.bounds)

    def _definable(self, name: str) -> Variable:
        variable = self.variable(name)
        if variable.alias:
            first = variable.pieces[0].span
            raise Error(
                f"{name} is defined twice", hint=f"It is first defined on line {first.line}." if first else None
            )
        return variable

    def _cover(self, variable: Variable, scope: Scope, at: tuple[Expr, ...]) -> None:
        if variable.fixed:
            for check in definitions.range_checks(variable, scope, at, self.span):
                self.submit(check)
        else:
            if variable.pieces and variable.shape is not None and len(variable.shape) != len(at):
                raise Error(f"{variable.name} has {len(variable.shape)} axes above, but {len(at)} here")
            targets.grow(variable, scope, at)
        check_size(np.prod(variable.sizes, dtype=float), variable.name)
        variable.store.shape = variable.sizes
        if variable.data is None:
            variable.storage.shape = variable.sizes

    def _define(self, variable: Variable, piece: Piece, random: bool) -> None:
        variable.define(piece, random)
        self.statements.append(Definition(piece.scope, variable, piece, random))

    def use(self, frames: Scope, *formulas: Expr) -> None:
        bound = {loop.var for loop in loops_in(self.scope + frames)}
        if any(not e.free <= bound for e in formulas):
            raise Error("a value from inside a loop is used outside it", hint="Keep such values in an array.")
        self.statements.append(Use(self.scope + frames, formulas, self.span))

    def factor(self, value: Tensor) -> None:
        limits.check_value(replace(value, body=ZERO), self.scope)
        self.use(value.loops, value.body)
        self.statements.append(Factor(self.scope + value.loops, value.body, self.span))

    def require(self, condition: Tensor) -> None:
        limits.check_value(replace(condition, body=ZERO), self.scope)
        scope, holds = self.scope + condition.loops, truth(condition.body)
        self.use(condition.loops, holds)
        check = Check(scope, holds, "this requirement can never hold", (), self.span)
        if check.static:
            self.submit(check)
        else:
            self.statements.append(Require(scope, holds, self.span))

    @contextmanager
    def loop(self, name: str, start: Expr, stop: Expr, step: int = 1) -> Iterator[Expr]:
        """The scope of `for name in range(start, stop, step)`; gives the variable's value."""
        if step != 1:
            count = ((stop - start if step > 0 else start - stop) + (abs(step) - 1)) // abs(step)
            loop = Loop.over(count, 0, name)
        else:
            loop = Loop.over(stop, start, name)
        new_axes((loop.stop - loop.start,))
        self.use((), start, stop)
        with self.inside(loop):
            limits.check_value(Tensor.scalar(loop.var), self.scope)
            yield loop.var if step == 1 else start + step * loop.var

    @contextmanager
    def branch(self, condition: Expr) -> Iterator[None]:
        self.use((), condition)
        with self.inside(truth(condition)):
            yield

    def finish(self) -> Graph:
        for name in self.options.given:
            if name not in self.variables or not self.variables[name].pieces:
                latents = [v.name for v in self.variables.values() if v.random]
                raise Error(
                    f"given= names {name}, which is not a latent of this model", hint=did_you_mean(name, latents)
                )
        with located(self.span):
            graph = definitions.finish(self.statements, self.variables, self.data, self.labels)
        graph.labelled = {array.name: size for array, size in self.size_of_labels.items()}
        graph.data_dims = {name: definitions.dims_of(self.variables[name], self.labels) for name in self.data}
        arrays = [name for name, values in self.data.items() if values.ndim and values.size]
        graph.unread = [name for name in arrays if name not in self.names_read and not self.variables[name].pieces]
        graph.warnings = [f"Line {at.line}: {text}" if at else text for text, at in self.warnings.items()]
        return graph
