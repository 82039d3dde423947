"""Formulas as `.ppl` text."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from ppl.compiler.printing.equations import Equation
from ppl.compiler.printing.nodes import shown
from ppl.graph.code import Loop
from ppl.graph.expr import REDUCTIONS, ZERO, Expr, const, in_order, is_number, walk
from ppl.graph.simplify import conjuncts

# How tightly a form binds.
BRANCH, OR, AND, NOT, COMPARE, ADD, MULTIPLY, NEGATE, POWER, ATOM = range(10)
Printed = tuple[str, int]
Clause = tuple[Loop, list[Expr]]  # of a sum: its range, and the conditions on it
_MOST_NODES, _LONGEST_LITERAL, _LINE = 400, 9, 100


def _without_sign(e: Expr) -> Expr | None:
    """The negative of a product that starts with a minus."""
    if e.op == "neg":
        return e.args[0]
    if e.op == "const":
        return const(-e.attr) if e.attr < 0 else None
    first = _without_sign(e.args[0]) if e.op in ("mul", "div") else None
    return None if first is None else shown(e.op, first, e.args[1])


def _leading_number(e: Expr) -> tuple[Expr, Expr] | None:
    """The number that a product starts with, and the rest."""
    if e.op != "mul" or e.args[0].op == "const":
        return (e.args[0], e.args[1]) if e.op == "mul" else None
    split = _leading_number(e.args[0])
    return None if split is None else (split[0], shown("mul", split[1], e.args[1]))


class Printer:
    """One printer keeps its choice of names for variables across several formulas."""

    SIGNS = {  # noqa: RUF012
        "add": (" + ", ADD), "sub": (" - ", ADD), "mul": (" * ", MULTIPLY), "div": (" / ", MULTIPLY),
        "matmul": (" @ ", MULTIPLY), "dot": (" @ ", MULTIPLY), "floordiv": (" // ", MULTIPLY), "mod": (" % ", MULTIPLY),
        "lt": (" < ", COMPARE), "le": (" <= ", COMPARE), "gt": (" > ", COMPARE), "ge": (" >= ", COMPARE),
        "eq": (" == ", COMPARE), "ne": (" != ", COMPARE), "and": (" and ", AND), "or": (" or ", OR),
        "hadamard": (" * ", MULTIPLY),
    }  # fmt: skip
    ELLIPSIS, NEGATION = "...", "not "

    def __init__(self, taken: Collection[str] = ()) -> None:
        self.taken, self.budget = set(taken), _MOST_NODES
        self.names: dict[Expr, str] = {}  # of variables

    def __call__(self, e: Expr, tightness: int = BRANCH) -> str:
        self.budget = _MOST_NODES
        for variable in in_order(e.free - self.names.keys()):
            self.names[variable] = self._new_name(variable)
        return self.text(e, tightness)

    def equation(self, equation: Equation) -> list[str]:
        left, relation = self(equation.left), equation.relation
        head = {"~": f"{left} | rest ~", "prior": f"{left} ~", "log p": f"log p({left} | rest) =", "=": f"{left} ="}
        return self.sum_lines(head[relation], self.summands(equation), self.ranges(equation))

    def summands(self, equation: Equation) -> list[str]:
        several = len(equation.terms) > 1 or equation.relation == "log p"
        terms = [self(term, ADD if several else BRANCH) for term in equation.terms]
        return terms + [self.word("constant")] * (equation.relation == "log p")

    def ranges(self, equation: Equation) -> str:
        frames = [self.range(f) if isinstance(f, Loop) else "if " + self(f, OR) for f in equation.scope]
        return "  " + " ".join(frames) if frames else ""

    def sum_lines(self, head: str, terms: list[str], tail: str = "") -> list[str]:
        """On one line if it fits, else a term to a line."""
        signed = [f"- {term[1:]}" if term.startswith("-") else f"+ {term}" for term in terms[1:]]
        lines = [f"{head} {terms[0] if terms else 0}", *signed]
        lines[-1] += tail
        if len(line := " ".join(lines)) <= _LINE:
            return [line]
        return [lines[0], *[" " * (len(head) - 1) + line for line in lines[1:]]]

    def _new_name(self, variable: Expr) -> str:
        wishes = [variable.attr, *"ijkmnpqrs", *[f"i{n}" for n in range(len(self.names) + len(self.taken) + 1)]]
        return next(self.symbol(w) for w in wishes if w not in self.taken and self.symbol(w) not in self.names.values())

    @contextmanager
    def _binding(self, variables: Sequence[Expr]) -> Iterator[None]:
        outer = dict(self.names)
        for variable in variables:
            self.names[variable] = self._new_name(variable)
        yield
        self.names = outer

    def text(self, e: Expr, tightness: int = BRANCH) -> str:
        self.budget -= 1
        if e in self.names or self.budget <= 0:
            return self.names.get(e, self.ELLIPSIS)
        text, own = self._form(e)
        return self.group(text) if own < tightness else text

    def _form(self, e: Expr) -> Printed:
        args = e.args
        match e.op:
            case "const":
                return self.number(e.attr), ADD if e.attr < 0 else ATOM
            case "load" | "index":
                name, index = (self._array(e), args) if e.op == "load" else (self.text(args[0], ATOM), args[1:])
                return self.indexed(name, [self.text(i) for i in index]) if index else name, ATOM
            case "slice":
                return ":".join(["" if end is ZERO else self.text(end) for end in args] or ["", ""]), ATOM
            case "none":
                return self.word("None"), ATOM
            case "list":
                return self.items([self.text(a) for a in args]), ATOM
            case "packed":
                with self._binding(e.attr):
                    return self.comprehension(args[1], Loop(e.attr[0], ZERO, args[0])), ATOM
            case "neg":
                return "-" + self.text(args[0], MULTIPLY), ADD
            case "not":
                return self._binary("ne", *args[0].args) if args[0].op == "eq" else self.negation(args[0])
            case "pow":
                return self.power(*args)
            case "select":
                return self.branch(*args)
            case "call":
                return self.call(e.attr[0], args, e.attr[1])
            case op if op in REDUCTIONS:
                return self._reduction(e)
            case op if op in self.SIGNS:
                return self._binary(op, *args)
        return self.call(e.op, args, [""] * len(args))

    def _array(self, e: Expr) -> str:
        array = e.attr
        if array.name or array.size > _LONGEST_LITERAL:
            return self.symbol(array.name or "constants")

        def literal(values: list | float) -> str:
            return self.items([literal(v) for v in values]) if isinstance(values, list) else self.number(values)

        return literal(array.values.tolist())

    def _binary(self, op: str, a: Expr, b: Expr) -> Printed:
        if op in ("lt", "le", "eq", "ne") and not a.free and (b.free or a.static):
            op, a, b = {"lt": "gt", "le": "ge"}.get(op, op), b, a
        if op == "add" and b.op == "const" and b.attr > 0 and any(part.op in REDUCTIONS for part in walk(a)):
            a, b = b, a
        if op in ("add", "sub") and (positive := _without_sign(b)) is not None:
            op, b = "sub" if op == "add" else "add", positive
        if op == "mul" and (split := _leading_number(a)) is not None:
            a, b = split[0], shown("mul", split[1], b)
        if op == "mul" and a.op == "const" and 0 < abs(a.attr) < 1:  # 0.5 * N is N / 2
            exact = math.isclose(float(f"{1 / a.attr:.6g}"), 1 / a.attr, rel_tol=1e-12)
            if exact and len(f"{abs(1 / a.attr):.6g}") < len(f"{abs(a.attr):.6g}") - 1 and b.op != "div":
                text, level = self.binary("div", b, const(abs(1 / a.attr)))
                return (text, level) if a.attr > 0 else ("-" + text, ADD)
        if op == "mul" and a.op == "const" and a.attr < 0:
            return "-" + self.binary(op, const(-a.attr), b)[0], ADD
        if op in ("mul", "div") and (positive := _without_sign(a)) is not None:
            return "-" + self._binary(op, positive, b)[0], ADD
        return self.binary(op, a, b)

    def _reduction(self, e: Expr) -> Printed:
        op, clauses = e.op, list[Clause]()
        while e.op == op:
            clauses.append((Loop(e.attr[0], e.args[0], e.args[1]), []))
            e = e.args[2]
            while e.op == "select" and any(is_number(side, REDUCTIONS[op]) for side in e.args[1:]):
                taken = is_number(e.args[2], REDUCTIONS[op])
                clauses[-1][1].extend(conjuncts(e.args[0] if taken else ~e.args[0]))
                e = e.args[1 if taken else 2]
        with self._binding([loop.var for loop, _ in clauses]):
            return self.reduction(op, e, clauses)

    def number(self, value: float) -> str:
        return str(int(value)) if isinstance(value, int) else re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.6g}")

    def symbol(self, name: str) -> str:
        return name

    def word(self, name: str) -> str:
        return name

    def group(self, text: str) -> str:
        return f"({text})"

    def items(self, items: list[str]) -> str:
        return f"[{', '.join(items)}]"

    def indexed(self, name: str, index: list[str]) -> str:
        return f"{name}[{', '.join(index)}]"

    def arguments(self, args: Sequence[Expr], keywords: Sequence[str]) -> str:
        pairs = zip(keywords, args, strict=True)
        return ", ".join(f"{self.word(word)}={self.text(arg)}" if word else self.text(arg) for word, arg in pairs)

    def call(self, name: str, args: Sequence[Expr], keywords: Sequence[str]) -> Printed:
        return self.word(name) + self.group(self.arguments(args, keywords)), ATOM

    def negation(self, e: Expr) -> Printed:
        return self.NEGATION + self.text(e, NOT), NOT

    def binary(self, op: str, a: Expr, b: Expr) -> Printed:
        sign, level = self.SIGNS[op]
        first = b
        while first.op in ("mul", "div"):
            first = first.args[0]
        regroups = op in ("add", "and", "or") or (op == "mul" and b.op in ("mul", "div") and first.op not in self.SIGNS)
        return self.text(a, level + (level == COMPARE)) + sign + self.text(b, level + (not regroups)), level

    def power(self, base: Expr, exponent: Expr) -> Printed:
        return f"{self.text(base, ATOM)}**{self.text(exponent, NEGATE)}", POWER

    def branch(self, condition: Expr, yes: Expr, no: Expr) -> Printed:
        if is_number(yes, 1) and is_number(no, 0):
            return self.text(condition), BRANCH
        return f"{self.text(yes, OR)} if {self.text(condition, OR)} else {self.text(no)}", BRANCH

    def range(self, loop: Loop) -> str:
        ends = [loop.stop] if is_number(loop.start, 0) else [loop.start, loop.stop]
        return f"for {self.names.get(loop.var) or self(loop.var)} in range({', '.join(map(self.text, ends))})"

    def reduction(self, op: str, body: Expr, clauses: list[Clause]) -> Printed:
        words = [self.text(body)]
        for loop, tests in clauses:
            words += [self.range(loop), *["if " + " and ".join(self.text(test, AND) for test in tests)] * bool(tests)]
        return f"{op}({' '.join(words)})", ATOM

    def comprehension(self, element: Expr, loop: Loop) -> str:
        return f"[{self.text(element)} {self.range(loop)}]"
