"""Named inputs from one source. A table's headers were typed by people, so they match names loosely."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ppl.data.columns import Column
from ppl.data.text import checked_encoding, quoted, tidy
from ppl.errors import Error, notice


@dataclass(frozen=True)
class Format:
    """What the user says of a file; None leaves it to be found out."""

    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: frozenset[str] | None = None

    def __post_init__(self) -> None:
        if self.sheet is not None and not isinstance(self.sheet, str):
            raise Error(f"sheet must be the name of a sheet, but it is {self.sheet!r}")
        if self.header is not None and (type(self.header) is not int or self.header < 1):
            raise Error(f"header must be the number of a row, counted from 1, but it is {self.header!r}")
        delimiter = self.delimiter
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n\0'):
            raise Error(f"delimiter must be one character, not a quote or a line end, but it is {delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise Error(f'decimal must be "." or ",", but it is {self.decimal!r}')
        if self.encoding is not None:
            checked_encoding(self.encoding)


def missing_words(missing: Any) -> frozenset[str] | None:
    if missing is None:
        return None
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    return frozenset(tidy(str(word)) for word in (missing if several else [missing]))


def loose(name: str) -> str:
    """A name apart from its letter case and from what stands between its words."""
    name = unicodedata.normalize("NFKC", tidy(name)).casefold().removeprefix("# ")
    return re.sub(r"(?<=\w)[\s._-]+(?=\w)", "_", name)


class Table(Mapping[str, Column]):
    def __init__(self, source: str, columns: Sequence[Column], guessed: bool = False) -> None:
        self.source, self.guessed = source, guessed  # `guessed`: the encoding was
        self.columns = [column for column in columns if column.place.column]
        self._by_name: dict[str, list[Column]] = {}
        for column in self.columns:
            self._by_name.setdefault(loose(column.place.column or ""), []).append(column)

    def _matches(self, name: object) -> list[Column]:
        if not isinstance(name, str):
            return []
        found = self._by_name.get(loose(name), [])
        exact = [column for column in found if column.place.column == tidy(name)]
        # In a model, N and n are a size and a column.
        return exact or ([] if len(name) == 1 and name.isupper() else found)

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(name))

    def __getitem__(self, name: str) -> Column:
        found = self._matches(name)
        if len(found) > 1:
            places = "; ".join(column.place.at() for column in found[:3])
            sheets = len({column.place.source for column in found}) > 1
            hint = "Choose a sheet: ppl.read_data(path, sheet=...), or --sheet." if sheets else "Rename all but one."
            raise Error(f"{len(found)} columns could be {quoted(name)}: {places}", hint=hint)
        if not found:
            raise KeyError(name)
        return found[0]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(column.place.column or "" for column in self.columns))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def no_header(source: str, form: Format) -> Error:
    if form.header:
        return Error(f"{source} has no names in row {form.header}")
    return Error(
        f"{source} has no row of names above its numbers",
        hint="Add one. If the names are numbers, give their row: ppl.read_data(path, header=1), or --header.",
    )


def remark_on_rows(source: str, left_out: Sequence[tuple[int, str]], empty: Sequence[int]) -> None:
    for row, kind in left_out:
        notice(f"{source}, row {row} looks like {kind}, so it is left out")
    if empty:
        rows = f"row {empty[0]} is" if len(empty) == 1 else f"{len(empty):,} rows, from row {empty[0]} on, are"
        notice(f"{source}, {rows} empty and left out; write NA for values that are missing")
