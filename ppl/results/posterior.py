"""What `infer` returns."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ppl.data.text import printable
from ppl.errors import Error, did_you_mean, warn
from ppl.results import diagnostics, table

if TYPE_CHECKING:
    from ppl.results.plots import Plots

_CHUNK = 2**21  # values diagnosed at once
_OTHER_FORMATS = re.compile(
    r"\.(csv|tsv|txt|jsonl?|html?|md|tex|xml|ya?ml|xlsx?|ods|parquet|feather|arrow|np[yz]|pkl|pickle|zarr|mat|rds|rdata"
    r"|dta|sav|db|sqlite|png|jpe?g|svg|pdf|zip|gz|ppl|py)",
    re.IGNORECASE,
)
_quiet = ContextVar("quiet", default=False)
_ONLY_FROM = {
    "log_evidence": 'method="smc" or "is"',
    "log_weights": 'method="smc" or "is"',
    "filtered": 'method="smc" on a time series whose parameters are all known or in given=',
    "model_probabilities": 'method="rjmcmc"',
}


class _AbsentError(Error, AttributeError):
    """So that `hasattr` works."""


@contextmanager
def quietly() -> Iterator[None]:
    """Results keep their warnings without issuing them. Unlike a filter of `warnings`, it is safe among threads."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def _flat(names: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(names[0]) if len(names) == 1 and isinstance(names[0], list | tuple) else names


def _mean(x: np.ndarray) -> np.ndarray:
    exists = x == x
    return np.where(exists, x, 0).sum((1, 2)) / exists.sum((1, 2))


def _sd(x: np.ndarray) -> np.ndarray:
    exists = x == x
    squares = (np.where(exists, x - _mean(x)[:, None, None], 0) ** 2).sum((1, 2))
    return np.sqrt(squares / np.maximum(exists.sum((1, 2)) - 1, 0))


def _quantile(x: np.ndarray, level: float) -> np.ndarray:
    return diagnostics.quantiles(x, (level,))[0]


def _unless_missing(statistic: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    whole, result = ~np.isnan(x).any((1, 2)), np.full(len(x), np.nan)
    result[whole] = statistic(x[whole])
    return result


@dataclass(eq=False)
class Variable:
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]  # the name of each axis's size, where it has one
    role: str  # latent, imputed, predicted, deterministic or constant
    compute: Callable[[], np.ndarray]
    shown: np.ndarray | None = None  # the flat positions that a summary lists, if not all

    @cached_property
    def draws(self) -> np.ndarray:
        values = self.compute()
        values.flags.writeable = False  # deterministic values are computed from the latents, later
        return values

    @property
    def positions(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)) if self.shown is None else self.shown


@dataclass(eq=False)
class Inputs:
    """The model and the data that a result came from."""

    name: str
    source: str
    is_text: bool  # so that the source can be parsed again
    data: dict[str, np.ndarray]  # labels as their codes, and missing entries as NaN
    dims: dict[str, tuple[str | None, ...]]
    labelled: dict[str, str]  # for an input of labels, the name of their count
    observed: list[str]
    given: dict[str, np.ndarray]
    others: dict[str, Any]  # a Python model's arguments that are not arrays; None for one that could not be saved
    model: Any = None  # it is not saved


class Posterior(Mapping[str, np.ndarray]):
    """Draws by name, each an array (chain, draw, *shape). NaN marks an element that does not exist in a draw.

    A method's own subclass has a module of this package to itself, and overrides `_extras` and `_restore`.
    """

    def __init__(
        self, variables: dict[str, Variable], shape: tuple[int, ...], method: str, labels: Mapping[str, np.ndarray]
    ) -> None:
        self._variables, self._shape, self._labels = variables, shape, dict(labels)
        self._origin: Any = None  # the compiled model and its states
        self._inputs: Inputs | None = None
        self._call: Any = None  # what `extend` needs to go on
        self._pointwise: Callable[[Posterior], Posterior] | None = None  # computes the log-likelihood
        self.method = method
        self.partial = False  # the run was interrupted
        self.stats: dict[str, np.ndarray] = {}  # what the sampler recorded, (chain, draw) each
        self.plan: list[str] = []  # how each latent was sampled
        self.warnings: list[str] = []

    __eq__, __hash__ = object.__eq__, object.__hash__

    if not TYPE_CHECKING:  # a type checker would accept any name if it saw this

        def __getattr__(self, name: str) -> Any:
            if name in _ONLY_FROM:
                raise _AbsentError(f"this result of {self.method} has no {name}", hint=f"Use {_ONLY_FROM[name]}.")
            return object.__getattribute__(self, name)

    @classmethod
    def _from(cls, other: Posterior) -> Self:
        """The same draws as an object of this class. Its own `__init__` is not called."""
        post = cls.__new__(cls)
        vars(post).update(vars(other))
        return post

    def _extras(self) -> dict[str, Any]:
        """What a subclass needs to be saved whole: arrays, plain data and other results."""
        return {}

    def _restore(self, extras: Mapping[str, Any]) -> None:
        """Take back what `_extras` gave, in place of the subclass's `__init__`."""

    def __reduce__(self) -> tuple[Any, ...]:
        from ppl.results.record import from_record, to_record

        return from_record, (to_record(self),)

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        if not _quiet.get():
            warn(printable(message, lines=True))

    def _variable(self, name: str) -> Variable:
        if name not in self:
            if whole := self._variable_of_element(name):
                raise Error(f"'{name}' is not the name of a variable", hint=f"Give the variable's own name, '{whole}'.")
            raise Error(
                f"the result has no '{name}'", hint=did_you_mean(name, self._variables, f"It has: {', '.join(self)}.")
            )
        return self._variables[name]

    def _variable_of_element(self, name: object) -> str | None:
        if not isinstance(name, str) or name in self:
            return None
        return max((whole for whole in self if name.startswith(whole + "[")), key=len, default=None)

    def _select(self, name: str) -> tuple[str, np.ndarray]:
        """A variable and flat positions in it, from its name or from an element's as the summary spells it."""
        whole = self._variable_of_element(name)
        if whole is None:
            return name, self._variable(name).positions
        elements = {self._element(whole, p): p for p in range(math.prod(self._variables[whole].shape))}
        for spelling in (name, re.sub(r",\s*", ", ", name)):
            if spelling in elements:
                return whole, np.array([elements[spelling]])
        raise Error(f"the result has no element '{name}'", hint=did_you_mean(name, list(elements)[:1000]))

    def __getitem__(self, name: str) -> np.ndarray:
        return self._variable(name).draws

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._variables

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def _each(
        self, name: str, columns: Mapping[str, Callable[[np.ndarray], np.ndarray]], positions: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Statistics of (element, chain, draw), for the elements at these flat positions."""
        draws = self[name].reshape(*self._shape, math.prod(self._variable(name).shape))
        results = {column: np.empty(len(positions)) for column in columns}
        step = max(_CHUNK // math.prod(self._shape), 1)
        with np.errstate(all="ignore"):  # an element that never exists has no mean
            for first in range(0, len(positions), step):
                x = np.ascontiguousarray(np.moveaxis(draws[..., positions[first : first + step]], 2, 0), float)
                for column, statistic in columns.items():
                    results[column][first : first + step] = statistic(x)
        return results

    def _statistic(self, name: str, column: str) -> Any:
        if self._variable_of_element(name):
            name, position = self._select(name)
            return self._each(name, {column: self._columns[column]}, position)[column][0]
        shape = self._variable(name).shape
        return self._each(name, {column: self._columns[column]}, np.arange(math.prod(shape)))[column].reshape(shape)[()]

    @property
    def _columns(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        def diagnostic(f: Callable[[np.ndarray], np.ndarray], gaps: bool = False) -> Callable[[np.ndarray], np.ndarray]:
            if self._shape[1] < diagnostics.FEWEST_DRAWS:
                return lambda x: np.full(len(x), np.nan)
            return f if gaps else partial(_unless_missing, f)

        return {
            "mean": _mean,
            "sd": _sd,
            **{f"q{q}": partial(_quantile, level=q / 100) for q in (5, 50, 95)},
            "mcse": diagnostic(diagnostics.mcse, gaps=True),
            "ess_bulk": diagnostic(diagnostics.ess_bulk),
            "ess_tail": diagnostic(diagnostics.ess_tail),
            "r_hat": diagnostic(diagnostics.r_hat),
        }

    def mean(self, name: str) -> Any:
        return self._statistic(name, "mean")

    def sd(self, name: str) -> Any:
        return self._statistic(name, "sd")

    def mcse(self, name: str) -> Any:
        """The Monte Carlo standard error of `mean`."""
        return self._statistic(name, "mcse")

    def _element(self, name: str, position: int) -> str:
        variable = self._variable(name)
        index = zip(variable.dims, np.unravel_index(position, variable.shape), strict=True)
        parts = [str(self._labels[dim][i] if dim and dim in self._labels else i) for dim, i in index]
        return f"{name}[{', '.join(parts)}]" if parts else name

    def _table(self, names: tuple[str, ...] = (), most: int | None = None) -> table.Table:
        """`most` limits the rows of each variable."""
        rows = table.Table(list(self._columns))
        for wanted in names or [name for name, v in self._variables.items() if v.role != "constant"]:
            name, positions = self._select(wanted)
            shown = positions if most is None or len(positions) <= most + 1 else positions[:most]
            rows.add([self._element(name, p) for p in shown], self._each(name, self._columns, shown))
            if len(shown) < len(positions):
                rows.omit(f"... {len(positions) - len(shown):,} more of {name}")
        return rows

    def summary(self, *names: str) -> Any:
        """A pandas table of estimates and diagnostics, with a row for each element: of these variables, or of all."""
        import pandas as pd

        rows = self._table(_flat(names))
        return pd.DataFrame(rows.values, index=rows.names, columns=rows.columns)

    def to_dataframe(self, *names: str) -> Any:
        """A pandas table with a row for each chain and draw, and a column for each element: of these, or of all."""
        from ppl.results.export import to_dataframe

        return to_dataframe(self, _flat(names))

    def to_arviz(self, *more: Posterior, log_likelihood: bool = False) -> Any:
        """ArviZ's data tree. `more` adds the groups of results from `predict`, `simulate` and `log_likelihood`."""
        from ppl.results.export import to_arviz

        return to_arviz(self, self._companions(more, log_likelihood))

    def save(self, path: str | os.PathLike[str], *more: Posterior, log_likelihood: bool = False) -> None:
        """Write a NetCDF file that `ppl.read` and ArviZ open. The other arguments are those of `to_arviz`."""
        from ppl.results.storage import save

        suffix = os.path.splitext(path)[1] if isinstance(path, str | os.PathLike) else ""
        if _OTHER_FORMATS.fullmatch(suffix):
            raise Error(
                f"save writes NetCDF, but {suffix} names another format",
                hint="End the name in .nc. For a table, use post.to_dataframe().to_csv(path) or its like; "
                "for a page, ppl.report(post, path).",
            )
        save(self, path, self._companions(more, log_likelihood))

    @property
    def plot(self) -> Plots:
        """Plots of this result, as in `post.plot.trace()`."""
        from ppl.results.plots import Plots

        return Plots(self)

    def _companions(self, more: tuple[Posterior, ...], log_likelihood: bool) -> list[Posterior]:
        for other in more:
            if not isinstance(other, Posterior):
                raise Error(f"expected a result of predict, simulate or log_likelihood, not {type(other).__name__}")
        if not log_likelihood:
            return list(more)
        if self._pointwise is None:
            raise Error("this result has no compiled model", hint="Pass ppl.log_likelihood(post) as an argument.")
        return [*more, self._pointwise(self)]

    def _heading(self) -> str:
        chains, draws = self._shape
        heading = f"{self.method}: {chains} chain{'s' * (chains != 1)} of {draws:,} draws"
        return heading + " (partial: the run was interrupted)" * self.partial

    def _footer(self) -> list[str]:
        """Lines to print under the table."""
        imputed = [(name, v) for name, v in self._variables.items() if v.role == "imputed"]
        return [f"Imputed: {len(v.positions):,} of {math.prod(v.shape):,} values of {name}." for name, v in imputed]

    def _text(self, most: int | None) -> str:
        lines = [self._heading(), str(self._table(most=most)), *self._footer()]
        return printable("\n".join(lines + [f"Warning: {message}" for message in self.warnings]), lines=True)

    def __repr__(self) -> str:
        count = sum(len(v.positions) for v in self._variables.values() if v.role != "constant")
        return self._text(None if count <= 100 else 10)

    def _repr_html_(self) -> str:
        from ppl.results.html import posterior_html

        return posterior_html(self)
