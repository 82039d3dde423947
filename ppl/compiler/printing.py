"""Formulas as a reader would write them, in the model's own names: as `.ppl` text, or as LaTeX."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ppl.graph.code import flat_index
from ppl.graph.distribution import Distribution
from ppl.graph.expr import REDUCTIONS, Expr, const, in_order, is_number, node
from ppl.graph.simplify import conjuncts
from ppl.graph.tensor import Tensor

# How tightly a form binds.
BRANCH, OR, AND, NOT, COMPARE, ADD, MULTIPLY, NEGATE, POWER, ATOM = range(10)
Printed = tuple[str, int]
_MOST_NODES = 400
_ROUTINES = {"spd_inv": "inv", "spd_logdet": "logdet"}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)


class Printer:
    """Writes `.ppl` text. One printer keeps its choice of names for variables across several formulas."""

    SIGNS = {  # noqa: RUF012
        "add": (" + ", ADD), "sub": (" - ", ADD), "mul": (" * ", MULTIPLY), "mul0": (" * ", MULTIPLY),
        "div": (" / ", MULTIPLY), "floordiv": (" // ", MULTIPLY), "mod": (" % ", MULTIPLY), "lt": (" < ", COMPARE),
        "le": (" <= ", COMPARE), "eq": (" == ", COMPARE), "ne": (" != ", COMPARE), "gt": (" > ", COMPARE),
        "ge": (" >= ", COMPARE), "and": (" and ", AND), "or": (" or ", OR),
    }  # fmt: skip
    ELLIPSIS, NEGATION = "...", "not "

    def __init__(self, taken: Sequence[str] = ()) -> None:
        self.taken, self.budget = set(taken), _MOST_NODES
        self.names: dict[Expr, str] = {}  # of variables, and of anything else that has been given one

    def __call__(self, e: Expr) -> str:
        self.budget = _MOST_NODES
        self._name_all(e.free)
        return self.text(e)

    def _name_all(self, variables: frozenset[Expr]) -> None:
        for variable in in_order(variables - self.names.keys()):
            self.names[variable] = self._new_name(variable)

    def _new_name(self, variable: Expr) -> str:
        wishes = [variable.attr, *"ijkmnpqrs", *[f"i{n}" for n in range(len(self.names) + 1)]]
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
        text, own = (
            (self.names[e], ATOM) if e in self.names else self._form(e) if self.budget > 0 else (self.ELLIPSIS, ATOM)
        )
        return self.group(text) if own < tightness else text

    def _form(self, e: Expr) -> Printed:
        op, args = e.op, e.args
        if op == "const":
            return self.number(e.attr), NEGATE if e.attr < 0 else ATOM
        if op == "load":
            return self._load(e), ATOM
        if op in ("detach", "to_int") or (
            op == "select" and args[0].op == "load" and args[0].attr.name.startswith("missing_")
        ):
            return self._form(args[-1]) if args[-1] not in self.names else (self.names[args[-1]], ATOM)
        if op == "not" and args[0].op == "eq":
            op, args = "ne", args[0].args
        elif op in ("lt", "le") and not args[0].free and (args[1].free or args[0].static):
            op, args = {"lt": "gt", "le": "ge"}[op], args[::-1]
        if op in self.SIGNS:
            return self.binary(op, *args)
        if op in ("neg", "not"):
            return (
                ("-" + self.text(args[0], MULTIPLY), ADD)
                if op == "neg"
                else (self.NEGATION + self.text(args[0], NOT), NOT)
            )
        if op in ("pow", "select"):
            return self.power(*args) if op == "pow" else self.branch(*args)
        if op in REDUCTIONS:
            body, tests = args[2], list[Expr]()
            while body.op == "select" and is_number(body.args[2], REDUCTIONS[op]):
                body, tests = body.args[1], tests + conjuncts(body.args[0])
            with self._binding(e.attr):
                return self.reduction(op, e.attr[0], args[0], args[1], body, tests)
        if op == "site":  # a node made only for showing: the log density of a whole site
            return self.call("logpdf", [self.distribution(e.attr.dist), self.tensor(e.attr.value)]), ATOM
        if op == "packed":
            return self.tensor(Tensor(args[:-1], e.attr, args[-1])), ATOM
        if op == "element":
            whole = self.text(args[0])
            return (whole if args[0].attr.name.endswith("logdet") else self.indexed(whole, [self.text(args[1])])), ATOM
        name = _ROUTINES.get(e.attr.name, e.attr.name) if op == "routine" else op
        return self.call(name, [self.text(a) for a in args]), ATOM

    def _load(self, e: Expr) -> str:
        array, index = e.attr, e.args
        if len(index) == 1 and index[0].op == "load" and index[0].attr.name == "slot_" + array.name:
            index = index[0].args
        small = array.size <= 6 and not array.name
        name = re.sub(r"\.0\b", "", str(array.values.tolist())) if small else self.symbol(array.name or "constants")
        return self.indexed(name, [self.text(i) for i in index]) if index else name

    def tensor(self, x: Tensor) -> str:
        body, rank = x.body, x.rank
        if not rank:
            return self.text(body)
        rows = body.op == "load" and body.args[len(body.args) - rank :] == x.axes
        if rows and all(n.bounds == (size, size) for n, size in zip(x.shape, body.attr.shape[-rank:], strict=True)):
            lead = [self.text(i) for i in body.args[:-rank]]
            name = self._load(node("load", (), body.attr, body.kind, body.bounds))
            return self.indexed(name, lead) if lead else name
        if (
            body.op == "element"
            and body.args[0].free.isdisjoint(x.axes)
            and body.args[1] is flat_index(x.axes, x.shape)
        ):
            return self.text(body.args[0])
        with self._binding(x.axes[:1]):
            return self.comprehension(self.tensor(Tensor(x.shape[1:], x.axes[1:], body)), x.axes[0], x.shape[0])

    def distribution(self, dist: Distribution) -> str:
        for value in dist.params.values():
            self._name_all(value.body.free - set(value.axes))
        inner = [
            self.distribution(part)
            for part in [*getattr(dist, "parts", ()), *filter(None, [getattr(dist, "base", None)])]
        ]
        positional = {(slot[0] if isinstance(slot, tuple) else slot).name for slot in dist.PARAMETERS} - {
            "rate",
            "lower",
            "upper",
        }
        positional |= {"lower", "upper"} if not inner else set()
        arguments = []
        for name, value in dist.params.items():
            self.budget = _MOST_NODES
            if not (inner and value.body.known and math.isinf(value.body.low)):
                arguments.append(
                    self.tensor(value) if name in positional else f"{self.word(name)}={self.tensor(value)}"
                )
        return self.call(dist.name, arguments + inner if hasattr(dist, "parts") else inner + arguments)

    def number(self, value: float) -> str:
        return str(value) if isinstance(value, int) else f"{value:.6g}"

    def symbol(self, name: str) -> str:
        return name

    def word(self, name: str) -> str:
        return name

    def group(self, text: str) -> str:
        return f"({text})"

    def indexed(self, name: str, index: list[str]) -> str:
        return f"{name}[{', '.join(index)}]"

    def call(self, name: str, arguments: list[str]) -> str:
        return self.word(name) + self.group(", ".join(arguments))

    def binary(self, op: str, a: Expr, b: Expr) -> Printed:
        sign, level = self.SIGNS[op]
        regroups = op in ("add", "and", "or") or (op in ("mul", "mul0") and b.op in ("mul", "mul0"))
        return self.text(a, level + (level == COMPARE)) + sign + self.text(b, level + (not regroups)), level

    def power(self, base: Expr, exponent: Expr) -> Printed:
        return f"{self.text(base, ATOM)}**{self.text(exponent, NEGATE)}", POWER

    def branch(self, condition: Expr, yes: Expr, no: Expr) -> Printed:
        if is_number(yes, 1) and is_number(no, 0):
            return self.text(condition), BRANCH
        return f"{self.text(yes, OR)} if {self.text(condition, OR)} else {self.text(no)}", BRANCH

    def _range(self, variable: Expr, start: Expr, stop: Expr) -> str:
        ends = [stop] if is_number(start, 0) else [start, stop]
        return f"for {self.text(variable)} in range({', '.join(map(self.text, ends))})"

    def reduction(self, op: str, variable: Expr, start: Expr, stop: Expr, body: Expr, tests: list[Expr]) -> Printed:
        where = " if " + " and ".join(self.text(test, AND) for test in tests) if tests else ""
        return f"{op}({self.text(body)} {self._range(variable, start, stop)}{where})", ATOM

    def comprehension(self, element: str, variable: Expr, stop: Expr) -> str:
        return f"[{element} {self._range(variable, const(0), stop)}]"


class LatexPrinter(Printer):
    SIGNS = Printer.SIGNS | {
        "mul": (r" \, ", MULTIPLY), "mul0": (r" \, ", MULTIPLY), "floordiv": (r" \mathbin{//} ", MULTIPLY),
        "mod": (r" \bmod ", MULTIPLY), "le": (r" \le ", COMPARE), "ge": (r" \ge ", COMPARE), "eq": (" = ", COMPARE),
        "ne": (r" \ne ", COMPARE), "and": (r" \wedge ", AND), "or": (r" \vee ", OR),
    }  # fmt: skip
    ELLIPSIS, NEGATION = r"\ldots ", r"\neg "

    def number(self, value: float) -> str:
        text = super().number(value + 0).replace("inf", r"\infty ")
        return re.sub(r"e([-+]\d+)", lambda found: rf"{{\cdot}}10^{{{int(found[1])}}}", text)

    def word(self, name: str) -> str:
        """Only letters, digits and underscores survive, so a name can never be a command."""
        return r"\mathrm{" + re.sub(r"\W", "-", name).replace("_", r"\_") + "}"

    def symbol(self, name: str) -> str:
        return (
            f"{{\\{name}}}"
            if name in _GREEK.split()
            else name
            if len(name) == 1 and name.isalpha()
            else self.word(name)
        )

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def indexed(self, name: str, index: list[str]) -> str:
        return f"{{{name}}}_{{{', '.join(index)}}}"

    def binary(self, op: str, a: Expr, b: Expr) -> Printed:
        return (rf"\frac{{{self.text(a)}}}{{{self.text(b)}}}", NEGATE) if op == "div" else super().binary(op, a, b)

    def power(self, base: Expr, exponent: Expr) -> Printed:
        return f"{{{self.text(base, ATOM)}}}^{{{self.text(exponent)}}}", POWER

    def branch(self, condition: Expr, yes: Expr, no: Expr) -> Printed:
        if is_number(no, 0):
            return rf"{'' if is_number(yes, 1) else self.text(yes, MULTIPLY)} \, [{self.text(condition)}]", MULTIPLY
        cases = rf"{self.text(yes)} & {self.text(condition)} \\ {self.text(no)} & \text{{otherwise}}"
        return rf"\begin{{cases}} {cases} \end{{cases}}", BRANCH

    def reduction(self, op: str, variable: Expr, start: Expr, stop: Expr, body: Expr, tests: list[Expr]) -> Printed:
        below = r",\; ".join([f"{self.text(variable)} = {self.text(start)}", *map(self.text, tests)])
        return rf"\{op}_{{{below}}}^{{{self.text(stop - 1)}}} {self.text(body, MULTIPLY)}", ADD

    def comprehension(self, element: str, variable: Expr, stop: Expr) -> str:
        return rf"\left[{element}\right]_{{{self.text(variable)} < {self.text(stop)}}}"
