"""A latent's full conditional at one state, as an object with numbers in it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.compiler.algebra import NotPolynomial
from ppl.compiler.conditionals.choose import Chooser, single
from ppl.compiler.conditionals.conjugate import Collected, ShiftedPoisson
from ppl.compiler.conditionals.elementwise import Slice
from ppl.compiler.conditionals.events import EventConjugate, Forward
from ppl.compiler.conditionals.quadratic import Quadratic
from ppl.compiler.conditionals.update import Blanket, Update
from ppl.data.arrays import to_numbers
from ppl.errors import Error
from ppl.graph.code import Code, Scope, argument, flat_index, map_block
from ppl.graph.distribution import Distribution
from ppl.graph.evaluate import Instances
from ppl.graph.expr import substitute
from ppl.graph.model import Latent
from ppl.graph.tensor import Tensor
from ppl.inference.explaining.quadrature import Tabulated
from ppl.inference.program import Program


class Conditional:
    """`mean()` and `sd()` have the latent's shape, with NaN for an element that is not latent.

    `logpdf(x)` gives a value for each element, or for each vector or matrix of a multivariate family.
    """

    def __init__(self, family: str, mean: np.ndarray, sd: np.ndarray, logpdf: Callable[[np.ndarray], Any]) -> None:
        self.family, self._mean, self._sd, self._logpdf = family, mean, sd, logpdf

    def mean(self) -> Any:
        return self._mean[()]

    def sd(self) -> Any:
        return self._sd[()]

    def logpdf(self, x: Any) -> Any:
        values = to_numbers("x", x).astype(float)
        if values.shape[values.ndim - self._mean.ndim :] != self._mean.shape:
            raise Error(f"this latent has shape {self._mean.shape}, but the value has shape {values.shape}")
        with np.errstate(all="ignore"):
            results = [self._logpdf(one) for one in values.reshape(-1, *self._mean.shape)]
        return np.reshape(results, values.shape[: values.ndim - self._mean.ndim] + np.shape(results[0]))[()]

    def __repr__(self) -> str:
        return f"<{self.family} conditional: mean {self.mean()}, sd {self.sd()}>"


def _wishart_moments(df: float, scale: np.ndarray) -> tuple[Any, Any]:
    return df * scale, df * (scale**2 + np.outer(np.diag(scale), np.diag(scale)))


def _inverse_wishart_moments(df: float, scale: np.ndarray) -> tuple[Any, Any]:
    spare, outer = df - len(scale), np.outer(np.diag(scale), np.diag(scale))
    variance = ((spare + 1) * scale**2 + (spare - 1) * outer) / (spare * (spare - 1) ** 2 * (spare - 3))
    return scale / (spare - 1 if spare > 1 else np.nan), np.where(spare > 3, variance, np.inf)


def _beyond(shape: float, least: int) -> float:
    """A denominator that makes a moment infinite where it does not exist."""
    return np.float64(max(shape - least, 0))


# The mean and variance of each closed form, from its parameters by name.
MOMENTS: dict[tuple[str, ...], Callable[..., tuple[Any, Any]]] = {
    ("Normal", "mean", "prec"): lambda mean, prec: (mean, 1 / prec),
    ("LogNormal", "mean", "prec"): lambda m, p: (np.exp(m + 0.5 / p), np.expm1(1 / p) * np.exp(2 * m + 1 / p)),
    ("Gamma", "shape", "rate"): lambda shape, rate: (shape / rate, shape / rate**2),
    ("InverseGamma", "shape", "scale"): lambda a, b: (b / _beyond(a, 1), b**2 / _beyond(a, 1) ** 2 / _beyond(a, 2)),
    ("Pareto", "shape", "scale"): lambda a, b: (a * b / _beyond(a, 1), a * b**2 / _beyond(a, 1) ** 2 / _beyond(a, 2)),
    ("Beta", "a", "b"): lambda a, b: (a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)),
    ("Uniform", "lower", "upper"): lambda low, high: ((low + high) / 2, (high - low) ** 2 / 12),
    ("Dirichlet", "alpha"): lambda a: (a / a.sum(), a * (a.sum() - a) / a.sum() ** 2 / (a.sum() + 1)),
    ("Multinomial", "n", "p"): lambda n, p: (n * p, n * p * (1 - p)),
    ("Wishart", "df", "scale"): _wishart_moments,
    ("InverseWishart", "df", "scale"): _inverse_wishart_moments,
}


class _Builder:
    def __init__(self, program: Program, latent: Latent, state: np.ndarray) -> None:
        self.program, self.latent, self.state = program, latent, state
        self.memory = program.with_stored(program.graph.memory(state))
        self.slots = program.existing(latent, program.graph.memory(state))
        self.positions = latent.positions[np.searchsorted(latent.slots, self.slots)]

    def visible(self, storage: np.ndarray) -> np.ndarray:
        whole = np.full(self.latent.output.shape, np.nan)
        whole.reshape(-1)[self.positions] = storage[self.slots]
        return whole

    def stored(self, x: np.ndarray) -> np.ndarray:
        storage = np.zeros(self.latent.array.size)
        storage[self.slots] = x.ravel()[self.positions]
        return storage

    def from_pieces(self, family: str, pieces: list[tuple[np.ndarray, Any, Any, Callable[..., Any]]]) -> Conditional:
        """Each piece is the slots of one element or event, then its mean, variance and log density."""
        mean, variance = np.full((2, self.latent.array.size), np.nan)
        for slots, own_mean, own_variance, _ in pieces:
            mean[slots], variance[slots] = own_mean, own_variance
        rank = pieces[0][0].ndim if pieces else 0

        def logpdf(x: np.ndarray) -> np.ndarray:
            values, result = self.stored(x), np.full(self.latent.array.size, np.nan)
            for slots, _, _, log_density in pieces:
                result[slots] = log_density(values[slots])
            whole = self.visible(result)
            return whole.reshape(*whole.shape[: whole.ndim - rank], -1)[..., 0]

        return Conditional(family, self.visible(mean), self.visible(np.sqrt(variance)), logpdf)

    def closed_form(self, formulas: list[tuple[Scope, Tensor, Distribution]]) -> Conditional | None:
        pieces = []
        for scope, value, dist in formulas:
            moments, instances = MOMENTS.get((dist.name, *dist.params)), Instances(scope, self.memory)
            if moments is None:
                return None
            for at in map(instances.one, range(instances.count)):
                slots = at.unpack(value.map(lambda e: flat_index(e.args, e.attr.shape)).packed()).astype(int)
                values = [at.unpack(parameter.packed()) for parameter in dist.params.values()]
                if slots.flat[0] in self.slots:
                    numeric = type(dist)(**dict(zip(dist.params, values, strict=True)))
                    pieces.append((slots, *moments(*values), numeric.logpdf))
        return self.from_pieces(formulas[0][2].name, pieces)

    def gaussian(self, blanket: Blanket) -> Conditional | None:
        try:
            form = Quadratic(blanket, augment=False)
        except NotPolynomial:
            return None
        if not form.couples or form.size > 5000:
            return None
        shift, half = np.zeros(form.size), np.zeros((form.size, form.size))
        for m in form.terms:
            instances = Instances(m.scope, self.memory)
            places = tuple(instances.positions(element) for element in m.elements)
            np.add.at(shift if len(places) == 1 else half, places, instances(m.coefficient))
        precision = -(half + half.T)[np.ix_(self.slots, self.slots)]
        if not np.linalg.eigvalsh(precision).min(initial=1) > 0:
            raise Error(f"the conditional of {self.latent.name} is improper")
        covariance = np.linalg.inv(precision)
        mean, sd = np.zeros((2, form.size))
        mean[self.slots], sd[self.slots] = covariance @ shift[self.slots], np.sqrt(np.diag(covariance))
        constant = 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]

        def logpdf(x: np.ndarray) -> float:
            residual = (self.stored(x) - mean)[self.slots]
            return float(constant - 0.5 * residual @ precision @ residual)

        return Conditional("MvNormal", self.visible(mean), self.visible(sd), logpdf)

    def numerical(self, blanket: Blanket) -> Conditional:
        """Each element given all the others, normalised by summing or integrating its blanket."""
        array, state, code, update = self.latent.array, self.state.copy(), Code(), Slice(blanket)
        blanket.prepare(code)
        result = update.density(code)(code, update.current)
        flat, index = argument("n")[()], {}
        for v, n in zip(update.element.index[::-1], array.shape[::-1], strict=True):
            flat, index[v] = flat // n, flat % n
        block = map_block(code.block, lambda e: substitute(e, index))
        density = self.program.kernel(block, result).bind(state)

        def along(slot: int) -> Callable[[float], float]:
            def log_density(x: float) -> float:
                state[place := self.latent.offset + slot] = x
                value = density(n=slot)
                state[place] = self.state[place]
                return value

            return log_density

        pieces = []
        for slot in self.slots.tolist():
            start = state[self.latent.offset + slot]
            table = Tabulated(along(slot), start, array.bounds, self.latent.discrete, self.latent.name)
            pieces.append((np.array(slot), table.mean, table.variance, table.logpdf))
        return self.from_pieces("discrete" if self.latent.discrete else "numerical", pieces)


def _formulas(update: Update) -> list[tuple[Scope, Tensor, Distribution]]:
    if isinstance(update, Collected) and not isinstance(update, ShiftedPoisson):
        own = [f for f in update.formulas() if f.element is update.current]  # and not of a power of it
        return [(update.element.loops, Tensor.scalar(f.element), f.distribution) for f in own]
    if isinstance(update, EventConjugate | Forward):
        sites, array = update.blanket.latents[0].sites, update.blanket.arrays[0]
        found = [(site.scope, site.value, f.distribution) for site, f in zip(sites, update.formulas(), strict=True)]
        return [] if any(array in e.reads for _, _, dist in found for e in dist.expressions()) else found
    return []


def conditional(program: Program, latent: Latent, state: np.ndarray) -> Conditional:
    if not math.isfinite(program.log_joint.bind(state)()):
        raise Error("this state has no finite log joint, so it has no conditionals")
    blanket, builder = Chooser(program.graph, program.terms).blanket([latent]), _Builder(program, latent, state)
    update = single(blanket)
    by_element = {site.dist.support().form for site in latent.sites} <= {"box", "ordered"}
    if isinstance(update, Forward) and by_element and not (latent.discrete or blanket.hidden_by):
        update = Collected(blanket)
    with np.errstate(all="ignore"):
        found = builder.gaussian(blanket) if by_element else None
        if found is None and (formulas := _formulas(update)):
            found = builder.closed_form(formulas)
        if found is None and not by_element:
            raise Error(
                f"the conditional of {latent.name} has no closed form",
                hint="explain() shows the term that prevents it.",
            )
        return found or builder.numerical(blanket)
