"""The log-likelihood of each observation in each draw, and leave-one-out comparison through ArviZ."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ppl.compiler.forward import MOST_ROWS, ROWS, each_state
from ppl.compiler.terms import prelude
from ppl.errors import Error, did_you_mean, warn
from ppl.graph.code import Code, Store, argument, kept, nest, possible, read
from ppl.graph.evaluate import Instances
from ppl.graph.expr import ZERO, Kind
from ppl.graph.model import Factor
from ppl.inference.prediction.rebinding import inputs_behind, program_behind, states_behind
from ppl.inference.prediction.simulate import element_of
from ppl.inference.program import Program
from ppl.inference.running.memory import reserve
from ppl.results.posterior import Posterior, Variable

_FLOATS_AT_ONCE = 2**20  # so that Ctrl-C is heard
_IN_CHUNKS = "Take it in chunks: ppl.log_likelihood(post, points=slice(0, 10_000)), and so on."


class _Points:
    """The observations of one variable. What one `~` gives jointly is one point, placed at its first element."""

    def __init__(self, program: Program, name: str) -> None:
        self.program, self.name, self.data_shape = program, name, program.graph.data[name].shape
        self.sites = [site for site in program.graph.sites if site.observed and site.name == name]
        self.firsts = [element_of(site.value.at(*[ZERO] * site.value.rank)) for site in self.sites]
        found = [Instances(possible(s.scope)).positions(e) for s, e in zip(self.sites, self.firsts, strict=True)]
        self.positions = np.unique(np.concatenate(found))

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The data's leading axes, if there is a point for each of their elements."""
        for rank in range(len(self.data_shape), -1, -1):
            lead, stride = self.data_shape[:rank], math.prod(self.data_shape[rank:])
            if np.array_equal(self.positions, stride * np.arange(math.prod(lead))):
                return lead
        return None

    def values(self, states: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(state, point). The choice of points is an input, so every chunk runs the same machine code."""
        graph, size = self.program.graph, math.prod(self.data_shape)
        columns, width = kept("columns", self.data_shape, kind=Kind.INT), kept("width", (), kind=Kind.INT)
        columns.bounds, width.bounds = (-1, size), (0, size)
        target, items = argument("b", (MOST_ROWS * size,)), []
        for site, first in zip(self.sites, self.firsts, strict=True):
            column = columns[first.args]
            store = Store(target[ROWS.var * width[()] + column], site.dist.log_density_of(site.value))
            items.append(((*site.scope, column >= 0), [store]))
        body = nest(items)
        each_state(graph, code := Code(), prelude(graph, read(body)) + body)
        bound = self.program.kernel(code.block).bind(self.program.blank_state())
        bound.view(width)[...], bound.view(columns)[...] = len(positions), -1
        bound.view(columns).reshape(-1)[positions] = np.arange(len(positions))
        values = reserve((len(states), len(positions)), f"the log-likelihood of {self.name}", _IN_CHUNKS)
        values.fill(0)
        step = max(_FLOATS_AT_ONCE // size, 1)
        for first_row in range(0, len(states), step):
            bound(states[first_row:], values[first_row:], min(step, len(states) - first_row))
        return values


def _is_slice(points: Any) -> bool:
    try:
        points.indices(0)
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def log_likelihood(post: Posterior, *, points: slice | None = None, model: Any = None) -> Posterior:
    """For each observed variable, the log density of each observation in each draw. It is computed when read.

    A row of a multivariate distribution is one observation, and missing entries are left out. `points` takes a
    chunk of each variable's observations, counted in order.
    """
    inputs, program = inputs_behind(post), program_behind(post, model)
    names = list(dict.fromkeys(s.name for s in program.graph.sites if s.observed and s.name in inputs.observed))
    if not names:
        raise Error("this model observes nothing with ~, so it has no pointwise log-likelihood")
    if points is not None and not _is_slice(points):
        raise Error(f"points must be a slice, such as slice(0, 1000), but it is {points!r}")
    if any(isinstance(statement, Factor) for statement in program.graph.statements):
        warn("The pointwise log-likelihood counts each observed ~, and leaves out the model's factor.")
    states, labels, variables = states_behind(post, program), dict(post._labels), {}

    def values(own: _Points, positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return own.values(states, positions).reshape(post._shape + shape)

    for name in names:
        own = _Points(program, name)
        positions, shape = own.positions[points or slice(None)], None if points else own.shape
        if shape is None:
            shape, dims, labels[f"{name}_point"] = positions.shape, (f"{name}_point",), positions
        variables[name] = Variable(
            shape,
            dims if f"{name}_point" in labels else inputs.dims[name][: len(shape)],
            "deterministic",
            partial(values, own, positions, shape),
        )
    return Posterior(variables, post._shape, "log_likelihood", labels)


def _arviz() -> Any:
    try:
        import arviz
    except ImportError:
        raise Error("leave-one-out comparison needs ArviZ", hint="pip install arviz") from None
    return arviz


def _for_loo(post: Posterior, name: str | None) -> Any:
    """The result for ArviZ, with the points of one observed variable, or of all, along one axis."""
    pointwise = log_likelihood(post)
    if name is not None and name not in pointwise:
        raise Error(
            f"'{name}' is not observed", hint=did_you_mean(name, pointwise, f"These are: {', '.join(pointwise)}.")
        )
    parts = [pointwise[each].reshape(*post._shape, -1) for each in ([name] if name else pointwise)]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    joined = {name or "_".join(pointwise): Variable(values.shape[2:], ("point",), "deterministic", lambda: values)}
    latents = {key: variable for key, variable in post._variables.items() if variable.role in ("latent", "imputed")}
    draws = Posterior(latents, post._shape, post.method, post._labels)
    return draws.to_arviz(Posterior(joined, post._shape, "log_likelihood", {}))


def loo(post: Posterior, name: str | None = None) -> Any:
    """ArviZ's Pareto-smoothed estimate of leave-one-out fit: for one observed variable, or for all."""
    return _arviz().loo(_for_loo(post, name), pointwise=True)


def compare_loo(results: Mapping[str, Posterior], name: str | None = None) -> Any:
    """ArviZ's table that ranks models of the same observations by leave-one-out fit, the best first."""
    if isinstance(results, Posterior) or not isinstance(results, Mapping) or len(results) < 2:
        hint = 'As in compare_loo({"a": first, "b": second}).'
        raise Error("compare_loo takes two or more results by name", hint=hint)
    observed = []
    for post in results.values():
        inputs = inputs_behind(post)
        chosen = [inputs.data[each].ravel() for each in inputs.observed if name in (None, each)]
        observed.append(np.concatenate([np.zeros(0), *chosen]))
    for key, values in zip(results, observed, strict=True):
        if not np.array_equal(values, observed[0], equal_nan=True):
            raise Error(
                f"{key} and {next(iter(results))} have different observations, so their fits cannot be compared",
                hint="To compare on one variable that they share, name it: compare_loo(results, 'y').",
            )
    return _arviz().compare({key: loo(post, name) for key, post in results.items()})
