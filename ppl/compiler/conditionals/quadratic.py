"""A blanket as a quadratic form in its latents.

The log density is x^T S x + b^T x. A logistic term, -n softplus(eta) with eta linear in x, becomes
-n eta / 2 - w eta^2 / 2 given a Polya-Gamma variable w (Polson, Scott and Windle, 2013).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

from ppl.compiler.algebra import Monomial, NotPolynomial, monomials
from ppl.compiler.conditionals.update import Blanket
from ppl.compiler.parts import Part, summands
from ppl.graph.code import Scope, flat_index, is_static, loops_in
from ppl.graph.evaluate import Instances
from ppl.graph.expr import Array, Expr, Kind
from ppl.graph.intervals import ANYTHING

_MOST_VARIABLES = 2**25


@dataclass(frozen=True)
class Logistic:
    scope: Scope
    trials: Expr
    eta: Expr
    weight: Expr  # its Polya-Gamma variable


class Quadratic:
    """A blanket as a quadratic form. Raises `NotPolynomial` if it is not one."""

    def __init__(self, blanket: Blanket, augment: bool = True) -> None:
        self.arrays = blanket.arrays
        self.logistic: list[Logistic] = []
        self.terms: list[Monomial] = []
        if blanket.hidden_by or any(a.kind is not Kind.REAL or a.bounds != ANYTHING for a in self.arrays):
            raise NotPolynomial
        for part in [piece for whole in blanket.parts for piece in self._pieces(whole)]:
            if part.required:
                raise NotPolynomial
            value = self._augmented(part) if part.core.op == "softplus" and augment else part.value
            self.terms += [
                Monomial(part.scope + m.scope, m.coefficient, m.elements) for m in monomials(value, self.arrays, 2)
            ]
        self.first = dict(
            zip(self.arrays, itertools.accumulate([a.size for a in self.arrays], initial=0), strict=False)
        )
        self.size = sum(array.size for array in self.arrays)

    def _pieces(self, part: Part) -> list[Part]:
        """A product that guards against zero times infinity needs no guard here, where every core is finite."""
        if part.core.op != "mul0" or not part.core.args[0].reads.isdisjoint(self.arrays):
            return [part]
        found = summands(part.core.args[1], self.arrays, part.scale * part.core.args[0])
        return [replace(part, scope=part.scope + frames, scale=scale, core=core) for frames, scale, core in found]

    def _augmented(self, part: Part) -> Expr:
        trials, eta = -part.scale, part.core.args[0]
        whole = trials.kind is not Kind.REAL or (trials.known and trials.low % 1 == 0)
        if not whole and trials.static and is_static(part.scope):
            whole = not (Instances(part.scope)(trials) % 1).any()
        index = tuple(loop.var - int(loop.var.low) for loop in loops_in(part.scope))
        weights = Array("polya_gamma", tuple(int(i.high) + 1 for i in index))
        if not whole or trials.low < 0 or weights.size > _MOST_VARIABLES:
            raise NotPolynomial
        self.logistic.append(Logistic(part.scope, trials, eta, weights[index]))
        return -0.5 * trials * eta - 0.5 * weights[index] * eta**2

    def position(self, element: Expr) -> Expr:
        return self.first[element.attr] + flat_index(element.args, element.attr.shape)

    @property
    def pairs(self) -> list[Monomial]:
        return [m for m in self.terms if len(m.elements) == 2]

    @property
    def couples(self) -> bool:
        return bool(self.logistic) or any(m.elements[0] is not m.elements[1] for m in self.pairs)
