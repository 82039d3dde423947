"""The compiler showing its work: the log joint, each latent's blanket and conditional, and the plan."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from ppl.compiler.conditionals.update import Update
from ppl.compiler.parts import Part
from ppl.compiler.printing.equations import Equations
from ppl.compiler.printing.latex import LatexPrinter
from ppl.compiler.printing.text import ADD, Printer
from ppl.compiler.structure import dot, markov_blankets
from ppl.errors import Error
from ppl.graph.expr import walk
from ppl.graph.model import Latent, Site
from ppl.inference.plan import problem_of
from ppl.inference.program import Program

FORMATS = ("text", "latex", "dot")
_MOST_LINES, _MOST_LATENTS, _LONGEST_TERM = 40, 100, 80  # a loop in Python can make thousands of statements


class Explanation(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class LatexExplanation(Explanation):
    def _repr_latex_(self) -> str:
        return f"$${self}$$"


class Explainer:
    def __init__(self, program: Program, printer: type[Printer]) -> None:
        self.program, self.equations = program, Equations(program.graph)
        self.printer = lambda: printer(self.equations.taken)

    def log_joint(self, head: str) -> tuple[list[str], list[str]]:
        """Its lines, and those that define the deterministic values in it."""
        terms = list(itertools.islice(self.equations.log_joint(), _MOST_LINES + 1))
        texts = [self.printer()(term, ADD) for term in terms[:_MOST_LINES]]
        texts += [self.printer().ELLIPSIS] * (len(terms) > _MOST_LINES)
        definitions = self.equations.definitions(terms)[:_MOST_LINES]
        return self.printer().sum_lines(head, texts), [line for e in definitions for line in self.printer().equation(e)]

    def conditional(self, update: Update) -> list[str]:
        lines, printer = [], self.printer()
        for equation in self.equations.conditional(update):
            printer = printer if equation.relation == "=" else self.printer()
            lines += printer.equation(equation)
        return lines[:_MOST_LINES] + [printer.ELLIPSIS] * (len(lines) > _MOST_LINES)

    def _mention(self, update: Update, part: Part) -> str:
        source, text = part.source, self.printer()(self.equations.term(update, part))
        what = f"the {'condition' if part.required else 'term'} {text}"
        if (len(text) > _LONGEST_TERM or any(e.op == "detach" for e in walk(part.core))) and isinstance(source, Site):
            what = f"the {source.dist.name} density of {source.name}"
        return what + (f" on line {source.span.line}" if source.span else "")

    def obstacle(self, update: Update) -> str:
        if update.blanket.hidden_by:
            return f"it acts through the recurrence {', '.join(update.blanket.hidden_by)}"
        if update.obstacle is None:
            discrete = update.blanket.latents[0].discrete
            return "it has too many values to weigh them all" if discrete else "no conjugate family has its support"
        if update.rival is None:
            return f"{self._mention(update, update.obstacle)} does not fit"
        return f"no family has both {self._mention(update, update.rival)} and {self._mention(update, update.obstacle)}"

    def samplers(self) -> dict[str, str]:
        """How `gibbs` updates each latent."""
        if self.program.graph.varying:
            return {}
        problem, found = problem_of(self.program), dict[str, str]()
        try:
            steps = problem.cycle(problem.gibbs(problem.names)).describe()
        except Error as error:
            return dict.fromkeys(self.program.graph.latents, f"cannot run: {error.message}")
        for names, how in steps:
            for name in names:
                others = [other for other in names if other != name]
                own = how + (f" (with {', '.join(others)})" if others else "")
                found[name] = f"{found[name]}; then {own}" if name in found else own
        return found

    def _heading(self, latent: Latent) -> str:
        output = latent.output
        shape = f"[{', '.join(str(d or n) for d, n in zip(output.dims, output.shape, strict=True))}]"
        remark = f" ({len(latent.slots):,} missing)" if latent.imputed else " (may not exist)" * output.varying
        return latent.name + shape * bool(output.shape) + remark

    def _latents(self) -> Iterator[tuple[Latent, Update | None]]:
        for name, latent in itertools.islice(self.program.graph.latents.items(), _MOST_LATENTS):
            yield latent, self.equations.update(name)

    def derivation(self) -> list[str]:
        blankets, samplers = markov_blankets(self.program.graph), self.samplers()
        lines, definitions = self.log_joint("log joint =")
        lines += [("      " if number else "where ") + line for number, line in enumerate(definitions)]
        for latent, update in self._latents():
            about = [f"Markov blanket: {', '.join(sorted(blankets[latent.name])) or 'empty'}"]
            if update:
                about += self.conditional(update)
                about += [] if update.exact else [f"No closed form: {self.obstacle(update)}"]
            about += [f"Gibbs sampler: {samplers[latent.name]}"] if latent.name in samplers else []
            lines += ["", self._heading(latent), *["  " + line for line in about]]
        if (more := len(self.program.graph.latents) - _MOST_LATENTS) > 0:
            lines += ["", f"... and {more:,} more latents"]
        return lines

    def text(self) -> str:
        return "\n".join([*self.derivation(), "", 'The plan of method="auto"', *["  " + line for line in self.plan()]])

    def plan(self) -> list[str]:
        from ppl.inference.planning.auto import plan_of

        try:
            return plan_of(self.program).lines() or ["There is nothing to sample."]
        except Error as error:
            return [f"There is none: {error.message}."]

    def aligned(self) -> str:
        rows, definitions = self.log_joint(r"\log p &=")
        rows += definitions + [row for _, update in self._latents() if update for row in self.conditional(update)]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def explain(program: Program, form: str) -> Explanation:
    if form == "dot":
        return Explanation(dot(program.graph))
    if form == "latex":
        return LatexExplanation(Explainer(program, LatexPrinter).aligned())
    return Explanation(Explainer(program, Printer).text())
