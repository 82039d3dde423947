"""The look that all plots share."""

from __future__ import annotations

import importlib.util
import math
import os
from typing import TYPE_CHECKING, Any

from ppl.data.text import printable
from ppl.errors import Error

if TYPE_CHECKING:
    from ppl.results.plots.figure import Figure

# Okabe and Ito's colours, which stay apart for readers with any common colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#F0E442")
MAIN, ALERT, INK, FAINT = COLOURS[0], "#D55E00", "#222222", "#BBBBBB"
WIDTH, FONT = 6.5, 9  # inches, the text width of a paper; points
_LONGEST_LABEL = 40


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        hint = "Install it with `pip install matplotlib`; the extra `plot` of this package has it too."
        raise Error("plots need matplotlib", hint=hint)


def literal(text: object) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    shown, half = printable(text), _LONGEST_LABEL // 2
    shown = shown if len(shown) <= _LONGEST_LABEL else f"{shown[:half]}\u2026{shown[1 - half :]}"
    return shown.replace("$", r"\$")


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def new_figure(width: float, height: float) -> Figure:
    require_matplotlib()
    from ppl.results.plots.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def add_axes(figure: Figure, *place: int, **sharing: Any) -> Any:
    axes = figure.add_subplot(*place, **sharing)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_linewidth(0.6)
    axes.tick_params(labelsize=FONT - 1, width=0.6, length=2.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set_size(FONT)
        axis.offsetText.set_size(FONT - 1)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10], min_n_ticks=3)
    return axes


def single(height: float = 2.8, width: float = WIDTH) -> tuple[Figure, Any]:
    figure = new_figure(width, height)
    return figure, add_axes(figure)


def grid(count: int, height: float = 1.7) -> tuple[Figure, list[Any], int]:
    """Panels in rows, and how many a row has."""
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure = new_figure(WIDTH if count > 1 else WIDTH / 2, (height + 0.4 * (across < 3)) * down + 0.2)
    figure.set_layout_engine("constrained", h_pad=0.07, w_pad=0.07)
    return figure, [add_axes(figure, down, across, k + 1) for k in range(count)], across


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Above the panels, where it hides nothing."""
    labels = [literal(label) for label in entries]
    style: dict[str, Any] = {"frameon": False, "fontsize": FONT - 1, "handlelength": 1.5, "columnspacing": 1.2}
    figure.legend(list(entries.values()), labels, loc="outside upper right", ncols=min(len(entries), 6), **style)


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def hide_height(axes: Any) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    try:
        figure.savefig(path, dpi=200)
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror}") from None
