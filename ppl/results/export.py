"""A result in other libraries' terms: ArviZ's groups, and a pandas table."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.posterior import Posterior

_DRAWS = ("chain", "draw")
_STATISTICS = {"diverging": bool, "reached_max_treedepth": bool, "n_steps": np.int64, "tree_depth": np.int64}
# By method: the group of what is predicted, and that of the other variables.
_GROUPS = {
    "simulate": ("prior_predictive", "prior"),
    "predict": ("posterior_predictive", None),
    "log_likelihood": ("log_likelihood", "log_likelihood"),
}


@dataclass
class Entry:
    dims: tuple[str, ...]
    values: np.ndarray
    source: np.ndarray  # the result's own array, which may be of another type


@dataclass
class Group:
    """Arrays with named axes. Names that NetCDF forbids, or that would clash, are changed a little."""

    reserved: Collection[str] = ()  # the names of variables, which no axis may take
    entries: dict[str, Entry] = field(default_factory=dict)
    coords: dict[str, np.ndarray] = field(default_factory=dict)

    def _axis(self, name: str, coords: np.ndarray, used: Sequence[str]) -> str:
        name = base = _legal(name) + "_dim" * (name in self.reserved or name in _DRAWS)
        number = 1
        while name in used or name in self.entries or not np.array_equal(self.coords.setdefault(name, coords), coords):
            number += 1
            name = f"{base}_{number}"
        return name

    def add(
        self,
        name: str,
        source: np.ndarray,
        dims: Sequence[str | None],
        labels: Mapping[str, np.ndarray],
        values: np.ndarray | None = None,
    ) -> None:
        """Axes before `dims` are the chain and the draw."""
        lead = source.ndim - len(dims)
        named = list(_DRAWS[:lead])
        self.coords |= {dim: np.arange(n) for dim, n in zip(named, source.shape, strict=False)}
        for axis, (dim, n) in enumerate(zip(dims, source.shape[lead:], strict=True)):
            coords = labels[dim] if dim and len(labels.get(dim, ())) == n > 0 else np.arange(n)
            named.append(self._axis(dim or f"{name}_dim_{axis}", coords, named))
        name = _legal(name)
        while name in self.coords or name in self.entries or name in _DRAWS:
            name += "_"
        self.entries[name] = Entry(tuple(named), source if values is None else values, source)


def _legal(name: str) -> str:
    return re.sub(r"[/\x00-\x1f]|^\W", "_", name) or "_"


def _arrays(post: Posterior) -> Iterator[tuple[str, str, np.ndarray, Sequence[str | None], np.ndarray | None]]:
    """Each array's group, name, values and axes, and the values to show if they differ."""
    predicted, others = _GROUPS.get(post.method, ("posterior", "posterior"))
    for name, v in post._variables.items():
        if v.role == "constant":
            if post._shape[1]:
                yield "constant_data", name, v.draws[0, 0, ...], v.dims, None
        elif group := predicted if v.role == "predicted" else others:
            yield group, name, v.draws, v.dims, None
    for name, values in post.stats.items():
        if values.shape[:2] == post._shape:
            kind = _STATISTICS.get(re.sub(r"_\d+$", "", name), values.dtype)
            yield "sample_stats", name, values, [None] * (values.ndim - 2), values.astype(kind, copy=False)
    if inputs := post._inputs:
        for name, values in inputs.data.items():
            if name not in inputs.observed or not np.isnan(values).all():
                shown = None
                if name in inputs.labelled and values.dtype.kind == "i":
                    shown = np.asarray(post._labels[inputs.labelled[name]][values])
                group = "observed_data" if name in inputs.observed else "constant_data"
                yield group, name, values, inputs.dims.get(name, [None] * values.ndim), shown


def _same_data(post: Posterior, other: Posterior) -> bool:
    if not (post._inputs and other._inputs):
        return True
    own = post._inputs.data
    return all(
        name in own
        and own[name].shape == values.shape
        and (name in other._inputs.observed or np.array_equal(own[name], values, equal_nan=True))
        for name, values in other._inputs.data.items()
    )


def groups_of(post: Posterior, more: Sequence[Posterior] = ()) -> dict[str, Group]:
    """ArviZ's conventional groups. Predictions for other data than the result's own go to `predictions`."""
    reserved = {*post, *(post._inputs.data if post._inputs else ())}
    groups: dict[str, Group] = {}
    for result in (post, *more):
        if result is not post and result.method not in _GROUPS:
            raise Error(f"a result of {result.method} cannot be added: only of predict, simulate or log_likelihood")
        renamed: dict[str, str | None] = {}
        if result is not post:
            renamed = {"observed_data": None, "constant_data": None, "sample_stats": None}
            if result.method == "predict" and not _same_data(post, result):
                renamed |= {"posterior_predictive": "predictions", "constant_data": "predictions_constant_data"}
        for usual, name, source, dims, shown in _arrays(result):
            if group := renamed.get(usual, usual):
                groups.setdefault(group, Group(reserved)).add(name, source, dims, result._labels, shown)
    return groups


def attributes(post: Posterior) -> dict[str, Any]:
    found: dict[str, Any] = {"inference_library": "ppl", "method": post.method, "partial": int(post.partial)}
    try:
        found["inference_library_version"] = metadata.version("ppl-lang")
    except metadata.PackageNotFoundError:
        found["inference_library_version"] = "unknown"
    if isinstance(evidence := getattr(post, "log_evidence", None), float):
        found["log_evidence"] = evidence
    return found


def to_arviz(post: Posterior, more: Sequence[Posterior]) -> Any:
    """An `xarray.DataTree`, or the `InferenceData` that ArviZ took before version 1 if that is what is installed."""
    import xarray

    attrs = attributes(post)
    datasets: dict[str, Any] = {
        name: xarray.Dataset({k: (e.dims, e.values) for k, e in group.entries.items()}, group.coords, attrs)
        for name, group in groups_of(post, more).items()
    }
    try:
        before_one = metadata.version("arviz").startswith("0.")
    except metadata.PackageNotFoundError:
        before_one = False
    if before_one:
        import arviz

        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def to_dataframe(post: Posterior, names: Sequence[str]) -> Any:
    import pandas as pd

    index = pd.MultiIndex.from_product([range(n) for n in post._shape], names=_DRAWS)
    parts = [pd.DataFrame(index=index)]
    for wanted in names or [name for name, v in post._variables.items() if v.role != "constant"]:
        name, positions = post._select(wanted)
        values = post[name].reshape(len(index), int(np.prod(post._variable(name).shape)))[:, positions]
        parts.append(pd.DataFrame(values, index, [post._element(name, p) for p in positions]))
    return pd.concat(parts, axis=1)
