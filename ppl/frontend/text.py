"""A `.ppl` file as a model: its statements, replayed into the builder."""

from __future__ import annotations

import codecs
import os
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ppl.errors import Error
from ppl.frontend.caller import source_of
from ppl.frontend.declarations import Declarations
from ppl.frontend.expressions import Expressions, Helper, Local, as_number
from ppl.frontend.model import Model
from ppl.frontend.names import check_names, root
from ppl.frontend.syntax import Source, too_long
from ppl.graph import limits
from ppl.graph.builder import Builder
from ppl.graph.code import loops_in
from ppl.graph.distribution import Distribution
from ppl.graph.expr import FALSE, TRUE, Expr
from ppl.graph.indexing import Key
from ppl.graph.scalar import select
from ppl.graph.tensor import Tensor, elementwise


class TextModel(Model):
    _to_observe = "declare `data {name}: ...`"

    def __init__(self, text: str, file: str, functions: Mapping[str, Any] | None = None) -> None:
        self._source, self._functions = Source(text, file), _checked(functions)
        self._tree = self._source.parse()
        check_names(self._source, self._tree, self._functions)
        self.name = Path(file).stem
        self.source = self._source.text + "".join(_as_comment(*item) for item in self._functions.items())

    def _record(self, builder: Builder, data: Mapping[str, Any]) -> None:
        Statements(self._source, builder, self._functions, self._tree, data).block(*self._tree.children)

    def __reduce__(self) -> tuple[Any, ...]:
        return TextModel, (self._source.text, self._source.file, self._functions)


def _checked(functions: Any) -> dict[str, Any]:
    if functions is not None and not isinstance(functions, Mapping):
        raise Error(f"functions= must map names to functions, but it is a {type(functions).__name__}")
    for name, value in (functions or {}).items():
        if not (isinstance(name, str) and name.isidentifier() and callable(value)):
            raise Error(f"functions= must map names to functions, but it maps {name!r} to a {type(value).__name__}")
    return dict(functions or {})


def _as_comment(name: str, function: Any) -> str:
    """A supplied function is part of the model, so whatever shows or compares the source must see it."""
    return f"\n# {name} is supplied from Python:\n" + textwrap.indent(source_of(function), "#   ")


def parse(text: str, *, functions: Mapping[str, Any] | None = None) -> Model:
    """A model from its source text, with its syntax and names checked. `functions` is as for `load`."""
    if not isinstance(text, str):
        raise Error(f"parse takes the text of a model, but got {type(text).__name__}", hint="For a file, use ppl.load.")
    return TextModel(textwrap.dedent(text.replace("\r\n", "\n")), "<model>", functions)


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Any] | None = None) -> Model:
    """A model from a `.ppl` file, with its syntax and names checked.

    The file may call the Python `functions`, by their names there, and no other Python. Each returns
    a value or a distribution.
    """
    if not isinstance(path, str | os.PathLike):
        raise Error(f"load takes the path of a .ppl file, but got {type(path).__name__}")
    try:
        with open(path, "rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        hint = "For the text of a model, use ppl.parse." if "~" in str(path)[1:] else None
        raise Error(f"cannot read the model {path}: {getattr(error, 'strerror', error)}", hint=hint) from None
    if len(raw) > limits.FILE_BYTES:
        raise too_long(str(path))
    text = _decoded(raw, str(path))
    if not text.strip():
        raise Error(f"the model {path} is empty")
    return TextModel(text, str(path), functions)


def _decoded(raw: bytes, file: str) -> str:
    """UTF-8, or UTF-16 with its mark. Other encodings can only be guessed, so only a comment may hold one."""
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    source = Source(raw.decode(encoding, errors="replace"), file)
    for number, line in enumerate(source.lines, 1):
        if found := re.match("[^#]*?([\ufffd\0])", line):
            raise Error("this file is not UTF-8 text", source.at(number, *found.span(1)), "Save it as UTF-8.")
    return source.text


def _definitions(node: Any, in_loop: bool = False) -> Iterator[tuple[str, Any]]:
    """The statements that define names of the whole model, by name."""
    if node.data == "declaration":
        yield str(node.children[0]), node
    elif node.data in ("sample", "assign"):
        target = node.children[0]
        if root(target).data == "name" and not (in_loop and node.data == "assign" and target.data == "name"):
            yield str(root(target).children[0]), node
    elif node.data in ("start", "block", "for_loop", "if_chain"):
        for child in node.children:
            if hasattr(child, "data"):
                yield from _definitions(child, in_loop or node.data == "for_loop")


class Statements(Expressions):
    def __init__(
        self, source: Source, builder: Builder, functions: Mapping[str, Any], tree: Any, data: Mapping[str, Any]
    ) -> None:
        super().__init__(source, builder, functions)
        found = list(_definitions(tree))
        self.defined_on = {name: node.meta.line for name, node in reversed(found)}
        self.random = {name for name, node in found if node.data == "sample"}
        self.declarations = Declarations(
            self, data, [node for _, node in found if node.data == "declaration"], self.random
        )

    def block(self, *statements: Any) -> None:
        for statement in statements:
            self.run(statement)

    def declaration(self, *parts: Any) -> None:
        self.declarations.declare(*parts)

    def _target(self, node: Any) -> tuple[str, Key]:
        if node.data == "name":
            name = str(node.children[0])
            if name in self.globals or (name in self.locals and self.locals[name].defined is TRUE):
                raise Error(f"{name} is defined twice", hint=self._twice_hint(name))
            return name, ()
        name, outer = self._target(node.children[0])
        if not all(isinstance(part, Tensor) and not part.rank for part in outer):
            raise Error(f"write the whole index in one bracket, as in {name}[i, j]", self.source.span(node))
        return name, [*outer, *self.key(node.children[1:])]

    def _twice_hint(self, name: str) -> str | None:
        if isinstance(self.globals.get(name), Tensor):
            return f"{name} is already a size, read from the shape of the data."
        return "A value cannot be updated. Use sum(...) for a total, or an array for a recurrence."

    def sample(self, target: Any, right: Any) -> None:
        if right.data == "conditional":  # a choice between distributions is a branch
            yes, test, no = right.children
            self._branches(test, lambda: self.sample(target, yes), lambda: self.sample(target, no))
            return
        name, key = self._target(target)
        dist = self.run(right)
        if not isinstance(dist, Distribution):
            raise Error("the right side of ~ must be a distribution", self.source.span(right), "For a value, use =.")
        self.builder.sample(name, key, dist)

    def assign(self, target: Any, right: Any) -> None:
        name, key = self._target(target)
        value = self.run(right)
        if not key and loops_in(self.builder.scope):
            if name in self.builder.variables:
                raise Error(f"{name} is defined twice", hint=self._twice_hint(name))
            self.locals[name] = Local(value)
        elif (
            isinstance(value, Distribution)
            and not key
            and not self.builder.scope
            and name not in self.builder.variables
        ):
            self.globals[name] = value
        else:
            self.builder.assign(name, key, as_number(value))

    def factor(self, value: Any) -> None:
        self.builder.factor(self.tensor(value))

    def require(self, condition: Any) -> None:
        self.builder.require(self.tensor(condition))

    def for_loop(self, name: str, iterable: Any, body: Any) -> None:
        with self.passes(name, iterable):
            self.block(*body.children)

    def if_chain(self, test: Any, body: Any, otherwise: Any) -> None:
        self._branches(test, lambda: self.run(body), lambda: otherwise and self.run(otherwise))

    def _branches(self, test: Any, yes: Callable[[], object], no: Callable[[], object]) -> None:
        condition, before, after = self.condition(test), self.locals, []
        for guard, side in ((condition, yes), (~condition, no)):
            self.locals = dict(before)
            if not (guard.known and not guard.low):
                with self.builder.branch(TRUE if guard.known else guard):
                    side()
            after.append(self.locals)
        self.locals = {name: _merge(condition, after[0].get(name), after[1].get(name)) for name in after[0] | after[1]}

    def definition(self, name: str, parameters: Any, body: Any) -> None:
        if name in self.globals or name in self.builder.variables:
            raise Error(f"{name} is defined twice")
        self.globals[str(name)] = Helper(
            str(name), [str(p) for p in getattr(parameters, "children", ())], body.children
        )


def _merge(condition: Expr, yes: Local | None, no: Local | None) -> Local:
    """A local after a branch."""
    defined = select(condition, yes.defined if yes else FALSE, no.defined if no else FALSE)
    if yes is None or no is None or yes is no or condition.known:
        kept = (yes or no) if not condition.known or condition.low else (no or yes)
        assert kept is not None
        return Local(kept.value, defined)
    return Local(elementwise("select", Tensor.scalar(condition), as_number(yes.value), as_number(no.value)), defined)
