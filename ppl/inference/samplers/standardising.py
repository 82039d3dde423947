"""Warm-up for non-centred sites: fit each element's coordinate to what the chain has seen so far."""

from __future__ import annotations

import numpy as np

from ppl.compiler.rewrites.noncentred import CENTRE, OTHERS_SLOPE, PRECISION, PRIOR_VARIANCE, SLOPE, SURVEY_ROWS, VALUE
from ppl.inference.samplers.space import IN_STEP, RECORDED, SCALE, Walker

_MOST_DRAWS = 100


class Standardiser:
    def __init__(self, walker: Walker) -> None:
        self.walker, self.free = walker, walker.space.free
        self.scratch = walker.chain.state.copy()
        self.survey = walker.space.survey.bind(self.scratch)
        self.fits = [kernel.bound.view(self.free.fit) for kernel in walker.kernels]
        self.centredness = np.zeros(walker.size)  # from 0, non-centred, to 1

    def refit(self, count: int) -> None:
        """From the last `count` draws. The state stays as it is, so the position moves."""
        walker, fit = self.walker, self.fits[0].copy()
        points = np.stack(walker.recent(min(count, _MOST_DRAWS)), axis=1)
        found = np.zeros((len(points), SURVEY_ROWS, walker.size))
        self.scratch[:], self.survey.view(self.free.fit)[:] = walker.chain.state, fit
        self.survey(points, found, len(points))
        with np.errstate(all="ignore"):
            mean = found.mean(0)
            squares = ((found - mean) ** 2).sum(0)
            # Exact if the rest is normal, and unlike a regression's slope, positive whatever the rest is.
            precision = np.sqrt(squares[OTHERS_SLOPE] / squares[VALUE])
            known = np.isfinite(precision + mean.sum(0))
            before, after = (1 + q * found[:, PRIOR_VARIANCE] for q in (fit[PRECISION], precision))
            self.centredness[known] = 1 - (1 / after).mean(0)[known]
            walker.vectors[SCALE, : walker.size][known] *= np.sqrt(after / before).mean(0)[known]
        for row, value in ((PRECISION, precision), (SLOPE, mean[OTHERS_SLOPE]), (CENTRE, mean[VALUE])):
            fit[row, known] = value[known]
        for own in self.fits:
            own[:] = fit
        walker.numbers[IN_STEP] = walker.numbers[RECORDED] = 0

    def notes(self) -> list[str]:
        by_name: dict[str, list[np.ndarray]] = {}
        for site in self.free.standardised:
            by_name.setdefault(site.name, []).append(self.centredness[self.free.ranges[site]])
        notes = []
        for name, parts in by_name.items():
            shares = np.concatenate(parts)
            low, high = (shares < 0.25).mean(), (shares > 0.75).mean()
            outcome = "left it mostly centred" if high > 0.75 else "made it mostly non-centred" if low > 0.75 else None
            notes.append(f"{name}: warm-up {outcome or 'made it partly non-centred, element by element'}.")
        return notes
