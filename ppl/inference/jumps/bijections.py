"""The edit of a user's move: draw u, map (x, u) to (x', u'), and weigh it by q'(u') |J| / q(u) (Green, 1995).

Each direction is tried half the time. Every attempt also maps back, and one that does not return is rejected.
J is over the real elements that the move changes, removes or adds; a simplex counts without its last element.
"""

import math

import numpy as np

from ppl.inference.jumps.halves import BEYOND
from ppl.inference.jumps.ledger import KIND
from ppl.runtime.jit import KERNEL, floats, helper, integers, routine, run_kernel, shifted, stream
from ppl.runtime.random import draw_uniform
from ppl.runtime.vectors import Pointer, copy, fill

# The context. KERNELS has, for each direction and each of its kernels, a context on HERE and one on THERE.
STREAM, STATE, LATENT_SIZE, STATE_SIZE, SIZE, ROWS, KERNELS, TARGET, MATRIX, REPORT = range(1, 11)
_DRAW, _LOG_DENSITY, _APPLY, _DERIVATIVES, _MASK, _KERNEL_COUNT = range(6)
# Rows as long as the extended state.
(
    HERE, THERE, BACK, LOW, HIGH, WHOLE, BLANK, _MASK_HERE, _MASK_THERE, _MARKS, _MARKS_BACK, _SEED, _GRADIENT, _INPUTS,
    _OUTPUTS, ROW_COUNT,
) = range(16)  # fmt: skip
# Outcomes. For each, the report has a count, then the last direction, place and two numbers that go with it.
FINE, IDLE, OUTSIDE, NO_WAY_BACK, SINGULAR, NO_RETURN, UNSET, UNEQUAL, NO_SIMPLEX, OUT_OF_RANGE, OUTCOMES = range(11)
REPORT_WIDTH = 5
_TOLERANCE = 1e-6


@helper
def _row(c: Pointer, row: int) -> Pointer:
    return shifted(floats(c[ROWS]), row * c[SIZE])


@helper
def _run(c: Pointer, direction: int, kernel: int, on: int, a: int, b: int) -> float:
    context = integers(c[KERNELS])[2 * (direction * _KERNEL_COUNT + kernel) + on]
    return run_kernel(integers(context), _row(c, a), _row(c, b), 0)


@helper
def _note(c: Pointer, outcome: int, direction: int, place: int, first: float, second: float) -> float:
    """A fault counts only if the target can be in the state that showed it."""
    if outcome >= NO_WAY_BACK and outcome != UNSET and outcome < NO_SIMPLEX:
        possible = run_kernel(integers(c[TARGET]), floats(0), floats(0), 0) > -np.inf
        outcome = outcome if possible else OUTSIDE
    report = shifted(floats(c[REPORT]), outcome * REPORT_WIDTH)
    report[0], report[1], report[2], report[3], report[4] = report[0] + 1, direction, place, first, second
    return -np.inf


@helper
def _find_existing(c: Pointer, direction: int, on: int) -> None:
    """What does not exist is blanked, so that no stale value can carry anything across."""
    mask, values, blank = _row(c, _MASK_HERE + on), _row(c, on), _row(c, BLANK)
    fill(mask, 0.0, c[SIZE])
    _run(c, direction, _MASK, on, _MASK_HERE + on, _SEED)
    for i in range(c[SIZE]):
        values[i] = values[i] if mask[i] else blank[i]


@helper
def _apply(c: Pointer, direction: int, on: int) -> None:
    copy(_row(c, on + 1), _row(c, on), c[SIZE])
    fill(_row(c, _MARKS + on), 0.0, c[SIZE])
    _run(c, direction, _APPLY, on, on + 1, _MARKS + on)


@helper
def _free(c: Pointer, on: int) -> int:
    """Lists the places of the Jacobian's columns (HERE) or rows (THERE)."""
    mask, other, marks = _row(c, _MASK_HERE + on), _row(c, _MASK_THERE - on), _row(c, _MARKS)
    places, count = _row(c, _INPUTS + on), 0
    for i in range(c[SIZE]):
        changes = marks[i] or not other[i] or mask[i] > 0 or other[i] > 0
        if mask[i] and mask[i] != i + 1 and changes and not _row(c, WHOLE)[i]:
            places[count] = i
            count += 1
    return count


@helper
def _log_determinant(matrix: Pointer, n: int) -> float:
    total = 0.0
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(matrix[i * n + k]) > abs(matrix[pivot * n + k]) else pivot
        for j in range(k, n):
            matrix[k * n + j], matrix[pivot * n + j] = matrix[pivot * n + j], matrix[k * n + j]
        total += math.log(abs(matrix[k * n + k]))
        for i in range(k + 1, n):
            share = matrix[i * n + k] / matrix[k * n + k]
            for j in range(k + 1, n if share else k):
                matrix[i * n + j] -= share * matrix[k * n + j]
    return total


@helper
def _log_jacobian(c: Pointer, direction: int, n: int) -> float:
    matrix, seed, gradient, mask = floats(c[MATRIX]), _row(c, _SEED), _row(c, _GRADIENT), _row(c, _MASK_HERE)
    fill(seed, 0.0, c[SIZE])
    for row in range(n):
        place = int(_row(c, _OUTPUTS)[row])
        fill(gradient, 0.0, c[SIZE])
        if _row(c, _MARKS)[place]:
            seed[place] = 1.0
            _run(c, direction, _DERIVATIVES, HERE, _SEED, _GRADIENT)
            seed[place] = 0.0
        else:
            gradient[place] = 1.0
        for column in range(n):
            i = int(_row(c, _INPUTS)[column])
            matrix[row * n + column] = gradient[i] - (gradient[int(mask[i]) - 1] if mask[i] > 0 else 0.0)
    return _log_determinant(matrix, n)


@helper
def _arrive(c: Pointer, direction: int) -> float:
    """Checks the new values, which no kernel may read before they are known to be in bounds."""
    there, marks, sums = _row(c, THERE), _row(c, _MARKS), _row(c, _SEED)
    for i in range(c[SIZE]):
        x = there[i]
        inside = _row(c, LOW)[i] <= x <= _row(c, HIGH)[i] and abs(x) < np.inf
        if marks[i] and (marks[i] == BEYOND or not inside or (_row(c, WHOLE)[i] and x != np.floor(x))):
            return _note(c, OUT_OF_RANGE if marks[i] == BEYOND else OUTSIDE, direction, i, x, 0.0)
    _find_existing(c, 1 - direction, THERE)
    fill(sums, 0.0, c[SIZE])
    before, after = _row(c, _MASK_HERE), _row(c, _MASK_THERE)
    for i in range(c[SIZE]):
        if after[i] and not before[i] and not marks[i]:
            return _note(c, UNSET, direction, i, 0.0, 0.0)
        if after[i] > 0:
            sums[int(after[i]) - 1] += there[i]
    for i in range(c[SIZE]):
        if after[i] == i + 1 and abs(sums[i] - 1) > _TOLERANCE:
            return _note(c, NO_SIMPLEX, direction, i, sums[i], 0.0)
    return 0.0


@helper
def _return(c: Pointer, direction: int) -> float:
    _apply(c, 1 - direction, THERE)
    here, back, before = _row(c, HERE), _row(c, BACK), _row(c, _MASK_HERE)
    for i in range(c[SIZE]):
        if before[i] and not _row(c, _MASK_THERE)[i] and not _row(c, _MARKS_BACK)[i]:
            return _note(c, UNSET, 1 - direction, i, 0.0, 0.0)
    for i in range(c[SIZE]):
        if before[i] and not abs(back[i] - here[i]) <= _TOLERANCE * (abs(here[i]) + 1e-3):
            return _note(c, NO_RETURN, direction, i, here[i], back[i])
    return 0.0


@routine(KERNEL, announce="the sampler for moves of your own")
def attempt(c: Pointer, ledger: Pointer, unused: Pointer, n: int) -> float:
    direction, state, size = int(draw_uniform(stream(c[STREAM])) < 0.5), floats(c[STATE]), c[STATE_SIZE]
    copy(_row(c, HERE), state, size)
    # A method's own inputs, such as a temperature, have no mask, and must outlast the blanking.
    copy(shifted(_row(c, BLANK), c[LATENT_SIZE]), shifted(state, c[LATENT_SIZE]), size - c[LATENT_SIZE])
    _find_existing(c, direction, HERE)
    _run(c, direction, _DRAW, HERE, _SEED, _SEED)
    forth = _run(c, direction, _LOG_DENSITY, HERE, _SEED, _SEED)
    if not abs(forth) < np.inf:
        return _note(c, IDLE, direction, 0, 0.0, 0.0)
    ledger[KIND * size] = direction
    _find_existing(c, direction, HERE)
    _apply(c, direction, HERE)
    if _arrive(c, direction) < 0:
        return -np.inf
    inputs, outputs = _free(c, HERE), _free(c, THERE)
    if inputs != outputs:
        return _note(c, UNEQUAL, direction, 0, inputs, outputs)
    back = _run(c, 1 - direction, _LOG_DENSITY, THERE, _SEED, _SEED)
    if not abs(back) < np.inf:
        return _note(c, NO_WAY_BACK, direction, 0, 0.0, 0.0)
    if _return(c, direction) < 0:
        return -np.inf
    log_jacobian = _log_jacobian(c, direction, inputs)
    if not abs(log_jacobian) < np.inf:
        return _note(c, SINGULAR, direction, 0, 0.0, 0.0)
    _note(c, FINE, direction, 0, log_jacobian, 0.0)
    copy(state, _row(c, THERE), size)
    return back - forth + log_jacobian
