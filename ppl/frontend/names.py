"""What can be checked in a `.ppl` file without its data: that each name, call and statement could make sense."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from ppl.distributions import FAMILIES
from ppl.errors import Error, did_you_mean, located
from ppl.frontend import habits
from ppl.frontend.syntax import Source
from ppl.graph import functions
from ppl.graph.distribution import Distribution
from ppl.graph.tensor import Tensor, as_tensor


def logpdf(distribution: Any, value: Any) -> Tensor:
    if not isinstance(distribution, Distribution):
        raise Error("logpdf needs a distribution first", hint="The form is logpdf(Normal(0, 1), x).")
    return distribution.log_densities(as_tensor(value))


TYPES = ("real", "int", "label")
WORDS = {"True": Tensor.scalar(True), "False": Tensor.scalar(False), **functions.CONSTANTS}
BUILT_IN: dict[str, Callable[..., Any]] = {**functions.FUNCTIONS, **FAMILIES, "logpdf": logpdf}


def unknown_name(name: str, known: Iterable[str]) -> Error:
    hint = did_you_mean(name, [*known, *WORDS], f"If it is an input, declare it: data {name}: real")
    return Error(f"unknown name '{name}'", hint=habits.for_characters(name) or hint)


def bind_call(name: str, args: list[Any], named: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a built-in function, by its parameters' names."""
    signature = inspect.signature(BUILT_IN[name])
    usage = f"The form is {name}({', '.join(signature.parameters)})."
    for keyword in named:
        if keyword not in signature.parameters:
            raise Error(f"{name} has no parameter '{keyword}'", hint=did_you_mean(keyword, signature.parameters, usage))
    if name in ("min", "max") and len(args) > 1:
        raise Error(f"{name} takes one array", hint=f"To compare two values, use {name}imum(a, b).")
    try:
        return dict(signature.bind(*args, **named).arguments)
    except TypeError as error:
        raise Error(f"{name}: {error}", hint=usage) from None


def root(target: Any) -> Any:
    while target.data == "index":
        target = target.children[0]
    return target


def _bound_by(node: Any) -> Iterator[str]:
    children = node.children
    if node.data == "declaration":
        sizes = [dim.children[0] for dim in getattr(children[2], "children", ()) if dim.data == "name"]
        yield from (name for name in (children[0], children[3], *sizes) if name)
    elif node.data in ("sample", "assign") and root(children[0]).data == "name":
        yield root(children[0]).children[0]
    elif node.data in ("for_loop", "definition", "parameters"):
        yield from children if node.data == "parameters" else children[:1]
    elif node.data in ("comprehension", "generator"):
        yield children[1]


class _Checker:
    """Each method named after a rule of the grammar checks that rule's node."""

    def __init__(self, source: Source, nodes: list[Any], supplied: Collection[str]) -> None:
        self.source = source
        self.bound = {str(name) for node in nodes for name in _bound_by(node)} | set(supplied)
        self.helpers = {str(node.children[0]) for node in nodes if node.data == "definition"} | set(supplied)
        self.allowed: set[int] = set()  # nodes that are legal only where their parent has put them

    def start(self, *statements: Any) -> None:
        self.allowed.update(id(s) for s in statements if s.data in ("declaration", "definition"))

    def visit(self, node: Any) -> None:
        misplaced = {
            "declaration": "data must be declared outside loops and branches",
            "definition": "a def must be outside loops and branches",
            "give_back": "`return` belongs at the end of a def",
        }
        if node.data in misplaced and id(node) not in self.allowed:
            raise Error(misplaced[node.data])
        if hasattr(self, node.data) and not (node.data in ("name", "call") and id(node) in self.allowed):
            getattr(self, node.data)(*node.children)

    def declaration(self, name: str, type_name: Any, sizes: Any, count: Any, default: Any) -> None:
        if type_name not in TYPES:
            hint = did_you_mean(type_name, TYPES, "The types are real, int and label, as in `data y: real[N]`.")
            raise Error(f"unknown type '{type_name}'", self.source.span(type_name), hint)
        if count is not None and type_name != "label":
            raise Error("only a label has `of`", hint=f"The form is `data {name}: label[N] of J`.")

    def definition(self, name: str, parameters: Any, body: Any) -> None:
        *steps, last = body.children
        wrong = [s for s in steps if s.data != "assign" or s.children[0].data != "name"]
        for statement in wrong + [last] * (last.data != "give_back"):
            raise Error("a def holds assignments to plain names, then one `return`", self.source.span(statement))
        self.allowed.add(id(last))

    def parameters(self, *names: str) -> None:
        if len(set(names)) < len(names):
            raise Error("two parameters of this def have one name")

    def sample(self, target: Any, _: Any) -> None:
        hints = {
            "attribute": "A name cannot hold a dot; use an underscore.",
            "call": "Apply the inverse on the right, as in p[i] = expit(...).",
        }
        if root(target).data != "name":
            message = "the left side must be a name, with or without an index"
            raise Error(message, self.source.span(target), hints.get(root(target).data))

    assign = sample

    def for_loop(self, _: str, iterable: Any, *rest: Any) -> None:
        callee, *arguments = iterable.children
        if iterable.data != "call" or callee.children[0] != "range" or not 1 <= len(arguments) <= 3:
            hint = "To loop over an array, write `for i in range(len(x)):`."
            raise Error("a loop runs over range(stop) or range(start, stop)", self.source.span(iterable), hint)
        if any(argument.data in ("keyword", "generator") for argument in arguments):
            raise Error("range takes plain arguments", self.source.span(iterable))
        self.allowed.update((id(iterable), id(callee)))

    def comprehension(self, _: Any, *rest: Any) -> None:
        self.for_loop(*rest)

    generator = comprehension

    def index(self, _: Any, *parts: Any) -> None:
        self.allowed.update(id(part) for part in parts if part.data == "name" and part.children[0] == "None")

    def attribute(self, _: Any, name: str) -> None:
        if name != "T":
            hint = did_you_mean(name, functions.FUNCTIONS, "The length of an array is len(x).")
            raise Error(f"'.{name}' is not part of the language: functions are called by their bare names", hint=hint)

    def name(self, name: str) -> None:
        # A proposal reads the chain's state by such names, which its kernel supplies.
        if name not in self.bound and name not in WORDS and name not in BUILT_IN and not name.startswith("current_"):
            raise unknown_name(name, [*self.bound, *[f"current_{other}" for other in self.bound if "_" in name]])

    def call(self, callee: Any, *arguments: Any) -> None:
        name, named = str(callee.children[0]), {}
        self.allowed.add(id(callee))
        if name not in BUILT_IN and name not in self.helpers:
            hint = habits.for_call(name) or did_you_mean(name, [*BUILT_IN, *self.helpers])
            is_family = name[0].isupper() or any(f"{family}" in (hint or "") for family in FAMILIES)
            raise Error(
                f"unknown {'distribution' if is_family else 'function'} '{name}'", self.source.span(callee), hint
            )
        for argument in arguments:
            if argument.data == "keyword" and argument.children[0] not in named:
                named[str(argument.children[0])] = argument
            elif named:
                raise Error("a keyword argument comes once, after the plain ones", self.source.span(argument))
        plain = list(arguments[: len(arguments) - len(named)])
        if name in self.helpers:
            return
        if name not in FAMILIES:
            bind_call(name, plain, named)
        elif FAMILIES[name].__init__ is Distribution.__init__:
            FAMILIES[name].bind_arguments(plain, named)
        for keyword in {"self", "cls"} & set(named):  # Python's own, which a family could not refuse by itself
            raise Error(f"{name} has no parameter '{keyword}'")


def check_names(source: Source, tree: Any, supplied: Collection[str]) -> None:
    """Raises the first error that no data could mend, even in a branch that these data never take."""
    nodes = list(tree.iter_subtrees_topdown())
    checker = _Checker(source, nodes, supplied)
    for node in nodes:
        with located(None if node.meta.empty else source.span(node)):
            checker.visit(node)
