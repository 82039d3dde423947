"""The expressions of a `.ppl` file, evaluated to tensors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ppl.distributions import FAMILIES
from ppl.errors import Error, located
from ppl.frontend.names import BUILT_IN, WORDS, bind_call, unknown_name
from ppl.frontend.own import on_tensors
from ppl.frontend.syntax import Source
from ppl.graph import context, functions, limits
from ppl.graph.builder import Builder
from ppl.graph.code import loops_in
from ppl.graph.distribution import Distribution
from ppl.graph.expr import TRUE, ZERO, Expr, reduce, truth, var
from ppl.graph.indexing import Key, Slice, index, integer
from ppl.graph.scalar import select
from ppl.graph.tensor import Tensor, as_tensor, elementwise


@dataclass(frozen=True)
class Local:
    value: Any
    defined: Expr = TRUE  # one assigned in a branch exists only on that branch


@dataclass(frozen=True)
class Helper:
    name: str
    parameters: list[str]
    body: Any


class Expressions:
    """Each method named after a rule of the grammar evaluates that rule's node."""

    def __init__(self, source: Source, builder: Builder, supplied: Mapping[str, Any]) -> None:
        self.source, self.builder = source, builder
        self.globals = {name: on_tensors(value) for name, value in supplied.items()}  # arrays are the builder's
        self.locals: dict[str, Local] = {}
        self.defined_on: dict[str, int] = {}  # the first line that defines each name of the model
        self.expired: set[str] = set()  # locals of loops that have ended
        self.calling: list[str] = []
        self.calls_left = limits.DEF_CALLS
        self.last_serial = var("", 0, 1).serial + limits.OPERATIONS + 30 * len(source.text)

    def run(self, node: Any) -> Any:
        outer, self.builder.span = self.builder.span, self.source.span(node)
        with located(self.builder.span):
            result = getattr(self, node.data)(*node.children)
            if isinstance(result, Tensor):
                self._check_limits(result)
        self.builder.span = outer
        return result

    def _check_limits(self, value: Tensor) -> None:
        limits.check_value(value, self.builder.scope)
        if value.body.serial > self.last_serial:
            hint = "Write a recurrence as a loop over an array."
            raise Error(f"written out, this model has more than {limits.OPERATIONS:,} operations", hint=hint)

    def tensor(self, node: Any) -> Tensor:
        with located(self.source.span(node)):
            return as_number(self.run(node))

    def whole(self, node: Any, what: str) -> Expr:
        with located(self.source.span(node)):
            return integer(self.tensor(node), what)

    def condition(self, node: Any) -> Expr:
        value = self.tensor(node)
        if value.rank:
            raise Error("a condition must be a single value", self.source.span(node), "For arrays, use where(c, a, b).")
        return truth(value.body)

    def number(self, token: str) -> Tensor:
        return Tensor.scalar(int(token) if token.replace("_", "").isdigit() and len(token) < 19 else float(token))

    def is_variable(self, name: str) -> bool:
        if name in self.locals or name in self.globals:
            return False
        ahead = name in self.defined_on and name not in WORDS and bool(loops_in(self.builder.scope))
        return name in self.builder.variables or ahead

    def name(self, name: str) -> Any:
        if name in self.locals:
            context.check(self.locals[name].defined, (), f"{name} is read where it is not defined")
            return self.locals[name].value
        if self.is_variable(name):
            return self.builder.read(str(name))
        if name in self.globals or name in WORDS:
            return self.globals.get(name) or WORDS[name]
        if name in self.defined_on:
            raise Error(f"{name} is read before it is defined", hint=f"It is defined on line {self.defined_on[name]}.")
        if name in self.expired:
            raise Error(f"{name} exists only inside its loop", hint=f"To keep it, define elements: {name}[i] = ...")
        if name in BUILT_IN:
            raise Error(f"{name} needs arguments, as in {name}(...)")
        raise unknown_name(name, [*self.locals, *self.globals, *self.builder.variables, *self.defined_on])

    def array(self, *items: Any) -> list[Any]:
        values = [self.run(item) for item in items]
        if _depth(values) > limits.AXES:
            raise Error(f"this array has more than {limits.AXES} axes")
        return values

    def attribute(self, owner: Any, name: str) -> Tensor:
        return functions.transpose(self.tensor(owner))

    def binary(self, left: Any, sign: Any, right: Any) -> Tensor:
        return functions.OPERATORS[sign.children[0]](self.tensor(left), self.tensor(right))

    def unary(self, sign: Any, operand: Any) -> Tensor:
        return self.tensor(operand).map(lambda e: -e if sign.children[0] == "-" else e)

    def comparison(self, *parts: Any) -> Tensor:
        values = [self.tensor(part) for part in parts[::2]]
        result = Tensor.scalar(True)
        for left, sign, right in zip(values, parts[1::2], values[1:], strict=False):
            result = elementwise("and", result, functions.OPERATORS[sign.children[0]](left, right))
        return result

    def opposite(self, operand: Any) -> Tensor:
        return elementwise("not", self.tensor(operand))

    def _short_circuit(self, op: str, left: Any, right: Any) -> Tensor:
        first = self.tensor(left)
        goes_on = TRUE if first.rank else truth(first.body) if op == "and" else ~first.body
        if goes_on.known and not goes_on.low:
            return first.map(truth)
        with self.builder.inside(goes_on):
            return elementwise(op, first, self.tensor(right))

    def both(self, left: Any, right: Any) -> Tensor:
        return self._short_circuit("and", left, right)

    def either(self, left: Any, right: Any) -> Tensor:
        return self._short_circuit("or", left, right)

    def conditional(self, yes: Any, test: Any, no: Any) -> Any:
        condition = self.condition(test)
        if condition.known:
            return self.run(yes if condition.low else no)
        sides = []
        for guard, side in ((condition, yes), (~condition, no)):
            with self.builder.inside(guard):
                sides.append(self.tensor(side))
        return elementwise("select", Tensor.scalar(condition), *sides)

    def key(self, parts: Any) -> Key:
        return [self._subscript(part) for part in parts]

    def _subscript(self, part: Any) -> Tensor | Slice | None:
        if part.data == "name" and part.children[0] == "None":
            return None
        if part.data != "slice":
            return self.tensor(part)
        start, stop = (None if end is None else self.whole(end, "the bound of a slice") for end in part.children[:2])
        return Slice(start, stop, self._step(part.children[2]))

    def _step(self, node: Any) -> int:
        step = ZERO + 1 if node is None else self.whole(node, "a step")
        if not step.known or not step.low:
            raise Error("a step must be a fixed whole number other than 0", self.source.span(node))
        return int(step.low)

    def index(self, owner: Any, *parts: Any) -> Tensor:
        name = str(owner.children[0]) if owner.data == "name" else "the array"
        if owner.data == "name" and self.is_variable(name):
            return self.builder.read(name, self.key(parts))
        return index(self.tensor(owner), self.key(parts), name)

    @contextmanager
    def passes(self, name: str, iterable: Any) -> Iterator[None]:
        """The scope of `for name in range(...)`, with its own locals."""
        ends = [self.whole(end, "the bound of a range") for end in iterable.children[1:3]]
        step = self._step(iterable.children[3] if len(iterable.children) == 4 else None)
        outer = self.locals
        start, stop = [ZERO, *ends][-2:]
        with self.builder.loop(str(name), start, stop, step) as value:
            self.locals = {**outer, str(name): Local(Tensor.scalar(value))}
            yield
        self.expired.update(self.locals)
        self.locals = outer

    def comprehension(self, element: Any, name: str, iterable: Any, test: Any) -> Tensor:
        if test is not None:
            raise Error("`if` can filter only the terms of a sum", hint="Write `a if condition else b` as the element.")
        with self.passes(name, iterable):
            loop, value = loops_in(self.builder.scope)[-1], self.tensor(element)
        return functions.comprehension(loop.var, loop.start, loop.stop, value)

    def generator(self, element: Any, name: str, iterable: Any, test: Any) -> Tensor:
        return self.comprehension(element, name, iterable, test)

    def _sum_of(self, element: Any, name: str, iterable: Any, test: Any) -> Tensor:
        with self.passes(name, iterable):
            loop = loops_in(self.builder.scope)[-1]
            taken = TRUE if test is None else self.condition(test)
            with self.builder.inside(taken):
                value = self.tensor(element)
        if any(loop.var in n.free for n in value.shape):
            raise Error("the terms of this sum differ in shape")
        return value.map(lambda e: reduce("sum", loop.var, loop.start, loop.stop, select(taken, e, 0)))

    def call(self, callee: Any, *arguments: Any) -> Any:
        name = str(callee.children[0])
        own = self.globals.get(name)
        own = own if isinstance(own, Helper) or callable(own) else None
        if own is None and name not in BUILT_IN:
            raise Error(f"{name} is called before its def")
        if own is None and name == "sum" and [a.data for a in arguments] == ["generator"]:
            return self._sum_of(*arguments[0].children)
        evaluate = self._function_or_value if own is None and name in ("Custom", "Transformed") else self.run
        args = [evaluate(a) for a in arguments if a.data != "keyword"]
        named = {str(a.children[0]): evaluate(a.children[1]) for a in arguments if a.data == "keyword"}
        if isinstance(own, Helper):
            return self._call_helper(own, args, named)
        if own is not None:
            result = own(*map(_for_python, args), **{key: _for_python(value) for key, value in named.items()})
            return result if isinstance(result, Distribution) else as_tensor(result)
        if name in FAMILIES:
            return FAMILIES[name](*args, **named)
        bound = bind_call(name, args, named)
        if name == "concatenate":
            parts = bound.pop("parts")
            if not isinstance(parts, list):
                raise Error("concatenate takes a list of arrays", hint="The form is concatenate([a, b]).")
            return BUILT_IN[name]([as_number(part) for part in parts], *map(as_number, bound.values()))
        return BUILT_IN[name](**{k: v if k == "distribution" else as_number(v) for k, v in bound.items()})

    def _function_or_value(self, node: Any) -> Any:
        """An argument of a distribution that takes functions."""
        name = str(node.children[0]) if node.data == "name" else ""
        if name in functions.FUNCTIONS and not (name in self.locals or name in self.globals or self.is_variable(name)):
            return lambda *args: BUILT_IN[name](**{k: as_number(v) for k, v in bind_call(name, list(args), {}).items()})
        value = self.run(node)
        return (lambda *args: self._call_helper(value, list(args), {})) if isinstance(value, Helper) else value

    def _call_helper(self, helper: Helper, args: list[Any], named: dict[str, Any]) -> Any:
        if helper.name in self.calling:
            raise Error(f"{helper.name} calls itself", hint="Write a recurrence as a loop over an array.")
        self.calls_left -= 1
        if self.calls_left < 0:
            raise Error(f"this model calls its defs more than {limits.DEF_CALLS:,} times, counting calls within calls")
        given = dict(zip(helper.parameters, args, strict=False)) | named
        if len(args) + len(named) != len(helper.parameters) or set(given) != set(helper.parameters):
            raise Error(f"these arguments do not match {helper.name}({', '.join(helper.parameters)})")
        outer, self.locals = self.locals, {name: Local(value) for name, value in given.items()}
        self.calling.append(helper.name)
        for statement in helper.body[:-1]:
            self.locals[str(statement.children[0].children[0])] = Local(self.run(statement.children[1]))
        result = self.run(helper.body[-1].children[0])
        self.calling.pop()
        self.locals = outer
        return result


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list) else 0


def _for_python(value: Any) -> Any:
    return value if isinstance(value, Distribution) else as_number(value)


def as_number(value: Any) -> Tensor:
    if isinstance(value, Distribution):
        raise Error(f"{value.name} is a distribution, where a value is needed", hint="To draw from it, write x ~ D.")
    if isinstance(value, Helper) or callable(value):
        raise Error(f"{getattr(value, 'name', 'this function')} needs arguments, in brackets after its name")
    return as_tensor([as_number(item) for item in value] if isinstance(value, list) else value)
