"""Observed data beside replicates of them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.errors import Error, did_you_mean
from ppl.results.plots import intervals, smoothing, style
from ppl.results.plots.elements import is_discrete, present
from ppl.results.posterior import Posterior

if TYPE_CHECKING:
    from ppl.results.plots.figure import Figure

_CURVES, _MOST_LEVELS, _FEW = 50, 40, 15


def _predicted(post: Posterior) -> dict[str, np.ndarray]:
    """The replicated positions of each observed variable. The models of a list have `m.y` each, and `y` together."""
    found = {}
    for name, variable in post._variables.items():
        if variable.role == "predicted":
            shared = name.rpartition(".")[2]
            found[shared if shared in post and post._variables[shared].shape == variable.shape else name] = (
                variable.positions
            )
    return found


def predicted_names(post: Posterior) -> list[str]:
    return list(_predicted(post))


def _counts(axes: Any, observed: np.ndarray, replicates: np.ndarray) -> dict[str, Any]:
    everything = np.concatenate([observed, np.nanquantile(replicates[:2000], [0.001, 0.999], method="nearest")])
    levels = np.arange(int(everything.min()), int(everything.max()) + 1)
    q = intervals.quantiles(np.array([smoothing.frequencies(row, levels) for row in replicates[:2000]]))
    bars = axes.bar(levels, smoothing.frequencies(observed, levels), 0.8, color=style.FAINT, linewidth=0)
    entries = intervals.whiskers(axes, levels, q)
    axes.set_ylabel("share of values")
    axes.locator_params(axis="x", nbins=12, integer=True)
    return {"observed": bars} | entries if observed.size else entries


def _curves(axes: Any, observed: np.ndarray, replicates: np.ndarray) -> dict[str, Any]:
    from matplotlib.lines import Line2D

    shown = replicates[np.linspace(0, len(replicates) - 1, min(_CURVES, len(replicates))).astype(int)]
    low, high = smoothing.extent(present(shown))
    limits = (min(low, observed.min(initial=low)), max(high, observed.max(initial=high)))
    for row in shown:
        axes.plot(*smoothing.density(present(row), limits), color=style.MAIN, alpha=0.25, linewidth=0.5)
    entries = {"replicates": Line2D([], [], color=style.MAIN, alpha=0.5, linewidth=0.8)}
    if observed.size:
        (entries["observed"],) = axes.plot(*smoothing.density(observed, limits), color=style.INK, linewidth=1.5)
    axes.set_ylim(bottom=0)
    style.hide_height(axes)
    return entries


def _along(axes: Any, x: np.ndarray, observed: np.ndarray, replicates: np.ndarray, grouped: bool) -> dict[str, Any]:
    """Intervals at each x. Observations that share an x share an interval."""
    placed = ~np.isnan(x)
    if not placed.any():
        raise Error("x= has no value that is not missing")
    x, observed, replicates = x[placed], observed[placed], replicates[:, placed]
    places, group, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(places) == len(x):
        places, q = x, intervals.quantiles(replicates)
    else:
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(counts)[:-1])
        q = np.stack([intervals.quantiles(replicates[:, each].ravel()) for each in members], axis=1)
    apart = grouped or len(places) < _FEW
    entries = (intervals.whiskers if apart else intervals.band)(axes, places, q)
    if apart and len(places) < len(x) and x.dtype.kind != "M":  # beside the interval, or they would hide it
        gap = np.diff(places).min() if len(places) > 1 else 1.0
        shift = np.random.default_rng(0).uniform(0.25, 1, len(x))
        x = x + shift * min(0.5 * gap, 0.06 * max(np.ptp(places), gap))
        if not grouped and np.ptp(places) < 12 * gap:
            axes.set_xticks(places)
    return entries | ({"observed": intervals.dots(axes, x, observed)} if np.isfinite(observed).any() else {})


def predictive(post: Posterior, name: str | None, x: Any) -> Figure:
    names = predicted_names(post)
    if not names:
        hint = "Use ppl.predict(post).plot.predictive(), or ppl.simulate(model, data).plot.predictive()."
        raise Error("this result holds no replicates of observed data", hint=hint)
    if name is not None and name not in names:
        raise Error(f"'{name}' is not observed", hint=did_you_mean(name, names, f"Observed: {', '.join(names)}."))
    name = name or names[0]
    variable, positions = post._variables[name], _predicted(post)[name]
    draws = post[name].reshape(np.prod(post._shape), -1)
    draws = draws[np.isfinite(draws[:, positions]).any(1)]
    if not draws.size:
        raise Error(f"no draw has a finite replicate of {name}")
    known = post._inputs.data.get(name) if post._inputs else None
    observed = np.ravel(known)[positions] if known is not None else np.full(len(positions), np.nan)
    seen = np.isfinite(observed)
    figure, axes = style.single()
    if x is not None or len(positions) < _FEW:
        along, title, labels = intervals.abscissa(post, name, x, draws.shape[1])
        if along.dtype.kind == "i":
            axes.locator_params(axis="x", nbins=8, integer=True)
        entries = _along(axes, along[positions], observed, draws[:, positions], grouped=labels is not None)
        axes.set(xlabel=style.literal(title) * (labels is None), ylabel=style.literal(name))
        intervals.label_ticks(axes, labels if x is not None or len(variable.shape) == 1 else None)
    else:
        replicates = draws[:, positions[seen] if seen.any() else positions]  # like with like: not the missing ones
        values = np.concatenate([observed[seen], replicates[:: max(len(replicates) // _CURVES, 1)].ravel()])
        few_levels = is_discrete(values) and np.ptp(present(values)) <= _MOST_LEVELS
        entries = (_counts if few_levels else _curves)(axes, observed[seen], replicates)
        axes.set_xlabel(style.literal(name))
    style.legend(figure, entries)
    return figure
