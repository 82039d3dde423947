"""`Filter`: a particle filter that takes one step's observations at a time."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.data.arrays import to_numbers
from ppl.data.sources import gather
from ppl.errors import Error, did_you_mean, warn
from ppl.graph.expr import Array, Kind
from ppl.inference.compiled import Compiled, as_model, held_values
from ppl.inference.particles import engine, saving
from ppl.inference.particles.cloud import Cloud
from ppl.inference.particles.design import Tuning, proposal_of
from ppl.inference.particles.filter import MOST_PATHS, PARTICLES, collapse, log_constant
from ppl.inference.particles.streaming import Endless, Stream, compile_endless, with_integers
from ppl.inference.particles.tracks import Track
from ppl.inference.running.memory import reserve
from ppl.inference.settings import Seed, seed_sequence, streams, whole
from ppl.results.filtering import levels_of, no_filtering_distribution, weighted_quantiles
from ppl.results.posterior import Posterior, Variable
from ppl.runtime.resampling import ancestors_of


class _Engine:
    """A cloud, and the rings through which its inputs arrive."""

    def __init__(self, endless: Endless, tuning: Tuning, stream: np.ndarray) -> None:
        self.endless, self.state = endless, np.zeros(endless.state_size)
        self.cloud = Cloud(endless.design, tuning, self.state, stream)

    @property
    def steps(self) -> int:
        return self.cloud.half_step // 2

    def ring(self, array: Array) -> np.ndarray:
        return self.state[self.endless.offsets[array] :][: array.size].reshape(array.shape)

    def _checked(self, name: str, raw: Any) -> np.ndarray:
        endless, t, shape = self.endless, self.steps, self.endless.streams[name].shape
        values = to_numbers(name, np.nan if raw is None else raw, endless.rings[name, False].kind is not Kind.REAL)
        missing = np.isnan(values)
        if values.shape != shape and (values.ndim or not missing):
            raise Error(f"each step of {name} has shape {shape}, but in step {t} it has shape {values.shape}")
        if not missing.any():
            return values
        if name not in endless.observed or (
            t < len(endless.covered[name]) and (missing & ~endless.covered[name][t]).any()
        ):
            raise Error(f"the data {name}[{t}] is missing", hint="Only a value with a `~` can be missing.")
        if name in endless.whole_rows and values.ndim and (missing.any(-1) != missing.all(-1)).any():
            raise Error(
                f"{name}[{t}] is partly missing", hint="Only a row of MvNormal can be. Leave out the whole row."
            )
        return np.broadcast_to(values, shape)

    def advance(self, given: Mapping[str, Any]) -> None:
        """If it fails, nothing has changed."""
        endless, t = self.endless, self.steps
        for name in given:
            if name not in endless.streams:
                hint = did_you_mean(name, endless.streams, f"The first update gave: {', '.join(endless.streams)}.")
                raise Error(f"'{name}' is not one of the inputs that arrive step by step", hint=hint)
        rows = {name: self._checked(name, given.get(name)) for name in endless.streams}
        for (name, is_mask), array in endless.rings.items():  # this place holds a step that nothing reads any more
            missing = np.isnan(rows[name])
            self.ring(array)[t % array.shape[0]] = missing if is_mask else np.where(missing, 0, rows[name])
        masks = [(self.ring(endless.rings[name, True]), endless.lags[name]) for name in endless.guide_reads]
        lost = any(mask[(t - lag) % len(mask)].any() for mask, most in masks for lag in range(min(most, t) + 1))
        self.ring(endless.guided)[t % 2] = not lost
        self.cloud.reach(2 * t + 2)


class Filter:
    """A particle filter that runs online: each `update` is one time step, and costs the same however many came before.

    `data` holds the inputs that never change, and `given` the parameters. The other options are those of `smc`.
    """

    def __init__(
        self,
        model: Any,
        data: Any = None,
        *,
        given: Mapping[str, Any] | None = None,
        particles: int = PARTICLES,
        proposal: Any = None,
        lookahead: bool = False,
        resampling: str = "systematic",
        threshold: float = 0.5,
        moves: int = 0,
        seed: Seed = None,
    ) -> None:
        if isinstance(model, Compiled):
            raise Error("a compiled model has its whole series already", hint="Pass the model itself.")
        self._model, self._data, self._given = as_model(model), gather(data), held_values(given)
        self._tuning = Tuning.checked(particles, resampling, threshold, moves, lookahead)
        self._proposal, self._stream = proposal_of(proposal), streams(seed_sequence(seed))[0]
        self._engine: _Engine | None = None
        self._constant, self._collapsed = 0.0, False

    def _start(self, forms: Mapping[str, Stream]) -> _Engine:
        endless = compile_endless(self._model, self._data, self._given, forms, self._proposal)
        self._constant = log_constant(endless.design)
        return _Engine(endless, self._tuning, self._stream)

    def _first(self, values: Mapping[str, Any]) -> _Engine:
        """The first update shows which inputs arrive step by step, and their shapes."""
        if not values:
            raise Error(
                "the first update must name each input that arrives step by step", hint="Write y=None for a gap."
            )
        for name in values:
            if name in self._data:
                raise Error(f"{name} is in the filter's fixed data, and also in an update", hint="Leave it out of one.")
        rows = {name: to_numbers(name, np.nan if raw is None else raw) for name, raw in values.items()}
        forms = {name: Stream(row.shape) for name, row in rows.items()}
        try:
            return self._start(forms)
        except Error:  # a Python model declares no types: 3 may be the first of many reals, or an index
            integers = [name for name, row in rows.items() if row.dtype.kind != "f"]
            if not integers or not callable(self._model):
                raise
            return self._start(with_integers(forms, integers))

    def update(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> float:
        """Take one step's observations and covariates. Returns their log density given all earlier ones.

        An observation that is None, NaN or left out is missing. After an error the filter is as it was.
        """
        if values is not None and not hasattr(values, "keys"):
            raise Error("update takes values by name", hint="Write update(y=1.5), or pass a mapping.")
        given = {**(values if values is not None else {}), **named}
        running = self._engine or self._first(given)
        running.advance(given)
        self._engine, record = running, running.cloud.record
        advice = collapse(record[:, engine.STEP_ESS], self._tuning, self.steps - 1)
        if advice and not self._collapsed:  # once: Python remembers each distinct warning for ever
            self._collapsed = True
            warn(advice)
        return float(record[0, engine.INCREMENT])

    @property
    def steps(self) -> int:
        """How many updates it has taken."""
        return self._engine.steps if self._engine else 0

    @property
    def log_evidence(self) -> float:
        """Of all the observations so far."""
        return self._constant + float(self._engine.cloud.numbers[engine.LOG_EVIDENCE]) if self._engine else 0.0

    @property
    def ess(self) -> float:
        return float(self._running.cloud.numbers[engine.ESS])

    @property
    def _running(self) -> _Engine:
        if self._engine is None:
            raise Error("the filter has had no update yet")
        return self._engine

    def _track(self, name: str) -> Track:
        reported = self._running.endless.structure.reported
        if not isinstance(name, str) or name not in reported:
            raise no_filtering_distribution(name, list(reported))
        return reported[name]

    @property
    def weights(self) -> np.ndarray:
        """One for each row of `particles(name)`. They sum to one."""
        return self._running.cloud.weights()

    def particles(self, name: str) -> np.ndarray:
        """The latest step's values, (particle, *shape)."""
        track = self._track(name)
        return _typed(self._running.cloud.values(track, self.steps - 1).reshape(-1, *track.step_shape), track)

    def _moment(self, name: str, number: int) -> Any:
        self._track(name)
        cloud = self._running.cloud
        return cloud.design.by_name(cloud.record[:, engine.MOMENTS :].reshape(2, -1))[name][number].copy()

    def mean(self, name: str) -> Any:
        """Of the latest step's value, given the observations so far."""
        return self._moment(name, 0)

    def sd(self, name: str) -> Any:
        return np.sqrt(self._moment(name, 1))

    def quantile(self, name: str, q: Any) -> Any:
        track = self._track(name)
        found = weighted_quantiles(self._running.cloud.values(track, self.steps - 1), self.weights, levels_of(q))
        return found.reshape((*np.shape(q), *track.step_shape))[()]

    def forecast(self, steps: int, new_data: Any = None, *, draws: int | None = None, seed: Seed = None) -> Posterior:
        """Draws of the next steps, (1, draw, step, *shape). `new_data` has a row of each covariate for each step."""
        own, count, future = self._running, whole("steps", steps), gather(new_data)
        endless, (stream, generator) = own.endless, streams(seed_sequence(seed))
        covariates = {}
        for name in [name for name in endless.streams if name not in endless.observed]:
            covariates[name] = to_numbers(name, future[name]) if name in future else np.zeros(())
            if covariates[name].shape[:1] != (count,):
                raise Error(f"a forecast needs the next {count} values of {name}", hint="Pass them as new_data.")
        size = min(self._tuning.particles, MOST_PATHS) if draws is None else whole("draws", draws)
        ahead = _Engine(endless, Tuning(size, threshold=0), stream)
        ahead.state[:] = own.state
        ahead.cloud.adopt(own.cloud, generator.permutation(ancestors_of(stream, self.weights, size)))
        tracks = endless.structure.reported
        found = {
            name: reserve((size, count, v.width), "the forecast", "Ask for fewer draws.") for name, v in tracks.items()
        }
        for step in range(count):
            ahead.advance({name: values[step] for name, values in covariates.items()})
            for name, track in tracks.items():
                found[name][:, step] = ahead.cloud.values(track, ahead.steps - 1)
        picks = ancestors_of(stream, ahead.cloud.weights(), size)  # a `require` or a `factor` weighs the future too
        variables = {}
        for name, track in tracks.items():
            values = _typed(found[name][picks].reshape(1, size, count, *track.step_shape), track)
            variables[name] = Variable(values.shape[2:], (None,) * (values.ndim - 2), "predicted", values.view)
        return Posterior(variables, (1, size), "forecast", {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `Filter.load` goes on exactly as this filter would."""
        saving.write(saving.record_of(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Any = None, *, proposal: Any = None, data: Any = None) -> Filter:
        """The file holds no code to run, so a Python model or proposal, and data that are not arrays, come again."""
        return saving.restored(cls, saving.read(path), model, proposal, data)

    def __reduce__(self) -> tuple[Any, ...]:
        record = saving.record_of(self)
        unsaved = {name: self._data[name] for name in record.header["unsaved"]}
        return saving.restored, (type(self), record, self._model, self._proposal, unsaved)

    def __repr__(self) -> str:
        return f"<filter of {self._model.name}: {self._tuning.particles:,} particles, {self.steps:,} steps>"


def _typed(values: np.ndarray, track: Track) -> np.ndarray:
    return values.astype(float if track.array.kind is Kind.REAL else np.int64)
