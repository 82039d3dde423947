"""Formulas as LaTeX, in the subset that MathJax and KaTeX render."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ppl.compiler.printing.equations import Equation
from ppl.compiler.printing.text import (
    ADD,
    AND,
    ATOM,
    BRANCH,
    COMPARE,
    MULTIPLY,
    NEGATE,
    OR,
    POWER,
    Clause,
    Printed,
    Printer,
)
from ppl.graph.code import Loop
from ppl.graph.expr import REDUCTIONS, Expr, is_number

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_OPERATORS = {"exp", "log", "sin", "cos", "tan", "tanh"}
_SPELT = {
    "lgamma": r"\log\Gamma",
    "logdet": r"\log\det",
    "normal_cdf": r"\Phi",
    "log_ndtr": r"\log\Phi",
    "minimum": r"\min",
    "maximum": r"\max",
}
_AROUND = {"sqrt": (r"\sqrt{", "}"), "abs": (r"\left|", r"\right|"), "floor": (r"\left\lfloor ", r"\right\rfloor ")}
_AROUND |= {"eye": ("I_{", "}"), "zeros": (r"\mathbf{0}_{", "}"), "ones": (r"\mathbf{1}_{", "}")}
_ESCAPED = {sign: "\\" + sign for sign in "_$%&#{} "} | {"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}"}
_ESCAPED |= {"<": r"{\lt}", ">": r"{\gt}"}  # which a notebook would take for HTML
_RAISED = {"inv": "-1", "transpose": r"\top"}
_LINE = 260  # characters of source


class LatexPrinter(Printer):
    SIGNS = Printer.SIGNS | {
        "mul": (r" \, ", MULTIPLY), "matmul": (r" \, ", MULTIPLY), "dot": (r" \cdot ", MULTIPLY),
        "floordiv": (r" \mathbin{//} ", MULTIPLY), "mod": (r" \bmod ", MULTIPLY), "le": (r" \le ", COMPARE),
        "ge": (r" \ge ", COMPARE), "eq": (" = ", COMPARE), "ne": (r" \ne ", COMPARE), "and": (r" \wedge ", AND),
        "or": (r" \vee ", OR), "hadamard": (r" \odot ", MULTIPLY),
    }  # fmt: skip
    ELLIPSIS, NEGATION = r"\ldots ", r"\neg "

    def equation(self, equation: Equation) -> list[str]:
        left = self(equation.left)
        given = left + r" \mid \mathrm{rest}"
        head = {"~": rf"{given} &\sim", "prior": rf"{left} &\sim", "log p": rf"\log p({given}) &=", "=": f"{left} &="}
        return self.sum_lines(head[equation.relation], self.summands(equation), self.ranges(equation))

    def ranges(self, equation: Equation) -> str:
        frames = [self.range(frame) if isinstance(frame, Loop) else self(frame) for frame in equation.scope]
        return r", \quad " + r",\; ".join(frames) if frames else ""

    def sum_lines(self, head: str, terms: list[str], tail: str = "") -> list[str]:
        lines = [f"{head} {terms[0] if terms else 0}"]
        for term in terms[1:]:
            signed = term if term.startswith("-") else "+ " + term
            if len(lines[-1]) + len(signed) > _LINE:
                lines.append(r"&\quad {}")
            lines[-1] += " " + signed
        return [*lines[:-1], lines[-1] + tail]

    def number(self, value: float) -> str:
        text = re.sub(r"e(-?\d+)", r"{\\cdot}10^{\1}", super().number(value))
        return re.sub(r"^1\{\\cdot\}", "", text).replace("inf", r"\infty ")

    def word(self, name: str) -> str:
        """Every sign is escaped, so a name can never be a command."""
        signs = [c if c.isalnum() else _ESCAPED.get(c, f"{{{c}}}" if c.isprintable() else "?") for c in name]
        return rf"\mathrm{{{''.join(signs)}}}"

    def symbol(self, name: str) -> str:
        def letter(part: str) -> str | None:
            return "\\" + part if part in _GREEK.split() else part if re.fullmatch("[A-Za-z]", part) else None

        split = re.fullmatch(r"([A-Za-z]+)(?:_([A-Za-z0-9]+)|([0-9]))?", name)
        if split is None or (head := letter(split[1])) is None:
            return self.word(name)
        tail = split[2] or split[3]
        return f"{head}_{{{letter(tail) or self.word(tail)}}}" if tail else f"{{{head}}}" if len(head) > 1 else head

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def items(self, items: list[str]) -> str:
        return rf"\left[{', '.join(items)}\right]"

    def indexed(self, name: str, index: list[str]) -> str:
        return f"{{{name}}}_{{{', '.join(index)}}}"

    def call(self, name: str, args: Sequence[Expr], keywords: Sequence[str]) -> Printed:
        if name == "logpdf":
            family, words = args[0].attr
            given = r" \mid " + self.arguments(args[0].args, words) if words else ""
            return r"\log " + self.word(family) + self.group(self.text(args[1]) + given), NEGATE
        if name in _AROUND and len(args) == 1:
            return _AROUND[name][0] + self.text(args[0]) + _AROUND[name][1], ATOM
        if name in _RAISED:
            return f"{{{self.text(args[0], ATOM)}}}^{{{_RAISED[name]}}}", POWER
        if name == "outer":
            return rf"{self.text(args[0], POWER)} \, {{{self.text(args[1], ATOM)}}}^{{\top}}", MULTIPLY
        if name == "solve":
            return rf"{{{self.text(args[0], ATOM)}}}^{{-1}} {self.text(args[1], POWER)}", MULTIPLY
        if name == "log1p":
            inner = self.text(args[0], ADD)
            return r"\log" + self.group("1 " + (inner if inner.startswith("-") else "+ " + inner)), ATOM
        head = "\\" + name if name in _OPERATORS else _SPELT.get(name) or self.word(name)
        return head + self.group(self.arguments(args, keywords)), ATOM

    def binary(self, op: str, a: Expr, b: Expr) -> Printed:
        if op == "div":
            return rf"\frac{{{self.text(a)}}}{{{self.text(b)}}}", NEGATE
        if op == "mul" and b.op in REDUCTIONS:  # a sum reaches to the next plus or minus
            return rf"{self.text(a, MULTIPLY)} {self.text(b)}", ADD
        if op in ("add", "sub") and (b.op in REDUCTIONS or (b.op == "mul" and b.args[1].op in REDUCTIONS)):
            return self.text(a, ADD) + self.SIGNS[op][0] + self.text(b), ADD
        text, level = super().binary(op, a, b)
        return (
            (text, level)
            if op != "mul" or b.op != "const"
            else (self.text(a, level) + r" \cdot " + self.text(b, level), level)
        )

    def power(self, base: Expr, exponent: Expr) -> Printed:
        return f"{{{self.text(base, ATOM)}}}^{{{self.text(exponent)}}}", POWER

    def branch(self, condition: Expr, yes: Expr, no: Expr) -> Printed:
        if is_number(no, 0):
            front = "" if is_number(yes, 1) else self.text(yes, MULTIPLY) + r" \, "
            return rf"{front}\mathbb{{1}}\left[{self.text(condition)}\right]", MULTIPLY
        cases = rf"{self.text(yes)} & {self.text(condition)} \\ {self.text(no)} & \text{{otherwise}}"
        return rf"\begin{{cases}} {cases} \end{{cases}}", BRANCH

    def range(self, loop: Loop) -> str:
        return rf"{self.text(loop.start)} \le {self.names.get(loop.var) or self(loop.var)} < {self.text(loop.stop)}"

    def reduction(self, op: str, body: Expr, clauses: list[Clause]) -> Printed:
        signs = []
        for loop, tests in clauses:
            rows = [f"{self.text(loop.var)} = {self.text(loop.start)}", *map(self.text, tests)]
            below = r"\substack{" + r" \\ ".join(rows) + "}" if tests else rows[0]
            signs.append(rf"\{op}_{{{below}}}^{{{self.text(loop.stop - 1)}}}")
        return f"{' '.join(signs)} {self.text(body, MULTIPLY)}", ADD

    def comprehension(self, element: Expr, loop: Loop) -> str:
        return rf"\left[{self.text(element)}\right]_{{{self.range(loop)}}}"
