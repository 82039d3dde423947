"""One model over many data sets."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Mapping
from typing import Any

from ppl.data.sources import gather
from ppl.errors import Error, warn
from ppl.inference.compiled import Compiled, as_model
from ppl.inference.infer import infer
from ppl.inference.running.progress import Progress
from ppl.inference.running.workers import as_executor, gathered, packed
from ppl.inference.settings import Seed, seed_sequence
from ppl.results.posterior import Posterior, quietly


def _fit(key: Any, model: Any, data: Any, method: Any, arguments: Mapping[str, Any]) -> Posterior:
    try:
        with quietly():
            return infer(model, data, method, progress=False, **arguments)
    except Error as error:
        raise Error(f"data set {key!r}: {error.message}", error.span, error.hint) from None


def _fit_packed(job: bytes) -> Posterior:
    return _fit(*pickle.loads(job))


def infer_each(
    model: Any,
    datasets: Iterable[Any] | Mapping[Any, Any],
    method: Any = "auto",
    *,
    seed: Seed = None,
    executor: Any = None,
    progress: bool = True,
    **arguments: Any,
) -> Any:
    """`infer` for each data set, here or on `executor`: a list of results for a list, a dict for a mapping.

    Each data set has a random stream of its own, so the results do not depend on where they ran.
    """
    if isinstance(model, Compiled):
        raise Error("a compiled model has its data already", hint="Pass the model itself.")
    if isinstance(datasets, str | bytes) or not isinstance(datasets, Iterable) or hasattr(datasets, "columns"):
        raise Error("datasets must be a list of data sets, or a mapping from names to data sets")
    if arguments.get("checkpoint") is not None:
        raise Error("one checkpoint cannot hold several data sets", hint="Call infer for each, with a path of its own.")
    model, executor = as_model(model), as_executor(executor)
    named = dict(datasets) if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    seeds = seed_sequence(seed).spawn(len(named))
    jobs = [
        (key, model, gather(data), method, {**arguments, "seed": own})
        for (key, data), own in zip(named.items(), seeds, strict=True)
    ]
    results: list[Posterior] = []
    with Progress("data sets", len(jobs), progress) as bar:
        if executor is not None:
            results = gathered(executor, _fit_packed, [(packed(job),) for job in jobs], bar.show)
        for job in jobs[len(results) :]:
            results.append(_fit(*job))
            bar.show(len(results))
            if results[-1].partial:
                raise KeyboardInterrupt
    for post in results:
        if post._inputs:
            post._inputs.model = model
    if troubled := [repr(key) for key, post in zip(named, results, strict=True) if post.warnings]:
        listed = ", ".join(troubled[:10]) + ", ..." * (len(troubled) > 10)
        warn(f"{len(troubled)} of {len(results)} results have warnings (data sets {listed}). See each one's .warnings.")
    return dict(zip(named, results, strict=True)) if isinstance(datasets, Mapping) else results
