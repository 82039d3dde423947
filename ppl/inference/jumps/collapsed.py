"""Jumps with a Gaussian block integrated out, for when the controls only choose which of its elements exist.

The target is then exp(c) times the integral of one fixed Gaussian over a subset of its coordinates, where c is
the log joint with the block at zero. A jump updates a Cholesky factor and never visits the data. After the last
one, the block is drawn from its conditional in the model that the chain has reached.
"""

from __future__ import annotations

from collections.abc import Sequence

from ppl.compiler.terms import Term, add_terms, or_impossible, prelude, terms_on
from ppl.graph.code import Code
from ppl.graph.expr import FALSE, Expr, rewriter
from ppl.graph.model import Latent
from ppl.inference.jumps.linear import Linear, Subset
from ppl.inference.jumps.move import WARNING, counters
from ppl.inference.jumps.structure import Index, Structure, local_dependents, localised, names_of
from ppl.inference.jumps.sweeps import Sweep, kinds_of
from ppl.inference.steps import Chain, Generated, Step, Transition
from ppl.runtime.subsets import SINGULAR


def collapses(structure: Structure, linear: Linear | None, control: Latent) -> bool:
    return (
        linear is not None
        and control.discrete
        and all(latent in linear.latents for latent in structure.affected([control]))
        and control.array not in linear.depends_on
        and not structure.is_hidden(structure.terms_on([control]), [control.array])
    )


class Collapsed(Step):
    def __init__(self, structure: Structure, linear: Linear, controls: Sequence[Latent]) -> None:
        self.structure, self.linear, self.controls = structure, linear, list(controls)
        self.latents = names_of([*controls, *linear.latents])
        at_zero = rewriter(linear.without)
        self.terms = [term.map(at_zero) for term in structure.terms_on(controls)]
        code, self.statistics = Code(), ()
        code.extend(prelude(structure.graph, {array for term in structure.terms_on(controls) for array in term.reads}))
        self.subset = linear.build(code)
        for control in controls:
            self._sweep(code, self.subset, control)
            self.statistics += counters(kinds_of(control))
        self.subset.draw(code, FALSE, lambda element: element)
        self.kernel = structure.program.kernel(code.block)

    def _sweep(self, code: Code, subset: Subset, control: Latent) -> None:
        structure, arrays = self.structure, [control.array]
        affected, is_local = structure.affected([control]), local_dependents(structure, control) is not None
        sweep = Sweep(code, structure, control, len(self.statistics))
        terms = terms_on(structure.graph, arrays, self.terms)
        probe = sweep.index(sweep.places[0])
        shared = [term for term in terms if not probe or localised(term, arrays, probe) is None]

        def total(terms: Sequence[Term | None]) -> Expr:
            value = code.let(0.0)
            add_terms(code, value, [term for term in terms if term])
            return code.let(or_impossible(value))

        def own(at: Index) -> Expr:
            return total([localised(term, arrays, at) for term in terms if term not in shared])

        current = total(shared)
        with sweep.attempts():
            gain = code.let(0.0)
            with sweep.each() as (turn, at):
                code.add(gain, -own(at))
                sweep.change(turn, at)
                code.add(gain, own(at))
                code.add(gain, subset.follow(code, affected, at if is_local else ()))
            proposed = total(shared)
            accepted = sweep.accept(gain + proposed - current)
            with code.when(accepted):
                code.set(current, proposed)
            with code.when(~accepted), sweep.each(undoing=True) as (turn, at):
                sweep.restore(turn, at)
                subset.follow(code, affected, at if is_local else ())

    def start(self, chain: Chain) -> Transition:
        return _Sweeper(self, chain)

    def describe(self) -> list[tuple[tuple[str, ...], str]]:
        block = names_of(self.linear.latents)
        return [
            (names_of(self.controls), f"reversible jumps with {', '.join(block)} integrated out"),
            (block, "exact joint Gaussian draws of the elements that exist"),
        ]


class _Sweeper(Generated):
    def __init__(self, step: Collapsed, chain: Chain) -> None:
        super().__init__(step.kernel, chain)
        self.step = step

    def notes(self) -> list[str]:
        names = ", ".join(names_of(self.step.linear.latents))
        message = f"{WARNING}Rounding made the Gaussian block of {names} singular, so the models' probabilities may "
        message += "be wrong. Centre and scale the predictors, or use narrower priors."
        return [message] if self.bound.view(self.step.subset.memory)[SINGULAR] else []
