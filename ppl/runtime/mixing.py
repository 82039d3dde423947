"""The inner loops of the diagnostics of Markov chains."""

import math

from ppl.runtime.jit import helper, routine, shifted, summing
from ppl.runtime.vectors import Pointer

SERIES = 4  # of each column that `batch_sums` follows
SETTLED = 0.95  # of each chain's draws, at one and the same value


@summing
def _lagged(x: Pointer, lag: int, length: int) -> float:
    total, later = 0.0, shifted(x, lag)
    for i in range(length - lag):
        total += x[i] * later[i]
    return total


@routine("d:piiiip")
def autocovariances(x: Pointer, rows: int, chains: int, length: int, lags: int, out: Pointer) -> float:
    """The first `lags` of each row of centred (row, chain, draw), averaged over its chains."""
    for row in range(rows):
        for lag in range(lags):
            total = 0.0
            for chain in range(chains):
                total += _lagged(shifted(x, (row * chains + chain) * length), lag, length)
            out[row * lags + lag] = total / (chains * length)
    return 0.0


@routine("d:pqiipp")
def score_ranks(x: Pointer, order: Pointer, rows: int, length: int, scores: Pointer, out: Pointer) -> float:
    """Each value's entry of `scores`, at twice its rank. `order` sorts each row; ties share their mean rank."""
    for row in range(rows):
        values, ranked, result = shifted(x, row * length), shifted(order, row * length), shifted(out, row * length)
        first = 0
        while first < length:
            last = first
            while last + 1 < length and values[ranked[last + 1]] == values[ranked[first]]:
                last += 1
            for k in range(first, last + 1):
                result[ranked[k]] = scores[first + last]
            first = last + 1
    return 0.0


@helper
def _add_bulk(x: Pointer, levels: Pointer, size: int, sums: Pointer, squares: Pointer) -> None:
    middle, high, folded = shifted(levels, size), shifted(levels, 2 * size), shifted(sums, size)
    for i in range(size):
        value = x[i] if x[i] > levels[i] else levels[i]
        value = (value if value < high[i] else high[i]) - middle[i]
        sums[i] += value
        folded[i] += abs(value)
        squares[i] += value * value


@helper
def _add_tails(x: Pointer, levels: Pointer, size: int, below: Pointer) -> None:
    high, above = shifted(levels, 2 * size), shifted(below, size)
    for i in range(size):
        below[i] += 1.0 if x[i] <= levels[i] else 0.0
        above[i] += 1.0 if x[i] >= high[i] else 0.0


@routine("d:piiiippp")
def batch_sums(
    x: Pointer, size: int, batches: int, length: int, stride: int, levels: Pointer, sums: Pointer, squares: Pointer
) -> float:
    """Add up batches of `length` rows, `stride` floats apart, into (batch, series, column).

    `levels` holds a low, a middle and a high value for each column. The series are a column's distance from the
    middle, clipped to the other two; its absolute value; and whether it is in each tail. `squares` is of the first.
    """
    for batch in range(batches):
        own = shifted(sums, batch * SERIES * size)
        for row in range(batch * length, (batch + 1) * length):
            _add_bulk(shifted(x, row * stride), levels, size, own, squares)
            _add_tails(shifted(x, row * stride), levels, size, shifted(own, 2 * size))
    return 0.0


@helper
def _total(x: Pointer, first: int, count: int, stride: int) -> float:
    total = 0.0
    for k in range(first, first + count):
        total += x[k * stride]
    return total


@helper
def _is_settled(sums: Pointer, size: int, chains: int, batches: int, length: int) -> bool:
    """A draw is in both tails only if it equals a value that is both the low and the high level."""
    for chain in range(chains):
        below = _total(shifted(sums, 2 * size), chain * batches, batches, SERIES * size)
        above = _total(shifted(sums, 3 * size), chain * batches, batches, SERIES * size)
        if below + above < (1 + SETTLED) * batches * length:
            return False
    return True


@routine("d:ppiiiiip")
def judge_batches(
    sums: Pointer, squares: Pointer, size: int, chains: int, batches: int, length: int, step: int, out: Pointer
) -> float:
    """From the `batch_sums` of all chains, each column's R-hat and then each one's ESS. Rows were `step` apart."""
    count, half, stride = chains * batches, batches // 2, SERIES * size
    for i in range(size):
        between = spread = -1.0  # shares of the variance: between the halves of chains, and between batches
        for series in range(0 if _is_settled(shifted(sums, i), size, chains, batches, length) else SERIES):
            x = shifted(sums, series * size + i)
            mean = _total(x, 0, count, stride) / (count * length)
            variance = (squares[i] / (count * length) if series < 2 else mean) - mean**2
            if variance > 1e-9 * mean**2:
                of_batches = of_halves = 0.0
                for k in range(count):
                    of_batches += (x[k * stride] / length - mean) ** 2
                for k in range(2 * chains if series < 2 else 0):
                    of_halves += (_total(x, k * half, half, stride) / (half * length) - mean) ** 2
                spread = max(spread, of_batches / (count * variance))
                between = min(max(between, of_halves / (2 * chains * variance)), 1 - 1e-9)
        ratio = between / (1 - between) * 2 * chains / (2 * chains - 1)
        out[i] = math.sqrt(1 - 1 / (half * length) + ratio) if spread >= 0 else math.nan
        out[size + i] = min(count / spread, count * length * step) if spread >= 0 else math.nan
    return 0.0
