"""A model compiled for a series that never ends.

The model is bound to placeholders whose values the compiler may not look at, and their reads become reads of
short rings in the state vector. The code must come out the same for two lengths of placeholder: only then does
nothing in it depend on where the series stops.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.frontend.model import Model
from ppl.graph.builder import Builder, Options, build
from ppl.graph.code import Loop, possible
from ppl.graph.distribution import Distribution
from ppl.graph.evaluate import Instances
from ppl.graph.expr import FALSE, TRUE, Array, Expr, Kind, Space, const, substitute
from ppl.graph.intervals import ANYTHING, LARGEST_INT
from ppl.graph.model import Graph
from ppl.graph.simplify import linear
from ppl.graph.tensor import Shape, Tensor
from ppl.graph.variable import Variable
from ppl.inference.particles import guide
from ppl.inference.particles.design import Design, derived_proposal
from ppl.inference.particles.emit import Stage
from ppl.inference.particles.proposals import Guided
from ppl.inference.particles.running_sums import with_recurrences
from ppl.inference.particles.structure import ENDLESS, NotStateSpace, Structure, filter_statements
from ppl.inference.particles.tracks import Track

_SHORT, _NEAR = 331, 32  # a placeholder's length, and how close to it a number must be to stand for the end
_LONG_VALUES = 2**17  # in the longer placeholder, which shows up conditions on time in vector form


@dataclass(frozen=True)
class Stream:
    """The form of one step of an input."""

    shape: tuple[int, ...]
    whole: bool = False  # a Python model needs it as an integer


class _Builder(Builder):
    def __init__(self, *args: Any, length: int, streamed: Collection[str], gappy: Collection[str]) -> None:
        super().__init__(*args)
        self.length, self.streamed, self.gappy = length, streamed, gappy
        self.whole_rows: set[str] = set()

    def declare_data(self, name: str, values: np.ndarray, kind: Kind, shape: Shape | None = None) -> Variable:
        variable = super().declare_data(name, values, kind, shape)
        if name in self.streamed:
            bounds = ANYTHING if kind is Kind.REAL else (-LARGEST_INT, LARGEST_INT)
            variable.data = Array(name, values.shape, kind, Space.STATE, bounds)
        if name in self.gappy:
            nowhere = np.zeros(values.shape, bool)
            variable.missing = Array("missing_" + name, values.shape, Kind.BOOL, Space.STATE, (0, 1), nowhere)
            variable.storage.shape = values.shape
        return variable

    @contextmanager
    def loop(self, name: str, start: Expr, stop: Expr, step: int = 1) -> Iterator[Expr]:
        with super().loop(name, start, stop, step) as value:
            if stop.low > self.length - _NEAR and isinstance(loop := self.scope[-1], Loop):
                loop.var.high = float(ENDLESS)  # or `t < 5000` would be settled by the placeholder's length
            yield value

    def _sites(self, v: Variable, at: tuple[Expr, ...], dist: Distribution, event: Tensor, missing: Expr) -> None:
        if v.name not in self.gappy or not event.rank or dist.name == "MvNormal":
            super()._sites(v, at, dist, event, missing)
            return
        self.whole_rows.add(v.name)
        first = substitute(missing, dict.fromkeys(event.axes, 0))
        for guard, truth in ((first, TRUE), (~first, FALSE)):
            with self.inside(guard):
                super()._sites(v, at, dist, event, truth)


class _Stage(Stage):
    def __init__(self, structure: Structure, rings: Mapping[Array, Array], length: int) -> None:
        super().__init__(structure)
        self.rings, self.length = rings, length

    def _read(self, e: Expr) -> Expr | None:
        if e.op == "load" and (ring := self.rings.get(e.attr)):
            return ring[(e.args[0] % ring.shape[0], *e.args[1:])]
        if e.op in ("lt", "le") and e.args[0].kind is e.args[1].kind is Kind.INT:
            slopes, offset = linear(e.args[0] - e.args[1])
            offset += sum(n * int(atom.low) for atom, n in slopes.items() if atom.known)
            slope = slopes.get(self.t, 0) if all(atom.known or atom is self.t for atom in slopes) else 0
            if abs(slope) == 1 and abs(offset * slope + self.length) < _NEAR:
                return const(slope == 1)  # every step is before the end
        return super()._read(e)


@dataclass
class _Bound:
    graph: Graph
    arrays: dict[Array, tuple[str, bool]]  # the input of each streamed array, and whether it is the mask of its gaps
    whole_rows: set[str]


class Endless:
    """`rings` maps an input's name, and whether its mask is meant, to the array that holds its last steps."""

    def __init__(
        self,
        model: Model,
        data: Mapping[str, Any],
        given: Mapping[str, np.ndarray],
        streams: Mapping[str, Stream],
        proposal: str | Model,
        length: int = _SHORT,
    ) -> None:
        self.data, self.streams, self.length = data, streams, length
        graph = self._bind(model, Options(given)).graph
        self._check_names(graph)
        self.observed = [name for name in streams if any(site.name == name for site in graph.sites)]
        self.covered = {name: self._coverage(graph, name) for name in self.observed}
        bound = self._bind(model, Options(given), self.observed)
        self.graph, self.whole_rows, arrays = with_recurrences(bound.graph), bound.whole_rows, bound.arrays
        statements, axes = filter_statements(self.graph), dict.fromkeys(arrays, 0)
        self.structure = structure = Structure(self.graph, statements, axes=axes, endless_from=length - _NEAR)
        guiding, self.guide_reads = [], []
        if not isinstance(proposal, str):
            own = self._bind(proposal, Options(), more=given)
            guiding, arrays = guide.attach(structure, own.graph)[0], arrays | own.arrays
            self.guide_reads = [name for name, _ in own.arrays.values() if name in self.observed]
        inputs = {name: Track(name, a, a.shape, 0, "input") for a, (name, mask) in arrays.items() if not mask}
        structure.tracks |= {array: inputs[name] for array, (name, _) in arrays.items()}
        structure.schedule(guiding).report(list(self.graph.outputs.values()))
        self._check_causal(bound.arrays)
        self.lags = {name: track.lag for name, track in inputs.items()}
        # Moves run the step before again, so a ring holds one step more than any statement reads.
        self.rings = {
            key: Array(a.name, (self.lags[key[0]] + 2, *a.shape[1:]), a.kind, Space.STATE, a.bounds)
            for a, key in bound.arrays.items()
        }
        self.guided = Array("guided", (2,), Kind.BOOL, Space.STATE)
        held = [*self.rings.values(), self.guided]
        *firsts, self.state_size = itertools.accumulate([array.size for array in held], initial=0)
        self.offsets = dict(zip(held, firsts, strict=True))
        stage = _Stage(structure, {array: self.rings[key] for array, key in arrays.items()}, length)
        chosen = (
            derived_proposal(proposal, stage)
            if isinstance(proposal, str)
            else Guided(stage, False, self.guided[stage.t % 2])
        )
        self.design = Design(chosen, self.offsets)

    def _bind(self, model: Model, options: Options, gappy: Collection[str] = (), more: Any = None) -> _Bound:
        own: dict[str, Any] = {}
        for name, stream in self.streams.items():
            own[name] = np.zeros((self.length, *stream.shape), int if stream.whole else float)
            sizes = re.findall(rf"^data\s+{re.escape(name)}\s*:\s*\w+\s*\[\s*([^\W\d]\w*)", model.source, re.MULTILINE)
            own |= dict.fromkeys(sizes, self.length)  # for a model that declares `data T: int`
        builders: list[Any] = []

        def record(builder: Builder) -> None:
            builders.append(builder)
            model._record(builder, ChainMap(own, self.data, more or {}))  # type: ignore[arg-type]

        make = functools.partial(_Builder, length=self.length, streamed=self.streams, gappy=gappy)
        graph, last = build(record, options, make), builders[-1]
        found = [v for name, v in last.variables.items() if name in self.streams and name in graph.data]
        arrays = {v.data: (v.name, False) for v in found} | {v.missing: (v.name, True) for v in found if v.missing}
        return _Bound(graph, arrays, last.whole_rows)

    def _check_names(self, graph: Graph) -> None:
        for name in self.streams:
            if name not in graph.data:
                raise Error(f"the model has no input '{name}'", hint=did_you_mean(name, graph.data))
            if name in graph.labelled:
                hint = "Declare it int, and code the labels yourself."
                raise Error(f"{name} is a label, so it cannot arrive step by step", hint=hint)

    def _coverage(self, graph: Graph, name: str) -> np.ndarray:
        """For the first steps, the elements that have a `~`. Only those can be missing."""
        mask = np.zeros(graph.data[name].shape, bool)
        for site in [site for site in graph.sites if site.name == name]:
            mask.reshape(-1)[Instances(possible(site.scope + site.value.loops)).positions(site.value.body)] = True
        return mask[: _SHORT - _NEAR]

    def _check_causal(self, arrays: Collection[Array]) -> None:
        structure = self.structure
        for array in arrays:
            if structure.axes[array] != 0:
                raise NotStateSpace(
                    f"time must be the first axis of {array.name}, which arrives step by step", hint=None
                )
        for item in structure.items:
            for track, (least, most) in item.lags.items():
                if least < 0:
                    hint = "Shift it, so that each value arrives with the first state that depends on it."
                    raise NotStateSpace(f"this reads {track.name} at a step that has not arrived yet", item.span, hint)
                if most > self.length - _NEAR:
                    raise NotStateSpace(f"this reads {track.name} from ever further back", item.span, None)
            if item.loop is None and (item.only_step is None or item.only_step > self.length - _NEAR):
                hint = "Write it in a time loop (in Python, with ppl.range) that goes on to the end of the data."
                raise NotStateSpace("this does not repeat in the same way in each step", item.span, hint)


def compile_endless(
    model: Model, data: Mapping[str, Any], given: Mapping[str, np.ndarray], streams: Mapping[str, Stream], proposal: Any
) -> Endless:
    short = Endless(model, data, given, streams, proposal)
    width = max(math.prod(stream.shape) for stream in streams.values()) + len(short.design.latents)
    long = Endless(model, data, given, streams, proposal, max(_LONG_VALUES // width, 2 * _SHORT) | 1)
    if short.design.step.text == long.design.step.text:
        return short
    # One of the model's own numbers may have been taken for the short placeholder's length.
    if (
        long.design.step.text
        == Endless(model, data, given, streams, proposal, long.length + 4 * _NEAR).design.step.text
    ):
        return long
    hint = "Use the length only for sizes and loop bounds, and pass whatever changes with time to update."
    raise Error("this model depends on the length of its series, so it cannot run for ever", hint=hint)


def with_integers(streams: Mapping[str, Stream], names: Collection[str]) -> dict[str, Stream]:
    return {name: replace(stream, whole=name in names) for name, stream in streams.items()}
