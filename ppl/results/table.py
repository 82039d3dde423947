"""The table of estimates, as text and as plain data."""

import math
from collections.abc import Mapping

import numpy as np

from ppl.data.text import printable


def _number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "-"
    if abs(value) < 1e9 and decimals < 8:
        return f"{value:.{max(decimals, 0)}f}"
    needed = math.floor(math.log10(abs(value))) + decimals if 0 < abs(value) < math.inf else 0
    return f"{value:.{min(max(needed, 3), 15)}e}"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def aligned(rows: list[list[str]]) -> list[str]:
    """Lines of text: each row's name on the left, and its other cells flush right."""
    rows = [[printable(name), *cells] for name, *cells in rows]
    first, *widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([name + " " * (first - _width(name)), *map(str.rjust, cells, widths)]) for name, *cells in rows]


class Table:
    def __init__(self, columns: list[str]) -> None:
        self.columns = columns
        self.names: list[str] = []
        self.values: list[list[float]] = []
        self.remarks: dict[int, str] = {}  # each follows this many rows

    def add(self, names: list[str], values: Mapping[str, np.ndarray]) -> None:
        self.names += names
        self.values += np.stack([values[column] for column in self.columns], axis=1).tolist()

    def omit(self, remark: str) -> None:
        self.remarks[len(self.names)] = remark

    def to_dict(self) -> dict[str, dict[str, float | None]]:
        """Valid as JSON: what is not finite is None."""
        cells = [[value if math.isfinite(value) else None for value in row] for row in self.values]
        return {name: dict(zip(self.columns, row, strict=True)) for name, row in zip(self.names, cells, strict=True)}

    def _cells(self, values: list[float]) -> list[str]:
        """Three significant digits of the sd set the precision of a row."""
        row = dict(zip(self.columns, values, strict=True))
        size = next((abs(row[c]) for c in ("sd", "mean") if 0 < abs(row[c]) < math.inf), 1)
        decimals = 2 - math.floor(math.log10(size))
        places = {"r_hat": 3, "exists": 3, "mcse": decimals + 1}
        if 0 < (error := row.get("mcse", math.nan)) < 10.0**-decimals and abs(row.get("mean", size)) < size / 10:
            places["mean"] = places["mcse"] = 1 - math.floor(math.log10(error))  # a rare event's probability, say
        places |= {c: -20 for c in row if c.startswith("ess")}  # whole, and short if huge
        return [_number(v, places.get(c, decimals)) for c, v in row.items()]

    def __str__(self) -> str:
        rows = [["", *self.columns]] + [
            [name, *self._cells(row)] for name, row in zip(self.names, self.values, strict=True)
        ]
        lines = []
        for number, line in enumerate(aligned(rows)):
            lines.append(line)
            lines += [printable(self.remarks[number])] if number in self.remarks else []
        return "\n".join(lines)
