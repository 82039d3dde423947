"""Indentation to block tokens."""

from typing import Any

from lark.indenter import DedentError, PythonIndenter


class Indenter(PythonIndenter):
    OPEN_PAREN_types = ["LPAR", "LSQB"]  # noqa: RUF012
    CLOSE_PAREN_types = ["RPAR", "RSQB"]  # noqa: RUF012

    def process(self, stream: Any) -> Any:
        self.indents = [""]
        return super().process(stream)

    def handle_NL(self, token: Any) -> Any:
        self.line = token.end_line
        if "\n" not in token:
            return iter([token] * (not self.paren_level))
        if not self.paren_level:
            # Where an indent does not extend its block's, the meaning would depend on the width of a tab.
            indent = token.rpartition("\n")[2]
            if not (indent.startswith(self.indents[-1]) or indent in self.indents):
                raise DedentError
            self.indents = [*[i for i in self.indents if len(i) < len(indent)], indent]
        return super().handle_NL(token)
