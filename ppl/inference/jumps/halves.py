"""One direction of a user's move, as a model: its `~` statements are auxiliary variables, and `=` gives new values.

Its kernels work on an extended state: the target's state, then the auxiliary variables of both directions.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from ppl.codegen.native import Kernel
from ppl.compiler.autodiff import differentiate
from ppl.compiler.forward import draw_forward
from ppl.compiler.terms import density, or_impossible, prelude, terms_of
from ppl.compiler.unconstrained import refuse_atoms
from ppl.errors import Error, did_you_mean
from ppl.frontend.model import Model
from ppl.frontend.python import FunctionModel
from ppl.frontend.traced import Named
from ppl.graph.builder import Builder, build
from ppl.graph.code import Block, Code, Scope, argument, flat_index, read
from ppl.graph.expr import Array, Expr, const
from ppl.graph.model import Factor, Graph, Latent, Site
from ppl.graph.scalar import all_of
from ppl.graph.tensor import Tensor
from ppl.inference.jumps.structure import extent_of, forms_of
from ppl.inference.program import Program

PREFIX = "current_"
PLAIN = -1  # in a mask: the element exists. In a simplex it holds 1 + the place of the row's last element.
BEYOND = 2  # among the marks of what is assigned: an index was out of range


def _with_current(model: FunctionModel, known: Mapping[str, Any]) -> Model:
    """The function's arguments `current_x` read the state, and its others are data."""
    signature = inspect.signature(model._function)

    def function(**data: Any) -> Any:
        return model._function(**data, **{name: Named(name) for name in signature.parameters if name in known})

    others = [parameter for name, parameter in signature.parameters.items() if name not in known]
    function.__signature__ = signature.replace(parameters=others)  # type: ignore[attr-defined]
    return FunctionModel(function)


def bind_half(program: Program, model: Model) -> Graph:
    target = program.graph.latents
    current = {PREFIX + name: latent.array for name, latent in target.items() if not latent.imputed}
    recorded = _with_current(model, current) if isinstance(model, FunctionModel) else model

    def record(builder: Builder) -> None:
        for name, array in current.items():
            builder.assign(name, (), Tensor.of(array, tuple(map(const, array.shape))))
        recorded._record(builder, {**program.options.given, **program.source_data})

    graph = build(record)
    for s in graph.statements:
        if isinstance(s, Factor) or (isinstance(s, Site) and s.observed):
            raise Error("a move cannot observe data or use factor", s.span, "Its density must be that of its draws.")
        if isinstance(s, Site):
            refuse_atoms(s)
            if s.name in target:
                hint = f"Draw an auxiliary variable of another name, and assign it: u ~ ..., then {s.name} = u."
                raise Error(f"a move draws {s.name}, which is a latent of the model", s.span, hint)
            if not s.dist.proper:
                raise Error(f"a move cannot draw {s.name} from {s.dist.name}, which is improper", s.span)
    if not any(name in target for name in graph.outputs):
        own = [name for name in graph.outputs if name not in current]
        guess = did_you_mean(own[-1] if own else "", target, f"The latents are: {', '.join(target)}.")
        raise Error(f"the move {model.name} assigns no latent of the model", hint=guess)
    return graph


class Half:
    """`assigned` holds the latents of the target, and the other direction's auxiliaries, that it gives values to."""

    def __init__(self, target: Graph, graph: Graph, other: Graph, offsets: Mapping[Array, int]) -> None:
        self.target, self.graph, self.offsets = target, graph, offsets
        self.size = sum(array.size for array in offsets)
        self.assigned = [v for name, v in (target.latents | other.latents).items() if name in graph.outputs]
        for latent in self.assigned:
            output = graph.outputs[latent.name]
            span = output.pieces[0].span
            if latent.name in graph.latents:
                hint = f"Give them two names, and let each direction assign the other's: back = {latent.name}."
                raise Error(f"both directions of a move draw {latent.name}", span, hint)
            if latent.imputed:
                raise Error(f"{latent.name} is data, so a move cannot assign it", span)
            if len(output.shape) != len(latent.array.shape):
                message = f"{latent.name} has shape {latent.array.shape}, but the move gives it shape {output.shape}"
                raise Error(message, span)
        for latent in [*self.assigned, *graph.latents.values()]:
            if forms_of(latent) & {"covariance", "correlation"}:
                hint = "Write the model with its free elements, such as scales and a correlation."
                raise Error(f"a move cannot map {latent.name}, whose elements are tied", latent.sites[0].span, hint)

    def _place(self, array: Array, index: tuple[Expr, ...]) -> Expr:
        return self.offsets[array] + flat_index(index, array.shape)

    def _values(self) -> Iterator[tuple[Latent, Scope, Expr, Expr, Expr]]:
        """The latent, the scope, whether the index is in range, the place in the extended state, and the value."""
        for latent in self.assigned:
            for piece in self.graph.outputs[latent.name].pieces:
                inside = all_of(i < n for i, n in zip(piece.index, latent.array.shape, strict=True))
                yield latent, piece.scope, inside, self._place(latent.array, piece.index), piece.value

    def _with_prelude(self, code: Code) -> Block:
        return prelude(self.target, read(code.block)) + prelude(self.graph, read(code.block)) + code.block

    def draw(self) -> Kernel:
        return Kernel(draw_forward(self.graph, self.graph.latents), self.offsets)

    def log_density(self) -> Kernel:
        """Of the auxiliary variables; minus infinity where a `require` says that the move does not apply."""
        block, result = density(self.graph, terms_of(self.graph.statements))
        return Kernel(block, self.offsets, or_impossible(result[()]))

    def apply(self) -> Kernel:
        """Writes the new values to `a`, and marks their places in `b`."""
        code, values, marks = Code(), argument("a", (self.size,)), argument("b", (self.size,))
        for latent, scope, inside, place, value in self._values():
            with code.inside((*scope, inside)):
                code.set(values[place], value)
                code.set(marks[place], 1.0)
            with code.inside((*scope, ~inside)):
                code.set(marks[self.offsets[latent.array]], BEYOND)
        return Kernel(self._with_prelude(code), self.offsets)

    def derivatives(self) -> Kernel:
        """Sets `b` to the gradient of the new values, weighted by `a`."""
        code, result = Code(), Array("weighted", ())
        weights, gradient = argument("a", (self.size,)), argument("b", (self.size,))
        for latent, scope, inside, place, value in self._values():
            with code.inside((*scope, inside & (not latent.discrete), weights[place].ne(0))):
                code.add(result[()], weights[place] * value)
        arrays = [v.array for v in (*self.target.latents.values(), *self.graph.latents.values()) if not v.discrete]
        adjoints = {array: Array(array.name + "_bar", array.shape) for array in arrays}
        whole = Code()
        whole.extend(differentiate(self._with_prelude(code), result, adjoints))
        for array, adjoint in adjoints.items():
            with whole.elements(array.shape) as index:
                whole.set(gradient[self._place(array, index)], adjoint[index])
        return Kernel(whole.block, self.offsets)

    def mask(self) -> Kernel:
        """Marks in `a` what exists: in the target, and among this direction's auxiliary variables."""
        code, mask = Code(), argument("a", (self.size,))
        for site in [s for graph in (self.target, self.graph) for s in graph.sites if not s.observed]:
            index, is_simplex = site.value.body.args, site.dist.support().form == "simplex"
            last = site.value.at(site.value.shape[0] - 1).args if is_simplex else index
            mark = 1 + self._place(site.array, last) if is_simplex else PLAIN
            with code.inside(extent_of(site)):
                code.set(mask[self._place(site.array, index)], mark)
        return Kernel(self._with_prelude(code), self.offsets)

    def kernels(self) -> list[Kernel]:
        """In the order that `bijections` expects."""
        return [self.draw(), self.log_density(), self.apply(), self.derivatives(), self.mask()]
