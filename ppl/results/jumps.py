"""The result of a run across models."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.results import diagnostics
from ppl.results.posterior import Posterior, Variable
from ppl.results.table import Table

SELECTOR = "model"  # the latent that picks one of a list of models
_PRINTED_MODELS, _MOST_MODELS = 10, 100
_NOTHING = np.zeros(0, int)


@dataclass(frozen=True)
class ModelSpace:
    """What tells the models apart."""

    controls: dict[str, list[int]]  # the discrete latents that decide what exists, with the bounds of each
    dependents: list[str]  # the latents that exist only in some models
    unexplained: list[str] = field(default_factory=list)  # dependents on which a continuous latent decides
    members: list[str] = field(default_factory=list)  # the names of a list of models


def _where_it_exists(statistic: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """A diagnostic of the draws in which each element exists, with the chains cut to the shortest."""
    exists = ~np.isnan(x)
    lengths, result = exists.sum(2).min(1), np.full(len(x), np.nan)
    whole = lengths == x.shape[2]
    result[whole] = statistic(x[whole])
    for k in np.flatnonzero(~whole & (lengths >= diagnostics.FEWEST_DRAWS)):
        result[k] = statistic(np.stack([chain[~np.isnan(chain)][: lengths[k]] for chain in x[k]])[None])[0]
    return result


def _share(happens: np.ndarray) -> np.ndarray:
    return happens.mean((1, 2))


def _error_of_share(happens: np.ndarray) -> np.ndarray:
    """NaN where the draws are all alike, and so say nothing of the error."""
    if happens.shape[2] < diagnostics.FEWEST_DRAWS:
        return np.full(len(happens), np.nan)
    with np.errstate(all="ignore"):
        return np.where(np.ptp(happens + 0, axis=(1, 2)), diagnostics.mcse(happens + 0.0), np.nan)


def _frame(rows: Table, index: Sequence[Any] | None = None) -> Any:
    import pandas as pd

    return pd.DataFrame(rows.values, index=rows.names if index is None else index, columns=rows.columns)


class JumpPosterior(Posterior):
    """Estimates are averages over the models in which an element exists; the column `exists` is their probability."""

    _space: ModelSpace

    def model_probabilities(self, *names: str, most: int = _MOST_MODELS) -> Any:
        """A pandas table of the `most` likeliest models, with Monte Carlo errors.

        A model is a value of these discrete variables; by default, of all that decide what exists.
        """
        if isinstance(most, bool) or not isinstance(most, int | np.integer) or most < 1:
            raise Error(f"most must be a whole number, 1 or more, but it is {most!r}")
        return _frame(*self._models(names, most))

    def inclusion_probabilities(self, *names: str) -> Any:
        """A pandas table of the probability that each element exists: of these variables, or of all that may not."""
        rows = Table(["probability", "mcse"])
        columns = {"probability": lambda x: _share(x == x), "mcse": lambda x: _error_of_share(x == x)}
        for name in names or [name for name in self._space.dependents if name in self]:
            variable = self._variable(name)
            positions = variable.positions if len(variable.positions) else np.arange(math.prod(variable.shape))
            rows.add([self._element(name, int(p)) for p in positions], self._each(name, columns, positions))
        return _frame(rows)

    def acceptance(self) -> Any:
        """A pandas table of the moves of each kind that were proposed and accepted after warm-up."""
        import pandas as pd

        rows = [(proposed, accepted, accepted / (proposed or math.nan)) for proposed, accepted in self._moves.values()]
        return pd.DataFrame(rows, index=list(self._moves), columns=["proposed", "accepted", "rate"])

    def within(self, which: Any = None, /, **values: Any) -> Posterior:
        """The draws of one model, with the chains end to end: `within(k=2)`, or for a list a name or a position."""
        values |= dict(which) if isinstance(which, Mapping) else {} if which is None else {SELECTOR: which}
        members = self._space.members
        if not values or (not members and SELECTOR in values and SELECTOR not in self):
            example = repr(members[0]) if members else f"{next(iter(self._space.controls), 'k')}=1"
            raise Error("within needs the values that pick a model", hint=f"For example, within({example}).")
        stated = ", ".join(f"{name}={value}" for name, value in values.items())
        if members and SELECTOR in values:
            values[SELECTOR] = self._position(values[SELECTOR])
        chosen = np.logical_and.reduce([self._equals(name, value) for name, value in values.items()])
        if not chosen.any():
            raise Error(f"no draw has {stated}", hint="model_probabilities() lists the models that were visited.")
        variables = dict(self._variables)
        if members and SELECTOR in values:
            prefix = f"{members[values[SELECTOR]]}."
            own = [name for name in variables if name.startswith(prefix) and name != prefix + SELECTOR]
            variables = {name.removeprefix(prefix): variables[name] for name in own}
            # Predictions need the others, which a summary leaves out.
            variables |= {
                name: replace(v, shown=_NOTHING) for name, v in self._variables.items() if name not in variables
            }
        post = self._derived({name: _among(v, chosen) for name, v in variables.items()}, (1, int(chosen.sum())))
        post.stats = {name: recorded[chosen][None] for name, recorded in self.stats.items()}
        post.method = f"{self.method}, within {stated}"
        return post

    def averaged(self, absent: float = 0.0) -> Posterior:
        """The same draws with `absent` for whatever does not exist, so that estimates average over all the models."""
        if not isinstance(absent, int | float | np.number):
            raise Error(f"absent must be a number, but it is {absent!r}")

        def filled(variable: Variable) -> np.ndarray:
            values = variable.draws
            return np.where(np.isnan(values), absent, values) if values.dtype.kind == "f" else values

        variables = {name: replace(v, compute=partial(filled, v)) for name, v in self._variables.items()}
        return self._derived(variables, self._shape)

    def _derived(self, variables: dict[str, Variable], shape: tuple[int, ...]) -> Posterior:
        post = Posterior(variables, shape, self.method, self._labels)
        post._inputs, post._pointwise, post.partial = self._inputs, self._pointwise, self.partial
        post.plan, post.warnings = list(self.plan), list(self.warnings)
        return post

    def _position(self, which: Any) -> int:
        members = self._space.members
        name = getattr(which, "name", which)
        if isinstance(name, str) and name in members:
            return members.index(name)
        if isinstance(which, int | np.integer) and 0 <= which < len(members):
            return int(which)
        hint = did_you_mean(name, members, f"Give a position in the list, or one of: {', '.join(members)}.")
        raise Error(f"the list has no model {name!r}", hint=hint)

    def _equals(self, name: str, value: Any) -> np.ndarray:
        draws = self[name]
        try:
            wanted = np.asarray(value, float)
        except (TypeError, ValueError):
            raise Error(f"the value of {name} must be numbers, but it is {value!r}") from None
        if wanted.shape != draws.shape[2:]:
            raise Error(f"{name} has shape {draws.shape[2:]}, but the value given for it has shape {wanted.shape}")
        same = (draws == wanted) | (np.isnan(draws) & np.isnan(wanted))
        return same.reshape(*self._shape, -1).all(2)

    def _marks(self, names: Sequence[str] = ()) -> dict[str, np.ndarray]:
        """Whole numbers that tell the models apart, (draw, element) for each variable, with NaN where it is absent."""
        space, count = self._space, math.prod(self._shape)
        by_existence = [] if names or space.members else space.unexplained
        names = names or ([SELECTOR] if space.members else list(space.controls))
        for name in [*names, *by_existence]:
            if name not in self and name in (*space.controls, *by_existence):
                raise Error(f"keep= left out {name}, which tells the models apart", hint="Keep it too.")
        marks = {name: self[name].reshape(count, -1).astype(float) for name in names}
        for name, values in marks.items():
            if (np.floor(values) < values).any():
                raise Error(f"{name} is not discrete, so its values are not models")
        return marks | {f"{name} exists": 1.0 - np.isnan(self[name].reshape(count, -1)) for name in by_existence}

    def _label(self, name: str, values: np.ndarray) -> str:
        variable = self._variable(name if name in self else name.removesuffix(" exists"))
        if name == SELECTOR and self._space.members:
            return self._space.members[int(values[0])]
        if variable.shape and (name not in self or self._space.controls.get(name) == [0, 1]):
            owner = name if name in self else name.removesuffix(" exists")
            on = [self._element(owner, int(p)).removeprefix(owner)[1:-1] for p in np.flatnonzero(values == 1)]
            return f"{name}={{{('; ' if len(variable.shape) > 1 else ', ').join(on)}}}"
        text = ", ".join("-" if value != value else f"{value:.0f}" for value in values)
        return f"{name}=[{text}]" if variable.shape else f"{name}={text}"

    def _models(self, names: Sequence[str], most: int) -> tuple[Table, list[Any]]:
        """The table, and its index for pandas: the values themselves, if one number picks the model."""
        marks, rows = self._marks(names), Table(["probability", "mcse"])
        keys = np.nan_to_num(np.hstack([np.zeros((math.prod(self._shape), 1)), *marks.values()]), nan=-np.inf) + 0.0
        as_bytes = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * keys.itemsize}").ravel()
        _, firsts, visited, counts = np.unique(as_bytes, return_index=True, return_inverse=True, return_counts=True)
        found = {k: [values[firsts[k]] for values in marks.values()] for k in np.argsort(-counts, kind="stable")[:most]}
        name = next(iter(marks), "")
        single = len(marks) == 1 and name in self and not self._variable(name).shape and keys.min() > -1e300
        if single:
            low, high = self._space.controls.get(name, (0, -1))
            unseen = np.setdiff1d(np.arange(low, high + 1 if high - low < most else low), keys[:, 1])
            found |= {-1 - k: [np.array([value], float)] for k, value in enumerate(unseen)}
            found = dict(sorted(found.items(), key=lambda item: item[1][0][0]))
        for k, values in found.items():
            happens = (visited == k).reshape(1, *self._shape)
            label = ", ".join(map(self._label, marks, values)) or "the only model"
            rows.add([label], {"probability": _share(happens), "mcse": _error_of_share(happens)})
        if len(counts) > most:
            rows.omit(f"... {len(counts) - most:,} more models were visited")
        numbered = single and not (name == SELECTOR and self._space.members)
        return rows, [int(values[0][0]) for values in found.values()] if numbered else list(rows.names)

    @property
    def _moves(self) -> dict[str, tuple[int, int]]:
        kinds = [name.removeprefix("proposed ") for name in self.stats if name.startswith("proposed ")]
        return {k: (int(self.stats[f"proposed {k}"].sum()), int(self.stats[f"accepted {k}"].sum())) for k in kinds}

    @property
    def _tells_models_apart(self) -> bool:
        space = self._space
        names = [SELECTOR] if space.members else [*space.controls, *space.unexplained]
        return bool(names) and all(name in self for name in names)

    @property
    def _columns(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        columns = super()._columns
        for name in ("ess_bulk", "ess_tail", "r_hat"):
            if self._shape[1] >= diagnostics.FEWEST_DRAWS:
                columns[name] = partial(_where_it_exists, columns[name])
        return columns | {"exists": lambda x: _share(x == x)} if self._space.dependents else columns

    def _figures(self) -> dict[str, Any]:
        """For the JSON summary."""
        moves = {kind: {"proposed": counts[0], "accepted": counts[1]} for kind, counts in self._moves.items()}
        models = self._models((), _MOST_MODELS)[0].to_dict() if self._tells_models_apart else {}
        return {"model_probabilities": models, "acceptance": moves}

    def _footer(self) -> list[str]:
        lines = super()._footer()
        if self._tells_models_apart:
            rows = self._models((), max(_PRINTED_MODELS, len(self._space.members)))[0]
            width = max(map(len, [*rows.names, "Model"]))
            lines += ["", f"{'Model':<{width}}  probability    mcse"]
            for name, (probability, error) in zip(rows.names, rows.values, strict=True):
                lines.append(f"{name:<{width}}  {probability:11.4f}  {f'{error:.4f}' if error == error else '-':>6}")
            lines += rows.remarks.values()
        if rates := [f"{kind} {100 * done / tried:.3g}%" for kind, (tried, done) in self._moves.items() if tried]:
            lines += ["", f"Accepted: {', '.join(rates)}."]
        return lines

    def _extras(self) -> dict[str, Any]:
        return asdict(self._space)

    def _restore(self, extras: Mapping[str, Any]) -> None:
        self._space = ModelSpace(**extras)


def _among(variable: Variable, chosen: np.ndarray) -> Variable:
    """The chosen draws as one chain. A summary leaves out a latent's elements that exist in none of them."""
    result = replace(variable, compute=lambda: variable.draws[chosen][None])
    if variable.role == "latent" and len(variable.positions):
        absent = np.isnan(result.draws[0]).all(0).ravel()
        result.shown = variable.positions[~absent[variable.positions]]
    return result
