"""The posterior predictive: for each draw of the latents, the observed variables drawn forward."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.compiler.terms import terms_on
from ppl.data.arrays import Coded, to_labels, to_numbers
from ppl.data.sources import gather
from ppl.data.text import quoted
from ppl.errors import Error, did_you_mean
from ppl.graph.builder import Options
from ppl.graph.expr import Array
from ppl.graph.model import Latent, Site
from ppl.graph.occurrences import occurrences
from ppl.inference.options import names_in
from ppl.inference.posterior import inputs_of, posterior_of
from ppl.inference.prediction.rebinding import draws_of, inputs_behind, program_behind
from ppl.inference.prediction.remarks import remark_on_new_groups, restarted_series
from ppl.inference.prediction.simulate import covered, forward_sampler, replicating, unobserved
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.inference.settings import Seed, seed_sequence, whole
from ppl.results.posterior import Posterior

_FEWER = "Predict for fewer rows at a time."


def _common(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(min(m, n)) for m, n in zip(a, b, strict=True))


class _NewData:
    """The fitted data with the user's changes. Labels are coded over the old and the new ones together."""

    def __init__(self, post: Posterior, fitted: Program, new: Mapping[str, Any]) -> None:
        self.inputs, self.old_labels, self.labels = inputs_behind(post), post._labels, dict(post._labels)
        old, dims = self.inputs.data, self.inputs.dims
        self.supplied = [name for name in old if name in new]
        size_names = {dim for own in dims.values() for dim in own if dim}
        self.sizes = {dim: whole(dim, to_numbers(dim, new[dim]).tolist(), 0) for dim in size_names if dim in new}
        self.unchanged = not self.supplied and not self.sizes
        if new and self.unchanged:
            hint = did_you_mean(next(iter(new)), [*old, *size_names], f"Its inputs are: {', '.join(old)}.")
            raise Error("the new data have none of the model's inputs", hint=hint)
        self.values = dict(old) | {n: to_numbers(n, new[n]) for n in self.supplied if n not in self.inputs.labelled}
        for size in set(self.inputs.labelled.values()):
            self._recode(size, new)
        for name in self.supplied:
            if old[name].ndim == 0 and self.values[name].size == 1:
                self.values[name] = self.values[name].reshape(())
            if self.values[name].ndim != old[name].ndim:
                raise Error(f"{name} had shape {old[name].shape}, but in the new data it has {self.values[name].shape}")
            self.sizes |= {dim: n for dim, n in zip(dims[name], self.values[name].shape, strict=True) if dim}
        for name, own in dims.items():
            if not self.new_groups.keys().isdisjoint(own):
                self.require_for_new_groups(name)
        self._find_new_rows()
        masks = covered(fitted)
        for name in self.inputs.observed:
            if name not in self.supplied:
                self.values[name] = self._blank(name, masks.get(name, False))

    def _recode(self, size: str, new: Mapping[str, Any]) -> None:
        names, known = [name for name, own in self.inputs.labelled.items() if own == size], self.old_labels[size]
        found = {name: to_labels(name, new[name]) if name in new else (self.values[name], known) for name in names}
        as_text = known.dtype.kind in "UO"
        for name, (_, labels) in found.items():
            if len(labels) and labels.dtype.kind in "UO" and not as_text:
                raise Error(f"the labels of {name} were numbers, but the new data have '{labels[0]}'")
        kind = str if as_text else np.result_type(known, *[labels for _, labels in found.values()])
        everything = np.unique(np.concatenate([known, *[labels.astype(kind) for _, labels in found.values()]]))
        self.labels[size], self.sizes[size] = everything, len(everything)
        for name, (codes, labels) in found.items():
            place, missing = np.append(np.searchsorted(everything, labels.astype(kind)), 0), np.isnan(codes)
            recoded = place[np.where(missing, -1, codes).astype(int)]
            self.values[name] = np.where(missing, np.nan, recoded) if missing.any() else recoded

    def require_for_new_groups(self, name: str) -> None:
        """Of an input that has an element for each group."""
        if name not in self.supplied and name not in self.inputs.observed:
            hint = f"Give {name} in the new data for all groups, old and new, in the sorted order of their labels."
            label = next(iter(self.new_groups.values()))[0]
            raise Error(f"{name} has no value for the new group {quoted(label)}", hint=hint)

    def _find_new_rows(self) -> None:
        """Rows are new if an input changes along them. If it only grows or shrinks, they are the fitted ones."""
        old, dims = self.inputs.data, self.inputs.dims
        self.lengths: dict[int, int] = {}  # from old to new, for first axes that have no name
        self.new_rows: set[str | int] = set()
        for name in self.supplied:
            if old[name].ndim and dims[name][0] not in self.labels:
                before, now = old[name], self.values[name]
                if size := self.inputs.labelled.get(name):
                    before = np.searchsorted(self.labels[size], self.old_labels[size])[
                        np.nan_to_num(before).astype(int)
                    ]
                if dims[name][0] is None:
                    self.lengths[len(before)] = len(now)
                both = _common(before.shape, now.shape)
                unknown = np.isnan(before[both]) | np.isnan(now[both])
                if not ((before[both] == now[both]) | unknown).all():
                    self.new_rows.add(dims[name][0] or len(before))
        observed = [zip(dims[name], old[name].shape, strict=True) for name in self.inputs.observed]
        self.new_rows &= {dim or n for axes in observed for dim, n in axes}

    def _blank(self, name: str, mask: Any) -> np.ndarray:
        """An observed variable in its new shape, with only the elements that no `~` covers."""
        old, dims = np.where(mask, np.nan, self.inputs.data[name]), self.inputs.dims[name]
        shape = [self.sizes.get(dim or "", n) for dim, n in zip(dims, old.shape, strict=True)]
        if shape and dims[0] is None:
            shape[0] = self.lengths.get(shape[0], shape[0])
        return self.carried(old[None], dims, tuple(shape))[0]

    def carried(self, old: np.ndarray, dims: tuple[str | None, ...], shape: tuple[int, ...]) -> np.ndarray:
        """Rows of old values in a new shape, matched by label or else by position. NaN marks what has no match."""
        targets: list[np.ndarray] = []
        for dim, before, now in zip(dims, old.shape[1:], shape, strict=True):
            if dim and dim in self.labels:
                places = np.searchsorted(self.labels[dim], self.old_labels[dim])
                targets.append(places[places < now])  # a Python model may size an array by the largest code in use
            else:
                targets.append(np.arange(min(before, now)))
        result = np.full((len(old), *shape), np.nan)
        rows = np.arange(len(old))
        result[np.ix_(rows, *targets)] = old[tuple(slice(len(target)) for target in (rows, *targets))]
        return result

    def belongs_to_new_rows(self, dims: tuple[str | None, ...], shape: tuple[int, ...]) -> bool:
        return any((dim or n) in self.new_rows for dim, n in zip(dims, shape, strict=True))

    @property
    def new_groups(self) -> dict[str, np.ndarray]:
        found = {size: np.setdiff1d(labels, self.old_labels[size]) for size, labels in self.labels.items()}
        return {size: labels for size, labels in found.items() if len(labels)}

    def seen(self) -> dict[str, np.ndarray]:
        """The observations that predictions can be compared with: the fitted ones, or those in the new data."""
        if self.unchanged:
            return {name: self.inputs.data[name] for name in self.inputs.observed}
        return {name: self.values[name] for name in self.inputs.observed if name in self.supplied}

    def bound(self) -> dict[str, Any]:
        data: dict[str, Any] = self.inputs.others | self.values
        data |= {name: Coded(self.values[name], self.labels[size]) for name, size in self.inputs.labelled.items()}
        return data | {size: n for size, n in self.sizes.items() if size in data and size not in self.supplied}


def _is_parent(program: Program, name: str) -> bool:
    """Whether another random variable depends on this one, which is latent in `program`."""
    terms = terms_on(program.graph, [program.graph.latents[name].array], program.terms)
    return any(isinstance(term.source, Site) and term.source.name != name for term in terms)


def _predictive(fitted: Program, data: dict[str, Any], changes: _NewData) -> Program:
    """Of the observed variables in the new data, those with gaps are completed and those that others read are held."""
    with replicating():
        bound = Program(fitted.model, data, Options(fitted.options.given))
    whole_model = unobserved(bound)
    supplied = [name for name in changes.supplied if name in whole_model.graph.latents]
    held = [name for name in supplied if np.isnan(changes.values[name]).any() or _is_parent(whole_model, name)]
    return unobserved(bound, set(changes.inputs.observed) - set(held)) if held else whole_model


def _indexed_by_moved_labels(program: Program, indexed: Array, changes: _NewData) -> list[int]:
    """The axes whose index reads labels that have other codes now."""
    old = changes.old_labels
    moved = {
        size for size in changes.new_groups if not np.array_equal(changes.labels[size][: len(old[size])], old[size])
    }
    inputs = {name for name, size in changes.inputs.labelled.items() if size in moved}
    formulas = [e for term in program.terms for e in term.expressions] if inputs else []
    indices = [pair for _, element in occurrences(formulas, {indexed}) for pair in enumerate(element.args)]
    return [axis for axis, index in indices if any(array.name in inputs for array in index.reads)]


def _fitted_values(post: Posterior, program: Program, latent: Latent, changes: _NewData) -> np.ndarray:
    old, output, dims = draws_of(post, latent.name), latent.output, post._variable(latent.name).dims
    if old.ndim - 1 != len(output.shape):
        raise Error(f"{latent.name} has shape {output.shape} in the model, but {old.shape[1:]} in the result")
    grown = [len(labels) for labels in changes.new_groups.values()]
    moved = _indexed_by_moved_labels(program, latent.array, changes)
    for axis, (dim, before, now) in enumerate(zip(dims, old.shape[1:], output.shape, strict=True)):
        if dim not in changes.labels and (axis in moved or (now - before in grown and dim not in changes.sizes)):
            raise Error(
                f"{latent.name} changes with the new groups, but its elements cannot be matched to labels",
                latent.sites[0].span,
                "Give it one element for each label, or predict for fitted groups only.",
            )
    return changes.carried(old, dims, output.shape).reshape(len(old), -1)[:, latent.positions]


def _check_divisible(latent: Latent, before: tuple[int, ...]) -> None:
    """A joint distribution gives whole vectors, so it cannot add elements to fitted ones, or drop some."""
    for site in latent.sites:
        axes = [n for n, i in enumerate(site.value.body.args) if not i.free.isdisjoint(site.value.axes)]
        if any(before[n] != latent.output.shape[n] for n in axes):
            raise Error(
                f"the size of {latent.name} changes with the new data, but {site.dist.name} draws its elements jointly",
                site.span,
                f"Fit the new rows with the old ones, their observations missing, or pass redraw=['{latent.name}'].",
            )


def _remark(result: Posterior, program: Program, changes: _NewData) -> None:
    inputs = changes.inputs
    replicated = {name: inputs.data[name].shape for name in inputs.observed if name not in changes.supplied}
    on_fitted_rows = {
        n: shape for n, shape in replicated.items() if not changes.belongs_to_new_rows(inputs.dims[n], shape)
    }
    for message in restarted_series(program.graph, on_fitted_rows):
        result._warn(message)
    for size, labels in changes.new_groups.items():
        names = " and ".join(name for name in changes.supplied if inputs.labelled.get(name) == size)
        remark_on_new_groups(result, names, labels, changes.old_labels[size])


def predict(
    post: Posterior,
    new_data: Any = None,
    *,
    seed: Seed = None,
    redraw: str | Iterable[str] | None = None,
    model: Any = None,
) -> Posterior:
    """Draw the observed variables from the posterior predictive, once for each draw of `post`.

    `new_data` replaces some inputs or sizes. Groups are matched by label, and new ones are drawn from their prior,
    as are the latents of new rows, or exactly those that `redraw` names. `model` is needed only for a Python model
    whose result was read from a file.
    """
    fitted = program_behind(post, model)
    changes = _NewData(post, fitted, gather(new_data))
    if not changes.inputs.observed:
        raise Error("this model has no observed variable to predict")
    program = _predictive(fitted, changes.bound(), changes)
    for array in {array for term in program.terms for array in term.reads if array.name in changes.inputs.data}:
        if _indexed_by_moved_labels(program, array, changes):
            changes.require_for_new_groups(array.name)
    latents = program.graph.latents
    if redraw is None:
        known = [v for v in latents.values() if v.name in post and not v.imputed]
        fresh = [v.name for v in known if changes.belongs_to_new_rows(v.output.dims, post[v.name].shape[2:])]
    else:
        fresh = [program.latent(name).name for name in names_in("redraw", redraw)]
    states = reserve((post._shape[0] * post._shape[1], program.graph.state_size), "the predictions", _FEWER)
    states[:] = program.blank_state()
    partly = []
    for latent in latents.values():
        if not latent.imputed and latent.name not in fresh:
            values, columns = _fitted_values(post, program, latent, changes), latent.offset + latent.slots
            _check_divisible(latent, post[latent.name].shape[2:])
            has_gaps = (fresh or new_data is not None) if latent.output.varying else np.isnan(values).any()
            if has_gaps:
                partly.append(latent.name)
            states[:, columns] = (
                values if latent.name in partly else np.where(np.isnan(values), states[:, columns], values)
            )
    drawn = [name for name, latent in latents.items() if latent.imputed or name in fresh or name in partly]
    forward_sampler(program, seed_sequence(seed), drawn, partly)(states)
    result = posterior_of(program, states.reshape(*post._shape, -1), "predict")
    result._inputs = replace(inputs := inputs_of(program), data=inputs.data | changes.seen())
    result.plan.append(f"{', '.join(name for name in drawn if latents[name].imputed)}: drawn from the model")
    result.plan += [f"{name}: drawn again from its prior" for name in fresh]
    result.plan += [f"{name}: its new elements are drawn from its prior" for name in partly]
    if fresh and redraw is None:
        message = f"The rows of the new data are not the fitted ones, so {', '.join(fresh)} came from the prior."
        result._warn(f"{message} To choose for yourself, pass redraw=[...].")
    _remark(result, program, changes)
    return result
