"""Whatever `data=` was, as one mapping from names to raw values."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppl.data.arrays import to_array
from ppl.data.columns import Column, Matrix, Place, Values
from ppl.data.frames import frame_table, is_frame
from ppl.data.tables import Format, Table, missing_words
from ppl.data.text import LEGACY, printable, quoted
from ppl.errors import Error, did_you_mean

_MOST_LISTED = 20


class Inputs(Mapping[str, Any]):
    """Sources on top of each other: the last that has a name gives its value."""

    def __init__(self, layers: Iterable[Mapping[str, Any]], hidden: frozenset[str] = frozenset()) -> None:
        self.layers, self.hidden = list(layers), hidden
        self._read_as: dict[Column, str] = {}

    def without(self, names: Iterable[str]) -> Inputs:
        return Inputs(self.layers, self.hidden | set(names))

    def __contains__(self, name: object) -> bool:
        return name not in self.hidden and any(name in layer for layer in self.layers)

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        layer = next(layer for layer in reversed(self.layers) if name in layer)
        value = layer[name]
        if isinstance(layer, Table) and name.isidentifier():
            other = self._read_as.setdefault(value, name)
            if other != name:
                hint = "Give each its own column, or say which it takes: ppl.read_data(path, columns={...})."
                raise Error(f"both {other} and {name} would be read from {value.place.at()}", hint=hint)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(name for layer in self.layers for name in layer if name not in self.hidden))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def tables(self) -> Iterator[Table]:
        for layer in self.layers:
            yield from layer.tables() if isinstance(layer, Inputs) else [layer] if isinstance(layer, Table) else []


class Data(Mapping[str, np.ndarray]):
    """What `read_data` returns: NumPy arrays by name, each parsed when it is asked for."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __contains__(self, name: object) -> bool:
        return name in self._inputs

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise absent(name, self._inputs)
        return to_array(name, gather(self)[name])

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __repr__(self) -> str:
        return f"<data: {_listed(self)}>"


def _layers(data: Any, form: Format) -> list[Mapping[str, Any]]:
    if data is None:
        return []
    if isinstance(data, Data):
        data = data._inputs
    if isinstance(data, Inputs):
        return [Inputs(data.layers, data.hidden)] if data.hidden else data.layers
    if hasattr(data, "data_vars"):  # an xarray Dataset, whose coordinates are data too
        return [{str(name): data[name] for name in data.variables}]
    if isinstance(data, Mapping):
        return [data]
    if isinstance(data, str | os.PathLike):
        from ppl.data.files import read_file

        return [read_file(Path(os.path.expanduser(data)), form)]
    if isinstance(data, list | tuple):
        return [layer for part in data for layer in _layers(part, form)]
    if is_frame(data):
        return [frame_table(data, form)]
    if hasattr(data, "coords") and data.name is not None:  # an xarray DataArray
        return _layers(data.to_dataset(), form)
    raise Error(
        f"data must be a mapping, a data frame, a path or a list of those, but got {type(data).__name__}",
        hint="Name each array, as in {'y': y}.",
    )


def gather(data: Any) -> Inputs:
    """A mapping, a data frame, the path of a file, or a list of those, where later ones win."""
    return Inputs(_layers(data, Format()))


def _listed(names: Iterable[Any]) -> str:
    shown = [name if str(name).isidentifier() else quoted(name) for name in names]
    more = f" and {len(shown) - _MOST_LISTED:,} more" * (len(shown) > _MOST_LISTED)
    return ", ".join(shown[:_MOST_LISTED]) + more


def absent(name: str, data: Mapping[str, Any], mapped: bool = False) -> Error:
    """The error for a name that the data lack. `mapped` says that the user has named a column for it already."""
    tables = list(data.tables()) if isinstance(data, Inputs) else []
    known = [printable(other) for other in data]
    where = f"The columns of {tables[0].source} are" if len(tables) == 1 and len(tables[0]) == len(known) else None
    hints = [
        did_you_mean(name, known),
        f"{where or 'The data have'}: {_listed(data)}." if known else "No data were given.",
    ]
    if tables and not mapped:
        hints.append(f'To name its column: ppl.read_data(path, columns={{"{name}": ...}}), or --column {name}=...')
    if any(table.guessed for table in tables) and not all(other.isascii() for other in known):
        hints.append(f"The file is not UTF-8, and was read as {LEGACY}; if that is wrong, give its encoding.")
    return Error(f"the data have no {quoted(name)}", hint="\n  ".join(filter(None, hints)))


def _column(inputs: Inputs, header: str) -> Any:
    if header not in inputs:
        raise absent(header, inputs, mapped=True)
    return gather(inputs)[header]


def _mapped(inputs: Inputs, name: str, wanted: Any) -> Any:
    headers = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not headers or not all(isinstance(header, str | int) for header in headers):
        raise Error(f"columns= must give {name} a header or a list of headers, but it has {wanted!r}")
    if isinstance(wanted, str | int) and (str(wanted) in inputs or "*" not in str(wanted)):
        return _column(inputs, str(wanted))
    parts = []
    for header in map(str, headers):
        pattern = header.casefold().replace("[", "[[]").replace("?", "[?]")
        like = [] if header in inputs else [h for h in inputs if fnmatch.fnmatchcase(str(h).casefold(), pattern)]
        for each in like or [header]:
            part = _column(inputs, each)
            parts.append(part if isinstance(part, Column) else Values(part, Place("the data", each)))
    for part in parts:
        if len(part.shape) != 1 or part.shape != parts[0].shape:
            raise Error(
                f"the columns of {name} must be vectors of one length, but {part.place.at()} has shape {part.shape}"
                + f" and {parts[0].place.at()} has shape {parts[0].shape}" * (part is not parts[0])
            )
    return Matrix(parts)


def read_data(
    source: Any,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    *,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Any = None,
) -> Data:
    """Data for a model, from a file, a data frame, or a list of those. `infer` reads them itself unless told more.

    `columns` maps a model's names to headers. A list of headers, or a pattern with `*`, makes a matrix.
    `header` is the row of the names, counted from 1. `missing` lists the words or numbers that mark a missing
    value, in place of NA and its like. What is not given is found out from the file.
    """
    inputs = Inputs(_layers(source, Format(sheet, header, delimiter, decimal, encoding, missing_words(missing))))
    if columns is not None and not isinstance(columns, Mapping):
        raise Error(f"columns= must map names to headers, but it is a {type(columns).__name__}")
    return Data(Inputs([*inputs.layers, {name: _mapped(inputs, name, each) for name, each in (columns or {}).items()}]))
