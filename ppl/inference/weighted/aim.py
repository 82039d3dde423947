"""The quantity that `aim=` names. The proposal that estimates it best is the posterior times its size."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl.codegen.native import Kernel
from ppl.compiler.terms import Term, prelude
from ppl.errors import Error, did_you_mean
from ppl.graph.code import guards_in
from ppl.graph.expr import Expr, Kind, const
from ppl.graph.model import Factor, Output, Require
from ppl.graph.scalar import all_of, log, select
from ppl.inference.program import Program
from ppl.inference.weighted.rows import Rows


class Aim:
    """Where the quantity does not exist, or is not a number, it counts as zero."""

    def __init__(self, program: Program, name: Any) -> None:
        self.program, self.name, pieces = program, name, _single_value(program, name).pieces
        self.span = pieces[0].span
        self.formula: Expr = const(0)
        for piece in pieces:
            self.formula = select(all_of(guards_in(piece.scope)), piece.value, self.formula)

    @property
    def value(self) -> Kernel:
        def make() -> Kernel:
            value = select(self.formula.eq(self.formula), self.formula, 0.0)
            return self.program.kernel(prelude(self.program.graph, value.reads), value + 0.0)

        return self.program.cached(("aim", self.name), make)

    def log_size(self, rows: Rows, states: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.abs(rows.run(self.value, states)))

    @property
    def terms(self) -> list[Term]:
        """The log of its size, as a condition and a factor."""
        value, span = self.formula, self.span
        event = value if value.kind is Kind.BOOL else value.ne(0)
        terms = [Term((), event, Require((), event, span), required=True)]
        if value.kind is not Kind.BOOL:
            terms.append(Term((), log(abs(value)), Factor((), log(abs(value)), span)))
        return terms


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
