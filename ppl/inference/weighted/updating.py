"""`update`: carrying the particles of the SMC sampler on to more data (Chopin, 2002).

The model is bound to all the data so far. Its density is then the old one, times the prior of any new latents,
times the likelihood of the new rows; only that last part is tempered. A model need not grow in that way: its prior
may depend on the number of rows, say. So the claim is checked, and if it fails the sampler starts from the prior.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.compiler.terms import Term
from ppl.data.arrays import to_labels, to_numbers
from ppl.data.sources import gather
from ppl.errors import Error, did_you_mean
from ppl.graph.code import loops_in
from ppl.graph.expr import FALSE, TRUE, Expr
from ppl.graph.model import Factor, Graph, Require, Site
from ppl.graph.scalar import all_of
from ppl.inference.plan import problem_of
from ppl.inference.prediction.rebinding import program_behind, states_behind
from ppl.inference.program import Program
from ppl.inference.settings import Seed, Settings, seed_sequence, whole
from ppl.inference.weighted.bridge import Bridge
from ppl.inference.weighted.labels import labels_of
from ppl.inference.weighted.proposals import FromPrior
from ppl.inference.weighted.rows import Rows
from ppl.inference.weighted.sampler import pooled, run_all, shape_of, tempered
from ppl.inference.weighted.target import Prior, density_kernel, prior_of
from ppl.inference.weighted.tempering import Population
from ppl.results.posterior import Posterior
from ppl.results.tempered import TemperedPosterior

_COMPARED = 300
_MOST_NEW_LABELS = 20  # an update keeps labels in the state, and tempering many of those can miss clusters


def _rows_of(old: Program, name: str, raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """An input so far, and its rows in the batch: numbers, or else labels as they were written."""
    before = old.graph.data[name]
    if size := old.graph.labelled.get(name):
        before, rows = _decoded(before, old.graph.labels[size]), _decoded(*to_labels(name, raw))
    else:
        rows = to_numbers(name, raw)
    rows = rows[None] if rows.ndim == before.ndim - 1 else rows
    if rows.shape[1:] != before.shape[1:] or not rows.ndim:
        raise Error(f"{name} has shape {before.shape} so far, so a batch of shape {rows.shape} cannot follow it")
    return before, rows


def _decoded(codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    places = np.where(np.isnan(codes), -1, codes).astype(int)
    return np.asarray(np.array([*labels.tolist(), None], object)[places], object)


def _joined(old: Program, batch: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays of the batch after those so far. A single value that counted the rows goes on counting them."""
    data, declared = dict(old.source_data), [name for name in old.graph.data if name not in old.options.given]
    lengths = set()
    for name in [name for name in declared if name in batch and old.graph.data[name].ndim]:
        before, rows = _rows_of(old, name, batch[name])
        data[name] = np.concatenate([before, rows])
        lengths.add((len(before), len(rows)))
    if not lengths:
        arrays = [name for name in declared if old.graph.data[name].ndim]
        close = next(filter(None, [did_you_mean(name, arrays) for name in batch]), None)
        raise Error(
            "the batch has none of the model's arrays", hint=close or f"They are: {', '.join(arrays) or 'none'}."
        )
    for name in [name for name in declared if name in batch and not old.graph.data[name].ndim]:
        before, value = old.graph.data[name].item(), to_numbers(name, batch[name]).ravel().tolist()
        counts = old.graph.data[name].dtype.kind == "i" and len(value) == 1 and (before, value[0]) in lengths
        data[name] = before + value[0] if counts else batch[name]
    return data


def _keyed(graph: Graph) -> dict[Any, Site | Factor | Require]:
    """Statements by what identifies them whatever the data."""
    found, counts = {}, Counter[Any]()
    for s in graph.statements:
        if isinstance(s, Site | Factor | Require):
            key = (s.span, len(loops_in(s.scope)), (s.name, s.observed) if isinstance(s, Site) else type(s))
            counts[key] += 1
            found[key, counts[key]] = s
    return found


class _Growth:
    """How a model with more data contains the one with less."""

    def __init__(self, old: Program, new: Program) -> None:
        self.old, self.new, before = old, new, _keyed(old.graph)
        self._before = {s: before[key] for key, s in _keyed(new.graph).items() if key in before}
        self.covered: dict[str, np.ndarray] = {}
        self.old_columns, self.new_columns = np.zeros((2, 0), int)
        self.nested = all(self._embed(name) for name in old.graph.latents)

    def _embed(self, name: str) -> bool:
        old, new = self.old.graph.latents[name], self.new.graph.latents.get(name)
        if new is None or new.output.varying or any(np.greater(old.output.shape, new.output.shape)):
            return False
        shape, positions = old.output.shape, old.positions
        positions = np.ravel_multi_index(np.unravel_index(positions, shape), new.output.shape) if shape else positions
        if not np.isin(positions, new.positions).all():
            return False
        slots = new.slots[np.searchsorted(new.positions, positions)]
        self.covered[name] = np.isin(np.arange(new.array.size), slots).reshape(new.array.shape)
        self.old_columns = np.append(self.old_columns, old.offset + old.slots)
        self.new_columns = np.append(self.new_columns, new.offset + slots)
        return True

    def seen(self, term: Term) -> Expr:
        """Whether an instance of this term was in the old model too."""
        if term.source not in self._before:
            return FALSE
        pairs = zip(loops_in(term.source.scope), loops_in(self._before[term.source].scope), strict=True)
        return all_of(now.var <= int(before.var.high) if before.most else FALSE for now, before in pairs)

    def new_labels(self) -> int:
        """How many of the new latent values a run from the prior would sum out."""
        names = [each.name for each in labels_of(problem_of(self.new, forward=True))]
        return sum(len(self.new.graph.latents[name].slots) - int(np.sum(self.covered.get(name, 0))) for name in names)

    def _carried(self, states: np.ndarray, forward: bool) -> tuple[np.ndarray, np.ndarray]:
        """The states in the other model, and which of them lie within its bounds."""
        program, source, place = self.new, self.old_columns, self.new_columns
        if not forward:
            program, source, place = self.old, place, source
        carried = np.tile(program.blank_state(), (len(states), 1))
        carried[:, place] = states[:, source]
        for latent in program.graph.latents.values():
            carried[:, latent.place] = np.clip(carried[:, latent.place], *latent.array.bounds)
        return carried, (carried[:, place] == states[:, source]).all(1)

    def extended(self, rows: Rows, states: np.ndarray) -> np.ndarray | None:
        """Old particles, with the new latents drawn from the prior. None if the old posterior is no place to start."""
        if not self.nested or self.new.graph.varying:
            return None
        try:
            rest = Prior(self.new, self.covered)
        except Error:  # a vector that is drawn as a whole has grown
            return None
        carried, inside = self._carried(states, forward=True)
        rows.run(rest.draw, carried, writes=True)
        some = carried[rows.generator.integers(len(carried), size=_COMPARED)]
        probes = np.concatenate([some, FromPrior(prior_of(self.new)).draw(rows, _COMPARED).states])
        back, possible = self._carried(probes, forward=False)
        before = np.where(possible, Rows(self.old, np.random.SeedSequence(0)).run(self.old.log_joint, back), -np.inf)
        terms = [(term, self.seen(term)) for term in self.new.terms]
        terms_seen = [
            replace(t, scope=t.scope + (seen,) * (seen is not TRUE)) for t, seen in terms if seen is not FALSE
        ]
        now = rows.run(density_kernel(self.new, terms_seen), probes)
        return carried if inside.all() and np.allclose(now, before, rtol=1e-9, atol=1e-6) else None


def update(
    post: Posterior,
    batch: Any,
    *,
    model: Any = None,
    seed: Seed = None,
    progress: bool = True,
    workers: int | None = None,
) -> TemperedPosterior:
    """The posterior, and the evidence, once the rows of `batch` follow the data of an SMC sampler's result.

    `model` is needed only for a Python model's result that was read from a file.
    """
    if not isinstance(post, TemperedPosterior):
        made = f"a result of {post.method}" if hasattr(post, "method") else f"a {type(post).__name__}"
        hint = 'Start with ppl.infer(model, data, method="smc", algorithm="tempering").'
        if hasattr(post, "filtered"):
            made, hint = "one of a particle filter", "ppl.Filter takes a series one observation at a time."
        raise Error(f"update needs a result of the SMC sampler, but got {made}", hint=hint)
    old = post._origin[0] if post._origin and model is None else program_behind(post, model)
    options, runs = post._options, len(post.temperatures)
    new = Program(old.model, _joined(old, gather(batch)), old.options)
    # The size of the data keeps the streams of successive updates apart, even if they are given one seed.
    size = sum(values.size for values in new.graph.data.values())
    seeds = np.random.SeedSequence([size, *seed_sequence(seed).generate_state(8).tolist()])
    workers = None if workers is None else whole("workers", workers)
    settings = Settings("smc", seeds, post._shape[1], chains=runs, progress=progress, workers=workers)
    growth = _Growth(old, new)
    states = growth.extended(Rows(new, seeds.spawn(1)[0]), states_behind(post._particles, old))
    if states is None or (options["moves"] != "gibbs" and growth.new_labels() > _MOST_NEW_LABELS):
        reason = "does more than add to the old model" if states is None else "brings many labels to sum out"
        result = tempered(new, settings, **options)
        result.plan.append(f"The batch {reason}, so the sampler started from the prior.")
        return result
    bridge, weights = Bridge(new, options["moves"], growth.seen), post._weights
    assert weights.families is not None
    each, families = np.split(states, runs), np.split(weights.families, runs)
    starts = [Population(s, np.unique(f, return_inverse=True)[1], len(s)) for s, f in zip(each, families, strict=True)]
    found = run_all(bridge, settings, shape_of(options, runs), runs, starts)
    for run, earlier in zip(found, weights.logs[:: len(each[0])], strict=True):
        run.log_evidence += earlier
    return pooled(bridge, settings, found, options, post.log_evidence_se**2)
