"""`post.plot`. Matplotlib is imported when the first plot is drawn."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.errors import Error
from ppl.results.jumps import JumpPosterior
from ppl.results.plots import chains, intervals, predictive
from ppl.results.plots.elements import choose, default_names, is_discrete, present
from ppl.results.posterior import Posterior

if TYPE_CHECKING:
    from ppl.results.plots.figure import Figure


class Plots:
    """Each method returns a matplotlib figure: `.savefig(path)` writes it, and `.show()` opens it.

    A name is a variable, or one element as the summary spells it. Without names, a plot shows some of each latent.
    """

    def __init__(self, post: Posterior) -> None:
        self._post = post

    def __call__(self, *names: str) -> Figure:
        """The same as `density`."""
        return self.density(*names)

    def __repr__(self) -> str:
        return f"<plots: {', '.join(name for name in vars(Plots) if not name.startswith('_'))}>"

    def trace(self, *names: str) -> Figure:
        """Each chain's path and its distribution, with divergences marked."""
        return chains.trace(choose(self._post, names, 6, 40))

    def density(self, *names: str) -> Figure:
        """Each marginal distribution, with its central 90% shaded."""
        return chains.density(choose(self._post, names, 12, 90))

    def autocorrelation(self, *names: str, lags: int = 40) -> Figure:
        if not isinstance(lags, numbers.Integral) or lags < 1:
            raise Error(f"lags must be a whole number, 1 or more, but it is {lags!r}")
        return chains.autocorrelation(choose(self._post, names, 9, 90), int(lags))

    def forest(self, *names: str) -> Figure:
        """Medians with 50% and 90% intervals, a row for each element."""
        return intervals.forest(choose(self._post, names, 40, 400), remark=not names)

    def pairs(self, *names: str) -> Figure:
        """Each pair's draws, with the divergent ones marked."""
        return chains.pairs(choose(self._post, names, 5, 10))

    def series(self, name: str, *, x: Any = None, data: Any = None) -> Figure:
        """A vector's median and intervals along its index, or along `x`. `x` and `data` are values, or name data."""
        return intervals.series(self._post, name, x, data)

    def filtered(self, name: str | None = None, *, x: Any = None, data: Any = None) -> Figure:
        """A particle filter's mean at each time, with the normal intervals that its sd implies."""
        return intervals.filtered(self._post, name, x, data)

    def predictive(self, name: str | None = None, *, x: Any = None) -> Figure:
        """For a result of `predict` or `simulate`: replicates beside the data, as distributions or along `x`."""
        return predictive.predictive(self._post, name, x)

    def models(self, name: str | None = None) -> Figure:
        """The probability of each model of a list, or of each value of a discrete variable."""
        post = self._post
        if name is None and isinstance(post, JumpPosterior):
            table = post.model_probabilities()
            return intervals.probabilities(
                dict(table["probability"]), next(iter(post._space.controls), "") * (table.index.dtype.kind == "i")
            )
        if name is None:
            scalars = (n for n in default_names(post) if not post._variables[n].shape and is_discrete(post[n]))
            name = next(scalars, None)
        if name is None:
            raise Error("this result has no list of models and no discrete latent", hint="Name a discrete variable.")
        draws = post[name].reshape(np.prod(post._shape), -1)
        if not is_discrete(draws):
            raise Error(f"{name} is not discrete", hint="Use plot.density.")
        if not post._variables[name].shape:
            values, counts = np.unique(present(draws).astype(int), return_counts=True)
            return intervals.probabilities(dict(zip(values.tolist(), counts / len(draws), strict=True)), name)
        rows, counts = np.unique(np.nan_to_num(draws, nan=np.inf), axis=0, return_counts=True)
        spelt = (" ".join(f"{value:.0f}" if value < np.inf else "-" for value in row) for row in rows)
        shares = sorted(zip(spelt, counts / len(draws), strict=True), key=lambda pair: -pair[1])
        return intervals.probabilities(dict(shares), name)
