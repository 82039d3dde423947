"""Text to a parse tree, with syntax errors that say what was probably meant."""

import functools
import io
import re
import sys
import threading
from pathlib import Path
from typing import Any

from ppl.errors import Error, Span
from ppl.frontend import habits
from ppl.graph import limits
from ppl.runtime import cache

_TOKEN_WORDS = {
    "_NEWLINE": "the end of the line",
    "$END": "the end of the file",
    "_INDENT": "an indent",
    "_DEDENT": "the end of the block",
}
_parsing = threading.Lock()  # the indenter keeps state


@functools.cache
def _parser() -> Any:
    import lark

    from ppl.frontend.indenter import Indenter

    # A wheel has the grammar beside this file; a checkout has it at the top.
    places = (Path(__file__).with_name("ppl.lark"), Path(__file__).parents[2] / "grammar" / "ppl.lark")
    grammar = next(place for place in places if place.exists()).read_text(encoding="utf-8")
    options = {"parser": "lalr", "propagate_positions": True, "maybe_placeholders": True}
    path = cache.place("grammar", grammar, str(options), lark.__version__, sys.version)
    if saved := cache.read(path):
        return lark.Lark.load(io.BytesIO(saved))
    parser, tables = lark.Lark(grammar, postlex=Indenter(), **options), io.BytesIO()
    parser.save(tables)
    cache.write(path, tables.getvalue())
    return parser


def too_long(file: str) -> Error:
    return Error(f"{file} is longer than the limit of {limits.FILE_BYTES:,} bytes", hint="Pass numbers as data.")


class Source:
    def __init__(self, text: str, file: str) -> None:
        self.text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        if len(self.text) > limits.FILE_BYTES:
            raise too_long(file)
        self.file, self.lines = file, self.text.split("\n")

    def at(self, line: int, start: int = 0, end: int = 0) -> Span:
        line = min(max(line, 1), len(self.lines))
        return Span(self.file, line, self.lines[line - 1], start, end)

    def span(self, node: Any) -> Span:
        meta = getattr(node, "meta", node)
        return self.at(meta.line, meta.column - 1, meta.end_column - 1 if meta.end_line == meta.line else 0)

    def parse(self) -> Any:
        from lark.exceptions import UnexpectedInput
        from lark.indenter import DedentError

        with _parsing:
            parser = _parser()
            try:
                tree = parser.parse(self.text + "\n")
            except DedentError:
                hint = "Indent with tabs or with spaces, not both." if "\t" in self.text else None
                span = self.at(parser.options.postlex.line)
                raise Error("syntax error: this indent matches no enclosing block", span, hint) from None
            except UnexpectedInput as error:
                raise self._explain(error) from None
        level = [tree]
        for _ in range(limits.NESTING):
            level = [child for node in level for child in node.children if hasattr(child, "data")]
        if level:
            hint = "Write a long sum with sum or @, and split a long formula into named parts."
            raise Error(f"this is nested more than {limits.NESTING:,} deep", self.span(level[0]), hint)
        return tree

    def _explain(self, error: Any) -> Error:
        token = getattr(error, "token", None)
        line, column = error.line or len(self.lines), (error.column or 1) - 1
        opened = self._unclosed_bracket(line)
        if opened and (opened.line < line or getattr(token, "type", "") == "$END"):
            return Error("syntax error: this bracket is never closed", opened)
        if token is None:
            found, width = habits.describe_character(error.char), 1
        else:
            found, width = _TOKEN_WORDS.get(token.type, f"'{token[:40]}'"), max(len(token.strip()), 1)
            if token.type == "_INDENT":
                line, column, width = token.end_line, 0, 0
        span = self.at(line, column, column + width)
        hint = habits.for_characters(span.text[column : column + 1]) or habits.for_line(span.text)
        above = [code for text in self.lines[: line - 1] if (code := text.split("#")[0].rstrip())][-1:]
        if above and above[0].endswith(":") and column <= len(above[0]) - len(above[0].lstrip()):
            hint = "The lines of a block must be indented."
        return Error(f"syntax error: did not expect {found}", span, hint)

    def _unclosed_bracket(self, last_line: int) -> Span | None:
        opened: list[tuple[int, int]] = []
        for number, text in enumerate(self.lines, 1):
            for match in re.finditer(r"[][()]", text.split("#")[0]):
                if match.group() in "([":
                    opened.append((number, match.start()))
                elif opened:
                    opened.pop()
        early = [(number, column) for number, column in opened if number <= last_line]
        return self.at(early[-1][0], early[-1][1], early[-1][1] + 1) if early else None
