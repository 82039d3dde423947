"""Results as NetCDF files.

A file holds ArviZ's groups, and a group `ppl` with whatever else the result needs. The root's attribute
`ppl_format` is the version of this layout. `ppl/record` is the result's record as UTF-8 JSON, in which each
object is a tag: {"map": {...}}, {"result": record} or {"array": [group, name, dtype]}.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ppl.errors import Error
from ppl.results.atomic import as_path, replacing
from ppl.results.export import Entry, Group, attributes, groups_of
from ppl.results.posterior import Posterior
from ppl.results.record import from_record, to_record

FORMAT = 1
_OWN = "ppl"


class _Encoder:
    """Refers to an array where one of ArviZ's groups has it already, and adds the others to our own group."""

    def __init__(self, groups: dict[str, Group]) -> None:
        self.places = {
            id(entry.source): (group, name)
            for group, content in groups.items()
            for name, entry in content.entries.items()
            if entry.values is entry.source
        }
        self.own = groups[_OWN] = Group()

    def add(self, name: str, values: np.ndarray) -> None:
        self.own.entries[name] = Entry(tuple(f"{name}_{axis}" for axis in range(values.ndim)), values, values)

    def encode(self, value: Any) -> Any:
        if isinstance(value, Posterior):
            return {"result": self.encode(to_record(value))}
        if isinstance(value, Mapping):
            assert all(isinstance(key, str) for key in value)
            return {"map": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            if id(value) not in self.places:
                self.places[id(value)] = (_OWN, name := f"array{len(self.own.entries)}")
                self.add(name, value)
            return {"array": [*self.places[id(value)], "U" if value.dtype.kind in "UO" else value.dtype.name]}
        return value.item() if isinstance(value, np.generic) else value


def _write_array(group: Any, name: str, dims: tuple[str, ...], values: np.ndarray) -> None:
    import h5py

    for dim, length in zip(dims, values.shape, strict=True):
        if dim not in group.dimensions:
            group.dimensions[dim] = length
    if values.dtype.kind in "UO":
        variable = group.create_variable(name, dims, h5py.string_dtype())
        values = values.astype(str).astype(object)
    else:
        checked = {"fletcher32": True} if values.ndim and values.size else {}
        variable = group.create_variable(name, dims, np.int8 if values.dtype == bool else values.dtype, **checked)
        if values.dtype == bool:
            variable.attrs["dtype"] = "bool"  # xarray's convention
    if values.size:
        variable[...] = values


def save(post: Posterior, target: str | os.PathLike[str], more: Sequence[Posterior] = ()) -> None:
    import h5netcdf

    path, groups = as_path(target, "the place to save to"), groups_of(post, more)
    encoder = _Encoder(groups)
    text = json.dumps(encoder.encode(post))
    encoder.add("record", np.frombuffer(text.encode(), np.uint8))
    attrs = attributes(post)
    try:
        with replacing(path) as file, h5netcdf.File(file, "w") as root:
            root.attrs["ppl_format"] = FORMAT
            for name, content in groups.items():
                group = root.create_group(name)
                group.attrs.update(attrs)
                for dim, coords in content.coords.items():
                    _write_array(group, dim, (dim,), coords)
                for key, entry in content.entries.items():
                    _write_array(group, key, entry.dims, entry.values)
    except OSError as error:
        hint = "The result is still in memory, and any earlier file is as it was."
        raise Error(f"cannot save to {path}: {error.strerror or error}", hint=hint) from None


def _stored(root: Any, *names: str) -> Any:
    """Only what is in this very file: HDF5 can also point at other files."""
    import h5py

    for name in names:
        if "/" in name or not isinstance(root.get(name, getlink=True), h5py.HardLink):
            raise KeyError(name)
        root = root[name]
    if root.external or root.is_virtual:
        raise KeyError(names)
    return root


def _decode(value: Any, root: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, root) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "result":
        return from_record(_decode(content, root))
    if tag == "map":
        return {key: _decode(item, root) for key, item in content.items()}
    group, name, dtype = content
    dataset = _stored(root, group, name)
    return np.asarray((dataset.asstr() if dtype == "U" else dataset)[()]).astype(dtype, copy=False)


def read(path: str | os.PathLike[str]) -> Posterior:
    """A result that `save` wrote, in this release or an earlier one."""
    import h5py

    place = as_path(path, "the result to read")
    try:
        file = place.open("rb")  # HDF5 would refuse a path that ArviZ holds open with other flags
    except OSError as error:
        raise Error(f"cannot read {place}: {error.strerror}") from None
    try:
        with file, h5py.File(file, "r") as root:
            if "ppl_format" not in root.attrs:
                raise Error(f"{place} was not saved by ppl", hint="If it is ArviZ's, use arviz.from_netcdf.")
            if (version := int(np.ravel(root.attrs["ppl_format"])[0])) > FORMAT:
                raise Error(f"{place} has format {version}, and this ppl reads up to {FORMAT}", hint="Upgrade ppl.")
            post: Posterior = _decode(json.loads(_stored(root, _OWN, "record")[()].tobytes()), root)
            return post
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        MemoryError,
        OverflowError,
    ) as error:
        raise Error(f"{place} is damaged, or is not a result that ppl saved ({error})") from None
