"""Plots of many elements in one panel: intervals, bands and bars."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.data.arrays import to_numbers
from ppl.data.text import printable
from ppl.errors import Error, did_you_mean
from ppl.results.plots import style
from ppl.results.plots.elements import Element
from ppl.results.posterior import Posterior

if TYPE_CHECKING:
    from ppl.results.plots.figure import Figure

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_NORMAL_QUANTILES = np.array([-1.6448536, -0.6744898, 0, 0.6744898, 1.6448536])
_MOST_COLUMNS, _MOST_BARS, _MOST_TICKS = 8, 30, 40


def quantiles(draws: np.ndarray) -> np.ndarray:
    """(level, *shape), from (draw, *shape)."""
    with warnings.catch_warnings(action="ignore"):  # an element may never exist
        gaps = draws.dtype.kind == "f" and np.isnan(draws).any()
        return np.asarray((np.nanquantile if gaps else np.quantile)(draws, LEVELS, axis=0))


def forest(elements: list[Element], remark: bool) -> Figure:
    """`remark` says under the axis which variables are shown only in part."""
    figure, axes = style.single(0.19 * len(elements) + 0.9, 0.75 * style.WIDTH)
    q = np.stack([quantiles(element.draws.ravel()) for element in elements], axis=1)
    gaps = np.cumsum([0, *(a.variable != b.variable for a, b in pairwise(elements))])
    rows = np.arange(len(elements)) + 0.5 * gaps
    wide = axes.hlines(rows, q[0], q[4], color=style.MAIN, linewidth=0.9)
    narrow = axes.hlines(rows, q[1], q[3], color=style.MAIN, linewidth=2.8)
    (middle,) = axes.plot(q[2], rows, "o", color=style.MAIN, markerfacecolor="white", markersize=4, markeredgewidth=0.9)
    if (q[0] < 0).any() and (q[4] > 0).any():
        axes.axvline(0, color=style.FAINT, linewidth=0.6, zorder=0)
    axes.set_yticks(rows, [style.literal(element.name) for element in elements])
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", top=len(elements) > 40, labeltop=len(elements) > 40)
    axes.spines["left"].set_visible(False)
    post, counts = elements[0].post, Counter(element.variable for element in elements)
    totals = {name: len(post._variables[name].positions) for name in counts}
    cut = [
        f"{count} of the {totals[name]:,} elements of {name}" for name, count in counts.items() if count < totals[name]
    ]
    axes.set_xlabel("\n".join(map(printable, cut)) * remark, size=style.FONT - 1)
    axes.set_ylim(rows[-1] + 0.7, -0.7)
    style.legend(figure, {"median": middle, "50%": narrow, "90%": wide})
    return figure


def abscissa(post: Posterior, name: str, x: Any, length: int) -> tuple[np.ndarray, str, Any]:
    """Where each element stands along the axis, the axis's title, and the labels of its ticks if it has any."""
    dims = post._variables[name].dims if name in post else ()
    if x is None:
        return np.arange(length), "index", post._labels.get(dims[0]) if dims and dims[0] else None
    title, labels, inputs = str(getattr(x, "name", None) or ""), None, post._inputs
    if isinstance(x, str):
        data = inputs.data if inputs else {}
        if inputs is None or x not in data:
            hint = did_you_mean(x, data, "Pass the values themselves.")
            raise Error(f"x= names '{x}', but the model has no such data", hint=hint)
        title, labels, x = x, post._labels.get(inputs.labelled.get(x, "")), data[x]
    values = np.asarray(x) if np.asarray(x).dtype.kind == "M" else to_numbers("x", x)
    if values.shape != (length,):
        raise Error(f"x= must have a value for each of the {length} elements of {name}, but has shape {values.shape}")
    return values, title, labels


def label_ticks(axes: Any, labels: Any) -> None:
    if labels is not None:
        kept = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
        texts = [style.literal(labels[k]) for k in kept]
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len("  ".join(texts)) > 80 else {}
        axes.set_xticks(kept, texts, **slanted)


def band(axes: Any, x: np.ndarray, q: np.ndarray, middle: str = "median") -> dict[str, Any]:
    order = np.argsort(x, kind="stable")
    x, q, look = x[order], q[:, order], {"color": style.MAIN, "linewidth": 0, "rasterized": len(x) > 2000}
    wide = axes.fill_between(x, q[0], q[4], alpha=0.18, **look)
    narrow = axes.fill_between(x, q[1], q[3], alpha=0.35, **look)
    (line,) = axes.plot(x, q[2], color=style.MAIN, linewidth=1.1)
    axes.margins(x=0.01)
    return {middle: line, "50%": narrow, "90%": wide}


def whiskers(axes: Any, x: np.ndarray, q: np.ndarray) -> dict[str, Any]:
    look = {"color": style.MAIN, "rasterized": len(x) > 500}
    wide = axes.vlines(x, q[0], q[4], linewidth=1, alpha=0.45, **look)
    narrow = axes.vlines(x, q[1], q[3], linewidth=2.6, alpha=0.7, **look)
    (middle,) = axes.plot(x, q[2], "_", markersize=6, **look)
    return {"median": middle, "50%": narrow, "90%": wide}


def dots(axes: Any, x: np.ndarray, y: np.ndarray) -> Any:
    size = 3.5 if len(x) <= 60 else 2.4 if len(x) <= 400 else 1.5
    return axes.plot(x, y, "o", color=style.INK, markersize=size, markeredgewidth=0, rasterized=len(x) > 1000)[0]


def _bands(post: Posterior, name: str, q: np.ndarray, x: Any, data: Any, middle: str) -> Figure:
    """`q` is (level, time, *shape): a panel for each element of the shape."""
    if q.ndim < 2 or not q.size:
        raise Error(f"{name} is not a vector, so it has no band", hint="Use plot.density.")
    shape, q = q.shape[2:], q.reshape(*q.shape[:2], -1)
    if q.shape[2] > _MOST_COLUMNS:
        hint = f"Name a column in the model, as in first = {name}[:, 0]."
        raise Error(f"{name} has {q.shape[2]} columns, but this plot has room for {_MOST_COLUMNS}", hint=hint)
    x, title, labels = abscissa(post, name, x, q.shape[1])
    if isinstance(data, str):
        known = post._inputs.data if post._inputs else {}
        if data not in known:
            raise Error(f"data= names '{data}', but the model has no such data", hint=did_you_mean(data, known))
        data = known[data]
    points = None if data is None else to_numbers("data", data)
    if points is not None and points.shape != (q.shape[1], *shape):
        raise Error(f"data= has shape {points.shape}, but {name} has shape {(q.shape[1], *shape)}")
    figure = style.new_figure(style.WIDTH, 1.2 + 1.6 * q.shape[2])
    for k in range(q.shape[2]):
        axes = style.add_axes(figure, q.shape[2], 1, k + 1)
        entries = band(axes, x, q[..., k], middle) if labels is None else whiskers(axes, x, q[..., k])
        if points is not None:
            entries["data"] = dots(axes, x, points.reshape(len(x), -1)[:, k])
        index = "".join(f", {i}" for i in np.unravel_index(k, shape))
        axes.set_ylabel(style.literal(f"{name}[:{index}]" if shape else name))
        if x.dtype.kind == "i":
            axes.locator_params(axis="x", nbins=8, integer=True)
        label_ticks(axes, labels)
    axes.set_xlabel(style.literal(title) * (labels is None))
    style.legend(figure, entries)
    return figure


def series(post: Posterior, name: str, x: Any, data: Any) -> Figure:
    draws = post[name]
    return _bands(post, name, quantiles(draws.reshape(np.prod(post._shape), *draws.shape[2:])), x, data, "median")


def filtered(post: Any, name: str | None, x: Any, data: Any) -> Figure:
    if not hasattr(type(post), "filtered") and "filtered" not in vars(post):
        hint = 'Run a state-space model with method="smc"; or use plot.series for the smoothed states.'
        raise Error("this result is not from a particle filter", hint=hint)
    name = name or next(iter(post.filtered))
    mean, sd = np.asarray(post.filtered.mean(name)), np.asarray(post.filtered.sd(name))
    return _bands(post, name, mean + np.multiply.outer(_NORMAL_QUANTILES, sd), x, data, "filtered mean")


def probabilities(shares: Mapping[Any, float], title: str = "") -> Figure:
    """Bars in the order given; of many, the most probable."""
    kept = set(sorted(shares, key=lambda key: -shares[key])[:_MOST_BARS])
    shown = {key: share for key, share in shares.items() if key in kept}
    figure, axes = style.single(0.26 * len(shown) + 0.7, 0.7 * style.WIDTH)
    bars = axes.barh(np.arange(len(shown)), list(shown.values()), 0.7, color=style.MAIN, alpha=0.8)
    texts = [f"{share:.3f}" if share >= 0.0005 or not share else "<0.001" for share in shown.values()]
    axes.bar_label(bars, texts, padding=3, size=style.FONT - 1)
    axes.set_yticks(np.arange(len(shown)), [style.literal(key) for key in shown])
    axes.tick_params(axis="y", length=0)
    part = f" (the {len(shown)} most probable of {len(shares):,})" * (len(shown) < len(shares))
    axes.set(xlabel=f"probability{part}", ylabel=style.literal(title), ylim=(len(shown) - 0.4, -0.6))
    axes.margins(x=0.12)
    return figure
