"""How far a state is from an event, read from the event's formula: `x > 6` has the margin `x - 6`.

A margin is positive where a value is not zero, and grows towards such states. It only steers the
adaptation of a proposal, so a poor one costs efficiency and never correctness.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ppl.codegen.native import Kernel
from ppl.compiler.terms import prelude
from ppl.errors import Error, did_you_mean
from ppl.graph.code import Code, Scope, Store, nest, read
from ppl.graph.expr import Expr, is_number, reduce
from ppl.graph.model import Output, Require
from ppl.graph.scalar import INF, maximum, minimum, select
from ppl.inference.program import Program


def margin(e: Expr) -> Expr:
    args = e.args
    match e.op:
        case "lt" | "le":
            return args[1] - args[0]
        case "eq":
            return -abs(args[0] - args[1])
        case "not":
            return -margin(args[0])
        case "and" | "mul":
            return minimum(margin(args[0]), margin(args[1]))
        case "or":
            return maximum(margin(args[0]), margin(args[1]))
        case "add" if min(args[0].low, args[1].low) >= 0:
            return maximum(margin(args[0]), margin(args[1]))
        case "div" | "neg" | "abs" | "sqrt" | "to_int":
            return margin(args[0])
        case "maximum" if any(is_number(a, 0) for a in args):
            return args[0] + args[1]
        case "select":
            condition, yes, no = (margin(a) for a in args)
            return maximum(minimum(condition, yes), minimum(-condition, no))
        case "max" | "sum" | "min" | "prod" if args[2].low >= 0:
            return reduce("max" if e.op in ("max", "sum") else "min", e.attr[0], args[0], args[1], margin(args[2]))
    return select(e.ne(0), INF, -INF)


def _kernel(program: Program, start: Any, update: Callable[[Expr], list[tuple[Scope, Expr]]]) -> Kernel:
    code = Code()
    result = code.let(start)
    body = nest([(scope, [Store(result, value)]) for scope, value in update(result)])
    code.extend(prelude(program.graph, read(body)) + body)
    return program.kernel(code.block, select(result.eq(result), result, start))


def requirements_margin(program: Program) -> Kernel:
    """The smallest margin of any `require`."""
    required = [s for s in program.graph.statements if isinstance(s, Require)]
    return _kernel(program, INF, lambda least: [(s.scope, minimum(least, margin(s.condition))) for s in required])


class Aim:
    """A named quantity. Where it does not exist, it counts as zero."""

    def __init__(self, program: Program, name: Any) -> None:
        self.program, self.name, self.output = program, name, _single_value(program, name)

    @property
    def value(self) -> Kernel:
        pieces = [(piece.scope, piece.value) for piece in self.output.pieces]
        return self.program.cached(("aim", self.name), lambda: _kernel(self.program, 0.0, lambda _: pieces))

    @property
    def margin(self) -> Kernel:
        pieces = [(piece.scope, margin(piece.value)) for piece in self.output.pieces]
        return self.program.cached(("margin", self.name), lambda: _kernel(self.program, -INF, lambda _: pieces))


def _single_value(program: Program, name: Any) -> Output:
    outputs = program.graph.outputs
    if not isinstance(name, str) or name not in outputs:
        hint = did_you_mean(name, outputs, "Name the quantity in the model, as in `beyond = x > 6`.")
        raise Error(f"aim= names {name!r}, which is not a quantity of this model", hint=hint)
    if outputs[name].shape:
        hint = f"Name one in the model, as in `first = {name}[0]`."
        raise Error(f"aim= needs a single value, but {name} has shape {outputs[name].shape}", hint=hint)
    if outputs[name].constant is not None:
        raise Error(f"aim= names {name}, which depends on no latent")
    return outputs[name]
