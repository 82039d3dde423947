"""Plots with a panel for each element: how the chains moved, and what they found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.errors import Error
from ppl.results.plots import smoothing, style
from ppl.results.plots.elements import Element, divergent, is_discrete, present

if TYPE_CHECKING:
    from ppl.results.plots.figure import Figure

_MOST_POINTS = 4000  # of a scatter, or of one chain's line


def _levels(values: np.ndarray) -> np.ndarray:
    return np.arange(values.min(), values.max() + 1)


def marginal(axes: Any, draws: np.ndarray, interval: bool = False) -> None:
    """Bars or a density, of all chains together. `interval` darkens the central 90%."""
    values = present(draws)
    if not values.size:
        axes.text(0.5, 0.5, "in no draw", ha="center", transform=axes.transAxes, size=style.FONT)
        return
    low, high = np.quantile(values, [0.05, 0.95], method="inverted_cdf")
    if is_discrete(values):
        levels = _levels(values)
        bars = axes.bar(levels, smoothing.frequencies(values, levels), 0.8, color=style.MAIN, linewidth=0)
        for level, bar in zip(levels, bars, strict=True):
            bar.set_alpha(0.75 if low <= level <= high or not interval else 0.3)
        style.whole_ticks(axes.xaxis)
        return
    x, y = smoothing.density(values, smoothing.extent(values))
    axes.plot(x, y, color=style.MAIN, linewidth=1.1)
    axes.fill_between(x, y, color=style.MAIN, alpha=0.12, linewidth=0)
    if interval:
        axes.fill_between(x, y, where=(x >= low) & (x <= high), color=style.MAIN, alpha=0.25, linewidth=0)
        median = np.median(values)
        axes.vlines(median, 0, np.interp(median, x, y), color=style.MAIN, linewidth=1.1)
    axes.set_ylim(bottom=0)


def _by_chain(axes: Any, draws: np.ndarray) -> None:
    values = present(draws)
    if not values.size:
        return
    discrete, limits = is_discrete(values), smoothing.extent(values)
    for k, chain in enumerate(map(present, draws)):
        if discrete:
            edges = np.append(_levels(values), values.max() + 1) - 0.5
            axes.stairs(smoothing.frequencies(chain, _levels(values)), edges, color=style.colour(k), linewidth=0.9)
            style.whole_ticks(axes.xaxis)
        elif chain.size:
            axes.plot(*smoothing.density(chain, limits), color=style.colour(k), linewidth=0.9)
    peaks = [line.get_ydata().max() for line in axes.lines]
    axes.set_ylim(0, 1.05 * min(max(peaks), 3 * np.median(peaks)) if peaks else None)  # a stuck chain is a spike


def _chain_legend(figure: Figure, lines: list[Any], more: dict[str, Any]) -> None:
    from matplotlib.lines import Line2D

    shown = lines if 1 < len(lines) <= len(style.COLOURS) else []
    entries = {f"chain {k}": Line2D([], [], color=line.get_color()) for k, line in enumerate(shown)} | more
    if entries:
        style.legend(figure, entries)


def trace(elements: list[Element]) -> Figure:
    figure, flags = style.new_figure(style.WIDTH, 1.15 * len(elements) + 0.6), divergent(elements[0].post)
    places, marks = figure.add_gridspec(len(elements), 2, width_ratios=[5, 2]), {}
    for row, element in enumerate(elements):
        left, right = (style.add_axes(figure, places[row, k]) for k in range(2))  # type: ignore[arg-type]
        draws = element.draws
        kept = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        look = {"linewidth": 0.4, "alpha": 0.75, "rasterized": True}
        look |= {"marker": ".", "markersize": 0.8} if np.isnan(draws).any() else {}  # type: ignore[dict-item]
        lines = [left.plot(kept, chain[kept], color=style.colour(k), **look)[0] for k, chain in enumerate(draws)]
        if flags.any():
            where = np.flatnonzero(flags.any(0))
            (marks["divergence"],) = left.plot(
                where, 0.03 + 0 * where, "|", color=style.INK, markersize=6, transform=left.get_xaxis_transform()
            )
        left.set_ylabel(style.literal(element.name))
        left.margins(x=0)
        left.locator_params(axis="y", nbins=4)
        if is_discrete(draws):
            style.whole_ticks(left.yaxis)
        _by_chain(right, draws)
        right.locator_params(axis="x", nbins=4, min_n_ticks=2)
        style.hide_height(right)
    left.set_xlabel("draw")
    right.set_xlabel("value")
    figure.align_ylabels()
    _chain_legend(figure, lines, marks)
    return figure


def density(elements: list[Element]) -> Figure:
    figure, panels, _ = style.grid(len(elements), 1.5)
    for axes, element in zip(panels, elements, strict=True):
        draws = element.draws
        marginal(axes, draws, interval=True)
        axes.set_xlabel(style.literal(element.name))
        style.hide_height(axes)
        if 0 < (share := np.isfinite(draws).mean()) < 1:
            axes.set_title(f"in {100 * share:.3g}% of draws", size=style.FONT - 1, loc="right")
    return figure


def correlations(chain: np.ndarray, lags: int) -> np.ndarray:
    """At lags 0 to `lags`. A draw in which the element does not exist counts as its mean."""
    if not np.isfinite(chain).any():
        return np.full(lags + 1, np.nan)
    if np.nanmin(chain) == np.nanmax(chain):  # a stuck chain must show
        return np.ones(lags + 1)
    centred = np.nan_to_num(chain - np.nanmean(chain))
    products = np.fft.irfft(np.abs(np.fft.rfft(centred / np.abs(centred).max(), 2 * len(chain))) ** 2)
    return products[: lags + 1] / products[0]


def autocorrelation(elements: list[Element], lags: int) -> Figure:
    figure, panels, across = style.grid(len(elements))
    lags, lowest = min(lags, elements[0].post._shape[1] - 1), -0.1
    for k, (axes, element) in enumerate(zip(panels, elements, strict=True)):
        found = np.array([correlations(chain, lags) for chain in element.draws])
        lowest = present(found).min(initial=lowest)
        axes.axhline(0, color=style.FAINT, linewidth=0.6)
        lines = [axes.plot(row, color=style.colour(c), linewidth=0.9)[0] for c, row in enumerate(found)]
        axes.set_title(style.literal(element.name), size=style.FONT)
        axes.set(xlabel="lag" * (k >= len(panels) - across), ylabel="autocorrelation" * (k % across == 0))
        style.whole_ticks(axes.xaxis)
    for axes in panels:
        axes.set(ylim=(lowest - 0.05, 1.03), xlim=(0, max(lags, 1)))
    _chain_legend(figure, lines if len(panels) > 1 else [], {})
    return figure


def pairs(elements: list[Element]) -> Figure:
    if len(elements) < 2:
        raise Error("a plot of pairs needs two elements or more", hint="For one, use plot.density.")
    count, flags = len(elements), divergent(elements[0].post).ravel()
    side = min(1.7 * count + 0.6, style.WIDTH + 0.5 * max(count - 6, 0))
    figure, generator = style.new_figure(side, side), np.random.default_rng(0)
    draws = [element.draws.ravel() for element in elements]
    spread = [x + generator.uniform(-0.3, 0.3, x.size) * is_discrete(x) for x in draws]  # or points would coincide
    kept = generator.permutation(flags.size)[:_MOST_POINTS]
    diagonal: list[Any] = []
    for row in range(count):
        for column in range(row + 1):
            shared = {"sharex": diagonal[column]} if column < row else {}
            axes = style.add_axes(figure, count, count, row * count + column + 1, **shared)
            axes.locator_params(nbins=3, min_n_ticks=2)
            if column == row:
                marginal(axes, draws[row])
                style.hide_height(axes)
                diagonal.append(axes)
            else:
                x, y = spread[column], spread[row]
                axes.scatter(x[kept], y[kept], 3, style.MAIN, alpha=0.25, linewidths=0, rasterized=True)
                marks = axes.scatter(x[flags], y[flags], 7, style.ALERT, linewidths=0, rasterized=flags.sum() > 500)
                if is_discrete(draws[row]):
                    style.whole_ticks(axes.yaxis)
            axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
            axes.set_xlabel(style.literal(elements[column].name) * (row == count - 1))
            axes.set_ylabel(style.literal(elements[row].name) * (column == 0 < row))
    figure.align_labels()
    if flags.any():
        style.legend(figure, {f"{flags.sum():,} divergent": marks})
    return figure
