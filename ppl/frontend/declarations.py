"""`data` statements: reading each input, checking its type and shape, and naming its sizes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.data.arrays import describe, to_labels, to_numbers
from ppl.data.sources import absent
from ppl.errors import Error
from ppl.frontend.expressions import Expressions
from ppl.graph.evaluate import check_size
from ppl.graph.expr import Array, Expr, Kind
from ppl.graph.tensor import Tensor


class Declarations:
    def __init__(self, scope: Expressions, data: Mapping[str, Any], nodes: list[Any], random: set[str]) -> None:
        self.scope, self.data, self.nodes, self.random = scope, data, nodes, random
        self.origin: dict[str, str] = {}  # the input that each size was read from

    def declare(self, token: Any, type_name: Any, sizes: Any, count: Any, default: Any) -> None:
        name, builder = str(token), self.scope.builder
        dims = [] if sizes is None else sizes.children
        if name in self.scope.globals:
            raise Error(f"{name} is defined twice", hint="Declare a size before the arrays that use it.")
        raw = self._find(name, dims, default)
        if type_name == "label":
            values, labels = self._labels(name, raw, count)
        else:
            values = to_numbers(name, raw, whole=type_name == "int", by_column=True)
        if not dims and values.shape == (1,):
            values = values[0, ...]
        if values.shape == (0,) and len(dims) > 1:  # an empty list does not show its other axes
            values = values.reshape([0, *[n or 0 for n in self._sizes(name, dims[1:])]])
        if values.ndim != len(dims):
            declared = f"with {len(dims)} ax{'i' if len(dims) == 1 else 'e'}s" if dims else "as a single value"
            raise Error(f"{name} is declared {declared}, but the data have shape {values.shape}")
        shape = tuple(self._extent(name, dim, n) for dim, n in zip(dims, values.shape, strict=True))
        variable = builder.declare_data(name, values, Kind.REAL if type_name == "real" else Kind.INT, shape)
        if variable.missing is not None and name not in self.random:
            where = describe(name, raw, int(np.argmax(variable.missing.values)))
            hint = "Only a variable with a `~` can have missing entries: they are then imputed."
            raise Error(f"the data {where} is missing", hint=hint)
        if type_name == "label":
            if count is not None:
                self._size(name, str(count), len(labels), "distinct labels")
            builder.declare_labels(variable, str(count or name + "_label"), labels)

    def _labels(self, name: str, raw: Any, count: Any) -> tuple[np.ndarray, np.ndarray]:
        """Inputs that are `of` one size, such as the home and the away team, share the union of their labels."""
        codes, labels = to_labels(name, raw)
        names = [str(node.children[0]) for node in self.nodes if count is not None and node.children[3] == count]
        others = {
            other: to_labels(other, self.data[other])[1] for other in names if other != name and other in self.data
        }
        for other, theirs in others.items():
            if len(labels) and len(theirs) and (labels.dtype.kind == "U") != (theirs.dtype.kind == "U"):
                raise Error(f"{name} and {other} are both labels of {count}, but only one of them is text")
        if not (found := [each for each in (labels, *others.values()) if len(each)]):
            return codes, labels
        shared, present = np.unique(np.concatenate(found)), ~np.isnan(codes)
        codes[present] = np.searchsorted(shared, labels.astype(shared.dtype))[codes[present].astype(int)]
        return codes, shared

    def _find(self, name: str, dims: list[Any], default: Any) -> Any:
        if name in self.data:
            return self.data[name]
        sizes = self._sizes(name, dims)
        if default is not None:
            value = self.scope.tensor(default)
            if not value.constant:
                raise Error(f"the default of {name} cannot depend on a latent")
            return np.full(sizes, value.numpy()) if not value.rank and None not in sizes else value.numpy()
        if not (self.scope.builder.options.simulating and name in self.random):
            raise absent(name, self.data)
        for dim, size in zip(dims, sizes, strict=True):
            if size is None:
                unknown = dim.children[0]
                raise Error(
                    f"to simulate {name}, its size {unknown} is needed", hint=f"Give it as data: {{'{unknown}': 100}}."
                )
        return np.full(sizes, np.nan)

    def _sizes(self, name: str, dims: list[Any]) -> list[Any]:
        sizes = [self._known_size(dim) for dim in dims]
        check_size(np.prod([n or 1 for n in sizes], dtype=float), name)
        return sizes

    def _is_new(self, dim: Any) -> bool:
        name = dim.children[0]
        return dim.data == "name" and name not in self.scope.globals and name not in self.scope.builder.variables

    def _known_size(self, dim: Any) -> int | None:
        """A size whose own array is absent: from the model so far, a later input's shape, or the data by name."""
        if not self._is_new(dim):
            return int(self._fixed(dim).low)
        for node in self.nodes:
            other, _, sizes = node.children[:3]
            if other in self.data and sizes is not None and dim in sizes.children:
                shape = np.shape(self.data[other])
                if len(shape) == len(sizes.children):
                    return shape[sizes.children.index(dim)]
        name = str(dim.children[0])
        if name not in self.data:
            return None
        size = to_numbers(name, self.data[name], whole=True)
        if size.size != 1 or not size.item() >= 0:
            raise Error(f"the size {name} must be one whole number, zero or more")
        return int(size.item())

    def _fixed(self, dim: Any) -> Expr:
        extent = self.scope.whole(dim, "a size")
        if not extent.known or extent.low < 0:
            raise Error("the size of data cannot be negative or depend on a latent", self.scope.source.span(dim))
        return extent

    def _extent(self, name: str, dim: Any, length: int) -> Expr:
        if dim.data == "name":
            return self._size(name, str(dim.children[0]), length, "entries along this axis")
        extent = self._fixed(dim)
        if extent.low != length:
            raise Error(
                f"{name} has {length} entries along this axis, not {extent.low:.0f}", self.scope.source.span(dim)
            )
        return extent

    def _size(self, name: str, size: str, length: int, what: str) -> Expr:
        if size not in self.scope.globals and size not in self.scope.builder.variables:
            self.scope.globals[size], self.origin[size] = Tensor.of(Array.of(size, length)), name
        known = self.scope.name(size)
        if not isinstance(known, Tensor) or known.rank or known.body.bounds != (length, length):
            value = f"{known.body.low:g}" if isinstance(known, Tensor) and known.body.known else "not a fixed number"
            source = f" (from {self.origin[size]})" if size in self.origin else ""
            raise Error(f"{name} has {length} {what}, but {size} is {value}{source}")
        return known.body if known.body.kind is Kind.INT else Array.of(size, length)[()]
