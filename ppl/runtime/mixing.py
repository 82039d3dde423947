"""The inner loops of the diagnostics of Markov chains."""

from ppl.runtime.jit import helper, routine, shifted, summing
from ppl.runtime.vectors import Pointer

SERIES = 4  # of each column that `batch_sums` follows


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
