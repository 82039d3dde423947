"""The compiler showing its work: the log joint, each latent's blanket and conditional, and the plan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ppl.compiler.algebra import tidy
from ppl.compiler.conditionals.choose import Chooser, single
from ppl.compiler.conditionals.elementwise import Elementwise
from ppl.compiler.conditionals.update import Update
from ppl.compiler.parts import summed
from ppl.compiler.printing import LatexPrinter, Printer
from ppl.compiler.structure import dot, markov_blankets
from ppl.compiler.terms import terms_of
from ppl.errors import Error
from ppl.graph.code import loops_in
from ppl.graph.expr import Kind, in_order, node
from ppl.graph.intervals import ANYTHING
from ppl.graph.model import Factor, Latent, Require, Site
from ppl.graph.scalar import total
from ppl.graph.tensor import Tensor
from ppl.inference.program import Program

FORMATS = ("text", "latex", "dot")
_MOST_STATEMENTS = 40


class Explanation(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class LatexExplanation(Explanation):
    def _repr_latex_(self) -> str:
        return f"$${self}$$"


@dataclass(frozen=True)
class _Line:
    left: str
    relation: str  # "~" or "="
    right: str


class Explainer:
    def __init__(self, program: Program, latex: bool) -> None:
        self.program, self.graph, self.latex = program, program.graph, latex
        self.chooser = Chooser(self.graph, program.terms)
        self.given_rest = r" \mid \mathrm{rest}" if latex else " | rest"

    def printer(self) -> Printer:
        return (LatexPrinter if self.latex else Printer)([*self.graph.outputs, *self.graph.data])

    def log_joint(self) -> Iterator[str]:
        statements = [s for s in self.graph.statements if isinstance(s, Site | Factor | Require)]
        for s in statements[:_MOST_STATEMENTS]:
            printer = self.printer()
            if isinstance(s, Site):
                value = node("site", tuple(loop.var for loop in loops_in(s.scope)), s, Kind.REAL, ANYTHING)
            else:
                value = total(term.log_value for term in terms_of([s]))
            yield printer(summed(s.scope, value))
        if len(statements) > _MOST_STATEMENTS:
            yield self.printer().ELLIPSIS

    def alone(self, latent: Latent) -> Update | None:
        try:
            return single(self.chooser.blanket([latent])) if len(latent.slots) else None
        except Error:
            return None

    def conditional(self, update: Update) -> Iterator[_Line]:
        for formula in update.formulas():
            printer, dist = self.printer(), formula.distribution
            event = formula.element.args[len(formula.element.args) - len(dist.event_shape) :]
            for variable in in_order(formula.element.free - set(event)):
                printer(variable)
            left = printer.tensor(Tensor(dist.event_shape, event, formula.element))
            precision = getattr(dist, "base", dist).params.get("prec")
            short = None
            if precision and not precision.rank and len(spelt := printer(precision.body)) > 20:
                short = printer.names[precision.body] = printer.symbol("precision")
            yield _Line(left + self.given_rest, "~", printer.distribution(dist))
            if short:
                yield _Line(short, "=", spelt)
        if not update.formulas() and isinstance(update, Elementwise) and not update.blanket.hidden_by:
            printer = self.printer()
            printer.names[update.x] = name = printer(update.current)
            sums = [summed(view.scope, total(part.log_value for part in view.parts)) for view in update.element.views]
            left = printer.word("log") + (r"\, p" if self.latex else " p") + printer.group(name + self.given_rest)
            yield _Line(left, "=", printer(tidy(total(sums))) + " + " + printer.word("constant"))

    def obstacle(self, update: Update) -> str | None:
        if update.exact:
            return None
        if update.blanket.hidden_by:
            return f"it acts through the recurrence {', '.join(update.blanket.hidden_by)}"
        part = update.obstacle
        if part is None:
            return "it has too many values to weigh them all"
        printer = self.printer()
        if isinstance(update, Elementwise):
            printer.names[update.x] = printer(update.current)
        span = part.source.span
        place = f" (line {span.line}: {span.text.strip()})" if span else ""
        return f"the {'condition' if part.required else 'term'} {printer(tidy(part.core))} does not fit{place}"

    def samplers(self) -> dict[str, str]:
        """How `gibbs` updates each latent."""
        names = [name for name in self.graph.latents if not self.graph.varying]
        try:
            updates = self.chooser.updates(names)
        except Error as error:
            return dict.fromkeys(names, f"cannot run: {error.message}")
        found: dict[str, str] = {}
        for update in updates:
            for name in update.names:
                others = [other for other in update.names if other != name]
                how = update.how + (f" (with {', '.join(others)})" if others else "")
                found[name] = f"{found[name]}; then {how}" if name in found else how
        return found

    def text(self) -> str:
        blankets, samplers = markov_blankets(self.graph), self.samplers()
        lines = ["log joint = " + ("\n          + ".join(self.log_joint()) or "0")]
        for name, latent in self.graph.latents.items():
            shape = f"[{', '.join(str(d or n) for d, n in zip(latent.output.dims, latent.output.shape, strict=True))}]"
            remark = (
                f" ({len(latent.slots):,} missing)" if latent.imputed else " (may not exist)" * latent.output.varying
            )
            lines += ["", name + shape * bool(latent.output.shape) + remark]
            lines.append(f"  Markov blanket: {', '.join(sorted(blankets[name])) or 'empty'}")
            if update := self.alone(latent):
                lines += [f"  {line.left} {line.relation} {line.right}" for line in self.conditional(update)]
                lines += [f"  No closed form: {why}"] if (why := self.obstacle(update)) else []
            lines += [f"  Gibbs sampler: {samplers[name]}"] if name in samplers else []
        return "\n".join([*lines, "", 'The plan of method="auto"', *["  " + line for line in self.plan()]])

    def plan(self) -> list[str]:
        from ppl.inference.auto import plan_of

        try:
            return plan_of(self.program).lines()
        except Error as error:
            return [f"There is none: {error.message}."]

    def aligned(self) -> str:
        rows = [r"\log p &= " + (r" \\ &\quad + ".join(self.log_joint()) or "0")]
        for update in filter(None, map(self.alone, self.graph.latents.values())):
            signs = {"~": r"\sim", "=": "="}
            rows += [f"{line.left} &{signs[line.relation]} {line.right}" for line in self.conditional(update)]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def explain(program: Program, form: str) -> Explanation:
    if form == "dot":
        return Explanation(dot(program.graph))
    return (
        LatexExplanation(Explainer(program, True).aligned())
        if form == "latex"
        else Explanation(Explainer(program, False).text())
    )
