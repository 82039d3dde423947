"""Densities from draws."""

import numpy as np

_POINTS = 512


def extent(values: np.ndarray) -> tuple[float, float]:
    """The range to show: all of it, unless a far tail would squeeze the rest into a line."""
    least, low, first, third, high, most = np.quantile(values, [0, 0.005, 0.25, 0.75, 0.995, 1])
    reach = (high - low) / 2
    if third > first and high - low > 30 * (third - first):
        return max(least, first - 12 * (third - first)), min(most, third + 12 * (third - first))
    return (max(least, low - reach), min(most, high + reach)) if reach > 0 else (least, most)


def _bandwidth(values: np.ndarray) -> float:
    """Silverman's rule, with the spread taken from the densest quarter too, so that separate modes stay sharp."""
    ordered = np.sort(values).astype(float)
    quarter = max(len(ordered) // 4, 1)
    tightest = (ordered[quarter:] - ordered[:-quarter]).min(initial=np.inf) / 0.637  # the sd, for a normal
    spread = min(values.std(), 2 * tightest) if tightest > 0 else values.std()
    return 1.06 * spread * len(values) ** -0.2


def density(values: np.ndarray, limits: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate, reflected at the limits so that no mass falls past a bound of the support."""
    low, high = limits
    if len(values) < 2 or not high - low > 1e-12 * max(abs(low), abs(high), 1e-290):
        return np.array([low, low]), np.array([0.0, 1.0])
    counts, edges = np.histogram(values, _POINTS, limits)
    step = (high - low) / _POINTS
    width = float(np.clip(_bandwidth(values) / step, 1, _POINTS / 4))
    reach = int(4 * width)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    smooth = np.convolve(np.pad(counts, reach, "symmetric"), kernel / kernel.sum(), "valid")
    return (edges[1:] + edges[:-1]) / 2, smooth / (len(values) * step)


def frequencies(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The share of the values at each of these consecutive whole numbers."""
    inside = values[(values >= levels[0]) & (values <= levels[-1])]
    return np.bincount((inside - levels[0]).astype(int), minlength=len(levels)) / max(len(values), 1)
